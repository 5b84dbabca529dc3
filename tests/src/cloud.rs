//! Machines in a network that carries nothing but unicast UDP.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use hpim_proto::Address;
use hpim_sim::Numbering;
use serde_json::{Value, json};

use crate::{Datapath, Lab, Namespace, eventually};

/// The provider's router, on which hpim never runs.
pub const CLOUD: &str = "R9";

pub struct Cloud {
    pub lab: Lab,
    pub machines: Vec<String>,
    is_ipv4: bool,
}

impl Cloud {
    /// Machines `R1` and on, each in a subnet of its own on `eth0`, with an underlay of `A`'s family.
    /// `more` has the further links. Every machine gets the same file, which names `lan*` too.
    pub fn new<A: Address>(machines: usize, more: &str, path: Datapath) -> Self {
        let links =
            String::from_iter((1..=machines).map(|n| format!("c{n}: R{n}.eth0 {CLOUD}.p{n};")));
        let lab = Lab::unrouted(&(links + more), path);
        let cloud = lab.node(CLOUD);
        cloud.sysctl("ipv4/ip_forward", "1");
        cloud.sysctl("ipv6/conf/all/forwarding", "1");
        cloud.nft("table inet cloud { chain pass { type filter hook forward priority 0; policy drop; meta l4proto udp accept; }; }");
        for n in 1..=machines {
            let gateway = format!("{CLOUD}.p{n}");
            let (ipv4, ipv6) =
                (lab.address::<Ipv4Addr>(&gateway), lab.address::<Ipv6Addr>(&gateway));
            let node = lab.node(&format!("R{n}"));
            node.ip(&format!("route add default via {ipv4}; route add ::/0 via {ipv6}"));
            // As the images of most clouds have it.
            node.sysctl("ipv4/conf/all/rp_filter", "1");
        }
        let machines = (1..=machines).map(|n| format!("R{n}")).collect();
        let this = Self { lab, machines, is_ipv4: A::LEN == 4 };
        let datapath = if path == Datapath::Xdp { "xdp" } else { "auto" };
        let peers = this.addresses(&this.machines);
        let sections = format!(
            "[[interface]]\nname = \"mesh\"\ndatapath = \"{datapath}\"\npeers = {peers}\n\
             [[interface]]\nname = \"lan*\"\ndatapath = \"{datapath}\"\n"
        );
        this.machines
            .iter()
            .for_each(|it| this.lab[it].write_config(&(crate::lab::first_sections() + &sections)));
        this
    }

    /// A machine's address in the underlay.
    pub fn address(&self, machine: &str) -> IpAddr {
        let port = format!("{machine}.eth0");
        match self.is_ipv4 {
            true => self.lab.address::<Ipv4Addr>(&port).into(),
            false => self.lab.address::<Ipv6Addr>(&port).into(),
        }
    }

    /// As both TOML and JSON write a list.
    pub fn addresses(&self, machines: &[impl AsRef<str>]) -> Value {
        machines.iter().map(|it| json!(self.address(it.as_ref()))).collect()
    }

    #[track_caller]
    pub fn start(&self) {
        self.start_only(&self.machines);
    }

    /// Waits until these have found each other, in both families.
    #[track_caller]
    pub fn start_only(&self, machines: &[impl AsRef<str>]) {
        let routers = || machines.iter().map(|name| &self.lab[name.as_ref()]);
        routers().for_each(|router| router.spawn(router.command(&router.run_words())));
        routers().for_each(|router| router.wait_until_ready());
        machines.iter().for_each(|it| self.wait_for_peers(it.as_ref(), machines.len() - 1));
    }

    #[track_caller]
    pub fn wait_for_peers(&self, machine: &str, count: usize) {
        let neighbors = || self.lab[machine].show("neighbors --interface mesh");
        eventually(|| neighbors().iter().filter(|row| row["state"] == "synced").count(), 2 * count);
    }

    /// A pod behind a routed veth, whose end on the machine has no address. It is host `host` of link `link`.
    pub fn routed_pod(&self, machine: &str, device: &str, (link, host): (u8, u8)) -> Namespace {
        let (pod, address) = (Namespace::create(), Ipv4Addr::on_link(link, host));
        self.lab.node(machine).ip(&format!(
            "link add name {device} up type veth peer name eth0 netns {}; route add {address} dev {device}",
            pod.path()
        ));
        pod.ip(&format!(
            "link set dev eth0 up; address add {address}/32 dev eth0; route add default via 169.254.1.1 dev eth0 onlink"
        ));
        eventually(|| self.lab[machine].interface(device)["state"].clone(), "up");
        pod
    }
}
