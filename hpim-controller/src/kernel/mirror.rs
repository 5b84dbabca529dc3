//! The loop's copy of the kernel's devices and unicast routes.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};

use anyhow::{Context, Result};
use hpim_linux::InterfaceIndex;
use hpim_linux::netlink::{self, Device, Devices, RouteIndex, RouteTable, Routes, Update};
use hpim_linux::printable;
use hpim_proto::InterfaceId;
use ipnetwork::IpNetwork;
use tokio::sync::{mpsc, watch};

use super::routes::KernelRib;
use crate::convert::ToPlane;
use crate::runtime::{Poller, Worker};

/// Events go on naming a device that is gone.
const MOST_FORMER_NAMES: usize = 4096;

/// What an update has changed in the copy.
pub struct KernelChange {
    pub devices: bool,
    /// The destinations to which the route may be another now.
    pub routes_to: Vec<IpNetwork>,
}

pub struct KernelMirror {
    devices: Devices,
    former_names: BTreeMap<InterfaceIndex, String>,
    table: Box<RouteTable>,
    index: RouteIndex,
    table_id: watch::Sender<u32>,
    updates: mpsc::Receiver<Update>,
}

impl KernelMirror {
    /// Blocks until the devices and the routes have been read. Without them, every flow that is
    /// taken over from the last run would lose its input.
    pub fn open(table_id: u32) -> Result<Self> {
        let (table_id, followed) = watch::channel(table_id);
        let updates = netlink::follow(followed)?;
        let mut mirror = Self {
            devices: Devices::new(),
            former_names: BTreeMap::new(),
            table: Box::default(),
            index: RouteIndex::default(),
            table_id,
            updates,
        };
        let (mut has_devices, mut has_table) = (false, false);
        while !(has_devices && has_table) {
            let update = mirror.updates.blocking_recv().context("netlink has closed")?;
            has_devices |= matches!(update, Update::Devices(_));
            has_table |= matches!(update, Update::Table(..));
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
    pub fn update(&mut self, poller: &Poller, chores: &Worker<()>) -> Result<Option<KernelChange>> {
        let Some(update) = poller.receive(&mut self.updates) else { return Ok(None) };
        self.apply(update, |old| chores.run(|| drop(old))).map(Some)
    }

    fn apply(&mut self, update: Update, free: impl FnOnce(Box<dyn Send>)) -> Result<KernelChange> {
        let devices = matches!(update, Update::Devices(_));
        let routes_to = match update {
            Update::Devices(devices) => {
                // A route counts only while its device runs.
                let changed = &running(&devices) ^ &running(&self.devices);
                let gone = self.devices.iter().filter(|(index, _)| !devices.contains_key(index));
                self.former_names.extend(gone.map(|(&index, device)| (index, device.name.clone())));
                while self.former_names.len() > MOST_FORMER_NAMES {
                    self.former_names.pop_first();
                }
                free(Box::new(std::mem::replace(&mut self.devices, devices)));
                self.index.through(&changed, &self.table.next_hops)
            }
            Update::Routes(changes) => {
                let destinations = changes.iter().map(|change| change.destination).collect();
                changes.into_iter().for_each(|change| self.index.apply(&mut self.table, change));
                destinations
            }
            Update::NextHops(next_hops) => {
                let old = std::mem::replace(&mut self.table.next_hops, next_hops);
                self.index.with_changed_objects(&old, &self.table.next_hops)
            }
            // Its nexthop objects are those of the last update.
            Update::Table(table, index) => {
                let destinations = self.index.differences(&index);
                let old_index = std::mem::replace(&mut self.index, index);
                free(Box::new((std::mem::replace(&mut self.table, table), old_index)));
                destinations
            }
            Update::Failed(error) => return Err(error),
        };
        Ok(KernelChange { devices, routes_to })
    }

    pub fn devices(&self) -> &Devices {
        &self.devices
    }

    pub fn device(&self, id: InterfaceId) -> Option<&Device> {
        self.devices.get(&id.to_plane())
    }

    pub fn routes(&self) -> KernelRib<'_> {
        KernelRib(Routes { table: &self.table, links: &self.devices })
    }

    /// A device's name, as it is or as it last was.
    pub fn name(&self, id: InterfaceId) -> String {
        let name = self
            .device(id)
            .map(|device| &device.name)
            .or_else(|| self.former_names.get(&id.to_plane()));
        name.cloned().unwrap_or_else(|| format!("#{id}"))
    }

    /// The name with control characters escaped. It is looked up only if it is printed.
    pub fn log_name(&self, id: InterfaceId) -> impl Display {
        fmt::from_fn(move |f| f.write_str(&printable(&self.name(id))))
    }
}

fn running(devices: &Devices) -> BTreeSet<InterfaceIndex> {
    devices.iter().filter(|(_, device)| device.running).map(|(&id, _)| id).collect()
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;
    use std::time::{Duration, Instant};

    use hpim_proto::Rib;

    use super::*;
    use crate::testing::{leave_the_machines_network, shell};

    const DIRECT: Ipv4Addr = Ipv4Addr::new(10, 1, 0, 1);
    const BY_OBJECT: Ipv4Addr = Ipv4Addr::new(10, 2, 0, 1);
    const IN_A_CONTAINER: Ipv4Addr = Ipv4Addr::new(10, 3, 0, 1);

    fn ip(commands: &str) {
        commands.split(';').for_each(|command| shell(&format!("ip {}", command.trim())));
    }

    /// Takes in updates until the condition holds, and gives the sources whose trees they would touch.
    fn touched(mirror: &mut KernelMirror, until: impl Fn(&KernelMirror) -> bool) -> Vec<Ipv4Addr> {
        let (mut changed, deadline) = (Vec::new(), Instant::now() + Duration::from_secs(120));
        while !until(mirror) {
            assert!(Instant::now() < deadline, "gave up waiting");
            match mirror.updates.try_recv() {
                Ok(update) => changed.extend(mirror.apply(update, drop).unwrap().routes_to),
                Err(_) => std::thread::sleep(Duration::from_millis(1)),
            }
        }
        let is_touched = |&source: &Ipv4Addr| changed.iter().any(|it| it.contains(source.into()));
        [DIRECT, BY_OBJECT, IN_A_CONTAINER].into_iter().filter(is_touched).collect()
    }

    fn is_routed(source: Ipv4Addr, wanted: bool) -> impl Fn(&KernelMirror) -> bool {
        move |mirror| mirror.routes().route(source).is_some() == wanted
    }

    #[test]
    fn a_change_touches_only_the_sources_whose_routes_it_concerns() {
        leave_the_machines_network();
        ip("link set lo up; link add name a up type veth peer name a2; link set a2 up;
            link add name c up type veth peer name c2; link set c2 up;
            route add 10.1.0.0/16 dev a; route add 10.3.0.0/16 dev c");
        let mirror = &mut KernelMirror::open(libc::RT_TABLE_MAIN.into()).unwrap();
        touched(mirror, |it| is_routed(DIRECT, true)(it) && is_routed(IN_A_CONTAINER, true)(it));
        ip("nexthop add id 1 dev a; route add 10.2.0.0/16 nhid 1");
        assert_eq!(touched(mirror, is_routed(BY_OBJECT, true)), [BY_OBJECT]);

        for (command, is_up) in [("link set c2 down", false), ("link set c2 up", true)] {
            ip(command);
            assert_eq!(touched(mirror, is_routed(IN_A_CONTAINER, is_up)), [IN_A_CONTAINER]);
        }
        // Linux drops the route without notice, so only a new reading of the table shows that.
        ip("address add 192.0.2.1/32 dev c; address delete 192.0.2.1/32 dev c");
        assert_eq!(touched(mirror, is_routed(IN_A_CONTAINER, false)), [IN_A_CONTAINER]);

        ip("nexthop replace id 1 blackhole");
        assert_eq!(touched(mirror, is_routed(BY_OBJECT, false)), [BY_OBJECT]);
        ip("nexthop replace id 1 dev a");
        assert_eq!(touched(mirror, is_routed(BY_OBJECT, true)), [BY_OBJECT]);
        ip("link set a2 down");
        assert_eq!(touched(mirror, is_routed(DIRECT, false)), [DIRECT, BY_OBJECT]);

        // So many routes are not listed one by one.
        let mut many = tempfile::NamedTempFile::new().unwrap();
        for address in (0..2000).map(|n| Ipv4Addr::from_bits(0xac10_0000 + n)) {
            std::io::Write::write_all(&mut many, format!("route add {address} dev c\n").as_bytes())
                .unwrap();
        }
        ip(&format!("-batch {}; route add 10.3.0.0/16 dev c", many.path().display()));
        touched(mirror, is_routed(IN_A_CONTAINER, true));
        ip("link set c2 down");
        assert!(touched(mirror, is_routed(IN_A_CONTAINER, false)).contains(&IN_A_CONTAINER));
    }
}
