//! What an interface's state machines see of the router.

use super::{
    Address, Change, Event, Family, Instant, InterfaceId, InterfaceOptions, InterfaceSettings,
    Notice, Protocol, Queues, Rejection, Settings, Transmit, Update,
};

pub(crate) struct Context<'a, A> {
    pub now: Instant,
    pub id: InterfaceId,
    pub interface: &'a InterfaceSettings<A>,
    pub options: &'a InterfaceOptions<A>,
    pub settings: &'a Settings,
    pub out: &'a mut Queues<A>,
}

impl<A: Address> Context<'_, A> {
    pub fn address(&self) -> A {
        self.interface.address.unwrap_or(A::UNSPECIFIED)
    }

    /// An overlay has room for all of its peers.
    pub fn neighbor_limit(&self) -> usize {
        self.options.peers.as_ref().map_or(self.settings.limits.neighbors_per_link, |_| usize::MAX)
    }

    /// Whether IGMP or MLD can be sent. Only IGMP may come from the unspecified address.
    pub fn can_speak(&self) -> bool {
        self.interface.address.is_some()
            || (A::FAMILY == Family::V4 && self.options.speaks_unnumbered)
    }

    pub fn transmit(&mut self, protocol: Protocol, destination: A, payload: Vec<u8>) {
        let (interface, source) = (self.id, self.address());
        self.out.transmit(Transmit { interface, protocol, source, destination, payload });
    }

    pub fn report(&mut self, event: Event<A>) {
        self.out.tell(Update::Event(event));
    }

    pub fn notify(&mut self, notice: Notice<A>) {
        self.out.tell(Update::Notice(self.id, notice));
    }

    pub fn record(&mut self, change: Change<A>) {
        self.out.tell(Update::Change(change));
    }

    pub fn reject(&mut self, sender: A, rejection: Rejection) {
        self.report(Event::Rejected(self.id, sender, rejection));
    }
}
