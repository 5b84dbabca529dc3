//! The few data packets that pass through the controller: the first ones of a flow, those that are
//! too big for an output, and those that it has asked for.

mod inject;
mod repack;

use std::collections::VecDeque;
use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use hpim_linux::InterfaceIndex;
use inject::Injector;
pub use repack::finish_offloads;

use crate::flow::{Output, SourceGroup};
use crate::flows::Flows;
use crate::interfaces::AttachedInterfaces;
use crate::report::{Report, SlowPathDrop, Ticket};
use crate::rings::{Packet, Place};

/// Past either of these a packet is released regardless, and counted if its flow is still missing.
const LONGEST_HOLD: Duration = Duration::from_millis(500);
const MOST_HELD_BYTES: usize = 8 << 20;
/// A packet that has waited longer, as for a controller that was away, would only confuse its receivers.
/// The programs give up its flow's opening after the same time, so no newer packet queues behind it.
const OLDEST_PACKET: Duration = Duration::from_secs(1);
/// What a held packet takes besides its bytes.
const OVERHEAD: usize = 256;
/// So many packets are handed back before the kernel must have caught up. By default, a CPU queues 1,000.
const MOST_UNDER_WAY: usize = 256;
/// How often, and for how long, to look whether the kernel has passed those packets on.
const LOOK_INTERVAL: Duration = Duration::from_millis(1);
const LONGEST_WAY: Duration = Duration::from_millis(100);
/// An exit waits no longer for the kernel, since the lease may have only a second left.
const LONGEST_EXIT: Duration = Duration::from_millis(500);
/// RFC 4443, 2.4 (f).
const ERROR_INTERVAL: Duration = Duration::from_millis(10);

struct HeldPacket {
    ticket: Ticket,
    /// When it goes even without a flow.
    until: Instant,
    packet: Packet,
    place: Place,
    /// Its input's MTU.
    mtu: usize,
}

pub struct SlowPath {
    injector: Injector,
    /// In the order of their tickets.
    held: VecDeque<HeldPacket>,
    last_ticket: Ticket,
    /// Packets that were handed back, and may still wait in a CPU's queue.
    under_way: Vec<(SourceGroup, Place)>,
    /// When the first of them was handed back.
    under_way_since: Instant,
    next_look: Instant,
    next_error: Instant,
}

impl SlowPath {
    pub fn new() -> io::Result<Self> {
        let now = Instant::now();
        Ok(Self {
            injector: Injector::open()?,
            held: VecDeque::new(),
            last_ticket: Ticket(0),
            under_way: Vec::new(),
            under_way_since: now,
            next_look: now,
            next_error: now,
        })
    }

    pub fn hold(
        &mut self,
        now: Instant,
        packet: Packet,
        place: Place,
        interfaces: &AttachedInterfaces,
    ) -> Report {
        self.last_ticket.0 += 1;
        let (flow, input, ticket) = (packet.sg, packet.input, self.last_ticket);
        let arrival = interfaces.arrival(input, repack::ttl(&packet.bytes));
        let mtu = interfaces.setup_or_absent(input).mtu as usize;
        self.held.push_back(HeldPacket { ticket, until: now + LONGEST_HOLD, packet, place, mtu });
        Report::Held { flow, input, arrival, ticket }
    }

    /// The packet has nothing to wait for, and goes with the next release.
    pub fn decline(&mut self, now: Instant, ticket: Ticket) {
        let position = self.held.binary_search_by_key(&ticket, |held| held.ticket);
        if let Some(held) = position.ok().and_then(|position| self.held.get_mut(position)) {
            held.until = now;
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self.under_way.is_empty() {
            true => self.held.front().map(|held| held.until),
            false => Some(self.next_look),
        }
    }

    /// Hands back, in order, the packets whose flows are installed by now. Returns whether one of them
    /// had queued behind others, in which case more may be queuing.
    pub fn release(&mut self, now: Instant, flows: &Flows, reports: &mut Vec<Report>) -> bool {
        let (mut is_catching_up, mut is_way_clear) = (false, self.confirm_releases(now, flows));
        let size = |held: &HeldPacket| held.packet.bytes.len() + OVERHEAD;
        let mut bytes: usize = self.held.iter().map(size).sum();
        if !is_way_clear && bytes <= MOST_HELD_BYTES {
            return false;
        }
        for held in std::mem::take(&mut self.held) {
            let is_installed = flows.contains(held.packet.sg);
            let is_due = is_installed || now >= held.until;
            if !(is_due && is_way_clear) && bytes <= MOST_HELD_BYTES {
                self.held.push_back(held);
                continue;
            }
            bytes -= size(&held);
            is_catching_up |= is_installed && held.place.is_behind_others();
            self.hand_back(now, held, reports);
            if is_way_clear && self.under_way.len() >= MOST_UNDER_WAY {
                is_way_clear = self.confirm_releases(now, flows);
            }
        }
        // If the kernel had a backlog, packets are still held. Confirming here could end the polling
        // that is to release them.
        is_way_clear && self.confirm_releases(now, flows) && is_catching_up
    }

    /// For the exit only, since it blocks.
    pub fn release_all(&mut self, flows: &Flows, reports: &mut Vec<Report>) {
        let deadline = Instant::now() + LONGEST_EXIT;
        for held in std::mem::take(&mut self.held) {
            if self.under_way.len() >= MOST_UNDER_WAY {
                self.await_releases(deadline, flows);
            }
            self.hand_back(Instant::now(), held, reports);
        }
        self.await_releases(deadline, flows);
    }

    fn await_releases(&mut self, deadline: Instant, flows: &Flows) {
        while Instant::now() < deadline && !self.confirm_releases(Instant::now(), flows) {
            std::thread::sleep(LOOK_INTERVAL);
        }
        self.note_releases(flows);
    }

    fn hand_back(&mut self, now: Instant, held: HeldPacket, reports: &mut Vec<Report>) {
        let HeldPacket { packet, place, mtu, .. } = held;
        if packet.age() > OLDEST_PACKET {
            return report_too_old(packet.input, packet, reports);
        }
        let Packet { sg, input, bytes, segment_size, .. } = packet;
        // One that was joined from fragments on its way in does not fit its input.
        for segment in
            finish_offloads(bytes, segment_size).into_iter().flat_map(|it| cut_to_fit(it, mtu))
        {
            if let Err(error) = self.injector.release(input, sg.group, &segment) {
                let cause = SlowPathDrop::ReleaseFailed(error);
                reports.push(Report::Dropped { flow: sg, interface: input, cause });
            }
        }
        if self.under_way.is_empty() {
            self.under_way_since = now;
        }
        self.under_way.push((sg, place));
    }

    /// Tells the programs which packets have left, unless the kernel has yet to pass some on.
    ///
    /// Mostly it does so within the call that sends them. But RPS queues them for another CPU, and Linux
    /// before 6.5 leaves them to a thread if that is busy. Newer packets would overtake them there.
    fn confirm_releases(&mut self, now: Instant, flows: &Flows) -> bool {
        if self.under_way.is_empty() {
            return true;
        }
        if now < self.under_way_since + LONGEST_WAY && self.injector.has_backlog() {
            // That thread may be waiting for this very CPU.
            std::thread::yield_now();
            if self.injector.has_backlog() {
                self.next_look = now + LOOK_INTERVAL;
                return false;
            }
        }
        self.note_releases(flows);
        true
    }

    fn note_releases(&mut self, flows: &Flows) {
        self.under_way.drain(..).for_each(|(sg, Place(place))| flows.note_release(sg, place));
    }

    pub fn too_big(
        &mut self,
        now: Instant,
        packet: Packet,
        to: Output,
        interfaces: &AttachedInterfaces,
        reports: &mut Vec<Report>,
    ) {
        let output = to.interface();
        if let Output::Controller(_) = to {
            return hand_up(output, packet, reports);
        }
        let Some(setup) = interfaces.setup(output) else { return };
        let (mtu, length) = (setup.mtu, packet.longest_segment());
        let was_joined =
            packet.segment_size == 0 && length > interfaces.setup_or_absent(packet.input).mtu;
        let may_fragment = packet.sg.source.is_ipv4() || was_joined || length <= mtu;
        if may_fragment && packet.age() > OLDEST_PACKET {
            return report_too_old(output, packet, reports);
        }
        let Packet { sg, input, bytes, segment_size, .. } = packet;
        if let (IpAddr::V6(source), false) = (sg.source, may_fragment) {
            if self.next_error <= now {
                self.next_error = now + ERROR_INTERVAL;
                // The packet is counted as too big already, and ICMP promises nothing.
                _ = Injector::packet_too_big(input, source, mtu, &bytes);
            }
            return;
        }
        for segment in finish_offloads(bytes, segment_size) {
            let send = |piece: &Vec<u8>| match (to, &setup.overlay) {
                (Output::Peer(_, peer), Some(it)) => {
                    self.injector.send_to_peer(&it.overlay, peer, sg.group, piece)
                }
                _ => self.injector.send(output, sg.group, piece),
            };
            if let Err(error) = cut_to_fit(segment, mtu as usize).iter().try_for_each(send) {
                let cause = SlowPathDrop::FragmentFailed(error);
                reports.push(Report::Dropped { flow: sg, interface: output, cause });
            }
        }
    }
}

fn hand_up(interface: InterfaceIndex, packet: Packet, reports: &mut Vec<Report>) {
    if packet.age() > OLDEST_PACKET {
        return report_too_old(interface, packet, reports);
    }
    let (flow, datagrams) = (packet.sg, finish_offloads(packet.bytes, packet.segment_size));
    reports.extend(datagrams.into_iter().map(|packet| Report::HandedUp {
        flow,
        interface,
        packet,
    }));
}

fn cut_to_fit(packet: Vec<u8>, mtu: usize) -> Vec<Vec<u8>> {
    if packet.len() > mtu { repack::fragment(&packet, mtu) } else { vec![packet] }
}

/// A batch counts as its datagrams.
fn report_too_old(interface: InterfaceIndex, packet: Packet, reports: &mut Vec<Report>) {
    for _ in finish_offloads(packet.bytes, packet.segment_size) {
        reports.push(Report::Dropped {
            flow: packet.sg,
            interface,
            cause: SlowPathDrop::HeldTooLong,
        });
    }
}
