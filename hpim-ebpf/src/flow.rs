//! Looking a flow up, and counting its packets.

use aya_ebpf::Global;
use aya_ebpf::helpers::{bpf_get_smp_processor_id, bpf_jiffies64, bpf_ktime_get_coarse_ns};
use hpim_ebpf_common::{FlowEntry as Layout, FlowKey, MAX_FANOUTS};

use crate::maps;
use crate::protect::Ticket;
use crate::shared::{Control, Fanout, FlowEntry, FlowRecord, Shared};

/// The number of entries in the flow table. The controller sets it.
#[unsafe(no_mangle)]
static FLOW_TABLE_LEN: Global<u32> = Global::new(0);

/// Stands for the tick in which the controller's lease was last found to run, and for that lease.
static LAST_CHECK: Shared<u64> = Shared::new(0);

/// A flow that the controller has installed.
pub struct Known {
    pub entry: &'static FlowEntry,
    pub fanout: &'static Fanout,
    pub fanout_index: u32,
    pub slot: u32,
    pub ticket: Ticket,
}

/// For a protected flow, `find_leg` must do what [`find_leg`](crate::protect::find_leg) does.
#[inline(always)]
pub fn look_up(key: &FlowKey, find_leg: impl FnOnce(u32) -> u64) -> Option<Known> {
    let entry = find(key)?;
    // Read once, since the controller may store another fanout at any time.
    let word = entry.slot.get();
    let (slot, mut fanout_index, mut ticket) = (word as u32, (word >> 32) as u32, Ticket::NONE);
    if slot == 0 {
        return None;
    }
    if fanout_index >= MAX_FANOUTS {
        let leg = find_leg(fanout_index >> Layout::PROTECTION_SHIFT);
        fanout_index = if leg == 0 { fanout_index % MAX_FANOUTS } else { leg as u32 };
        ticket = Ticket((leg >> 32) as u32);
    }
    Some(Known { entry, fanout: maps::fanout(fanout_index)?, fanout_index, slot, ticket })
}

#[inline(always)]
fn find(key: &FlowKey) -> Option<&'static FlowEntry> {
    let (home, words) = (key.home(FLOW_TABLE_LEN.load()), key.words());
    for probe in 0..Layout::PROBES {
        let Some(entry) = maps::flow_entry(home + probe) else { break };
        let difference = |word: usize| entry.key[word].get() ^ words[word];
        if difference(0) | difference(1) | difference(2) | difference(3) == 0 {
            return Some(entry);
        }
    }
    maps::flow_entry(maps::overflow_position(key)?.get())
}

impl Fanout {
    /// The TTL that a packet counts as having arrived with.
    #[inline(always)]
    pub fn effective_ttl(&self, ttl: u8) -> u8 {
        match self.set_ttl.get() {
            0 => ttl,
            replacement => replacement,
        }
    }
}

impl Known {
    #[inline(always)]
    pub fn record(&self) -> Option<&'static FlowRecord> {
        maps::flow_record(self.slot)
    }

    #[inline(always)]
    pub fn count_accepted(&self, cpu: u32, packets: u32, bytes: u32) {
        if let Some(tally) = maps::tally(self.slot, cpu) {
            tally.packets.count(packets.into());
            tally.bytes.count(bytes.into());
        } else if let Some(record) = self.record() {
            record.packets.fetch_add(packets.into());
            record.bytes.fetch_add(bytes.into());
        }
    }

    /// Writes only a change, so that CPUs which share a flow need not pass its line around.
    #[inline(always)]
    pub fn note_detour(&self, detour: u8) {
        if self.entry.detour.get() != detour {
            self.entry.detour.set(detour);
        }
    }
}

#[inline(always)]
pub fn cpu() -> u32 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_get_smp_processor_id() }
}

#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_ktime_get_coarse_ns() }
}

/// [`now`] changes only with this. Reading the clock is a call, and reading the tick is not.
#[inline(always)]
pub fn tick() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_jiffies64() }
}

/// None once the controller has been gone for too long.
#[inline(always)]
pub fn live_control() -> Option<&'static Control> {
    let control = maps::control()?;
    let until = control.alive_until.get();
    let stamp = tick() ^ until;
    if LAST_CHECK.get() != stamp {
        if now() >= until {
            return None;
        }
        LAST_CHECK.set(stamp);
    }
    Some(control)
}
