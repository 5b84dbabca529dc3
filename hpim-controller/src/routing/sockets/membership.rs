//! IGMP and MLD.
//!
//! Older reports go to the group itself, which this host has not joined, so only a packet socket
//! sees them. Queries leave by a raw socket, so that the router's own stack hears them too.

use std::io;
use std::marker::PhantomData;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use etherparse::{IpDscp, IpNumber, IpSlice, Ipv4Header, Ipv6ExtensionSlice, Ipv6Slice};
use hpim_linux::socket::{enlarge_receive_buffer, group_address, link_address, set_option};
use hpim_proto::{Address, Family, InterfaceId, Transmit, membership};
use nix::sys::socket::{LinkAddr, recvfrom};
use socket2::{Domain, SockFilter, Socket, Type};

use super::datagram::Datagram;
use super::raw;
use crate::convert::ToPlane;

const RECEIVE_BUFFER: usize = 4 << 20;
const IPV4_ROUTER_ALERT: [u8; 4] = [0x94, 4, 0, 0];
const IPV6_ROUTER_ALERT: [u8; 8] = [0, 0, 5, 2, 0, 0, 1, 0];
/// The ICMPv6 types of the query, MLDv1's report and done, and MLDv2's report.
const MLD_TYPES: [u8; 4] = [130, 131, 132, 143];
/// Stands in for the hop limit of a message that must count as off-link whatever its own.
const OFF_LINK: u8 = 0;

/// How many sockets the interfaces without one of their own are spread over.
pub const LANES: u32 = 8;

pub struct MembershipSocket<A> {
    socket: Socket,
    family: PhantomData<fn() -> A>,
}

impl<A: Address> MembershipSocket<A> {
    pub fn on(interface: InterfaceId) -> io::Result<Self> {
        Self::open(interface, &filter::<A>())
    }

    /// Hears every device whose index leaves the same remainder by [`LANES`].
    pub fn in_lane_of(interface: InterfaceId) -> io::Result<Self> {
        const EVERY_DEVICE: InterfaceId = InterfaceId(0);
        let step = |code: u32, if_equal, value| SockFilter::new(code as u16, if_equal, 0, value);
        let index = (libc::SKF_AD_OFF + libc::SKF_AD_IFINDEX) as u32;
        let lane = [
            step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, index),
            step(libc::BPF_ALU | libc::BPF_AND | libc::BPF_K, 0, LANES - 1),
            step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, interface.0 % LANES),
            step(libc::BPF_RET | libc::BPF_K, 0, 0),
        ];
        Self::open(EVERY_DEVICE, &Vec::from_iter(lane.into_iter().chain(filter::<A>())))
    }

    fn open(interface: InterfaceId, filter: &[SockFilter]) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
        socket.attach_filter(filter)?;
        enlarge_receive_buffer(&socket, RECEIVE_BUFFER);
        // Bound to one EtherType, the socket sees only what TC has passed on to the stack. One for
        // all EtherTypes would be handed every forwarded packet.
        socket.bind(&link_address(interface.to_plane(), A::FAMILY.to_plane(), [0; 6]))?;
        Ok(Self { socket, family: PhantomData })
    }

    /// Gives `None` for a packet that is of no use. The socket also hears the VLANs and macvlans on top
    /// of its device, so each comes with its interface.
    pub fn receive<'a>(
        &self,
        buffer: &'a mut [u8],
    ) -> io::Result<Option<(InterfaceId, Datagram<'a, A>)>> {
        let (length, from) = recvfrom::<LinkAddr>(self.socket.as_raw_fd(), buffer)?;
        let from = from.filter(|from| from.pkttype() != libc::PACKET_OTHERHOST);
        Ok(from
            .map(|from| InterfaceId(from.ifindex() as u32))
            .zip(buffer.get(..length).and_then(parse)))
    }
}

/// An interface's use of a socket. It opens the device's multicast filter, which data needs too.
pub struct Hearing<A> {
    pub socket: Arc<MembershipSocket<A>>,
    interface: InterfaceId,
}

impl<A> Hearing<A> {
    pub fn begin(socket: Arc<MembershipSocket<A>>, interface: InterfaceId) -> io::Result<Self> {
        let hearing = Self { socket, interface };
        hearing.ask_for_all_groups(libc::PACKET_ADD_MEMBERSHIP)?;
        Ok(hearing)
    }

    fn ask_for_all_groups(&self, option: libc::c_int) -> io::Result<()> {
        let request = libc::packet_mreq {
            mr_ifindex: self.interface.0 as i32,
            mr_type: libc::PACKET_MR_ALLMULTI as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        set_option(&self.socket.socket, libc::SOL_PACKET, option, &request)
    }
}

impl<A> Drop for Hearing<A> {
    fn drop(&mut self) {
        // This fails only if there is nothing to take back.
        _ = self.ask_for_all_groups(libc::PACKET_DROP_MEMBERSHIP);
    }
}

/// Lets IGMP or MLD through.
fn filter<A: Address>() -> Vec<SockFilter> {
    let load =
        |offset| SockFilter::new((libc::BPF_LD | libc::BPF_B | libc::BPF_ABS) as u16, 0, 0, offset);
    // The jumps count the instructions that they skip.
    let compare = |value: u8, if_equal, if_not| {
        let code = (libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K) as u16;
        SockFilter::new(code, if_equal, if_not, value.into())
    };
    let keep = |length| SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, length);
    let (protocol, [query, report, done, filter_report]) =
        (membership::ip_protocol::<A>(), MLD_TYPES);
    match A::FAMILY {
        Family::V4 => vec![load(9), compare(protocol, 0, 1), keep(u32::MAX), keep(0)],
        // MLD is the only ICMPv6 that has a Hop-by-Hop header. Without one it is only counted.
        Family::V6 => vec![
            load(6),
            compare(libc::IPPROTO_HOPOPTS as u8, 6, 0),
            compare(protocol, 0, 6),
            load(40),
            compare(query, 3, 0),
            compare(report, 2, 0),
            compare(done, 1, 0),
            compare(filter_report, 0, 1),
            keep(u32::MAX),
            keep(0),
        ],
    }
}

fn parse<A: Address>(bytes: &[u8]) -> Option<Datagram<'_, A>> {
    let packet = IpSlice::from_slice(bytes).ok()?;
    let payload = packet.payload();
    let is_mld = payload.payload.first().is_some_and(|kind| MLD_TYPES.contains(kind));
    // MLD needs a Router Alert (RFC 9777, 7.4 and 7.6). Real IGMP hosts leave it out, and may.
    let ttl = match &packet {
        IpSlice::Ipv4(packet) => packet.header().ttl(),
        IpSlice::Ipv6(packet) if is_mld && !has_router_alert(packet) => OFF_LINK,
        IpSlice::Ipv6(packet) => packet.header().hop_limit(),
    };
    if payload.fragmented || payload.ip_number.0 != membership::ip_protocol::<A>() {
        return None;
    }
    Datagram::new(packet.source_addr(), packet.destination_addr(), ttl, payload.payload)
}

/// Looks for the Router Alert option with the value for MLD (RFC 2711).
fn has_router_alert(packet: &Ipv6Slice<'_>) -> bool {
    let first = packet.extensions().clone().into_iter().next();
    let Some(Ipv6ExtensionSlice::HopByHop(header)) = first else { return false };
    let mut options = header.payload();
    loop {
        options = match options {
            [5, 2, 0, 0, ..] => return true,
            // Pad1 has no length.
            [0, rest @ ..] => rest,
            [_, length, rest @ ..] => rest.get(usize::from(*length)..).unwrap_or_default(),
            _ => return false,
        };
    }
}

impl<A> AsFd for MembershipSocket<A> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Sends on any interface.
pub struct MembershipSender<A> {
    socket: Socket,
    /// A raw socket would put some address of the router's in the place of 0.0.0.0.
    unnumbered: Option<Socket>,
    family: PhantomData<A>,
}

impl<A: Address> MembershipSender<A> {
    pub fn open() -> io::Result<Self> {
        let socket = raw::open_link_local(A::FAMILY, membership::ip_protocol::<A>())?;
        raw::receive_nothing(&socket)?;
        match A::FAMILY {
            Family::V4 => {
                set_option(&socket, libc::IPPROTO_IP, libc::IP_OPTIONS, &IPV4_ROUTER_ALERT)
            }
            Family::V6 => {
                set_option(&socket, libc::IPPROTO_IPV6, libc::IPV6_HOPOPTS, &IPV6_ROUTER_ALERT)
            }
        }?;
        let unnumbered = (A::FAMILY == Family::V4).then(raw::open_packet_sender).transpose()?;
        Ok(Self { socket, unnumbered, family: PhantomData })
    }

    pub fn send(&self, transmit: &Transmit<A>) -> io::Result<()> {
        let socket = self.unnumbered.as_ref().filter(|_| transmit.source == A::UNSPECIFIED);
        let (Some(socket), IpAddr::V4(group)) = (socket, transmit.destination.into()) else {
            return raw::send(&self.socket, transmit, raw::Reach::Link);
        };
        let mut header = Ipv4Header {
            dscp: IpDscp::CS6,
            time_to_live: 1,
            protocol: IpNumber::IGMP,
            destination: group.octets(),
            options: IPV4_ROUTER_ALERT.into(),
            ..Ipv4Header::default()
        };
        header.set_payload_len(transmit.payload.len()).map_err(io::Error::other)?;
        header.header_checksum = header.calc_header_checksum();
        let packet = [&header.to_bytes()[..], &transmit.payload].concat();
        socket
            .send_to(&packet, &group_address(transmit.interface.to_plane(), group.into()))
            .map(drop)
    }
}
