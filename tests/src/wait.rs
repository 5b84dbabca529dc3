//! Waiting on conditions.

use std::fmt::Debug;
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(10);

/// `HPIM_SLOWNESS`, which is set under emulation, and otherwise 1.
pub fn slowness() -> u32 {
    std::env::var("HPIM_SLOWNESS").ok().and_then(|factor| factor.parse().ok()).unwrap_or(1)
}

pub fn scaled(duration: Duration) -> Duration {
    duration * slowness()
}

/// Tries until `attempt` succeeds. Panics with its last error if it never does.
#[track_caller]
pub fn until<T, E: Debug>(what: &str, mut attempt: impl FnMut() -> Result<T, E>) -> T {
    let deadline = Instant::now() + scaled(PATIENCE);
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(last) if Instant::now() > deadline => {
                panic!("gave up waiting for {what}: {last:?}")
            }
            Err(_) => std::thread::sleep(scaled(POLL)),
        }
    }
}

/// Waits until `observe` gives `expected`.
#[track_caller]
pub fn eventually<T: Debug + PartialEq<U>, U: Debug>(mut observe: impl FnMut() -> T, expected: U) {
    until(&format!("{expected:?}"), || {
        let seen = observe();
        if seen == expected { Ok(()) } else { Err(seen) }
    });
}
