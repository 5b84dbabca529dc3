//! Networks as text, and the addresses in them.

use std::collections::BTreeSet;

use fastrand::Rng;
use hpim_proto::{Address, Family, InterfaceId};

/// Added to a link's number, this numbers its second subnet.
const SECOND_SUBNET: u8 = 100;

/// An index into [`Topology::ports`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortId(pub usize);

impl PortId {
    pub fn interface(self) -> InterfaceId {
        InterfaceId(self.0 as u32)
    }

    pub fn of(interface: InterfaceId) -> Self {
        Self(interface.0 as usize)
    }
}

/// Where a node is attached to a link.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Port {
    pub id: PortId,
    pub node: String,
    pub interface: String,
    pub link: String,
    pub is_router: bool,
    pub cost: u32,
    pub up: bool,
    /// It has an address only in the link's second subnet, and so not in that of the hosts.
    pub in_second_subnet: bool,
    link_number: u8,
    host_number: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Topology {
    pub ports: Vec<Port>,
}

impl Topology {
    /// Reads links such as `src: Source R1.eth0; lan: R1.eth1 R2.eth0=100 R2.eth1#7`.
    ///
    /// A name without an interface is a host. `=` gives a cost other than 10, and `#` a host number
    /// other than the router's own. A leading `*` puts the port into a second subnet.
    ///
    /// A link whose name begins with `wan` is a provider's, on which no HPIM-DM runs. A port there
    /// whose name begins with `up` is upstream, and one whose name begins with `pim` runs PIM.
    pub fn parse(text: &str) -> Self {
        let mut ports = Vec::new();
        for (link_number, link) in (1..).zip(text.split(';').filter(|l| !l.trim().is_empty())) {
            let (link, attached) = link.split_once(':').expect("a link starts with its name");
            let mut next_host = 100..;
            for word in attached.split_whitespace() {
                let (word, in_second_subnet) =
                    (word.trim_start_matches('*'), word.starts_with('*'));
                let (word, cost) = word.split_once('=').unwrap_or((word, "10"));
                let (word, number) = word.split_once('#').unwrap_or((word, ""));
                let (node, interface) = word.split_once('.').unwrap_or((word, "eth0"));
                let is_router = node != word;
                let own_number = || node[1..].parse().ok().filter(|&n| n > 0).unwrap_or(99);
                let default = if is_router { own_number() } else { next_host.next().unwrap() };
                ports.push(Port {
                    id: PortId(ports.len()),
                    node: node.into(),
                    interface: interface.into(),
                    link: link.trim().into(),
                    is_router,
                    cost: cost.parse().expect("a cost is a number"),
                    up: true,
                    in_second_subnet,
                    link_number,
                    host_number: number.parse().unwrap_or(default),
                });
            }
        }
        Self { ports }
    }

    /// A spanning tree, links that close loops, routers added to links to share them, and hosts.
    pub fn random_text(rng: &mut Rng) -> String {
        let routers = rng.usize(2..=8);
        let mut links: Vec<Vec<usize>> =
            (1..routers).map(|new| vec![rng.usize(..new), new]).collect();
        links.extend((0..rng.usize(1..=5)).map(|_| vec![rng.usize(..routers)]));
        for _ in 0..rng.usize(..=routers + 2) {
            let link = rng.usize(..links.len());
            links[link].push(rng.usize(..routers));
        }
        let hosts: Vec<usize> = (0..rng.usize(2..=5)).map(|_| rng.usize(..links.len())).collect();
        let mut text = String::new();
        for (number, link) in links.iter_mut().enumerate() {
            link.sort_unstable();
            link.dedup();
            text += &format!("L{number}:");
            for router in link {
                text += &format!(
                    " R{}.e{number}={}",
                    *router + 1,
                    [10, 10, 10, 20, 100][rng.usize(..5)]
                );
            }
            for (host, _) in hosts.iter().enumerate().filter(|&(_, &on)| on == number) {
                text += &format!(" H{host}");
            }
            text += "; ";
        }
        text
    }

    /// Finds `R1.eth0`, or a host by its name.
    pub fn port(&self, name: &str) -> &Port {
        let (node, interface) = name.split_once('.').unwrap_or((name, "eth0"));
        let found = self.ports.iter().find(|p| p.node == node && p.interface == interface);
        found.unwrap_or_else(|| panic!("the topology has no {name}"))
    }

    pub fn port_mut(&mut self, name: &str) -> &mut Port {
        let id = self.port(name).id;
        &mut self.ports[id.0]
    }

    pub fn routers(&self) -> BTreeSet<&str> {
        self.ports.iter().filter(|port| port.is_router).map(|port| port.node.as_str()).collect()
    }

    pub fn hosts(&self) -> impl Iterator<Item = &Port> {
        self.ports.iter().filter(|port| !port.is_router)
    }

    pub fn links(&self) -> BTreeSet<&str> {
        self.ports.iter().map(|port| port.link.as_str()).collect()
    }

    pub fn ports_of<'a>(&'a self, node: &'a str) -> impl Iterator<Item = &'a Port> {
        self.ports.iter().filter(move |port| port.node == node)
    }

    pub fn ports_on<'a>(&'a self, link: &'a str) -> impl Iterator<Item = &'a Port> {
        self.ports.iter().filter(move |port| port.link == link)
    }
}

impl std::ops::Index<PortId> for Topology {
    type Output = Port;

    fn index(&self, id: PortId) -> &Port {
        &self.ports[id.0]
    }
}

impl Port {
    pub fn name(&self) -> String {
        if self.is_router { format!("{}.{}", self.node, self.interface) } else { self.node.clone() }
    }

    pub fn is_on_providers_link(&self) -> bool {
        self.link.starts_with("wan")
    }

    pub fn is_upstream(&self) -> bool {
        self.is_on_providers_link() && self.interface.starts_with("up")
    }

    pub fn has_pim(&self) -> bool {
        self.is_on_providers_link() && self.interface.starts_with("pim")
    }

    /// 10.L.L.H or fd00:L::H, for link L and host H.
    pub fn address<A: Address>(&self) -> A {
        A::on_link(self.subnet_number(), self.host_number)
    }

    /// The address that the port has if the link has a second subnet.
    pub fn second_address<A: Address>(&self) -> A {
        A::on_link(self.link_number + SECOND_SUBNET, self.host_number)
    }

    fn subnet_number(&self) -> u8 {
        self.link_number + if self.in_second_subnet { SECOND_SUBNET } else { 0 }
    }

    pub fn subnet<A: Address>(&self) -> A {
        A::on_link(self.link_number, 0)
    }

    /// The source of control messages: fe80::L:H for IPv6.
    pub fn control_address<A: Address>(&self) -> A {
        let low = u128::from(self.subnet_number()) << 16 | u128::from(self.host_number);
        if A::FAMILY == Family::V4 { self.address() } else { A::from_u128(0xfe80 << 112 | low) }
    }
}

/// The addresses that tests use, alike in both families.
pub trait Numbering: Address {
    const PREFIX_LENGTH: u8 = if Self::LEN == 4 { 24 } else { 64 };

    fn on_link(link: u8, host: u8) -> Self {
        let (link, host) = (u128::from(link), u128::from(host));
        pick(10 << 24 | link << 16 | link << 8 | host, 0xfd00 << 112 | link << 96 | host)
    }

    /// 239.1.0.0 or ff05::1:0, plus `number`.
    fn group(number: u32) -> Self {
        pick(0xef01_0000 + u128::from(number), (0xff05 << 112) + 0x1_0000 + u128::from(number))
    }

    /// 232.1.0.0 or ff35::1:0, plus `number`.
    fn source_specific_group(number: u32) -> Self {
        pick(0xe801_0000 + u128::from(number), (0xff35 << 112) + 0x1_0000 + u128::from(number))
    }
}

impl<A: Address> Numbering for A {}

fn pick<A: Address>(v4: u128, v6: u128) -> A {
    A::from_u128(if A::FAMILY == Family::V4 { v4 } else { v6 })
}
