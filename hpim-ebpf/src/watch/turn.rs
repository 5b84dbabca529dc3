//! Letting one CPU at a time check a stream. Only a flow with two inputs needs that.
//!
//! A CPU that is held up in its turn must not stop the other's packets. Those go on out of turn, and
//! only say how many numbers they take. So the gap that they leave is not counted as loss.

use hpim_ebpf_common::StreamKey;

use super::continuity;
use crate::shared::MonitorState;

/// A turn is over in a fraction of a microsecond.
const ATTEMPTS: u32 = 256;

/// Gives zero if the turn is another's. It is global, so that the verifier walks the loop once.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn take_turn(stream: *const MonitorState, monitor: u32) -> i32 {
    // SAFETY: the pointer comes from a reference. Only the verifier thinks that it may be null.
    let Some(stream) = (unsafe { stream.as_ref() }) else { return 0 };
    if !(0..ATTEMPTS).any(|_| stream.is_busy.replace_if(0, 1)) {
        return 0;
    }
    let (counts, passed) = (&stream.summary.counts, stream.out_of_turn.get());
    if passed == 0 {
        return 1;
    }
    stream.out_of_turn.fetch_add((passed as i64).wrapping_neg());
    if monitor == StreamKey::MPEG_TS.into() {
        continuity::begin_anew(&stream.continuity);
        counts.unchecked.count(passed);
    } else {
        counts.found.count(passed);
        counts.checked.count(passed);
    }
    1
}

#[inline(always)]
pub fn end_turn(stream: &MonitorState) {
    // As an atomic instruction it comes after the turn's writes, on any processor.
    stream.is_busy.replace_if(1, 0);
}

/// For so many numbers, or datagrams of MPEG-TS. The next turn takes them in.
#[inline(always)]
pub fn pass_out_of_turn(stream: &MonitorState, count: u32) -> bool {
    stream.out_of_turn.fetch_add(count.into());
    true
}
