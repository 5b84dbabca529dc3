//! Asking each router between here and a source what it has counted of a flow.
//!
//! A query goes up the tree, and each answer comes back the same way. So every message is between
//! neighbors, and is signed like any other. Nothing is repeated: whoever asks can ask again.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::environment::Environment;
use super::forest::Forest;
use crate::base::{Address, Instant, InterfaceId, Rib, Sg};
use crate::hpim::wire::{Extension, Hop, HopReport, Hops, Onward, PathId, PathMessage};
use crate::tree::{Branch, Input};

const MOST_ROUTERS: u8 = 32;
/// A router takes so many queries from each interface within the time that it remembers one.
const QUERIES_PER_INTERFACE: usize = 32;
const MEMORY: Duration = Duration::from_secs(2);

/// A query for which the caller is to give this router's counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct PathQuestion<A> {
    /// For [`Router::answer_path`](super::Router::answer_path).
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
    /// Where a query from here is to leave, if not by the flow's input.
    way: Option<InterfaceId>,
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
            self.queries.insert(
                id,
                Query { sg, distance, until, asker, way: None, parent: None, answers_left },
            );
            self.unanswered.push_back(id);
        }
        is_admitted
    }

    pub fn start(&mut self, now: Instant, id: PathId, sg: Sg<A>, way: Option<InterfaceId>) -> bool {
        let is_admitted = self.admit(now, id, (sg, Hops(0)), None);
        self.queries.entry(id).and_modify(|query| query.way = way);
        is_admitted
    }

    pub fn pop_question(&mut self) -> Option<PathQuestion<A>> {
        let id = self.unanswered.pop_front()?;
        let Query { sg, asker, .. } = *self.queries.get(&id)?;
        Some(PathQuestion { id, sg, asked_on: asker.map(|(id, _)| id) })
    }

    pub fn answer(
        &mut self,
        env: &mut Environment<A>,
        now: Instant,
        (id, report): (PathId, HopReport),
        forest: &Forest<A>,
        rib: &dyn Rib<A>,
    ) {
        let Some(&Query { sg, distance, way, .. }) = self.queries.get(&id) else { return };
        let tree = forest.preview(env, now, sg, rib);
        let next = match tree.branches.iter().find(|branch| Some(branch.interface) == way) {
            Some(Branch { interface, best: Some((neighbor, _)), .. }) => {
                Ok((*interface, *neighbor))
            }
            Some(_) => Err(Onward::Source),
            None => next_on_path(env, tree.input, sg, rib),
        };
        let (onward, parent) = match next {
            Err(end) => (end, None),
            Ok(parent @ (root, address))
                if !env
                    .interfaces
                    .link(root)
                    .map(|it| it.extensions_of(address))
                    .unwrap_or_default()
                    .contains(Extension::Path) =>
            {
                (Onward::Unsupported, Some(parent))
            }
            Ok(parent) if distance.0 + 1 == MOST_ROUTERS => (Onward::TooLong, Some(parent)),
            Ok(parent) => (Onward::Parent, Some(parent)),
        };
        let hop = Hop { distance, onward, parent: parent.map(|(_, address)| address), report };
        self.hand_back(env, now, id, Box::new(hop));
        if let Some((root, address)) = parent.filter(|_| onward == Onward::Parent) {
            self.queries.entry(id).and_modify(|query| query.parent = parent);
            let query = PathMessage::Query(sg, Hops(distance.0 + 1));
            env.with_link(now, root, |link, cx| link.send_path(cx, address, id, query));
        }
    }

    pub fn pop_answer(&mut self) -> Option<(PathId, Hop<A>)> {
        self.answers.pop_front().map(|(id, hop)| (id, *hop))
    }

    /// `message` must be authentic, and from a neighbor.
    pub fn handle_message(
        &mut self,
        env: &mut Environment<A>,
        now: Instant,
        from: (InterfaceId, A),
        id: PathId,
        message: PathMessage<A>,
    ) {
        match message {
            PathMessage::Query(sg, distance) => {
                let known = self.queries.get_mut(&id).filter(|query| now < query.until);
                match known {
                    Some(query) if query.distance < distance && query.answers_left > 0 => {
                        query.answers_left -= 1;
                        let (onward, report) = (Onward::Loop, HopReport::default());
                        let hop = Hop { distance, onward, parent: None, report };
                        send_answer(env, now, from, id, Box::new(hop));
                    }
                    _ => _ = self.admit(now, id, (sg, distance), Some(from)),
                }
            }
            PathMessage::Answer(hop) => {
                let is_awaited = |query: &Query<A>| {
                    query.parent == Some(from) && query.distance < hop.distance && now < query.until
                };
                if self.queries.get(&id).is_some_and(is_awaited) {
                    self.hand_back(env, now, id, hop);
                }
            }
        }
    }

    fn hand_back(&mut self, env: &mut Environment<A>, now: Instant, id: PathId, hop: Box<Hop<A>>) {
        let query = self.queries.get_mut(&id).filter(|query| query.answers_left > 0);
        let Some(query) = query else { return };
        query.answers_left -= 1;
        match query.asker {
            None => self.answers.push_back((id, hop)),
            Some(asker) => send_answer(env, now, asker, id, hop),
        }
    }
}

fn send_answer<A: Address>(
    env: &mut Environment<A>,
    now: Instant,
    to: (InterfaceId, A),
    id: PathId,
    hop: Box<Hop<A>>,
) {
    let ((interface, asker), answer) = (to, PathMessage::Answer(hop));
    env.with_link(now, interface, |link, cx| link.send_path(cx, asker, id, answer));
}

/// A flow that has no tree is followed along its unicast route, since that is where it fails.
fn next_on_path<A: Address>(
    env: &Environment<A>,
    input: Input<A>,
    sg: Sg<A>,
    rib: &dyn Rib<A>,
) -> Result<(InterfaceId, A), Onward> {
    let root = input.interface().ok_or(Onward::NoRoute)?;
    if input.is_originator() {
        return Err(Onward::Source);
    }
    let peers = env.interfaces.get(root).into_iter().flat_map(|interface| interface.peers());
    let peers = Vec::from_iter(peers.map(|(address, _)| address));
    let hops = rib.route(sg.source).into_iter().flat_map(|route| route.next_hops);
    let gateways = hops.filter(|hop| hop.interface() == root).filter_map(|hop| hop.gateway());
    let only_peer = peers.first().copied().filter(|_| peers.len() == 1);
    let parent = input.parent.map(|parent| parent.neighbor);
    let mut candidates = parent.into_iter().chain(gateways).chain(only_peer);
    Ok((root, candidates.find(|it| peers.contains(it)).ok_or(Onward::NoNeighbor)?))
}
