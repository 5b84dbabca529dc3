//! Members through a lost carrier, a restart and a limit.

use super::*;

for_both_families!(
    members_outlast_an_outage_until_they_can_answer,
    a_long_outage_forgets,
    a_report_counts_before_the_carrier_is_known,
    queries_are_repeated_after_an_outage,
    a_refused_member_is_asked_again_once_there_is_room,
    a_leave_is_not_refused_by_the_limit,
    a_restarted_listener_forwards_until_the_next_query_is_answered,
);

fn members_outlast_an_outage_until_they_can_answer<A: Address>() {
    for (querier, outage, rest) in [(true, 1, 269), (true, 500, 75), (false, 500, 270)] {
        let mut network = lan::<A>(|options| options.querier = querier);
        record(&mut network, "Host", ToExclude, &[]);
        network.set_up("R1.eth0", false);
        network.log.clear();
        network.run_for(secs(outage));
        assert!(network.log.is_empty());
        network.set_up("R1.eth0", true);
        expect_end(&mut network, "R1.eth0", secs(rest));
    }
}

fn a_long_outage_forgets<A: Address>() {
    let mut network = lan::<A>(|_| {});
    record(&mut network, "Host", ToExclude, &[]);
    network.set_up("R1.eth0", false);
    network.run_for(secs(601));
    network.set_up("R1.eth0", true);
    assert!(!is_joined(&network));
}

fn a_report_counts_before_the_carrier_is_known<A: Address>() {
    let network = lan::<A>(|_| {});
    let (mut router, now) = (network.router("R1").unwrap().clone(), network.now);
    let port = network.topology().port("R1.eth0");
    let id = port.id.interface();
    router.suspend_interface(now, id);
    let ip = Envelope { source: beside_r1(&network, 50), destination: A::ALL_NODES };
    // The leave cannot be asked about, so it must not cut off the other host.
    for kind in [ToExclude, ToInclude] {
        let record = membership::Record { kind, group: A::group(0), sources: vec![] };
        let report = Message::Report(Version::SourceFilters, vec![record]);
        router.handle_membership(now, id, ip, &membership::encode(&report, ip));
    }
    let sent = std::iter::from_fn(|| router.poll_transmit());
    assert_eq!(sent.filter(|sent| sent.protocol == hpim_proto::Protocol::Membership).count(), 0);
    let mut settings = hpim_proto::InterfaceSettings::new(port.address(), A::PREFIX_LENGTH);
    settings.hpim = false;
    router.configure_interface(now + secs(5), id, settings, Default::default(), || unreachable!());
    assert_eq!(router.groups_after(id, None).count(), 1);
}

fn queries_are_repeated_after_an_outage<A: Address>() {
    let mut network = lan::<A>(|_| {});
    network.set_up("R1.eth0", false);
    network.log.clear();
    let start = network.now;
    network.set_up("R1.eth0", true);
    network.run_for(secs(200));
    let sent = network.log.iter().filter(|sent| sent.transmit.destination == A::ALL_NODES);
    let times = Vec::from_iter(sent.map(|sent| (sent.at - start).as_millis()));
    assert_eq!(times, [0, 500, 1500, 3500, 7500, 15_500, 31_500, 62_750, 187_750]);
    let waits = take_queries(&mut network, "R1.eth0").into_iter().map(|q| q.max_response);
    assert!(waits.take(6).eq([500, 1000, 2000, 4000, 8000, 10_000].map(millis)));
}

fn a_refused_member_is_asked_again_once_there_is_room<A: Address>() {
    // R2 is not the querier, and R1 sees no reason to ask.
    for (router, by_reload) in [("R1", false), ("R2", false), ("R2", true)] {
        let mut network = Network::<A>::synced("lan: R1.eth0 R2.eth0 Host Other", Metrics::Growing);
        network.configure(router, |settings| settings.limits.groups_per_interface = 1);
        network.run_for(secs(50));
        network.join("Other", A::group(1));
        network.join("Host", A::group(0));
        network.run_for(secs(1));
        assert_eq!(network.rejections(router), [Rejection::GroupLimit]);
        if by_reload {
            network.configure(router, |settings| settings.limits.groups_per_interface = 2);
        } else {
            network.leave("Other", A::group(1));
        }
        network.run_for(secs(13));
        let id = network.topology().port(&format!("{router}.eth0")).id.interface();
        let first = network.router(router).unwrap().groups_after(id, None).next();
        assert_eq!(first.map(|status| status.group), Some(A::group(0)), "{router}");
    }

    let mut network = lan::<A>(|_| {});
    network.configure("R1", |settings| settings.limits.sources_per_interface = 2);
    network.run_for(secs(50));
    network.log.clear();
    // However often room comes and goes, one query in each Query Response Interval is enough.
    for _ in 0..5 {
        record(&mut network, "Host", Allow, &[1, 2, 3]);
        record(&mut network, "Host", Block, &[1, 2]);
        network.run_for(secs(3));
    }
    let queries = take_queries(&mut network, "R1.eth0");
    assert_eq!(queries.iter().filter(|query| query.group.is_none()).count(), 2);
}

fn a_leave_is_not_refused_by_the_limit<A: Address>() {
    let mut network = lan::<A>(|_| {});
    network.configure("R1", |settings| settings.limits.groups_per_interface = 1);
    network.join("Other", A::group(1));
    record(&mut network, "Host", ToInclude, &[]);
    assert_eq!(network.rejections("R1"), []);
}

fn a_restarted_listener_forwards_until_the_next_query_is_answered<A: Address>() {
    let mut network = streaming::<A>("src: Source R1.up; lan: R1.down R2.lan Host");
    set(&mut network, "R1.down", |options| options.querier = false);
    // R2 cannot tell R1 of the member, nor see a reason to query early.
    network.configure_port("R2.lan", |port| port.hpim = false);
    for second in 0..700 {
        if second == 430 {
            network.start("R1");
        }
        network.run_for(secs(1));
        assert_eq!(copies(&mut network), 1, "after {second} s");
    }
}
