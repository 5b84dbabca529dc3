//! The sockets of one address family, by interface.
//!
//! Opening and closing them takes the kernel's RTNL lock, which attaching a program may hold for a
//! long time, so both are left to a worker.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::thread;

use hpim_proto::{Address, InterfaceId, Protocol, Transmit};

use super::datagram::Datagram;
use super::hpim::HpimSocket;
use super::membership::{Hearing, LANES, MembershipSender, MembershipSocket};
use super::raw::Reach;
use crate::runtime::{Poller, Token, Worker};

/// So many interfaces get a packet socket of their own, which no other link can fill. Linux closes those
/// of a process that has crashed one by one, and the next controller cannot start until then.
const OWN_SOCKETS: usize = 256;

/// The sockets that an interface lacked.
type Opened<A> = (Option<Hearing<A>>, Option<HpimSocket<A>>);

enum Opening {
    Running,
    /// The interface has been removed meanwhile, and its index may be another device's by now.
    Abandoned,
    Failed(io::Error),
}

pub struct SocketTable<A: Address + Send + 'static> {
    hpim: BTreeMap<InterfaceId, HpimSocket<A>>,
    membership: BTreeMap<InterfaceId, Hearing<A>>,
    /// The sockets that further interfaces share, by [`lane_id`].
    lanes: BTreeMap<InterfaceId, Arc<MembershipSocket<A>>>,
    /// Opened on first use, since a kernel may lack the family.
    sender: Option<MembershipSender<A>>,
    openings: BTreeMap<InterfaceId, Opening>,
    worker: Worker<(InterfaceId, io::Result<Opened<A>>)>,
}

/// What a shared socket has in the place of an interface. No device has so high an index.
fn lane_id(id: InterfaceId) -> InterfaceId {
    InterfaceId(u32::MAX - id.0 % LANES)
}

impl<A: Address + Send + 'static> SocketTable<A> {
    pub fn new(waker: Waker) -> io::Result<Self> {
        Ok(Self {
            hpim: BTreeMap::new(),
            membership: BTreeMap::new(),
            lanes: BTreeMap::new(),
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
        let must_share =
            lacks_membership && self.membership.len() + self.openings.len() >= OWN_SOCKETS;
        let shared = must_share.then(|| self.lane(id)).transpose()?;
        let open = move || {
            let socket = || shared.map_or_else(|| MembershipSocket::on(id).map(Arc::new), Ok);
            let membership = lacks_membership.then(|| Hearing::begin(socket()?, id)).transpose()?;
            Ok((membership, lacks_hpim.then(|| HpimSocket::open(id)).transpose()?))
        };
        self.worker.submit(move || (id, open()));
        self.openings.insert(id, Opening::Running);
        Poll::Pending
    }

    fn lane(&mut self, id: InterfaceId) -> io::Result<Arc<MembershipSocket<A>>> {
        Ok(match self.lanes.entry(lane_id(id)) {
            Entry::Occupied(lane) => lane.get().clone(),
            Entry::Vacant(lane) => lane.insert(MembershipSocket::in_lane_of(id)?.into()).clone(),
        })
    }

    fn is_shared(&self, id: InterfaceId, hearing: &Hearing<A>) -> bool {
        self.lanes.get(&lane_id(id)).is_some_and(|lane| Arc::ptr_eq(lane, &hearing.socket))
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
        if let Some(hearing) = opened.0 {
            let owner = if self.is_shared(id, &hearing) { lane_id(id) } else { id };
            // A shared socket may be watched already.
            poller.unwatch(&hearing.socket);
            poller.watch(&hearing.socket, Token::Socket(owner, A::FAMILY, Protocol::Membership))?;
            self.membership.insert(id, hearing);
        }
        if let Some(socket) = opened.1 {
            poller.watch(&socket, Token::Socket(id, A::FAMILY, Protocol::Hpim))?;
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
        if let Some(hearing) = self.membership.remove(&id) {
            if !self.is_shared(id, &hearing) {
                poller.unwatch(&hearing.socket);
            }
            self.close_later(hearing);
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
    /// `id` is that of the socket's token.
    pub fn receive<'a>(
        &self,
        id: InterfaceId,
        protocol: Protocol,
        buffer: &'a mut [u8],
    ) -> io::Result<Option<(InterfaceId, Datagram<'a, A>)>> {
        let closed = io::ErrorKind::NotConnected;
        if protocol == Protocol::Hpim {
            return Ok(Some(id).zip(self.hpim.get(&id).ok_or(closed)?.receive(buffer)?));
        }
        let socket_of = |id| self.membership.get(&id).map(|hearing| &hearing.socket);
        let socket = socket_of(id).or(self.lanes.get(&id)).ok_or(closed)?;
        Ok(socket
            .receive(buffer)?
            .filter(|&(on, _)| socket_of(on).is_some_and(|it| Arc::ptr_eq(it, socket))))
    }

    pub fn send(&mut self, transmit: &Transmit<A>, reach: Reach) -> io::Result<()> {
        match transmit.protocol {
            Protocol::Hpim => self
                .hpim
                .get(&transmit.interface)
                .map_or(Ok(()), |socket| socket.send(transmit, reach)),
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
            let hearings = std::mem::take(&mut self.membership).into_values();
            let sockets = hearings.map(|hearing| hearing.socket.clone());
            for socket in sockets.chain(std::mem::take(&mut self.lanes).into_values()) {
                // Without a thread, the socket closes here.
                _ = thread::Builder::new().spawn_scoped(scope, || drop(socket));
            }
        });
    }
}
