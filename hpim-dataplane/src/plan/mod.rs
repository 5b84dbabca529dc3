//! Working out each interface's setup from the devices. Only reading those touches the kernel.

mod datapath;
mod options;
#[cfg(test)]
mod sample_devices;
mod stack;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use anyhow::Result;
pub use datapath::DatapathChoice;
use datapath::{Candidate, may_drop_large_frames};
use hpim_linux::InterfaceIndex;
use hpim_linux::netlink::{Device, Devices, Framing, read_devices};
pub use options::{Datapath, InterfaceOptions};
use stack::Layers;

use crate::interfaces::{AttachedInterfaces, InterfaceSetup};
use crate::vxlan::OverlaySetup;
use crate::{cpus, relays};

static IS_REAL_TIME: LazyLock<bool> = LazyLock::new(|| {
    std::fs::read_to_string("/proc/version").is_ok_and(|version| version.contains("PREEMPT_RT"))
});

/// The devices of a network namespace at one moment, with VLANs on trunks and bonds on slaves.
pub struct DeviceStack<'a>(Cow<'a, Devices>);

/// How an interface is to forward.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct InterfacePlan {
    /// What XDP is to do there, and why not more.
    pub datapath: DatapathChoice,
    /// None if the interface is not enabled, or is [unsuitable](DeviceStack::why_unsuitable).
    pub setup: Option<InterfaceSetup>,
}

impl<'a> DeviceStack<'a> {
    /// Reads the devices of this thread's namespace. It blocks, so it is not for an async task.
    pub fn read() -> Result<Self> {
        Ok(Self(Cow::Owned(read_devices()?)))
    }

    /// For hpim's controller, which follows the devices with `hpim-linux`. That crate is no stable API.
    #[doc(hidden)]
    pub fn of(devices: &'a Devices) -> Self {
        Self(Cow::Borrowed(devices))
    }

    /// The device with this name or alternative name.
    pub fn find(&self, name: &str) -> Option<InterfaceIndex> {
        let is_it =
            |it: &Device| it.name == name || it.alternative_names.iter().any(|it| it == name);
        self.0.iter().find(|(_, device)| is_it(device)).map(|(&index, _)| index)
    }

    /// Why a device cannot be an interface, if it cannot.
    pub fn why_unsuitable(&self, index: InterfaceIndex) -> Option<&'static str> {
        let Some(device) = self.0.get(&index) else { return Some("there is no such device") };
        match device.framing {
            Framing::Unsupported => Some("hpim cannot forward on this kind of device"),
            _ if relays::input_of(device).is_some() => Some("hpim has made it for copy-cpus"),
            _ if device.is_port => Some("it is a port of a bridge or bond; name that instead"),
            _ => None,
        }
    }

    /// A plan for each of these devices that exists. Pass all interfaces at once, since VLANs share
    /// their trunk's program. Plan again whenever the devices change.
    pub fn plan(
        &self,
        interfaces: &BTreeMap<InterfaceIndex, InterfaceOptions>,
    ) -> BTreeMap<InterfaceIndex, InterfacePlan> {
        let layers = Layers::of(&self.0);
        let wanted_for = |index| interfaces.get(&index).map(|options| options.datapath);
        let mut plans = BTreeMap::new();
        for (&index, options) in interfaces {
            let Some(device) = self.0.get(&index) else { continue };
            let underlay = options.overlay.as_ref().and_then(|it| it.main_device());
            let candidate =
                Candidate::new((index, device), underlay, &layers, wanted_for, *IS_REAL_TIME);
            let mut datapath = candidate.choose();
            let (mut copy_cpus, missing) = cpus::usable(&options.copy_cpus);
            datapath.copying_obstacle = missing;
            if !datapath.input && !options.copy_cpus.is_empty() {
                copy_cpus.clear();
                datapath.copying_obstacle = Some("they copy only what comes in on XDP".into());
            }
            let is_used = options.enabled && self.why_unsuitable(index).is_none();
            let setup = is_used.then(|| InterfaceSetup {
                copy_cpus,
                relays: layers.relays_of(index),
                overlay: options.overlay.clone().map(|it| OverlaySetup::new(it, &self.0)),
                ..candidate.setup(options, &datapath)
            });
            plans.insert(index, InterfacePlan { datapath, setup });
        }
        share_attachments(plans.values_mut().filter_map(|plan| plan.setup.as_mut()));
        plans
    }

    pub(crate) fn that_may_drop_large_frames(&self) -> impl Iterator<Item = InterfaceIndex> {
        self.0.iter().filter(|(_, device)| may_drop_large_frames(device)).map(|(&index, _)| index)
    }
}

impl InterfacePlan {
    /// The choice, with its reasons corrected by what has come of attaching to the interface.
    pub fn datapath_in_force(
        &self,
        index: InterfaceIndex,
        interfaces: &AttachedInterfaces,
    ) -> DatapathChoice {
        let mut choice = self.datapath.clone();
        if let Some(why) = interfaces.xdp_error(index) {
            choice.input_reason = format!("XDP could not be attached: {why}");
        } else if choice.input && !interfaces.receives_on_xdp(index) {
            choice.input_reason = "XDP is attached once the link is up".into();
        }
        if let Some(why) = interfaces.relay_error(index) {
            choice.copying_obstacle = Some(why.into());
        }
        let needs_program = self.setup.as_ref().is_some_and(|setup| setup.device.needs_program);
        if needs_program && !interfaces.sends_on_xdp(index) {
            let why = "its driver sends XDP frames only while it has a program";
            choice.output_obstacle.get_or_insert(why.into());
        }
        choice
    }
}

/// A trunk needs the program, or the merging of datagrams, if any of its interfaces does.
fn share_attachments<'a>(setups: impl Iterator<Item = &'a mut InterfaceSetup>) {
    let mut devices = Vec::from_iter(setups.map(|setup| &mut setup.device));
    let attached = BTreeSet::from_iter(devices.iter().filter(|d| d.attach).map(|device| device.id));
    let merging = BTreeSet::from_iter(devices.iter().filter(|d| d.merge).map(|device| device.id));
    for device in &mut devices {
        (device.attach, device.merge) =
            (attached.contains(&device.id), merging.contains(&device.id));
    }
}
