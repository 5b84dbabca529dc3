//! Attaching the programs to interfaces. A program of an earlier controller is replaced in one step.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Result;
use aya::Ebpf;
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::tc::TcAttachOptions;
use aya::programs::{LinkOrder, TcAttachType, XdpMode};
use hpim_proto::InterfaceId;

use super::pins::{self, Hook};
use super::{clsact, object};

/// What the kernel calls a BPF link. Here a link is always a network interface.
type Attachment = FdLink;

/// One loaded copy of the programs, and where they are attached.
pub struct Programs {
    ebpf: Ebpf,
    pin_folder: Option<PathBuf>,
    /// None for a `clsact` filter, which has no descriptor.
    attached: BTreeMap<(InterfaceId, Hook), Option<Attachment>>,
}

impl Programs {
    pub fn new(ebpf: Ebpf, pin_folder: Option<PathBuf>) -> Self {
        Self { ebpf, pin_folder, attached: BTreeMap::new() }
    }

    #[cfg(test)]
    pub fn ebpf(&mut self) -> &mut Ebpf {
        &mut self.ebpf
    }

    fn pin_path(&self, id: InterfaceId, hook: Hook) -> Option<PathBuf> {
        Some(self.pin_folder.as_ref()?.join(pins::attachment_name(id, hook)))
    }

    pub fn attach(&mut self, id: InterfaceId, hook: Hook, ethernet: bool) -> Result<()> {
        if self.attached.contains_key(&(id, hook)) {
            return Ok(());
        }
        let program = match (hook, ethernet) {
            (Hook::Xdp, _) => "hpim_xdp",
            (Hook::Ingress, true) => "hpim_eth_in",
            (Hook::Ingress, false) => "hpim_ip_in",
            (Hook::Egress, true) => "hpim_eth_out",
            (Hook::Egress, false) => "hpim_ip_out",
        };
        let attachment = if hook == Hook::Xdp || clsact::has_tcx() {
            Some(self.attach_and_pin(id, hook, program)?)
        } else {
            clsact::attach(object::classifier(&mut self.ebpf, program)?, id, side(hook))?;
            None
        };
        self.attached.insert((id, hook), attachment);
        Ok(())
    }

    fn attach_and_pin(&mut self, id: InterfaceId, hook: Hook, program: &str) -> Result<Attachment> {
        let Some(path) = self.pin_path(id, hook) else {
            return self.attach_or_replace(id, hook, program, None);
        };
        if let Ok(pinned) = PinnedLink::from_pin(&path)
            && let Ok(attachment) = self.attach_or_replace(id, hook, program, Some(pinned.into()))
        {
            return Ok(attachment);
        }
        // Any pin that is left belongs to a device that has gone.
        pins::remove_attachment(&path);
        Ok(self.attach_or_replace(id, hook, program, None)?.pin(path)?.into())
    }

    fn attach_or_replace(
        &mut self,
        id: InterfaceId,
        hook: Hook,
        name: &str,
        old: Option<Attachment>,
    ) -> Result<Attachment> {
        if hook == Hook::Xdp {
            let program = object::xdp(&mut self.ebpf, name)?;
            let attached = match old {
                Some(old) => program.attach_to_link(old.try_into()?),
                None => program.attach_to_if_index(id.0, XdpMode::Driver),
            }?;
            return Ok(program.take_link(attached)?.try_into()?);
        }
        let program = object::classifier(&mut self.ebpf, name)?;
        let attached = match old {
            Some(old) => program.attach_to_link(old.try_into()?),
            // Ours goes first, since a program that accepts a packet hides it from those behind.
            None => program.attach_with_options(
                &clsact::name_of(id)?,
                side(hook),
                TcAttachOptions::TcxOrder(LinkOrder::first()),
            ),
        }?;
        Ok(program.take_link(attached)?.try_into()?)
    }

    /// Also detaches what an earlier controller attached.
    pub fn detach_xdp(&mut self, id: InterfaceId) {
        self.detach(id, Hook::Xdp);
    }

    /// Also detaches what an earlier controller attached.
    pub fn detach_all(&mut self, id: InterfaceId) {
        for hook in [Hook::Xdp, Hook::Ingress, Hook::Egress] {
            self.detach(id, hook);
        }
        clsact::detach(id);
    }

    fn detach(&mut self, id: InterfaceId, hook: Hook) {
        if let Some(path) = self.pin_path(id, hook) {
            pins::remove_attachment(&path);
        }
        self.attached.remove(&(id, hook));
    }
}

fn side(hook: Hook) -> TcAttachType {
    if hook == Hook::Egress { TcAttachType::Egress } else { TcAttachType::Ingress }
}
