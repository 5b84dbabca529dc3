//! The few `bpf()` commands that aya lacks.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use aya::maps::{MapData, MapType};
use bytemuck::Pod;
use nix::sys::resource::{Resource, getrlimit};

const MAP_CREATE: i32 = 0;
const MAP_LOOKUP: i32 = 1;
const OBJ_GET: i32 = 7;
const OBJ_GET_INFO: i32 = 15;
const PROG_QUERY: i32 = 16;
const MAP_LOOKUP_BATCH: i32 = 24;
const MAP_UPDATE_BATCH: i32 = 26;
const MAP_DELETE_BATCH: i32 = 27;
const LINK_DETACH: i32 = 34;
const MAP_TYPE_DEVMAP: u32 = 14;
const TCX_INGRESS: u32 = 46;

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

fn number(fd: impl AsFd) -> u32 {
    fd.as_fd().as_raw_fd() as u32
}

/// Fails unless the map is of this kind, with keys and values of these types' sizes.
fn check<K, V>(map: &MapData, kind: MapType) -> io::Result<u32> {
    let info = map.info().map_err(io::Error::other)?;
    let fits = info.map_type().is_ok_and(|found| found == kind)
        && info.key_size() as usize == size_of::<K>()
        && info.value_size() as usize == size_of::<V>();
    fits.then(|| number(map.fd())).ok_or(io::ErrorKind::InvalidInput.into())
}

/// Puts maps into an array of maps. The kernel then waits for running programs once for them all,
/// where aya's `set` would wait for each.
pub fn set_inner_maps(outer: &MapData, entries: &[(u32, &MapData)]) -> io::Result<()> {
    let map = check::<u32, u32>(outer, MapType::ArrayOfMaps)?;
    let (indexes, fds): (Vec<u32>, Vec<u32>) =
        entries.iter().map(|&(index, inner)| (index, number(inner.fd()))).unzip();
    let (keys, values) = (address(indexes.as_ptr()), address(fds.as_ptr()));
    let mut batch = Batch { keys, values, count: entries.len() as u32, map, ..Batch::default() };
    // SAFETY: both vectors hold `count` entries of the map's sizes, and the kernel only reads.
    unsafe { bpf(MAP_UPDATE_BATCH, &mut batch) }.map(drop)
}

/// The id of a map in an array of maps, whatever its type.
pub fn inner_map_id(outer: &MapData, index: u32) -> io::Result<u32> {
    let (map, mut id) = (check::<u32, u32>(outer, MapType::ArrayOfMaps)?, 0_u32);
    let mut attributes = [map.into(), address(&raw const index), address(&raw mut id), 0];
    // SAFETY: the key and the value have the map's sizes, and the kernel writes only the value.
    unsafe { bpf(MAP_LOOKUP, &mut attributes) }.map(|_| id)
}

/// Takes maps out of an array of maps, with one wait for them all.
pub fn remove_inner_maps(outer: &MapData, indexes: &[u32]) -> io::Result<()> {
    let map = check::<u32, u32>(outer, MapType::ArrayOfMaps)?;
    let mut batch =
        Batch { keys: address(indexes), count: indexes.len() as u32, map, ..Batch::default() };
    // SAFETY: the slice holds `count` keys of the map's size, and the kernel only reads.
    unsafe { bpf(MAP_DELETE_BATCH, &mut batch) }.map(drop)
}

/// Visits each entry of a hash map, reading many with each call.
pub fn read_hash_map<K: Pod, V: Pod>(map: &MapData, mut visit: impl FnMut(K, V)) -> io::Result<()> {
    // The buffers are made for each reading, so they stay small. They must hold a whole bucket.
    let entries = ((64 << 10) / (size_of::<K>() + size_of::<V>())).clamp(32, 1024);
    let map =
        check::<K, V>(map, MapType::Hash).or_else(|_| check::<K, V>(map, MapType::LruHash))?;
    let (mut keys, mut values) = (vec![K::zeroed(); entries], vec![V::zeroed(); entries]);
    let mut position = 0_u32;
    loop {
        let mut batch = Batch {
            from: address(&raw mut position),
            next: address(&raw mut position),
            keys: address(keys.as_mut_ptr()),
            values: address(values.as_mut_ptr()),
            count: entries as u32,
            map,
            ..Batch::default()
        };
        // SAFETY: both vectors have room for `count` entries of the map's sizes, and any bytes make
        // valid ones. A hash map's position is a `u32`.
        let outcome = unsafe { bpf(MAP_LOOKUP_BATCH, &mut batch) };
        let is_last = outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
        if !is_last {
            outcome?;
        }
        for (&key, &value) in keys.iter().zip(&values).take(batch.count as usize) {
            visit(key, value);
        }
        if is_last {
            return Ok(());
        }
    }
}

/// Its values are an interface's index and a program's descriptor. aya creates no devmaps.
pub fn create_devmap(entries: u32) -> anyhow::Result<MapData> {
    let (key_size, value_size) = (size_of::<u32>() as u32, size_of::<[u32; 2]>() as u32);
    let mut attributes = [MAP_TYPE_DEVMAP, key_size, value_size, entries];
    // SAFETY: the command takes no addresses, and returns a descriptor that nothing else owns.
    let fd = unsafe { OwnedFd::from_raw_fd(bpf(MAP_CREATE, &mut attributes)?) };
    Ok(MapData::from_fd(fd)?)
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

fn open_pin(path: &Path) -> io::Result<OwnedFd> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the path is a C string, and the command returns a descriptor that nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(bpf(OBJ_GET, &mut [address(path.as_ptr()), 0])?) })
}

/// Ends a pinned attachment now, which aya cannot. Removing the pin alone ends it some time later.
pub fn detach_pinned(path: &Path) -> io::Result<()> {
    let link = open_pin(path)?;
    // SAFETY: the command takes no addresses.
    unsafe { bpf(LINK_DETACH, &mut number(&link)) }.map(drop)
}

/// The index of the device that a pinned XDP attachment is on, or zero if that has gone.
pub fn device_of_pinned_xdp(path: &Path) -> io::Result<u32> {
    let link = open_pin(path)?;
    // `struct bpf_link_info`: the type, two ids, padding, and the index.
    let mut info = [0_u32; 5];
    let descriptor_and_size = u64::from(number(&link)) | (size_of_val(&info) as u64) << 32;
    // SAFETY: `info` has the size given.
    unsafe { bpf(OBJ_GET_INFO, &mut [descriptor_and_size, address(info.as_mut_ptr())]) }?;
    Ok(info[4])
}

/// Returns once every program that was running has ended.
pub fn wait_for_running_programs() {
    // SAFETY: the call takes no addresses. It waits for an RCU grace period, which programs hold up.
    let result = unsafe { libc::syscall(libc::SYS_membarrier, libc::MEMBARRIER_CMD_GLOBAL, 0, 0) };
    // A kernel with tickless CPUs refuses it.
    if result != 0 {
        std::thread::sleep(crate::index_pool::QUARANTINE);
    }
}

/// The clock that the programs read.
pub fn monotonic_time() -> std::time::Duration {
    nix::time::clock_gettime(nix::time::ClockId::CLOCK_MONOTONIC)
        .map(Into::into)
        .unwrap_or_default()
}

/// Whenever a process with threads outgrows its table of descriptors, all that open one wait for an
/// RCU grace period. The table never shrinks, so opening one high descriptor now spares the loop that.
pub fn enlarge_descriptor_table(any: impl AsFd) {
    /// Enough for the sockets and attachments of every interface, and for every output set.
    const DESCRIPTORS: u64 = 16_384;
    let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft);
    let highest = limit.min(DESCRIPTORS).saturating_sub(1) as i32;
    if let Ok(copy) = nix::fcntl::fcntl(any, nix::fcntl::FcntlArg::F_DUPFD_CLOEXEC(highest)) {
        _ = nix::unistd::close(copy);
    }
}
