//! What this router tells `hpim path`, and the rows for what others have told it.

use std::net::IpAddr;

use hpim_dataplane::FlowStatus;
use hpim_proto::wire::{Hop, HopReport};
use hpim_proto::{Address, InterfaceId, Sg};

use super::view::View;
use super::why::why;
use crate::control::{HopRow, StreamRow};
use crate::convert::{ToPlane, ToProto};
use crate::kernel::process;

/// `asked_on` leads to the router that asks.
pub fn hop_report(view: &View<'_>, sg: Sg<IpAddr>, asked_on: Option<InterfaceId>) -> HopReport {
    let mut report = HopReport::default();
    report.router = process::host_name();
    let toward = asked_on.map(|id| view.kernel.name(id));
    let explanation = why(view, Some(sg.source), sg.group, toward.as_deref()).ok();
    if let Some(cause) = explanation.filter(|it| !it.healthy).and_then(|it| it.cause) {
        let place = cause.interface.map(|name| format!("{name}: ")).unwrap_or_default();
        (report.reason, report.text) = (cause.reason, place + &cause.text);
        report.advice = cause.advice.unwrap_or_default();
    }
    let (sg, asked_on) = (sg.to_plane(), asked_on.map(ToPlane::to_plane));
    let Some(flow) = view.dataplane.flow(sg) else { return report };
    let (FlowStatus { counters, activity, .. }, details) = (&flow, view.dataplane.flow_details());
    report.input = flow.input.map(|index| view.kernel.name(index.to_proto())).unwrap_or_default();
    report.packets = counters.packets;
    report.packets_per_second = activity.packets_per_second.round() as u64;
    report.bits_per_second = activity.bits_per_second.round() as u64;
    let on_the_way =
        flow.outputs().filter(|it| asked_on.is_none_or(|asked| asked == it.interface()));
    let on_outputs: u64 =
        on_the_way.filter_map(|output| details.drops(sg, output)).map(|it| it.packets).sum();
    // RPF failures are copies from elsewhere, whose loss costs this path nothing.
    report.drops = counters.ttl_expired + counters.refused + on_outputs;
    let health = flow.monitor.map(|monitor| details.health(sg, monitor));
    if let Some(health) = health.filter(|health| health.checked > 0) {
        report.monitor = flow.monitor.and_then(ToProto::to_proto);
        (report.lost, report.reordered, report.duplicated) =
            (health.lost, health.reordered, health.duplicated);
    }
    report
}

/// It lacks the router's address, which the router before it knows.
pub fn hop_row<A: Address>(Hop { onward, parent, report, .. }: Hop<A>) -> HopRow {
    let HopReport {
        packets,
        packets_per_second,
        bits_per_second,
        drops,
        lost,
        reordered,
        duplicated,
        ..
    } = report;
    let stream =
        |kind: String| StreamRow { kind, lost, reordered, duplicated, ..StreamRow::default() };
    let if_told = |text: String| Some(text).filter(|text| !text.is_empty());
    HopRow {
        router: report.router,
        address: None,
        input: if_told(report.input),
        parent: parent.map(Into::into),
        onward: onward.to_string(),
        packets,
        packets_per_second,
        bits_per_second,
        drops,
        stream: report.monitor.map(|monitor| stream(monitor.to_string())),
        reason: if_told(report.reason),
        text: if_told(report.text),
        advice: if_told(report.advice),
    }
}
