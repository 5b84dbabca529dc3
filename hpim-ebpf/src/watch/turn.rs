//! Letting one CPU at a time check a stream. Only a flow with two inputs needs that.

use crate::shared::MonitorState;

/// A turn is over in a fraction of a microsecond. A CPU that is held up for longer than these attempts
/// take must not stop the other's packets, which then risk a wrong count instead.
const ATTEMPTS: u32 = 512;

/// It is global, so that the verifier walks the loop once.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn take_turn(stream: *const MonitorState) -> i32 {
    // SAFETY: the pointer comes from a reference. Only the verifier thinks that it may be null.
    let Some(stream) = (unsafe { stream.as_ref() }) else { return 0 };
    (0..ATTEMPTS).any(|_| stream.is_busy.replace_if(0, 1)).into()
}

#[inline(always)]
pub fn end_turn(stream: &MonitorState) {
    // As an atomic instruction it comes after the turn's writes, on any processor.
    stream.is_busy.replace_if(1, 0);
}
