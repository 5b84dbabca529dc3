//! Hellos, the routers that they show, and the election of the designated router (RFC 7761, 4.3).

use std::collections::BTreeMap;
use std::time::Duration;

use super::message::{GenerationId, Hello, LanPruneDelay};
use super::status::NeighborStatus;
use crate::base::{Address, Change, Context, Departure, DrPriority, Instant, Rejection, earliest};

/// For a neighbor that names none.
const DEFAULT_HOLD_TIME: Duration = Duration::from_secs(105);
/// The Holdtime that never runs out.
pub const FOR_EVER: Duration = Duration::from_secs(u16::MAX as u64);
/// A new link may lose its first frames, so the pauses between Hellos begin with this, and double.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// New neighbors get a Hello at once, but no more often than this.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
/// Triggered_Hello_Delay: all routers have answered our first Hello by then, so the election is sure.
const TIME_TO_ANSWER: Duration = Duration::from_secs(5);
/// Of our own addresses, and of each neighbor's. So many fit any Hello.
const MOST_ADDRESSES: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Neighbor<A> {
    hello: Hello<A>,
    since: Instant,
    expires: Option<Instant>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Neighbors<A> {
    routers: BTreeMap<A, Neighbor<A>>,
    generation: GenerationId,
    next_hello: Instant,
    last_hello: Option<Instant>,
    pause: Duration,
    /// Some neighbor may not know us, and would ignore all but a Hello.
    owes_hello: bool,
    /// None once that time has come.
    first_election: Option<Instant>,
    designated: Option<A>,
}

impl<A: Address> Neighbors<A> {
    pub fn new(now: Instant, generation: GenerationId) -> Self {
        Self {
            routers: BTreeMap::new(),
            generation,
            next_hello: now,
            last_hello: None,
            pause: FIRST_PAUSE,
            owes_hello: true,
            first_election: Some(now + TIME_TO_ANSWER),
            designated: None,
        }
    }

    pub fn contains(&self, address: A) -> bool {
        self.routers.contains_key(&address)
    }

    pub fn len(&self) -> usize {
        self.routers.len()
    }

    /// The neighbor that has this among its addresses.
    pub fn owner_of(&self, address: A) -> Option<A> {
        let mut all = self.routers.iter();
        let listing = || all.find(|(_, it)| it.hello.addresses.contains(&address)).map(|it| *it.0);
        Some(address).filter(|&it| self.contains(it)).or_else(listing)
    }

    /// The one that best stands in for a next hop. Another border does so last, or else two would ask
    /// each other.
    pub fn foremost(&self) -> Option<A> {
        let all = self.routers.iter().map(|(&address, it)| (&it.hello, address));
        all.max_by_key(|&(hello, address)| (!hello.is_border, hello.dr_priority, address))
            .map(|(_, address)| address)
    }

    /// The link's DR, which may be this router.
    pub fn designated(&self) -> Option<A> {
        self.designated
    }

    pub fn owes_hello(&self) -> bool {
        self.owes_hello
    }

    /// J/P_Override_Interval: how long a Prune waits for another router to object.
    pub fn time_to_override(&self) -> Duration {
        let own = LanPruneDelay::default();
        let theirs =
            Option::<Vec<_>>::from_iter(self.routers.values().map(|it| it.hello.prune_delay));
        let all = || theirs.iter().flatten().chain([&own]);
        let longest = |of: fn(&LanPruneDelay) -> Duration| all().map(of).max().unwrap_or_default();
        match self.len() {
            0 | 1 => Duration::ZERO,
            _ => longest(|it| it.propagation) + longest(|it| it.override_interval),
        }
    }

    /// Returns whether the sender has come, restarted or gone.
    pub fn handle_hello(&mut self, cx: &mut Context<'_, A>, from: A, mut hello: Hello<A>) -> bool {
        let hold_time = hello.hold_time.unwrap_or(DEFAULT_HOLD_TIME);
        if hold_time.is_zero() {
            return self.remove(cx, from, Departure::Goodbye);
        }
        let old = self.routers.get(&from);
        if old.is_none() && self.len() >= cx.settings.limits.neighbors_per_link {
            cx.reject(from, Rejection::NeighborLimit);
            return false;
        }
        hello.addresses.truncate(MOST_ADDRESSES);
        let same = old.filter(|old| old.hello.generation == hello.generation);
        let (is_new, since) = (same.is_none(), same.map_or(cx.now, |old| old.since));
        // Other addresses change which routes lead to it.
        if same.is_none_or(|old| old.hello.addresses != hello.addresses) {
            cx.out.touch_all();
        }
        let expires = (hold_time < FOR_EVER).then(|| cx.now + hold_time);
        self.routers.insert(from, Neighbor { hello, since, expires });
        if is_new {
            cx.record(Change::PimNeighborFound(cx.id, from));
            self.say_hello_soon(cx.now);
        }
        self.hold_election(cx);
        is_new
    }

    pub fn say_hello_soon(&mut self, now: Instant) {
        let soonest = self.last_hello.map_or(now, |last| last + SHORTEST_PAUSE);
        (self.next_hello, self.owes_hello) = (self.next_hello.min(soonest), true);
    }

    fn remove(&mut self, cx: &mut Context<'_, A>, address: A, why: Departure) -> bool {
        let was_there = self.routers.remove(&address).is_some();
        if was_there {
            cx.record(Change::PimNeighborLost(cx.id, address, why));
            cx.out.touch_all();
            self.hold_election(cx);
        }
        was_there
    }

    /// Gives the neighbors whose Holdtime has run out.
    pub fn expire(&mut self, cx: &mut Context<'_, A>) -> Vec<A> {
        let is_over = |it: &Neighbor<A>| it.expires.is_some_and(|at| at <= cx.now);
        let gone = Vec::from_iter(self.routers.iter().filter(|it| is_over(it.1)).map(|it| *it.0));
        gone.iter().for_each(|&address| _ = self.remove(cx, address, Departure::HoldTimeExpired));
        if self.first_election.take_if(|at| *at <= cx.now).is_some() {
            self.hold_election(cx);
        }
        gone
    }

    /// Forgets all neighbors, and gives the Hello that has them forget us.
    pub fn stop(self, cx: &mut Context<'_, A>) -> Hello<A> {
        for &address in self.routers.keys() {
            cx.record(Change::PimNeighborLost(cx.id, address, Departure::InterfaceStopped));
        }
        self.hello(cx, Duration::ZERO)
    }

    pub fn hold_election(&mut self, cx: &mut Context<'_, A>) {
        let own = (cx.address(), cx.options.pim.as_ref().map(|it| it.dr_priority));
        let winner = self.elect(own);
        let winner = winner.filter(|&it| it != cx.address() || self.first_election.is_none());
        if std::mem::replace(&mut self.designated, winner) != winner {
            winner.into_iter().for_each(|it| cx.record(Change::DesignatedRouter(cx.id, it)));
            cx.out.touch_all();
        }
    }

    fn elect(&self, own: (A, Option<DrPriority>)) -> Option<A> {
        let all = || self.routers.iter().map(|(&it, of)| (it, of.hello.dr_priority)).chain([own]);
        let has_priorities = all().all(|(_, priority)| priority.is_some());
        let rank = |&(address, priority): &(A, Option<DrPriority>)| {
            (priority.filter(|_| has_priorities), address)
        };
        all().max_by_key(rank).map(|(address, _)| address)
    }

    /// The Hello that is due, if any.
    pub fn poll_hello(&mut self, cx: &Context<'_, A>) -> Option<Hello<A>> {
        if cx.now < self.next_hello {
            return None;
        }
        let timers = &cx.settings.timers;
        self.pause = self.pause.min(timers.hello);
        (self.last_hello, self.next_hello) = (Some(cx.now), cx.now + self.pause);
        (self.pause, self.owes_hello) = (2 * self.pause, false);
        Some(self.hello(cx, timers.hold_time()))
    }

    pub fn hello(&self, cx: &Context<'_, A>, hold_time: Duration) -> Hello<A> {
        let others = cx.interface.subnets.iter().map(|it| it.0).filter(|&it| it != cx.address());
        Hello {
            hold_time: Some(hold_time),
            prune_delay: Some(LanPruneDelay::default()),
            dr_priority: cx.options.pim.as_ref().map(|it| it.dr_priority),
            generation: Some(self.generation),
            addresses: others.take(MOST_ADDRESSES).collect(),
            is_border: true,
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let expiries = self.routers.values().map(|it| it.expires);
        earliest(expiries.chain([Some(self.next_hello), self.first_election]))
    }

    pub fn statuses(&self) -> impl Iterator<Item = NeighborStatus<A>> {
        self.routers.iter().map(|(&address, neighbor)| NeighborStatus {
            address,
            dr_priority: neighbor.hello.dr_priority,
            is_designated: self.designated == Some(address),
            since: neighbor.since,
            expires: neighbor.expires,
        })
    }
}
