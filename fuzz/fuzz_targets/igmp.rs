#![no_main]

use hpim_sim::arbitrary::membership_round_trip;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    membership_round_trip::<std::net::Ipv4Addr>(bytes);
});
