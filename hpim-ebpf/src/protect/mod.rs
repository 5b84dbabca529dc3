//! Passing one copy of each packet of a flow that has two inputs, the same on XDP and TC.
//!
//! Of two twins, the first passes if the flow is merged or its leg is the active one. The second passes
//! if the first has not. So a change of the active leg neither loses nor doubles a packet that both bring.

mod fingerprint;
mod sightings;

use aya_ebpf::helpers::bpf_ktime_get_ns;
pub use fingerprint::{Fingerprint, fingerprint};
use hpim_ebpf_common::{Leg, ProtectionPlan, ProtectionRecord as Layout};
use sightings::Meeting;

use crate::maps;
use crate::shared::{Fanout, ProtectionRecord};

/// For so many ticks, about 5 s, the preferred leg must have kept up before it is taken back.
const STEADY: u64 = 5_000_000;

/// A flow's record and the leg by which a packet has come. It is zero for a flow that is not protected.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Ticket(pub u32);

impl Ticket {
    pub const NONE: Self = Self(0);
    const LEG_SHIFT: u32 = 16;
    const MERGES: u32 = 1 << 17;
    const IS_SECOND: u32 = 1 << 18;

    #[inline(always)]
    pub fn is_protected(self) -> bool {
        self.0 != 0
    }

    #[inline(always)]
    pub fn merges(self) -> bool {
        self.0 & Self::MERGES != 0
    }

    /// Whether the packet has come by the flow's second input.
    #[inline(always)]
    pub fn is_second(self) -> bool {
        self.0 & Self::IS_SECOND != 0
    }

    #[inline(always)]
    fn record(self) -> u32 {
        self.0 & 0xffff
    }

    #[inline(always)]
    fn leg(self) -> usize {
        (self.0 >> Self::LEG_SHIFT) as usize & 1
    }
}

#[inline(always)]
fn plan_of(record: &ProtectionRecord) -> ProtectionPlan {
    bytemuck::must_cast(record.plan.get())
}

/// Gives a [`Ticket`] in the high half and the leg's fanout in the low one, or zero if neither leg
/// `has_brought` the packet.
#[inline(always)]
pub fn find_leg(record: u32, has_brought: impl Fn(&Fanout) -> bool) -> u64 {
    let Some(plan) = maps::protection(record).map(plan_of) else { return 0 };
    for leg in 0..2 {
        let fanout = u32::from(plan.fanouts[leg]);
        if plan.has_leg(leg) && maps::fanout(fanout).is_some_and(&has_brought) {
            let ticket = record
                | (leg as u32) << Ticket::LEG_SHIFT
                | (u32::from(plan.merges()) * Ticket::MERGES)
                | (u32::from(leg != plan.preferred()) * Ticket::IS_SECOND);
            return u64::from(ticket) << 32 | u64::from(fanout);
        }
    }
    0
}

/// Counts `packets` that came as one, and returns whether they pass.
#[inline(always)]
pub fn passes(ticket: Ticket, print: Fingerprint, packets: u32) -> bool {
    judge_twin(ticket.0, print.0, packets) != 0
}

/// It is global, so that the verifier checks it once.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn judge_twin(ticket: u32, print: u64, packets: u32) -> i32 {
    let (ticket, print) = (Ticket(ticket), Fingerprint(print));
    let Some(record) = maps::protection(ticket.record()) else { return 1 };
    // SAFETY: the helper takes no arguments.
    let now = Layout::ticks(unsafe { bpf_ktime_get_ns() });
    let passes = judge(record, ticket.leg(), print, now);
    let own = &record.legs[ticket.leg()];
    own.packets.fetch_add(packets.into());
    if passes {
        own.accepted.fetch_add(packets.into());
    }
    passes.into()
}

#[inline(always)]
fn judge(record: &ProtectionRecord, leg: usize, print: Fingerprint, now: u64) -> bool {
    let (own, other, plan) = (&record.legs[leg], &record.legs[leg ^ 1], plan_of(record));
    let (since, answered) = (own.unanswered_since.get(), other.last_seen.get());
    let is_unanswered = since > answered;
    let is_alone = !plan.has_leg(leg ^ 1) || (is_unanswered && now > since + plan.max_skew());
    if is_alone {
        other.behind_at.set(now);
    }
    if is_alone || (leg == plan.preferred() && now > own.behind_at.get() + STEADY) {
        activate(record, leg);
    }
    let is_settled = now >= record.settled_at.get();
    let passes = record.active.get() == leg as u64 || (is_settled && print.is_numbered());
    let is_awaited = is_settled && plan.has_leg(leg ^ 1) && answered != 0;
    let met = sightings::meet(print, sightings::new(leg, now, passes, is_awaited), plan.window());
    if met != Meeting::FIRST && met != Meeting::UNKNOWN {
        note_twin(record, leg, met, now);
        return !met.has_passed();
    }
    own.last_seen.set(now);
    if !is_unanswered {
        own.unanswered_since.set(now);
    }
    if met == Meeting::FIRST && is_awaited {
        other.missing[Leg::period(now)].fetch_add(1);
    }
    passes
}

/// For the later of two twins.
#[inline(always)]
fn note_twin(record: &ProtectionRecord, leg: usize, first: Meeting, now: u64) {
    let (own, seen) = (&record.legs[leg], first.time(now));
    // The other CPU may have read the clock after this one did.
    own.last_seen.set(now.max(seen));
    own.lateness.set(now.saturating_sub(seen));
    own.late_at.set(now);
    if first.is_awaited() {
        own.missing[Leg::period(seen)].fetch_add(-1);
    }
    if now > seen + plan_of(record).max_skew() {
        own.behind_at.set(now);
        activate(record, leg ^ 1);
    }
}

/// Writes only a change, since both legs' CPUs read this line for every packet.
#[inline(always)]
fn activate(record: &ProtectionRecord, leg: usize) {
    if record.active.get() != leg as u64 {
        record.active.set(leg as u64);
    }
}
