//! HPIM-DM, PIM, IGMP and MLD for both address families behind one type, with their sockets.

mod family;
mod notices;
mod rules;
mod settings;
mod sockets;

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::task::{Poll, Waker, ready};
use std::time::{Duration, Instant};

use anyhow::Result;
use family::FamilyRouter;
use hpim_linux::netlink::Device;
use hpim_proto::{Arrival, InterfaceId, NeighborState, Protocol, Router, Sg, Traffic};
use ipnetwork::IpNetwork;
use rules::RuleMaker;
pub use settings::InterfaceSpec;
use settings::router_settings;
use tracing::info;

use crate::config::Config;
use crate::convert::ToProto;
use crate::kernel::BootTimes;
use crate::runtime::{Clock, Poller, Token};
use crate::turn::Turn;

const LARGEST_DATAGRAM: usize = 1 << 16;
/// For all membership sockets together. A count of reports would not do: one can hold thousands of records.
const TIME_FOR_REPORTS: Duration = Duration::from_millis(1);

/// Evaluates an expression for the IPv4 and then the IPv6 half of a pair, and gives both results in
/// an array. A closure cannot do this, because the halves have different types.
macro_rules! each_family {
    ($pair:expr, |$half:ident| $body:expr) => {{
        let (ipv4, ipv6) = $pair;
        let first = {
            let $half = ipv4;
            ($body,)
        };
        let $half = ipv6;
        [first.0, $body]
    }};
}
pub(crate) use each_family;

pub struct Routing {
    families: (FamilyRouter<Ipv4Addr>, FamilyRouter<Ipv6Addr>),
    boot_times: BootTimes,
    /// Interfaces that cannot start until more BootTimes are stored.
    awaiting_boot_time: BTreeSet<InterfaceId>,
    rule_maker: RuleMaker,
    buffer: Vec<u8>,
    /// How often a membership socket has been read, by which they take turns.
    report_reads: usize,
}

impl Routing {
    pub fn new(config: &Config, boot_times: BootTimes, waker: &Waker) -> io::Result<Self> {
        Ok(Self {
            families: (
                FamilyRouter::new(router_settings(config), waker)?,
                FamilyRouter::new(router_settings(config), waker)?,
            ),
            boot_times,
            awaiting_boot_time: BTreeSet::new(),
            rule_maker: RuleMaker::default(),
            buffer: vec![0; LARGEST_DATAGRAM],
            report_reads: 0,
        })
    }

    /// The protocol state, to be read with [`each_family`].
    pub fn routers(&self) -> (&Router<Ipv4Addr>, &Router<Ipv6Addr>) {
        (self.families.0.router(), self.families.1.router())
    }

    /// The same for the operator's commands, which [`Self::advance`] must follow.
    pub fn routers_mut(&mut self) -> (&mut Router<Ipv4Addr>, &mut Router<Ipv6Addr>) {
        (self.families.0.router_mut(), self.families.1.router_mut())
    }

    pub fn is_synchronizing(&self) -> bool {
        let is_busy = each_family!(self.routers(), |router| {
            router.neighbors().any(|(_, neighbor)| neighbor.state != NeighborState::Synced)
        });
        is_busy.contains(&true)
    }

    pub fn is_drained(&self) -> bool {
        self.routers().0.is_drained()
    }

    pub fn set_drained(&mut self, is_drained: bool) {
        each_family!(self.routers_mut(), |router| router.set_drained(is_drained));
    }

    /// Takes in the timers and limits. Interfaces are set one by one.
    pub fn configure(&mut self, clock: Clock, config: &Config) {
        each_family!(&mut self.families, |family| family
            .set_settings(clock, router_settings(config)));
        self.rule_maker = RuleMaker::default();
    }

    /// Has the rules worked out for the devices that the configuration names now.
    pub fn name_devices<'a>(&mut self, devices: impl Iterator<Item = (InterfaceId, &'a Device)>) {
        self.rule_maker.update(devices);
    }

    /// Thousands of rules take several turns. Returns whether they are all in force.
    pub fn advance_rules(&mut self, config: &Config) -> bool {
        if let Some((ipv4, ipv6)) = self.rule_maker.advance(config) {
            self.families.0.set_rules(ipv4);
            self.families.1.set_rules(ipv6);
        }
        !self.rule_maker.is_at_work()
    }

    /// The first part of [`Self::set_interface`], which sends nothing.
    pub fn open_sockets(&mut self, id: InterfaceId, spec: InterfaceSpec<'_>) -> Poll<Result<()>> {
        let mut is_opening = false;
        for opened in each_family!(&mut self.families, |family| family.open_sockets(id, spec)) {
            is_opening |= opened?.is_pending();
        }
        if is_opening { Poll::Pending } else { Poll::Ready(Ok(())) }
    }

    /// Starts the protocols on an interface, or changes them. `Pending` means that a worker must
    /// first open a socket or store a BootTime: call again once [`Self::collect`] names the interface.
    pub fn set_interface(
        &mut self,
        turn: &mut Turn<'_>,
        id: InterfaceId,
        spec: InterfaceSpec<'_>,
    ) -> Poll<Result<()>> {
        ready!(self.open_sockets(id, spec))?;
        if !self.boot_times.can_draw() {
            self.awaiting_boot_time.insert(id);
            return Poll::Pending;
        }
        let boot_times = &mut self.boot_times;
        each_family!(&mut self.families, |family| family.set_interface(turn, boot_times, id, spec));
        Poll::Ready(Ok(()))
    }

    /// Takes in what the workers have finished, and gives the interfaces that waited for it.
    pub fn collect(&mut self, poller: &Poller) -> Vec<InterfaceId> {
        let mut ids =
            each_family!(&mut self.families, |family| family.collect_sockets(poller)).concat();
        if self.boot_times.collect() {
            ids.extend(std::mem::take(&mut self.awaiting_boot_time));
        }
        ids
    }

    /// For an interface that is down. Its members are kept for when it comes back.
    pub fn suspend_interface(&mut self, turn: &mut Turn<'_>, id: InterfaceId) {
        let boot_times = &mut self.boot_times;
        each_family!(&mut self.families, |family| family.suspend_interface(turn, boot_times, id));
    }

    pub fn remove_interface(&mut self, turn: &mut Turn<'_>, id: InterfaceId) {
        let boot_times = &mut self.boot_times;
        each_family!(&mut self.families, |family| family.remove_interface(turn, boot_times, id));
    }

    /// Says goodbye on every interface.
    pub fn stop(&mut self, turn: &mut Turn<'_>) {
        each_family!(&mut self.families, |family| family.say_goodbye(turn, &mut self.boot_times));
    }

    /// The neighbors from before a restart may be restarting too, and take as long as `grace`.
    pub fn await_neighbors(&mut self, turn: &mut Turn<'_>, grace: Duration) {
        each_family!(&mut self.families, |family| family.await_neighbors(turn, grace));
    }

    /// Adopts the flows of an earlier controller. This must come before any socket is read, so that
    /// the first Sync with each neighbor already lists them. It may take seconds.
    pub fn restore(&mut self, turn: &mut Turn<'_>) {
        let mut count = 0;
        for (flow, spec) in turn.dataplane.flows() {
            each_family!(&mut self.families, |family| family.restore(
                turn.clock,
                flow.to_proto(),
                &spec
            ));
            turn.dataplane.renew_lease(Instant::now());
            count += 1;
        }
        for (flow, input) in turn.dataplane.wrong_inputs() {
            self.handle_data(turn.clock, input.to_proto(), flow.to_proto(), Arrival::Forwardable);
        }
        if count > 0 {
            info!("took over {count} flows from the last run");
        }
        let boot_times = &mut self.boot_times;
        each_family!(&mut self.families, |family| family.finish_restoring(turn, boot_times));
        boot_times.end_turn();
    }

    /// Reads a batch of messages from the sockets among `readable`.
    pub fn receive(&mut self, turn: &mut Turn<'_>, readable: &[Token]) {
        let of_protocol = |wanted| {
            readable.iter().filter_map(move |&token| match token {
                Token::Socket(id, family, it) if it == wanted => Some((id, family, it)),
                _ => None,
            })
        };
        let count = of_protocol(Protocol::Membership).count();
        let (share, buffer) = (TIME_FOR_REPORTS / count.max(1) as u32, &mut self.buffer);
        let mut read = |socket| {
            each_family!(&mut self.families, |family| family.receive(turn, socket, share, buffer));
        };
        of_protocol(Protocol::Hpim).for_each(&mut read);
        // One report can outlast a socket's share. Those that are left out then go first next time.
        let (began, first) = (Instant::now(), self.report_reads % count.max(1));
        for socket in of_protocol(Protocol::Membership).cycle().skip(first).take(count) {
            read(socket);
            self.report_reads = self.report_reads.wrapping_add(1);
            if began.elapsed() >= TIME_FOR_REPORTS {
                break;
            }
        }
    }

    /// Notes that data has arrived, and returns whether there is room for its flow.
    pub fn handle_data(
        &mut self,
        clock: Clock,
        input: InterfaceId,
        sg: Sg<IpAddr>,
        how: Arrival,
    ) -> bool {
        each_family!(&mut self.families, |family| family.handle_data(clock, input, sg, how))
            .contains(&true)
    }

    /// Notes that data has arrived at some time since the last sweep.
    pub fn handle_counted_data(
        &mut self,
        clock: Clock,
        input: InterfaceId,
        sg: Sg<IpAddr>,
        how: Arrival,
    ) {
        each_family!(&mut self.families, |family| family
            .handle_counted_data(clock, input, sg, how));
    }

    pub fn handle_traffic(&mut self, clock: Clock, sg: Sg<IpAddr>, traffic: Traffic) {
        each_family!(&mut self.families, |family| family.handle_traffic(clock, sg, traffic));
    }

    /// Has a PIM link send a packet to its rendezvous point.
    pub fn register(&mut self, clock: Clock, id: InterfaceId, sg: Sg<IpAddr>, mut packet: Vec<u8>) {
        each_family!(&mut self.families, |family| family.register(clock, id, sg, &mut packet));
    }

    pub fn handle_route_changes(&mut self, destinations: &[IpNetwork]) {
        for &destination in destinations {
            each_family!(&mut self.families, |family| family.handle_route_change(destination));
        }
    }

    /// Notes that a program on the router may have joined or left a group.
    pub fn handle_listener_change(&mut self) {
        each_family!(&mut self.families, |family| family.handle_listener_change());
    }

    /// Runs the timers, derives the trees that changed, writes their flows and sends the messages.
    pub fn advance(&mut self, turn: &mut Turn<'_>) {
        each_family!(&mut self.families, |family| family.advance(turn, &mut self.boot_times));
        self.boot_times.end_turn();
    }

    pub fn deadline(&self, clock: Clock) -> Option<Instant> {
        each_family!(&self.families, |family| family.deadline(clock)).into_iter().flatten().min()
    }
}
