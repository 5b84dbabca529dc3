//! Many short records about groups with many sources. Each pass over a group shows in its queries.

use std::collections::BTreeSet;

use super::*;

for_both_families!(
    the_records_of_a_report_share_one_pass,
    a_large_group_rests_between_passes,
    one_call_passes_over_one_large_group,
    records_that_share_a_pass_count_in_their_order,
);

const MOST_SOURCES: u32 = 4096;

fn source<A: Address>(number: u32) -> A {
    A::from_u128(A::on_link(9, 1).to_u128() + u128::from(number))
}

fn report<A>(records: impl Iterator<Item = (membership::RecordKind, A, Vec<A>)>) -> Message<A> {
    let record = |(kind, group, sources)| membership::Record { kind, group, sources };
    Message::Report(Version::SourceFilters, records.map(record).collect())
}

/// A link with so many groups that have all the sources that they may.
fn crowded<A: Address>(groups: u32) -> (Network<A>, A) {
    let mut network = lan::<A>(|_| {});
    let (host, sources) = (beside_r1(&network, 50), Vec::from_iter((0..MOST_SOURCES).map(source)));
    for group in (0..groups).map(A::group) {
        for some in sources.chunks(1024) {
            send(&mut network, host, report([(Allow, group, some.to_vec())].into_iter()));
        }
    }
    network.run_for(secs(1));
    network.log.clear();
    (network, host)
}

fn the_records_of_a_report_share_one_pass<A: Address>() {
    let (mut network, host) = crowded::<A>(1);
    send(&mut network, host, report((0..50).map(|n| (Block, A::group(0), vec![source(n)]))));
    let asked = take_queries(&mut network, "R1.eth0").into_iter().map(|query| query.sources.len());
    assert_eq!(Vec::from_iter(asked), [50]);
    network.run_for(secs(2));
    assert_eq!(
        heard(&network, "R1.eth0")[0].2,
        Vec::from_iter((50..MOST_SOURCES).map(source::<A>))
    );
}

fn a_large_group_rests_between_passes<A: Address>() {
    let (mut network, host) = crowded::<A>(1);
    for number in 0..60 {
        send(&mut network, host, report([(Block, A::group(0), vec![source(number)])].into_iter()));
    }
    // That took 300 ms, and the group rests for 32.
    assert_eq!(take_queries(&mut network, "R1.eth0").len(), 10);
    network.run_for(secs(3));
    assert_eq!(
        heard(&network, "R1.eth0")[0].2,
        Vec::from_iter((60..MOST_SOURCES).map(source::<A>))
    );
}

fn one_call_passes_over_one_large_group<A: Address>() {
    let (network, host) = crowded::<A>(3);
    let (mut router, now) = (network.router("R1").unwrap().clone(), network.now);
    let id = network.topology().port("R1.eth0").id.interface();
    let ip = Envelope { source: host, destination: A::ALL_NODES };
    let leaves = report((0..3).map(|n| (ToInclude, A::group(n), vec![])));
    router.handle_membership(now, id, ip, &membership::encode(&leaves, ip));
    for group in (0..3).map(A::group) {
        assert!(router.deadline().is_some_and(|due| due <= now));
        router.advance(now, &NoRoutes);
        let sent = std::iter::from_fn(|| router.poll_transmit());
        assert_eq!(BTreeSet::from_iter(sent.map(|sent| sent.destination)), [group].into());
    }
}

fn records_that_share_a_pass_count_in_their_order<A: Address>() {
    let mut rng = fastrand::Rng::with_seed(0);
    for _ in 0..500 {
        let records = Vec::from_iter((0..rng.usize(2..7)).map(|_| {
            let kind = [IsInclude, IsExclude, ToInclude, ToExclude, Allow, Block][rng.usize(..6)];
            (kind, A::group(0), Vec::from_iter((0..3).filter(|_| rng.bool()).map(source::<A>)))
        }));
        let [apart, together] = [1, records.len()].map(|per_report| {
            let mut network = lan::<A>(|_| {});
            let host = beside_r1(&network, 50);
            for some in records.chunks(per_report) {
                send(&mut network, host, report(some.iter().cloned()));
            }
            network.run_for(secs(3));
            heard(&network, "R1.eth0")
        });
        assert_eq!(apart, together, "{records:?}");
    }
}
