mod fast_leave;
mod floods;
mod keys;
mod missed_leaves;
mod outages;
mod versions;

use hpim_proto::Rejection;
use hpim_proto::membership::RecordKind::*;
use hpim_proto::membership::{self, FilterMode, MembershipOptions, Message, Query, Version};
use hpim_proto::wire::Envelope;
use hpim_sim::for_both_families;

use super::*;

for_both_families!(
    a_report_may_come_from_a_foreign_subnet_but_not_from_another_link,
    a_specific_query_from_no_address_counts_only_where_hosts_answer_it,
    a_specific_query_does_not_put_off_the_takeover,
    a_host_without_an_address_may_report_link_local_groups,
    a_router_that_cannot_ask_does_not_act_on_a_leave,
    records_combine_as_the_rfc_tables_say,
    a_leave_is_queried_twice_and_spares_other_members,
    a_silent_member_expires,
    an_older_host_cannot_be_cut_off_by_source_filters,
    source_specific_groups_need_a_source,
    the_lowest_address_queries_and_the_next_takes_over,
    a_non_querier_follows_the_queriers_last_member_queries,
);

const LAN: &str = "lan: R1.eth0 Host Other";

/// `LAN`, with a router that has just started with these options.
fn lan<A: Address>(change: impl FnOnce(&mut MembershipOptions)) -> Network<A> {
    let mut network = Network::stopped(Topology::parse(LAN), Metrics::Growing, 0);
    set(&mut network, "R1.eth0", change);
    network.start_all();
    network.settle();
    network
}

fn set<A: Address>(
    network: &mut Network<A>,
    port: &str,
    change: impl FnOnce(&mut MembershipOptions),
) {
    network.configure_options(port, |options| change(&mut options.membership));
}

/// Delivers a record for group 0, with sources by their host numbers. The host answers no query.
fn record<A: Address>(
    network: &mut Network<A>,
    host: &str,
    kind: membership::RecordKind,
    sources: &[u8],
) {
    let sources: Vec<_> = sources.iter().map(|&host| A::on_link(9, host)).collect();
    network.report(host, Version::SourceFilters, kind, A::group(0), &sources);
    network.run_for(millis(5));
}

/// Delivers a message from any address.
fn send<A: Address>(network: &mut Network<A>, source: A, message: Message<A>) {
    network.send_membership(network.topology().port("Other").id, source, &message);
    network.run_for(millis(5));
}

fn general_query<A>(version: Version) -> Query<A> {
    Query {
        version,
        group: None,
        sources: Vec::new(),
        max_response: secs(10),
        suppress: false,
        robustness: 2,
        interval: secs(125),
    }
}

/// An address on the link of `R1.eth0`, so much above its own.
fn beside_r1<A: Address>(network: &Network<A>, offset: i128) -> A {
    let own: A = network.topology().port("R1.eth0").control_address();
    A::from_u128(own.to_u128().wrapping_add_signed(offset))
}

/// Takes the queries that a port has sent out of the log.
fn take_queries<A: Address>(network: &mut Network<A>, port: &str) -> Vec<Query<A>> {
    let sent = queries(network).into_iter().filter(|(from, ..)| from == port);
    let sent = sent.map(|(.., query)| query).collect();
    network.log.clear();
    sent
}

fn is_joined<A: Address>(network: &Network<A>) -> bool {
    filter(network, "R1.eth0").is_some()
}

/// Expects the membership at a port to end after this time, give or take 20 ms.
#[track_caller]
fn expect_end<A: Address>(network: &mut Network<A>, port: &str, after: Duration) {
    network.run_for(after - millis(20));
    assert!(filter(network, port).is_some(), "it ended early");
    network.run_for(millis(40));
    assert_eq!(filter(network, port), None);
}

/// The mode and the host numbers of the listed sources.
fn filter<A: Address>(network: &Network<A>, port: &str) -> Option<(FilterMode, Vec<u8>)> {
    let port = network.topology().port(port);
    let status =
        network.router(&port.node).unwrap().groups_after(port.id.interface(), None).next()?;
    Some((status.mode, status.sources.iter().map(|source| source.to_u128() as u8).collect()))
}

fn queries<A: Address>(network: &Network<A>) -> Vec<(String, A, Query<A>)> {
    let query = |sent: &hpim_sim::Sent<A>| {
        let ip = Envelope { source: sent.transmit.source, destination: sent.transmit.destination };
        let Ok(Some(Message::Query(query))) = membership::decode(&sent.transmit.payload, ip) else {
            return None;
        };
        Some((network.topology()[sent.from].name(), ip.destination, query))
    };
    network.log.iter().filter_map(query).collect()
}

fn records_combine_as_the_rfc_tables_say<A: Address>() {
    use FilterMode::{Exclude, Include};
    // From INCLUDE {1, 2}, or from EXCLUDE with 1 and 2 requested and 4 and 5 excluded. Then the
    // filter right after the record, and once the queries that it causes have gone unanswered.
    type Filter = (FilterMode, &'static [u8]);
    let table: [(_, _, &[u8], Filter, Filter); 12] = [
        (Include, IsInclude, &[2, 3], (Include, &[1, 2, 3]), (Include, &[1, 2, 3])),
        (Include, Allow, &[2, 3], (Include, &[1, 2, 3]), (Include, &[1, 2, 3])),
        (Include, Block, &[2, 3], (Include, &[1, 2]), (Include, &[1])),
        (Include, ToInclude, &[2, 3], (Include, &[1, 2, 3]), (Include, &[2, 3])),
        (Include, IsExclude, &[2, 3], (Exclude, &[3]), (Exclude, &[3])),
        (Include, ToExclude, &[2, 3], (Exclude, &[3]), (Exclude, &[2, 3])),
        (Exclude, IsInclude, &[2, 3, 4], (Exclude, &[5]), (Exclude, &[5])),
        (Exclude, Allow, &[2, 3, 4], (Exclude, &[5]), (Exclude, &[5])),
        (Exclude, Block, &[2, 3, 4], (Exclude, &[4, 5]), (Exclude, &[2, 3, 4, 5])),
        (Exclude, ToInclude, &[2, 3, 4], (Exclude, &[5]), (Include, &[2, 3, 4])),
        (Exclude, IsExclude, &[2, 3, 4], (Exclude, &[4]), (Exclude, &[4])),
        (Exclude, ToExclude, &[2, 3, 4], (Exclude, &[4]), (Exclude, &[2, 3, 4])),
    ];
    for (from, kind, sources, at_once, later) in table {
        let mut network = Network::<A>::synced(LAN, Metrics::Growing);
        let mut report = |kind, hosts: &[u8]| {
            let sources: Vec<_> = hosts.iter().map(|&host| A::on_link(9, host)).collect();
            network.report("Host", Version::SourceFilters, kind, A::group(0), &sources);
        };
        if from == Exclude {
            report(IsExclude, &[4, 5]);
        }
        report(Allow, &[1, 2]);
        report(kind, sources);
        for (wait, (mode, listed)) in [(millis(10), at_once), (secs(2), later)] {
            network.run_for(wait);
            assert_eq!(
                filter(&network, "R1.eth0"),
                Some((mode, listed.to_vec())),
                "{from} {kind:?}"
            );
        }
    }
}

fn a_leave_is_queried_twice_and_spares_other_members<A: Address>() {
    let mut network = Network::<A>::synced(LAN, Metrics::Growing);
    ["Host", "Other"].iter().for_each(|host| network.join(host, A::group(0)));
    network.log.clear();
    network.leave("Other", A::group(0));
    network.run_for(secs(5));
    let asked: Vec<_> =
        queries(&network).into_iter().map(|(_, to, q)| (to, q.group, q.suppress)).collect();
    assert_eq!(asked, [false, true].map(|suppress| (A::group(0), Some(A::group(0)), suppress)));
    network.leave("Host", A::group(0));
    network.run_for(millis(1990));
    assert!(filter(&network, "R1.eth0").is_some());
    network.run_for(millis(20));
    assert_eq!(filter(&network, "R1.eth0"), None);
}

fn a_silent_member_expires<A: Address>() {
    let mut network = Network::<A>::synced(LAN, Metrics::Growing);
    network.report("Host", Version::Leaves, IsExclude, A::group(0), &[]);
    network.run_for(secs(269));
    assert!(filter(&network, "R1.eth0").is_some());
    network.run_for(secs(2));
    assert_eq!(filter(&network, "R1.eth0"), None);
}

fn an_older_host_cannot_be_cut_off_by_source_filters<A: Address>() {
    let mut network = Network::<A>::synced(LAN, Metrics::Growing);
    network.report("Host", Version::Joins, IsExclude, A::group(0), &[]);
    for kind in [Block, ToExclude] {
        network.report("Other", Version::SourceFilters, kind, A::group(0), &[A::on_link(9, 1)]);
    }
    network.run_for(secs(5));
    assert_eq!(filter(&network, "R1.eth0"), Some((FilterMode::Exclude, vec![])));
    // An IGMPv1 host could not answer in time, so a leave is ignored. MLD has no such hosts.
    network.report("Other", Version::Leaves, ToInclude, A::group(0), &[]);
    network.run_for(secs(5));
    assert_eq!(filter(&network, "R1.eth0").is_some(), A::LEN == 4);
}

fn source_specific_groups_need_a_source<A: Address>() {
    let (mut network, group) =
        (Network::<A>::synced(LAN, Metrics::Growing), A::source_specific_group(0));
    network.report("Host", Version::SourceFilters, Allow, group, &[A::on_link(9, 1)]);
    network.report("Other", Version::SourceFilters, ToExclude, group, &[]);
    network.report("Other", Version::Leaves, IsExclude, group, &[]);
    network.report("Other", Version::Leaves, ToInclude, group, &[]);
    network.run_for(secs(5));
    assert_eq!(filter(&network, "R1.eth0"), Some((FilterMode::Include, vec![1])));
    assert_eq!(network.rejections("R1"), [Rejection::SourceRequired; 3]);
}

fn the_lowest_address_queries_and_the_next_takes_over<A: Address>() {
    let mut network = Network::<A>::synced("lan: R1.eth0 R10.eth0 R20.eth0 Host", Metrics::Growing);
    let (_, _, query) = queries(&network).remove(0);
    network.send_membership(
        network.topology().port("Host").id,
        A::UNSPECIFIED,
        &Message::Query(query),
    );
    for (querier, wait) in [("R1.eth0", 1), ("R10.eth0", 260)] {
        network.run_for(secs(wait));
        network.log.clear();
        network.run_for(secs(130));
        let senders: std::collections::BTreeSet<_> =
            queries(&network).into_iter().map(|(from, ..)| from).collect();
        assert_eq!(senders, [querier.to_string()].into());
        let named = network
            .router("R20")
            .unwrap()
            .querier(network.topology().port("R20.eth0").id.interface());
        assert_eq!(named, Some(network.topology().port(querier).control_address()));
        network.crash("R1");
    }
}

fn a_non_querier_follows_the_queriers_last_member_queries<A: Address>() {
    let mut network = Network::<A>::synced("lan: R1.eth0 R2.eth0 Host", Metrics::Growing);
    network.join("Host", A::group(0));
    network.run_for(secs(1));
    assert!(filter(&network, "R2.eth0").is_some());
    network.log.clear();
    network.leave("Host", A::group(0));
    network.run_for(secs(3));
    assert_eq!(filter(&network, "R2.eth0"), None);
    assert!(queries(&network).iter().all(|(from, ..)| from == "R1.eth0"));
}

fn a_specific_query_does_not_put_off_the_takeover<A: Address>() {
    let mut network = Network::<A>::synced("lan: R1.eth0 R2.eth0 Host Other", Metrics::Growing);
    network.join("Host", A::group(0));
    network.run_for(secs(150));
    network.join("Other", A::group(1));
    network.leave("Other", A::group(1));
    network.run_for(secs(3));
    network.crash("R1");
    for _ in 0..40 {
        network.run_for(secs(10));
        assert!(filter(&network, "R2.eth0").is_some());
    }
}

fn a_specific_query_from_no_address_counts_only_where_hosts_answer_it<A: Address>() {
    let mut network = Network::<A>::synced(LAN, Metrics::Growing);
    network.report("Host", Version::SourceFilters, IsExclude, A::group(0), &[]);
    let query =
        Query { group: Some(A::group(0)), max_response: secs(1), ..queries(&network).remove(0).2 };
    network.send_membership(
        network.topology().port("Other").id,
        A::UNSPECIFIED,
        &Message::Query(query),
    );
    network.run_for(secs(3));
    assert_eq!(filter(&network, "R1.eth0").is_some(), A::LEN == 16);
}

fn a_report_may_come_from_a_foreign_subnet_but_not_from_another_link<A: Address>() {
    // MLD always comes from a link-local address.
    for (source, counts) in
        [(A::UNSPECIFIED, A::LEN == 4), (A::on_link(77, 5), A::LEN == 4), (A::on_link(2, 5), false)]
    {
        let mut network =
            Network::<A>::synced("lan: R1.eth0 Host; other: R1.eth1", Metrics::Growing);
        let record =
            membership::Record { kind: IsExclude, group: A::group(0), sources: Vec::new() };
        network.send_membership(
            network.topology().port("Host").id,
            source,
            &Message::Report(Version::Leaves, vec![record]),
        );
        network.settle();
        assert_eq!(filter(&network, "R1.eth0").is_some(), counts, "{source}");
        assert_eq!(network.rejections("R1") == [Rejection::OffLink], !counts, "{source}");
    }
}

fn a_host_without_an_address_may_report_link_local_groups<A: Address>() {
    let mut network = lan::<A>(|_| {});
    let record = membership::Record { kind: ToExclude, group: A::ALL_SNOOPERS, sources: vec![] };
    send(&mut network, A::UNSPECIFIED, Message::Report(Version::SourceFilters, vec![record]));
    assert_eq!((filter(&network, "R1.eth0"), network.rejections("R1")), (None, &[][..]));
}

fn a_router_that_cannot_ask_does_not_act_on_a_leave<A: Address>() {
    let mut network = lan::<A>(|_| {});
    network.configure_port("R1.eth0", |port| port.address = None);
    record(&mut network, "Host", ToExclude, &[]);
    record(&mut network, "Other", ToInclude, &[]);
    network.run_for(secs(5));
    assert!(is_joined(&network));
}

#[test]
fn mld_elects_by_interface_identifier() {
    let mut network = lan::<std::net::Ipv6Addr>(|_| {});
    let lower = "fe80:1::1".parse().unwrap();
    send(&mut network, lower, Message::Query(general_query(Version::SourceFilters)));
    let id = network.topology().port("R1.eth0").id.interface();
    assert_eq!(network.router("R1").unwrap().querier(id), Some(lower));
}
