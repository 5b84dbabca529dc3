//! Flows with two inputs, with each packet's time and CPU under the test's control.

use std::thread::sleep;

use aya::programs::Xdp;
use fastrand::Rng;

use super::*;
use crate::{PayloadField, Protection, Sequence};

const SECOND: InterfaceIndex = InterfaceIndex(12);
const FEED: Monitor = Monitor::Sequence(Sequence {
    number: PayloadField { offset: 0, width: 1 },
    count: Some(PayloadField { offset: 1, width: 1 }),
    is_little_endian: false,
});

fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// It merges if it has a monitor.
fn spec([first, second]: [InterfaceIndex; 2], monitor: Option<Monitor>, skew: u64) -> FlowSpec {
    let protection = Protection {
        merges: monitor.is_some(),
        max_skew: millis(skew),
        second_input: Some(second),
    };
    FlowSpec { monitor, protection: Some(protection), ..forwarding(first, &[OUTPUT], None) }
}

fn protected(monitor: Option<Monitor>, skew: u64) -> DataPlane {
    let mut plane = data_plane(64);
    make_cable("second", SECOND);
    assert!(plane.change_interfaces(&[(SECOND, Some(setup(SECOND)))]).is_empty());
    // The second time, the flow no longer waits for held packets.
    for now in [Instant::now(), Instant::now() + Duration::from_secs(2)] {
        plane.set_flow(now, sg(false, 0), Some(spec([INPUT, SECOND], monitor, skew))).unwrap();
    }
    plane.finish_requests();
    plane
}

fn frame(payload: &[u8]) -> Vec<u8> {
    let mut frame = udp_frame(sg(false, 0), 8, payload.len());
    frame[42..].copy_from_slice(payload);
    frame
}

/// At 90 kHz, the timestamps are those of 270,000 packets a second.
fn rtp(ssrc: u32, number: u32) -> Vec<u8> {
    frame(&[0x8021_0000 | number & 0xffff, number / 3, ssrc].map(u32::to_be_bytes).concat())
}

fn with_program<T>(plane: &DataPlane, work: impl FnOnce(&Xdp) -> T) -> T {
    let attacher = plane.requests.attacher();
    work(object::xdp(attacher.lock().unwrap().ebpf(), "hpim_xdp").unwrap())
}

fn passes_on(program: &Xdp, input: InterfaceIndex, frame: &[u8]) -> bool {
    let context = [0, frame.len() as u32, 0, input.0, 0, 0];
    let ctx_in = Some(bytemuck::cast_slice(&context));
    let options = TestRunOptions { data_in: Some(frame), ctx_in, ..TestRunOptions::new() };
    let verdict = program.test_run(options).unwrap().return_value;
    assert_ne!(verdict, XDP_PASS);
    verdict == XDP_REDIRECT
}

/// Whether each packet passes, if they come one after the other.
fn passes<const N: usize>(plane: &DataPlane, packets: [(InterfaceIndex, &[u8]); N]) -> [bool; N] {
    with_program(plane, |program| packets.map(|(input, frame)| passes_on(program, input, frame)))
}

/// Two threads bring 140,000 RTP packets, so the numbers wrap twice. Each loses one in a hundred. In
/// every round the second brings the block that the first did `lag` rounds before.
fn merge_in_rounds(block: u32, lag: u32) {
    let (plane, blocks) = (protected(Some(Monitor::Rtp), 1000), 140_000 / block);
    let frames = Vec::from_iter((0..blocks * block).map(|number| rtp(1, number)));
    let barrier = std::sync::Barrier::new(2);
    let bring = |program: &Xdp, input: InterfaceIndex, lag: u32| {
        // Other tests must not hold a thread up for longer than a packet waits for its twin.
        // SAFETY: the call takes no addresses, and changes only this thread.
        unsafe { libc::nice(-20) };
        let (mut rng, mut fates) = (Rng::with_seed(input.0.into()), Vec::new());
        for round in 0..=blocks {
            barrier.wait();
            let first = round.checked_sub(lag).map_or(frames.len(), |it| (it * block) as usize);
            for frame in frames[first..].iter().take(block as usize) {
                let is_lost = rng.u8(..100) == 0 && (10..frames.len() - 10).contains(&fates.len());
                fates.push((!is_lost).then(|| passes_on(program, input, frame)));
            }
        }
        fates
    };
    let (first, second) = with_program(&plane, |program| {
        std::thread::scope(|scope| {
            let second = scope.spawn(|| bring(program, SECOND, lag));
            (bring(program, INPUT, 0), second.join().unwrap())
        })
    });
    let fates = Vec::from_iter(first.into_iter().zip(second));
    let is_wrong = |(a, b): &(Option<bool>, Option<bool>)| {
        [a, b].into_iter().flatten().filter(|&&passed| passed).count() != a.or(*b).iter().count()
    };
    assert_eq!(fates.iter().position(is_wrong), None);
    let on_both = fates.iter().filter(|&&fate| fate == (None, None)).count() as u64;
    let health = plane.flow_details().health(sg(false, 0), Monitor::Rtp);
    assert_eq!((health.lost, health.duplicated, health.restarts), (on_both, 0, 0), "{health:?}");
}

#[test]
fn twins_that_come_at_once_on_two_cpus_pass_once() {
    merge_in_rounds(500, 0);
}

/// That is 50 ms at 260,000 packets a second.
#[test]
fn twins_that_are_13_000_packets_apart_pass_once() {
    merge_in_rounds(13_000, 1);
}

#[test]
fn a_twin_is_known_for_as_long_as_max_skew_says() {
    for (max_skew, is_known) in [(1000, true), (10, false)] {
        let plane = protected(Some(Monitor::Rtp), max_skew);
        assert_eq!(passes(&plane, [(SECOND, &rtp(1, 7))]), [true]);
        sleep(millis(450));
        assert_eq!(passes(&plane, [(INPUT, &rtp(1, 7))]), [!is_known]);
        let skew = plane.protection(sg(false, 0)).unwrap().inputs[0].skew;
        assert_eq!(skew >= Some(millis(449)), is_known);
    }
}

#[test]
fn a_sender_may_restart_while_its_last_run_is_on_its_way() {
    let plane = protected(Some(Monitor::Rtp), 1000);
    let (old, new) = (rtp(1, 7), rtp(2, 7));
    let arrivals = [(INPUT, &old[..]), (SECOND, &new), (SECOND, &old), (INPUT, &new)];
    assert_eq!(passes(&plane, arrivals), [true, true, false, false]);
    // Nothing tells a feed's runs apart, so its packets are paired in turn.
    let (plane, same) = (protected(Some(FEED), 1000), frame(&[1, 1, 0, 0]));
    let arrivals = [INPUT, INPUT, SECOND, SECOND, SECOND].map(|input| (input, &same[..]));
    assert_eq!(passes(&plane, arrivals), [true, true, false, false, true]);
}

#[test]
fn what_has_no_number_comes_once() {
    let rtcp = frame(&[0x80, 200, 0, 6, 0, 0, 0, 1, 9, 9, 9, 9]);
    let mut fragment = rtp(1, 8);
    fragment[20] = 0x20;
    mend_checksum(&mut fragment);
    let (heartbeat, empty) = (frame(&[5, 0]), frame(&[]));
    for (monitor, frames) in [(Monitor::Rtp, [rtcp, fragment]), (FEED, [heartbeat, empty])] {
        let plane = protected(Some(monitor), 1000);
        for frame in frames {
            let arrivals = [SECOND, INPUT, INPUT, SECOND].map(|input| (input, &frame[..]));
            assert_eq!(passes(&plane, arrivals), [false, true, true, false]);
        }
    }
}

#[test]
fn a_slow_or_bursty_flow_stays_with_its_first_input() {
    let plane = protected(None, 200);
    for (round, order) in (0..).zip([[INPUT, SECOND], [SECOND, INPUT], [INPUT, SECOND]]) {
        for input in order {
            for number in 0..20 {
                assert_eq!(passes(&plane, [(input, &frame(&[round, number]))]), [input == INPUT]);
            }
        }
        sleep(millis(250));
    }
}

#[test]
fn a_standby_takes_over_after_max_skew_and_what_is_late_still_comes_once() {
    let plane = protected(None, 300);
    let [one, two, three] = [1, 2, 3].map(|number| frame(&[number; 30]));
    assert_eq!(
        passes(&plane, [(INPUT, &one), (SECOND, &one), (SECOND, &two)]),
        [true, false, false]
    );
    sleep(millis(310));
    assert_eq!(passes(&plane, [(SECOND, &three), (INPUT, &three)]), [true, false]);
    let [four, five] = [4, 5].map(|number| frame(&[number; 30]));
    assert_eq!(passes(&plane, [(INPUT, &four), (SECOND, &four)]), [false, true]);
    // Now the second is the late one.
    assert_eq!(passes(&plane, [(INPUT, &five)]), [false]);
    sleep(millis(305));
    assert_eq!(passes(&plane, [(INPUT, &frame(&[6]))]), [true]);
}

#[test]
fn inputs_may_change_places_while_twins_are_on_their_way() {
    for monitor in [None, Some(Monitor::Rtp)] {
        let (mut plane, [one, two]) = (protected(monitor, 1000), [1, 2].map(|it| rtp(1, it)));
        let [_, has_passed] = passes(&plane, [(INPUT, &one), (SECOND, &two)]);
        let swapped = spec([SECOND, INPUT], monitor, 1000);
        plane.set_flow(Instant::now(), sg(false, 0), Some(swapped.clone())).unwrap();
        assert_eq!(passes(&plane, [(SECOND, &one), (INPUT, &two)]), [false, !has_passed]);
        assert_eq!(Vec::from_iter(plane.flows()), [(sg(false, 0), swapped)]);
    }
}
