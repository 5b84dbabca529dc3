//! Checks of what is forwarded. In no state may a packet from the source pass a router twice, and
//! once all is delivered, each member must come to get each packet once.
//!
//! Messages arrive in the order in which they were sent, but a few of them are held back for any
//! length of time or lost. Timers may fire, and the events happen, at any point.

use hpim_proto::wire::Packet;
use hpim_proto::{Join, Preference, Protect, Rpc};
use hpim_sim::{Frame, Path, Sent, Tally};

use super::*;

type Event = fn(&mut Net);

/// How often each fault may still happen.
#[derive(Clone, Copy, Debug, Hash)]
struct Faults {
    delays: u8,
    losses: u8,
    timeouts: u8,
}

#[derive(Clone, Debug)]
struct State {
    network: Net,
    delayed: Vec<Frame<Ipv4Addr>>,
    faults: Faults,
    /// The events that have yet to happen.
    events: Vec<usize>,
    /// Whether a packet follows each step. A slow flow shows the routers nothing.
    is_streaming: bool,
}

impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (&self.network, &self.delayed, self.faults, &self.events, self.is_streaming).hash(hasher);
    }
}

impl PartialEq for State {
    fn eq(&self, other: &Self) -> bool {
        fingerprint(self) == fingerprint(other)
    }
}

impl State {
    fn is_over(&self) -> bool {
        self.events.is_empty() && self.delayed.is_empty() && self.network.in_transit.is_empty()
    }
}

#[derive(Clone, Debug, PartialEq)]
enum Action {
    Deliver,
    Delay,
    Lose,
    Release(usize),
    Timeout,
    Happen(usize),
}

struct Check {
    start: Net,
    faults: Vec<Faults>,
    events: Vec<Event>,
    /// The members that have a path in the end.
    served: &'static [&'static str],
}

impl Model for Check {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let state = |faults, is_streaming| State {
            network: self.start.clone(),
            delayed: Vec::new(),
            faults,
            events: (0..self.events.len()).collect(),
            is_streaming,
        };
        self.faults.iter().flat_map(|&faults| [state(faults, true), state(faults, false)]).collect()
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        let (Faults { delays, losses, timeouts }, is_busy) =
            (state.faults, !state.network.in_transit.is_empty());
        actions.extend(is_busy.then_some(Action::Deliver));
        actions.extend((is_busy && delays > 0).then_some(Action::Delay));
        actions.extend((is_busy && losses > 0).then_some(Action::Lose));
        actions.extend((!is_busy && timeouts > 0 && !state.is_over()).then_some(Action::Timeout));
        actions.extend((0..state.delayed.len()).map(Action::Release));
        actions.extend((0..state.events.len()).map(Action::Happen));
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut state = state.clone();
        let State { network, delayed, faults, events, is_streaming } = &mut state;
        match action {
            Action::Deliver => network.deliver(0),
            Action::Delay => {
                delayed.push(network.in_transit.remove(0).1);
                faults.delays -= 1;
            }
            Action::Lose => {
                network.in_transit.remove(0);
                faults.losses -= 1;
            }
            Action::Release(index) => {
                network.in_transit.insert(0, (network.now, delayed.remove(index)));
                network.deliver(0);
            }
            Action::Timeout => {
                network.fire_next_timer();
                faults.timeouts -= 1;
            }
            Action::Happen(index) => self.events[events.remove(index)](network),
        }
        while let Some(index) = network.in_transit.iter().position(|(_, frame)| is_probing(frame)) {
            network.deliver(index);
        }
        if *is_streaming && !circles(network) {
            network.send("Source", group());
        }
        network.log.clear();
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("the source feeds no ring", |_, state: &State| {
                !circles(&state.network)
            }),
            Property::always("each member is served once", |check: &Self, state: &State| {
                if !state.is_over() {
                    return true;
                }
                let (mut network, mut tally) = (state.network.clone(), Tally::default());
                network.stream("Source", group(), Duration::from_secs(4), &mut tally);
                let once = check.served.iter().map(|host| (host.to_string(), 1)).collect();
                tally.circled.is_zero() && network.peek("Source", group()).received == once
            }),
            Property::sometimes("a path ends", |_, state: &State| state.is_over()),
        ]
    }
}

fn group() -> Ipv4Addr {
    Ipv4Addr::group(0)
}

fn circles(network: &Net) -> bool {
    network.peek("Source", group()).circled
}

/// Probes decide nothing here, and would only multiply the states.
fn is_probing(frame: &Frame<Ipv4Addr>) -> bool {
    let sent = Sent { at: Default::default(), from: frame.from, transmit: frame.transmit.clone() };
    matches!(sent.packet(), Some(Packet::Probe(..) | Packet::Echo(..)))
}

/// A settled network with the extensions, in which every host but the source is a member.
fn settled(topology: &str, metrics: Metrics) -> Net {
    let mut network = Net::stopped(Topology::parse(topology), metrics, 0);
    let topology = network.topology().clone();
    network.lifelike = true;
    network.configure_all_ports(|port| port.membership = false);
    for host in topology.hosts().filter(|host| host.node != "Source") {
        network.listen_silently(&host.node, group());
        for port in topology.ports_on(&host.link).filter(|port| port.is_router) {
            let join = Join { group: group(), source: None };
            network.configure_port(&port.name(), |port| port.static_groups = [join].into());
        }
    }
    network.router_names().iter().for_each(|router| network.offer_extensions(router, None));
    network.start_all();
    network.run_for(Duration::from_secs(13));
    network
}

fn streaming(topology: &str, metrics: Metrics) -> Net {
    let mut network = settled(topology, metrics);
    network.stream("Source", group(), Duration::from_secs(3), &mut Tally::default());
    network
}

const ONE_EVENT: [Faults; 2] =
    [Faults { delays: 1, losses: 1, timeouts: 1 }, Faults { delays: 1, losses: 0, timeouts: 6 }];
const TWO_EVENTS: [Faults; 1] = [Faults { delays: 1, losses: 0, timeouts: 0 }];

fn explore(mut start: Net, events: &[Event], served: &'static [&'static str]) {
    start.log.clear();
    let faults = if events.len() == 1 { ONE_EVENT.into() } else { TWO_EVENTS.into() };
    report(Check { start, faults, events: events.into(), served });
}

fn route_by(network: &mut Net, own: &str, gateway: &str, rpc: Rpc) {
    let [own, gateway] = [own, gateway].map(|name| network.topology().port(name).clone());
    network.set_route(
        &own.node,
        "src",
        Some(&Path { rpc, next_hops: vec![(own.id, Some(gateway.id))] }),
    );
}

/// R3 has its flow from the LAN, by way of R2, and is on that LAN too.
const RING: &str =
    "src: Source R9.in; up: R9.out R1.in; lan: R1.out R2.in R3.back=99 Host; b: R2.out R3.in Far";

#[test]
fn a_tree_forms_round_a_ring() {
    let first_packet: Event = |network| _ = network.send("Source", group());
    explore(settled(RING, Metrics::Flat(20)), &[first_packet], &["Far", "Host"]);
}

#[test]
fn a_router_below_the_link_wins_it_on_a_stale_rpc() {
    let rise: Event = |network| {
        route_by(network, "R1.in", "R9.out", Rpc { preference: Preference(186), ..Rpc::default() })
    };
    explore(streaming(RING, Metrics::Flat(20)), &[rise], &["Far", "Host"]);
}

#[test]
fn the_forwarder_above_a_ring_stops() {
    explore(streaming(RING, Metrics::Flat(20)), &[|network| network.stop("R1")], &[]);
}

#[test]
fn a_stream_leaves_its_route_for_a_neighbor_that_could_be_below() {
    let topology = "src: Source R9.in; a: R9.a R1.in; b: R9.b R2.in=50; c: R1.out R3.left;
        d: R2.out R3.right; lan: R3.out Host";
    explore(streaming(topology, Metrics::Growing), &[|network| network.stop("R1")], &["Host"]);
}

#[test]
fn a_link_is_handed_over_to_a_better_router() {
    let topology = "src: Source R9.in; a: R9.out R1.in R2.in=20; lan: R1.out=99 R2.out=99 R3.in; c: R3.out Host";
    let fall: Event = |network| route_by(network, "R2.in", "R9.out", Rpc::new(11, 5));
    explore(streaming(topology, Metrics::Growing), &[fall], &["Host"]);
}

/// R1 and R2 can both feed the LAN, R2 by way of R4. R3 is below the LAN, and beside R4.
const TWO_FEEDS: &str = "src: Source R9.in; a: R9.a R1.in=30; b: R9.b R4.in; c: R4.out R2.in=40;
    lan: R1.out=99 R2.out=99 R3.in Host; d: R3.out=99 R4.back=99";

#[test]
fn the_next_forwarders_feed_moves_below_the_link_during_the_handover() {
    let fall: Event = |network| route_by(network, "R2.in", "R4.out", Rpc::new(11, 25));
    let detour: Event = |network| route_by(network, "R4.back", "R3.out", Rpc::new(11, 60));
    explore(streaming(TWO_FEEDS, Metrics::Growing), &[fall, detour], &["Host"]);
}

#[test]
fn the_old_forwarders_feed_moves_below_the_link_during_the_handover() {
    let mut start = settled(TWO_FEEDS, Metrics::Growing);
    route_by(&mut start, "R2.in", "R4.out", Rpc::new(11, 25));
    start.stream("Source", group(), Duration::from_secs(3), &mut Tally::default());
    let fall: Event = |network| route_by(network, "R1.in", "R9.a", Rpc::new(11, 5));
    let detour: Event = |network| route_by(network, "R4.back", "R3.out", Rpc::new(11, 60));
    explore(start, &[fall, detour], &["Host"]);
}

#[test]
fn the_papers_winner_fails() {
    let topology = format!("{} e: R4.out Host", TOPOLOGY_1.replace("R0", "R9"));
    explore(streaming(&topology, Metrics::Growing), &[|network| network.stop("R2")], &["Host"]);
}

#[test]
fn the_forwarder_above_a_ring_is_drained() {
    let drain: Event = |network| network.set_drained("R1", true);
    explore(streaming(RING, Metrics::Flat(20)), &[drain], &["Far", "Host"]);
}

/// R3 has the flow from R1 and from R2. R2 can come to have it from R3, and so close a ring.
fn protected(mode: Protect) -> Net {
    let topology = "src: Source R9.in; a: R9.a R1.in; b: R9.b R2.in; c: R1.out R3.left;
        d: R2.out R3.right=20; lan: R3.out Host R2.back=99";
    let mut network = streaming(topology, Metrics::Growing);
    ["R2", "R3"].iter().for_each(|router| network.protect(router, mode));
    network.stream("Source", group(), Duration::from_secs(1), &mut Tally::default());
    network
}

#[test]
fn a_second_input_comes_to_lie_below_its_router() {
    let below: Event = |network| route_by(network, "R2.back", "R3.out", Rpc::new(11, 90));
    for mode in [Protect::Standby, Protect::Merge] {
        explore(protected(mode), &[below], &["Host"]);
    }
}

#[test]
fn the_first_input_of_a_protected_flow_fails() {
    for mode in [Protect::Standby, Protect::Merge] {
        explore(protected(mode), &[|network| network.stop("R1")], &["Host"]);
    }
}
