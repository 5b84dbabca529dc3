//! A host that plays a PIM router, as a neighbor and as the rendezvous point.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use etherparse::{LaxNetSlice, LaxSlicedPacket};
use hpim_proto::pim::{self, Entry, Message};
use hpim_proto::wire::{Envelope, IP_PROTOCOL};
use hpim_proto::{Address, Sg};
use socket2::{Domain, Socket, Type};

use crate::{Lab, Wire, frames, until};

pub struct PimPeer<A> {
    pub wire: Wire,
    /// The source of its Hellos.
    pub neighbor: A,
    /// Its routable address.
    pub address: A,
    unicast: Socket,
}

impl<A: Address> PimPeer<A> {
    pub fn new(lab: &Lab, host: &str) -> Self {
        let port = lab.topology.port(host);
        let domain = Domain::for_address(SocketAddr::new(A::UNSPECIFIED.into(), 0));
        let open = || Socket::new(domain, Type::RAW, Some(i32::from(IP_PROTOCOL).into()));
        let unicast = lab.node(host).enter(open).expect("a raw socket");
        Self {
            wire: lab.wire(host),
            neighbor: port.control_address(),
            address: port.address(),
            unicast,
        }
    }

    /// Says Hello until each of these routers knows it.
    #[track_caller]
    pub fn greet(&self, lab: &Lab, routers: &[&str]) {
        let own = self.neighbor.to_string();
        let knows =
            |router: &&str| lab[router].show("neighbors").iter().any(|it| it["address"] == own);
        until("the routers to know their PIM neighbor", || {
            self.say(&hpim_sim::pim::hello(1, vec![self.address]));
            routers.iter().all(knows).then_some(()).ok_or("not all do")
        });
    }

    pub fn say(&self, message: &Message<A>) {
        self.send(&pim::encode(message, self.envelope()));
    }

    /// The bytes get the right checksum.
    pub fn send(&self, bytes: &[u8]) {
        let payload = pim::sealed(bytes.into(), self.envelope());
        self.wire.send(&frames::control(self.envelope(), IP_PROTOCOL, &payload));
    }

    fn envelope(&self) -> Envelope<A> {
        Envelope { source: self.neighbor, destination: A::ALL_HPIM_ROUTERS }
    }

    pub fn stop_registers(&self, router: A, sg: Sg<A>) {
        let ip = Envelope { source: self.address, destination: router };
        let (bytes, to) =
            (pim::encode(&Message::RegisterStop(sg), ip), SocketAddr::new(router.into(), 0));
        self.unicast.send_to(&bytes, &to.into()).expect("sending a Register-Stop");
    }

    /// All that others have sent of its family and protocol number, which must be PIM.
    pub fn heard(&mut self) -> Vec<Message<A>> {
        let own = [self.neighbor, self.address];
        let read = |frame: &Vec<u8>| {
            let (from, to, payload): (IpAddr, IpAddr, _) =
                match LaxSlicedPacket::from_ethernet(frame).ok()?.net? {
                    LaxNetSlice::Ipv4(ip) => (
                        ip.header().source_addr().into(),
                        ip.header().destination_addr().into(),
                        ip.payload().clone(),
                    ),
                    LaxNetSlice::Ipv6(ip) => (
                        ip.header().source_addr().into(),
                        ip.header().destination_addr().into(),
                        ip.payload().clone(),
                    ),
                    LaxNetSlice::Arp(_) => return None,
                };
            let ip = Envelope { source: A::from_ip(from)?, destination: A::from_ip(to)? };
            let counts = payload.ip_number.0 == IP_PROTOCOL
                && !payload.fragmented
                && !own.contains(&ip.source);
            counts.then(|| pim::decode(payload.payload, ip).expect("a PIM message"))
        };
        self.wire.frames().iter().filter_map(read).collect()
    }

    /// What it holds of each group by now. See [`hpim_sim::pim::held_by`].
    pub fn held(&mut self) -> BTreeSet<(A, Entry<A>)> {
        hpim_sim::pim::held_by(self.neighbor, self.heard())
    }

    /// The packets that have come in Registers.
    pub fn registered(&mut self) -> Vec<Vec<u8>> {
        let packet =
            |message| if let Message::Register(packet) = message { Some(packet) } else { None };
        self.heard().into_iter().filter_map(packet).collect()
    }
}
