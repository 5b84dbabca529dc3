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
/// What a held packet takes besides its bytes.
const OVERHEAD: usize = 256;
/// RFC 4443, 2.4 (f).
const ERROR_INTERVAL: Duration = Duration::from_millis(10);

pub struct SlowPath {
    injector: Injector,
    /// Each with the time at which it goes regardless.
    held: VecDeque<(Instant, Packet, Place)>,
    next_error: Instant,
}

impl SlowPath {
    pub fn new() -> io::Result<Self> {
        Ok(Self { injector: Injector::open()?, held: VecDeque::new(), next_error: Instant::now() })
    }

    /// How the protocol is to count a held packet.
    pub fn arrival(packet: &Packet, dataplane: &DataPlane) -> Arrival {
        let set_ttl = dataplane.links().setup(packet.input).and_then(|setup| setup.set_ttl);
        let ttl = set_ttl.unwrap_or_else(|| repack::ttl(&packet.bytes));
        if ttl > 1 { Arrival::Forwardable } else { Arrival::Unforwardable }
    }

    /// A packet whose flow was not `admitted` has nothing to wait for, and goes with the next release.
    pub fn hold(&mut self, now: Instant, packet: Packet, place: Place, admitted: bool) {
        self.held.push_back((if admitted { now + LONGEST_HOLD } else { now }, packet, place));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.held.front().map(|&(until, ..)| until)
    }

    /// Hands back, in order, the packets whose flows are installed by now. Returns whether one of them
    /// had queued behind others, in which case more may be queuing.
    pub fn release(&mut self, turn: &mut Turn<'_>) -> bool {
        let mut is_catching_up = false;
        let size = |packet: &Packet| packet.bytes.len() + OVERHEAD;
        let mut bytes: usize = self.held.iter().map(|(_, packet, _)| size(packet)).sum();
        for (until, packet, place) in std::mem::take(&mut self.held) {
            let is_installed = turn.dataplane.has_flow(packet.sg);
            if !is_installed && turn.clock.now() < until && bytes <= MOST_HELD_BYTES {
                self.held.push_back((until, packet, place));
                continue;
            }
            bytes -= size(&packet);
            let Packet { sg, input, bytes, segment_size } = packet;
            for segment in finish_offloads(bytes, segment_size) {
                if let Err(error) = self.injector.release(input, sg.group, &segment) {
                    count_failure(
                        turn,
                        input,
                        DropCause::ReleaseFailed,
                        "hand back a packet",
                        sg,
                        &error,
                    );
                }
            }
            turn.dataplane.note_release(sg, place);
            is_catching_up |= is_installed && place.is_behind_others();
        }
        is_catching_up
    }

    pub fn release_all(&mut self, turn: &mut Turn<'_>) {
        self.held.iter_mut().for_each(|(until, ..)| *until = turn.clock.now());
        self.release(turn);
    }

    pub fn too_big(&mut self, turn: &mut Turn<'_>, packet: Packet, output: InterfaceId) {
        let Packet { sg, input, bytes, segment_size } = packet;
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
