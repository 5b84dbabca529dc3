//! Taking over the maps of layout 1 without losing a packet or a count.
//!
//! 1. The maps that have not changed are pinned in the new folder too, and so serve both layouts.
//! 2. Flows and fanouts are written anew, while the old programs go on forwarding. The outputs are
//!    converted later, as those of layout 2 are.
//! 3. The attachments move into the new folder. From this step on, that is the forwarding plane.
//! 4. The programs are replaced as at any restart.
//! 5. The old counters are added to the new, the old rings are emptied, and the old folder goes.
//!
//! If the controller exits on the way, the next one begins again at step 1, or at step 4.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result};
use aya::maps::{MapData, RingBuf};
use bytemuck::{Pod, Zeroable};
use hpim_ebpf_common::{Fanout, FlowEntry, FlowKey, LONGEST_XDP_PACKET, ReportHeader, ReportKind};

use crate::flows::{CounterBlocks, Counters, FlowTable, Flows, sg_of};
use crate::mapped_array::MappedArray;
use crate::maps::{self, HashTable};
use crate::pins::{self, Pins};
use crate::rings::Rings;
use crate::sys;

const UNCHANGED_MAPS: [&str; 6] =
    ["CONTROL", "OUTPUTS", "OUTPUT_SETS", "LINKS", "LINK_SLOTS", "DROPS"];
const SLOTS_PER_BLOCK: u32 = 8192;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct OldState {
    fanout: u32,
    opening: u16,
    watched: u16,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct OldAdvertisement {
    active: u32,
    preference: u32,
    metric: u32,
    reserved: u32,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct OldFanout {
    input: u32,
    output_set: u32,
    output_count: u16,
    smallest_mtu: u16,
    highest_ttl_threshold: u8,
    set_ttl: u8,
    refusal: u8,
    flags: u8,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct OldReportHeader {
    key: FlowKey,
    input: u32,
    output: u32,
    length: u32,
    segment_size: u32,
}

pub struct Layout1 {
    folder: PathBuf,
}

impl Layout1 {
    /// Does step 1, if the folder has an upgrade to begin. Call it once the pins are prepared.
    pub fn find(pins: &Pins) -> Result<Option<Self>> {
        let old = Self { folder: pins.layout_1() };
        if !old.folder.exists() {
            return Ok(None);
        }
        if old.is_forwarding() {
            for name in UNCHANGED_MAPS {
                old.map(name)?.pin(pins.layout().join(name))?;
            }
        }
        Ok(Some(old))
    }

    /// Whether step 3 is still to come.
    fn is_forwarding(&self) -> bool {
        pins::attachments_in(&self.folder).exists()
    }

    fn map(&self, name: &str) -> Result<MapData> {
        let path = self.folder.join(name);
        MapData::from_pin(&path).with_context(|| format!("cannot open {}", path.display()))
    }

    pub fn flow_capacity(&self) -> Result<u32> {
        Ok(self.map("STATES")?.info()?.max_entries())
    }

    /// Each flow with its old slot.
    fn flows(&self) -> Result<Vec<(FlowKey, u32)>> {
        let mut flows = Vec::new();
        HashTable::new(self.map("FLOWS")?)?.read_all(|key, slot| flows.push((key, slot)))?;
        Ok(flows)
    }

    /// Steps 2 and 3.
    pub fn convert(
        &self,
        table: &mut FlowTable,
        counters: &mut CounterBlocks,
        fanouts: &MappedArray<Fanout>,
        attachments: &Path,
    ) -> Result<()> {
        if !self.is_forwarding() {
            return Ok(());
        }
        let states = MappedArray::<OldState>::new(&self.map("STATES")?)?;
        let advertised = MappedArray::<OldAdvertisement>::new(&self.map("ADVERTISED")?)?;
        let old_fanouts = MappedArray::<OldFanout>::new(&self.map("PLANS")?)?;
        for (slot, (key, old_slot)) in (1..).zip(self.flows()?) {
            let (state, advertisement) = (states.get(old_slot), advertised.get(old_slot));
            fanouts.set(state.fanout, old_fanouts.get(state.fanout).into());
            counters.wait_for(slot)?;
            let entry = FlowEntry {
                key,
                slot,
                fanout: state.fanout,
                watched: (state.watched != 0).into(),
                advertised: (advertisement.active != 0).into(),
                preference: advertisement.preference,
                metric: advertisement.metric,
                ..FlowEntry::default()
            };
            table.set(Instant::now(), entry)?;
        }
        Ok(fs::rename(pins::attachments_in(&self.folder), attachments)?)
    }

    /// Step 5. No old program may be attached any more.
    pub fn finish(self, flows: &mut Flows, rings: &mut Rings) -> Result<()> {
        sys::wait_for_running_programs();
        let pins = (0..).map_while(|number| self.map(&format!("COUNTERS-{number}")).ok());
        let blocks =
            pins.map(|pin| MappedArray::<Counters>::new(&pin)).collect::<Result<Vec<_>>>()?;
        for (key, slot) in self.flows()? {
            let Some(block) = blocks.get((slot / SLOTS_PER_BLOCK) as usize) else { continue };
            // Each CPU has a stretch of the block.
            for index in (slot % SLOTS_PER_BLOCK..block.len()).step_by(SLOTS_PER_BLOCK as usize) {
                flows.add_earlier_counts(sg_of(&key), block.get(index));
                // So that the next controller does not add them again, if this one exits now.
                block.set(index, Counters::default());
            }
        }
        for name in ["UNKNOWN", "OVERSIZE"] {
            let mut ring: RingBuf<MapData> = maps::typed(self.map(name)?)?;
            while let Some(record) = ring.next() {
                if let Some((head, packet)) = record.split_at_checked(size_of::<OldReportHeader>())
                {
                    rings.add(bytemuck::pod_read_unaligned::<OldReportHeader>(head).into(), packet);
                }
            }
        }
        fs::remove_dir_all(&self.folder)
            .with_context(|| format!("cannot remove {}", self.folder.display()))
    }
}

impl From<OldFanout> for Fanout {
    fn from(old: OldFanout) -> Self {
        let was_on_xdp = old.refusal == Self::ACCEPT
            && old.flags & Self::TO_STACK == 0
            && (old.output_set != Self::NO_SET || old.output_count == 0);
        Self {
            input: old.input,
            // Layout 1 had neither VLANs nor bonds on XDP.
            input_device: if was_on_xdp { old.input } else { 0 },
            output_set: old.output_set,
            flags: old.flags,
            refusal: old.refusal,
            set_ttl: old.set_ttl,
            highest_ttl_threshold: old.highest_ttl_threshold,
            output_count: old.output_count,
            longest_packet: old.smallest_mtu.min(LONGEST_XDP_PACKET),
            input_vlan: 0,
            cpus: u16::MAX,
            ..Self::zeroed()
        }
    }
}

impl From<OldReportHeader> for ReportHeader {
    fn from(old: OldReportHeader) -> Self {
        let OldReportHeader { key, input, output, length, segment_size } = old;
        let kind = match (input, length, output) {
            (0, ..) => ReportKind::ListenersChanged,
            (_, 0, _) => ReportKind::Seen,
            (.., 0) => ReportKind::Held,
            _ => ReportKind::TooBig,
        };
        Self { detail: output, length, segment_size, ..Self::new(kind, key, input) }
    }
}
