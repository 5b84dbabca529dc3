//! The few `bpf()` commands that aya lacks.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use aya::maps::MapData;
use bytemuck::Pod;

const MAP_CREATE: i32 = 0;
const MAP_LOOKUP_ELEM: i32 = 1;
const MAP_UPDATE_ELEM: i32 = 2;
const MAP_DELETE_ELEM: i32 = 3;
const OBJ_GET: i32 = 7;
const PROG_QUERY: i32 = 16;
const MAP_LOOKUP_BATCH: i32 = 24;
const MAP_UPDATE_BATCH: i32 = 26;
const MAP_DELETE_BATCH: i32 = 27;
const LINK_DETACH: i32 = 34;
const MAP_TYPE_ARRAY: u32 = 2;
const MAP_TYPE_DEVMAP: u32 = 14;
const TCX_INGRESS: u32 = 46;
const F_MMAPABLE: u32 = 1 << 10;
const F_INNER_MAP: u32 = 1 << 12;

#[repr(C)]
#[derive(Default)]
struct Element {
    map: u32,
    padding: u32,
    key: u64,
    value: u64,
    flags: u64,
}

#[repr(C)]
#[derive(Default)]
struct Batch {
    from: u64,
    next: u64,
    keys: u64,
    values: u64,
    count: u32,
    map: u32,
    flags: [u64; 2],
}

#[repr(C)]
#[derive(Default)]
struct Query {
    interface: u32,
    hook: u32,
    flags: [u32; 2],
    ids: u64,
    count: u32,
    /// The kernel writes a revision here, whatever size it is told.
    rest: [u32; 9],
}

/// # Safety
///
/// Each address in `attributes` must be valid for all that `command` reads and writes there.
unsafe fn bpf<T>(command: i32, attributes: &mut T) -> io::Result<i32> {
    // SAFETY: the kernel touches `attributes` within the size given; the caller answers for the rest.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command, std::ptr::from_mut(attributes), size_of::<T>())
    };
    Ok(nix::errno::Errno::result(result)? as i32)
}

fn address<T: ?Sized>(value: *const T) -> u64 {
    value.cast::<u8>().expose_provenance() as u64
}

pub fn number(fd: impl AsFd) -> u32 {
    fd.as_fd().as_raw_fd() as u32
}

/// A map whose key and value sizes are known, which makes each call on it sound.
pub struct RawMap {
    data: MapData,
    key_size: usize,
    /// For a per-CPU map, that of all CPUs' values.
    value_size: usize,
}

impl RawMap {
    pub fn new(data: MapData) -> anyhow::Result<Self> {
        use aya::maps::MapType::PerCpuHash;
        let info = data.info()?;
        let value_size = match (info.map_type()?, info.value_size() as usize) {
            (PerCpuHash, size) => size.next_multiple_of(8) * possible_cpus()?,
            (_, size) => size,
        };
        Ok(Self { data, key_size: info.key_size() as usize, value_size })
    }

    pub fn fd_number(&self) -> u32 {
        number(self.data.fd())
    }

    /// Checks that the sizes are those of so many entries.
    fn holds(&self, entries: usize, keys: usize, values: Option<usize>) -> io::Result<u32> {
        let fits = keys == entries * self.key_size
            && values.is_none_or(|size| size == entries * self.value_size);
        fits.then_some(self.fd_number()).ok_or(io::ErrorKind::InvalidInput.into())
    }

    pub fn get<K: Pod, V: Pod>(&self, key: &K, values: &mut [V]) -> io::Result<()> {
        let map = self.holds(1, size_of::<K>(), Some(size_of_val(values)))?;
        let mut element = Element {
            map,
            key: address(key),
            value: address(values.as_mut_ptr()),
            ..Element::default()
        };
        // SAFETY: the sizes are the map's, and any bytes make a valid `V`.
        unsafe { bpf(MAP_LOOKUP_ELEM, &mut element) }.map(drop)
    }

    pub fn set<K: Pod, V: Pod>(&self, key: &K, values: &[V]) -> io::Result<()> {
        let map = self.holds(1, size_of::<K>(), Some(size_of_val(values)))?;
        let mut element =
            Element { map, key: address(key), value: address(values), ..Element::default() };
        // SAFETY: the sizes are the map's, and the kernel only reads.
        unsafe { bpf(MAP_UPDATE_ELEM, &mut element) }.map(drop)
    }

    /// An entry that is absent already is no error.
    pub fn remove<K: Pod>(&self, key: &K) -> io::Result<()> {
        let map = self.holds(1, size_of::<K>(), None)?;
        // SAFETY: the key has the map's size, and the kernel only reads it.
        match unsafe {
            bpf(MAP_DELETE_ELEM, &mut Element { map, key: address(key), ..Element::default() })
        } {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }

    /// Sets many entries, or removes them if there are no values. A map of maps waits for running
    /// programs once for all of them.
    pub fn write_batch<K: Pod, V: Pod>(&self, keys: &[K], values: Option<&[V]>) -> io::Result<()> {
        let map = self.holds(keys.len(), size_of_val(keys), values.map(size_of_val))?;
        let command = if values.is_some() { MAP_UPDATE_BATCH } else { MAP_DELETE_BATCH };
        let values = values.map_or(0, |values| address(values));
        let mut batch = Batch {
            keys: address(keys),
            values,
            count: keys.len() as u32,
            map,
            ..Batch::default()
        };
        // SAFETY: both slices hold `count` entries of the map's sizes, and the kernel only reads.
        unsafe { bpf(command, &mut batch) }.map(drop)
    }

    /// Visits each entry of a hash map that is not per-CPU.
    pub fn read_all<K: Pod, V: Pod>(&self, mut visit: impl FnMut(K, V)) -> io::Result<()> {
        const ENTRIES: usize = 1024;
        let (mut keys, mut values) = (vec![K::zeroed(); ENTRIES], vec![V::zeroed(); ENTRIES]);
        let map = self.holds(
            ENTRIES,
            size_of_val(keys.as_slice()),
            Some(size_of_val(values.as_slice())),
        )?;
        let mut position = [0_u32; 16];
        loop {
            let mut batch = Batch {
                from: address(position.as_mut_ptr()),
                next: address(position.as_mut_ptr()),
                keys: address(keys.as_mut_ptr()),
                values: address(values.as_mut_ptr()),
                count: ENTRIES as u32,
                map,
                ..Batch::default()
            };
            // SAFETY: both vectors have room for `count` entries. A hash map's position is a `u32`.
            let outcome = unsafe { bpf(MAP_LOOKUP_BATCH, &mut batch) };
            let is_last =
                outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
            if !is_last {
                outcome?;
            }
            keys.iter()
                .zip(&values)
                .take(batch.count as usize)
                .for_each(|(&key, &value)| visit(key, value));
            if is_last {
                return Ok(());
            }
        }
    }
}

fn create(kind: u32, value_size: usize, entries: u32, flags: u32) -> anyhow::Result<MapData> {
    let mut attributes = [kind, size_of::<u32>() as u32, value_size as u32, entries, flags];
    // SAFETY: the command takes no addresses, and returns a descriptor that nothing else owns.
    let fd = unsafe { OwnedFd::from_raw_fd(bpf(MAP_CREATE, &mut attributes)?) };
    Ok(MapData::from_fd(fd)?)
}

/// Its values are an interface's index and a program's descriptor.
pub fn create_devmap(entries: u32) -> anyhow::Result<MapData> {
    create(MAP_TYPE_DEVMAP, size_of::<[u32; 2]>(), entries, 0)
}

/// An array that can be mapped into memory, and put into a map of maps.
pub fn create_shared_array<T>(entries: u32) -> anyhow::Result<MapData> {
    create(MAP_TYPE_ARRAY, size_of::<T>(), entries, F_MMAPABLE | F_INNER_MAP)
}

pub fn possible_cpus() -> anyhow::Result<usize> {
    aya::util::nr_cpus().map_err(|(path, error)| anyhow::anyhow!("cannot read {path}: {error}"))
}

/// The ids of the programs on an interface's TCX ingress. Unlike aya's query, this works without
/// `CAP_SYS_ADMIN`.
pub fn ingress_programs(interface: u32) -> io::Result<Vec<u32>> {
    // A hook takes no more programs than this.
    let mut ids = [0_u32; 64];
    let (to, count) = (address(ids.as_mut_ptr()), ids.len() as u32);
    let mut query = Query { interface, hook: TCX_INGRESS, ids: to, count, ..Query::default() };
    // SAFETY: `ids` has room for `count` numbers, and the other addresses are null.
    unsafe { bpf(PROG_QUERY, &mut query) }?;
    Ok(ids.into_iter().take(query.count as usize).collect())
}

/// Detaches a pinned link now. Removing the pin alone would do it some time later.
pub fn detach_pinned(path: &Path) -> io::Result<()> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the path is a C string, and the command returns a descriptor that nothing else owns.
    let link = unsafe { OwnedFd::from_raw_fd(bpf(OBJ_GET, &mut [address(path.as_ptr()), 0])?) };
    // SAFETY: the command takes no addresses.
    unsafe { bpf(LINK_DETACH, &mut number(&link)) }.map(drop)
}
