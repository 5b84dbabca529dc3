//! The groups that programs on the router itself have joined.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::read;
use std::io;
use std::task::Waker;
use std::time::{Duration, Instant};

use hpim_proto::{Address, Family, InterfaceId, Join};

use crate::runtime::Worker;

/// The router's own stack may leave a group without a report, as older IGMP and MLD hosts do.
const PERIOD: Duration = Duration::from_secs(10);
/// The least time between two readings.
const PAUSE: Duration = Duration::from_millis(10);

pub type JoinsByInterface<A> = BTreeMap<InterfaceId, BTreeSet<Join<A>>>;

/// Reads them from `/proc` on a worker, now and then and when asked.
pub struct LocalListeners<A> {
    worker: Worker<JoinsByInterface<A>>,
    is_reading: bool,
    last_reading: Instant,
    next_reading: Instant,
}

impl<A: Address + Send + 'static> LocalListeners<A> {
    pub fn new(waker: Waker) -> io::Result<Self> {
        let (worker, now) = (Worker::spawn("listeners", waker)?, Instant::now());
        Ok(Self { worker, is_reading: false, last_reading: now, next_reading: now })
    }

    /// Blocks, so it is for the start-up only.
    pub fn read_now(&self) -> JoinsByInterface<A> {
        read_joins()
    }

    pub fn read_soon(&mut self) {
        self.next_reading = self.next_reading.min(self.last_reading + PAUSE);
    }

    /// Begins a reading if one is due, and gives one that has finished.
    pub fn advance(&mut self, now: Instant) -> Option<JoinsByInterface<A>> {
        let finished = self.worker.result();
        self.is_reading &= finished.is_none();
        if !self.is_reading && self.next_reading <= now {
            (self.is_reading, self.last_reading, self.next_reading) = (true, now, now + PERIOD);
            self.worker.submit(read_joins);
        }
        finished
    }

    pub fn deadline(&self) -> Option<Instant> {
        (!self.is_reading).then_some(self.next_reading)
    }
}

/// Each group comes without a source, and again with each source that some socket includes.
fn read_joins<A: Address>() -> JoinsByInterface<A> {
    let suffix = if A::FAMILY == Family::V4 { "" } else { "6" };
    // A family that the kernel lacks has no files, and no listeners.
    let [groups, filters] = ["igmp", "mcfilter"].map(|name| {
        String::from_utf8_lossy(&read(format!("/proc/net/{name}{suffix}")).unwrap_or_default())
            .into_owned()
    });
    let (any_source, specific) =
        (groups_of::<A>(&groups), filters.lines().filter_map(included_source));
    let mut listeners = BTreeMap::<_, BTreeSet<_>>::new();
    for (interface, join) in
        any_source.chain(specific).filter(|(_, join)| join.group.is_routable_group())
    {
        listeners.entry(interface).or_default().insert(join);
    }
    listeners
}

fn hex(word: &str) -> Option<u128> {
    u128::from_str_radix(word.trim_start_matches("0x"), 16).ok()
}

/// IPv6 has a line for each group. IPv4 has one for each device, and its groups indented below.
fn groups_of<A: Address>(text: &str) -> impl Iterator<Item = (InterfaceId, Join<A>)> {
    let mut device = None;
    text.lines().filter_map(move |line| {
        let mut words = line.split_whitespace();
        let first = words.next()?;
        if !line.starts_with('\t') {
            device = first.parse().ok().map(InterfaceId);
        }
        let group = match A::FAMILY {
            Family::V4 => {
                u32::from_be(hex(first).filter(|_| line.starts_with('\t'))? as u32).into()
            }
            Family::V6 => hex(words.nth(1)?)?,
        };
        Some((device?, Join { group: A::from_u128(group), source: None }))
    })
}

fn included_source<A: Address>(line: &str) -> Option<(InterfaceId, Join<A>)> {
    let [index, _, group, source, included, _] = line.split_whitespace().collect::<Vec<_>>()[..]
    else {
        return None;
    };
    let join = Join { group: A::from_u128(hex(group)?), source: Some(A::from_u128(hex(source)?)) };
    (included != "0").then_some((InterfaceId(index.parse().ok()?), join))
}
