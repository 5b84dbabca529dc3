//! What the router last told its neighbors about a tree. Messages follow from the difference
//! between this and the derived state, so none can be forgotten or sent twice.

use smallvec::SmallVec;

use super::derive::{Role, View};
use crate::link::{Letter, Session};
use crate::wire::Statement;
use crate::{Address, InterfaceId, Interfaces, Rpc, Sg};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Interest<A> {
    interface: InterfaceId,
    to: A,
    /// A neighbor forgets our interest when it resynchronizes.
    session: Option<Session>,
    interested: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Said<A> {
    advertised: Option<Rpc>,
    /// Where it was not advertised. A new interface is not among these, since a Sync covers it.
    except_on: Interfaces,
    interests: SmallVec<[Interest<A>; 1]>,
}

impl<A: Address> Said<A> {
    pub fn nothing() -> Self {
        Self { advertised: None, except_on: SmallVec::new(), interests: SmallVec::new() }
    }

    pub fn upstream_on(&self, interface: InterfaceId) -> Option<Rpc> {
        self.advertised.filter(|_| !self.except_on.contains(&interface))
    }

    /// News from a neighbor may mean that it dropped the tree in between, and our interest with it.
    pub fn restate_to(&mut self, interface: InterfaceId, neighbor: A) {
        self.interests.retain(|said| (said.interface, said.to) != (interface, neighbor));
    }

    /// Posts the messages that bring the neighbors up to `view`.
    pub fn update(
        &mut self,
        sg: Sg<A>,
        view: &View<A>,
        mut post: impl FnMut(InterfaceId, Letter<A>),
    ) {
        let mut next = Self { advertised: view.forwarding.advertised, ..Self::nothing() };
        let originator = view.root.is_some_and(|root| root.originator);
        for branch in &view.branches {
            let interface = branch.interface;
            if branch.role != Role::NonRoot {
                next.except_on.push(interface);
            }
            let upstream = next.advertised.filter(|_| branch.role == Role::NonRoot);
            let upstream_changed = upstream != self.upstream_on(interface);
            if upstream_changed {
                let statement =
                    upstream.map_or(Statement::IamNoLongerUpstream, Statement::IamUpstream);
                post(interface, Letter { to: None, sg, statement });
            }
            let interested = match branch.role {
                Role::Root if !originator => view.interested,
                Role::NonRoot | Role::Boundary if upstream.is_none() => false,
                _ => continue,
            };
            let Some((to, _)) = branch.best else { continue };
            let interest = Interest { interface, to, session: branch.best_session, interested };
            // An IamNoLongerUpstream resets our interest to the default.
            if upstream_changed || !self.interests.contains(&interest) {
                let statement =
                    if interested { Statement::Interest } else { Statement::NoInterest };
                post(interface, Letter { to: Some(to), sg, statement });
            }
            next.interests.push(interest);
        }
        *self = next;
    }
}
