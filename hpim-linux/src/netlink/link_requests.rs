//! Single requests about one link, which rtnetlink's [`Handle`] makes. Each waits for the RTNL lock.

use std::io;

use futures_util::StreamExt;
use rtnetlink::packet_core::{
    NLM_F_ACK, NLM_F_APPEND, NLM_F_CREATE, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkMessage,
    NetlinkPayload,
};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::link::{LinkAttribute, LinkExtentMask, LinkFlags, LinkMessage};
use rtnetlink::packet_route::neighbour::NeighbourMessage;
use rtnetlink::sys::AsyncSocket;
use rtnetlink::{Handle, LinkUnspec};

use super::link_message;
use super::raw::{self, attribute, text_of};
use crate::InterfaceIndex;

const LOOPBACK: InterfaceIndex = InterfaceIndex(1);
/// A refusal repeats the request's `struct nlmsghdr`, and its attributes follow that.
const REPEATED_HEADER_LEN: usize = 16;
const NLMSGERR_ATTR_MSG: u16 = 1;

pub struct RequestError {
    pub error: io::Error,
    /// The kernel's own words, if it has any.
    pub message: Option<String>,
}

impl From<rtnetlink::Error> for RequestError {
    fn from(error: rtnetlink::Error) -> Self {
        match error {
            rtnetlink::Error::NetlinkError(failed) => {
                let words = attribute(&failed.header, REPEATED_HEADER_LEN, NLMSGERR_ATTR_MSG);
                Self { error: failed.to_io(), message: words.map(text_of) }
            }
            other => Self { error: io::Error::other(other), message: None },
        }
    }
}

impl From<RequestError> for io::Error {
    fn from(RequestError { error, message }: RequestError) -> Self {
        match message {
            Some(words) => Self::new(error.kind(), words),
            None => error,
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct LinkState {
    pub flags: LinkFlags,
    pub has_qdisc: bool,
}

enum Reply {
    Link(LinkMessage),
    /// rtnetlink drops a whole message for one attribute, such as an alias in Latin-1.
    Undecodable,
    NoSuchLink,
}

pub struct LinkRequests(Handle);

impl LinkRequests {
    /// The connection runs as a task of the caller's runtime, until `self` is dropped.
    pub fn open() -> io::Result<Self> {
        let (mut connection, handle, _) = rtnetlink::new_connection()?;
        let socket = connection.socket_mut().socket_mut();
        socket.set_ext_ack(true)?;
        socket.set_cap_ack(true)?;
        tokio::spawn(connection);
        Ok(Self(handle))
    }

    /// For a thread that has no runtime.
    pub fn blocking<T>(work: impl AsyncFnOnce(Self) -> io::Result<T>) -> io::Result<T> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
        runtime.block_on(async { work(Self::open()?).await })
    }

    pub async fn change(&self, link: LinkMessage) -> Result<(), RequestError> {
        Ok(self.0.link().set(link).execute().await?)
    }

    pub async fn add(&self, link: LinkMessage) -> Result<(), RequestError> {
        Ok(self.0.link().add(link).execute().await?)
    }

    pub fn handle(&self) -> &Handle {
        &self.0
    }

    /// Replaces the entry, or `appends` one more destination to it, which `neighbours().add` cannot.
    pub async fn add_neighbor(&self, entry: NeighbourMessage, appends: bool) -> io::Result<()> {
        let mut request = NetlinkMessage::from(RouteNetlinkMessage::NewNeighbour(entry));
        let how = if appends { NLM_F_APPEND } else { NLM_F_REPLACE };
        request.header.flags = NLM_F_REQUEST | NLM_F_ACK | NLM_F_CREATE | how;
        let mut replies = self.0.clone().request(request).map_err(io::Error::other)?;
        match replies.next().await.map(|reply| reply.payload) {
            Some(NetlinkPayload::Error(failed)) if failed.code.is_some() => Err(failed.to_io()),
            _ => Ok(()),
        }
    }

    pub async fn delete(&self, id: InterfaceIndex) -> Result<(), RequestError> {
        Ok(self.0.link().del(id.0).execute().await?)
    }

    /// None if the link has gone.
    pub async fn state(&self, id: InterfaceIndex) -> io::Result<Option<LinkState>> {
        Ok(match self.ask(id).await? {
            Reply::Link(link) => {
                let has_qdisc = link.attributes.iter().any(
                    |it| matches!(it, LinkAttribute::Qdisc(name) if link_message::queues(name)),
                );
                Some(LinkState { flags: link.header.flags, has_qdisc })
            }
            Reply::Undecodable => raw::dump_links()?.iter().find_map(|payload| {
                let (_, flags) = link_message::header(payload).filter(|it| it.0 == id)?;
                Some(LinkState { flags, has_qdisc: link_message::link(payload)?.1.has_qdisc })
            }),
            Reply::NoSuchLink => None,
        })
    }

    pub async fn exists(&self, id: InterfaceIndex) -> io::Result<bool> {
        Ok(!matches!(self.ask(id).await?, Reply::NoSuchLink))
    }

    /// Returns when any change that the kernel has begun is both made and announced. Changes hold
    /// the RTNL lock. A dump may not take it, but a request for one link does.
    pub async fn wait_for_kernel(&self) -> io::Result<()> {
        self.ask(LOOPBACK).await.map(drop)
    }

    /// `link().get()` asks for no acknowledgement, and so would wait for ever for a dropped reply.
    async fn ask(&self, id: InterfaceIndex) -> io::Result<Reply> {
        let without_counters = LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]);
        let link = LinkUnspec::new_with_index(id.0).append_extra_attribute(without_counters);
        let mut request = NetlinkMessage::from(RouteNetlinkMessage::GetLink(link.build()));
        request.header.flags = NLM_F_REQUEST | NLM_F_ACK;
        let mut messages = self.0.clone().request(request).map_err(io::Error::other)?;
        let mut reply = Reply::Undecodable;
        while let Some(message) = messages.next().await {
            reply = match message.payload {
                NetlinkPayload::InnerMessage(RouteNetlinkMessage::NewLink(link)) => {
                    Reply::Link(link)
                }
                NetlinkPayload::Error(it) if it.raw_code() == -libc::ENODEV => Reply::NoSuchLink,
                NetlinkPayload::Error(failed) => return Err(failed.to_io()),
                _ => reply,
            };
        }
        Ok(reply)
    }
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;
    use std::process::Command;

    use super::*;
    use crate::testing::{leave_the_machines_network, shell};

    #[test]
    fn a_link_is_read_even_if_rtnetlink_cannot_decode_it() {
        leave_the_machines_network();
        shell("ip link add name a index 10 up type veth peer name b index 11");
        shell("tc qdisc add dev a root pfifo");
        let (id, missing) = (InterfaceIndex(10), InterfaceIndex(12));
        LinkRequests::blocking(async |requests| {
            assert!(matches!(requests.ask(id).await?, Reply::Link(_)));
            let state = requests.state(id).await?.unwrap();
            assert!(state.has_qdisc && state.flags.contains(LinkFlags::Up));
            assert!(!requests.state(InterfaceIndex(11)).await?.unwrap().has_qdisc);

            let mut ip = Command::new("ip");
            ip.args(["link", "set", "dev", "a", "alias"]).arg(OsStr::from_bytes(b"caf\xe9"));
            assert!(ip.status()?.success());
            assert_eq!(requests.state(id).await?, Some(state));
            assert!(requests.exists(id).await? && !requests.exists(missing).await?);
            assert_eq!(requests.state(missing).await?, None);
            Ok(())
        })
        .unwrap();
    }
}
