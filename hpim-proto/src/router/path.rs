//! Asking each router between here and a source what it has counted of a flow.
//!
//! A query goes up the tree, and each answer comes back the same way. So every message is between
//! neighbors, and is signed like any other. Nothing is repeated: whoever asks can ask again.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::Router;
use crate::base::{Address, Instant, InterfaceId, Rib, Sg};
use crate::hpim::wire::{Extension, Hop, HopReport, Hops, Onward, PathId, PathMessage};

const MOST_ROUTERS: u8 = 32;
/// A router takes so many queries from each interface within the time that it remembers one.
const QUERIES_PER_INTERFACE: usize = 32;
const MEMORY: Duration = Duration::from_secs(2);

/// A query for which the caller is to give this router's counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct PathQuestion<A> {
    /// For [`Router::answer_path`].
    pub id: PathId,
    /// The flow.
    pub sg: Sg<A>,
    /// Where the query came in, unless it began here.
    pub asked_on: Option<InterfaceId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Query<A> {
    sg: Sg<A>,
    distance: Hops,
    until: Instant,
    asker: Option<(InterfaceId, A)>,
    parent: Option<(InterfaceId, A)>,
    answers_left: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Paths<A> {
    queries: BTreeMap<PathId, Query<A>>,
    unanswered: VecDeque<PathId>,
    answers: VecDeque<(PathId, Box<Hop<A>>)>,
}

impl<A: Address> Paths<A> {
    pub fn new() -> Self {
        Self { queries: BTreeMap::new(), unanswered: VecDeque::new(), answers: VecDeque::new() }
    }

    /// A query that is known already is a copy.
    fn admit(
        &mut self,
        now: Instant,
        id: PathId,
        (sg, distance): (Sg<A>, Hops),
        asker: Option<(InterfaceId, A)>,
    ) -> bool {
        self.queries.retain(|_, query| now < query.until);
        self.unanswered.retain(|id| self.queries.contains_key(id));
        let interface = |asker: Option<(InterfaceId, A)>| asker.map(|(id, _)| id);
        let alike = self.queries.values().filter(|it| interface(it.asker) == interface(asker));
        let is_admitted = alike.count() < QUERIES_PER_INTERFACE
            && distance.0 < MOST_ROUTERS
            && !self.queries.contains_key(&id);
        if is_admitted {
            let (until, answers_left) = (now + MEMORY, MOST_ROUTERS);
            self.queries
                .insert(id, Query { sg, distance, until, asker, parent: None, answers_left });
            self.unanswered.push_back(id);
        }
        is_admitted
    }
}

impl<A: Address> Router<A> {
    /// Begins a query here. Returns false if there have been too many.
    pub fn start_path(&mut self, now: Instant, id: PathId, sg: Sg<A>) -> bool {
        self.paths.admit(now, id, (sg, Hops(0)), None)
    }

    /// The next query that waits for [`Self::answer_path`].
    pub fn poll_path_question(&mut self) -> Option<PathQuestion<A>> {
        let id = self.paths.unanswered.pop_front()?;
        let Query { sg, asker, .. } = *self.paths.queries.get(&id)?;
        Some(PathQuestion { id, sg, asked_on: asker.map(|(id, _)| id) })
    }

    /// Answers a query, and passes it on.
    pub fn answer_path(&mut self, now: Instant, id: PathId, report: HopReport, rib: &dyn Rib<A>) {
        let Some(&Query { sg, distance, .. }) = self.paths.queries.get(&id) else { return };
        let (onward, parent) = match self.next_on_path(now, sg, rib) {
            Err(end) => (end, None),
            Ok(parent @ (root, address))
                if !self.extensions(root, address).contains(Extension::Path) =>
            {
                (Onward::Unsupported, Some(parent))
            }
            Ok(parent) if distance.0 + 1 == MOST_ROUTERS => (Onward::TooLong, Some(parent)),
            Ok(parent) => (Onward::Parent, Some(parent)),
        };
        let hop = Hop { distance, onward, parent: parent.map(|(_, address)| address), report };
        self.hand_back(now, id, Box::new(hop));
        if let Some((root, address)) = parent.filter(|_| onward == Onward::Parent) {
            self.paths.queries.entry(id).and_modify(|query| query.parent = parent);
            let query = PathMessage::Query(sg, Hops(distance.0 + 1));
            self.with_link(now, root, |link, cx, _| link.send_path(cx, address, id, query));
        }
    }

    /// The next router that has answered a query from here, this one included.
    pub fn poll_path_answer(&mut self) -> Option<(PathId, Hop<A>)> {
        self.paths.answers.pop_front().map(|(id, hop)| (id, *hop))
    }

    /// `message` must be authentic, and from a neighbor.
    pub(super) fn handle_path(
        &mut self,
        now: Instant,
        from: (InterfaceId, A),
        id: PathId,
        message: PathMessage<A>,
    ) {
        match message {
            PathMessage::Query(sg, distance) => {
                let known = self.paths.queries.get_mut(&id).filter(|query| now < query.until);
                match known {
                    Some(query) if query.distance < distance && query.answers_left > 0 => {
                        query.answers_left -= 1;
                        let (onward, report) = (Onward::Loop, HopReport::default());
                        let hop = Hop { distance, onward, parent: None, report };
                        self.send_answer(now, from, id, Box::new(hop));
                    }
                    _ => _ = self.paths.admit(now, id, (sg, distance), Some(from)),
                }
            }
            PathMessage::Answer(hop) => {
                let is_awaited = |query: &Query<A>| {
                    query.parent == Some(from) && query.distance < hop.distance && now < query.until
                };
                if self.paths.queries.get(&id).is_some_and(is_awaited) {
                    self.hand_back(now, id, hop);
                }
            }
        }
    }

    fn hand_back(&mut self, now: Instant, id: PathId, hop: Box<Hop<A>>) {
        let query = self.paths.queries.get_mut(&id).filter(|query| query.answers_left > 0);
        let Some(query) = query else { return };
        query.answers_left -= 1;
        match query.asker {
            None => self.paths.answers.push_back((id, hop)),
            Some(asker) => self.send_answer(now, asker, id, hop),
        }
    }

    fn send_answer(&mut self, now: Instant, to: (InterfaceId, A), id: PathId, hop: Box<Hop<A>>) {
        let ((interface, asker), answer) = (to, PathMessage::Answer(hop));
        self.with_link(now, interface, |link, cx, _| link.send_path(cx, asker, id, answer));
    }

    /// A flow that has no tree is followed along its unicast route, since that is where it fails.
    fn next_on_path(
        &self,
        now: Instant,
        sg: Sg<A>,
        rib: &dyn Rib<A>,
    ) -> Result<(InterfaceId, A), Onward> {
        let tree = self.tree(now, sg, rib);
        let root = tree.root.ok_or(Onward::NoRoute)?;
        if tree.originator {
            return Err(Onward::Source);
        }
        let peers = self.interfaces.get(&root).into_iter().flat_map(|interface| interface.peers());
        let peers = Vec::from_iter(peers.map(|(address, _)| address));
        let hops = rib.route(sg.source).into_iter().flat_map(|route| route.next_hops);
        let gateways = hops.filter(|hop| hop.interface() == root).filter_map(|hop| hop.gateway());
        let only_peer = peers.first().copied().filter(|_| peers.len() == 1);
        let mut candidates = tree.parent.into_iter().chain(gateways).chain(only_peer);
        Ok((root, candidates.find(|it| peers.contains(it)).ok_or(Onward::NoNeighbor)?))
    }
}
