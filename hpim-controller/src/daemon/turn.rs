//! One turn of the loop: read what has come, let the protocol act, and do what is due.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use hpim_proto::{Arrival, Family, InterfaceId, Prefix, Sg};
use nix::sys::epoll::{EpollEvent, EpollTimeout};

use super::instance::Token;
use super::journal::Trouble;
use super::reload::sweep_period;
use super::{Daemon, repack};
use crate::control::server::Query;
use crate::control::{Answer, Request};
use crate::dataplane::{Report, TRACE_BUDGET};
use crate::netlink::Update;

const REPORTS_PER_TURN: usize = 256;
const HEARTBEAT: Duration = Duration::from_secs(1);
/// However short `restart-grace` is, a turn that takes a while must not stop forwarding.
const SHORTEST_LEASE: Duration = Duration::from_secs(3);
/// An older IGMP or MLD host may leave without a word, and so may the router's own stack.
const LISTENER_PERIOD: Duration = Duration::from_secs(10);
const LISTENER_PAUSE: Duration = Duration::from_millis(10);

impl Daemon {
    /// Returns whether any input was waiting.
    pub(super) fn turn(&mut self, buffer: &mut [u8]) -> bool {
        self.host.clock.tick();
        if self.unreconciled {
            self.unreconciled = self.reconcile(1);
        }
        let mut events = [EpollEvent::empty(); 64];
        let ready = self.host.epoll.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
        let mut rings = false;
        for event in events.iter().take(ready) {
            match Token::unpack(event.data()) {
                Token(InterfaceId(0), ..) => rings = true,
                Token(id, Family::V4, protocol) => {
                    self.v4.receive(&mut self.host, id, protocol, buffer)
                }
                Token(id, Family::V6, protocol) => {
                    self.v6.receive(&mut self.host, id, protocol, buffer)
                }
            }
        }
        if rings {
            self.host
                .dataplane
                .reports
                .read(REPORTS_PER_TURN)
                .into_iter()
                .for_each(|report| self.handle_report(report));
        }
        self.run_timers();
        self.v4.advance(&mut self.host);
        self.v6.advance(&mut self.host);
        if let Err(error) = self.host.dataplane.maintain(self.host.clock.now) {
            let message = format_args!("cannot write a flow, and will keep trying: {error}");
            self.host.journal.failed(self.host.clock.now, None, Trouble::MapWriteFailed, message);
        }
        self.slow_path.release(&mut self.host);
        if ready > 0 {
            self.pace.after_input(self.host.clock.now);
        }
        ready > 0
    }

    pub(super) fn deadline(&self) -> Instant {
        let clock = &self.host.clock;
        let protocol = [self.v4.router.deadline(), self.v6.router.deadline()]
            .map(|at| at.map(|at| clock.system(at)));
        let others = [
            self.host.dataplane.deadline(clock.now),
            self.slow_path.deadline(),
            self.unreconciled.then_some(clock.now),
        ];
        let periodic = self.heartbeat_due.min(self.sweep_due).min(self.listeners_due);
        protocol.into_iter().chain(others).flatten().fold(periodic, Instant::min)
    }

    fn handle_data(&mut self, input: InterfaceId, sg: Sg<IpAddr>, how: Arrival) -> bool {
        let now = self.host.clock.protocol();
        self.v4.handle_data(now, input, sg, how) || self.v6.handle_data(now, input, sg, how)
    }

    fn handle_report(&mut self, report: Report) {
        let now = self.host.clock.now;
        match report {
            Report::Held(packet) => {
                let set_ttl =
                    self.host.dataplane.links().setup(packet.input).and_then(|setup| setup.set_ttl);
                let ttl = set_ttl.unwrap_or_else(|| repack::ttl(&packet.bytes));
                let how = if ttl > 1 { Arrival::Forwardable } else { Arrival::Unforwardable };
                let admitted = self.handle_data(packet.input, packet.sg, how);
                self.slow_path.hold(now, packet, admitted);
            }
            Report::Seen(sg, input) => _ = self.handle_data(input, sg, Arrival::Forwardable),
            Report::TooBig(packet, output) => {
                self.slow_path.too_big(&mut self.host, packet, output)
            }
            Report::ListenersChanged => {
                self.listeners_due = self.listeners_due.min(self.listeners_read + LISTENER_PAUSE)
            }
        }
    }

    fn run_timers(&mut self) {
        let now = self.host.clock.now;
        if self.heartbeat_due <= now {
            self.heartbeat_due = now + HEARTBEAT;
            self.host
                .dataplane
                .keep_alive((self.config.timers.restart_grace.0 + HEARTBEAT).max(SHORTEST_LEASE));
        }
        if self.listeners_due <= now {
            (self.listeners_read, self.listeners_due) = (now, now + LISTENER_PERIOD);
            self.v4.read_listeners();
            self.v6.read_listeners();
        }
        if self.sweep_due <= now {
            self.sweep();
        }
    }

    /// Feeds the Source Active Timers from the counters, a batch in each turn.
    fn sweep(&mut self) {
        let (position, began) = self.sweep_position.take().unwrap_or((0, self.host.clock.now));
        let mut active = Vec::new();
        let next =
            self.host.dataplane.sweep(position, |sg, input, how| active.push((input, sg, how)));
        for (input, sg, how) in active {
            self.handle_data(input.unwrap_or(InterfaceId(0)), sg, how);
        }
        match next {
            Some(position) => self.sweep_position = Some((position, began)),
            None => {
                self.sweep_due = began + sweep_period(&self.config);
                return_free_memory();
            }
        }
    }

    pub(super) fn handle_update(&mut self, update: Update) -> Result<()> {
        match update {
            Update::Routes(changes) => {
                for change in changes {
                    self.v4.handle_route_change(&change);
                    self.v6.handle_route_change(&change);
                    self.host.table.apply(change);
                }
                return Ok(());
            }
            Update::Links(links) => {
                let running = |links: &crate::netlink::Links| -> Vec<_> {
                    links.iter().filter(|(_, l)| l.running).map(|(&id, _)| id).collect()
                };
                // Routes over any link, ours or not, count only while it runs.
                let routes_changed = running(&links) != running(&self.host.links);
                self.host.links = links;
                self.unreconciled = self.reconcile(1);
                if !routes_changed {
                    return Ok(());
                }
            }
            Update::NextHops(next_hops) => self.host.table.next_hops = next_hops,
            Update::Table(table) => {
                let old = std::mem::replace(&mut self.host.table, table);
                tokio::task::spawn_blocking(|| drop(old));
            }
            Update::Failed(error) => return Err(error),
        }
        self.v4.router.handle_route_change(Prefix::ALL);
        self.v6.router.handle_route_change(Prefix::ALL);
        Ok(())
    }

    pub(super) fn handle_query(&mut self, Query { request, cursor, reply }: Query) {
        let single = |answer: Result<Answer>| {
            (answer.unwrap_or_else(|error| Answer::Error(format!("{error:#}"))), None)
        };
        let page = match request {
            Request::Show(list, filter) => self.show(list, &filter, cursor),
            Request::Why { source, group } => {
                single(self.why(Sg { source, group }).map(Answer::Why))
            }
            Request::Reload => single(self.reload().map(Answer::Notice)),
            Request::Trace { on, source, group } => {
                self.host.dataplane.set_trace(on.then_some(Sg { source, group }));
                self.heartbeat_due = self.host.clock.now;
                let notice = if on {
                    format!("tracing up to {TRACE_BUDGET} packets a second into the router's log")
                } else {
                    "tracing is off".into()
                };
                single(Ok(Answer::Notice(notice)))
            }
        };
        // The client may have gone.
        _ = reply.send(page);
    }
}

/// glibc keeps freed memory in the middle of its heap unless it is asked.
fn return_free_memory() {
    // SAFETY: the call only releases pages that hold no allocation.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}
