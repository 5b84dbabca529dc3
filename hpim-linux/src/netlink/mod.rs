//! Devices, addresses and routes, followed as they change.
//!
//! Each of the two monitors has a thread, so that reading a large table delays nothing else.

mod allmulticast;
mod bond;
mod carrier;
mod coverage;
mod details;
mod device;
mod drivers;
mod drops;
mod ethtool;
mod filters;
mod generic;
pub(crate) mod link_message;
mod link_monitor;
pub(crate) mod link_requests;
mod mtu;
mod next_hops;
pub(crate) mod own_devices;
mod qdiscs;
pub(crate) mod raw;
mod route_index;
mod route_message;
mod route_monitor;
mod route_reading;
mod route_table;
#[cfg(test)]
mod tests;
mod update;
mod vlan;
mod xdp_features;
mod xdp_refusal;

pub use allmulticast::set_allmulticast;
use anyhow::{Result, bail};
pub use bond::{Bond, BondMember};
pub use device::{Device, DeviceAddress, DeviceKind, Devices, Framing};
pub use drivers::{has_xdp_redirect, how_to_reveal_headers, how_to_reveal_xdp, must_not_send_xdp};
pub use drops::transmit_drops;
pub use ethtool::{Features, change_features, driver, restore_features};
pub use filters::ingress_filter_programs;
pub use mtu::with_mtu_at_most;
pub use next_hops::Hop;
pub use own_devices::{delete_device, ensure_veth_pair, index_of};
pub use qdiscs::qdiscs;
pub use route_index::RouteIndex;
pub use route_table::{Cost, RouteTable, Routes};
use tokio::sync::{mpsc, watch};
pub use update::Update;
use update::Updates;
pub use vlan::{Vlan, VlanId};
pub use xdp_features::XdpFeatures;
pub use xdp_refusal::why_xdp_is_refused;

/// Starts the monitors. `table` names the routing table to follow.
pub fn follow(table: watch::Receiver<u32>) -> Result<mpsc::Receiver<Update>> {
    let (sender, receiver) = mpsc::channel(64);
    spawn("links", sender.clone(), link_monitor::run)?;
    spawn("routes", sender, |updates| route_monitor::run(updates, table))?;
    Ok(receiver)
}

/// Blocks until all devices have been read once.
pub fn read_devices() -> Result<Devices> {
    let (sender, mut receiver) = mpsc::channel(1);
    // The monitor ends when the receiver is dropped.
    spawn("links", sender, link_monitor::run)?;
    match receiver.blocking_recv() {
        Some(Update::Devices(devices)) => Ok(devices),
        Some(Update::Failed(error)) => Err(error),
        _ => bail!("netlink has closed"),
    }
}

fn spawn<F: Future<Output = Result<()>>>(
    name: &'static str,
    updates: Updates,
    monitor: impl FnOnce(Updates) -> F + Send + 'static,
) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    std::thread::Builder::new().name(name.into()).spawn(move || {
        if let Err(error) = runtime.block_on(monitor(updates.clone())) {
            _ = updates
                .blocking_send(Update::Failed(error.context(format!("cannot follow the {name}"))));
        }
    })?;
    Ok(())
}
