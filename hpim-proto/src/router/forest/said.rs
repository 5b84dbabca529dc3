//! What the router last told its neighbors about a tree. Messages follow from the difference
//! between this and the derived state, so none can be forgotten or sent twice.

use smallvec::SmallVec;

use crate::base::{Address, InterfaceId, Interfaces, Rpc};
use crate::hpim::Session;
use crate::hpim::wire::{AnyStatement, Statement};
use crate::interface::{Announcement, Role, Summary};
use crate::tree::{Assert, Branch, Outcome, Survey};

/// A statement for a link: to one neighbor, or to all.
pub type Post<A> = (InterfaceId, Option<A>, AnyStatement);

/// What the best neighbor on a link was told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Reply<A> {
    interface: InterfaceId,
    to: A,
    /// A neighbor forgets the reply when it resynchronizes. None if it may have forgotten anyway.
    session: Option<Session>,
    statement: AnyStatement,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Said<A> {
    advertised: Option<Rpc>,
    /// Where nothing was announced. A new interface is not among these, since a Sync covers it.
    silent_on: Interfaces,
    /// Where the announcement was another than a plain one of `advertised`.
    exceptions: Vec<(InterfaceId, Announcement)>,
    replies: SmallVec<[Reply<A>; 1]>,
    /// The root on which the router asks for the data. A former root keeps this place, and hears
    /// nothing new, until the new one has acknowledged. Otherwise a router above both could prune
    /// itself in between.
    drawing_on: Option<InterfaceId>,
    pub root_is_moving: bool,
}

impl<A: Address> Said<A> {
    pub fn nothing() -> Self {
        Self {
            advertised: None,
            silent_on: SmallVec::new(),
            exceptions: Vec::new(),
            replies: SmallVec::new(),
            drawing_on: None,
            root_is_moving: false,
        }
    }

    pub fn announcement_on(&self, interface: InterfaceId) -> Option<Announcement> {
        let exception = self.exceptions.iter().find(|&&(id, _)| id == interface);
        let usual = self.advertised.filter(|_| self.silent_on.binary_search(&interface).is_err());
        exception.map(|&(_, it)| it).or(usual.map(|rpc| Announcement { rpc, warns: false }))
    }

    /// The neighbor that has had a reply there, and so counts on us not to begin forwarding.
    pub fn replied_to(&self, interface: InterfaceId) -> Option<A> {
        self.reply_on(interface).map(|reply| reply.to)
    }

    /// News from a neighbor may mean that it dropped the tree in between, and our reply with it.
    pub fn restate_to(&mut self, interface: InterfaceId, neighbor: A) {
        let replies = self.replies.iter_mut();
        replies
            .filter(|it| (it.interface, it.to) == (interface, neighbor))
            .for_each(|it| it.session = None);
    }

    /// Gives the statements that bring the neighbors up to `outcome`.
    pub fn update(
        &mut self,
        survey: &Survey<'_, A>,
        outcome: &Outcome<A>,
    ) -> SmallVec<[Post<A>; 4]> {
        let mut next = Self { advertised: outcome.forwarding.advertised, ..Self::nothing() };
        let (mut posts, mut root_is_pending) = (SmallVec::new(), false);
        let links = || outcome.branches.iter().zip(&survey.links);
        if let Some((root, link)) = links().find(|(branch, _)| branch.role == Role::Root) {
            self.tell(&mut next, root, link, &mut posts);
            if root.reply.is_some_and(|reply| reply.plain() == Statement::Interest)
                && root.best.is_some()
            {
                next.drawing_on = Some(link.id);
                root_is_pending = self.drawing_on != next.drawing_on
                    && (link.told.is_pending_at_best || !posts.is_empty());
            }
        }
        for (branch, link) in links().filter(|(branch, _)| branch.role != Role::Root) {
            let id = link.id;
            if root_is_pending
                && self.drawing_on == Some(id)
                && branch.assert == Some(Assert::Loser)
            {
                (next.drawing_on, next.root_is_moving) = (Some(id), true);
                next.silent_on.push(id);
                next.replies.extend(self.reply_on(id));
            } else {
                self.tell(&mut next, branch, link, &mut posts);
            }
        }
        next.silent_on.sort_unstable();
        next.replies.sort_unstable_by_key(|reply| reply.interface);
        *self = next;
        posts
    }

    fn reply_on(&self, interface: InterfaceId) -> Option<Reply<A>> {
        let place = self.replies.binary_search_by_key(&interface, |reply| reply.interface).ok()?;
        self.replies.get(place).copied()
    }

    /// Adds what one link has yet to hear to `posts`, and notes it in `next`.
    fn tell(
        &self,
        next: &mut Self,
        branch: &Branch<A>,
        link: &Summary<A>,
        posts: &mut SmallVec<[Post<A>; 4]>,
    ) {
        let id = link.id;
        match branch.announcement {
            announcement
                if announcement
                    == next.advertised.map(|rpc| Announcement { rpc, warns: false }) => {}
            None => next.silent_on.push(id),
            Some(other) => next.exceptions.push((id, other)),
        }
        let reply = link.best().zip(branch.reply).map(|(best, statement)| Reply {
            interface: id,
            to: best.neighbor,
            session: best.session,
            statement,
        });
        next.replies.extend(reply);
        let statement = match branch.announcement {
            None => AnyStatement::Plain(Statement::IamNoLongerUpstream),
            Some(Announcement { rpc, warns: false }) => {
                AnyStatement::Plain(Statement::IamUpstream(rpc))
            }
            Some(Announcement { rpc, warns: true }) => AnyStatement::Overlap(rpc),
        };
        let before = self.reply_on(id);
        // The neighbor that had our last reply must learn that it no longer holds.
        let ended =
            before.filter(|old| Some(old.to) != reply.map(|new| new.to) && link.told.stands_by);
        let ended = ended.filter(|_| branch.announcement.is_some());
        let to_all = branch.announcement != self.announcement_on(id)
            || ended.is_some_and(|old| old.statement.is_plain());
        if to_all || ended.is_some() {
            posts.push((id, ended.map(|old| old.to).filter(|_| !to_all), statement));
        }
        // An announcement or a withdrawal resets our reply.
        if let Some(reply) = reply.filter(|_| to_all || before != reply) {
            posts.push((id, Some(reply.to), reply.statement));
        }
    }
}
