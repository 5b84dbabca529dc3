//! A running network, and what can be done to its routers.

mod data;
mod hosts;
mod medium;
mod node;
mod pim;
mod plane;

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

pub use data::{Tally, Trace};
use hpim_proto::wire::{Hop, PathId};
use hpim_proto::{
    Address, Arrival, Instant, InterfaceOptions, InterfaceSettings, NextHop, Notice, Prefix,
    Protect, Protection, Rejection, Route, Router, Rule, RuleBook, Settings, Sg, Sn, TreeStatus,
};
pub(crate) use medium::LATENCY;
pub use medium::{Faults, Frame, Sent};
use node::Node;
use plane::Plane;

use crate::{Metrics, Numbering, Path, Port, PortId, Topology};

const RESTART_GRACE: Duration = Duration::from_secs(40);

#[derive(Clone, Debug)]
pub struct Network<A: Address> {
    pub now: Instant,
    pub faults: Faults,
    /// Every control message sent so far.
    pub log: Vec<Sent<A>>,
    /// Frames on their way, in the order in which they are due.
    pub in_transit: Vec<(Instant, Frame<A>)>,
    /// Ports that keep their carrier but hear nothing.
    pub deaf: BTreeSet<PortId>,
    /// What a control message takes on a link, on top of what it takes on any.
    pub delays: BTreeMap<String, Duration>,
    /// So many of each port's next Hellos are lost.
    pub lost_hellos: BTreeMap<PortId, usize>,
    pub metrics: Metrics,
    /// Hosts take their time to answer a query. Routers learn of a known flow's data only as the
    /// daemon does: from the packets that they watch for, and from its counters.
    pub lifelike: bool,
    topology: Arc<Topology>,
    /// Shared between clones until changed, which keeps model checking affordable.
    nodes: BTreeMap<Arc<str>, Arc<Node<A>>>,
    /// Host, then group.
    members: BTreeSet<(PortId, A)>,
    silent_members: BTreeSet<(PortId, A)>,
    /// Counts the changes to forwarding planes.
    revision: u64,
    rng: fastrand::Rng,
}

/// The state that decides what can happen next.
impl<A: Address> Hash for Network<A> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let mut frames: Vec<_> = self.in_transit.iter().map(|(_, frame)| frame).collect();
        frames.sort_by_key(|frame| (frame.from, frame.to));
        (self.now, frames, &self.nodes).hash(state);
    }
}

impl<A: Address> Network<A> {
    /// A network with routes, whose routers have not started.
    pub fn stopped(topology: Topology, metrics: Metrics, seed: u64) -> Self {
        let node = |name: &str| {
            let mut node = Node::new();
            for port in topology.ports_of(name) {
                let mut settings = InterfaceSettings::new(port.address(), A::PREFIX_LENGTH);
                settings.address = Some(port.control_address());
                if !port.in_second_subnet
                    && topology.ports_on(&port.link).any(|p| p.in_second_subnet)
                {
                    let second = port.second_address();
                    settings.subnets.push((second, Prefix::new(second, A::PREFIX_LENGTH)));
                }
                settings.hpim = !port.is_on_providers_link();
                node.interfaces.insert(port.id, settings);
                if port.has_pim() {
                    node.options.entry(port.id).or_default().pim = Some(Default::default());
                }
                if port.is_upstream() {
                    node.options.entry(port.id).or_default().upstream = true;
                }
            }
            (name.into(), Arc::new(node))
        };
        let mut network = Self {
            now: Instant::START,
            faults: Faults::default(),
            log: Vec::new(),
            in_transit: Vec::new(),
            deaf: BTreeSet::new(),
            delays: BTreeMap::new(),
            lost_hellos: BTreeMap::new(),
            metrics,
            lifelike: false,
            nodes: topology.routers().into_iter().map(node).collect(),
            topology: Arc::new(topology),
            members: BTreeSet::new(),
            silent_members: BTreeSet::new(),
            revision: 0,
            rng: fastrand::Rng::with_seed(seed),
        };
        network.reroute();
        network
    }

    /// A network in which all routers have started and synchronized.
    pub fn synced(topology: &str, metrics: Metrics) -> Self {
        let mut network = Self::stopped(Topology::parse(topology), metrics, 0);
        network.start_all();
        network.settle();
        network
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    pub fn router_names(&self) -> Vec<String> {
        self.nodes.keys().map(ToString::to_string).collect()
    }

    pub fn router(&self, name: &str) -> Option<&Router<A>> {
        self.nodes[name].router.as_ref()
    }

    pub fn rejections(&self, name: &str) -> &[Rejection] {
        &self.nodes[name].rejections
    }

    pub fn notices(&self, name: &str) -> &[Notice<A>] {
        &self.nodes[name].notices
    }

    pub fn neighbors_lost(&self) -> usize {
        self.nodes.values().map(|node| node.neighbors_lost).sum()
    }

    pub fn sg(&self, source: &str, group: A) -> Sg<A> {
        Sg { source: self.topology.port(source).address(), group }
    }

    pub fn tree(&self, name: &str, sg: Sg<A>) -> Option<TreeStatus<A>> {
        Some(self.router(name)?.tree(self.now, sg, &self.nodes[name].routes))
    }

    /// Asks for the path to a source, and gives the routers that answer within 100 ms.
    pub fn path(&mut self, name: &str, sg: Sg<A>) -> Vec<Hop<A>> {
        let id = PathId(self.rng.u64(..));
        self.with_router(name, |router, now| _ = router.start_path(now, id, sg));
        self.run_for(Duration::from_millis(100));
        self.act(name, |node, _| std::mem::take(&mut node.hops))
    }

    /// Changes a node, lets its protocol react, and sends what that brings.
    fn act<T>(&mut self, name: &str, change: impl FnOnce(&mut Node<A>, Instant) -> T) -> T {
        let node = Arc::make_mut(self.nodes.get_mut(name).expect("a router of this network"));
        let result = change(node, self.now);
        for transmit in node.advance(self.now, &mut self.revision) {
            self.transmit(PortId::of(transmit.interface), transmit);
        }
        result
    }

    fn with_router(&mut self, name: &str, change: impl FnOnce(&mut Router<A>, Instant)) {
        self.act(name, |node, now| node.router.as_mut().map(|router| change(router, now)));
    }

    pub fn start_all(&mut self) {
        self.router_names().iter().for_each(|name| self.start(name));
    }

    /// Starts a router, without a goodbye if it was running. It takes over any flows left behind.
    pub fn start(&mut self, name: &str) {
        let topology = self.topology.clone();
        self.act(name, |node, now| {
            (node.router, node.has_plane) = (Some(Router::new(node.settings.clone())), true);
            node.router.iter_mut().for_each(|router| router.set_rule_book(node.rules.clone()));
            topology.ports_of(name).for_each(|port| node.set_port(now, port.id, port.up));
            let Some(router) = &mut node.router else { return };
            router.set_drained(node.is_drained);
            for (&id, &count) in &node.plane.neighbors {
                router.await_neighbors(id, count, now + RESTART_GRACE);
            }
            for (sg, (forwarding, treatment), wrong_input) in node.plane.take_over(now) {
                router.adopt_flow(now, sg, forwarding, treatment);
                router.adopt_audiences(
                    now,
                    sg,
                    node.audiences.get(&sg).cloned().unwrap_or_default(),
                );
                wrong_input
                    .into_iter()
                    .for_each(|id| _ = router.handle_data(now, id, sg, Arrival::Forwardable));
            }
        });
    }

    /// Ends a router's controller. Its forwarding plane goes on.
    pub fn kill_controller(&mut self, name: &str) {
        self.act(name, |node, _| node.router = None);
    }

    /// Switches a router off, without a word to its neighbors.
    pub fn crash(&mut self, name: &str) {
        self.kill_controller(name);
        self.act(name, |node, _| {
            (node.plane, node.has_plane, node.audiences) = (Plane::new(), false, BTreeMap::new())
        });
        self.revision += 1;
    }

    /// Stops a router with a goodbye.
    pub fn stop(&mut self, name: &str) {
        self.with_router(name, |router, now| {
            router.interface_ids().into_iter().for_each(|id| router.remove_interface(now, id));
        });
        self.crash(name);
    }

    pub fn configure(&mut self, name: &str, change: impl FnOnce(&mut Settings)) {
        self.act(name, |node, now| {
            change(&mut node.settings);
            node.router.iter_mut().for_each(|r| r.set_settings(now, node.settings.clone()));
        });
    }

    pub fn set_rules(&mut self, name: &str, rules: Vec<Rule<A>>) {
        let rules = RuleBook::from_iter(rules);
        self.act(name, |node, _| {
            node.router.iter_mut().for_each(|router| router.set_rule_book(rules.clone()));
            node.rules = rules;
        });
    }

    /// Protects all of a router's flows.
    pub fn protect(&mut self, name: &str, mode: Protect) {
        let mut rule = Rule::default();
        rule.protection = Some(Protection { mode, max_skew: Duration::from_millis(10) });
        self.set_rules(name, vec![rule]);
    }

    /// Tells a router how many routers the path by each of its ports shares with that by its input.
    pub fn set_shared_routers(&mut self, source: &str, counts: &[(&str, usize)]) {
        let (topology, source) = (self.topology.clone(), self.topology.port(source).address());
        let ids = Vec::from_iter(
            counts.iter().map(|&(port, count)| (topology.port(port).id.interface(), count)),
        );
        self.with_router(&topology.port(counts[0].0).node, |router, _| {
            router.set_shared_routers(source, &ids)
        });
    }

    pub fn set_drained(&mut self, name: &str, is_drained: bool) {
        self.act(name, |node, _| {
            node.is_drained = is_drained;
            node.router.iter_mut().for_each(|router| router.set_drained(is_drained));
        });
    }

    pub fn configure_port(&mut self, name: &str, change: impl FnOnce(&mut InterfaceSettings<A>)) {
        let port = self.topology.port(name).clone();
        self.act(&port.node, |node, now| {
            change(node.interfaces.get_mut(&port.id).expect("a router's port"));
            node.set_port(now, port.id, port.up);
        });
    }

    pub fn configure_options(&mut self, name: &str, change: impl FnOnce(&mut InterfaceOptions<A>)) {
        let port = self.topology.port(name).clone();
        self.act(&port.node, |node, now| {
            change(node.options.entry(port.id).or_default());
            node.set_port(now, port.id, port.up);
        });
    }

    pub fn configure_all_ports(&mut self, change: impl Fn(&mut InterfaceSettings<A>)) {
        let topology = self.topology.clone();
        for port in topology.ports.iter().filter(|port| port.is_router) {
            self.configure_port(&port.name(), &change);
        }
    }

    /// Switches on the extensions of HPIM-DM, as the daemon does.
    pub fn offer_extensions(&mut self, router: &str, liveness: Option<Duration>) {
        for port in self.topology.clone().ports_of(router) {
            self.configure_options(&port.name(), |options| {
                (options.extensions, options.liveness) = (true, liveness)
            });
        }
    }

    /// Has the routers of a link list each other as peers, and takes away every route through it.
    pub fn make_overlay(&mut self, link: &str) {
        let topology = self.topology.clone();
        for port in topology.ports_on(link) {
            let others = topology.ports_on(link).filter(|other| other.id != port.id);
            let peers = others.map(|other| other.control_address()).collect();
            self.configure_options(&port.name(), |options| options.peers = Some(peers));
            let own = vec![(port.address(), Prefix::new(port.address(), u8::MAX))];
            self.configure_port(&port.name(), |settings| settings.subnets = own);
            let leads_through = |route: &Route<A>| {
                route.next_hops.iter().any(|it| it.interface() == port.id.interface())
            };
            self.act(&port.node, |node, _| {
                node.routes.best.retain(|_, route| !leads_through(route))
            });
        }
    }

    /// The peers to which a router's forwarding plane sends a flow. None if it lacks the flow.
    pub fn installed_peers(&self, name: &str, sg: Sg<A>) -> Option<Vec<A>> {
        let Node { plane, audiences, .. } = &*self.nodes[name];
        plane.flow(sg).map(|_| {
            audiences.get(&sg).into_iter().flatten().flat_map(|it| it.peers.clone()).collect()
        })
    }

    /// The peers that a port lists, if it is on an overlay.
    fn peers_of(&self, port: &Port) -> Option<&BTreeSet<A>> {
        self.nodes.get(&*port.node)?.options.get(&port.id)?.peers.as_ref()
    }

    /// Gives or takes a port's carrier. Only its own router notices.
    pub fn set_up(&mut self, name: &str, up: bool) {
        self.set_passing(name, up);
        self.announce_carrier(name, up);
    }

    /// Lets a port pass frames or not, without a word to its router.
    pub fn set_passing(&mut self, name: &str, passing: bool) {
        Arc::make_mut(&mut self.topology).port_mut(name).up = passing;
        self.revision += 1;
    }

    /// Tells a router of its port's carrier, whether or not frames pass.
    pub fn announce_carrier(&mut self, name: &str, up: bool) {
        let port = self.topology.port(name).clone();
        self.act(&port.node, |node, now| node.set_port(now, port.id, up));
    }

    /// Tells a router that messages lie unread on its port.
    pub fn announce_backlog(&mut self, name: &str) {
        let port = self.topology.port(name).clone();
        self.with_router(&port.node, |router, now| router.handle_backlog(now, port.id.interface()));
    }

    /// Tells a router that some route has changed which leads to no source.
    pub fn change_unrelated_route(&mut self, name: &str) {
        self.with_router(name, |router, _| router.handle_route_change(Prefix::new(A::MAX, 128)));
    }

    /// Takes effect with the next [`Self::reroute`].
    pub fn set_cost(&mut self, name: &str, cost: u32) {
        Arc::make_mut(&mut self.topology).port_mut(name).cost = cost;
    }

    pub fn skip_to_sn(&mut self, name: &str, sn: Sn) {
        let port = self.topology.port(name).clone();
        self.with_router(&port.node, |router, now| router.skip_to_sn(now, port.id.interface(), sn));
    }

    /// Gives every router its shortest paths to every host.
    pub fn reroute(&mut self) {
        self.reroute_only(&self.router_names());
    }

    pub fn reroute_only(&mut self, routers: &[impl AsRef<str>]) {
        let topology = self.topology.clone();
        let links: BTreeSet<&str> = topology.hosts().map(|host| host.link.as_str()).collect();
        for link in links {
            let paths = topology.paths_to(link, self.metrics);
            for router in routers.iter().map(AsRef::as_ref) {
                self.set_route(router, link, paths.get(router));
            }
        }
    }

    pub fn set_route(&mut self, name: &str, link: &str, path: Option<&Path>) {
        self.set_raw_route(name, self.subnet_of(link), path.map(|path| self.route_of(path)));
    }

    /// Adds a floating route, which counts while the best one's interfaces have no carrier.
    pub fn set_backup_route(&mut self, name: &str, link: &str, path: &Path) {
        let (subnet, route) = (self.subnet_of(link), self.route_of(path));
        self.act(name, |node, _| node.routes.backups.insert(subnet, route));
    }

    fn subnet_of(&self, link: &str) -> A {
        self.topology.ports_on(link).next().expect("a link of this network").subnet()
    }

    fn route_of(&self, path: &Path) -> Route<A> {
        let next_hop = |&(own, gateway): &(PortId, Option<PortId>)| match gateway {
            Some(port) => {
                NextHop::Via(own.interface(), Some(self.topology[port].control_address()))
            }
            None => NextHop::Direct(own.interface()),
        };
        Route { rpc: path.rpc, next_hops: path.next_hops.iter().map(next_hop).collect() }
    }

    pub fn set_raw_route(&mut self, name: &str, subnet: A, route: Option<Route<A>>) {
        if self.nodes[name].routes.best.get(&subnet) == route.as_ref() {
            return;
        }
        self.act(name, |node, _| {
            node.routes.best.remove(&subnet);
            node.routes.best.extend(route.map(|route| (subnet, route)));
            let sources = Prefix::new(subnet, A::PREFIX_LENGTH);
            node.router.iter_mut().for_each(|router| router.handle_route_change(sources));
        });
    }
}
