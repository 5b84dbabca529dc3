//! Finding the routers that a protected flow's two paths share, by the queries of `hpim path`.
//!
//! Routes go by source, so one flow stands for all of its source. One source is looked into at a time.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use hpim_proto::wire::Onward;
use hpim_proto::{Address, InterfaceId, Sg};
use tokio::sync::oneshot;
use tokio::sync::oneshot::error::TryRecvError;

use super::paths::PathWalks;
use crate::control::query::Page;
use crate::control::{Answer, HopRow};
use crate::convert::ToProto;
use crate::monitor::{Happening, SharedRouters};
use crate::routing::{Routing, each_family};
use crate::turn::Turn;

/// With [`MOST_WAYS`], this leaves over half of the queries that a router takes to the operator.
const PAUSE: Duration = Duration::from_millis(700);
const MOST_WAYS: usize = 4;
/// A path can change far above, with no sign here.
const REPEAT: Duration = Duration::from_secs(20);

enum Path {
    Asked(oneshot::Receiver<Page>),
    /// The routers above this one. None if the query did not get to the source.
    Found(Option<Vec<HopRow>>),
}

/// The paths by a flow's first input, and then by each that could be its second.
struct Inquiry {
    sg: Sg<IpAddr>,
    paths: Vec<(InterfaceId, Path)>,
}

#[derive(Default)]
pub struct Disjointness {
    pub found: SharedRouters,
    /// For each source, the inputs that its flow had at the last inquiry, and when the next is due.
    asked: BTreeMap<IpAddr, (Vec<InterfaceId>, Instant)>,
    inquiry: Option<Inquiry>,
    next_look: Option<Instant>,
}

impl Disjointness {
    /// The forwarding plane's readings bring a turn several times a second, so this needs no deadline.
    pub fn advance(&mut self, turn: &mut Turn<'_>, routing: &mut Routing, walks: &mut PathWalks) {
        if let Some(inquiry) = self.inquiry.take_if(Inquiry::is_over) {
            self.conclude(turn, routing, inquiry);
        }
        let now = turn.clock.now();
        if self.inquiry.is_none() && self.next_look.is_none_or(|at| at <= now) {
            self.next_look = Some(now + PAUSE);
            self.inquiry = self.next_flow(turn, routing).map(|(sg, first)| {
                let seconds = each_family!(routing.routers(), |router| {
                    let (now, routes) = (turn.clock.protocol_now(), turn.kernel.routes());
                    Sg::from_ip(sg).map_or(Vec::new(), |sg| router.second_inputs(now, sg, &routes))
                });
                let ways = [first].into_iter().chain(seconds.concat()).take(MOST_WAYS);
                let paths = ways.map(|id| {
                    let (reply, page) = oneshot::channel();
                    walks.start(
                        turn.clock,
                        routing,
                        (sg, Some(id).filter(|&id| id != first)),
                        reply,
                    );
                    (id, Path::Asked(page))
                });
                Inquiry { sg, paths: paths.collect() }
            });
        }
    }

    /// The flow whose source is most overdue, with its first input. Forgets the sources that have none.
    fn next_flow(
        &mut self,
        turn: &Turn<'_>,
        routing: &mut Routing,
    ) -> Option<(Sg<IpAddr>, InterfaceId)> {
        let (mut flows, now) = (BTreeMap::new(), turn.clock.now());
        for flow in turn.dataplane.protected_flows() {
            if !flows.contains_key(&flow.source)
                && let Some(status) =
                    turn.dataplane.protection(flow).filter(|it| it.inputs.len() > 1)
            {
                let inputs = Vec::from_iter(status.inputs.iter().map(|it| it.interface.to_proto()));
                flows.insert(flow.source, (flow.to_proto(), inputs));
            }
        }
        for (source, _) in self.asked.extract_if(.., |source, _| !flows.contains_key(source)) {
            self.found.replace(source, BTreeMap::new());
            tell(routing, source, &[]);
        }
        let due = |(sg, inputs): &(Sg<IpAddr>, Vec<InterfaceId>)| {
            self.asked.get(&sg.source).filter(|(known, _)| known == inputs).map(|&(_, due)| due)
        };
        let (sg, inputs) = flows.into_values().filter(|it| due(it) <= Some(now)).min_by_key(due)?;
        let first = *inputs.first()?;
        self.asked.insert(sg.source, (inputs, now + REPEAT));
        Some((sg, first))
    }

    /// A path that is cut says nothing new, so what was known of it stays.
    fn conclude(&mut self, turn: &mut Turn<'_>, routing: &mut Routing, inquiry: Inquiry) {
        let (sg, mut paths) = (inquiry.sg, inquiry.paths.into_iter());
        let Some((first, Path::Found(Some(main)))) = paths.next() else { return };
        let known = |second| self.found.between(sg.source, [first, second]);
        let shared = BTreeMap::from_iter(paths.filter_map(|(second, path)| {
            let is_shared = |hop: &HopRow| main.iter().any(|it| is_same(it, hop));
            let names = match path {
                Path::Found(Some(hops)) => {
                    hops.into_iter().filter(is_shared).map(|it| it.router).collect()
                }
                _ => known(second)?.to_vec(),
            };
            Some(([first, second], names))
        }));
        let counts = Vec::from_iter(shared.iter().map(|(&[_, id], names)| (id, names.len())));
        let in_use = self.asked.get(&sg.source).and_then(|(inputs, _)| inputs.get(1).copied());
        if let Some(second) = in_use
            && let Some(names) = shared.get(&[first, second])
            && known(second).unwrap_or_default() != names
        {
            turn.journal.add(Happening::SharedRouters([first, second], sg, names.clone()));
        }
        self.found.replace(sg.source, shared);
        tell(routing, sg.source, &counts);
    }
}

/// Routers have no id, and two may have one host name. But a router has one first input and one parent.
fn is_same(a: &HopRow, b: &HopRow) -> bool {
    (&a.router, &a.input, a.parent) == (&b.router, &b.input, b.parent)
}

fn tell(routing: &mut Routing, source: IpAddr, counts: &[(InterfaceId, usize)]) {
    each_family!(routing.routers_mut(), |router| {
        Address::from_ip(source).into_iter().for_each(|it| router.set_shared_routers(it, counts))
    });
}

impl Inquiry {
    /// Takes in the answers that have come.
    fn is_over(&mut self) -> bool {
        for (_, path) in &mut self.paths {
            let Path::Asked(page) = path else { continue };
            let is_whole = |hops: &[HopRow]| {
                hops.last().is_some_and(|it| it.onward == Onward::Source.to_string())
            };
            *path = match page.try_recv() {
                Err(TryRecvError::Empty) => continue,
                Ok((Answer::Path(hops), _)) if is_whole(&hops) => {
                    Path::Found(Some(hops.into_iter().skip(1).collect()))
                }
                _ => Path::Found(None),
            };
        }
        self.paths.iter().all(|(_, path)| matches!(path, Path::Found(_)))
    }
}
