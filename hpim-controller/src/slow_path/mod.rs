//! The few data packets that pass through the controller: the first ones of a flow, and those that
//! are too big for an output.

mod inject;
mod repack;

use std::collections::VecDeque;
use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use hpim_proto::{Arrival, InterfaceId, Sg};
use inject::Injector;
pub use repack::finish_offloads;

use crate::dataplane::{DataPlane, Packet, Place};
use crate::monitor::DropCause;
use crate::turn::Turn;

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

pub struct SlowPath {
    injector: Injector,
    /// Each with the time at which it goes regardless.
    held: VecDeque<(Instant, Packet, Place)>,
    /// Packets that were handed back, and may still wait in a CPU's queue.
    under_way: Vec<(Sg<IpAddr>, Place)>,
    /// When the first of them was.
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
            under_way: Vec::new(),
            under_way_since: now,
            next_look: now,
            next_error: now,
        })
    }

    /// How the protocol is to count a held packet.
    pub fn arrival(packet: &Packet, dataplane: &DataPlane) -> Arrival {
        Self::arrival_with(repack::ttl(&packet.bytes), packet.input, dataplane)
    }

    pub fn arrival_with(ttl: u8, input: InterfaceId, dataplane: &DataPlane) -> Arrival {
        let set_ttl = dataplane.links().setup(input).and_then(|setup| setup.set_ttl);
        if set_ttl.unwrap_or(ttl) > 1 { Arrival::Forwardable } else { Arrival::Unforwardable }
    }

    /// A packet whose flow was not `admitted` has nothing to wait for, and goes with the next release.
    pub fn hold(&mut self, now: Instant, packet: Packet, place: Place, admitted: bool) {
        self.held.push_back((if admitted { now + LONGEST_HOLD } else { now }, packet, place));
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self.under_way.is_empty() {
            true => self.held.front().map(|&(until, ..)| until),
            false => Some(self.next_look),
        }
    }

    /// Hands back, in order, the packets whose flows are installed by now. Returns whether one of them
    /// had queued behind others, in which case more may be queuing.
    pub fn release(&mut self, turn: &mut Turn<'_>) -> bool {
        let (mut is_catching_up, mut is_way_clear) = (false, self.confirm_releases(turn));
        let size = |packet: &Packet| packet.bytes.len() + OVERHEAD;
        let mut bytes: usize = self.held.iter().map(|(_, packet, _)| size(packet)).sum();
        if !is_way_clear && bytes <= MOST_HELD_BYTES {
            return false;
        }
        for (until, packet, place) in std::mem::take(&mut self.held) {
            let is_installed = turn.dataplane.has_flow(packet.sg);
            let is_due = is_installed || turn.clock.now() >= until;
            if !(is_due && is_way_clear) && bytes <= MOST_HELD_BYTES {
                self.held.push_back((until, packet, place));
                continue;
            }
            bytes -= size(&packet);
            self.hand_back(turn, packet, place);
            is_catching_up |= is_installed && place.is_behind_others();
            if is_way_clear && self.under_way.len() >= MOST_UNDER_WAY {
                is_way_clear = self.confirm_releases(turn);
            }
        }
        // If the way was blocked, it is the next look that must find it clear, and release the rest.
        is_way_clear && self.confirm_releases(turn) && is_catching_up
    }

    /// For the exit only, since it blocks.
    pub fn release_all(&mut self, turn: &mut Turn<'_>) {
        let deadline = turn.clock.now() + LONGEST_EXIT;
        for (_, packet, place) in std::mem::take(&mut self.held) {
            if self.under_way.len() >= MOST_UNDER_WAY {
                self.await_releases(turn, deadline);
            }
            self.hand_back(turn, packet, place);
        }
        self.await_releases(turn, deadline);
    }

    fn await_releases(&mut self, turn: &mut Turn<'_>, deadline: Instant) {
        while turn.clock.now() < deadline && !self.confirm_releases(turn) {
            std::thread::sleep(LOOK_INTERVAL);
            turn.clock.tick();
        }
        self.note_releases(turn);
    }

    fn hand_back(&mut self, turn: &mut Turn<'_>, packet: Packet, place: Place) {
        if packet.age() > OLDEST_PACKET {
            return count_too_old(turn, packet.input, packet);
        }
        let Packet { sg, input, bytes, segment_size, .. } = packet;
        for segment in finish_offloads(bytes, segment_size) {
            if let Err(error) = self.injector.release(input, sg.group, &segment) {
                let cause = DropCause::ReleaseFailed;
                count_failure(turn, input, cause, "hand back a packet", sg, &error);
            }
        }
        if self.under_way.is_empty() {
            self.under_way_since = turn.clock.now();
        }
        self.under_way.push((sg, place));
    }

    /// Tells the programs which packets have left, unless the kernel has yet to pass some on.
    ///
    /// Mostly it does so within the call that sends them. But RPS queues them for another CPU, and Linux
    /// before 6.5 leaves them to a thread if that is busy. Newer packets would overtake them there.
    fn confirm_releases(&mut self, turn: &mut Turn<'_>) -> bool {
        if self.under_way.is_empty() {
            return true;
        }
        if turn.clock.now() < self.under_way_since + LONGEST_WAY && self.injector.has_backlog() {
            // That thread may be waiting for this very CPU.
            std::thread::yield_now();
            if self.injector.has_backlog() {
                self.next_look = turn.clock.now() + LOOK_INTERVAL;
                return false;
            }
        }
        self.note_releases(turn);
        true
    }

    fn note_releases(&mut self, turn: &mut Turn<'_>) {
        self.under_way.drain(..).for_each(|(sg, place)| turn.dataplane.note_release(sg, place));
    }

    pub fn too_big(&mut self, turn: &mut Turn<'_>, packet: Packet, output: InterfaceId) {
        if packet.sg.source.is_ipv4() && packet.age() > OLDEST_PACKET {
            return count_too_old(turn, output, packet);
        }
        let Packet { sg, input, bytes, segment_size, .. } = packet;
        let Some(mtu) = turn.kernel.device(output).map(|device| device.mtu) else { return };
        if let IpAddr::V6(source) = sg.source {
            if self.next_error <= turn.clock.now() {
                self.next_error = turn.clock.now() + ERROR_INTERVAL;
                // The packet is counted as too big already, and ICMP promises nothing.
                _ = Injector::packet_too_big(input, source, mtu, &bytes);
            }
            return;
        }
        for segment in finish_offloads(bytes, segment_size) {
            let fragments = repack::fragment(&segment, mtu as usize);
            if let Err(error) = fragments
                .iter()
                .try_for_each(|fragment| self.injector.send(output, sg.group, fragment))
            {
                count_failure(
                    turn,
                    output,
                    DropCause::FragmentFailed,
                    "send a fragment",
                    sg,
                    &error,
                );
            }
        }
    }
}

/// A batch counts as its datagrams.
fn count_too_old(turn: &mut Turn<'_>, id: InterfaceId, packet: Packet) {
    for _ in finish_offloads(packet.bytes, packet.segment_size) {
        turn.drop_log.count(turn.clock.now(), Some(id), DropCause::HeldTooLong);
    }
}

fn count_failure(
    turn: &mut Turn<'_>,
    id: InterfaceId,
    cause: DropCause,
    action: &str,
    sg: Sg<IpAddr>,
    error: &io::Error,
) {
    let message = format_args!("{}: cannot {action} of {sg}: {error}", turn.kernel.log_name(id));
    turn.drop_log.failed(turn.clock.now(), Some(id), cause, message);
}
