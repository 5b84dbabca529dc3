//! Frames as they are on a link.

use std::io::Read;
use std::net::IpAddr;

use etherparse::{LaxNetSlice, LaxSlicedPacket};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, SockAddr, SockAddrStorage, Socket, Type};

use crate::{Namespace, until};

/// A packet socket that sees both directions, and can send.
pub struct Wire {
    pub socket: Socket,
    frames: Vec<Vec<u8>>,
}

impl Wire {
    pub fn open(namespace: &Namespace, interface: &str) -> Self {
        let wire = Self::bind(namespace, interface, libc::ETH_P_ALL);
        setsockopt(&wire.socket, sockopt::RcvBufForce, &(256 << 20)).expect("a large buffer");
        wire
    }

    /// One that hears nothing, and so slows nothing.
    pub fn for_sending(namespace: &Namespace, interface: &str) -> Self {
        Self::bind(namespace, interface, 0)
    }

    fn bind(namespace: &Namespace, interface: &str, ethertype: i32) -> Self {
        let socket = namespace
            .enter(|| Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None))
            .expect("a packet socket");
        let mut storage = SockAddrStorage::zeroed();
        // SAFETY: `sockaddr_ll` is one of the platform's address types, and the length is its own.
        let address = unsafe {
            let link: &mut libc::sockaddr_ll = storage.view_as();
            link.sll_family = libc::AF_PACKET as u16;
            (link.sll_protocol, link.sll_ifindex) =
                ((ethertype as u16).to_be(), namespace.index(interface) as i32);
            SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as u32)
        };
        socket.bind(&address).expect("binding a packet socket");
        Self { socket, frames: Vec::new() }
    }

    pub fn bypass_qdisc(&self) {
        const PACKET_QDISC_BYPASS: i32 = 20;
        crate::traffic::set_option(
            &self.socket,
            libc::SOL_PACKET,
            PACKET_QDISC_BYPASS,
            &1_i32.to_ne_bytes(),
        );
    }

    #[track_caller]
    pub fn send(&self, frame: &[u8]) {
        until("room to send a frame", || self.socket.send(frame));
    }

    /// All that have been seen so far.
    pub fn frames(&mut self) -> &[Vec<u8>] {
        let mut buffer = vec![0; 1 << 17];
        while let Ok(size) = self.socket.read(&mut buffer) {
            self.frames.push(buffer[..size].to_vec());
        }
        &self.frames
    }

    /// The frames with this IP protocol and destination.
    pub fn packets(&mut self, protocol: u8, destination: impl Into<IpAddr>) -> Vec<Vec<u8>> {
        let wanted = (protocol, destination.into());
        let summary = |frame: &[u8]| match LaxSlicedPacket::from_ethernet(frame).ok()?.net? {
            LaxNetSlice::Ipv4(ip) => {
                Some((ip.payload().ip_number.0, ip.header().destination_addr().into()))
            }
            LaxNetSlice::Ipv6(ip) => {
                Some((ip.payload().ip_number.0, ip.header().destination_addr().into()))
            }
            LaxNetSlice::Arp(_) => None,
        };
        self.frames().iter().filter(|frame| summary(frame) == Some(wanted)).cloned().collect()
    }

    /// The UDP frames for a group.
    pub fn data(&mut self, group: impl Into<IpAddr>) -> Vec<Vec<u8>> {
        self.packets(libc::IPPROTO_UDP as u8, group)
    }
}
