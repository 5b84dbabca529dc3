//! The methods and fields that newer ones have replaced still do what they did.

#![allow(deprecated, reason = "they are what is tested")]

use hpim_proto::wire::Envelope;
use hpim_proto::{
    Action, BootTime, Change, Event, Forwarding, InterfaceId, InterfaceOptions, InterfaceSettings,
    Router, Rule, RuleNumber, Settings, Sg, membership,
};
use hpim_sim::for_both_families;

use super::*;

for_both_families!(
    setting_an_interface_keeps_its_options,
    a_rule_may_name_its_interfaces_in_the_older_fields,
    each_kind_of_update_can_be_polled_by_itself,
);

const IN: InterfaceId = InterfaceId(1);
const OUT: InterfaceId = InterfaceId(2);

fn settings<A: Address>(id: InterfaceId) -> InterfaceSettings<A> {
    InterfaceSettings::new(A::on_link(id.0 as u8, 1), A::PREFIX_LENGTH)
}

fn sg<A: Address>() -> Sg<A> {
    Sg { source: A::on_link(1, 100), group: A::group(0) }
}

fn setting_an_interface_keeps_its_options<A: Address>() {
    let (mut router, mut options) =
        (Router::<A>::new(Settings::default()), InterfaceOptions::default());
    options.liveness = Some(millis(50));
    router.set_interface_with_options(Instant::START, IN, settings(IN), options.clone(), || {
        BootTime(1)
    });
    router.suspend_interface(Instant::START, IN);
    router.set_interface(Instant::START, IN, settings(IN), || BootTime(2));
    assert_eq!(router.options(IN), Some(&options));
}

fn a_rule_may_name_its_interfaces_in_the_older_fields<A: Address>() {
    let (mut router, mut rule) = (Router::<A>::new(Settings::default()), Rule::default());
    (rule.from, rule.to, rule.action) = (Some([IN].into()), Some([OUT].into()), Some(Action::Deny));
    router.set_rules(vec![rule]);
    let denial = |(from, to)| router.matching_rules(sg(), Some(from)).denial_to(to);
    assert_eq!([(IN, OUT), (IN, IN), (OUT, OUT)].map(denial), [Some(RuleNumber(1)), None, None]);
}

fn each_kind_of_update_can_be_polled_by_itself<A: Address>() {
    let (mut router, now) = (Router::<A>::new(Settings::default()), Instant::START);
    router.set_interface(now, OUT, settings(OUT), || BootTime(1));
    let (outputs, listeners) = ([OUT].into_iter().collect(), Default::default());
    let flow = Forwarding {
        input: Some(IN),
        outputs,
        listeners,
        refusal: None,
        awaits_data: false,
        advertised: None,
    };
    router.restore(now, sg(), flow);
    let host = if A::LEN == 4 { A::on_link(2, 50) } else { A::from_u128(0xfe80 << 112 | 50) };
    let ip = Envelope { source: host, destination: A::ALL_NODES };
    let record = membership::Record {
        kind: membership::RecordKind::ToExclude,
        group: A::group(1),
        sources: vec![],
    };
    let report = membership::Message::Report(membership::Version::SourceFilters, vec![record]);
    router.handle_membership(now, OUT, ip, &membership::encode(&report, ip));
    router.advance(now, &NoRoutes);

    assert_eq!(router.poll_notice(), None);
    let events = Vec::from_iter(std::iter::from_fn(|| router.poll_event()));
    assert!(matches!(events.last(), Some(Event::Flow(it, _)) if *it == sg()), "{events:?}");
    let changes = Vec::from_iter(std::iter::from_fn(|| router.poll_change()));
    let joined = Change::Joined { interface: OUT, group: A::group(1), host };
    assert_eq!(changes, [joined, Change::Moved { sg: sg(), old: Some(IN), new: None }]);
    assert_eq!(router.poll_update(), None);
}
