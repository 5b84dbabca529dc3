//! The highest BootTime in use, kept in a pinned map.
//!
//! A restart loses no packet only if the neighbors accept its BootTime. The map lasts as long as the
//! flows do, and unlike the file, writing it can neither fail nor wait.

use std::path::Path;

use anyhow::Result;
use aya::Ebpf;
use aya::maps::MapData;
use hpim_ebpf_common::BootRecord;
use hpim_proto::BootTime;

use super::mapped_array::MappedArray;
use super::object;
use super::pins::Pins;

const MAP: &str = "BOOT_TIME";

pub struct LastBootTime(MappedArray<BootRecord>);

impl LastBootTime {
    pub(super) fn of(ebpf: &Ebpf) -> Result<Self> {
        MappedArray::new(&object::map(ebpf, MAP)?).map(Self)
    }

    /// What the last run has left in `pin_dir`, if anything.
    pub fn left_in(pin_dir: &Path) -> Option<BootTime> {
        // A folder that another router holds is not the last run's.
        let pins = Pins::claim(pin_dir).ok()?;
        let map = MapData::from_pin(pins.layout().join(MAP)).ok()?;
        let record = MappedArray::<BootRecord>::new(&map).ok()?.get(0);
        (record.boot_time != 0).then_some(BootTime(record.boot_time))
    }

    pub fn set(&self, BootTime(boot_time): BootTime) {
        self.0.set(0, BootRecord { boot_time, reserved: 0 });
    }
}
