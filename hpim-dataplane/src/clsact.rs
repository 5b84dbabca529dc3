//! Before Linux 6.6 there is no TCX, and the TC programs are filters on a `clsact` qdisc.

use std::io;

use anyhow::{Context, Result, ensure};
use aya::programs::tc::{self, NlOptions, SchedClassifierLink, TcAttachOptions, TcHandle};
use aya::programs::{SchedClassifier, TcAttachType};
use aya::util::KernelVersion;
use hpim_linux::InterfaceIndex;
use hpim_linux::netlink::{ingress_filter_programs, qdiscs};
use nix::net::if_::if_indextoname;

/// By these handles hpim knows its own filters.
pub const ROUTER: TcHandle = TcHandle::new(0x6870, 0x696d);
pub const UNDERLAY: TcHandle = TcHandle::new(0x6870, 0x696e);
/// A priority that holds another kind of filter cannot be shared, so several are tried.
const PRIORITIES: std::ops::RangeInclusive<u16> = 1..=4;

pub fn has_tcx() -> bool {
    KernelVersion::current().is_ok_and(|kernel| kernel >= KernelVersion::new(6, 6, 0))
}

/// aya wants an interface's name where it attaches to TC.
pub fn name_of(id: InterfaceIndex) -> Result<String> {
    // For an index that no device has, nix gives an empty name instead of an error.
    let name = if_indextoname(id.0).ok().filter(|name| !name.is_empty());
    Ok(name.context("the interface is gone")?.into_string()?)
}

/// The ids of the programs in the ingress filters of any hpim.
pub fn ingress_programs(id: InterfaceIndex) -> io::Result<Vec<u32>> {
    ingress_filter_programs(id, ROUTER.into())
}

pub fn attach(
    program: &mut SchedClassifier,
    id: InterfaceIndex,
    side: TcAttachType,
    handle: TcHandle,
) -> Result<()> {
    let blocked = qdiscs()?.iter().any(|qdisc| qdisc.interface == id && qdisc.is_ingress_only);
    ensure!(!blocked, "before Linux 6.6 the `ingress` qdisc is in the way; use `clsact` instead");
    let name = name_of(id)?;
    // The qdisc may be there already. If it is not, attaching says so.
    _ = tc::qdisc_add_clsact(&name);
    let replace = |priority| {
        let old = SchedClassifierLink::attached(&name, side, priority, handle, None);
        program.attach_to_link(old.ok()?).ok()
    };
    // An earlier filter of ours is replaced where it is, even if a better priority is free by now.
    let mut outcome = PRIORITIES.into_iter().find_map(replace).context("no priority is free");
    for priority in PRIORITIES {
        let options = TcAttachOptions::Netlink(NlOptions { priority, handle, classid: None });
        outcome = outcome.or_else(|_| Ok(program.attach_with_options(&name, side, options)?));
    }
    // Dropping aya's handle would detach the filter, which is to outlive this process.
    std::mem::forget(program.take_link(outcome?)?);
    Ok(())
}

/// Removes hpim's filters from both sides of an interface.
pub fn detach(id: InterfaceIndex, handle: TcHandle) {
    if has_tcx() {
        return;
    }
    let Ok(name) = name_of(id) else { return };
    for side in [TcAttachType::Ingress, TcAttachType::Egress] {
        for priority in PRIORITIES {
            if let Ok(filter) = SchedClassifierLink::attached(&name, side, priority, handle, None) {
                _ = aya::programs::Link::detach(filter);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_index_that_no_device_has_has_no_name() {
        assert_eq!(name_of(InterfaceIndex(1)).unwrap(), "lo");
        assert!(name_of(InterfaceIndex(i32::MAX as u32)).is_err());
    }
}
