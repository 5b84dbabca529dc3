//! What an interface's state machines see of the router.

use super::{
    Address, Event, Instant, InterfaceId, InterfaceOptions, InterfaceSettings, Notice, Outputs,
    Protocol, Rejection, Settings, Transmit,
};

/// A caller that never polls for notices loses those past this many.
const MOST_NOTICES: usize = 1024;

pub(crate) struct Context<'a, A> {
    pub now: Instant,
    pub id: InterfaceId,
    pub interface: &'a InterfaceSettings<A>,
    pub options: &'a InterfaceOptions<A>,
    pub settings: &'a Settings,
    pub out: &'a mut Outputs<A>,
}

impl<A: Address> Context<'_, A> {
    pub fn address(&self) -> A {
        self.interface.address.unwrap_or(A::UNSPECIFIED)
    }

    pub fn transmit(&mut self, protocol: Protocol, destination: A, payload: Vec<u8>) {
        let (interface, source) = (self.id, self.address());
        self.out.transmits.push_back(Transmit {
            interface,
            protocol,
            source,
            destination,
            payload,
        });
    }

    pub fn report(&mut self, event: Event<A>) {
        self.out.events.push_back(event);
    }

    pub fn notify(&mut self, notice: Notice<A>) {
        if self.out.notices.len() < MOST_NOTICES {
            self.out.notices.push_back((self.id, notice));
        }
    }

    pub fn reject(&mut self, sender: A, rejection: Rejection) {
        self.report(Event::Rejected(self.id, sender, rejection));
    }
}
