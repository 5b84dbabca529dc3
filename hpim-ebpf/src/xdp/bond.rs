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
    if is_active && standby == 0 {
        return Slave::Active;
    }
    let (Some(record), now) = (flow.record(), now()) else { return Slave::Unsure };
    let heard = record.heard.get();
    if is_active {
        // The clock moves once in a tick, so this seldom writes.
        if heard != now {
            record.heard.set(now);
        }
        Slave::Active
    } else if u32::from(standby) & bit != 0 && now < heard + STILL_DELIVERING {
        Slave::Twin
    } else {
        Slave::Unsure
    }
}

/// The slave's bit in the bond's masks, or zero.
#[inline(always)]
fn bit_of(bond: &BondSlaves, device: u32) -> u32 {
    let index = bond.slaves.iter().position(|slave| slave.get() == device);
    index.map_or(0, |index| 1 << index)
}
