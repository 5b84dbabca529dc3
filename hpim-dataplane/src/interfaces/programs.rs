//! Attaching the programs to interfaces. A program of an earlier controller is replaced in one step.

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::{fmt, io};

use anyhow::{Result, anyhow};
use aya::Ebpf;
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::tc::TcAttachOptions;
use aya::programs::{LinkOrder, TcAttachType, XdpMode};
use hpim_linux::InterfaceIndex;
use hpim_linux::netlink::why_xdp_is_refused;

use crate::pins::{self, Hook};
use crate::{clsact, object, sys};

const XDP_PROGRAM: &str = "hpim_xdp";

/// The kernel's words for an XDP hook that is not free.
#[derive(Debug)]
pub struct HookInUse(String);

impl fmt::Display for HookInUse {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

/// What a device's TC programs must expect.
#[derive(Clone, Copy)]
pub enum Medium {
    Ethernet,
    Ip,
    Overlay,
}

impl Medium {
    pub fn with_mac(mac: Option<[u8; 6]>) -> Self {
        mac.map_or(Self::Ip, |_| Self::Ethernet)
    }
}

/// One loaded copy of the programs, and where they are attached.
pub struct Programs {
    ebpf: Ebpf,
    fingerprint: u64,
    pin_folder: Option<PathBuf>,
    /// None for a `clsact` filter, which has no descriptor.
    attached: BTreeMap<(InterfaceIndex, Hook), Option<FdLink>>,
}

impl Programs {
    pub fn new(ebpf: Ebpf, pin_folder: Option<PathBuf>) -> Result<Self> {
        let fingerprint = object::fingerprint(&ebpf)?;
        Ok(Self { ebpf, fingerprint, pin_folder, attached: BTreeMap::new() })
    }

    pub fn fingerprint(&self) -> u64 {
        self.fingerprint
    }

    pub fn ebpf(&mut self) -> &mut Ebpf {
        &mut self.ebpf
    }

    fn pin_path(&self, id: InterfaceIndex, hook: Hook) -> Option<PathBuf> {
        Some(self.pin_folder.as_ref()?.join(pins::attachment_name(id, hook)))
    }

    /// Whether the device has the XDP program of this controller or an earlier one. A pin can
    /// outlive its device, and another may have the index by now.
    pub fn has_xdp(&self, id: InterfaceIndex) -> bool {
        match self.pin_path(id, Hook::Xdp) {
            Some(path) => sys::device_of_pinned_xdp(&path).is_ok_and(|device| device == id.0),
            None => self.attached.contains_key(&(id, Hook::Xdp)),
        }
    }

    /// The error has the driver's own words, where it gives any.
    pub fn attach_xdp(&mut self, id: InterfaceIndex) -> Result<()> {
        self.attached.remove(&(id, Hook::Xdp));
        let error = match self.attach_and_pin(id, Hook::Xdp, XDP_PROGRAM) {
            Ok(interface) => {
                self.attached.insert((id, Hook::Xdp), Some(interface));
                return Ok(());
            }
            Err(error) => error,
        };
        let program = object::xdp(&mut self.ebpf, XDP_PROGRAM)?.fd()?;
        let why = why_xdp_is_refused(id, program.as_fd());
        let why = why.unwrap_or_else(|| error.root_cause().to_string());
        match error.root_cause().downcast_ref().and_then(io::Error::raw_os_error) {
            Some(libc::EBUSY | libc::EEXIST) => Err(anyhow!(HookInUse(why))),
            _ => Err(anyhow!(why)),
        }
    }

    pub fn attach_to_relay(&mut self, id: InterfaceIndex) -> Result<()> {
        if !self.attached.contains_key(&(id, Hook::Xdp)) {
            let attachment = self.attach_and_pin(id, Hook::Xdp, "hpim_xdp_relay")?;
            self.attached.insert((id, Hook::Xdp), Some(attachment));
        }
        Ok(())
    }

    pub fn attach_tc(&mut self, id: InterfaceIndex, hook: Hook, medium: Medium) -> Result<()> {
        if self.attached.contains_key(&(id, hook)) {
            return Ok(());
        }
        let program = match (hook, medium) {
            (Hook::Underlay, Medium::Ip) => "peers_ip_in",
            (Hook::Underlay, _) => "peers_eth_in",
            (Hook::Egress, Medium::Ethernet) => "hpim_eth_out",
            (Hook::Egress, Medium::Ip) => "hpim_ip_out",
            (Hook::Egress, Medium::Overlay) => "hpim_vxlan_out",
            (_, Medium::Ethernet) => "hpim_eth_in",
            (_, Medium::Ip) => "hpim_ip_in",
            (_, Medium::Overlay) => "hpim_vxlan_in",
        };
        let handle = if hook == Hook::Underlay { clsact::UNDERLAY } else { clsact::ROUTER };
        let attachment = if clsact::has_tcx() {
            Some(self.attach_and_pin(id, hook, program)?)
        } else {
            clsact::attach(object::classifier(&mut self.ebpf, program)?, id, side(hook), handle)?;
            None
        };
        self.attached.insert((id, hook), attachment);
        Ok(())
    }

    fn attach_and_pin(&mut self, id: InterfaceIndex, hook: Hook, program: &str) -> Result<FdLink> {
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
        id: InterfaceIndex,
        hook: Hook,
        name: &str,
        old: Option<FdLink>,
    ) -> Result<FdLink> {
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
    pub fn detach_xdp(&mut self, id: InterfaceIndex) {
        self.detach(id, Hook::Xdp);
    }

    /// Also detaches what an earlier controller attached.
    pub fn detach_tc(&mut self, id: InterfaceIndex) {
        for hook in [Hook::Ingress, Hook::Egress] {
            self.detach(id, hook);
        }
        clsact::detach(id, clsact::ROUTER);
    }

    pub fn detach_underlay(&mut self, id: InterfaceIndex) {
        self.detach(id, Hook::Underlay);
        clsact::detach(id, clsact::UNDERLAY);
    }

    fn detach(&mut self, id: InterfaceIndex, hook: Hook) {
        if let Some(path) = self.pin_path(id, hook) {
            pins::remove_attachment(&path);
        }
        self.attached.remove(&(id, hook));
    }
}

fn side(hook: Hook) -> TcAttachType {
    if hook == Hook::Egress { TcAttachType::Egress } else { TcAttachType::Ingress }
}
