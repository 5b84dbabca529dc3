//! The few data packets that pass through the controller.

use std::collections::VecDeque;
use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use hpim_proto::InterfaceId;

use super::host::{Host, Named};
use super::journal::Trouble;
use super::repack;
use crate::dataplane::Packet;
use crate::sockets::Injector;

/// Past either of these a packet is released regardless, and counted if its flow is still missing.
const LONGEST_HOLD: Duration = Duration::from_millis(500);
const MOST_HELD_BYTES: usize = 4 << 20;
/// What a held packet takes besides its bytes.
const OVERHEAD: usize = 256;
/// RFC 4443, 2.4 (f).
const ERROR_INTERVAL: Duration = Duration::from_millis(10);

pub struct SlowPath {
    injector: Injector,
    /// Each with the time at which it goes regardless.
    held: VecDeque<(Instant, Packet)>,
    next_error: Instant,
}

impl SlowPath {
    pub fn new() -> io::Result<Self> {
        Ok(Self { injector: Injector::open()?, held: VecDeque::new(), next_error: Instant::now() })
    }

    pub fn hold(&mut self, now: Instant, packet: Packet, admitted: bool) {
        self.held.push_back((if admitted { now + LONGEST_HOLD } else { now }, packet));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.held.front().map(|&(until, _)| until)
    }

    /// Hands back, in order, the packets whose flows are installed by now.
    pub fn release(&mut self, host: &mut Host) {
        let size = |packet: &Packet| packet.bytes.len() + OVERHEAD;
        let mut bytes: usize = self.held.iter().map(|(_, packet)| size(packet)).sum();
        for (until, packet) in std::mem::take(&mut self.held) {
            if !host.dataplane.has_flow(packet.sg)
                && host.clock.now < until
                && bytes <= MOST_HELD_BYTES
            {
                self.held.push_back((until, packet));
                continue;
            }
            bytes -= size(&packet);
            let Packet { sg, input, bytes, segment_size } = packet;
            for segment in repack::finish_offloads(bytes, segment_size) {
                if let Err(error) = self.injector.release(input, sg.group, &segment) {
                    let message = format_args!(
                        "{}: cannot hand back a packet of {sg}: {error}",
                        Named(&host.links, input)
                    );
                    host.journal.failed(
                        host.clock.now,
                        Some(input),
                        Trouble::ReleaseFailed,
                        message,
                    );
                }
            }
        }
    }

    pub fn release_all(&mut self, host: &mut Host) {
        self.held.iter_mut().for_each(|(until, _)| *until = host.clock.now);
        self.release(host);
    }

    pub fn too_big(&mut self, host: &mut Host, packet: Packet, output: InterfaceId) {
        let Packet { sg, input, bytes, segment_size } = packet;
        let Some(mtu) = host.links.get(&output).map(|link| link.mtu) else { return };
        if let IpAddr::V6(source) = sg.source {
            if self.next_error <= host.clock.now {
                self.next_error = host.clock.now + ERROR_INTERVAL;
                // The packet is counted as too big already, and ICMP promises nothing.
                _ = Injector::packet_too_big(input, source, mtu, &bytes);
            }
            return;
        }
        for segment in repack::finish_offloads(bytes, segment_size) {
            let fragments = repack::fragment(&segment, mtu as usize);
            if let Err(error) = fragments
                .iter()
                .try_for_each(|fragment| self.injector.send(output, sg.group, fragment))
            {
                let message = format_args!(
                    "{}: cannot send a fragment of {sg}: {error}",
                    Named(&host.links, output)
                );
                host.journal.failed(host.clock.now, Some(output), Trouble::FragmentFailed, message);
            }
        }
    }
}
