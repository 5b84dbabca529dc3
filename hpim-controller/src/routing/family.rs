//! The protocols for one address family, joined to their sockets and to the forwarding plane.

use std::io;
use std::net::IpAddr;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use hpim_dataplane::FlowSpec;
use hpim_linux::netlink::Device;
use hpim_proto::{
    Address, Arrival, Change, Event, Family, Identity, InterfaceId, Notice, Prefix, Protocol,
    Rejection, Router, RuleBook, Settings, Sg, Traffic, Update,
};
use ipnetwork::IpNetwork;
use tracing::{debug, info};

use super::notices::NoticeLog;
use super::settings::{InterfaceSpec, interface_settings};
use super::sockets::{Reach, SocketTable};
use crate::convert::{ToPlane, ToProto, add_audiences, audiences_of};
use crate::kernel::{BootTimes, JoinsByInterface, LocalListeners};
use crate::monitor::{DropCause, Happening};
use crate::runtime::{Clock, Poller};
use crate::turn::Turn;

/// Datagrams read from one socket in one turn.
const BATCH: usize = 256;

/// Its methods take addresses and sockets of either family, and ignore those of the other one.
pub struct FamilyRouter<A: Address + Send + 'static> {
    router: Router<A>,
    sockets: SocketTable<A>,
    listeners: LocalListeners<A>,
    notices: NoticeLog,
}

impl<A: Address + Send + 'static> FamilyRouter<A> {
    pub fn new(settings: Settings, waker: &Waker) -> io::Result<Self> {
        Ok(Self {
            router: Router::new(settings),
            sockets: SocketTable::new(waker.clone())?,
            listeners: LocalListeners::new(waker.clone())?,
            notices: NoticeLog::default(),
        })
    }

    pub fn router(&self) -> &Router<A> {
        &self.router
    }

    /// For the operator's commands. The next [`Self::advance`] carries out what they bring.
    pub fn router_mut(&mut self) -> &mut Router<A> {
        &mut self.router
    }

    pub fn set_settings(&mut self, clock: Clock, settings: Settings) {
        self.router.set_settings(clock.protocol_now(), settings);
    }

    pub fn set_rules(&mut self, rules: RuleBook<A>) {
        self.router.set_rule_book(rules);
    }

    pub fn open_sockets(&mut self, id: InterfaceId, spec: InterfaceSpec<'_>) -> Poll<Result<()>> {
        let opened = self.sockets.open(id, spec.talks_to_routers::<A>());
        opened.map(|opened| opened.with_context(|| format!("cannot open {} sockets", A::FAMILY)))
    }

    pub fn collect_sockets(&mut self, poller: &Poller) -> Vec<InterfaceId> {
        self.sockets.collect(poller)
    }

    /// The interface's sockets must be open, and a BootTime at hand.
    pub fn set_interface(
        &mut self,
        turn: &mut Turn<'_>,
        boot_times: &mut BootTimes,
        id: InterfaceId,
        spec: InterfaceSpec<'_>,
    ) {
        let (mut settings, options) = interface_settings::<A>(spec);
        // A device that comes up again has no IPv6 address at first. Its members must outlast that.
        let has_address = settings.address.is_some() || !settings.subnets.is_empty();
        settings.membership &=
            A::FAMILY == Family::V4 || has_address || self.router.has_members(id);
        let now = turn.clock.protocol_now();
        self.router.configure_interface(now, id, settings, options, || boot_times.draw());
        if let Some(identity) = self.router.identity(id)
            && let Some(former) = replace_identity(turn, id, identity)
        {
            self.router.replace_identity(now, id, former);
        }
        // A goodbye must leave before its socket closes.
        self.flush(turn, boot_times);
        if !spec.talks_to_routers::<A>() {
            self.sockets.close_hpim(turn.poller, id);
        }
        self.listeners.read_soon();
    }

    pub fn suspend_interface(
        &mut self,
        turn: &mut Turn<'_>,
        boot_times: &mut BootTimes,
        id: InterfaceId,
    ) {
        self.router.suspend_interface(turn.clock.protocol_now(), id);
        self.flush(turn, boot_times);
        self.sockets.close_hpim(turn.poller, id);
    }

    pub fn remove_interface(
        &mut self,
        turn: &mut Turn<'_>,
        boot_times: &mut BootTimes,
        id: InterfaceId,
    ) {
        self.router.remove_interface(turn.clock.protocol_now(), id);
        self.flush(turn, boot_times);
        self.sockets.close_all(turn.poller, id);
        turn.dataplane.saved_state().remove_identity(id.to_plane(), A::FAMILY.to_plane());
    }

    pub fn say_goodbye(&mut self, turn: &mut Turn<'_>, boot_times: &mut BootTimes) {
        for id in self.router.interface_ids() {
            self.router.remove_interface(turn.clock.protocol_now(), id);
        }
        self.flush(turn, boot_times);
    }

    /// A membership socket is left once it has had its `share` of time, and at least one datagram.
    pub fn receive(
        &mut self,
        turn: &mut Turn<'_>,
        (id, family, protocol): (InterfaceId, Family, Protocol),
        share: Duration,
        buffer: &mut [u8],
    ) {
        if family != A::FAMILY {
            return;
        }
        let (now, began) = (turn.clock.protocol_now(), Instant::now());
        for _ in 0..BATCH {
            // An error means that the queue is empty, or that the link is down, which netlink tells.
            let Ok(datagram) = self.sockets.receive(id, protocol, buffer) else { return };
            let Some((id, datagram)) = datagram else { continue };
            let (ip, payload) = (datagram.ip, datagram.payload);
            match protocol {
                Protocol::Hpim if datagram.ttl != 1 => {
                    self.router.handle_routed(now, id, ip, payload)
                }
                _ if datagram.ttl != 1 => reject(turn, id, ip.source.into(), Rejection::OffLink),
                Protocol::Hpim => self.router.handle_hpim(now, id, ip, payload),
                Protocol::Membership => self.router.handle_membership(now, id, ip, payload),
            }
            let has_had_enough = match protocol {
                Protocol::Hpim => self.router.is_saturated(),
                Protocol::Membership => began.elapsed() >= share,
            };
            if has_had_enough {
                break;
            }
        }
        if protocol == Protocol::Hpim {
            self.router.handle_backlog(now, id);
        }
    }

    /// Returns whether the flow is of this family and there is room for it.
    pub fn handle_data(
        &mut self,
        clock: Clock,
        id: InterfaceId,
        sg: Sg<IpAddr>,
        how: Arrival,
    ) -> bool {
        Sg::from_ip(sg).is_some_and(|sg| self.router.handle_data(clock.protocol_now(), id, sg, how))
    }

    pub fn handle_counted_data(
        &mut self,
        clock: Clock,
        id: InterfaceId,
        sg: Sg<IpAddr>,
        how: Arrival,
    ) {
        if let Some(sg) = Sg::from_ip(sg) {
            self.router.handle_counted_data(clock.protocol_now(), id, sg, how);
        }
    }

    pub fn handle_traffic(&mut self, clock: Clock, sg: Sg<IpAddr>, traffic: Traffic) {
        if let Some(sg) = Sg::from_ip(sg) {
            self.router.handle_traffic(clock.protocol_now(), sg, traffic);
        }
    }

    pub fn register(
        &mut self,
        clock: Clock,
        id: InterfaceId,
        sg: Sg<IpAddr>,
        packet: &mut Vec<u8>,
    ) {
        if let Some(sg) = Sg::from_ip(sg) {
            self.router.register(clock.protocol_now(), id, sg, std::mem::take(packet));
        }
    }

    pub fn handle_route_change(&mut self, destination: IpNetwork) {
        if let Some(address) = A::from_ip(destination.ip()) {
            self.router.handle_route_change(Prefix::new(address, destination.prefix()));
        }
    }

    pub fn handle_listener_change(&mut self) {
        self.listeners.read_soon();
    }

    pub fn await_neighbors(&mut self, turn: &mut Turn<'_>, grace: Duration) {
        for id in self.router.interface_ids() {
            let count =
                turn.dataplane.saved_state().neighbor_count(id.to_plane(), A::FAMILY.to_plane());
            self.router.await_neighbors(id, count, turn.clock.protocol_now() + grace);
        }
    }

    pub fn restore(&mut self, clock: Clock, sg: Sg<IpAddr>, spec: &FlowSpec) {
        if let Some(sg) = Sg::from_ip(sg) {
            let (forwarding, treatment) = spec.to_proto();
            self.router.adopt_flow(clock.protocol_now(), sg, forwarding, treatment);
            self.router.adopt_audiences(clock.protocol_now(), sg, audiences_of(spec));
        }
    }

    /// Derives all trees at once, however long that takes.
    pub fn finish_restoring(&mut self, turn: &mut Turn<'_>, boot_times: &mut BootTimes) {
        self.set_listeners(self.listeners.read_now());
        while self.router.has_trees_to_derive() {
            self.advance(turn, boot_times);
            turn.dataplane.renew_lease(Instant::now());
        }
    }

    fn set_listeners(&mut self, mut joins: JoinsByInterface<A>) {
        for id in self.router.interface_ids() {
            let mut joins = joins.remove(&id).unwrap_or_default();
            // Outside the source-specific ranges, the kernel's lists do not show whether some socket
            // wants every source.
            if let Some(options) = self.router.options(id) {
                joins
                    .retain(|join| join.source.is_some() == options.is_source_specific(join.group));
            }
            self.router.set_listeners(id, joins);
        }
    }

    pub fn advance(&mut self, turn: &mut Turn<'_>, boot_times: &mut BootTimes) {
        if let Some(joins) = self.listeners.advance(turn.clock.now()) {
            self.set_listeners(joins);
        }
        let now = turn.clock.protocol_now();
        for (id, neighbor) in Vec::from_iter(self.router.overdue_neighbors(now)) {
            if let Some(age) = turn.dataplane.neighbor_silence(id.to_plane(), neighbor.into()) {
                self.router.handle_sign_of_life(now, id, neighbor, age);
            }
        }
        self.router.advance(now, &turn.kernel.routes());
        self.flush(turn, boot_times);
    }

    pub fn deadline(&self, clock: Clock) -> Option<Instant> {
        let protocol = self.router.deadline().map(|deadline| clock.system_time_of(deadline));
        [protocol, self.listeners.deadline()].into_iter().flatten().min()
    }

    fn heed(
        &mut self,
        turn: &mut Turn<'_>,
        boot_times: &mut BootTimes,
        id: InterfaceId,
        notice: Notice<A>,
    ) {
        if let Notice::Pim(notice) = notice {
            return turn.drop_log.passed_over(
                turn.clock.now(),
                (id, turn.kernel.log_name(id)),
                notice,
            );
        }
        if let Notice::OwnBootTimeBehind(_, stored) = notice
            && boot_times.is_credible(stored)
        {
            self.router.raise_boot_time(turn.clock.protocol_now(), id, stored);
        }
        self.notices.log(turn.clock.now(), (id, turn.kernel.log_name(id)), notice, boot_times);
    }

    /// Writes the flows before it sends the messages, so that the forwarding plane is ready for the
    /// data that they bring, and has the BootTime that they carry.
    fn flush(&mut self, turn: &mut Turn<'_>, boot_times: &mut BootTimes) {
        while let Some(update) = self.router.poll_update() {
            match update {
                Update::Event(event) => carry_out(turn, boot_times, &self.router, event),
                Update::Notice(id, notice) => self.heed(turn, boot_times, id, notice),
                Update::Change(change) => record(turn, change),
                _ => {}
            }
        }
        turn.dataplane.saved_state().set_generation(boot_times.last().to_plane());
        while let Some(transmit) = self.router.poll_transmit() {
            let id = transmit.interface;
            // A message on a link or from an address that has just gone may well fail.
            let can_send = |device: &Device| {
                let has_source = device.addresses.iter().any(|a| a.own == transmit.source.into());
                device.running && (has_source || transmit.source == A::UNSPECIFIED)
            };
            let is_pim = self.router.options(id).is_some_and(|options| options.pim.is_some());
            let is_register = is_pim && !transmit.destination.into().is_multicast();
            if let Err(error) =
                self.sockets.send(&transmit, if is_register { Reach::Routed } else { Reach::Link })
                && turn.kernel.device(id).is_some_and(can_send)
            {
                let (name, destination) = (turn.kernel.log_name(id), transmit.destination);
                let message = format_args!("{name}: cannot send to {destination}: {error}");
                turn.drop_log.failed(turn.clock.now(), Some(id), DropCause::SendFailed, message);
            }
        }
    }
}

/// Stores the identity for the next run, and gives the one before.
fn replace_identity<A: Address>(
    turn: &mut Turn<'_>,
    id: InterfaceId,
    new: Identity<A>,
) -> Option<Identity<A>> {
    let new = hpim_dataplane::Identity {
        address: new.address.into(),
        generation: new.boot_time.to_plane(),
    };
    let old = turn.dataplane.saved_state().replace_identity(id.to_plane(), new)?;
    Some(Identity { address: A::from_ip(old.address)?, boot_time: old.generation.to_proto() })
}

fn carry_out<A: Address>(
    turn: &mut Turn<'_>,
    boot_times: &mut BootTimes,
    router: &Router<A>,
    event: Event<A>,
) {
    let (now, kernel) = (turn.clock.now(), turn.kernel);
    let name = |id| kernel.log_name(id);
    if let Event::NeighborSynced(id, _) | Event::NeighborLost(id, ..) = event {
        let count = router.neighbors_to_await(id);
        turn.dataplane.saved_state().set_neighbor_count(id.to_plane(), A::FAMILY.to_plane(), count);
    }
    match event {
        Event::Flow(sg, forwarding) => {
            debug!("flow {sg}: {forwarding:?}");
            let mut spec =
                forwarding.map(|forwarding| (forwarding, router.treatment(sg)).to_plane());
            spec.iter_mut().for_each(|spec| add_audiences(spec, router.audiences(sg)));
            // The write is tried again, and logged only if it keeps failing.
            if turn.dataplane.set_flow(now, sg.to_ip().to_plane(), spec).is_err() {
                turn.drop_log.count(now, None, DropCause::MapWriteFailed);
            }
        }
        Event::BootTimeRaised(boot_time) => boot_times.note_used(boot_time),
        Event::NeighborSynced(id, address) => {
            info!("{}: neighbor {address} is synced", name(id));
            turn.journal.add(Happening::NeighborSynced(id, address.into()));
        }
        Event::NeighborLost(id, address, why) => {
            info!("{}: neighbor {address} is lost: {why}", name(id));
            turn.journal.add(Happening::NeighborLost(id, address.into(), why));
        }
        Event::Querier(id, address) => info!("{}: the querier is {address}", name(id)),
        Event::Rejected(id, sender, why) => reject(turn, id, sender.into(), why),
    }
}

fn record<A: Address>(turn: &mut Turn<'_>, change: Change<A>) {
    let name = |id| turn.kernel.log_name(id);
    let happening = match change {
        Change::Joined { interface, group, host } => {
            Happening::Joined(interface, group.into(), host.into())
        }
        Change::Left(id, group) => Happening::Left(id, group.into()),
        Change::Moved { sg, old, new } => Happening::Moved(sg.to_ip(), old, new),
        Change::AssertLost(id, sg, rival) => Happening::AssertLost(id, sg.to_ip(), rival.into()),
        Change::AssertWon(id, sg, rival) => Happening::AssertWon(id, sg.to_ip(), rival.into()),
        Change::Failover(id, sg, why) => Happening::Failover(id, sg.to_ip(), why),
        Change::PimNeighborFound(id, address) => {
            info!("{}: PIM neighbor {address} is up", name(id));
            Happening::PimNeighborFound(id, address.into())
        }
        Change::PimNeighborLost(id, address, why) => {
            info!("{}: PIM neighbor {address} is lost: {why}", name(id));
            Happening::NeighborLost(id, address.into(), why)
        }
        Change::DesignatedRouter(id, address) => Happening::DesignatedRouter(id, address.into()),
        _ => return,
    };
    turn.journal.add(happening);
}

fn reject(turn: &mut Turn<'_>, id: InterfaceId, sender: IpAddr, why: Rejection) {
    turn.drop_log.rejected(turn.clock.now(), (id, turn.kernel.log_name(id)), sender, why);
}
