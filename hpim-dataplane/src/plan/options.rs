//! What the operator chooses for an interface.

use std::num::NonZeroU8;
use std::sync::Arc;

use hpim_linux::overlay::Overlay;

use crate::cpus::Cpu;

/// Which program is to forward on an interface. It prints and parses as `auto`, `xdp` or `tc`.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    strum::Display,
    strum::EnumString,
    strum::VariantNames,
)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
#[non_exhaustive]
pub enum Datapath {
    /// XDP where it is known to lose nothing, and TC elsewhere.
    #[default]
    Auto,
    /// XDP also on veths, and on drivers whose abilities the kernel does not tell.
    Xdp,
    /// TC only.
    Tc,
}

/// How to forward on an interface.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct InterfaceOptions {
    /// Without this it gets no setup, but its `datapath` still holds for the VLANs on it. On by default.
    pub enabled: bool,
    /// [`Datapath::Tc`] on a trunk holds for its VLANs too.
    pub datapath: Datapath,
    /// Only packets with a higher TTL leave by it. The default is 1.
    pub ttl_threshold: u8,
    /// The TTL that packets get as they come in here.
    pub set_ttl: Option<NonZeroU8>,
    /// Have its NICs merge the datagrams of heavy flows, which then travel in batches.
    pub batch: bool,
    /// Drop the IGMP and MLD messages by which the router's own stack leaves a routable group. It is for a
    /// control plane that reports from the same address, and so must leave for both.
    pub holds_leaves_back: bool,
    /// These share the copying of the flows that come in here on XDP, and have many outputs.
    pub copy_cpus: Vec<Cpu>,
    /// The device is a VXLAN device that sends to these peers, and only they are to be heard.
    pub overlay: Option<Arc<Overlay>>,
}

impl Default for InterfaceOptions {
    fn default() -> Self {
        Self {
            enabled: true,
            datapath: Datapath::Auto,
            ttl_threshold: 1,
            set_ttl: None,
            batch: false,
            holds_leaves_back: false,
            copy_cpus: Vec::new(),
            overlay: None,
        }
    }
}
