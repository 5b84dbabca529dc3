//! The emulated machine's NICs. Each cable joins two of them by a hub that never leaves QEMU.
//!
//! xtask builds the machine from this description, and the lab inside takes cables from it.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use crate::{Namespace, eventually, until};

/// Set only inside the emulated machine, so that no real NIC is ever taken.
pub const EMULATED: &str = "HPIM_EMULATED_CABLES";
/// A line on the console with these words, a NIC's name and `on` or `off` sets that NIC's carrier.
pub const CARRIER_REQUEST: &str = "hpim-lab asks for carrier ";

/// Enough for two tests at once.
const CABLES_PER_DRIVER: u8 = 6;
const FIRST_SLOT: u8 = 0x0a;

static TAKEN: Mutex<Vec<Slot>> = Mutex::new(Vec::new());

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    /// It never strips a tag, and has XDP for frames of several buffers from Linux 6.3 on.
    Virtio,
    /// It strips tags, resets when a program comes or goes, and has XDP from Linux 6.6 on.
    Vmxnet3,
    /// Intel's 82576. It has a receive queue for each CPU, strips tags, and resets for a program.
    Igb,
}

impl Driver {
    /// Whether it keeps its XDP program and refuses a jumbo MTU, as Intel's drivers do.
    pub fn guards_its_program(self) -> bool {
        self == Self::Igb
    }
}

/// The PCI slot that holds a cable's two NICs, as its functions 0 and 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot {
    pub number: u8,
    driver: Driver,
}

pub struct Nic {
    pub slot: u8,
    pub function: u8,
    pub driver: Driver,
}

pub fn slots() -> impl Iterator<Item = Slot> {
    let drivers = [Driver::Virtio, Driver::Vmxnet3, Driver::Igb].into_iter();
    let drivers = drivers.flat_map(|driver| (0..CABLES_PER_DRIVER).map(move |_| driver));
    (FIRST_SLOT..).zip(drivers).map(|(number, driver)| Slot { number, driver })
}

impl Slot {
    /// The NIC under test, and the far end. That is always virtio, which leaves frames as they are.
    pub fn nics(self) -> [Nic; 2] {
        [(0, self.driver), (1, Driver::Virtio)].map(|(function, driver)| Nic {
            slot: self.number,
            function,
            driver,
        })
    }
}

impl Nic {
    /// What QEMU calls it.
    pub fn name(&self) -> String {
        format!("nic{}-{}", self.slot, self.function)
    }

    /// An igb claims the addresses of 8 virtual functions too. So each has a bus of its own, behind a
    /// bridge that takes its place in the slot.
    pub fn bus(&self) -> Option<u8> {
        let earlier = slots().filter(|it| it.driver == Driver::Igb && it.number <= self.slot);
        (self.driver == Driver::Igb).then(|| earlier.count() as u8)
    }

    fn address(&self) -> String {
        match self.bus() {
            Some(bus) => format!("0000:{bus:02x}:00.0"),
            None => format!("0000:00:{:02x}.{}", self.slot, self.function),
        }
    }

    fn driver_folder(&self) -> PathBuf {
        Path::new("/sys/bus/pci/drivers").join(match self.driver {
            Driver::Virtio => "virtio-pci",
            Driver::Vmxnet3 => "vmxnet3",
            Driver::Igb => "igb",
        })
    }

    /// Has the driver make the device anew, without what an earlier test did to it. Gives its name.
    fn renew(&self) -> String {
        _ = fs::write(self.driver_folder().join("unbind"), self.address());
        fs::write(self.driver_folder().join("bind"), self.address()).expect("binding a driver");
        let folder = self.driver_folder().join(self.address());
        until("the NIC's device", || {
            // virtio has a bus of its own in between.
            let children = fs::read_dir(&folder).expect("a NIC's folder").flatten();
            let virtio = children.filter(|c| c.file_name().to_string_lossy().starts_with("virtio"));
            let mut parents = virtio.map(|child| child.path()).chain([folder.clone()]);
            let device = parents.find_map(|p| fs::read_dir(p.join("net")).ok()?.next()?.ok());
            device.map(|device| device.file_name().to_string_lossy().into()).ok_or("there is none")
        })
    }
}

pub struct Cable {
    slot: Slot,
    ends: Mutex<Vec<(Namespace, String)>>,
}

impl Cable {
    pub(crate) fn take(driver: Driver) -> Self {
        assert!(std::env::var_os(EMULATED).is_some(), "`cargo xtask test --kernel` has the NICs");
        let mut taken = TAKEN.lock().unwrap_or_else(PoisonError::into_inner);
        let free = slots().find(|slot| slot.driver == driver && !taken.contains(slot));
        let slot = free.expect("a free cable");
        taken.push(slot);
        Self { slot, ends: Mutex::default() }
    }

    /// Moves the NIC under test and the far end into these namespaces, with these names.
    pub(crate) fn plug(&self, ends: [(&Namespace, &str); 2]) {
        let mut commands = String::new();
        for (nic, (namespace, name)) in self.slot.nics().iter().zip(ends) {
            commands +=
                &format!("link set dev {} netns {} name {name};", nic.renew(), namespace.path());
            self.ends.lock().expect("a cable's ends").push((namespace.clone(), name.into()));
        }
        Namespace::first().ip(&commands);
    }

    /// Pulls the cable or puts it back, and waits until both ends, which must be up, have noticed.
    #[track_caller]
    pub fn set_carrier(&self, on: bool) {
        self.request_carrier(on);
        for (namespace, name) in self.ends.lock().expect("a cable's ends").iter() {
            eventually(|| namespace.ip(&format!("link show dev {name}")).contains("LOWER_UP"), on);
        }
    }

    fn request_carrier(&self, on: bool) {
        let state = if on { "on" } else { "off" };
        let lines =
            self.slot.nics().map(|nic| format!("{CARRIER_REQUEST}{} {state}\n", nic.name()));
        fs::write("/dev/console", lines.concat()).expect("writing to the console");
    }
}

impl Drop for Cable {
    fn drop(&mut self) {
        self.request_carrier(true);
        TAKEN.lock().unwrap_or_else(PoisonError::into_inner).retain(|slot| *slot != self.slot);
    }
}
