//! `hpim path`: giving this router's counts to whoever asks, and collecting those of others.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use hpim_proto::wire::{HopReport, Hops, Onward, PathId};
use hpim_proto::{InterfaceId, Sg};

use crate::control::query::Reply;
use crate::control::{Answer, HopRow};
use crate::kernel::KernelMirror;
use crate::report::{self, View};
use crate::routing::{Routing, each_family};
use crate::runtime::Clock;

/// A router that has not answered by then counts as silent.
const PATIENCE: Duration = Duration::from_millis(700);

struct Walk {
    until: Instant,
    hops: BTreeMap<Hops, HopRow>,
    reply: Reply,
}

/// The queries that began here.
#[derive(Default)]
pub struct PathWalks(BTreeMap<PathId, Walk>);

impl PathWalks {
    /// The query leaves by `way`, or else by the flow's input.
    pub fn start(
        &mut self,
        clock: Clock,
        routing: &mut Routing,
        (sg, way): (Sg<IpAddr>, Option<InterfaceId>),
        reply: Reply,
    ) {
        let (id, now) = (PathId(RandomState::new().hash_one(clock.now())), clock.protocol_now());
        let [ipv4, ipv6] = each_family!(routing.routers_mut(), |router| {
            Sg::from_ip(sg).filter(|sg| sg.is_routable()).map(|sg| match way {
                Some(way) => router.start_path_by(now, id, sg, way),
                None => router.start_path(now, id, sg),
            })
        });
        let error = match ipv4.or(ipv6) {
            Some(true) => {
                self.0.insert(
                    id,
                    Walk { until: clock.now() + PATIENCE, hops: BTreeMap::new(), reply },
                );
                return;
            }
            Some(false) => "too many paths are being asked for; try again in two seconds".into(),
            None => format!("{sg} is no flow that can be routed; the source comes first"),
        };
        _ = reply.send((Answer::Error(error), None));
    }

    /// Passes this router's answers on, takes in those of others, and ends the walks that are over.
    pub fn advance(
        &mut self,
        clock: Clock,
        kernel: &KernelMirror,
        routing: &mut Routing,
        answers: PathAnswers,
    ) {
        let (now, routes) = (clock.protocol_now(), kernel.routes());
        each_family!(routing.routers_mut(), |router| {
            for (id, report) in &answers.0 {
                router.answer_path(now, *id, report.clone(), &routes);
            }
            while let Some((id, hop)) = router.poll_path_answer() {
                if let Some(walk) = self.0.get_mut(&id) {
                    walk.hops.insert(hop.distance, report::hop_row(hop));
                }
            }
        });
        let over = self.0.extract_if(.., |_, walk| walk.until <= clock.now() || walk.is_whole());
        over.for_each(|(_, walk)| walk.finish());
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.0.values().map(|walk| walk.until).min()
    }
}

impl Walk {
    /// The hops from this router on, up to the first that is missing.
    fn unbroken(&self) -> impl Iterator<Item = &HopRow> {
        (0..=u8::MAX).map_while(|distance| self.hops.get(&Hops(distance)))
    }

    fn is_whole(&self) -> bool {
        self.unbroken().any(|hop| hop.onward != Onward::Parent.to_string())
    }

    fn finish(self) {
        let mut address = None;
        let rows = self.unbroken().map(|hop| HopRow {
            address: std::mem::replace(&mut address, hop.parent),
            ..hop.clone()
        });
        let mut rows = Vec::from_iter(rows);
        // The router that finds a loop is in the list already.
        if let Some(again) = rows.pop_if(|last| last.onward == Onward::Loop.to_string())
            && let Some(last) = rows.last_mut()
        {
            last.onward = again.onward;
        }
        let answer = Answer::Path(rows);
        // The client may have gone.
        _ = self.reply.send((answer, None));
    }
}

/// The queries, from here or from other routers, that await this router's counts.
pub struct PathQuestions(Vec<(PathId, Sg<IpAddr>, Option<InterfaceId>)>);

/// The counts that those queries asked for.
pub struct PathAnswers(Vec<(PathId, HopReport)>);

impl PathQuestions {
    pub fn take(routing: &mut Routing) -> Self {
        let questions = each_family!(routing.routers_mut(), |router| {
            let questions = std::iter::from_fn(|| router.poll_path_question());
            Vec::from_iter(questions.map(|it| (it.id, it.sg.to_ip(), it.asked_on)))
        });
        Self(questions.concat())
    }

    pub fn answer(self, view: &View<'_>) -> PathAnswers {
        let answer = |(id, sg, asked_on)| (id, report::hop_report(view, sg, asked_on));
        PathAnswers(self.0.into_iter().map(answer).collect())
    }
}
