//! What all the router's components work on.

use crate::base::{
    Address, Change, Context, Event, Instant, InterfaceId, Queues, Rib, RuleBook, Settings, Update,
};
use crate::hpim::Link;
use crate::interface::{Call, Interface, InterfaceTable};
use crate::pim::PimLink;
use crate::tree::SharedRouters;

use super::routes::Routes;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Environment<A: Address> {
    pub settings: Settings,
    pub rules: RuleBook<A>,
    pub interfaces: InterfaceTable<A>,
    pub out: Queues<A>,
    pub is_drained: bool,
    /// No other border router goes before this one in sending packets to a rendezvous point.
    pub is_first_registrar: bool,
    pub shared_routers: SharedRouters<A>,
}

impl<A: Address> Environment<A> {
    pub fn new(settings: Settings) -> Self {
        let (interfaces, out) = (InterfaceTable::new(), Queues::new());
        Self {
            settings,
            rules: RuleBook::default(),
            interfaces,
            out,
            is_drained: false,
            is_first_registrar: true,
            shared_routers: SharedRouters::new(),
        }
    }

    pub fn routes<'a>(&'a self, rib: &'a dyn Rib<A>) -> Routes<'a, A> {
        Routes { interfaces: &self.interfaces, rib, rules: &self.rules }
    }

    /// For an interface that has been taken out of the table.
    pub fn call(&mut self, now: Instant, id: InterfaceId) -> Call<'_, A> {
        Call { now, id, settings: &self.settings, out: &mut self.out }
    }

    /// Also serves a suspended interface: Linux may deliver a report before it announces the carrier.
    pub fn with_interface<T>(
        &mut self,
        now: Instant,
        id: InterfaceId,
        act: impl FnOnce(&mut Interface<A>, &mut Call<'_, A>) -> T,
    ) -> Option<T> {
        let mut call = Call { now, id, settings: &self.settings, out: &mut self.out };
        self.interfaces.change(id, |interface| act(interface, &mut call))
    }

    pub fn with_link<T>(
        &mut self,
        now: Instant,
        id: InterfaceId,
        act: impl FnOnce(&mut Link<A>, &mut Context<'_, A>) -> T,
    ) -> Option<T> {
        self.with_interface(now, id, |interface, call| interface.with_link(call, act))?
    }

    pub fn with_pim<T>(
        &mut self,
        now: Instant,
        id: InterfaceId,
        act: impl FnOnce(&mut PimLink<A>, &mut Context<'_, A>) -> T,
    ) -> Option<T> {
        self.with_interface(now, id, |interface, call| interface.with_pim(call, act))?
    }

    pub fn interface_ids(&self) -> Vec<InterfaceId> {
        self.interfaces.running().map(|(id, _)| id).collect()
    }

    pub fn report(&mut self, event: Event<A>) {
        self.out.tell(Update::Event(event));
    }

    pub fn record(&mut self, change: Change<A>) {
        self.out.tell(Update::Change(change));
    }
}
