//! A flow in each family, from one host to several.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use hpim_lab::*;

pub const BURST: u64 = 10;
/// So many datagrams of a stream arrive before an event, and again after it.
const MARGIN: u32 = 20;
const PAUSE: Duration = Duration::from_millis(2);
/// A stream goes on without a datagram that takes longer.
const LATE: Duration = Duration::from_millis(25);
const LONGEST_STREAM: Duration = Duration::from_secs(120);

/// A host's device, and the router's interface on the same link.
#[derive(Clone, Copy)]
pub struct Host<'a> {
    pub node: &'a str,
    pub device: &'a str,
    pub interface: &'a str,
}

impl<'a> Host<'a> {
    pub const fn new(node: &'a str, device: &'a str, interface: &'a str) -> Self {
        Self { node, device, interface }
    }

    /// A VLAN's id is the number of its link.
    pub fn addresses(self, lab: &Lab) -> [IpAddr; 2] {
        match self.device.split_once('.').map(|(_, id)| id.parse().unwrap()) {
            Some(id) => [Ipv4Addr::on_link(id, 100).into(), Ipv6Addr::on_link(id, 100).into()],
            None => [
                lab.address::<Ipv4Addr>(self.node).into(),
                lab.address::<Ipv6Addr>(self.node).into(),
            ],
        }
    }

    /// Joins, and waits until the router knows.
    #[track_caller]
    pub fn join(self, lab: &Lab, group: IpAddr) -> Receiver {
        let receiver = Receiver::join(lab.node(self.node), self.device, group);
        eventually(|| lab["R1"].has_group(self.interface, group), true);
        receiver
    }
}

/// What an event has cost the receiver that it hit hardest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cost {
    pub lost: usize,
    pub doubled: usize,
}

pub struct Traffic<'a> {
    router: &'a Router,
    pub groups: [IpAddr; 2],
    senders: [Sender; 2],
    receivers: Vec<Receiver>,
    next: u64,
}

impl<'a> Traffic<'a> {
    /// Returns once the flows reach every receiver.
    #[track_caller]
    pub fn new(lab: &'a Lab, group: u32, from: Host, to: &[Host]) -> Self {
        let groups = [Ipv4Addr::group(group).into(), Ipv6Addr::group(group).into()];
        let sources = from.addresses(lab);
        let senders = [0, 1].map(|family| {
            Sender::new(lab.node(from.node), from.device, sources[family], groups[family])
        });
        let receivers = to.iter().flat_map(|host| groups.map(|group| host.join(lab, group)));
        let mut traffic =
            Self { router: &lab["R1"], groups, senders, receivers: receivers.collect(), next: 0 };
        // The links may still be coming up.
        traffic.cost_of(|| ());
        traffic
    }

    pub fn set_size(&mut self, size: usize) {
        self.senders.iter_mut().for_each(|sender| sender.size = size);
    }

    /// Sends a few datagrams, each of which must reach each receiver once and whole.
    #[track_caller]
    pub fn burst(&mut self) {
        let numbers = self.next..self.next + BURST;
        self.next = numbers.end;
        self.senders.iter().for_each(|sender| sender.send(numbers.clone()));
        for receiver in &mut self.receivers {
            receiver.expect(numbers.clone());
        }
    }

    fn tc_packets(&self) -> [u64; 2] {
        self.groups.map(|group| self.router.flow(group)["tc_packets"].as_u64().unwrap())
    }

    /// Waits until a whole burst takes this path, and the flows say so.
    #[track_caller]
    pub fn expect_path(&mut self, path: &str) {
        until(&format!("the flows to take {path}"), || {
            let expected = self.tc_packets().map(|n| n + if path == "tc" { BURST } else { 0 });
            self.burst();
            let flows = self.groups.map(|group| self.router.flow(group));
            let agrees = flows.iter().zip(expected).all(|(flow, tc_packets)| {
                flow["tc_packets"] == tc_packets
                    && flow["path"] == path
                    && flow["path_reason"].is_null() == (path == "xdp")
            });
            if agrees { Ok(()) } else { Err(flows) }
        });
    }

    /// Streams through an event, which must lose and double nothing.
    #[track_caller]
    pub fn through(&mut self, event: impl FnOnce()) {
        assert_eq!(self.cost_of(event), Cost::default());
    }

    /// The same, and no packet may leave the path.
    #[track_caller]
    pub fn stays_on(&mut self, path: &str, event: impl FnOnce()) {
        self.expect_path(path);
        let (before, first) = (self.tc_packets(), self.next);
        self.through(event);
        let on_tc = if path == "tc" { self.next - first } else { 0 };
        assert_eq!(self.tc_packets(), before.map(|n| n + on_tc), "packets on TC");
    }

    /// Streams through an event, until the flows arrive again.
    #[track_caller]
    pub fn cost_of(&mut self, event: impl FnOnce()) -> Cost {
        let first = self.next;
        assert!(self.stream_until(&AtomicBool::new(true)), "the flows do not arrive");
        let over = AtomicBool::new(false);
        let recovered = std::thread::scope(|scope| {
            let stream = scope.spawn(|| self.stream_until(&over));
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(event));
            over.store(true, Ordering::Relaxed);
            outcome.and(stream.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        });
        assert!(recovered, "the flows do not arrive after the event");
        let mut worst = Cost::default();
        for receiver in &mut self.receivers {
            let mut arrived = receiver.take();
            let copies = arrived.len();
            arrived.sort_unstable();
            arrived.dedup();
            let lost = (first..self.next).filter(|n| arrived.binary_search(n).is_err()).count();
            let wanted = (self.next - first) as usize - lost;
            worst =
                Cost { lost: worst.lost.max(lost), doubled: worst.doubled.max(copies - wanted) };
        }
        worst
    }

    /// Each datagram waits for the one before. So no ring overflows, however long the emulator stalls.
    fn stream_until(&mut self, over: &AtomicBool) -> bool {
        let (start, mut since_over) = (Instant::now(), 0);
        let mut deadline = start + scaled(LONGEST_STREAM);
        while since_over < MARGIN && Instant::now() < deadline {
            let is_over = over.load(Ordering::Relaxed);
            if is_over {
                deadline = deadline.min(Instant::now() + scaled(LONGEST_STREAM / 8));
            }
            since_over += u32::from(self.send_one() && is_over);
        }
        since_over == MARGIN
    }

    /// Tells whether it reached all receivers in time.
    fn send_one(&mut self) -> bool {
        let (number, deadline) = (self.next, Instant::now() + scaled(LATE));
        self.next += 1;
        self.senders.iter().for_each(|sender| sender.send(number..number + 1));
        while Instant::now() < deadline {
            sleep(PAUSE);
            let has_it = |to: &mut Receiver| to.arrived().iter().rev().any(|&n| n == number);
            if self.receivers.iter_mut().all(has_it) {
                return true;
            }
        }
        false
    }
}
