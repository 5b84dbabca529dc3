//! The loop's copy of the kernel's devices and unicast routes.

use std::fmt::{self, Display};

use anyhow::{Context, Result};
use hpim_proto::InterfaceId;
use ipnetwork::IpNetwork;
use tokio::sync::{mpsc, watch};

use super::netlink::{self, Device, Devices, RouteTable, Routes, Update};
use crate::runtime::{Poller, Worker};
use crate::text::printable;

/// What an update has changed in the copy.
pub enum Change {
    /// A route counts only while its device runs, so a change of carrier may affect any route.
    Devices {
        carrier_changed: bool,
    },
    RoutesTo(Vec<IpNetwork>),
    AllRoutes,
}

pub struct KernelMirror {
    devices: Devices,
    table: Box<RouteTable>,
    table_id: watch::Sender<u32>,
    updates: mpsc::Receiver<Update>,
}

impl KernelMirror {
    /// Blocks until the devices and the routes have been read. Without them, every flow that is
    /// taken over from the last run would lose its input.
    pub fn open(table_id: u32) -> Result<Self> {
        let (table_id, followed) = watch::channel(table_id);
        let updates = netlink::follow(followed)?;
        let mut mirror = Self { devices: Devices::new(), table: Box::default(), table_id, updates };
        let (mut has_devices, mut has_table) = (false, false);
        while !(has_devices && has_table) {
            let update = mirror.updates.blocking_recv().context("netlink has closed")?;
            has_devices |= matches!(update, Update::Devices(_));
            has_table |= matches!(update, Update::Table(_));
            mirror.apply(update, drop)?;
        }
        Ok(mirror)
    }

    /// Switches to another routing table. The old one serves until that has been read.
    pub fn follow_table(&self, id: u32) {
        self.table_id.send_if_modified(|followed| std::mem::replace(followed, id) != id);
    }

    /// Takes in the next update, if one has come. Freeing what it replaces is left to `chores`:
    /// that may be large, and takes the allocator's lock of the thread that made it.
    pub fn update(&mut self, poller: &Poller, chores: &Worker<()>) -> Result<Option<Change>> {
        let Some(update) = poller.receive(&mut self.updates) else { return Ok(None) };
        self.apply(update, |old| chores.run(|| drop(old))).map(Some)
    }

    fn apply(&mut self, update: Update, free: impl FnOnce(Box<dyn Send>)) -> Result<Change> {
        Ok(match update {
            Update::Devices(devices) => {
                let carrier_changed = !running(&devices).eq(running(&self.devices));
                free(Box::new(std::mem::replace(&mut self.devices, devices)));
                Change::Devices { carrier_changed }
            }
            Update::Routes(changes) => {
                let destinations = changes.iter().map(|change| change.destination).collect();
                changes.into_iter().for_each(|change| self.table.apply(change));
                Change::RoutesTo(destinations)
            }
            Update::NextHops(next_hops) => {
                self.table.next_hops = next_hops;
                Change::AllRoutes
            }
            Update::Table(table) => {
                let old = std::mem::replace(&mut self.table, table);
                free(old);
                Change::AllRoutes
            }
            Update::Failed(error) => return Err(error),
        })
    }

    pub fn devices(&self) -> &Devices {
        &self.devices
    }

    pub fn device(&self, id: InterfaceId) -> Option<&Device> {
        self.devices.get(&id)
    }

    pub fn routes(&self) -> Routes<'_> {
        Routes { table: &self.table, links: &self.devices }
    }

    /// A device's name as it is, or its index if it has gone.
    pub fn name(&self, id: InterfaceId) -> String {
        self.device(id).map_or_else(|| format!("#{id}"), |device| device.name.clone())
    }

    /// The name with control characters escaped. It is looked up only if it is printed.
    pub fn log_name(&self, id: InterfaceId) -> impl Display {
        fmt::from_fn(move |f| f.write_str(&printable(&self.name(id))))
    }
}

fn running(devices: &Devices) -> impl Iterator<Item = InterfaceId> {
    devices.iter().filter(|(_, device)| device.running).map(|(&id, _)| id)
}
