//! The goodbye for an address that the interface no longer has.
//!
//! The first goodbye may be lost, and none leaves while the link is down. The old address would then
//! stay a neighbor for a Hold Time, and go on drawing the streams that it had asked for.

use std::time::Duration;

use super::Link;
use crate::base::{Address, BootTime, Context, Protocol, Transmit};
use crate::hpim::wire::{self, Body, Envelope, Message, Options};

/// The routers on the link have answered our first Hello by then, and so shown what they understand.
const FIRST_GOODBYE: Duration = Duration::from_millis(20);

/// What the neighbors on one link know a router by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Identity<A> {
    /// The source of its messages.
    pub address: A,
    /// The BootTime in them.
    pub boot_time: BootTime,
}

impl<A: Address> Link<A> {
    pub fn identity(&self, address: A) -> Identity<A> {
        Identity { address, boot_time: self.boot_time }
    }

    /// If the address has changed, a goodbye from the former one goes ahead of each Hello for a Hold
    /// Time. The Hellos then come as quickly as after a flap.
    pub fn replace(&mut self, cx: &Context<'_, A>, former: Identity<A>) {
        if former.address != cx.address() {
            (self.former, self.resumed) = (Some(former), true);
            self.next_hello = self.next_hello.min(cx.now + FIRST_GOODBYE);
        }
    }

    pub(super) fn repeat_goodbye(&mut self, cx: &mut Context<'_, A>) {
        let is_over = self.started + cx.settings.timers.hold_time() <= cx.now;
        // Another router may have taken the address.
        self.former.take_if(|former| is_over || self.neighbors.contains_key(&former.address));
        // hpim-dm (Python) takes a goodbye from an address that it does not know for a new neighbor.
        let is_understood = self.neighbors.values().all(|neighbor| neighbor.offer.is_some());
        let Some(former) = self.former.filter(|_| is_understood) else { return };
        let (source, destination) = (former.address, A::ALL_HPIM_ROUTERS);
        let body = Body::Hello(Options { hold_time: Some(Duration::ZERO), checkpoint_sn: None });
        let goodbye = Message { boot_time: former.boot_time, body };
        let payload =
            wire::encode(&goodbye, Envelope { source, destination }, cx.interface.keys.first());
        let (interface, protocol) = (cx.id, Protocol::Hpim);
        cx.out.transmit(Transmit { interface, protocol, source, destination, payload });
    }
}
