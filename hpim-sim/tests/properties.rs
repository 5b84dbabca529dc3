use std::net::{Ipv4Addr, Ipv6Addr};

use hpim_sim::arbitrary::*;
use proptest::prelude::*;

/// Small numbers are common, so that lengths and counts often fit.
fn body() -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(prop_oneof![3 => Just(0), 2 => 0..7u8, 2 => any::<u8>()], 0..100)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3000,
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn hpim_messages_survive_a_round_trip(kind in 0..8u8, body in body()) {
        let bytes = [&[0x6b, 0, 0, 0, kind, 0, 0, 0], &body[..]].concat();
        hpim_round_trip::<Ipv4Addr>(&bytes);
        hpim_round_trip::<Ipv6Addr>(&bytes);
    }

    #[test]
    fn igmp_and_mld_messages_survive_a_round_trip(
        kind in prop::sample::select(&[0x11, 0x12, 0x16, 0x17, 0x22, 130, 131, 132, 143_u8][..]),
        body in body(),
    ) {
        for length in [7, 23, 100] {
            let bytes = [&[kind], &body[..body.len().min(length)]].concat();
            membership_round_trip::<Ipv4Addr>(&bytes);
            membership_round_trip::<Ipv6Addr>(&bytes);
        }
    }

    #[test]
    fn no_sequence_of_events_panics_or_leaves_a_tree(bytes in prop::collection::vec(any::<u8>(), 0..400)) {
        play_events(&bytes);
    }
}
