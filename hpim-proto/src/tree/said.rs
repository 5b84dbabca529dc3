//! What the router last told its neighbors about a tree. Messages follow from the difference
//! between this and the derived state, so none can be forgotten or sent twice.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use super::derive::View;
use super::{Assert, Branch, Role};
use crate::base::{Address, InterfaceId, Interfaces, Rpc, Sg};
use crate::hpim::wire::Statement;
use crate::hpim::{Letter, Session};
use crate::interface::Interface;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Interest<A> {
    interface: InterfaceId,
    to: A,
    /// A neighbor forgets our interest when it resynchronizes. None if it may have forgotten anyway.
    session: Option<Session>,
    interested: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Said<A> {
    advertised: Option<Rpc>,
    /// Where it was not advertised. A new interface is not among these, since a Sync covers it.
    except_on: Interfaces,
    /// The source's link, if the router has asserted there.
    source_link: Option<InterfaceId>,
    interests: SmallVec<[Interest<A>; 1]>,
    /// The root on which the router asks for the data. A former root keeps this place, and hears
    /// nothing new, until the new one has acknowledged. Otherwise a router above both could prune
    /// itself in between.
    drawing_on: Option<InterfaceId>,
    root_is_moving: bool,
}

impl<A: Address> Said<A> {
    pub fn nothing() -> Self {
        Self {
            advertised: None,
            except_on: SmallVec::new(),
            source_link: None,
            interests: SmallVec::new(),
            drawing_on: None,
            root_is_moving: false,
        }
    }

    pub fn upstream_on(&self, interface: InterfaceId) -> Option<Rpc> {
        if self.source_link == Some(interface) {
            return Some(Rpc::ON_LINK);
        }
        self.advertised.filter(|_| self.except_on.binary_search(&interface).is_err())
    }

    pub fn awaits_acknowledgment(&self) -> bool {
        self.root_is_moving
    }

    /// News from a neighbor may mean that it dropped the tree in between, and our interest with it.
    pub fn restate_to(&mut self, interface: InterfaceId, neighbor: A) {
        for said in &mut self.interests {
            if (said.interface, said.to) == (interface, neighbor) {
                said.session = None;
            }
        }
    }

    /// Posts the messages that bring the neighbors up to `view`. Returns whether any of them is an
    /// announcement to a whole link.
    pub fn update(
        &mut self,
        sg: Sg<A>,
        view: &View<A>,
        interfaces: &mut BTreeMap<InterfaceId, Interface<A>>,
    ) -> bool {
        let mut next = Self { advertised: view.forwarding.advertised, ..Self::nothing() };
        let (mut root_is_pending, mut announced) = (false, false);
        if let Some(root) = view.branches.iter().find(|branch| branch.role == Role::Root)
            && let Some(interface) = interfaces.get_mut(&root.interface)
        {
            announced |= self.tell(&mut next, sg, root, interface);
            if let (Some(true), Some((parent, _))) = (root.interest, root.best) {
                next.drawing_on = Some(root.interface);
                root_is_pending =
                    self.drawing_on != next.drawing_on && interface.is_pending(sg, parent);
            }
        }
        for (branch, interface) in view.branches.iter().zip(interfaces.values_mut()) {
            let id = branch.interface;
            if root_is_pending
                && self.drawing_on == Some(id)
                && branch.assert == Some(Assert::Loser)
            {
                (next.drawing_on, next.root_is_moving) = (Some(id), true);
                next.except_on.push(id);
                next.interests.extend(self.interest_on(id));
            } else if branch.role != Role::Root {
                announced |= self.tell(&mut next, sg, branch, interface);
            }
        }
        next.except_on.sort_unstable();
        next.interests.sort_unstable_by_key(|said| said.interface);
        *self = next;
        announced
    }

    fn interest_on(&self, interface: InterfaceId) -> Option<Interest<A>> {
        let place = self.interests.binary_search_by_key(&interface, |said| said.interface).ok()?;
        self.interests.get(place).copied()
    }

    /// Posts what one link has yet to hear, and notes it in `next`. Returns whether it announced.
    fn tell(
        &self,
        next: &mut Self,
        sg: Sg<A>,
        branch: &Branch<A>,
        interface: &mut Interface<A>,
    ) -> bool {
        let id = branch.interface;
        match (branch.role, branch.advertised) {
            (Role::NonRoot, advertised) if advertised == next.advertised => {}
            (_, None) => next.except_on.push(id),
            (_, Some(_)) => next.source_link = Some(id),
        }
        let interest = branch.best.zip(branch.interest).map(|((to, _), interested)| Interest {
            interface: id,
            to,
            session: branch.best_session,
            interested,
        });
        next.interests.extend(interest);
        let Some(link) = &mut interface.link else { return false };
        let before = self.interest_on(id);
        // A neighbor that was told of our interest no longer counts us as UPSTREAM.
        let hidden = before.is_some_and(|before| Some(before.to) != interest.map(|now| now.to));
        let announce =
            branch.advertised != self.upstream_on(id) || (hidden && branch.advertised.is_some());
        if announce {
            let statement =
                branch.advertised.map_or(Statement::IamNoLongerUpstream, Statement::IamUpstream);
            link.post(Letter { to: None, sg, statement });
        }
        // Either of those two resets our interest.
        if let Some(Interest { to, interested, .. }) = interest
            && (announce || before != interest)
        {
            let statement = if interested { Statement::Interest } else { Statement::NoInterest };
            link.post(Letter { to: Some(to), sg, statement });
        }
        announce
    }
}
