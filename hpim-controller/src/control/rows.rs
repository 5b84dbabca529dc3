//! The objects of `--json` output. Their keys are a promise: add, but never rename or remove.
//!
//! A field that serde skips serves only the router's own metrics and baselines.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Instant;

use hpim_proto::membership::FilterMode;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FlowRow {
    pub source: IpAddr,
    pub group: IpAddr,
    pub input: Option<String>,
    pub outputs: Vec<String>,
    pub path: String,
    /// Why the flow is not on XDP.
    #[serde(default)]
    pub path_reason: Option<String>,
    /// Among how many CPUs its copies are shared. Zero if the one that receives it makes them all.
    #[serde(default)]
    pub shares: usize,
    /// Those that its overlays send it to, by their addresses in the underlay.
    #[serde(default)]
    pub peers: Vec<IpAddr>,
    pub packets: u64,
    pub bytes: u64,
    pub rpf_failures: u64,
    pub ttl_expired: u64,
    pub refused: u64,
    pub tc_packets: u64,
    /// That of its tree.
    #[serde(default)]
    pub state: String,
    #[serde(default)]
    pub packets_per_second: f64,
    #[serde(default)]
    pub bits_per_second: f64,
    #[serde(default)]
    pub age_seconds: f64,
    /// None until a packet is accepted.
    #[serde(default)]
    pub idle_seconds: Option<f64>,
    /// By output.
    #[serde(default)]
    pub sent: BTreeMap<String, SentRow>,
    #[serde(default)]
    pub stream: Option<StreamRow>,
    pub protect: Option<String>,
    /// A protected flow's first, and then its second if it has one.
    #[serde(default)]
    pub inputs: Vec<InputRow>,
    /// Those on the paths of both. None if that is not known.
    pub shared_routers: Option<Vec<String>>,
    /// Since a packet last came in by another interface.
    #[serde(skip)]
    pub overheard_seconds: Option<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InputRow {
    pub name: String,
    pub packets: u64,
    pub accepted: u64,
    /// These two are None until a packet has come by both inputs.
    pub lost: Option<u64>,
    pub skew_seconds: Option<f64>,
    pub working: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct SentRow {
    pub packets: u64,
    pub drops: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct StreamRow {
    pub kind: String,
    /// None where the router does not tell.
    pub checked: Option<u64>,
    pub lost: u64,
    pub reordered: u64,
    pub duplicated: u64,
    /// These four are not told either.
    pub unchecked: Option<u64>,
    pub restarts: Option<u64>,
    pub longest_gap_seconds: Option<f64>,
    pub peak_bits_per_second: Option<u64>,
}

impl StreamRow {
    /// What stands in the place of a loss of zero where nothing was checked.
    pub const UNCHECKED: &str = "unchecked";

    pub fn checked_loss(&self) -> Option<u64> {
        (self.checked != Some(0)).then_some(self.lost)
    }
}

impl FlowRow {
    /// How `path_reason` begins where the links are on XDP, and only the packets keep the flow off it.
    pub const DETOUR: &str = "XDP leaves its packets to TC, since ";

    pub fn drops(&self) -> u64 {
        let on_input = [self.rpf_failures, self.ttl_expired, self.refused];
        self.sent.values().map(|sent| sent.drops).chain(on_input).fold(0, u64::saturating_add)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TreeRow {
    pub source: IpAddr,
    pub group: IpAddr,
    pub state: String,
    pub root: Option<String>,
    pub parent: Option<IpAddr>,
    pub preference: Option<u32>,
    pub metric: Option<u32>,
    pub originator: bool,
    pub interested: bool,
    pub interfaces: Vec<BranchRow>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BranchRow {
    pub name: String,
    pub role: String,
    pub assert: Option<String>,
    pub interest: bool,
    pub forwarding: bool,
    pub member: bool,
    pub best_upstream: Option<IpAddr>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NeighborRow {
    pub interface: String,
    pub address: IpAddr,
    pub state: String,
    pub boot_time: u32,
    pub snapshot_sn: u32,
    pub checkpoint_sn: u32,
    pub my_boot_time: u32,
    pub my_snapshot_sn: u32,
    pub my_sn: u32,
    pub expires_seconds: u64,
    /// The default serves a client that is newer than the running router.
    #[serde(default)]
    pub age_seconds: u64,
    #[serde(default)]
    pub extensions: Vec<String>,
    #[serde(default)]
    pub protocol: String,
    pub key_id: Option<u16>,
    /// These two are for PIM, which has no use for the BootTimes and SNs.
    pub dr_priority: Option<u32>,
    #[serde(default)]
    pub is_dr: bool,
}

impl NeighborRow {
    pub const PIM: &str = "pim";
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GroupRow {
    pub interface: String,
    pub group: IpAddr,
    pub mode: String,
    pub sources: Vec<IpAddr>,
    pub version: Option<u8>,
    pub origin: String,
    /// For a static entry with a prefix, the entry. `group` is then the first of its groups.
    #[serde(default)]
    pub range: Option<String>,
    /// These three are for what hosts have joined.
    #[serde(default)]
    pub reporter: Option<IpAddr>,
    #[serde(default)]
    pub age_seconds: Option<u64>,
    #[serde(default)]
    pub expires_seconds: Option<u64>,
    /// These two are for what the router has joined by PIM.
    #[serde(default)]
    pub neighbors: Vec<IpAddr>,
    pub rendezvous_point: Option<IpAddr>,
    /// The configuration keeps the group from this interface.
    #[serde(skip)]
    pub is_barred: bool,
}

impl GroupRow {
    /// What this router has joined by PIM, and what a PIM neighbor has joined here.
    pub const PIM_JOINED: &str = "pim-joined";
    pub const PIM_NEIGHBOR: &str = "pim";

    pub fn new(
        interface: &str,
        origin: &str,
        group: IpAddr,
        mode: FilterMode,
        sources: Vec<IpAddr>,
    ) -> Self {
        Self {
            interface: interface.into(),
            group,
            mode: mode.to_string(),
            sources,
            version: None,
            origin: origin.into(),
            range: None,
            reporter: None,
            age_seconds: None,
            expires_seconds: None,
            neighbors: Vec::new(),
            rendezvous_point: None,
            is_barred: false,
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct InterfaceRow {
    pub name: String,
    pub index: Option<u32>,
    pub state: String,
    pub state_reason: Option<String>,
    pub datapath: Option<String>,
    pub datapath_reason: String,
    pub xdp_output: bool,
    #[serde(default)]
    pub xdp_output_reason: Option<String>,
    /// Its NICs cut batches up themselves, so flows to it may travel in them.
    #[serde(default)]
    pub takes_batches: bool,
    /// Those of `copy-cpus` that can work.
    #[serde(default)]
    pub copy_cpus: Vec<u16>,
    /// Why the others cannot.
    pub copy_cpus_reason: Option<String>,
    /// Those of an overlay, by their addresses in the underlay.
    #[serde(default)]
    pub peers: Vec<IpAddr>,
    /// Where XDP runs for it: a VLAN's trunk, or else the interface itself.
    #[serde(default)]
    pub device: Option<String>,
    /// What hpim has changed on the NICs beneath it, and will put back.
    #[serde(default)]
    pub changed_features: Vec<String>,
    pub addresses: Vec<IpAddr>,
    /// IGMP's, or MLD's where there is no IPv4.
    pub querier: Option<IpAddr>,
    pub mld_querier: Option<IpAddr>,
    /// On a PIM link, the DR of each family.
    #[serde(default)]
    pub designated_routers: Vec<IpAddr>,
    #[serde(default)]
    pub neighbors_lost: u64,
    #[serde(skip)]
    pub is_shaped: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DropRow {
    /// None for what belongs to no one interface.
    pub interface: Option<String>,
    pub kind: String,
    pub reason: String,
    pub packets: u64,
    pub description: String,
    /// When hpim came to the interface.
    #[serde(skip)]
    pub since: Option<Instant>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Explanation {
    /// None for a group that has no flow.
    pub source: Option<IpAddr>,
    pub group: IpAddr,
    pub state: String,
    /// The finding that most likely keeps the stream from a receiver.
    #[serde(default)]
    pub cause: Option<Finding>,
    pub findings: Vec<Finding>,
    /// The stream arrives and is passed on, and nothing is amiss.
    #[serde(default)]
    pub healthy: bool,
    /// The one that was asked about.
    pub interface: Option<String>,
    /// Where a healthy stream goes, in a line.
    pub summary: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    pub interface: Option<String>,
    pub reason: String,
    pub text: String,
    pub advice: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EventRow {
    /// RFC 3339, in UTC.
    pub time: String,
    pub kind: String,
    pub interface: Option<String>,
    pub source: Option<IpAddr>,
    pub group: Option<IpAddr>,
    pub text: String,
}

/// One router between here and a source.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct HopRow {
    pub router: String,
    /// As the router before it knows it. None for the first.
    pub address: Option<IpAddr>,
    pub input: Option<String>,
    pub parent: Option<IpAddr>,
    pub onward: String,
    pub packets: u64,
    pub packets_per_second: u64,
    pub bits_per_second: u64,
    pub drops: u64,
    pub stream: Option<StreamRow>,
    /// These three are the cause that `hpim why` finds there, for the way to the router before it.
    pub reason: Option<String>,
    pub text: Option<String>,
    pub advice: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StatusRow {
    pub version: String,
    pub uptime_seconds: u64,
    pub config_file: Option<String>,
    pub included_files: Vec<String>,
    pub last_reload: Option<ReloadRow>,
    pub drained: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReloadRow {
    pub time: String,
    pub successful: bool,
    pub text: String,
}

/// A network device, whether or not hpim runs on it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeviceRow {
    pub name: String,
    pub index: u32,
    pub kind: String,
    pub driver: Option<String>,
    /// The device beneath it.
    pub lower: Option<String>,
    pub mtu: u32,
    pub up: bool,
    pub carrier: bool,
    pub has_qdisc: bool,
    pub xdp_program: Option<u32>,
    pub addresses: Vec<String>,
}

/// The unicast route to a source. Without one it has no next hops.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RouteRow {
    pub source: IpAddr,
    pub protocol: Option<u32>,
    pub metric: Option<u32>,
    pub next_hops: Vec<NextHopRow>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NextHopRow {
    pub interface: String,
    pub gateway: Option<IpAddr>,
}
