//! `hpim capture`. The forwarding plane has one capture, which belongs to the newest client.

use hpim_dataplane::{Capture, CapturedPacket, Output};

use crate::control::query::{Cursor, Page};
use crate::control::{Answer, Filter, Hex};
use crate::convert::ToProto;
use crate::turn::Turn;

#[derive(Default)]
pub struct Captures {
    /// How many have begun. The running one has this number in its cursor.
    count: u64,
}

impl Captures {
    /// A client without a cursor begins a new capture.
    pub fn page(&mut self, turn: &mut Turn<'_>, filter: &Filter, cursor: Option<Cursor>) -> Page {
        match cursor {
            Some(Cursor::Capture(own)) if own == self.count => {}
            Some(_) => return (Answer::Error("another capture has taken over".into()), None),
            None => {
                self.count += 1;
                turn.dataplane.start_capture(filter.source, filter.group);
            }
        }
        let Capture { packets: captured, missed, .. } = turn.dataplane.read_capture();
        let mut packets = Vec::new();
        for packet in captured {
            if filter.interface.as_ref().is_none_or(|name| passes_by(turn, &packet, name)) {
                let time = packet.time;
                packets.extend(packet.into_datagrams().into_iter().map(|bytes| (time, Hex(bytes))));
            }
        }
        (Answer::Packets { packets, missed }, Some(Cursor::Capture(self.count)))
    }
}

/// Whether the interface is the packet's input, or an output of its flow.
fn passes_by(turn: &Turn<'_>, packet: &CapturedPacket, interface: &str) -> bool {
    let outputs = turn.dataplane.flow(packet.flow).into_iter().flat_map(|it| it.outputs());
    let mut indexes = outputs.map(Output::interface).chain([packet.input]);
    indexes.any(|index| turn.kernel.name(index.to_proto()) == interface)
}
