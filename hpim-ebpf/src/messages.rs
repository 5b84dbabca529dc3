//! What the programs say through aya-log. The caller of each message must bound how often it is sent.

use aya_log_ebpf::info;
use bytemuck::must_cast;
use hpim_ebpf_common::{FlowKey, TRACE_TARGET};

/// Stands in for `core` in aya-log's macros, which hide a record's size behind `black_box`. The verifier
/// would then try each size that a record can have, and newer kernels begin the whole program again for
/// each, which takes six times as long. So all arguments here must have a fixed size.
mod core {
    pub use ::core::num;

    pub mod hint {
        #[inline(always)]
        pub fn black_box<T>(value: T) -> T {
            value
        }
    }
}

/// A global function, so that the verifier walks it once, and not for each way to its call.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn log_fate(key: *const FlowKey, input: u32, kind: u32, detail: u32) -> i32 {
    // SAFETY: the pointer comes from a reference. Only the verifier thinks that it may be null.
    let Some(key) = (unsafe { key.as_ref() }) else { return -1 };
    let [source, group]: [[u8; 16]; 2] = must_cast(*key);
    info!((), target: TRACE_TARGET, "{:i} {:i} {} {} {}", source, group, input, kind, detail);
    0
}
