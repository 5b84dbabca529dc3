//! The protocol for one address family, joined to its sockets and to the forwarding plane.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;

use anyhow::{Context, Result};
use hpim_proto::{
    Address, Arrival, BootTime, Event, Family, Forwarding, InterfaceId, InterfaceOptions,
    InterfaceSettings, Notice, Protocol, Rejection, Router, Settings, Sg,
};
use nix::sys::epoll::{EpollEvent, EpollFlags};
use tracing::{debug, info, warn};

use super::host::{Host, Named};
use super::journal::Trouble;
use crate::netlink::RouteChange;
use crate::sockets::{HpimSocket, MembershipSender, MembershipSocket, local_listeners};

/// Datagrams read from one socket in one turn.
const BATCH: usize = 256;

/// Names a socket in the epoll set. No interface has the index 0, which is left to the rings.
#[derive(Clone, Copy)]
pub struct Token(pub InterfaceId, pub Family, pub Protocol);

impl Token {
    fn pack(self) -> u64 {
        u64::from(self.0.0) << 2
            | u64::from(self.1 == Family::V6) << 1
            | u64::from(self.2 == Protocol::Hpim)
    }

    pub fn unpack(bits: u64) -> Self {
        let family = if bits & 2 != 0 { Family::V6 } else { Family::V4 };
        Self(
            InterfaceId((bits >> 2) as u32),
            family,
            if bits & 1 != 0 { Protocol::Hpim } else { Protocol::Membership },
        )
    }
}

pub struct Instance<A: Address> {
    pub router: Router<A>,
    hpim: BTreeMap<InterfaceId, HpimSocket<A>>,
    membership: BTreeMap<InterfaceId, MembershipSocket<A>>,
    /// Opened on first use, since a kernel may lack the family.
    sender: Option<MembershipSender<A>>,
}

impl<A: Address> Instance<A> {
    pub fn new(settings: Settings) -> Self {
        Self {
            router: Router::new(settings),
            hpim: BTreeMap::new(),
            membership: BTreeMap::new(),
            sender: None,
        }
    }

    /// Starts or changes the protocol on an interface, or pauses it if there are no settings.
    /// `boot_time` is drawn once for all the interfaces that start together.
    pub fn set_interface(
        &mut self,
        host: &mut Host,
        id: InterfaceId,
        settings: Option<(InterfaceSettings<A>, InterfaceOptions)>,
        boot_time: &mut Option<BootTime>,
    ) -> Result<()> {
        let runs_hpim = settings
            .as_ref()
            .is_some_and(|(settings, _)| settings.hpim && settings.address.is_some());
        match settings {
            Some((mut settings, options)) => {
                // A device that comes up again has no IPv6 address at first, and its hosts have not left.
                let has_address = settings.address.is_some() || !settings.subnets.is_empty();
                settings.membership &= has_address || self.router.has_members(id);
                self.open_sockets(host, id, runs_hpim)
                    .with_context(|| format!("cannot open {} sockets", A::FAMILY))?;
                let draw = || *boot_time.get_or_insert_with(|| host.boot_times.next());
                let now = host.clock.protocol();
                self.router.set_interface_with_options(now, id, settings, options, draw);
            }
            None => self.router.suspend_interface(host.clock.protocol(), id),
        }
        // A goodbye must leave before its socket closes.
        self.flush(host);
        if !runs_hpim {
            self.hpim.remove(&id);
        }
        Ok(())
    }

    fn open_sockets(&mut self, host: &Host, id: InterfaceId, runs_hpim: bool) -> io::Result<()> {
        let watch = |socket: &dyn AsFd, protocol| {
            host.epoll.add(
                socket.as_fd(),
                EpollEvent::new(EpollFlags::EPOLLIN, Token(id, A::FAMILY, protocol).pack()),
            )
        };
        if let Entry::Vacant(place) = self.membership.entry(id) {
            let socket = MembershipSocket::open(id)?;
            watch(&socket, Protocol::Membership)?;
            place.insert(socket);
        }
        if runs_hpim && !self.hpim.contains_key(&id) {
            let socket = HpimSocket::open(id)?;
            watch(&socket, Protocol::Hpim)?;
            self.hpim.insert(id, socket);
        }
        Ok(())
    }

    pub fn remove_interface(&mut self, host: &mut Host, id: InterfaceId) {
        // Only opening a socket can fail.
        _ = self.set_interface(host, id, None, &mut None);
        self.router.remove_interface(host.clock.protocol(), id);
        if let Some(socket) = self.membership.remove(&id) {
            _ = host.epoll.delete(&socket);
            // Closing a packet socket blocks for a grace period of the kernel's.
            tokio::task::spawn_blocking(|| drop(socket));
        }
    }

    pub fn read_listeners(&mut self) {
        let mut listeners = local_listeners::<A>();
        for id in self.router.interface_ids() {
            self.router.set_listeners(id, listeners.remove(&id).unwrap_or_default());
        }
    }

    pub fn receive(
        &mut self,
        host: &mut Host,
        id: InterfaceId,
        protocol: Protocol,
        buffer: &mut [u8],
    ) {
        let now = host.clock.protocol();
        for _ in 0..BATCH {
            let received = match protocol {
                Protocol::Hpim => self.hpim.get(&id).map(|socket| socket.receive(buffer)),
                Protocol::Membership => {
                    self.membership.get(&id).map(|socket| socket.receive(buffer))
                }
            };
            // An error is an empty queue, or news of the link that netlink brings too.
            let Some(Ok(datagram)) = received else { return };
            let Some(datagram) = datagram else { continue };
            let (ip, payload) = (datagram.ip, datagram.payload);
            match protocol {
                _ if datagram.ttl != 1 => {
                    host.journal.rejected(
                        host.clock.now,
                        (id, Named(&host.links, id)),
                        ip.source.into(),
                        Rejection::OffLink,
                    );
                }
                Protocol::Hpim => self.router.handle_hpim(now, id, ip, payload),
                Protocol::Membership => self.router.handle_membership(now, id, ip, payload),
            }
        }
        if protocol == Protocol::Hpim {
            self.router.handle_backlog(id);
        }
    }

    /// Returns whether the flow is of this family and there is room for it.
    pub fn handle_data(
        &mut self,
        now: hpim_proto::Instant,
        id: InterfaceId,
        sg: Sg<IpAddr>,
        how: Arrival,
    ) -> bool {
        Sg::from_ip(sg).is_some_and(|sg| self.router.handle_data(now, id, sg, how))
    }

    pub fn handle_route_change(&mut self, change: &RouteChange) {
        change.sources().into_iter().for_each(|sources| self.router.handle_route_change(sources));
    }

    pub fn restore(&mut self, now: hpim_proto::Instant, sg: Sg<IpAddr>, forwarding: &Forwarding) {
        Sg::from_ip(sg).into_iter().for_each(|sg| self.router.restore(now, sg, forwarding.clone()));
    }

    pub fn advance(&mut self, host: &mut Host) {
        self.router.advance(host.clock.protocol(), &host.routes());
        self.flush(host);
    }

    fn flush(&mut self, host: &mut Host) {
        while let Some(event) = self.router.poll_event() {
            carry_out(host, event);
        }
        while let Some((id, notice)) = self.router.poll_notice() {
            log_notice(Named(&host.links, id), notice);
        }
        while let Some(transmit) = self.router.poll_transmit() {
            let id = transmit.interface;
            let sent = match transmit.protocol {
                Protocol::Hpim => {
                    self.hpim.get(&id).map_or(Ok(()), |socket| socket.send(&transmit))
                }
                Protocol::Membership => self.sender().and_then(|sender| sender.send(&transmit)),
            };
            // A goodbye on a link or from an address that has just gone is bound to fail.
            let has_source = |link: &crate::netlink::Link| {
                link.running && link.addresses.iter().any(|a| a.own == transmit.source.into())
            };
            if let Some(error) = sent.err().filter(|_| host.links.get(&id).is_some_and(has_source))
            {
                let message = format_args!(
                    "{}: cannot send to {}: {error}",
                    Named(&host.links, id),
                    transmit.destination
                );
                host.journal.failed(host.clock.now, Some(id), Trouble::SendFailed, message);
            }
        }
    }

    fn sender(&mut self) -> io::Result<&MembershipSender<A>> {
        let sender = self.sender.take().map_or_else(MembershipSender::open, Ok)?;
        Ok(self.sender.insert(sender))
    }
}

impl<A: Address> Drop for Instance<A> {
    /// One after another, hundreds of packet sockets would take seconds to close.
    fn drop(&mut self) {
        std::thread::scope(|scope| {
            for socket in std::mem::take(&mut self.membership).into_values() {
                // Without a thread, the socket closes here.
                _ = std::thread::Builder::new().spawn_scoped(scope, || drop(socket));
            }
        });
    }
}

fn carry_out<A: Address>(host: &mut Host, event: Event<A>) {
    let (now, named) = (host.clock.now, |id| Named(&host.links, id));
    match event {
        Event::Flow(sg, forwarding) => {
            debug!("flow {sg}: {forwarding:?}");
            // The log hears only of a write that keeps failing.
            if host.dataplane.set_flow(now, sg.to_ip(), forwarding).is_err() {
                host.journal.tally(now, None, Trouble::MapWriteFailed);
            }
        }
        Event::BootTimeRaised(boot_time) => host.boot_times.store(boot_time),
        Event::NeighborSynced(id, address) => info!("{}: neighbor {address} is synced", named(id)),
        Event::NeighborLost(id, address, why) => {
            info!("{}: neighbor {address} is lost: {why}", named(id))
        }
        Event::Querier(id, address) => info!("{}: the querier is {address}", named(id)),
        Event::Rejected(id, sender, why) => {
            host.journal.rejected(now, (id, named(id)), sender.into(), why)
        }
    }
}

fn log_notice<A: Address>(interface: Named<'_>, notice: Notice<A>) {
    match notice {
        Notice::SyncFailed(address) => warn!(
            "{interface}: cannot synchronize with {address}; check that both ends have the same MTU and keys, and that unicast passes both ways"
        ),
        Notice::ProbesUnanswered(address) => {
            warn!("{interface}: neighbor {address} answers no probe")
        }
        Notice::Membership(notice) => warn!("{interface}: {notice}"),
        _ => {}
    }
}
