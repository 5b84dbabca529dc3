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
fn numbered(number: u32) -> SourceGroup {
    if number.is_multiple_of(2) {
        let group = Ipv4Addr::from_bits(0xef00_0000 + number);
        SourceGroup { source: [10, 0, 0, 1].into(), group: group.into() }
    } else {
        let group = Ipv6Addr::from_bits(0xff05 << 112 | u128::from(number));
        SourceGroup { source: "fd00::1".parse().unwrap(), group: group.into() }
    }
}

fn set(plane: &mut DataPlane, number: u32, outputs: Option<&[InterfaceIndex]>) {
    let forwarding = outputs.map(|outputs| forwarding(INPUT, outputs, None));
    // A write that the kernel refuses for now is in the backlog.
    _ = plane.set_flow(Instant::now(), numbered(number), forwarding);
}

/// Sleeps as the loop does. Fails if neither the descriptor nor a deadline ends the sleep.
fn sleep(plane: &DataPlane) {
    let now = Instant::now();
    let deadline = plane.work_deadline(now);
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
        plane.rings.read(64);
        plane.reports.clear();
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
        // The far end of the output takes no XDP frames.
        let interface = |id| (id, InterfaceSetup { xdp_output: false, ..setup(id) });
        start(capacity, &self.0.path().join("hpim"), [INPUT, OUTPUT].map(interface))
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
        plane.interfaces().drops(INPUT).find(|it| it.reason == "no_outputs").unwrap().packets
    };
    let (start, frames, drops) = (Instant::now(), sent()[0], pruned(plane));
    sender.write_all(&udp_frame(numbered(number), 8, 50)).unwrap();
    while start.elapsed() < PATIENCE {
        match (sent()[0] - frames, pruned(plane) - drops, &plane.rings.read(8)[..]) {
            (0, 0, []) => std::thread::yield_now(),
            (1, 0, []) => return Fate::Forwarded,
            (0, 1, []) => return Fate::Pruned,
            (0, 0, [Record::Held(_, _)]) => return Fate::Unknown,
            _ => break,
        }
    }
    panic!("a packet of flow {number} was lost or doubled")
}

#[test]
fn interfaces_change_on_the_worker_and_only_the_last_request_has_an_outcome() {
    // Without a pin, a program stays attached while another test's child holds its descriptor.
    let pins = PinFolder::new();
    make_interfaces();
    let mut plane =
        start(4, &pins.0.path().join("hpim"), [INPUT, OUTPUT].map(|id| (id, setup(id))));
    let missing = InterfaceIndex(99);
    let attacher = plane.requests.attacher();
    let held_up = attacher.lock().unwrap();
    plane.request_interface(OUTPUT, None);
    for id in [OUTPUT, missing, INPUT] {
        plane.request_interface(id, Some(setup(id)));
    }
    plane.maintain(Instant::now()).unwrap();
    assert!(plane.take_outcomes().is_empty());
    assert_eq!(plane.interfaces().indexes(), [INPUT, OUTPUT, missing]);
    assert_eq!([INPUT, OUTPUT].map(|id| plane.interfaces().receives_on_xdp(id)), [true, false]);

    drop(held_up);
    let outcomes = next_outcomes(&mut plane, 2);
    assert!(
        matches!(outcomes[..], [Outcome::Interface(OUTPUT, Ok(())), Outcome::Interface(id, Err(_))] if id == missing),
        "{outcomes:?}"
    );
    assert_eq!(plane.interfaces().indexes(), [INPUT, OUTPUT]);
    assert!(plane.interfaces().receives_on_xdp(OUTPUT));
}

#[test]
fn a_new_mtu_reaches_many_fanouts_in_slices_while_the_worker_is_busy() {
    const FANOUTS: u32 = 1000;
    let mut plane = data_plane(FANOUTS);
    (0..FANOUTS).for_each(|n| set(&mut plane, n, Some(&[OUTPUT, InterfaceIndex(100 + n)])));
    turn_until(&mut plane, |plane| plane.flows().count() == FANOUTS as usize);
    let attacher = plane.requests.attacher();
    let mut held_up = attacher.lock().unwrap();
    let fanouts =
        MappedArray::<Fanout>::new(&object::map(held_up.ebpf(), "FANOUTS").unwrap()).unwrap();
    let rewritten =
        || (0..2 * FANOUTS).filter(|&n| fanouts.get(n).longest_packet == 200).count() as u32;

    plane.request_interface(OUTPUT, Some(InterfaceSetup { mtu: 200, ..setup(OUTPUT) }));
    plane.maintain(Instant::now()).unwrap();
    assert!((1..FANOUTS / 2).contains(&rewritten()));
    turn_until(&mut plane, |_| rewritten() == FANOUTS);
}

#[test]
fn a_flow_without_counters_waits_for_them_and_the_loop_does_not() {
    const FLOWS: u32 = FlowRecord::PER_BLOCK + 1000;
    let mut plane = data_plane(FLOWS);
    let worker = plane.store.flows().counters().worker_state();
    let held_up = worker.lock().unwrap();
    (0..FLOWS - 1).for_each(|number| set(&mut plane, number, Some(&[OUTPUT])));
    // The first slot is never used.
    let room = FlowRecord::PER_BLOCK as usize - 1;
    turn_until(&mut plane, |plane| plane.flows().count() == room);
    let last = numbered(FLOWS - 1);
    plane.set_flow(Instant::now(), last, Some(forwarding(INPUT, &[], None))).unwrap();
    assert!(!plane.store.flows().contains(last));

    drop(held_up);
    turn_until(&mut plane, |plane| plane.flows().count() == FLOWS as usize);
    assert_eq!(fate(&mut plane, &sender(), FLOWS - 1), Fate::Pruned);
    assert_eq!(plane.flow(last).unwrap().counters.packets, 1);
}

#[test]
fn flows_change_at_every_stage_of_growth_and_each_packet_follows_the_change() {
    const FLOWS: u32 = 6000;
    const CAPACITY: u32 = FLOWS + 1000;
    make_interfaces();
    let (pins, sender) = (PinFolder::new(), sender());
    let mut plane = pins.open(CAPACITY);
    (0..FLOWS).for_each(|number| set(&mut plane, number, Some(&[OUTPUT])));
    turn_until(&mut plane, |plane| plane.flows().count() == FLOWS as usize);
    let descriptor = plane.as_fd().try_clone_to_owned().unwrap();

    assert!(plane.request_growth(2 * CAPACITY) && plane.request_growth(3 * CAPACITY));
    let (mut turns, mut outcomes, attacher) = (0, Vec::new(), plane.requests.attacher());
    let mut expected = std::collections::BTreeMap::new();
    while !matches!(outcomes.last(), Some(Outcome::Grown(_))) {
        plane.reports.clear();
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
            if plane.store.flows().contains(numbered(number)) == outputs.is_some() {
                assert_eq!(fate(&mut plane, &sender, number), wanted, "turn {turns}");
            }
            expected.insert(number, wanted);
        }
        turns += 1;
    }
    assert!(turns > 20, "the flows were copied in {turns} turns");
    assert!(
        outcomes
            .iter()
            .all(|o| matches!(o, Outcome::Interface(_, Ok(())) | Outcome::Grown(Ok(()))))
    );
    assert_eq!(plane.store.flows().capacity(), 3 * CAPACITY);
    // A packet cannot show a removed flow that was left in the table: for a second it would be held
    // all the same, behind the packet that was held before.
    let table = FlowTable::of(attacher.lock().unwrap().ebpf()).unwrap();
    let in_table = table.occupied().map(|(_, entry)| crate::flows::sg_of(&entry.key));
    let in_table = std::collections::BTreeSet::from_iter(in_table);
    assert!(in_table == plane.flows().map(|(sg, _)| sg).collect());

    (2 * FLOWS..3 * FLOWS).for_each(|number| set(&mut plane, number, Some(&[OUTPUT])));
    turn_until(&mut plane, |plane| !plane.store.has_backlog());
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
    make_interfaces();
    let (pins, sender) = (PinFolder::new(), sender());
    let mut plane = pins.open(FLOWS);
    (0..FLOWS).for_each(|number| set(&mut plane, number, Some(&[OUTPUT])));
    turn_until(&mut plane, |plane| !plane.store.has_backlog());
    // The first turn copies some flows, the second the rest, and the third has programs replaced.
    for turns in 1..=3 {
        assert!(plane.request_growth(plane.store.flows().capacity() + 1));
        turn_until(&mut plane, |plane| plane.requests.deadline().is_some());
        for _ in 1..turns {
            sleep(&plane);
            plane.maintain(Instant::now()).unwrap();
        }
        set(&mut plane, turns, Some(&[]));
        drop(plane);
        plane = pins.open(FLOWS);
        assert_eq!(plane.flows().count(), FLOWS as usize);
        set(&mut plane, 10 + turns, None);
        let fates = [turns, 10 + turns, FLOWS - 1].map(|number| fate(&mut plane, &sender, number));
        assert_eq!(fates, [Fate::Pruned, Fate::Unknown, Fate::Forwarded]);
        set(&mut plane, 10 + turns, Some(&[OUTPUT]));
        turn_until(&mut plane, |plane| !plane.store.has_backlog());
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
    let interfaces = Vec::from_iter((100..110).chain(120..130).map(InterfaceIndex));
    interfaces.iter().for_each(|&id| make_cable(&format!("v{id}"), id));
    plane.change_interfaces(&Vec::from_iter(interfaces.iter().map(|&id| (id, Some(setup(id))))));
    let pairs = interfaces
        .iter()
        .flat_map(|&a| interfaces.iter().filter(move |&&b| a < b).map(move |&b| [a, b]));
    let (pairs, source) = (Vec::from_iter(pairs), IpAddr::from([10, 0, 0, 1]));
    let flows =
        Vec::from_iter((0..60).map(|n| SourceGroup { source, group: [239, 0, 0, n].into() }));
    let change_all = |plane: &mut DataPlane, pairs: &[[InterfaceIndex; 2]]| {
        for (&flow, outputs) in flows.iter().zip(pairs) {
            plane.set_flow(Instant::now(), flow, Some(forwarding(INPUT, outputs, None))).unwrap();
        }
    };
    let on_xdp = |plane: &DataPlane| {
        flows.iter().filter(|&&flow| plane.flow(flow).unwrap().path == FlowPath::Xdp).count()
    };
    change_all(&mut plane, &pairs);
    while on_xdp(&plane) < flows.len() || plane.store.fanouts().is_restocking() {
        plane.maintain(Instant::now()).unwrap();
        assert!(start.elapsed() < Duration::from_secs(120), "the sets never come");
        std::thread::sleep(Duration::from_millis(1));
    }
    change_all(&mut plane, &pairs[flows.len()..]);
    assert_eq!(on_xdp(&plane), flows.len());
}
