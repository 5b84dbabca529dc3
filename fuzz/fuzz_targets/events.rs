#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| hpim_sim::arbitrary::play_events(bytes));
