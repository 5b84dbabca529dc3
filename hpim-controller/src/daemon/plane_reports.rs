//! Passing each of the forwarding plane's reports to the component that it is for.

use hpim_dataplane::{Report, SourceGroup, Traffic};
use hpim_linux::printable;
use hpim_proto::Arrival;
use tracing::info;

use crate::convert::ToProto;
use crate::interfaces::InterfaceTable;
use crate::monitor::Happening;
use crate::report;
use crate::routing::Routing;
use crate::turn::Turn;

pub fn dispatch(
    turn: &mut Turn<'_>,
    routing: &mut Routing,
    interfaces: &InterfaceTable,
    report: Report,
) {
    let clock = turn.clock;
    match report {
        Report::Held { flow, input, arrival, ticket, .. } => {
            let has_room =
                routing.handle_data(clock, input.to_proto(), flow.to_proto(), arrival.to_proto());
            if !has_room {
                turn.dataplane.decline(clock.now(), ticket);
            }
        }
        Report::Seen { flow, input, .. } => {
            routing.handle_data(clock, input.to_proto(), flow.to_proto(), Arrival::Forwardable);
        }
        Report::WrongInput { flow, input, arrival, .. } => {
            routing.handle_data(clock, input.to_proto(), flow.to_proto(), arrival.to_proto());
        }
        Report::HandedUp { flow, interface, packet, .. } => {
            routing.register(clock, interface.to_proto(), flow.to_proto(), packet)
        }
        Report::Traffic { flow, traffic, .. } => {
            note_traffic(turn, flow, traffic);
            if let Some(traffic) = traffic.to_proto() {
                routing.handle_traffic(clock, flow.to_proto(), traffic);
            }
        }
        Report::Gap { flow, lost, .. } => {
            let input = turn.dataplane.flow(flow).and_then(|status| status.input);
            turn.journal.add(Happening::Gap(input.map(ToProto::to_proto), flow.to_proto(), lost));
        }
        Report::PathChanged { flow, .. } if let Some(status) = turn.dataplane.flow(flow) => {
            let (input, why) =
                (status.input, report::path_reason(turn.kernel, interfaces, status.path));
            turn.journal.add(Happening::Path(input.map(ToProto::to_proto), flow.to_proto(), why));
        }
        Report::InputsChanged { flow, .. }
            if let Some(status) = turn.dataplane.protection(flow) =>
        {
            let first = status.inputs.first().map(|input| input.interface.to_proto());
            let text = report::inputs_in_words(turn.kernel, &status);
            turn.journal.add(Happening::Inputs(first, flow.to_proto(), text));
        }
        Report::Dropped { flow, interface, cause, .. } => {
            let (id, name) = (interface.to_proto(), turn.kernel.log_name(interface.to_proto()));
            turn.drop_log.lost_on_slow_path(clock.now(), (id, name), flow, cause);
        }
        Report::ListenersChanged => routing.handle_listener_change(),
        Report::Traced { flow, input, mut fate, is_forwarded, .. } => {
            if let Some(status) = turn.dataplane.flow(flow).filter(|_| is_forwarded) {
                let names = status.outputs().map(|it| turn.kernel.name(it.interface().to_proto()));
                fate += &format!(" ({})", printable(&Vec::from_iter(names).join(", ")));
            }
            info!("trace {flow} on {}: {fate}", turn.kernel.log_name(input.to_proto()));
            turn.journal.add(Happening::Traced(input.to_proto(), flow.to_proto(), fate));
        }
        _ => {}
    }
}

fn note_traffic(turn: &mut Turn<'_>, flow: SourceGroup, traffic: Traffic) {
    let Some(status) = turn.dataplane.flow(flow) else { return };
    let (input, sg) = (status.input.map(ToProto::to_proto), flow.to_proto());
    // A flow that has lost its route has lost its outputs with it.
    let is_wanted =
        status.outputs().next().is_some() || !status.listeners.is_empty() || input.is_none();
    match traffic {
        Traffic::Silent if is_wanted => turn.journal.add(Happening::Stopped(input, sg)),
        Traffic::Resumed | Traffic::Running => turn.journal.add(Happening::Resumed(input, sg)),
        _ => {}
    }
}
