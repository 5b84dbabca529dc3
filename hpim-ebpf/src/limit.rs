//! Holding a flow to a rule's `max-rate`.
//!
//! Each packet pays for its bytes with time, in one word that all CPUs share. It is dropped if the flow
//! has paid too far into the future.

use hpim_ebpf_common::Fanout as Layout;

use crate::flow::now;
use crate::shared::{Fanout, FlowRecord};

/// A flow may be ahead of its rate by so many nanoseconds. That covers a frame of video, and several
/// ticks of the clock.
const BURST: u64 = 50_000_000;

/// Returns whether packets of so many bytes may pass.
#[inline(never)]
pub fn admits(record: &FlowRecord, fanout: &Fanout, bytes: u32) -> bool {
    let (now, paid_until) = (now(), record.paid_until.get());
    let price = fanout.byte_time.get().wrapping_mul(bytes.into()) >> Layout::TIME_FRACTION;
    if paid_until < now {
        // CPUs that do this together pay only once, which can happen only to a flow below its limit.
        record.paid_until.set(now + price);
    } else if paid_until <= now + BURST {
        record.paid_until.fetch_add(price as i64);
    } else {
        return false;
    }
    true
}
