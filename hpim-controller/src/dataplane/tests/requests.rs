//! The requests that do not block. A test holds a worker up by locking its state, so a call that
//! waited for that worker would hang.

use std::io::Write;
use std::net::Ipv4Addr;
use std::process::Command;

use hpim_ebpf_common::{Fanout, FlowRecord};
use nix::sched::{CloneFlags, unshare};

use super::*;

const PATIENCE: Duration = Duration::from_secs(60);

/// Flows of both families in turn.
fn numbered(number: u32) -> Sg<IpAddr> {
    if number.is_multiple_of(2) {
        let group = Ipv4Addr::from_bits(0xef00_0000 + number);
        Sg { source: [10, 0, 0, 1].into(), group: group.into() }
    } else {
        let group = Ipv6Addr::from_bits(0xff05 << 112 | u128::from(number));
        Sg { source: "fd00::1".parse().unwrap(), group: group.into() }
    }
}

fn set(plane: &mut DataPlane, number: u32, outputs: Option<&[InterfaceId]>) {
    let forwarding = outputs.map(|outputs| forwarding(INPUT, outputs, None));
    // A write that the kernel refuses for now is in the backlog.
    _ = plane.set_flow(Instant::now(), numbered(number), forwarding.map(Flow::from));
}

/// Sleeps as the loop does. Fails if neither the descriptor nor a deadline ends the sleep.
fn sleep(plane: &DataPlane) {
    let now = Instant::now();
    let deadline = plane.deadline(now);
    let timeout = deadline.map_or(PATIENCE, |due| due.saturating_duration_since(now));
    let ready =
        poll(&mut [PollFd::new(plane.as_fd(), PollFlags::POLLIN)], timeout.as_millis() as u16);
    assert!(ready == Ok(1) || deadline.is_some(), "nothing woke the loop");
}

fn turn_until(plane: &mut DataPlane, mut is_done: impl FnMut(&mut DataPlane) -> bool) {
    let start = Instant::now();
    while !is_done(plane) {
        assert!(start.elapsed() < PATIENCE);
        sleep(plane);
        plane.reports.read(64);
        plane.maintain(Instant::now()).unwrap();
    }
}

fn next_outcomes(plane: &mut DataPlane, count: usize) -> Vec<Outcome> {
    let mut outcomes = Vec::new();
    turn_until(plane, |plane| {
        outcomes.extend(plane.take_outcomes());
        outcomes.len() >= count
    });
    outcomes
}

/// A bpf file system that only this thread and those that it starts can see.
struct PinFolder(tempfile::TempDir);

impl PinFolder {
    fn new() -> Self {
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        shell("mount --make-rprivate /");
        let folder = tempfile::tempdir().unwrap();
        shell(&format!("mount -t bpf bpf {}", folder.path().display()));
        Self(folder)
    }

    fn open(&self, capacity: u32) -> DataPlane {
        let mut plane = DataPlane::open(capacity, &self.0.path().join("hpim")).unwrap();
        plane.keep_alive(Duration::from_secs(3600));
        // The far end of the output takes no XDP frames.
        let link = |id| (id, Some(LinkSetup { xdp_output: false, ..setup(id) }));
        assert!(plane.change_links(&[link(INPUT), link(OUTPUT)]).is_empty());
        plane
    }
}

impl Drop for PinFolder {
    fn drop(&mut self) {
        _ = Command::new("umount").arg("--lazy").arg(self.0.path()).status();
    }
}

fn sender() -> socket2::Socket {
    far_end(INPUT, 0)
}

#[derive(Debug, PartialEq)]
enum Fate {
    Forwarded,
    Pruned,
    Unknown,
}

/// Sends one packet of a flow through whichever programs are attached.
fn fate(plane: &mut DataPlane, mut sender: &socket2::Socket, number: u32) -> Fate {
    let pruned = |plane: &DataPlane| {
        plane.links().drops(INPUT).find(|&(name, ..)| name == "no_outputs").unwrap().2
    };
    let (start, frames, drops) = (Instant::now(), sent()[0], pruned(plane));
    sender.write_all(&udp_frame(numbered(number), 8, 50)).unwrap();
    while start.elapsed() < PATIENCE {
        match (sent()[0] - frames, pruned(plane) - drops, &plane.reports.read(8)[..]) {
            (0, 0, []) => std::thread::yield_now(),
            (1, 0, []) => return Fate::Forwarded,
            (0, 1, []) => return Fate::Pruned,
            (0, 0, [Report::Held(_, _)]) => return Fate::Unknown,
            _ => break,
        }
    }
    panic!("a packet of flow {number} was lost or doubled")
}

#[test]
fn links_change_on_the_worker_and_only_the_last_request_has_an_outcome() {
    let mut plane = data_plane(4);
    let missing = InterfaceId(99);
    let attacher = plane.requests.attacher();
    let held_up = attacher.lock().unwrap();
    plane.request_link(OUTPUT, None);
    for id in [OUTPUT, missing, INPUT] {
        plane.request_link(id, Some(setup(id)));
    }
    plane.maintain(Instant::now()).unwrap();
    assert!(plane.take_outcomes().is_empty());
    assert_eq!(plane.links().ids(), [INPUT, OUTPUT, missing]);
    assert_eq!([INPUT, OUTPUT].map(|id| plane.links().receives_on_xdp(id)), [true, false]);

    drop(held_up);
    let outcomes = next_outcomes(&mut plane, 2);
    assert!(
        matches!(outcomes[..], [Outcome::Link(OUTPUT, Ok(())), Outcome::Link(id, Err(_))] if id == missing),
        "{outcomes:?}"
    );
    assert_eq!(plane.links().ids(), [INPUT, OUTPUT]);
    assert!(plane.links().receives_on_xdp(OUTPUT));
}

#[test]
fn a_new_mtu_reaches_many_fanouts_in_slices_while_the_worker_is_busy() {
    const FANOUTS: u32 = 1000;
    let mut plane = data_plane(FANOUTS);
    (0..FANOUTS).for_each(|n| set(&mut plane, n, Some(&[OUTPUT, InterfaceId(100 + n)])));
    turn_until(&mut plane, |plane| plane.stored_flows().count() == FANOUTS as usize);
    let attacher = plane.requests.attacher();
    let mut held_up = attacher.lock().unwrap();
    let fanouts =
        MappedArray::<Fanout>::new(&object::map(held_up.ebpf(), "FANOUTS").unwrap()).unwrap();
    let rewritten =
        || (0..2 * FANOUTS).filter(|&n| fanouts.get(n).longest_packet == 200).count() as u32;

    plane.request_link(OUTPUT, Some(LinkSetup { mtu: 200, ..setup(OUTPUT) }));
    plane.maintain(Instant::now()).unwrap();
    assert!((1..FANOUTS / 2).contains(&rewritten()));
    turn_until(&mut plane, |_| rewritten() == FANOUTS);
}

#[test]
fn a_flow_without_counters_waits_for_them_and_the_loop_does_not() {
    const FLOWS: u32 = FlowRecord::PER_BLOCK + 1000;
    let mut plane = data_plane(FLOWS);
    let worker = plane.flows.counters().worker_state();
    let held_up = worker.lock().unwrap();
    (0..FLOWS - 1).for_each(|number| set(&mut plane, number, Some(&[OUTPUT])));
    // The first slot is never used.
    let room = FlowRecord::PER_BLOCK as usize - 1;
    turn_until(&mut plane, |plane| plane.stored_flows().count() == room);
    let last = numbered(FLOWS - 1);
    plane.set_flow(Instant::now(), last, Some(forwarding(INPUT, &[], None).into())).unwrap();
    assert!(!plane.has_flow(last));

    drop(held_up);
    turn_until(&mut plane, |plane| plane.stored_flows().count() == FLOWS as usize);
    assert_eq!(fate(&mut plane, &sender(), FLOWS - 1), Fate::Pruned);
    assert_eq!(plane.flow(last).unwrap().history.counters.packets, 1);
}

#[test]
fn flows_change_at_every_stage_of_growth_and_each_packet_follows_the_change() {
    const FLOWS: u32 = 6000;
    const CAPACITY: u32 = FLOWS + 1000;
    make_links();
    let (pins, sender) = (PinFolder::new(), sender());
    let mut plane = pins.open(CAPACITY);
    (0..FLOWS).for_each(|number| set(&mut plane, number, Some(&[OUTPUT])));
    turn_until(&mut plane, |plane| plane.stored_flows().count() == FLOWS as usize);
    let descriptor = plane.as_fd().try_clone_to_owned().unwrap();

    assert!(plane.request_growth(2 * CAPACITY) && plane.request_growth(3 * CAPACITY));
    let (mut turns, mut outcomes, attacher) = (0, Vec::new(), plane.requests.attacher());
    let mut expected = std::collections::BTreeMap::new();
    while !matches!(outcomes.last(), Some(Outcome::Grown(_))) {
        sleep(&plane);
        // The worker stands still, so the packets also pass between any two of its jobs.
        let _held_up = attacher.lock().unwrap();
        plane.maintain(Instant::now()).unwrap();
        outcomes.extend(plane.take_outcomes());
        // Low numbers have been copied by now, and high ones may not have been.
        for (number, outputs, wanted) in [
            (turns, None, Fate::Unknown),
            (FLOWS - 1 - turns, None, Fate::Unknown),
            (500 - turns, Some(&[][..]), Fate::Pruned),
            (FLOWS - 500 + turns, Some(&[]), Fate::Pruned),
            (FLOWS + turns, Some(&[OUTPUT]), Fate::Forwarded),
        ] {
            set(&mut plane, number, outputs);
            if plane.has_flow(numbered(number)) == outputs.is_some() {
                assert_eq!(fate(&mut plane, &sender, number), wanted, "turn {turns}");
            }
            expected.insert(number, wanted);
        }
        turns += 1;
    }
    assert!(turns > 20, "the flows were copied in {turns} turns");
    assert!(
        outcomes.iter().all(|o| matches!(o, Outcome::Link(_, Ok(())) | Outcome::Grown(Ok(()))))
    );
    assert_eq!(plane.flows.capacity(), 3 * CAPACITY);
    // A packet cannot show a removed flow that was left in the table: for a second it would be held
    // all the same, behind the packet that was held before.
    let table = FlowTable::of(attacher.lock().unwrap().ebpf()).unwrap();
    let in_table = table.occupied().map(|(_, entry)| flows::sg_of(&entry.key));
    let in_table = std::collections::BTreeSet::from_iter(in_table);
    assert!(in_table == plane.stored_flows().map(|(sg, _)| sg).collect());

    (2 * FLOWS..3 * FLOWS).for_each(|number| set(&mut plane, number, Some(&[OUTPUT])));
    turn_until(&mut plane, |plane| plane.backlog.deadline().is_none());
    for number in (0..FLOWS + turns).chain([3 * FLOWS - 1]) {
        let wanted = expected.remove(&number).unwrap_or(Fate::Forwarded);
        assert_eq!(fate(&mut plane, &sender, number), wanted, "flow {number}");
    }

    plane.finish_requests();
    (&sender).write_all(&udp_frame(numbered(10 * FLOWS), 8, 50)).unwrap();
    let mut watched = [PollFd::new(descriptor.as_fd(), PollFlags::POLLIN)];
    assert_eq!(poll(&mut watched, PATIENCE.as_millis() as u16), Ok(1));
}

#[test]
fn a_controller_may_exit_at_any_stage_of_growth() {
    const FLOWS: u32 = 1000;
    make_links();
    let (pins, sender) = (PinFolder::new(), sender());
    let mut plane = pins.open(FLOWS);
    (0..FLOWS).for_each(|number| set(&mut plane, number, Some(&[OUTPUT])));
    turn_until(&mut plane, |plane| plane.backlog.deadline().is_none());
    // The first turn copies some flows, the second the rest, and the third has programs replaced.
    for turns in 1..=3 {
        assert!(plane.request_growth(plane.flows.capacity() + 1));
        turn_until(&mut plane, |plane| plane.requests.deadline().is_some());
        for _ in 1..turns {
            sleep(&plane);
            plane.maintain(Instant::now()).unwrap();
        }
        set(&mut plane, turns, Some(&[]));
        drop(plane);
        plane = pins.open(FLOWS);
        assert_eq!(plane.stored_flows().count(), FLOWS as usize);
        set(&mut plane, 10 + turns, None);
        let fates = [turns, 10 + turns, FLOWS - 1].map(|number| fate(&mut plane, &sender, number));
        assert_eq!(fates, [Fate::Pruned, Fate::Unknown, Fate::Forwarded]);
        set(&mut plane, 10 + turns, Some(&[OUTPUT]));
        turn_until(&mut plane, |plane| plane.backlog.deadline().is_none());
    }
    plane.close().unwrap();
}

#[test]
fn growth_that_fails_says_why_and_can_be_asked_for_again() {
    let mut plane = data_plane(4);
    assert!(!plane.request_growth(4));
    for _ in 0..2 {
        assert!(plane.request_growth(8));
        let [Outcome::Grown(Err(error))] = &next_outcomes(&mut plane, 1)[..] else { panic!() };
        assert!(error.to_string().contains("nothing is pinned"));
    }
}

#[test]
fn a_wave_of_changes_finds_spare_output_sets() {
    let (mut plane, start) = (data_plane(256), Instant::now());
    let links = Vec::from_iter((100..110).chain(120..130).map(InterfaceId));
    links.iter().for_each(|&id| make_cable(&format!("v{id}"), id));
    plane.change_links(&Vec::from_iter(links.iter().map(|&id| (id, Some(setup(id))))));
    let pairs =
        links.iter().flat_map(|&a| links.iter().filter(move |&&b| a < b).map(move |&b| [a, b]));
    let (pairs, source) = (Vec::from_iter(pairs), IpAddr::from([10, 0, 0, 1]));
    let flows = Vec::from_iter((0..60).map(|n| Sg { source, group: [239, 0, 0, n].into() }));
    let change_all = |plane: &mut DataPlane, pairs: &[[InterfaceId; 2]]| {
        for (&flow, outputs) in flows.iter().zip(pairs) {
            plane
                .set_flow(Instant::now(), flow, Some(forwarding(INPUT, outputs, None).into()))
                .unwrap();
        }
    };
    let on_xdp = |plane: &DataPlane| {
        flows.iter().filter(|&&flow| plane.flow(flow).unwrap().path == FlowPath::Xdp).count()
    };
    change_all(&mut plane, &pairs);
    while on_xdp(&plane) < flows.len() || plane.fanouts.is_restocking() {
        plane.maintain(Instant::now()).unwrap();
        assert!(start.elapsed() < Duration::from_secs(120), "the sets never come");
        std::thread::sleep(Duration::from_millis(1));
    }
    change_all(&mut plane, &pairs[flows.len()..]);
    assert_eq!(on_xdp(&plane), flows.len());
}
