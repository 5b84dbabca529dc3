//! Querier election and General Queries (RFC 9776, 6.6.2; RFC 9777, 7.6.2).

use std::collections::VecDeque;
use std::time::Duration;

use super::compatibility::Compatibility;
use super::timing::Timing;
use super::{MembershipNotice, Message, Query, Version, advertisement, codec};
use crate::base::{Address, Context, Envelope, Event, Instant, Notice, Protocol, earliest};

/// When the carrier is back, the gaps between queries double from the first to the last. Together
/// they outlast the 30 s for which spanning tree blocks a port.
const FIRST_GAP: Duration = Duration::from_millis(500);
const LAST_GAP: Duration = Duration::from_secs(16);

/// The router that queries in our place, and what its queries say.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct OtherQuerier<A> {
    address: A,
    until: Instant,
    /// Zero if not given.
    robustness: u8,
    /// Zero if not given.
    interval: Duration,
    response: Duration,
}

/// How this router finds out whether any member remains after a leave.
#[derive(Clone, Copy, Debug)]
pub enum Asking {
    /// It sends specific queries at once.
    AsQuerier,
    /// It sends them if the querier does not. That one may be restarting, or not know the group.
    AsNonQuerier,
    /// It may send no query. If the querier sends none either, General Queries must do.
    AsListener(Option<GeneralQueries>),
    /// No answer could keep the group.
    Impossible,
}

/// The last General Queries, as many as the Robustness Variable says.
#[derive(Clone, Copy, Debug)]
pub struct GeneralQueries {
    pub first_asked: Instant,
    /// When the time to answer them ends.
    pub answered: Instant,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Querier<A> {
    other: Option<OtherQuerier<A>>,
    compatibility: Compatibility<A>,
    /// Runs while we are the querier.
    next_query: Option<Instant>,
    /// Runs while we are not.
    next_advertisement: Option<Instant>,
    /// A General Query outside the schedule.
    extra_query: Option<Instant>,
    last_query: Instant,
    startup_queries: u8,
    /// The next of the short gaps after an outage.
    gap: Option<Duration>,
    /// When a router that only listens says that nobody queries.
    warning: Option<Instant>,
    /// When all hosts have had time to answer a General Query. `None` until one is asked.
    answered: Option<Instant>,
    /// While we may not query: the last General Queries and their Max Response Times, newest first.
    overheard: VecDeque<(Instant, Duration)>,
}

impl<A: Address> Querier<A> {
    pub fn new() -> Self {
        Self {
            other: None,
            compatibility: Compatibility::new(),
            next_query: None,
            next_advertisement: None,
            extra_query: None,
            last_query: Instant::START,
            startup_queries: 0,
            gap: None,
            warning: None,
            answered: None,
            overheard: VecDeque::new(),
        }
    }

    /// Begins the election, in which every router first takes itself for the querier.
    pub fn start(&mut self, cx: &mut Context<'_, A>) {
        self.startup_queries = cx.options.membership.robustness;
        if may_query(cx) {
            return self.take_over(cx);
        }
        let until = cx.now + self.timing(cx).other_querier_present();
        if let Some(other) = &mut self.other {
            other.until = until;
        }
        self.warning = (self.other.is_none() && !cx.options.membership.querier).then_some(until);
        (self.next_query, self.extra_query) = (None, None);
        self.next_advertisement = cx.interface.address.map(|_| cx.now);
    }

    fn take_over(&mut self, cx: &mut Context<'_, A>) {
        cx.report(Event::Querier(cx.id, cx.address()));
        (self.other, self.next_advertisement, self.warning) = (None, None, None);
        self.next_query = Some(cx.now);
    }

    /// Starts after an outage. The switch may not be forwarding yet, so the queries are repeated.
    pub fn resume(&mut self, cx: &mut Context<'_, A>) {
        self.gap = Some(FIRST_GAP);
        self.start(cx);
    }

    /// Tells the link of new settings.
    pub fn reconfigure(&mut self, cx: &mut Context<'_, A>) {
        let outranked = self.other.is_some_and(|other| rank(other.address) < rank(cx.address()));
        match (self.is_us(), may_query(cx)) {
            (true, true) => self.next_query = Some(cx.now),
            (false, true) if outranked => {}
            _ => self.start(cx),
        }
    }

    pub fn is_us(&self) -> bool {
        self.next_query.is_some()
    }

    pub fn asking(&self, cx: &Context<'_, A>) -> Asking {
        if may_query(cx) {
            return if self.is_us() { Asking::AsQuerier } else { Asking::AsNonQuerier };
        }
        let first = self.overheard.get(usize::from(self.timing(cx).robustness) - 1);
        let answered = self.overheard.iter().map(|&(asked, response)| asked + response).max();
        let general = |(&(first_asked, _), answered)| GeneralQueries { first_asked, answered };
        Asking::AsListener(first.zip(answered).map(general))
    }

    pub fn other(&self) -> Option<A> {
        self.other.map(|other| other.address)
    }

    /// Our own settings, but for what the querier dictates.
    pub fn timing(&self, cx: &Context<'_, A>) -> Timing {
        let (options, timers) = (&cx.options.membership, &cx.settings.timers);
        let mut timing = Timing {
            version: self.compatibility.version(cx),
            robustness: options.robustness.max(1),
            query_interval: timers.query_interval,
            query_response: options.query_response(timers),
            last_member: options.last_member,
        };
        if let Some(other) = self.other {
            if other.robustness > 0 {
                timing.robustness = other.robustness;
            }
            if !other.interval.is_zero() {
                timing.query_interval = other.interval;
            }
            timing.query_response = timing.query_response.max(other.response);
        }
        timing.for_hosts(timing.version)
    }

    /// Whether every host has had time to answer a General Query since [`Self::await_answers`].
    pub fn is_answered(&self, now: Instant) -> bool {
        self.answered.is_some_and(|answered| answered <= now)
    }

    pub fn await_answers(&mut self) {
        self.answered = None;
    }

    /// A further query may make a host put off its answer to the first.
    fn note_query(&mut self, now: Instant, max_response: Duration) {
        if !self.is_answered(now) {
            self.answered = self.answered.max(Some(now + max_response));
        }
    }

    /// Handles another sender's General Query.
    pub fn handle_query(&mut self, cx: &mut Context<'_, A>, from: A, query: &Query<A>) {
        self.note_query(cx.now, query.max_response);
        let wins = self.yields_to(cx, from);
        if wins {
            if self.other() != Some(from) {
                cx.report(Event::Querier(cx.id, from));
            }
            if self.is_us() || self.gap.is_some() {
                self.next_advertisement = cx.interface.address.map(|_| cx.now);
                // This query asks the hosts all that ours would have.
                self.extra_query = None;
            }
            (self.next_query, self.gap, self.warning) = (None, None, None);
            let Query { robustness, interval, max_response: response, .. } = *query;
            self.other =
                Some(OtherQuerier { address: from, until: cx.now, robustness, interval, response });
        }
        // Both timers run out together, so that whoever takes over speaks its own version.
        let until = cx.now + self.timing(cx).other_querier_present();
        if let Some(other) = self.other.as_mut().filter(|_| wins) {
            other.until = until;
        }
        self.compatibility.handle_query(cx, from, query.version, until);
        if !may_query(cx) {
            self.overheard.push_front((cx.now, query.max_response));
            self.overheard.truncate(self.timing(cx).robustness.into());
        }
    }

    fn yields_to(&self, cx: &Context<'_, A>, from: A) -> bool {
        // A router that is about to yield does not displace a querier that is still heard.
        let soon = cx.now + self.timing(cx).query_interval / 2;
        let outranked =
            self.other.is_some_and(|other| rank(other.address) < rank(from) && other.until > soon);
        !outranked && (!may_query(cx) || rank(from) < rank(cx.address()))
    }

    /// Adds a General Query as soon as `pause` has passed since our last.
    pub fn query_soon(&mut self, now: Instant, pause: Duration) {
        self.extra_query = earliest([self.extra_query, Some(now.max(self.last_query + pause))]);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let other = self.other.map(|other| other.until);
        earliest([other, self.next_query, self.extra_query, self.next_advertisement, self.warning])
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_, A>) {
        let now = cx.now;
        let is_due = |at: &mut Instant| *at <= now;
        if self.other.take_if(|other| other.until <= now).is_some() {
            self.startup_queries = 0;
            if may_query(cx) {
                self.take_over(cx);
            } else if !cx.options.membership.querier {
                self.warning = Some(now);
            }
        }
        if self.warning.take_if(is_due).is_some() {
            cx.notify(Notice::Membership(MembershipNotice::NoQuerier));
        }
        let timing = self.timing(cx);
        if self.next_query.take_if(is_due).is_some() {
            self.send_scheduled_query(cx, timing);
        }
        if self.extra_query.take_if(is_due).is_some() && may_query(cx) {
            self.send_general_query(cx, timing);
        }
        // Snooping switches send all data to the querier's port, and to those that advertise.
        if self.next_advertisement.take_if(is_due).is_some() {
            let gap = self.take_gap(advertisement::INTERVAL);
            self.next_advertisement = Some(now + gap.unwrap_or(advertisement::INTERVAL));
            advertisement::send(cx, timing.query_interval, timing.robustness);
        }
    }

    fn take_gap(&mut self, usual: Duration) -> Option<Duration> {
        let gap = self.gap.take().filter(|&gap| gap <= LAST_GAP && gap < usual)?;
        self.gap = Some(2 * gap);
        Some(gap)
    }

    fn send_scheduled_query(&mut self, cx: &mut Context<'_, A>, mut timing: Timing) {
        if let Some(gap) = self.take_gap(timing.query_interval) {
            // The answers must come before the next query, at which Linux draws its delay afresh.
            timing.query_response = timing.query_response.min(gap);
            (self.next_query, self.last_query) = (Some(cx.now + gap), cx.now);
            return send_query(cx, timing, None, &[], false);
        }
        self.startup_queries = self.startup_queries.saturating_sub(1);
        let parts = if self.startup_queries > 0 { 4 } else { 1 };
        self.next_query = Some(cx.now + timing.query_interval / parts);
        self.send_general_query(cx, timing);
    }

    fn send_general_query(&mut self, cx: &mut Context<'_, A>, timing: Timing) {
        (self.last_query, self.extra_query) = (cx.now, None);
        self.note_query(cx.now, timing.query_response);
        send_query(cx, timing, None, &[], false);
    }
}

fn may_query<A: Address>(cx: &Context<'_, A>) -> bool {
    cx.options.membership.querier && cx.can_speak()
}

/// The lowest rank wins. MLD compares interface identifiers, which are the last 64 bits. A snooping
/// switch may query from the unspecified address, and beats no router (RFC 4541, 2.1.1).
fn rank<A: Address>(address: A) -> (bool, u64, A) {
    (address == A::UNSPECIFIED, address.to_u128() as u64, address)
}

/// Sends a query, in as many messages as its sources need.
pub fn send_query<A: Address>(
    cx: &mut Context<'_, A>,
    timing: Timing,
    group: Option<A>,
    sources: &[A],
    suppress: bool,
) {
    // Older queries have no S flag, and IGMPv1 has only General Queries.
    let can_be_said = match timing.version {
        Version::Joins => group.is_none(),
        Version::Leaves => !suppress,
        Version::SourceFilters => true,
    };
    if !(may_query(cx) && can_be_said) {
        return;
    }
    let ip = Envelope { source: cx.address(), destination: group.unwrap_or(A::ALL_NODES) };
    let max_response = group.map_or(timing.query_response, |_| timing.last_member);
    // The Router Alert option and the fixed fields take at most 20 bytes besides the group.
    let room = cx.interface.mtu.min(u16::MAX.into()).saturating_sub(A::HEADER_LEN + 20 + A::LEN);
    let chunks = sources.chunks((room / A::LEN).max(1));
    for sources in chunks.chain(sources.is_empty().then_some(sources)) {
        let query = Query {
            version: timing.version,
            group,
            sources: sources.to_vec(),
            max_response,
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
