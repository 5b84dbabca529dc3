//! The configuration file. `docs/configuration.md` describes each key.

mod addresses;
mod changes;
mod decode;
mod files;
mod finder;
mod hints;
pub mod import;
mod include;
mod load;
mod peers;
mod pim;
mod rule;
mod values;
mod warnings;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

pub use addresses::{AllowedSource, GroupPrefix, JoinedGroup, SourcePrefix, StaticGroup};
pub use changes::changes;
pub use files::read_text;
pub use finder::{SectionFinder, SectionIndex};
pub use hpim_dataplane::Datapath;
use hpim_dataplane::{Cpu, Vni};
use hpim_proto::membership::MembershipOptions;
use hpim_proto::wire::{Algorithm, Key};
use hpim_proto::{Address, Prefix};
pub use load::{ConfigOrigin, Secrets};
pub use peers::{ListedPeer, can_be_peer};
use pim::RendezvousSection;
pub use rule::RuleSection;
use serde::{Deserialize, Serialize};
use toml::Spanned;
pub use values::{ControlAddresses, InterfaceName, Rate};
use values::{Flag, Number, Period, Word};
pub use warnings::warnings;

pub const DEFAULT_PATH: &str = "/etc/hpim/hpim.toml";
const FORMAT_VERSION: u32 = 1;

/// IANA's for VXLAN.
const DEFAULT_PORT: u16 = 4789;
/// The number of HPIM-DM among the IP protocols.
const DEFAULT_VNI: Vni = Vni(103);

const HOUR_MS: u64 = 3_600_000;
const SWEEPS_PER_SOURCE_ACTIVE: u32 = 16;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    version: Number<FORMAT_VERSION, FORMAT_VERSION>,
    /// What those files hold is part of the other fields.
    #[serde(skip_serializing)]
    include: Vec<PathBuf>,
    /// All that it was read from, the main file first.
    #[serde(skip)]
    pub files: Vec<PathBuf>,
    pub route_table: Number<1, { u32::MAX }>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub control_group: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    ssm_ranges: Vec<GroupPrefix>,
    pub timers: Timers,
    pub limits: Limits,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metrics: Option<Metrics>,
    #[serde(rename = "interface")]
    interfaces: Vec<Spanned<InterfaceSection>>,
    #[serde(rename = "rendezvous-point", skip_serializing_if = "Vec::is_empty")]
    rendezvous_points: Vec<Spanned<RendezvousSection>>,
    #[serde(rename = "rule", skip_serializing_if = "Vec::is_empty")]
    rules: Vec<Spanned<RuleSection>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Timers {
    /// Four of these must fit the 16 bits of the Hold Time.
    pub hello: Period<50, { 4 * HOUR_MS }>,
    pub source_active: Period<500, { 24 * HOUR_MS }>,
    pub assert_hold: Period<0, 60_000>,
    pub restart_grace: Period<0, { 24 * HOUR_MS }>,
    /// The most that a query can carry.
    pub query_interval: Period<1000, 31_744_000>,
    /// Up to the most that an IGMPv3 query can carry. Its default follows `query_interval`.
    query_response: Option<Spanned<Period<100, 3_174_400>>>,
    /// Up to the most that an IGMPv2 query can carry.
    pub last_member: Period<100, 25_500>,
    /// A query has three bits for it.
    pub robustness: Number<1, 7>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Limits {
    pub flows: Number<16, { 1 << 23 }>,
    pub neighbors_per_link: Number<1, 4096>,
    pub groups_per_interface: Number<1, { 1 << 23 }>,
    pub sources_per_interface: Number<1, { 1 << 23 }>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Metrics {
    pub listen: Option<SocketAddr>,
    /// Flows past this many get no series of their own.
    pub max_flows: Number<0, { 1 << 20 }>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct InterfaceSection {
    pub name: InterfaceName,
    #[serde(default)]
    pub datapath: Word<Datapath>,
    #[serde(default)]
    pub batch: Flag,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub copy_cpus: Vec<Number<0, { Cpu::HIGHEST.0 as u32 }>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub peers: Option<Vec<ListedPeer>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    port: Option<Number<1, 65_535>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    vni: Option<Number<0, 0xff_ffff>>,
    #[serde(default)]
    pub upstream: Flag,
    #[serde(default)]
    pub pim: Flag,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    dr_priority: Option<Number<0, { u32::MAX }>>,
    #[serde(default = "on")]
    pub hpim: Flag,
    #[serde(default = "on")]
    pub membership: Flag,
    #[serde(default = "on")]
    pub initial_flood: Flag,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub address: Option<ControlAddresses>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub liveness: Option<Period<10, 60_000>>,
    #[serde(default = "on")]
    pub querier: Flag,
    #[serde(default = "newest")]
    pub igmp_version: Number<1, 3>,
    #[serde(default = "newest")]
    pub mld_version: Number<1, 2>,
    #[serde(default)]
    pub fast_leave: Flag,
    #[serde(default)]
    static_groups: Vec<Spanned<StaticGroup>>,
    #[serde(default)]
    join_groups: Vec<Spanned<JoinedGroup>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub allowed_groups: Option<Vec<GroupPrefix>>,
    #[serde(default)]
    pub boundary: Vec<GroupPrefix>,
    #[serde(default = "AllowedSource::all")]
    pub allowed_sources: Vec<AllowedSource>,
    #[serde(default)]
    pub originate: Vec<SourcePrefix>,
    #[serde(default = "one")]
    pub ttl_threshold: Number<1, 255>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub set_ttl: Option<Number<2, 255>>,
    #[serde(default, rename = "keys")]
    key_files: Vec<KeyFile>,
    /// What the key files held when the configuration was loaded.
    #[serde(skip)]
    pub keys: Vec<Key>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct KeyFile {
    id: Number<0, 65_535>,
    algorithm: Word<Algorithm>,
    secret_file: Spanned<PathBuf>,
}

fn on() -> Flag {
    Flag(true)
}

fn newest<const NEWEST: u32>() -> Number<1, NEWEST> {
    Number(NEWEST)
}

fn one() -> Number<1, 255> {
    Number(1)
}

impl Default for Config {
    fn default() -> Self {
        Self {
            version: Number(FORMAT_VERSION),
            route_table: Number(libc::RT_TABLE_MAIN.into()),
            include: Vec::new(),
            files: Vec::new(),
            control_group: None,
            ssm_ranges: Vec::new(),
            rendezvous_points: Vec::new(),
            rules: Vec::new(),
            timers: Timers::default().resolved(),
            limits: Limits::default(),
            metrics: None,
            interfaces: Vec::new(),
        }
    }
}

impl Default for Timers {
    fn default() -> Self {
        let (protocol, membership) = (hpim_proto::Timers::default(), MembershipOptions::default());
        Self {
            hello: Period(protocol.hello),
            source_active: Period(protocol.source_active),
            assert_hold: Period(protocol.assert_hold),
            restart_grace: Period(Duration::from_secs(40)),
            query_interval: Period(protocol.query_interval),
            query_response: None,
            last_member: Period(membership.last_member),
            robustness: Number(membership.robustness.into()),
        }
    }
}

impl Timers {
    /// How often the flows' counters are read, to feed the Source Active Timer.
    pub fn sweep_period(&self) -> Duration {
        self.source_active.0 / SWEEPS_PER_SOURCE_ACTIVE
    }

    pub fn query_response(&self) -> Duration {
        match &self.query_response {
            Some(set) => set.get_ref().0,
            None => Duration::from_secs(10).min(self.query_interval.0 / 2),
        }
    }

    /// Writes the default in, so that `hpim show config` prints it.
    fn resolved(self) -> Self {
        Self { query_response: Some(Spanned::new(0..0, Period(self.query_response()))), ..self }
    }
}

impl Limits {
    /// `flows` counts for each family, and the maps serve both.
    pub fn flow_capacity(&self) -> u32 {
        2 * self.flows.0
    }
}

impl Default for Limits {
    fn default() -> Self {
        let protocol = hpim_proto::Limits::default();
        Self {
            flows: Number(protocol.flows as u32),
            neighbors_per_link: Number(protocol.neighbors_per_link as u32),
            groups_per_interface: Number(protocol.groups_per_interface as u32),
            sources_per_interface: Number(protocol.sources_per_interface as u32),
        }
    }
}

impl Default for Metrics {
    fn default() -> Self {
        Self { listen: None, max_flows: Number(1000) }
    }
}

impl InterfaceSection {
    pub fn named(name: InterfaceName) -> Self {
        Self {
            name,
            datapath: Word::default(),
            hpim: on(),
            membership: on(),
            initial_flood: on(),
            address: None,
            liveness: None,
            querier: on(),
            igmp_version: newest(),
            mld_version: newest(),
            batch: Flag(false),
            copy_cpus: Vec::new(),
            fast_leave: Flag(false),
            peers: None,
            port: None,
            vni: None,
            upstream: Flag(false),
            pim: Flag(false),
            dr_priority: None,
            static_groups: Vec::new(),
            join_groups: Vec::new(),
            allowed_groups: None,
            boundary: Vec::new(),
            allowed_sources: AllowedSource::all(),
            originate: Vec::new(),
            ttl_threshold: one(),
            set_ttl: None,
            key_files: Vec::new(),
            keys: Vec::new(),
        }
    }

    /// Those of an overlay.
    pub fn port_and_vni(&self) -> (u16, Vni) {
        (
            self.port.map_or(DEFAULT_PORT, |it| it.0 as u16),
            self.vni.map_or(DEFAULT_VNI, |it| Vni(it.0)),
        )
    }

    pub fn static_groups(&self) -> impl Iterator<Item = &StaticGroup> {
        self.static_groups.iter().map(Spanned::get_ref)
    }

    pub fn join_groups(&self) -> impl Iterator<Item = &StaticGroup> {
        self.join_groups.iter().map(|joined| &joined.get_ref().0)
    }
}

impl Config {
    pub fn interfaces(&self) -> impl Iterator<Item = &InterfaceSection> {
        self.interfaces.iter().map(Spanned::get_ref)
    }

    pub fn rules(&self) -> impl Iterator<Item = &RuleSection> {
        self.rules.iter().map(Spanned::get_ref)
    }

    /// None where the family keeps the standard ones.
    pub fn ssm_ranges<A: Address>(&self) -> Option<Vec<Prefix<A>>> {
        Some(GroupPrefix::of_family(&self.ssm_ranges)).filter(|ranges| !ranges.is_empty())
    }

    pub fn is_source_specific<A: Address>(&self, group: A) -> bool {
        let ranges = self.ssm_ranges::<A>();
        ranges.map_or(group.is_source_specific(), |it| it.iter().any(|range| range.contains(group)))
    }

    pub fn section(&self, index: SectionIndex) -> Option<&InterfaceSection> {
        self.interfaces.get(index.0).map(Spanned::get_ref)
    }

    pub fn section_finder(&self) -> SectionFinder<'_> {
        SectionFinder::new(self.interfaces().map(|section| &section.name))
    }

    /// The section for a device that has no alternative names.
    pub fn interface(&self, device: &str) -> Option<&InterfaceSection> {
        self.section(self.section_finder().find(device, &[])?)
    }

    /// Adds an interface with default settings, unless it has a section already.
    pub fn add_interface(&mut self, name: InterfaceName) {
        if self.interface(name.as_str()).is_none() {
            self.interfaces.push(Spanned::new(0..0, InterfaceSection::named(name)));
        }
    }
}
