#![no_main]

use std::net::{Ipv4Addr, Ipv6Addr};

use hpim_sim::arbitrary::hpim_round_trip;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // The second gets the fuzzer past the mark of a probe or an echo, which it would take long to find.
    let marked = bytes.split_at_checked(8).map(|(header, rest)| [header, b"live", rest].concat());
    for bytes in [bytes, marked.as_deref().unwrap_or_default()] {
        hpim_round_trip::<Ipv4Addr>(bytes);
        hpim_round_trip::<Ipv6Addr>(bytes);
    }
});
