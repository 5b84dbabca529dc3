//! Prometheus metrics, made from the same lists as `hpim show`.

use std::time::Instant;

use anyhow::Result;
use prometheus::{
    Gauge, GaugeVec, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder,
};

use super::flow_metrics::{FlowMetrics, register};
use super::silent_groups::SilentGroups;
use crate::control::query::{Pages, Queries};
use crate::control::{Answer, Filter, GroupRow, List, Request};
use crate::monitor::TurnTimes;

pub async fn scrape(queries: &Queries, turns: &TurnTimes, max_flows: u32) -> Result<String> {
    let registry = Registry::new_custom(Some("hpim".into()), None)?;
    let counter = |name, help, labels: &[&str]| {
        register(&registry, IntCounterVec::new(Opts::new(name, help), labels)?)
    };
    let gauge = |name, help, labels: &[&str]| {
        register(&registry, IntGaugeVec::new(Opts::new(name, help), labels)?)
    };
    let of_flows = FlowMetrics::new(&registry)?;
    let drops = counter(
        "drops_total",
        "Packets not forwarded, and messages ignored.",
        &["interface", "kind", "reason"],
    )?;
    let flows = gauge("flows", "Installed flows.", &["path"])?;
    let omitted =
        gauge("flows_omitted", "Flows without series of their own, past max-flows.", &[])?;
    let trees = gauge("trees", "Flows by the state of their trees.", &["state"])?;
    let lost = counter(
        "neighbors_lost_total",
        "Neighbors that were given up or said goodbye.",
        &["interface"],
    )?;
    let neighbors = gauge(
        "neighbors",
        "Neighbors, of which those of PIM have the state up.",
        &["interface", "state"],
    )?;
    let groups = gauge("groups", "Group memberships.", &["interface"])?;
    let joins = gauge("pim_joins", "Groups that are joined by PIM.", &["interface", "direction"])?;
    let up = gauge("interface_up", "Whether the interface is routing.", &["interface"])?;

    let shaped =
        gauge("interface_shaped", "Whether a qdisc there drops on purpose.", &["interface"])?;
    let help = "Whether the last reload worked, or there was none.";
    let reloaded = register(&registry, IntGauge::new("last_reload_successful", help)?)?;
    let drained = register(&registry, IntGauge::new("drained", "Whether the router is drained.")?)?;
    let help = "How long a group that is wanted has brought no packet.";
    let silent = register(
        &registry,
        GaugeVec::new(Opts::new("group_silent_seconds", help), &["source", "group"])?,
    )?;

    let (mut silent_groups, mut uptime) = (SilentGroups::default(), 0);
    let (omitted, mut room) = (omitted.get_metric_with_label_values::<&str>(&[])?, max_flows);
    // Reading the drops also tells which interfaces are shaped.
    for list in
        [List::Status, List::Flows, List::Neighbors, List::Groups, List::Drops, List::Interfaces]
    {
        let mut pages = Pages::new(queries, Request::Show(list, Filter::default()));
        while let Some(answer) = pages.next().await? {
            match answer {
                Answer::Status(status) => {
                    uptime = status.uptime_seconds;
                    drained.set(status.drained.into());
                    reloaded.set(status.last_reload.is_none_or(|last| last.successful).into());
                }
                Answer::Flows(rows) => {
                    for row in rows {
                        silent_groups.add_flow(&row);
                        flows.with_label_values(&[&row.path]).inc();
                        trees.with_label_values(&[&row.state]).inc();
                        let Some(left) = room.checked_sub(1) else {
                            omitted.inc();
                            continue;
                        };
                        room = left;
                        of_flows.add(&row);
                    }
                }
                Answer::Neighbors(rows) => rows
                    .iter()
                    .for_each(|n| neighbors.with_label_values(&[&n.interface, &n.state]).inc()),
                Answer::Groups(rows) => {
                    for row in rows {
                        groups.with_label_values(&[&row.interface]).inc();
                        let directions =
                            [(GroupRow::PIM_JOINED, "in"), (GroupRow::PIM_NEIGHBOR, "out")];
                        if let Some((_, direction)) =
                            directions.iter().find(|it| it.0 == row.origin)
                        {
                            joins.with_label_values(&[row.interface.as_str(), direction]).inc();
                        }
                        silent_groups.add_wish(&row);
                    }
                }
                Answer::Interfaces(rows) => {
                    for row in rows {
                        up.with_label_values(&[&row.name]).set((row.state == "up").into());
                        shaped.with_label_values(&[&row.name]).set(row.is_shaped.into());
                        lost.with_label_values(&[&row.name]).inc_by(row.neighbors_lost);
                    }
                }
                Answer::Drops(rows) => {
                    for row in rows {
                        drops
                            .with_label_values(&[
                                row.interface.unwrap_or_default(),
                                row.kind,
                                row.reason,
                            ])
                            .inc_by(row.packets);
                    }
                }
                _ => {}
            }
        }
    }
    for (join, seconds) in silent_groups.longest_first(uptime).into_iter().take(max_flows as usize)
    {
        let source = join.source.map(|source| source.to_string()).unwrap_or_default();
        silent.with_label_values(&[source, join.group.to_string()]).set(seconds);
    }
    // Last, so that the turns which served this scrape are included.
    let help = "The longest turn of the controller's loop in the last minute.";
    register(&registry, Gauge::new("loop_longest_turn_seconds", help)?)?
        .set(turns.longest(Instant::now()).as_secs_f64());
    let help = "The most CPU time that one turn of the loop used in the last minute.";
    register(&registry, Gauge::new("loop_longest_turn_cpu_seconds", help)?)?
        .set(turns.most_cpu(Instant::now()).as_secs_f64());
    register(&registry, turns.histogram())?;
    Ok(TextEncoder::new().encode_to_string(&registry.gather())?)
}
