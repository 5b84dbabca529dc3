//! Sockets for dumps, notifications and generic netlink, whose messages are read one attribute at a time.
//!
//! rtnetlink's connection will not do for them. It decodes a message whole or drops it, so one attribute
//! that it cannot read, such as an alias in Latin-1, hides a link. It also hides where a datagram of
//! a dump ends, which `coverage` must know.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv};
use rtnetlink::packet_core::{
    NLA_F_NESTED, NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NLMSG_NOOP,
    NetlinkBuffer, NlasIterator,
};
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use rtnetlink::sys::{Socket, SocketAddr};
use tokio::io::unix::AsyncFd;

const HEADER_LEN: usize = 16;
const ATTRIBUTE_HEADER_LEN: usize = 4;
/// Holds a link with all the alternative names that Linux allows.
const LARGEST_DATAGRAM: usize = 128 << 10;
const RECEIVE_BUFFER: usize = 8 << 20;

#[derive(Clone, Copy)]
pub struct Message<'a> {
    pub kind: u16,
    pub flags: u16,
    pub payload: &'a [u8],
}

impl Message<'_> {
    /// How a request has ended, if this message ends it.
    pub fn outcome(&self) -> Option<io::Result<()>> {
        matches!(self.kind, NLMSG_DONE | NLMSG_ERROR).then(|| {
            match self.payload.first_chunk().map_or(0, |&code| i32::from_ne_bytes(code)) {
                0.. => Ok(()),
                code => Err(io::Error::from_raw_os_error(code.saturating_neg())),
            }
        })
    }
}

pub fn messages(mut datagram: &[u8]) -> impl Iterator<Item = Message<'_>> {
    std::iter::from_fn(move || {
        let header = NetlinkBuffer::new_checked(datagram).ok()?;
        let length = header.length() as usize;
        let payload = datagram.get(HEADER_LEN..length)?;
        datagram = datagram.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(Message { kind: header.message_type(), flags: header.flags(), payload })
    })
}

/// A blocking socket for one request at a time.
pub struct Requests {
    socket: Socket,
    buffer: Vec<u8>,
}

impl Requests {
    pub fn open(protocol: isize) -> io::Result<Self> {
        Self::with_buffer_of(protocol, LARGEST_DATAGRAM)
    }

    /// The kernel fills the datagrams of this socket's dumps up to `size`, or 32 kB.
    pub fn with_datagrams_of(protocol: isize, size: usize) -> io::Result<Self> {
        let mut requests = Self::with_buffer_of(protocol, size)?;
        // It learns the size from the reading of a reply.
        requests.send_with(NLMSG_NOOP, NLM_F_ACK, &[])?;
        requests.receive()?;
        Ok(requests)
    }

    fn with_buffer_of(protocol: isize, size: usize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        // Without this the kernel ignores which table or link a dump asks for.
        socket.set_netlink_get_strict_chk(true)?;
        Ok(Self { socket, buffer: vec![0; size] })
    }

    pub fn send(&self, kind: u16, dump: bool, payload: &[u8]) -> io::Result<()> {
        self.send_with(kind, if dump { NLM_F_DUMP } else { 0 }, payload)
    }

    fn send_with(&self, kind: u16, flags: u16, payload: &[u8]) -> io::Result<()> {
        let mut bytes = [&[0; HEADER_LEN], payload].concat();
        let length = bytes.len() as u32;
        let mut header = NetlinkBuffer::new(&mut bytes);
        header.set_length(length);
        header.set_message_type(kind);
        header.set_flags(NLM_F_REQUEST | flags);
        self.socket.send_to(&bytes, &SocketAddr::new(0, 0), 0).map(drop)
    }

    /// The kernel fills the next datagram of a dump during this call.
    pub fn receive(&mut self) -> io::Result<&[u8]> {
        Ok(receive(&self.socket, &mut self.buffer)?)
    }

    /// Sends one request, and gives the payloads of the replies.
    pub fn ask(&mut self, kind: u16, dump: bool, payload: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        self.send(kind, dump, payload)?;
        let mut payloads = Vec::new();
        loop {
            for message in messages(self.receive()?) {
                match message.outcome() {
                    Some(outcome) => return outcome.map(|()| payloads),
                    None => payloads.push(message.payload.to_vec()),
                }
            }
            if !dump {
                return Ok(payloads);
            }
        }
    }
}

pub fn dump_links() -> io::Result<Vec<Vec<u8>>> {
    // Only with some filter does the kernel size a dump's datagrams for its largest link.
    let filter = encode(libc::IFLA_EXT_MASK, &libc::RTEXT_FILTER_SKIP_STATS.to_ne_bytes());
    dump(libc::RTM_GETLINK, &[vec![0; size_of::<libc::ifinfomsg>()], filter].concat())
}

/// Asks rtnetlink for a dump, on a socket of its own.
pub fn dump(kind: u16, payload: &[u8]) -> io::Result<Vec<Vec<u8>>> {
    Requests::open(NETLINK_ROUTE)?.ask(kind, true, payload)
}

fn receive<'a>(socket: &Socket, buffer: &'a mut [u8]) -> nix::Result<&'a [u8]> {
    loop {
        match recv(socket.as_raw_fd(), buffer, MsgFlags::MSG_TRUNC) {
            Err(Errno::EINTR) => {}
            length => return buffer.get(..length?).ok_or(Errno::EMSGSIZE),
        }
    }
}

pub enum Received<'a> {
    Datagram(&'a [u8]),
    /// Notifications were lost. Those that were queued are dropped too, since what followed them is missing.
    Overrun,
    Nothing,
}

/// A socket that listens to multicast groups.
pub struct Notifications {
    socket: Socket,
    watched: AsyncFd<OwnedFd>,
    buffer: Vec<u8>,
}

impl Notifications {
    pub fn open(protocol: isize, groups: &[u32]) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        crate::socket::enlarge_receive_buffer(&socket, RECEIVE_BUFFER);
        groups.iter().try_for_each(|&group| socket.add_membership(group))?;
        let watched = crate::socket::watch(&socket)?;
        Ok(Self { socket, watched, buffer: vec![0; LARGEST_DATAGRAM] })
    }

    /// Waits for news. The caller must have received all that came before.
    pub async fn arrival(&self) -> io::Result<()> {
        self.watched.readable().await?.clear_ready();
        Ok(())
    }

    pub fn receive(&mut self) -> io::Result<Received<'_>> {
        let mut lost = false;
        loop {
            match receive(&self.socket, &mut self.buffer).map(<[u8]>::len) {
                Ok(_) if lost => {}
                Ok(length) => {
                    return Ok(Received::Datagram(self.buffer.get(..length).unwrap_or_default()));
                }
                Err(Errno::ENOBUFS | Errno::EMSGSIZE) => lost = true,
                Err(Errno::EAGAIN) if lost => return Ok(Received::Overrun),
                Err(Errno::EAGAIN) => return Ok(Received::Nothing),
                Err(error) => return Err(error.into()),
            }
        }
    }
}

/// The types and values of the attributes that follow a header of `skip` bytes.
pub fn attributes(payload: &[u8], skip: usize) -> impl Iterator<Item = (u16, &[u8])> {
    let all = NlasIterator::new(payload.get(skip..).unwrap_or_default());
    all.map_while(Result::ok).filter_map(|nla| {
        let (kind, length) = (nla.kind(), usize::from(nla.length()));
        Some((kind, nla.into_inner().get(ATTRIBUTE_HEADER_LEN..length)?))
    })
}

pub fn attribute(payload: &[u8], skip: usize, wanted: u16) -> Option<&[u8]> {
    attributes(payload, skip).find(|&(kind, _)| kind == wanted).map(|(_, value)| value)
}

/// An attribute as it stands in a request.
pub fn encode(kind: u16, value: &[u8]) -> Vec<u8> {
    let length = (ATTRIBUTE_HEADER_LEN + value.len()) as u16;
    let mut bytes = [&length.to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// An attribute that holds others.
pub fn nest(kind: u16, attributes: &[u8]) -> Vec<u8> {
    encode(kind | NLA_F_NESTED, attributes)
}

pub fn u32_of(value: &[u8]) -> Option<u32> {
    value.first_chunk().copied().map(u32::from_ne_bytes)
}

pub fn u32_at(payload: &[u8], offset: usize) -> Option<u32> {
    u32_of(payload.get(offset..)?)
}

pub fn ip_of(value: &[u8]) -> Option<IpAddr> {
    let v6 = <[u8; 16]>::try_from(value).map(IpAddr::from);
    v6.or(<[u8; 4]>::try_from(value).map(IpAddr::from)).ok()
}

/// Linux takes any bytes as a name. Those that are not UTF-8 become U+FFFD.
pub fn text_of(value: &[u8]) -> String {
    String::from_utf8_lossy(value.split(|&byte| byte == 0).next().unwrap_or_default()).into()
}
