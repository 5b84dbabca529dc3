//! The sockets of one address family, by interface.
//!
//! Opening and closing them takes the kernel's RTNL lock, which attaching a program may hold for a
//! long time, so both are left to a worker.

use std::collections::BTreeMap;
use std::io;
use std::task::{Poll, Waker};
use std::thread;

use hpim_proto::{Address, InterfaceId, Protocol, Transmit};

use super::datagram::Datagram;
use super::hpim::HpimSocket;
use super::membership::{MembershipSender, MembershipSocket};
use crate::runtime::{Poller, Token, Worker};

/// The sockets that an interface lacked.
type Opened<A> = (Option<MembershipSocket<A>>, Option<HpimSocket<A>>);

enum Opening {
    Running,
    /// The interface has been removed meanwhile, and its index may be another device's by now.
    Abandoned,
    Failed(io::Error),
}

pub struct SocketTable<A: Address + Send + 'static> {
    hpim: BTreeMap<InterfaceId, HpimSocket<A>>,
    membership: BTreeMap<InterfaceId, MembershipSocket<A>>,
    /// Opened on first use, since a kernel may lack the family.
    sender: Option<MembershipSender<A>>,
    openings: BTreeMap<InterfaceId, Opening>,
    worker: Worker<(InterfaceId, io::Result<Opened<A>>)>,
}

impl<A: Address + Send + 'static> SocketTable<A> {
    pub fn new(waker: Waker) -> io::Result<Self> {
        Ok(Self {
            hpim: BTreeMap::new(),
            membership: BTreeMap::new(),
            sender: None,
            openings: BTreeMap::new(),
            worker: Worker::spawn("sockets", waker)?,
        })
    }

    /// Has any missing sockets of an interface opened. After `Pending`, call it again once
    /// [`Self::collect`] has named the interface.
    pub fn open(&mut self, id: InterfaceId, with_hpim: bool) -> Poll<io::Result<()>> {
        match self.openings.remove(&id) {
            Some(Opening::Failed(error)) => return Poll::Ready(Err(error)),
            Some(unfinished) => {
                self.openings.insert(id, unfinished);
                return Poll::Pending;
            }
            None => {}
        }
        let lacks_membership = !self.membership.contains_key(&id);
        let lacks_hpim = with_hpim && !self.hpim.contains_key(&id);
        if !lacks_membership && !lacks_hpim {
            return Poll::Ready(Ok(()));
        }
        let open = move || {
            let membership = lacks_membership.then(|| MembershipSocket::open(id)).transpose()?;
            Ok((membership, lacks_hpim.then(|| HpimSocket::open(id)).transpose()?))
        };
        self.worker.submit(move || (id, open()));
        self.openings.insert(id, Opening::Running);
        Poll::Pending
    }

    /// Takes in the sockets that the worker has opened, and gives their interfaces.
    pub fn collect(&mut self, poller: &Poller) -> Vec<InterfaceId> {
        let mut finished = Vec::new();
        while let Some((id, opened)) = self.worker.result() {
            if let Some(Opening::Abandoned) = self.openings.remove(&id) {
                self.close_later(opened);
            } else if let Err(error) = opened.and_then(|opened| self.insert(poller, id, opened)) {
                self.openings.insert(id, Opening::Failed(error));
            }
            finished.push(id);
        }
        finished
    }

    fn insert(&mut self, poller: &Poller, id: InterfaceId, opened: Opened<A>) -> io::Result<()> {
        let token = |protocol| Token::Socket(id, A::FAMILY, protocol);
        if let Some(socket) = opened.0 {
            poller.watch(&socket, token(Protocol::Membership))?;
            self.membership.insert(id, socket);
        }
        if let Some(socket) = opened.1 {
            poller.watch(&socket, token(Protocol::Hpim))?;
            self.hpim.insert(id, socket);
        }
        Ok(())
    }

    pub fn close_hpim(&mut self, poller: &Poller, id: InterfaceId) {
        if let Some(socket) = self.hpim.remove(&id) {
            poller.unwatch(&socket);
            self.worker.run(|| drop(socket));
        }
    }

    pub fn close_all(&mut self, poller: &Poller, id: InterfaceId) {
        self.close_hpim(poller, id);
        if let Some(socket) = self.membership.remove(&id) {
            poller.unwatch(&socket);
            self.close_later(socket);
        }
        if let Some(Opening::Running | Opening::Abandoned) = self.openings.remove(&id) {
            self.openings.insert(id, Opening::Abandoned);
        }
    }

    /// Closing a packet socket waits some 15 ms for the kernel, so each gets a thread to wait on.
    fn close_later(&self, sockets: impl Send + 'static) {
        // If no thread can be made, they close on the worker.
        self.worker.run(|| _ = thread::Builder::new().spawn(|| drop(sockets)));
    }

    /// Fails when there is nothing more to read. Gives `None` for a datagram that is of no use.
    pub fn receive<'a>(
        &self,
        id: InterfaceId,
        protocol: Protocol,
        buffer: &'a mut [u8],
    ) -> io::Result<Option<Datagram<'a, A>>> {
        let closed = io::ErrorKind::NotConnected;
        match protocol {
            Protocol::Hpim => self.hpim.get(&id).ok_or(closed)?.receive(buffer),
            Protocol::Membership => self.membership.get(&id).ok_or(closed)?.receive(buffer),
        }
    }

    pub fn send(&mut self, transmit: &Transmit<A>) -> io::Result<()> {
        match transmit.protocol {
            Protocol::Hpim => {
                self.hpim.get(&transmit.interface).map_or(Ok(()), |socket| socket.send(transmit))
            }
            Protocol::Membership => {
                let sender = self.sender.take().map_or_else(MembershipSender::open, Ok)?;
                self.sender.insert(sender).send(transmit)
            }
        }
    }
}

impl<A: Address + Send + 'static> Drop for SocketTable<A> {
    /// One after another, hundreds of packet sockets would take seconds to close.
    fn drop(&mut self) {
        thread::scope(|scope| {
            for socket in std::mem::take(&mut self.membership).into_values() {
                // Without a thread, the socket closes here.
                _ = thread::Builder::new().spawn_scoped(scope, || drop(socket));
            }
        });
    }
}
