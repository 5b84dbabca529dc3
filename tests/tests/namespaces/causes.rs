//! Each single cause in each kind of network: `why` on the router at fault must name it, and so must
//! `path` on the receiver's router. Once it is gone, both must call the stream healthy.

use std::fs;

use super::why::{expect_cause, expect_healthy};
use super::*;

for_both_families!(
    on_the_third_of_four_routers,
    on_a_router_with_two_uplinks,
    on_the_forwarder_of_a_shared_lan,
    a_wrong_key_on_the_root_outweighs_what_is_overheard,
    a_program_on_the_router_is_a_receiver_beside_an_idle_uplink,
    an_interface_is_judged_by_itself,
);

/// A fault of the router `R9`, whose input is `in` and whose output toward `H` is `out`.
#[derive(Clone, Copy, Debug)]
enum Fault {
    /// With the interface, the setting, and the one that mends it. `G` stands for the group.
    Setting(&'static str, &'static str, &'static str),
    Rule(&'static str),
    SmallMtu,
    Blackhole,
    /// The source's packets get just this far.
    ShortTtl,
}

const CAUSES: [(&str, Fault); 10] = [
    ("boundary", Fault::Setting("in", "boundary = ['G']", "boundary = []")),
    ("boundary", Fault::Setting("out", "boundary = ['G']", "boundary = []")),
    (
        "source_not_allowed",
        Fault::Setting("in", "allowed-sources = []", "allowed-sources = ['0.0.0.0/0', '::/0']"),
    ),
    ("ttl_threshold", Fault::Setting("out", "ttl-threshold = 30", "ttl-threshold = 1")),
    ("denied", Fault::Rule("action = 'deny'")),
    ("denied", Fault::Rule("to = ['out']; action = 'deny'")),
    ("rate_limited", Fault::Rule("max-rate = '100 kbit/s'")),
    ("too_big", Fault::SmallMtu),
    ("no_route", Fault::Blackhole),
    ("ttl_expired", Fault::ShortTtl),
];

impl Fault {
    fn set<A: Address>(self, lab: &Lab, name: &str, is_on: bool) {
        let router = &lab[name];
        match self {
            Self::Setting(port, bad, good) => {
                router.reconfigure(
                    port,
                    &(if is_on { bad } else { good }).replace('G', &A::group(0).to_string()),
                );
            }
            Self::Rule(rule) => router.set_rules(&Vec::from_iter(is_on.then_some(rule))),
            Self::SmallMtu => {
                _ = router
                    .namespace
                    .ip(&format!("link set dev out mtu {}", if is_on { 1300 } else { 1500 }))
            }
            Self::ShortTtl => {}
            Self::Blackhole => {
                let verb = if is_on { "add" } else { "del" };
                router.namespace.ip(&format!("route {verb} blackhole {}", lab.address::<A>("S")));
            }
        }
    }
}

/// Waits until the verdict of `path` on a router has one of these beginnings, and blames a router that
/// has this reason.
#[track_caller]
fn expect_verdict<A: Address>(lab: &Lab, router: &str, beginnings: &[&str], reason: Option<&str>) {
    until("the verdict", || {
        let path =
            lab[router].json(&format!("path {} {} --json", lab.address::<A>("S"), A::group(0)));
        let blamed = path["worst_hop"]
            .as_u64()
            .and_then(|place| path["hops"][place as usize]["reason"].as_str());
        let is_named =
            beginnings.iter().any(|words| path["verdict"].as_str().unwrap().starts_with(words));
        (is_named && blamed == reason).then_some(()).ok_or(path.to_string())
    });
}

/// `last` is the receiver's router. The `faulty` ones are `depth` links from the source, and all get each
/// fault, or one would take over from the other.
fn try_each_cause<A: Address>(topology: &str, last: &str, faulty: &[&str], depth: u32) {
    let lab = Lab::started(topology, Auto);
    let mut receiver = lab.receiver("H", A::group(0));
    let sender = lab.sender("S", A::group(0)).with_size(1400);
    if A::LEN == 16 {
        // Otherwise a Packet Too Big would have the source mend that fault.
        sender.set_option(
            libc::IPPROTO_IPV6,
            libc::IPV6_MTU_DISCOVER,
            &libc::IPV6_PMTUDISC_PROBE.to_ne_bytes(),
        );
    }
    let socket = sender.socket.try_clone().unwrap();
    let stream = sender.stream();
    let set = |fault: Fault, is_on| {
        let ttl = if is_on && matches!(fault, Fault::ShortTtl) { depth } else { 8 };
        _ = Sender { socket: socket.try_clone().unwrap(), group: A::group(0).into(), size: 0 }
            .with_ttl(ttl);
        faulty.iter().for_each(|name| fault.set::<A>(&lab, name, is_on));
    };
    for (reason, fault) in CAUSES {
        println!("{fault:?}");
        set(fault, true);
        expect_verdict::<A>(&lab, last, faulty, Some(reason));
        expect_cause::<A>(&lab, "R9", reason, &[]);
        set(fault, false);
        receiver.expect_flowing(&stream);
    }
    lab.routers().for_each(|router| _ = expect_healthy::<A>(&lab, &router.name, ""));
    expect_verdict::<A>(&lab, last, &["The path is healthy"], None);
}

fn on_the_third_of_four_routers<A: Address>() {
    let chain =
        "src: S R1.in; l12: R1.out R2.in; l29: R2.out R9.in; l94: R9.out R4.in; lan: R4.out H";
    try_each_cause::<A>(chain, "R4", &["R9"], 3);
}

/// It also has a provider, which sends nothing.
fn on_a_router_with_two_uplinks<A: Address>() {
    try_each_cause::<A>(
        "src: S R1.in; l19: R1.out R9.in; spare: R1.side R9.side=20; wan: X R9.up; lan: R9.out H",
        "R9",
        &["R9"],
        2,
    );
}

fn on_the_forwarder_of_a_shared_lan<A: Address>() {
    let topology = "src: S R1.in R9.in; shared: R1.out R9.out R4.in; lan: R4.out H";
    try_each_cause::<A>(topology, "R4", &["R1", "R9"], 1);
}

fn a_wrong_key_on_the_root_outweighs_what_is_overheard<A: Address>() {
    let lab = Lab::new(
        "src: S R1.in; l12: R1.out R2.in; shared: R1.side R2.side H2; lan: R2.out H",
        Auto,
    );
    let gateway: A = lab.topology.port("R1.out").control_address();
    lab.node("R2").ip(&format!("route add {} via {gateway} dev in", lab.address::<A>("S")));
    fs::write(lab["R2"].folder.join("key"), "secret").unwrap();
    lab["R2"].set("in", "keys = [{ id = 1, algorithm = 'md5', secret-file = 'key' }]");
    lab["R2"].set("side", "hpim = false");
    lab.routers().for_each(Router::start);
    let (_flow, _other) = (streaming::<A>(&lab), lab.receiver("H2", A::group(0)));
    eventually(|| lab["R2"].flow(A::group(0))["rpf_failures"].as_u64() > Some(10), true);
    expect_cause::<A>(&lab, "R2", "key_mismatch", &["\"in\""]);
    expect_verdict::<A>(&lab, "R2", &["R2 (here) says: in: "], Some("key_mismatch"));
}

fn a_program_on_the_router_is_a_receiver_beside_an_idle_uplink<A: Address>() {
    let lab = Lab::started("src: S R1.in; l12: R1.left R2.left; other: R1.right R2.right", Auto);
    let gateway: A = lab.topology.port("R1.left").control_address();
    lab.node("R2").ip(&format!("route add {} via {gateway} dev left", lab.address::<A>("S")));
    let mut receiver = lab.receiver("R2.left", A::group(0));
    let stream = lab.sender("S", A::group(0)).stream();
    expect_healthy::<A>(&lab, "R2", "a program on this router gets them");
    receiver.expect(stream.stop());
    assert_eq!(lab["R2"].drops("no_outputs"), 0);
}

fn an_interface_is_judged_by_itself<A: Address>() {
    let lab = Lab::started(FORK, Auto);
    let (_flow, router) = (streaming::<A>(&lab), &lab["R1"]);
    expect_healthy::<A>(&lab, "R1", "they leave by out");
    let question = format!("why {} {} --interface", lab.address::<A>("S"), A::group(0));
    let answer = |name| {
        let answer = router.json(&format!("{question} {name} --json"));
        json!([answer["healthy"], answer["cause"]["reason"]])
    };
    assert_eq!(
        ["out", "side"].map(answer),
        [json!([true, "check_the_host"]), json!([false, "no_member"])]
    );
    assert!(router.try_ask(&format!("{question} eht3")).unwrap_err().contains("eht3 is none of"));
}
