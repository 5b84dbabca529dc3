//! Reading a record's legs.

use hpim_ebpf_common::{Leg, ProtectionRecord};
use hpim_linux::InterfaceIndex;

use crate::fanout_id::FanoutId;

/// The number, the fanout and the counts of each leg that is present, the preferred one first.
pub fn legs(record: &ProtectionRecord) -> impl Iterator<Item = (usize, FanoutId, &Leg)> {
    let (plan, first) = (record.plan, record.plan.preferred());
    let present = [first, first ^ 1].into_iter().filter(move |&leg| plan.has_leg(leg));
    present.filter_map(move |leg| {
        Some((leg, FanoutId((*plan.fanouts.get(leg)?).into()), record.legs.get(leg)?))
    })
}

pub fn input_of(leg: &Leg) -> InterfaceIndex {
    InterfaceIndex(leg.interface as u32)
}
