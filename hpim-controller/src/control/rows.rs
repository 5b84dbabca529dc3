//! The objects of `--json` output. Their keys are a promise: add, but never rename or remove.

use std::net::IpAddr;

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
    pub packets: u64,
    pub bytes: u64,
    pub rpf_failures: u64,
    pub ttl_expired: u64,
    pub refused: u64,
    pub tc_packets: u64,
}

impl FlowRow {
    pub fn drops(&self) -> u64 {
        self.rpf_failures.saturating_add(self.ttl_expired).saturating_add(self.refused)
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
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DropRow {
    /// None for what belongs to no one interface.
    pub interface: Option<String>,
    pub kind: String,
    pub reason: String,
    pub packets: u64,
    pub description: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Explanation {
    pub source: IpAddr,
    pub group: IpAddr,
    pub state: String,
    pub findings: Vec<Finding>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finding {
    pub interface: Option<String>,
    pub reason: String,
    pub text: String,
    pub advice: Option<String>,
}
