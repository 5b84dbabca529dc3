//! The heartbeat that lets the programs forward. When it stops, forwarding ends after the restart
//! grace, so that a dead controller's flows do not run for ever. Each beat also refills the trace's budget.

use std::cell::Cell;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use hpim_ebpf_common::Control;

use crate::flow::SourceGroup;
use crate::flows::key_of;
use crate::mapped_array::MappedArray;
use crate::sys;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// However short the grace is, a heartbeat that comes late must not stop forwarding.
const SHORTEST_LEASE: Duration = Duration::from_secs(3);
/// A longer lease would overflow the programs' clock.
const LONGEST_LEASE: Duration = Duration::from_nanos(u64::MAX / 2);
/// How many packets are traced in a second, at most.
pub const TRACE_BUDGET: u64 = 100;

pub struct Lease {
    control: MappedArray<Control>,
    grace: Duration,
    is_tracing: bool,
    /// In a cell, so that the lease can be renewed while the flows are being read.
    due: Cell<Instant>,
}

impl Lease {
    /// Ends an earlier controller's trace. The first heartbeat is due at once.
    pub fn new(control: MappedArray<Control>, namespace: u64, grace: Duration) -> Self {
        control.set(0, Control { namespace, trace_budget: 0, ..control.get(0) });
        Self { control, grace, is_tracing: false, due: Cell::new(Instant::now()) }
    }

    pub fn set_grace(&mut self, now: Instant, grace: Duration) {
        self.grace = grace;
        self.renew(now);
    }

    pub fn renew_if_due(&self, now: Instant) {
        if self.due.get() <= now {
            self.renew(now);
        }
    }

    fn renew(&self, now: Instant) {
        self.due.set(now + HEARTBEAT);
        self.expire_in(self.grace.saturating_add(HEARTBEAT).max(SHORTEST_LEASE));
    }

    /// The last heartbeat, which leaves exactly the grace.
    pub fn hand_over(&self) {
        self.expire_in(self.grace);
    }

    /// The programs' clock is coarse, so a lease that ended just now would still hold.
    #[cfg(test)]
    pub fn expire(&self) {
        self.control.set(0, Control { alive_until: 1, ..self.control.get(0) });
    }

    fn expire_in(&self, duration: Duration) {
        let alive_until = (sys::monotonic_time() + duration.min(LONGEST_LEASE)).as_nanos() as u64;
        let trace_budget = if self.is_tracing { TRACE_BUDGET } else { 0 };
        self.control.set(0, Control { alive_until, trace_budget, ..self.control.get(0) });
    }

    pub fn start_trace(&mut self, now: Instant, source: Option<IpAddr>, group: Option<IpAddr>) {
        let [source, group] = [source, group].map(|it| it.unwrap_or(Ipv6Addr::UNSPECIFIED.into()));
        let trace_filter = key_of(SourceGroup { source, group });
        self.control.set(0, Control { trace_filter, ..self.control.get(0) });
        self.is_tracing = true;
        self.renew(now);
    }

    pub fn stop_trace(&mut self, now: Instant) {
        self.is_tracing = false;
        self.renew(now);
    }

    pub fn deadline(&self) -> Instant {
        self.due.get()
    }
}
