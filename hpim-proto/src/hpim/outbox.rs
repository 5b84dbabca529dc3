//! Reliable delivery of statements about trees, behind a window.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::RangeInclusive;
use std::time::Duration;

use smallvec::SmallVec;

use super::backoff::{Backoff, FIRST_RETRY, LONGEST_RETRY, PATIENCE};
use crate::base::{Address, Instant, Sg, Sn, earliest};
use crate::hpim::wire::{AnyStatement, Statement};

/// Unacknowledged messages for one neighbor. A socket of Linux's default size holds 256.
const WINDOW: usize = 128;
/// The same where all neighbors take bundles. Those have room for this many single messages too.
const BUNDLED_WINDOW: usize = 2048;
/// A neighbor that is merely slow must not be buried in copies, so only this part of the window is
/// sent again at once.
const RESENT_PART: usize = 4;

/// A neighbor that has been silent this long no longer holds back the others on its link.
const LAGGING: Duration = Duration::from_secs(1);

/// However steadily a neighbor catches up, no message waits for it longer than this.
const LONGEST_BACKLOG: Duration = Duration::from_secs(120);

/// A statement and where it goes: to one neighbor, or to all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Letter<A> {
    pub to: Option<A>,
    pub sg: Sg<A>,
    pub statement: AnyStatement,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct InFlight<A> {
    letter: Letter<A>,
    first_sent: Instant,
    last_sent: Instant,
    missing_acks: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Recipient {
    unacknowledged: BTreeSet<Sn>,
    /// It drops our messages until the synchronization has passed SyncSN 0.
    confirmed: bool,
    retry: Backoff,
    /// When it last acknowledged, or began to owe an ACK.
    heard: Instant,
    /// When it last acknowledged the oldest message that it owed.
    progressed: Instant,
    /// It is behind, and catches up at its own pace.
    lagging: bool,
    /// How far the catching up has sent its backlog again.
    resent_up_to: Sn,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Outbox<A> {
    /// The last SN used, for a message or a snapshot.
    pub sn: Sn,
    window: usize,
    /// Letters get their SN as they leave, so one that is superseded while it waits costs nothing.
    waiting: BTreeMap<Sg<A>, SmallVec<[Letter<A>; 1]>>,
    order: VecDeque<Sg<A>>,
    in_flight: BTreeMap<Sn, InFlight<A>>,
    by_tree: BTreeSet<(Sg<A>, Sn)>,
    recipients: BTreeMap<A, Recipient>,
}

impl<A: Address> Outbox<A> {
    pub fn new() -> Self {
        Self {
            sn: Sn::NONE,
            window: WINDOW,
            waiting: BTreeMap::new(),
            order: VecDeque::new(),
            in_flight: BTreeMap::new(),
            by_tree: BTreeSet::new(),
            recipients: BTreeMap::new(),
        }
    }

    pub fn set_bundled(&mut self, all_take_bundles: bool) {
        self.window = if all_take_bundles { BUNDLED_WINDOW } else { WINDOW };
    }

    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty() && self.in_flight.is_empty()
    }

    pub fn checkpoint_sn(&self) -> Sn {
        self.in_flight.keys().next().map_or(self.sn, |oldest| oldest.previous())
    }

    /// Gives a SnapshotSN for `neighbor`. The snapshot stands for all that was sent before it.
    pub fn take_snapshot(&mut self, now: Instant, neighbor: A) -> Sn {
        self.waive_all(neighbor);
        let recipient = Recipient {
            unacknowledged: BTreeSet::new(),
            confirmed: false,
            retry: Backoff::start(now),
            heard: now,
            progressed: now,
            lagging: false,
            resent_up_to: Sn::NONE,
        };
        self.recipients.insert(neighbor, recipient);
        self.sn.advance()
    }

    /// Notes that `neighbor` accepts messages now, and gives those that it has missed.
    pub fn confirm(&mut self, now: Instant, neighbor: A) -> Vec<(Sn, Letter<A>)> {
        let Some(recipient) = self.recipients.get_mut(&neighbor) else { return Vec::new() };
        (recipient.confirmed, recipient.retry, recipient.heard) = (true, Backoff::start(now), now);
        resend(&mut self.in_flight, recipient, now, self.window, |_| true)
    }

    pub fn remove(&mut self, neighbor: A) {
        self.waive_all(neighbor);
        if self.recipients.is_empty() {
            self.waiting.clear();
            self.order = VecDeque::new();
        }
    }

    fn waive_all(&mut self, neighbor: A) {
        let Some(recipient) = self.recipients.remove(&neighbor) else { return };
        for sn in recipient.unacknowledged {
            self.count_ack(sn);
        }
    }

    /// Queues a letter in place of whatever its readers were still to learn about the tree.
    pub fn post(&mut self, letter: Letter<A>) {
        if self.recipients.is_empty() {
            return;
        }
        match letter.to {
            Some(neighbor) => self.waive(neighbor, letter.sg, Sn(u32::MAX)),
            None => {
                for sn in self.in_flight_for(letter.sg, Sn(u32::MAX)) {
                    self.recipients.values_mut().for_each(|to| _ = to.unacknowledged.remove(&sn));
                    self.in_flight.remove(&sn);
                    self.by_tree.remove(&(letter.sg, sn));
                }
            }
        }
        let letters = self.waiting.entry(letter.sg).or_default();
        if letters.is_empty() {
            self.order.push_back(letter.sg);
        }
        letters.retain(|earlier| letter.to.is_some() && earlier.to != letter.to);
        letters.push(letter);
    }

    /// The next letter to send, if the window has room.
    pub fn poll(&mut self, now: Instant) -> Option<(Sn, Letter<A>)> {
        while !self.order.is_empty() && self.has_room() {
            let letter = self.pop_waiting()?;
            if self.is_implied(letter) {
                continue;
            }
            let is_reader = |neighbor: &A| letter.to.is_none_or(|to| to == *neighbor);
            let missing_acks = self.recipients.keys().filter(|to| is_reader(to)).count();
            if missing_acks == 0 {
                continue;
            }
            if let Some(neighbor) = letter.to {
                // A multicast that waited with this letter has left since it was posted.
                self.waive(neighbor, letter.sg, Sn(u32::MAX));
            }
            let sn = self.sn.advance();
            for (_, recipient) in self.recipients.iter_mut().filter(|(to, _)| is_reader(to)) {
                if recipient.unacknowledged.is_empty() {
                    (recipient.retry, recipient.heard) = (Backoff::start(now), now);
                    recipient.lagging = false;
                }
                recipient.unacknowledged.insert(sn);
            }
            let sent = InFlight { letter, first_sent: now, last_sent: now, missing_acks };
            self.in_flight.insert(sn, sent);
            self.by_tree.insert((letter.sg, sn));
            return Some((sn, letter));
        }
        None
    }

    /// A lone neighbor is spared a statement to all if the next one to it says the same. A Standby
    /// does. An Interest says "no longer upstream" too, which is relied on only in a backlog.
    fn is_implied(&self, letter: Letter<A>) -> bool {
        let mut neighbors = self.recipients.keys().copied();
        let (Some(lone), None) = (neighbors.next(), neighbors.next()) else { return false };
        let AnyStatement::Plain(statement) = letter.statement else { return false };
        let implies = |next: &Letter<A>| {
            next.to == Some(lone)
                && (matches!(next.statement, AnyStatement::Standby(_))
                    || (statement == Statement::IamNoLongerUpstream && self.order.len() > WINDOW))
        };
        self.waiting.get(&letter.sg).is_some_and(|next| next.iter().any(implies))
    }

    fn pop_waiting(&mut self) -> Option<Letter<A>> {
        let sg = *self.order.front()?;
        let Entry::Occupied(mut letters) = self.waiting.entry(sg) else { return None };
        let letter = letters.get_mut().remove(0);
        if letters.get().is_empty() {
            letters.remove();
            self.order.pop_front();
            if self.order.is_empty() {
                self.order.shrink_to(WINDOW);
            }
        }
        Some(letter)
    }

    fn has_room(&self) -> bool {
        let has_room = |recipient: &Recipient| recipient.unacknowledged.len() < self.window;
        let keeps_up = |recipient: &&Recipient| recipient.confirmed && !recipient.lagging;
        let mut keeping_up = self.recipients.values().filter(keeps_up).peekable();
        match keeping_up.peek() {
            Some(_) => keeping_up.all(has_room),
            None => self.recipients.values().all(has_room),
        }
    }

    /// The neighbors that have yet to acknowledge what there is to say about the tree, among those
    /// that accept messages.
    pub fn debtors(&self, sg: Sg<A>) -> impl Iterator<Item = A> {
        let waiting = self.waiting.get(&sg).map_or(&[][..], |letters| letters);
        let sent = self.in_flight_for(sg, Sn(u32::MAX));
        let most = if waiting.is_empty() && sent.is_empty() { 0 } else { usize::MAX };
        self.recipients.iter().take(most).filter_map(move |(&address, recipient)| {
            let owes = waiting.iter().any(|letter| letter.to.is_none_or(|to| to == address))
                || sent.iter().any(|sn| recipient.unacknowledged.contains(sn));
            (owes && recipient.confirmed).then_some(address)
        })
    }

    pub fn is_lagging(&self, neighbor: A) -> bool {
        self.recipients.get(&neighbor).is_some_and(|to| to.lagging)
    }

    /// The statements with these SNs for which `neighbor` owes an ACK.
    pub fn owed_among(&self, neighbor: A, runs: &[RangeInclusive<Sn>]) -> Vec<(Sg<A>, Sn)> {
        let Some(recipient) = self.recipients.get(&neighbor) else { return Vec::new() };
        let owed = runs
            .iter()
            .filter(|run| !run.is_empty())
            .flat_map(|run| recipient.unacknowledged.range(run.clone()));
        // Runs that overlap could name each one many times.
        let owed = owed.take(recipient.unacknowledged.len());
        owed.filter_map(|&sn| Some((self.in_flight.get(&sn)?.letter.sg, sn))).collect()
    }

    /// Gives the letters to send again, if the neighbor is catching up.
    pub fn acknowledge(
        &mut self,
        now: Instant,
        neighbor: A,
        statements: &[(Sg<A>, Sn)],
    ) -> Vec<(Sn, Letter<A>)> {
        let oldest = |outbox: &Self| {
            outbox.recipients.get(&neighbor).and_then(|to| to.unacknowledged.first().copied())
        };
        let (oldest_before, mut is_news) = (oldest(self), false);
        for &(sg, sn) in statements {
            // An ACK for something never sent settles nothing.
            if self.in_flight.get(&sn).is_some_and(|sent| sent.letter.sg == sg) {
                self.waive(neighbor, sg, sn);
                is_news = true;
            }
        }
        if !is_news {
            return Vec::new();
        }
        let progressed = oldest(self) != oldest_before;
        let Some(recipient) = self.recipients.get_mut(&neighbor) else { return Vec::new() };
        recipient.heard = now;
        recipient.lagging &= recipient.unacknowledged.len() >= self.window;
        if !progressed {
            return Vec::new();
        }
        (recipient.retry, recipient.progressed) = (Backoff::start(now), now);
        if !recipient.lagging {
            return Vec::new();
        }
        // What went out while it was silent has overrun its socket. Each ACK makes room for more.
        let window = recipient.unacknowledged.iter().take(self.window);
        let next = Vec::from_iter(window.copied().filter(|&sn| sn > recipient.resent_up_to));
        recipient.resent_up_to = next.last().copied().unwrap_or(recipient.resent_up_to);
        let resend_one = |sn: Sn| {
            let sent =
                self.in_flight.get_mut(&sn).filter(|sent| sent.last_sent + FIRST_RETRY <= now)?;
            sent.last_sent = now;
            Some((sn, sent.letter))
        };
        next.into_iter().filter_map(resend_one).collect()
    }

    fn in_flight_for(&self, sg: Sg<A>, up_to: Sn) -> SmallVec<[Sn; 4]> {
        // A range with two ends would search the set twice.
        let onward = self.by_tree.range((sg, Sn::NONE)..);
        onward.take_while(|&&key| key <= (sg, up_to)).map(|&(_, sn)| sn).collect()
    }

    fn waive(&mut self, neighbor: A, sg: Sg<A>, up_to: Sn) {
        for sn in self.in_flight_for(sg, up_to) {
            if self.recipients.get_mut(&neighbor).is_some_and(|to| to.unacknowledged.remove(&sn)) {
                self.count_ack(sn);
            }
        }
    }

    fn count_ack(&mut self, sn: Sn) {
        let Some(sent) = self.in_flight.get_mut(&sn) else { return };
        sent.missing_acks -= 1;
        if sent.missing_acks == 0 {
            self.by_tree.remove(&(sent.letter.sg, sn));
            self.in_flight.remove(&sn);
        }
    }

    /// The letters that are due again, with their original SNs.
    pub fn retransmit(&mut self, now: Instant) -> Vec<(Sn, Letter<A>)> {
        // Each letter backs off too, or a slow neighbor would get them all again after every ACK.
        let is_due = |sent: &InFlight<A>| {
            sent.last_sent + (sent.last_sent - sent.first_sent).clamp(FIRST_RETRY, LONGEST_RETRY)
                <= now
        };
        let mut letters = Vec::new();
        for recipient in self.recipients.values_mut().filter(|to| to.owes_acks()) {
            if recipient.retry.fire(now) {
                let oldest = recipient.unacknowledged.first().and_then(|sn| self.in_flight.get(sn));
                recipient.lagging |= now - recipient.heard >= LAGGING
                    || oldest.is_some_and(|sent| now - sent.first_sent >= PATIENCE);
                recipient.resent_up_to = Sn::NONE;
                letters.extend(resend(
                    &mut self.in_flight,
                    recipient,
                    now,
                    self.window / RESENT_PART,
                    is_due,
                ));
            }
        }
        letters
    }

    /// A neighbor that `answers_probes` is still forwarding, so its controller gets more time.
    pub fn gives_up_at(&self, neighbor: A, answers_probes: bool) -> Option<Instant> {
        let recipient = self.recipients.get(&neighbor)?;
        let first_sent = self.in_flight.get(recipient.unacknowledged.first()?)?.first_sent;
        let patience = if answers_probes { LONGEST_BACKLOG } else { PATIENCE };
        Some((first_sent.max(recipient.progressed) + patience).min(first_sent + LONGEST_BACKLOG))
    }

    pub fn retry_at(&self) -> Option<Instant> {
        earliest(self.recipients.values().map(|to| to.owes_acks().then_some(to.retry.due)))
    }
}

impl Recipient {
    fn owes_acks(&self) -> bool {
        self.confirmed && !self.unacknowledged.is_empty()
    }
}

/// Those of the `most` oldest letters that `recipient` lacks which are due.
fn resend<A: Address>(
    in_flight: &mut BTreeMap<Sn, InFlight<A>>,
    recipient: &Recipient,
    now: Instant,
    most: usize,
    is_due: impl Fn(&InFlight<A>) -> bool,
) -> Vec<(Sn, Letter<A>)> {
    let resend_one = |&sn: &Sn| {
        let sent = in_flight.get_mut(&sn).filter(|sent| is_due(sent))?;
        sent.last_sent = now;
        Some((sn, sent.letter))
    };
    recipient.unacknowledged.iter().take(most).filter_map(resend_one).collect()
}
