//! Taking each packet from only one slave of a bond.
//!
//! XDP runs on the slaves, before the bond drops what those that stand by receive. The controller
//! says which are active, but hears of a failover a moment after the bond has made it.

use crate::flow::{Known, now};
use crate::maps;
use crate::shared::BondSlaves;

/// For so many nanoseconds after a packet, the active slave counts as delivering its flow.
const STILL_DELIVERING: u64 = 50_000_000;

pub enum Slave {
    /// It is active, and no other stands by.
    Alone,
    /// It is active. Call [`note_delivery`] if XDP takes the packet.
    Active,
    /// It stands by, and the active slave gets the same packets. The frame must not go up: if the
    /// bond has just made this slave the active one, TC would forward the packet a second time.
    Twin,
    /// The bond must decide, as after a failover that the controller has yet to hear of.
    Unsure,
}

#[inline(always)]
pub fn judge(flow: &Known, device: u32) -> Slave {
    let Some(bond) = maps::bond_slaves(flow.fanout.input_device.get()) else {
        return Slave::Unsure;
    };
    let bit = bit_of(bond, device);
    let (is_active, standby) = (u32::from(bond.active.get()) & bit != 0, bond.standby.get());
    if is_active {
        return if standby == 0 { Slave::Alone } else { Slave::Active };
    }
    let is_delivered = flow.record().is_some_and(|it| now() < it.heard.get() + STILL_DELIVERING);
    if u32::from(standby) & bit != 0 && is_delivered { Slave::Twin } else { Slave::Unsure }
}

/// Not for a packet that goes up: the bond drops that if it has just turned to another slave.
#[inline(always)]
pub fn note_delivery(flow: &Known) {
    let (Some(record), now) = (flow.record(), now()) else { return };
    // The clock moves once in a tick, so this seldom writes.
    if record.heard.get() != now {
        record.heard.set(now);
    }
}

#[inline(always)]
pub fn has_slave(bond: u32, device: u32) -> bool {
    maps::bond_slaves(bond).is_some_and(|bond| bit_of(bond, device) != 0)
}

/// The slave's bit in the bond's masks, or zero.
#[inline(always)]
fn bit_of(bond: &BondSlaves, device: u32) -> u32 {
    let index = bond.slaves.iter().position(|slave| slave.get() == device);
    index.map_or(0, |index| 1 << index)
}
