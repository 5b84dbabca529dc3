#![no_main]

use std::net::{Ipv4Addr, Ipv6Addr};

use hpim_sim::arbitrary::hpim_round_trip;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    hpim_round_trip::<Ipv4Addr>(bytes);
    hpim_round_trip::<Ipv6Addr>(bytes);
});
