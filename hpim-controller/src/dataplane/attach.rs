//! Attaching the programs to interfaces, or replacing those of an earlier controller in one step.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::tc::{self, NlOptions, SchedClassifierLink, TcAttachOptions, TcHandle};
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType, XdpMode};
use aya::util::KernelVersion;
use hpim_proto::InterfaceId;
use nix::net::if_::if_indextoname;

use super::{object, pins};
use crate::netlink::qdiscs;

/// Before Linux 6.6 the programs are filters on a clsact qdisc, and known by this handle.
pub const FILTER_HANDLE: TcHandle = TcHandle::new(0x6870, 0x696d);
/// A priority that holds another kind of filter cannot be shared, so several are tried.
const FILTER_PRIORITIES: std::ops::RangeInclusive<u16> = 1..=4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Hook {
    Xdp,
    Ingress,
    Egress,
}

pub struct Attachments {
    ebpf: Ebpf,
    pins: Option<PathBuf>,
    /// A filter has no link.
    attached: BTreeMap<(InterfaceId, Hook), Option<FdLink>>,
}

pub fn has_tcx() -> bool {
    KernelVersion::current().is_ok_and(|kernel| kernel >= KernelVersion::new(6, 6, 0))
}

pub fn name_of(id: InterfaceId) -> Result<String> {
    Ok(if_indextoname(id.0).context("the interface is gone")?.into_string()?)
}

/// The name of a link's pin.
pub fn link_name(id: InterfaceId, hook: Hook) -> String {
    format!("{hook}-{id}")
}

impl Attachments {
    pub fn new(ebpf: Ebpf, pins: Option<PathBuf>) -> Self {
        Self { ebpf, pins, attached: BTreeMap::new() }
    }

    #[cfg(test)]
    pub fn ebpf(&mut self) -> &mut Ebpf {
        &mut self.ebpf
    }

    pub fn is_pinned(&self) -> bool {
        self.pins.is_some()
    }

    pub fn has(&self, id: InterfaceId, hook: Hook) -> bool {
        self.attached.contains_key(&(id, hook))
    }

    fn pin_path(&self, id: InterfaceId, hook: Hook) -> Option<PathBuf> {
        self.pins.as_ref().map(|folder| folder.join(link_name(id, hook)))
    }

    pub fn attach(&mut self, id: InterfaceId, hook: Hook, ethernet: bool) -> Result<()> {
        if self.has(id, hook) {
            return Ok(());
        }
        let program = match (hook, ethernet) {
            (Hook::Xdp, _) => "hpim_xdp",
            (Hook::Ingress, true) => "hpim_eth_in",
            (Hook::Ingress, false) => "hpim_ip_in",
            (Hook::Egress, true) => "hpim_eth_out",
            (Hook::Egress, false) => "hpim_ip_out",
        };
        let link = if hook == Hook::Xdp || has_tcx() {
            Some(self.link(id, hook, program)?)
        } else {
            let blocked =
                qdiscs()?.iter().any(|qdisc| qdisc.interface == id && qdisc.is_ingress_only);
            ensure!(
                !blocked,
                "before Linux 6.6 the `ingress` qdisc is in the way; use `clsact` instead"
            );
            attach_filter(
                object::classifier(&mut self.ebpf, program)?,
                &name_of(id)?,
                direction(hook),
            )?;
            None
        };
        self.attached.insert((id, hook), link);
        Ok(())
    }

    fn link(&mut self, id: InterfaceId, hook: Hook, program: &str) -> Result<FdLink> {
        let Some(path) = self.pin_path(id, hook) else {
            return self.link_program(id, hook, program, None);
        };
        let pinned = PinnedLink::from_pin(&path).ok().map(FdLink::from);
        if let Some(Ok(link)) = pinned.map(|old| self.link_program(id, hook, program, Some(old))) {
            return Ok(link);
        }
        // Any pin that is left belongs to a device that has gone.
        pins::remove_link(&path);
        Ok(self.link_program(id, hook, program, None)?.pin(path)?.into())
    }

    fn link_program(
        &mut self,
        id: InterfaceId,
        hook: Hook,
        name: &str,
        old: Option<FdLink>,
    ) -> Result<FdLink> {
        if hook == Hook::Xdp {
            let program = object::xdp(&mut self.ebpf, name)?;
            let link = match old {
                Some(old) => program.attach_to_link(old.try_into()?),
                None => program.attach_to_if_index(id.0, XdpMode::Driver),
            }?;
            return Ok(program.take_link(link)?.try_into()?);
        }
        let program = object::classifier(&mut self.ebpf, name)?;
        let link = match old {
            Some(old) => program.attach_to_link(old.try_into()?),
            // First, since a program that accepts a packet hides it from those behind.
            None => program.attach_with_options(
                &name_of(id)?,
                direction(hook),
                TcAttachOptions::TcxOrder(LinkOrder::first()),
            ),
        }?;
        Ok(program.take_link(link)?.try_into()?)
    }

    /// Also serves for what an earlier controller attached.
    pub fn detach(&mut self, id: InterfaceId, hook: Hook) {
        self.pin_path(id, hook).iter().for_each(|path| pins::remove_link(path));
        self.attached.remove(&(id, hook));
        if hook != Hook::Xdp {
            detach_filter(id, hook);
        }
    }
}

fn direction(hook: Hook) -> TcAttachType {
    if hook == Hook::Egress { TcAttachType::Egress } else { TcAttachType::Ingress }
}

fn attach_filter(
    program: &mut SchedClassifier,
    interface: &str,
    direction: TcAttachType,
) -> Result<()> {
    // The qdisc may be there already. If it is not, attaching says so.
    _ = tc::qdisc_add_clsact(interface);
    let replace = |priority| {
        let old =
            SchedClassifierLink::attached(interface, direction, priority, FILTER_HANDLE, None);
        program.attach_to_link(old.ok()?).ok()
    };
    // An earlier filter of ours must go, even if a better priority has come free since.
    let mut outcome =
        FILTER_PRIORITIES.into_iter().find_map(replace).context("no priority is free");
    for priority in FILTER_PRIORITIES {
        let options =
            TcAttachOptions::Netlink(NlOptions { priority, handle: FILTER_HANDLE, classid: None });
        outcome =
            outcome.or_else(|_| Ok(program.attach_with_options(interface, direction, options)?));
    }
    // Dropping the link would detach the filter, which is to outlive this process.
    std::mem::forget(program.take_link(outcome?)?);
    Ok(())
}

pub fn detach_filter(id: InterfaceId, hook: Hook) {
    if has_tcx() {
        return;
    }
    let Ok(name) = name_of(id) else { return };
    for priority in FILTER_PRIORITIES {
        if let Ok(filter) =
            SchedClassifierLink::attached(&name, direction(hook), priority, FILTER_HANDLE, None)
        {
            _ = aya::programs::Link::detach(filter);
        }
    }
}
