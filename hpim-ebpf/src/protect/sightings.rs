//! The table in which a packet finds its twin.
//!
//! It takes no lock. Twins that come at once on two CPUs both choose their bucket's oldest place, so
//! only one can take it. The other looks again, and finds that one.

use hpim_ebpf_common::Sighting;

use super::Fingerprint;
use crate::maps;

const TIME: u64 = (1 << 26) - 1;
const LEG_SHIFT: u32 = 26;
const HAS_PASSED: u64 = 1 << 27;
/// It has been counted as missing on the other leg.
const IS_AWAITED: u64 = 1 << 28;
const IS_PAIRED: u64 = 1 << 29;
/// Keeps a sighting from being zero, or any other [`Meeting`].
const IS_TAKEN: u64 = 1 << 30;
const HASH: u64 = u64::MAX << 32;

/// Ages count from so far ahead, since another CPU may have read the clock later than this one.
const LEAD: u64 = 1 << 20;
const ATTEMPTS: u32 = 4;

/// What a place is to a packet, from the worst to the best. Among equals the oldest is best.
const OTHER: u64 = 0;
const VACANT: u64 = 1;
/// A packet without a number that looks just the same, and is not its twin.
const ALIKE: u64 = 2;
const TWIN: u64 = 3;

/// The sighting of a packet's twin, or one of the constants.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Meeting(u64);

impl Meeting {
    /// The packet has been recorded.
    pub const FIRST: Self = Self(0);
    /// The packet cannot be told from others.
    pub const UNKNOWN: Self = Self(1);
    const AGAIN: Self = Self(2);

    #[inline(always)]
    pub fn has_passed(self) -> bool {
        self.0 & HAS_PASSED != 0
    }

    #[inline(always)]
    pub fn is_awaited(self) -> bool {
        self.0 & IS_AWAITED != 0
    }

    #[inline(always)]
    pub fn time(self, now: u64) -> u64 {
        (now + LEAD).wrapping_sub(age(self.0, now))
    }
}

/// It lacks the hash.
#[inline(always)]
pub fn new(leg: usize, now: u64, has_passed: bool, is_awaited: bool) -> Sighting {
    let flags = (u64::from(has_passed) * HAS_PASSED) | (u64::from(is_awaited) * IS_AWAITED);
    IS_TAKEN | flags | (leg as u64) << LEG_SHIFT | now & TIME
}

#[inline(always)]
fn age(sighting: Sighting, now: u64) -> u64 {
    now.wrapping_add(LEAD).wrapping_sub(sighting) & TIME
}

/// Pairs the packet with a twin that came at most `window` ago, or else records it.
#[inline(always)]
pub fn meet(print: Fingerprint, own: Sighting, window: u64) -> Meeting {
    for _ in 0..ATTEMPTS {
        let met = Meeting(try_to_meet(print.0, own | print.0 & HASH, window));
        if met != Meeting::AGAIN {
            return met;
        }
    }
    Meeting::UNKNOWN
}

#[inline(always)]
fn rank(found: Sighting, own: Sighting, window: u64, is_numbered: bool) -> u64 {
    let (age, difference) = (age(found, own), found ^ own);
    let kind = if found == 0 {
        return VACANT << 32;
    } else if difference & HASH != 0 || age > LEAD + window {
        OTHER
    } else if difference & (IS_PAIRED | 1 << LEG_SHIFT) == 1 << LEG_SHIFT {
        TWIN
    } else if is_numbered {
        // The numbers have wrapped, or begun anew.
        OTHER
    } else {
        ALIKE
    };
    kind << 32 | age
}

/// It is global, so that the verifier checks it once.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn try_to_meet(print: u64, own: Sighting, window: u64) -> u64 {
    let print = Fingerprint(print);
    let Some(bucket) = maps::sightings(print.bucket()) else { return Meeting::UNKNOWN.0 };
    let rank = |found| rank(found, own, window, print.is_numbered());
    let mut best = 0;
    for (place, found) in (0..).zip(bucket) {
        best = (rank(found.get()) << 3 | place).max(best);
    }
    let place = &bucket[best as usize % bucket.len()];
    let found = place.get();
    let (replacement, outcome) = match best >> 35 {
        _ if rank(found) != best >> 3 => return Meeting::AGAIN.0,
        ALIKE => return Meeting::UNKNOWN.0,
        TWIN => (found | IS_PAIRED, found),
        _ => (own, Meeting::FIRST.0),
    };
    if place.replace_if(found, replacement) { outcome } else { Meeting::AGAIN.0 }
}
