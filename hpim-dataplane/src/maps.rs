//! aya's typed maps, over the layouts of `hpim-ebpf-common`.

use std::io;

use anyhow::{Result, anyhow};
use aya::maps::{HashMap, IterableMap, Map, MapData, MapError, PerCpuHashMap, PerCpuValues};
use bytemuck::Pod;
use hpim_ebpf_common::DropCounters;
use hpim_linux::InterfaceIndex;

use crate::sys;

/// Lets aya take any type that bytemuck has checked.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Plain<T>(T);

// SAFETY: `bytemuck::Pod` promises what aya needs: no padding, and any bytes make a valid value.
unsafe impl<T: Pod> aya::Pod for Plain<T> {}

/// Fails if the map is of another kind, or its keys or values have another size.
pub fn typed<T: TryFrom<Map, Error = MapError>>(data: MapData) -> Result<T> {
    Ok(Map::from_map_data(data)?.try_into()?)
}

fn possible_cpus() -> Result<usize> {
    aya::util::nr_cpus().map_err(|(path, error)| anyhow!("cannot read {path}: {error}"))
}

/// The kernel's own error, which says more than aya's "the call failed".
fn kernel_error(error: MapError) -> io::Error {
    match error {
        MapError::SyscallError(failed) => failed.io_error,
        other => io::Error::other(other),
    }
}

pub struct HashTable<K, V>(HashMap<MapData, Plain<K>, Plain<V>>);

impl<K: Pod, V: Pod> HashTable<K, V> {
    pub fn new(data: MapData) -> Result<Self> {
        typed(data).map(Self)
    }

    pub fn get(&self, key: K) -> Option<V> {
        self.0.get(&Plain(key), 0).ok().map(|value| value.0)
    }

    pub fn set(&mut self, key: K, value: V) -> io::Result<()> {
        self.0.insert(Plain(key), Plain(value), 0).map_err(kernel_error)
    }

    /// An entry that is absent already is no error.
    pub fn remove(&mut self, key: K) -> io::Result<()> {
        match self.0.remove(&Plain(key)).map_err(kernel_error) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }

    /// Visits every entry. aya's iterator would take two system calls for each.
    pub fn read_all(&self, visit: impl FnMut(K, V)) -> io::Result<()> {
        sys::read_hash_map(self.0.map(), visit)
    }
}

/// So many words for each CPU and interface.
pub struct PerCpuTable<const N: usize>(PerCpuHashMap<MapData, u32, [u64; N]>);

/// What the programs have dropped on each interface.
pub type DropTable = PerCpuTable<{ size_of::<DropCounters>() / size_of::<u64>() }>;

impl<const N: usize> PerCpuTable<N> {
    pub fn new(data: MapData) -> Result<Self> {
        typed(data).map(Self)
    }

    /// Starts an interface at zero, unless an earlier controller did.
    pub fn add(&mut self, id: InterfaceIndex) -> Result<()> {
        if self.0.get(&id.0, 0).is_err() {
            let zeros = PerCpuValues::try_from(vec![[0; N]; possible_cpus()?])?;
            self.0.insert(id.0, zeros, 0).map_err(kernel_error)?;
        }
        Ok(())
    }

    pub fn remove(&mut self, id: InterfaceIndex) {
        // An entry that stays is harmless, since no program runs on the interface any more.
        _ = self.0.remove(&id.0);
    }

    /// The sums over all CPUs.
    pub fn totals(&self, id: InterfaceIndex) -> [u64; N] {
        let mut totals = [0; N];
        if let Ok(per_cpu) = self.0.get(&id.0, 0) {
            for counters in per_cpu.iter() {
                totals.iter_mut().zip(counters).for_each(|(total, count)| *total += count);
            }
        }
        totals
    }
}
