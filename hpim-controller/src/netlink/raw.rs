//! Small blocking netlink requests, for what rtnetlink cannot read or the loop needs at once.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use rtnetlink::packet_core::{
    NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NlasIterator,
};
use rtnetlink::sys::{Socket, SocketAddr};
use tokio::io::unix::AsyncFd;

const HEADER_LEN: usize = 16;

/// Sends one request, and gives the payloads of the replies.
pub fn request(protocol: isize, kind: u16, dump: bool, payload: &[u8]) -> io::Result<Vec<Vec<u8>>> {
    let mut socket = Socket::new(protocol)?;
    socket.bind_auto()?;
    let mut bytes = [&[0; HEADER_LEN], payload].concat();
    let length = bytes.len() as u32;
    let mut header = NetlinkBuffer::new(&mut bytes);
    header.set_length(length);
    header.set_message_type(kind);
    header.set_flags(if dump { NLM_F_REQUEST | NLM_F_DUMP } else { NLM_F_REQUEST });
    socket.send_to(&bytes, &SocketAddr::new(0, 0), 0)?;

    let mut payloads = Vec::new();
    loop {
        let (datagram, _) = socket.recv_from_full()?;
        let mut rest = datagram.as_slice();
        while let Ok(message) = NetlinkBuffer::new_checked(rest) {
            match message.message_type() {
                NLMSG_DONE => return Ok(payloads),
                NLMSG_ERROR => {
                    let code =
                        message.payload().first_chunk().map_or(0, |&code| i32::from_ne_bytes(code));
                    return Err(io::Error::from_raw_os_error(-code));
                }
                _ => payloads.push(message.payload().to_vec()),
            }
            rest = rest.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
        }
        if !dump {
            return Ok(payloads);
        }
    }
}

/// The types and values of the attributes that follow a header of `skip` bytes.
pub fn attributes(payload: &[u8], skip: usize) -> impl Iterator<Item = (u16, &[u8])> {
    let all = NlasIterator::new(payload.get(skip..).unwrap_or_default());
    all.map_while(Result::ok).filter_map(|nla| {
        let (kind, length) = (nla.kind(), usize::from(nla.length()));
        Some((kind, nla.into_inner().get(4..length)?))
    })
}

pub fn attribute(payload: &[u8], skip: usize, wanted: u16) -> Option<&[u8]> {
    attributes(payload, skip).find(|&(kind, _)| kind == wanted).map(|(_, value)| value)
}

pub fn u32_of(value: &[u8]) -> Option<u32> {
    value.first_chunk().copied().map(u32::from_ne_bytes)
}

/// Tells when a multicast group has news, whatever it is.
pub struct Bell(Option<AsyncFd<OwnedFd>>);

impl Bell {
    /// Without a group it never rings.
    pub fn new(protocol: isize, group: Option<u32>) -> io::Result<Self> {
        let Some(group) = group else { return Ok(Self(None)) };
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        socket.add_membership(group)?;
        socket.set_non_blocking(true)?;
        Ok(Self(Some(crate::sockets::watch(&socket)?)))
    }

    /// Gives the types of the messages that have come, with 0 for any that were lost.
    pub async fn ring(&mut self) -> io::Result<Vec<u16>> {
        let Some(socket) = &self.0 else { return std::future::pending().await };
        let mut ready = socket.readable().await?;
        let (mut kinds, mut header) = (Vec::new(), [0; HEADER_LEN]);
        loop {
            match nix::sys::socket::recv(
                socket.as_raw_fd(),
                &mut header,
                nix::sys::socket::MsgFlags::empty(),
            ) {
                Ok(_) => kinds.push(NetlinkBuffer::new(&header).message_type()),
                Err(nix::errno::Errno::ENOBUFS) => kinds.push(0),
                Err(_) => break,
            }
        }
        ready.clear_ready();
        Ok(kinds)
    }
}
