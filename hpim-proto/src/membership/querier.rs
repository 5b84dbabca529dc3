//! Querier election and General Queries (RFC 9776, 6.6.2 and 8; RFC 9777, 7.6.2 and 9).

use std::time::Duration;

use super::{Message, Query, Version, codec};
use crate::router::Context;
use crate::time::earliest;
use crate::wire::Envelope;
use crate::{Address, Event, Instant, Protocol, Timers};

const DEFAULT_ROBUSTNESS: u8 = 2;
pub const LAST_MEMBER_QUERY_INTERVAL: Duration = Duration::from_secs(1);
/// RFC 4286, 3.1.1.
const ADVERTISEMENT_INTERVAL: Duration = Duration::from_secs(20);

/// The timing in force on a link, which the querier dictates.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub robustness: u8,
    query_interval: Duration,
    query_response: Duration,
}

impl Timing {
    pub fn membership_interval(&self) -> Duration {
        self.query_interval * self.robustness.into() + 2 * self.query_response
    }

    pub fn older_host_present(&self) -> Duration {
        self.query_interval * self.robustness.into() + self.query_response
    }

    pub fn last_member_query_time(&self) -> Duration {
        LAST_MEMBER_QUERY_INTERVAL * self.robustness.into()
    }

    fn other_querier_present(&self) -> Duration {
        self.query_interval * self.robustness.into() + self.query_response / 2
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Querier<A> {
    Us { last_query: Instant, next_query: Option<Instant>, startup_queries: u8 },
    Other { address: A, until: Instant, robustness: u8, interval: Duration, advertise: Instant },
}

impl<A: Address> Querier<A> {
    pub fn start(cx: &mut Context<'_, A>) -> Self {
        Self::take_over(cx, DEFAULT_ROBUSTNESS)
    }

    fn take_over(cx: &mut Context<'_, A>, startup_queries: u8) -> Self {
        let next_query = cx.interface.address.map(|_| cx.now);
        cx.out.events.extend(cx.interface.address.map(|own| Event::Querier(cx.id, own)));
        let mut querier = Self::Us { last_query: cx.now, next_query, startup_queries };
        querier.handle_timeout(cx);
        querier
    }

    pub fn other(&self) -> Option<A> {
        match *self {
            Self::Us { .. } => None,
            Self::Other { address, .. } => Some(address),
        }
    }

    pub fn timing(&self, timers: &Timers) -> Timing {
        let (robustness, query_interval) = match *self {
            Self::Us { .. } => (DEFAULT_ROBUSTNESS, timers.query_interval),
            Self::Other { robustness, interval, .. } => (robustness, interval),
        };
        Timing { robustness, query_interval, query_response: timers.query_response() }
    }

    pub fn handle_query(&mut self, cx: &mut Context<'_, A>, from: A, query: &Query<A>) {
        // A snooping switch may query from the unspecified address, and never wins (RFC 4541).
        if from == A::UNSPECIFIED || from > cx.interface.address.unwrap_or(A::MAX) {
            return;
        }
        // A router that is about to yield does not displace a querier that is still heard.
        let timers = &cx.settings.timers;
        if let Self::Other { address, until, interval, .. } = *self
            && address < from
            && until > cx.now + interval / 2
        {
            return;
        }
        let robustness = if query.robustness == 0 { DEFAULT_ROBUSTNESS } else { query.robustness };
        let interval =
            if query.interval.is_zero() { timers.query_interval } else { query.interval };
        let timing = Timing { robustness, query_interval: interval, ..self.timing(timers) };
        let advertise = match *self {
            Self::Us { .. } => cx.now,
            Self::Other { advertise, .. } => advertise,
        };
        if self.other() != Some(from) {
            cx.report(Event::Querier(cx.id, from));
        }
        let until = cx.now + timing.other_querier_present();
        *self = Self::Other { address: from, until, robustness, interval, advertise };
    }

    pub fn query_now(&mut self, cx: &mut Context<'_, A>) {
        if let Self::Us { next_query: Some(next_query), .. } = self {
            *next_query = cx.now;
        }
    }

    /// Brings the next General Query forward, though not to within a second of the last.
    pub fn query_soon(&mut self, now: Instant) {
        if let Self::Us { last_query, next_query: Some(next_query), .. } = self {
            *next_query = now.max(*last_query + Duration::from_secs(1)).min(*next_query);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        match *self {
            Self::Us { next_query, .. } => next_query,
            Self::Other { until, advertise, .. } => earliest([Some(until), Some(advertise)]),
        }
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_, A>) {
        let timing = self.timing(&cx.settings.timers);
        match self {
            Self::Us { last_query, next_query: Some(next_query), startup_queries }
                if *next_query <= cx.now =>
            {
                *last_query = cx.now;
                *startup_queries = startup_queries.saturating_sub(1);
                *next_query =
                    cx.now + timing.query_interval / if *startup_queries > 0 { 4 } else { 1 };
                send_query(cx, timing, None, &[], false);
            }
            Self::Other { until, .. } if *until <= cx.now => *self = Self::take_over(cx, 0),
            // Snooping switches send all data to the querier's port, and to those that advertise.
            Self::Other { advertise, robustness, interval, .. } if *advertise <= cx.now => {
                *advertise = cx.now + ADVERTISEMENT_INTERVAL;
                if let Some(source) = cx.interface.address {
                    let ip = Envelope { source, destination: A::ALL_SNOOPERS };
                    let payload =
                        codec::advertisement(ADVERTISEMENT_INTERVAL, *interval, *robustness, ip);
                    cx.transmit(Protocol::Membership, ip.destination, payload);
                }
            }
            _ => {}
        }
    }
}

/// Sends a query, in as many messages as its sources need.
pub fn send_query<A: Address>(
    cx: &mut Context<'_, A>,
    timing: Timing,
    group: Option<A>,
    sources: &[A],
    suppress: bool,
) {
    let Some(source) = cx.interface.address else { return };
    let ip = Envelope { source, destination: group.unwrap_or(A::ALL_NODES) };
    // The Router Alert option and the fixed fields take at most 20 bytes besides the group.
    let room = cx.interface.mtu.min(u16::MAX.into()).saturating_sub(A::HEADER_LEN + 20 + A::LEN);
    let chunks = sources.chunks((room / A::LEN).max(1));
    for sources in chunks.chain(sources.is_empty().then_some(sources)) {
        let query = Query {
            version: Version::SourceFilters,
            group,
            sources: sources.to_vec(),
            max_response: group.map_or(timing.query_response, |_| LAST_MEMBER_QUERY_INTERVAL),
            suppress,
            robustness: timing.robustness,
            interval: timing.query_interval,
        };
        cx.transmit(
            Protocol::Membership,
            ip.destination,
            codec::encode(&Message::Query(query), ip),
        );
    }
}
