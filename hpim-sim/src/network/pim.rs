//! PIM's messages, for tests in which a host plays a PIM router.

use hpim_proto::pim::{self, Message};
use hpim_proto::wire::Envelope;
use hpim_proto::{Address, Instant, Join, Protocol, Sg, Transmit};

use super::Network;

impl<A: Address> Network<A> {
    /// Has a port say something to all PIM routers of its link.
    pub fn say_pim(&mut self, port: &str, message: &Message<A>) {
        let source = self.topology.port(port).control_address();
        let ip = Envelope { source, destination: A::ALL_HPIM_ROUTERS };
        self.send_pim(port, ip, pim::encode(message, ip));
    }

    /// Has a port, as the rendezvous point, send another one a Register-Stop.
    pub fn stop_registers(&mut self, from: &str, to: &str, sg: Sg<A>) {
        let [source, destination] = [from, to].map(|port| self.topology.port(port).address());
        let ip = Envelope { source, destination };
        self.send_pim(from, ip, pim::encode(&Message::RegisterStop(sg), ip));
    }

    pub fn send_pim(&mut self, port: &str, ip: Envelope<A>, payload: Vec<u8>) {
        let (from, Envelope { source, destination }) = (self.topology.port(port).id, ip);
        let (interface, protocol) = (from.interface(), Protocol::Hpim);
        self.transmit(from, Transmit { interface, protocol, source, destination, payload });
    }

    /// What a port has sent, which must all be PIM if it has that protocol number.
    pub fn pim_messages(&self, port: &str) -> Vec<(Instant, Message<A>)> {
        let from = self.topology.port(port).id;
        let sent =
            self.log.iter().filter(|it| it.from == from && it.transmit.protocol == Protocol::Hpim);
        let decoded = |it: &Transmit<A>| {
            pim::decode(&it.payload, Envelope { source: it.source, destination: it.destination })
        };
        sent.map(|it| (it.at, decoded(&it.transmit).expect("a PIM message"))).collect()
    }

    pub fn pim_status(&self, port: &str, join: Join<A>) -> Option<pim::FlowStatus<A>> {
        let port = self.topology.port(port);
        let routes = &self.nodes[port.node.as_str()].routes;
        self.router(&port.node)?.pim_status(port.id.interface(), join, routes)
    }

    /// Gives a router a packet for a Register, if its forwarding plane would.
    pub(super) fn hand_up(&mut self, name: &str, sg: Sg<A>) {
        self.with_router(name, |router, now| {
            if let Some(id) = router.treatment(sg).registered_by {
                router.register(now, id, sg, vec![0; A::HEADER_LEN]);
            }
        });
    }
}
