//! Multicast forwarding for Linux with XDP and TC, for any control plane.
//!
//! The control plane says where each flow goes, in a [`FlowSpec`]. This crate loads the programs,
//! writes their maps, holds a new flow's first packets, fragments, and counts. Its state is pinned, so
//! forwarding goes on while the control plane restarts. `examples/static_routes.rs` is a whole
//! control plane.
//!
//! It needs Linux 6.1 and `CAP_BPF`, `CAP_PERFMON`, `CAP_NET_ADMIN` and `CAP_NET_RAW`, and logs with
//! `tracing`.
//!
//! # Starting
//!
//! [`DeviceStack::plan`] works out how to forward on each interface. [`Starting::open`] loads the
//! programs, and [`Starting::start`] attaches them and gives the [`DataPlane`]. Both block.
//!
//! # Running
//!
//! Whenever the [`DataPlane`]'s descriptor is readable or its [deadline](DataPlane::deadline) has come:
//!
//! 1. Take [`DataPlane::read_reports`], and answer with [`DataPlane::set_flow`].
//! 2. Call [`DataPlane::maintain`]. Call it after any other change or request, too.
//! 3. Call [`DataPlane::release_held`].
//! 4. If you have made requests, [`DataPlane::take_outcomes`] tells which have ended.
//!
//! None of these waits for the verifier, a lock or a netlink dump. Such work runs on threads of this
//! crate, and long work is cut into slices of about a millisecond.
//!
//! # Stopping
//!
//! [`DataPlane::close`] detaches everything. After [`DataPlane::hand_over`] or a crash, forwarding goes
//! on until the next start takes it over, but no longer than [`Options::restart_grace`].

#![warn(missing_docs)]
#![warn(clippy::indexing_slicing, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod address;
mod btf;
mod changed_nics;
mod clsact;
mod cpus;
mod discards;
mod fanout_id;
mod fanouts;
mod flow;
mod flow_details;
mod flow_status;
mod flow_store;
mod flows;
mod index_pool;
mod interface_records;
mod interfaces;
mod layout_1;
mod layout_2;
mod lease;
mod lost_pins;
mod mapped_array;
mod maps;
mod object;
mod options;
mod pin_folder;
mod pins;
mod plan;
mod plane;
mod program_log;
mod protection_id;
mod protections;
mod relays;
mod report;
mod requests;
mod rings;
mod sampler;
mod saved_state;
mod signs_of_life;
mod slow_path;
mod starting;
mod stored_maps;
mod stream_health;
mod streams;
mod sys;
mod tap;
#[cfg(test)]
#[path = "../../hpim-linux/src/testing.rs"]
mod testing;
mod vxlan;
mod worker;

pub use cpus::Cpu;
pub use fanouts::Obstacle;
pub use flow::{
    ControlWord, FlowSpec, Monitor, Output, PayloadField, Protection, Refusal, Sequence,
    SourceGroup,
};
pub use flow_details::{DroppedCopies, FlowDetails};
pub use flow_status::{FlowPath, FlowStatus};
pub use flows::{Activity, Counters, SweepCursor};
pub use hpim_linux::overlay::{Endpoint, Overlay, Peer, PeerId, PeerPath, Vni};
pub use hpim_linux::{InterfaceIndex, IpVersion};
pub use interfaces::{AttachedInterfaces, InterfaceSetup};
pub use lease::TRACE_BUDGET;
pub use options::Options;
pub use pin_folder::{ensure_free, saved_generation, unload};
pub use plan::{Datapath, DatapathChoice, DeviceStack, InterfaceOptions, InterfacePlan};
pub use plane::DataPlane;
pub use protections::{InputStatus, ProtectionStatus};
pub use report::{Arrival, DropCount, Report, SlowPathDrop, Ticket, Traffic};
pub use requests::Outcome;
pub use saved_state::{Generation, Identity, SavedState};
pub use starting::{Started, Starting};
pub use stream_health::StreamHealth;
pub use tap::{Capture, CapturedFlows, CapturedPacket};

/// How many interfaces one forwarding plane can have.
pub const MAX_INTERFACES: u32 = hpim_ebpf_common::MAX_INTERFACES;

/// A packet that is sent with this `SO_MARK` leaves by its own interface only. Other multicast from
/// programs on the router is forwarded too.
pub const BYPASS_MARK: u32 = hpim_ebpf_common::mark::FINISHED;
