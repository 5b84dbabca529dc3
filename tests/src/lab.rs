//! A topology made real.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;

use hpim_proto::Address;
use hpim_sim::{Metrics, Numbering, Port, Topology};

use crate::cables::{Cable, Driver};
use crate::{Namespace, Receiver, Router, Sender, Wire, eventually, sandbox, slowness};

const SWITCH: &str = "switch";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path {
    /// `datapath = "auto"` on veths left at their defaults, which gives TC.
    Auto,
    /// `datapath = "xdp"` on veths that are prepared for it.
    Xdp,
}

impl Path {
    /// What `hpim show flows` should say. Without netdev features, `auto` gives TC as well.
    pub fn name(self) -> &'static str {
        if self == Self::Xdp { "xdp" } else { "tc" }
    }
}

pub struct Lab {
    pub topology: Topology,
    pub path: Path,
    pub metrics: Metrics,
    pub folder: PathBuf,
    routers: BTreeMap<String, Router>,
    namespaces: BTreeMap<String, Namespace>,
    /// By the name of the router's port.
    cables: BTreeMap<String, Cable>,
    /// What the routes name as their origin.
    pub route_protocol: &'static str,
    /// By router, then by destination and metric.
    routes: BTreeMap<String, BTreeSet<String>>,
}

impl Lab {
    /// Builds the network with its routes, and writes the configurations. No router runs yet.
    pub fn new(topology: &str, path: Path) -> Self {
        Self::with_metrics(topology, path, Metrics::Growing)
    }

    pub fn with_metrics(topology: &str, path: Path, metrics: Metrics) -> Self {
        let mut lab = Self::unrouted(topology, path);
        lab.metrics = metrics;
        lab.reroute();
        lab
    }

    /// A network whose routers know only their own links.
    pub fn unrouted(topology: &str, path: Path) -> Self {
        Self::build(topology, path, None)
    }

    /// A network in the emulated machine, in which each port of a router is a NIC with this driver.
    /// Routers that share a link need a third port on it, which brings a switch.
    pub fn with_nics(topology: &str, driver: Driver) -> Self {
        let mut lab = Self::build(topology, Path::Auto, Some(driver));
        lab.reroute();
        lab
    }

    fn build(topology: &str, path: Path, driver: Option<Driver>) -> Self {
        let (topology, folder) = (Topology::parse(topology), sandbox::new_folder());
        let nodes: BTreeSet<_> =
            topology.ports.iter().map(|port| port.node.as_str()).chain([SWITCH]).collect();
        let namespaces: BTreeMap<_, _> =
            nodes.into_iter().map(|node| (node.to_string(), Namespace::create())).collect();
        namespaces[SWITCH].sysctl("ipv6/conf/default/disable_ipv6", "1");
        let router =
            |name: &str| (name.to_string(), Router::new(name, namespaces[name].clone(), &folder));
        let routers = topology.routers().into_iter().map(router).collect();
        let nics = topology.ports.iter().filter(|port| port.is_router);
        let cables = nics.filter_map(|port| Some((port.name(), Cable::take(driver?)))).collect();
        let lab = Self {
            topology,
            cables,
            path,
            metrics: Metrics::Growing,
            folder,
            routers,
            namespaces,
            route_protocol: "11",
            routes: BTreeMap::new(),
        };

        let links = lab.topology.links();
        lab.plug_cables();
        lab.switch().ip(&links.iter().map(|link| lab.wiring(link)).collect::<String>());
        for (node, namespace) in &lab.namespaces {
            namespace.ip(&lab
                .topology
                .ports_of(node)
                .fold("link set lo up;".into(), |all: String, port| all + &lab.addressing(port)));
        }
        links.iter().for_each(|link| lab.prepare_for_xdp(link));
        for router in lab.routers() {
            let datapath = if path == Path::Xdp { "xdp" } else { "auto" };
            let section = |port: &Port| {
                let role = match port.is_on_providers_link() {
                    true if port.is_upstream() => "upstream = true\n",
                    true if port.has_pim() => "pim = true\n",
                    true => "hpim = false\n",
                    false => "",
                };
                let name = &port.interface;
                format!("[[interface]]\nname = \"{name}\"\ndatapath = \"{datapath}\"\n{role}")
            };
            router.write_config(
                &lab.topology
                    .ports_of(&router.name)
                    .map(section)
                    .fold(first_sections(), |all, one| all + &one),
            );
        }
        lab
    }

    /// A network in which all routers run and have found each other.
    pub fn started(topology: &str, path: Path) -> Self {
        let lab = Self::new(topology, path);
        lab.start();
        lab
    }

    /// The switch's end of a port's cable.
    pub fn switch_port(&self, port: &str) -> String {
        format!("p{}", self.topology.port(port).id.0)
    }

    /// Takes a port out of its switch, which leaves it its carrier.
    pub fn cut(&self, port: &str) {
        self.switch().ip(&format!("link set dev {} nomaster", self.switch_port(port)));
    }

    pub fn mend(&self, port: &str) {
        let link = &self.topology.port(port).link;
        self.switch().ip(&format!("link set dev {} master {link}", self.switch_port(port)));
    }

    /// The emulated cable at a router's port.
    pub fn cable(&self, port: &str) -> &Cable {
        &self.cables[port]
    }

    fn plug_cables(&self) {
        for (name, cable) in &self.cables {
            let port = self.topology.port(name);
            let mut others = self.topology.ports_on(&port.link).filter(|other| other.id != port.id);
            let (node, interface) = match (others.next(), others.next()) {
                (Some(other), None) => (other.node.as_str(), other.interface.clone()),
                _ => (SWITCH, self.switch_port(name)),
            };
            cable.plug([(self.node(&port.node), &port.interface), (self.node(node), &interface)]);
        }
    }

    /// Two ports get a veth, and any other number a bridge that is named after the link. An emulated
    /// cable takes the place of a veth.
    fn wiring(&self, link: &str) -> String {
        let end = |port: &Port| {
            format!("{} netns {}", port.interface, self.namespaces[&port.node].path())
        };
        let has_cable = |port: &Port| self.cables.contains_key(&port.name());
        let to_bridge = |port: &&Port| {
            let name = self.switch_port(&port.name());
            if has_cable(port) {
                format!("link set dev {name} up master {link};")
            } else {
                format!("link add name {name} up master {link} type veth peer name {};", end(port))
            }
        };
        match self.topology.ports_on(link).collect::<Vec<_>>()[..] {
            [a, b] if has_cable(a) || has_cable(b) => String::new(),
            [a, b] => format!("link add name {} type veth peer name {};", end(a), end(b)),
            ref ports => format!(
                "link add name {link} up type bridge mcast_snooping 0; {}",
                ports.iter().map(to_bridge).collect::<String>()
            ),
        }
    }

    /// The commands that give a port its addresses and bring it up.
    pub fn addressing(&self, port: &Port) -> String {
        let (name, v4, v6) =
            (&port.interface, port.address::<Ipv4Addr>(), port.address::<Ipv6Addr>());
        let link_local = port.control_address::<Ipv6Addr>();
        let mut commands = format!("link set dev {name} addrgenmode none; link set dev {name} up;");
        for address in
            [format!("{v4}/24"), format!("{v6}/64 nodad"), format!("{link_local}/64 nodad")]
        {
            commands += &format!("address replace {address} dev {name};");
        }
        if !port.is_router {
            commands +=
                &format!("route replace default dev {name}; route replace ::/0 dev {name};");
        }
        commands
    }

    fn prepare_for_xdp(&self, link: &str) {
        let ports: Vec<_> =
            self.topology.ports_on(link).filter(|_| self.path == Path::Xdp).collect();
        for port in &ports {
            self.namespaces[&port.node].set_checksum_offload(&port.interface, false);
            self.namespaces[&port.node].set_gro(&port.interface, true);
            if ports.len() != 2 {
                self.switch().set_gro(&self.switch_port(&port.name()), true);
            }
        }
    }

    /// Makes a link of two ports again, after it was deleted.
    pub fn rewire(&self, link: &str) {
        self.switch().ip(&self.wiring(link));
        self.topology
            .ports_on(link)
            .for_each(|port| _ = self.namespaces[&port.node].ip(&self.addressing(port)));
        self.prepare_for_xdp(link);
    }

    /// Gives every router its shortest paths to every host, as the topology stands now.
    pub fn reroute(&mut self) {
        self.routers
            .keys()
            .cloned()
            .collect::<Vec<_>>()
            .iter()
            .for_each(|router| self.reroute_only(router));
    }

    pub fn reroute_only(&mut self, router: &str) {
        let (mut commands, mut wanted) = (String::new(), BTreeSet::new());
        for link in self.topology.hosts().map(|host| &host.link).collect::<BTreeSet<_>>() {
            for (key, hops) in
                [self.route::<Ipv4Addr>(router, link), self.route::<Ipv6Addr>(router, link)]
                    .into_iter()
                    .flatten()
            {
                commands += &format!("route replace {key} proto {}{hops};", self.route_protocol);
                wanted.insert(key);
            }
        }
        for old in self
            .routes
            .insert(router.into(), wanted.clone())
            .unwrap_or_default()
            .difference(&wanted)
        {
            commands += &format!("route flush exact {old};");
        }
        // `ip` flushes IPv6 routes only if it is told the family.
        let (v6, v4): (Vec<_>, Vec<_>) =
            commands.split(';').partition(|command| command.contains("::"));
        self.node(router).ip(&v4.join(";"));
        self.node(router).run("ip", &["-6", "-batch", "-"], &(v6.join("\n") + "\n"));
    }

    fn route<A: Address>(&self, router: &str, link: &str) -> Option<(String, String)> {
        let path = self.topology.paths_to(link, self.metrics).remove(router)?;
        let subnet: A = self.topology.ports_on(link).next()?.subnet();
        let mut hops = String::new();
        for (own, gateway) in path.next_hops {
            write!(
                hops,
                " nexthop via {} dev {}",
                self.topology[gateway?].control_address::<A>(),
                self.topology[own].interface
            )
            .ok()?;
        }
        Some((format!("{subnet}/{} metric {}", A::PREFIX_LENGTH, path.rpc.metric.0), hops))
    }

    /// Starts all routers, and waits until each has all its neighbors in both families.
    #[track_caller]
    pub fn start(&self) {
        self.routers().for_each(|router| router.spawn(router.command(&router.run_words())));
        self.routers().for_each(Router::wait_until_ready);
        self.wait_for_neighbors();
    }

    #[track_caller]
    pub fn wait_for_neighbors(&self) {
        for router in self.routers() {
            let ports = || self.topology.ports_of(&router.name);
            let peers = ports()
                .filter(|own| !own.is_on_providers_link())
                .flat_map(|own| self.topology.ports_on(&own.link))
                .filter(|p| p.is_router && p.node != router.name);
            let neighbors = 2 * peers.count();
            let ready = || {
                router
                    .show("interfaces")
                    .iter()
                    .filter(|row| row["addresses"][1].is_string() && row["state"] == "up")
                    .count()
            };
            eventually(|| ready() >= ports().count(), true);
            eventually(|| router.synced_neighbors() >= neighbors, true);
        }
    }

    pub fn routers(&self) -> impl Iterator<Item = &Router> {
        self.routers.values()
    }

    /// A further controller in a router's namespace.
    pub fn second_router(&self, node: &str, name: &str) -> Router {
        Router::new(name, self.node(node).clone(), &self.folder)
    }

    pub fn node(&self, name: &str) -> &Namespace {
        &self.namespaces[name]
    }

    pub fn switch(&self) -> &Namespace {
        self.node(SWITCH)
    }

    pub fn address<A: Address>(&self, port: &str) -> A {
        self.topology.port(port).address()
    }

    /// An ordinary UDP socket on a host or on a router's port, with a TTL of 8.
    pub fn sender<A: Address>(&self, port: &str, group: A) -> Sender {
        let port = self.topology.port(port);
        Sender::new(
            self.node(&port.node),
            &port.interface,
            port.address::<A>().into(),
            group.into(),
        )
    }

    /// Joins a group, and waits until the routers on the link know.
    #[track_caller]
    pub fn receiver<A: Address>(&self, port: &str, group: A) -> Receiver {
        let port = self.topology.port(port);
        let receiver = Receiver::join(self.node(&port.node), &port.interface, group.into());
        self.wait_for_group(&port.link, group, true);
        receiver
    }

    #[track_caller]
    pub fn wait_for_group<A: Address>(&self, link: &str, group: A, joined: bool) {
        for port in self
            .topology
            .ports_on(link)
            .filter(|port| port.is_router && port.up && self[&port.node].is_running())
        {
            eventually(|| self[&port.node].has_group(&port.interface, group), joined);
        }
    }

    pub fn wire(&self, port: &str) -> Wire {
        let port = self.topology.port(port);
        Wire::open(self.node(&port.node), &port.interface)
    }
}

impl std::ops::Index<&str> for Lab {
    type Output = Router;

    fn index(&self, name: &str) -> &Router {
        &self.routers[name]
    }
}

/// Addresses for a link that a test makes by hand, numbered as the lab's own are.
pub fn addresses(device: &str, link: u8, host: u8) -> String {
    let (v4, v6) = (Ipv4Addr::on_link(link, host), Ipv6Addr::on_link(link, host));
    format!(
        "link set dev {device} up; address add {v4}/24 dev {device}; address add {v6}/64 dev {device} nodad;"
    )
}

/// Under emulation a restart and a takeover can outlast the timers that are meant to cover them.
pub(crate) fn first_sections() -> String {
    match slowness() {
        1 => "[timers]\n[limits]\n".into(),
        factor => {
            let (grace, hold) = (40 * factor, 200 * factor);
            format!("[timers]\nrestart-grace = {grace}\nassert-hold = \"{hold}ms\"\n[limits]\n")
        }
    }
}
