//! A simulated router: the real protocol, with a model of what surrounds it.

use std::collections::{BTreeMap, BTreeSet};

use hpim_proto::wire::{Hop, HopReport};
use hpim_proto::{
    Address, Audience, BootTime, Event, Instant, InterfaceId, InterfaceOptions, InterfaceSettings,
    Interfaces, NextHop, Notice, Prefix, Rejection, Rib, Route, Router, RuleBook, Settings, Sg,
    Transmit, Update,
};

use super::plane::Plane;
use crate::{Numbering, PortId};

/// Routes by subnet.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Routes<A> {
    pub best: BTreeMap<A, Route<A>>,
    /// Floating routes, which count while the best one's interfaces have no carrier.
    pub backups: BTreeMap<A, Route<A>>,
    pub down: BTreeSet<InterfaceId>,
}

fn look_up<A: Address>(routes: &BTreeMap<A, Route<A>>, source: A) -> Option<&Route<A>> {
    let (&subnet, route) = routes.range(..=source).next_back()?;
    Prefix::new(subnet, A::PREFIX_LENGTH).contains(source).then_some(route)
}

impl<A: Address> Rib<A> for Routes<A> {
    fn route(&self, source: A) -> Option<Route<A>> {
        let is_up = |route: &&Route<A>| {
            route.next_hops.iter().any(|it| !self.down.contains(&it.interface()))
        };
        let [best, backup] = [&self.best, &self.backups].map(|routes| look_up(routes, source));
        best.filter(is_up).or(backup.filter(is_up)).or(best).cloned()
    }

    fn backups(&self, source: A) -> Interfaces {
        let hops = look_up(&self.backups, source).into_iter().flat_map(|route| &route.next_hops);
        hops.map(NextHop::interface).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Node<A: Address> {
    /// None while it is not running.
    pub router: Option<Router<A>>,
    pub settings: Settings,
    pub interfaces: BTreeMap<PortId, InterfaceSettings<A>>,
    /// A port that is missing here has the defaults.
    pub options: BTreeMap<PortId, InterfaceOptions<A>>,
    pub rules: RuleBook<A>,
    pub is_drained: bool,
    pub routes: Routes<A>,
    pub plane: Plane<A>,
    /// The part of the forwarding plane that sends to the peers of overlays.
    pub audiences: BTreeMap<Sg<A>, Vec<Audience<A>>>,
    /// Whether a forwarding plane runs. It outlives a controller that is killed.
    pub has_plane: bool,
    /// When the counters of each flow and port were last read.
    pub swept: BTreeMap<(Sg<A>, PortId), Instant>,
    pub boot_time: BootTime,
    pub deadline: Option<Instant>,
    pub rejections: Vec<Rejection>,
    pub notices: Vec<Notice<A>>,
    pub neighbors_lost: usize,
    /// The answers to its path queries. A hop counts one packet if it has the flow.
    pub hops: Vec<Hop<A>>,
}

impl<A: Address> Node<A> {
    pub fn new() -> Self {
        Self {
            router: None,
            settings: Settings::default(),
            interfaces: BTreeMap::new(),
            rules: RuleBook::default(),
            is_drained: false,
            routes: Routes {
                best: BTreeMap::new(),
                backups: BTreeMap::new(),
                down: BTreeSet::new(),
            },
            plane: Plane::new(),
            audiences: BTreeMap::new(),
            has_plane: false,
            swept: BTreeMap::new(),
            boot_time: BootTime(1_800_000_000),
            deadline: None,
            rejections: Vec::new(),
            options: BTreeMap::new(),
            notices: Vec::new(),
            neighbors_lost: 0,
            hops: Vec::new(),
        }
    }

    pub fn set_port(&mut self, now: Instant, port: PortId, up: bool) {
        let (down, id) = (&mut self.routes.down, port.interface());
        let has_changed = if up { down.remove(&id) } else { down.insert(id) };
        let Some(router) = &mut self.router else { return };
        if has_changed && !self.routes.backups.is_empty() {
            router.handle_route_change(Prefix::ALL);
        }
        if !up {
            return router.suspend_interface(now, port.interface());
        }
        let (settings, options) =
            (self.interfaces[&port].clone(), self.options.get(&port).cloned());
        router.configure_interface(
            now,
            port.interface(),
            settings,
            options.unwrap_or_default(),
            || {
                self.boot_time = self.boot_time.next();
                self.boot_time
            },
        );
    }

    /// Lets the protocol finish all that is due, and gives what it sends.
    pub fn advance(&mut self, now: Instant, revision: &mut u64) -> Vec<Transmit<A>> {
        self.deadline = None;
        let Some(router) = &mut self.router else { return Vec::new() };
        while let Some(question) = router.poll_path_question() {
            let mut report = HopReport::default();
            report.packets = self.plane.flow(question.sg).is_some().into();
            router.answer_path(now, question.id, report, &self.routes);
        }
        self.hops.extend(std::iter::from_fn(|| router.poll_path_answer()).map(|(_, hop)| hop));
        for (sg, traffic) in self.plane.take_silent(now) {
            router.handle_traffic(now, sg, traffic);
        }
        while self.deadline.is_none_or(|deadline| deadline <= now) {
            router.advance(now, &self.routes);
            self.deadline = router.deadline();
            if self.deadline.is_none() {
                break;
            }
        }
        while let Some(update) = router.poll_update() {
            if let Update::Notice(_, notice) = update {
                self.notices.push(notice);
            }
            // Changes are dropped. As history, they would keep equal states apart in the model checks.
            let Update::Event(event) = update else { continue };
            *revision += u64::from(matches!(event, Event::Flow(..)));
            if let Event::NeighborSynced(id, _) | Event::NeighborLost(id, ..) = event {
                self.plane.neighbors.insert(id, router.neighbors_to_await(id));
            }
            match event {
                Event::Flow(sg, forwarding) => {
                    match router.audiences(sg) {
                        [] => self.audiences.remove(&sg),
                        audiences => self.audiences.insert(sg, audiences.into()),
                    };
                    self.plane.install(sg, forwarding, router.treatment(sg))
                }
                Event::BootTimeRaised(raised) => self.boot_time = self.boot_time.max(raised),
                Event::Rejected(_, _, why) => self.rejections.push(why),
                Event::NeighborLost(..) => self.neighbors_lost += 1,
                Event::NeighborSynced(..) | Event::Querier(..) => {}
            }
        }
        self.deadline = self.deadline.into_iter().chain(self.plane.next_silence()).min();
        std::iter::from_fn(|| router.poll_transmit()).collect()
    }
}
