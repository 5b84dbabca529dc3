//! `hpim capture`. The forwarding plane has one capture, whose packets are shared out among the clients.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use hpim_dataplane::{Capture, CapturedFlows, CapturedPacket, Output};

use crate::control::query::{Cursor, Page};
use crate::control::{Answer, Filter, Hex};
use crate::convert::ToProto;
use crate::turn::Turn;

const MOST_CLIENTS: usize = 16;
/// For each client, so that a slow one costs the others nothing.
const MOST_WAITING_BYTES: usize = 8 << 20;
/// The server gives a client up sooner.
const DESERTED_AFTER: Duration = Duration::from_secs(12);

struct Client {
    filter: Filter,
    began: SystemTime,
    last_asked: Instant,
    packets: Vec<(SystemTime, Hex)>,
    bytes: usize,
    missed: u64,
}

#[derive(Default)]
pub struct Captures {
    /// How many have begun. Each has its number in its cursor.
    count: u64,
    clients: BTreeMap<u64, Client>,
}

impl Captures {
    /// A client without a cursor begins a new capture.
    pub fn page(&mut self, turn: &mut Turn<'_>, filter: &Filter, cursor: Option<Cursor>) -> Page {
        let (now, before) = (turn.clock.now(), self.clients.len());
        self.clients.retain(|_, client| now < client.last_asked + DESERTED_AFTER);
        let number = match cursor {
            Some(Cursor::Capture(number)) => number,
            _ => self.begin(turn, filter),
        };
        if cursor.is_none() || self.clients.len() != before {
            let flows =
                |it: &Client| CapturedFlows { sources: it.filter.source, groups: it.filter.group };
            turn.dataplane.set_capture(&Vec::from_iter(self.clients.values().map(flows)));
        }
        self.share_out(turn);
        let Some(client) = self.clients.get_mut(&number) else {
            return (
                Answer::Error(format!(
                    "another capture has taken over, since {MOST_CLIENTS} can run"
                )),
                None,
            );
        };
        (client.last_asked, client.bytes) = (now, 0);
        let packets = std::mem::take(&mut client.packets);
        (Answer::Packets { packets, missed: client.missed }, Some(Cursor::Capture(number)))
    }

    fn begin(&mut self, turn: &mut Turn<'_>, filter: &Filter) -> u64 {
        // What a client that has left did not fetch would be in the new one's way.
        for _ in 0..MOST_CLIENTS {
            if !self.share_out(turn) {
                break;
            }
        }
        let stalest = self.clients.iter().min_by_key(|(_, client)| client.last_asked);
        if let Some((&number, _)) = stalest.filter(|_| self.clients.len() >= MOST_CLIENTS) {
            self.clients.remove(&number);
        }
        self.count += 1;
        let (filter, began, last_asked) = (filter.clone(), SystemTime::now(), turn.clock.now());
        self.clients.insert(
            self.count,
            Client { filter, began, last_asked, packets: Vec::new(), bytes: 0, missed: 0 },
        );
        self.count
    }

    /// Returns whether there was anything.
    fn share_out(&mut self, turn: &mut Turn<'_>) -> bool {
        let Capture { packets, missed, .. } = turn.dataplane.read_capture();
        for client in self.clients.values_mut() {
            client.missed += missed;
            packets.iter().for_each(|packet| client.offer(turn, packet));
        }
        !packets.is_empty()
    }
}

impl Client {
    fn offer(&mut self, turn: &Turn<'_>, packet: &CapturedPacket) {
        let is_wanted = packet.time >= self.began
            && self.filter.has_tree(packet.flow.to_proto())
            && self.filter.interface.as_ref().is_none_or(|name| passes_by(turn, packet, name));
        for bytes in is_wanted.then(|| packet.clone().into_datagrams()).into_iter().flatten() {
            if self.bytes < MOST_WAITING_BYTES {
                self.bytes += bytes.len();
                self.packets.push((packet.time, Hex(bytes)));
            } else {
                self.missed += 1;
            }
        }
    }
}

/// Whether the interface is the packet's input, or an output of its flow.
fn passes_by(turn: &Turn<'_>, packet: &CapturedPacket, interface: &str) -> bool {
    let outputs = turn.dataplane.flow(packet.flow).into_iter().flat_map(|it| it.outputs());
    let mut indexes = outputs.map(Output::interface).chain([packet.input]);
    indexes.any(|index| turn.kernel.name(index.to_proto()) == interface)
}
