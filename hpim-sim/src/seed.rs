//! What all seeded simulations share.

use std::panic::{UnwindSafe, catch_unwind};

/// Plays an even seed in IPv4 and an odd one in IPv6. A panic is an error, and each error names the
/// seed.
pub fn run<T>(
    seed: u64,
    ipv4: impl FnOnce() -> Result<T, String> + UnwindSafe,
    ipv6: impl FnOnce() -> Result<T, String> + UnwindSafe,
) -> Result<T, String> {
    let outcome = match seed % 2 {
        0 => catch_unwind(ipv4),
        _ => catch_unwind(ipv6),
    };
    outcome.unwrap_or_else(|_| Err("panicked".into())).map_err(|why| format!("seed {seed}: {why}"))
}
