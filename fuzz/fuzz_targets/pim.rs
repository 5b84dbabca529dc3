#![no_main]

use std::net::{Ipv4Addr, Ipv6Addr};

use hpim_sim::arbitrary::{pim_round_trip, play_pim};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if pim_round_trip::<Ipv4Addr>(bytes).is_some() {
        play_pim::<Ipv4Addr>(bytes);
    }
    if pim_round_trip::<Ipv6Addr>(bytes).is_some() {
        play_pim::<Ipv6Addr>(bytes);
    }
});
