//! The recent events, for `hpim events`.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::SystemTime;

use hpim_proto::{Departure, Detour, InterfaceId, Sg};

/// Each kind has its own room, so that a mass of moved flows does not push out its cause.
const EVENTS_PER_KIND: usize = 1000;

/// An event's place among all since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct EventNumber(pub u64);

/// It is put into words only if somebody asks.
#[derive(Clone, Debug)]
pub enum Happening {
    /// With the group and the host.
    Joined(InterfaceId, IpAddr, IpAddr),
    Left(InterfaceId, IpAddr),
    NeighborSynced(InterfaceId, IpAddr),
    NeighborLost(InterfaceId, IpAddr, Departure),
    PimNeighborFound(InterfaceId, IpAddr),
    DesignatedRouter(InterfaceId, IpAddr),
    /// With the rival.
    AssertLost(InterfaceId, Sg<IpAddr>, IpAddr),
    AssertWon(InterfaceId, Sg<IpAddr>, IpAddr),
    /// With the old input and the new.
    Moved(Sg<IpAddr>, Option<InterfaceId>, Option<InterfaceId>),
    /// With the flow's input, and why that is off the route, unless it is back on it.
    Failover(InterfaceId, Sg<IpAddr>, Option<Detour>),
    /// With a protected flow's first input, and how its inputs fare.
    Inputs(Option<InterfaceId>, Sg<IpAddr>, String),
    /// With its two inputs, and the routers on both of their paths.
    SharedRouters([InterfaceId; 2], Sg<IpAddr>, Vec<String>),
    /// With the flow's input, and what keeps it off XDP.
    Path(Option<InterfaceId>, Sg<IpAddr>, Option<String>),
    /// These three have the flow's input.
    Stopped(Option<InterfaceId>, Sg<IpAddr>),
    Resumed(Option<InterfaceId>, Sg<IpAddr>),
    /// With how much its monitor has found missing.
    Gap(Option<InterfaceId>, Sg<IpAddr>, u64),
    Reload(Reload),
    Drained,
    Undrained,
    /// With what became of the packet.
    Traced(InterfaceId, Sg<IpAddr>, String),
}

#[derive(Clone, Debug)]
pub struct Reload {
    pub is_successful: bool,
    /// The outcome, and then each change and all that it waits for.
    pub lines: Vec<String>,
}

impl Happening {
    pub const TRACE: &str = "trace";
    const RELOAD: &str = "reload";

    pub fn kind(&self) -> &'static str {
        match self {
            Self::Joined(..) => "join",
            Self::Left(..) => "leave",
            Self::NeighborSynced(..)
            | Self::NeighborLost(..)
            | Self::PimNeighborFound(..)
            | Self::DesignatedRouter(..) => "neighbor",
            Self::AssertLost(..) | Self::AssertWon(..) => "assert",
            Self::Moved(..) => "route",
            Self::Failover(..) | Self::Inputs(..) | Self::SharedRouters(..) => "failover",
            Self::Path(..) => "path",
            Self::Stopped(..) => "stopped",
            Self::Resumed(..) => "resumed",
            Self::Gap(..) => "gap",
            Self::Reload(_) => Self::RELOAD,
            Self::Drained | Self::Undrained => "drain",
            Self::Traced(..) => Self::TRACE,
        }
    }
}

pub struct Entry {
    pub number: EventNumber,
    pub time: SystemTime,
    pub happening: Happening,
}

#[derive(Default)]
pub struct Journal {
    last: EventNumber,
    kinds: BTreeMap<&'static str, VecDeque<Entry>>,
    neighbors_lost: BTreeMap<InterfaceId, u64>,
    /// The flows whose stop is still listed, and that have not resumed.
    stopped: BTreeMap<Sg<IpAddr>, EventNumber>,
}

impl Journal {
    /// A flow counts as resumed only if it has stopped.
    pub fn add(&mut self, happening: Happening) {
        let number = EventNumber(self.last.0 + 1);
        match happening {
            Happening::NeighborLost(id, ..) => *self.neighbors_lost.entry(id).or_default() += 1,
            Happening::Stopped(_, sg) => _ = self.stopped.insert(sg, number),
            Happening::Resumed(_, sg) if self.stopped.remove(&sg).is_none() => return,
            _ => {}
        }
        let entries = self.kinds.entry(happening.kind()).or_default();
        if entries.len() == EVENTS_PER_KIND
            && let Some(Entry { number, happening: Happening::Stopped(_, sg), .. }) =
                entries.pop_front()
            && self.stopped.get(&sg) == Some(&number)
        {
            self.stopped.remove(&sg);
        }
        self.last = number;
        entries.push_back(Entry { number, time: SystemTime::now(), happening });
    }

    pub fn last_reload(&self) -> Option<(SystemTime, &Reload)> {
        match self.kinds.get(Happening::RELOAD)?.back()? {
            Entry { time, happening: Happening::Reload(reload), .. } => Some((*time, reload)),
            _ => None,
        }
    }

    pub fn last(&self) -> EventNumber {
        self.last
    }

    /// The oldest first.
    pub fn after(&self, number: EventNumber) -> Vec<&Entry> {
        let of_kinds = self.kinds.values().flat_map(|entries| {
            entries.range(entries.partition_point(|entry| entry.number <= number)..)
        });
        let mut entries = Vec::from_iter(of_kinds);
        entries.sort_by_key(|entry| entry.number);
        entries
    }

    pub fn neighbors_lost(&self, id: InterfaceId) -> u64 {
        self.neighbors_lost.get(&id).copied().unwrap_or(0)
    }

    pub fn forget(&mut self, id: InterfaceId) {
        self.neighbors_lost.remove(&id);
    }
}
