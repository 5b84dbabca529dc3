//! The monitors, held against a plain reading of what was sent.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::*;
use crate::flow::{Monitor, PayloadField, Sequence};

const SEEDS: u64 = 150;
const PORT: u16 = 5004;

/// Checked, lost, reordered and duplicated.
type Counts = [u64; 4];

/// A plane whose one monitored flow gets a new port, and so a new stream, for each case.
struct Probe {
    plane: DataPlane,
    monitor: Monitor,
    port: u16,
}

impl Probe {
    fn new(monitor: Monitor) -> Self {
        make_interfaces();
        let setups = [INPUT, OUTPUT].map(|id| (id, InterfaceSetup { mtu: 1500, ..setup(id) }));
        let mut plane = start(64, Path::new("/proc/no-pins"), setups);
        for seconds in [0, 2] {
            let flow = FlowSpec { monitor: Some(monitor), ..forwarding(INPUT, &[OUTPUT], None) };
            plane
                .set_flow(
                    Instant::now() + Duration::from_secs(seconds),
                    sg(false, FORWARDED),
                    Some(flow),
                )
                .unwrap();
        }
        Self { plane, monitor, port: PORT }
    }

    fn totals(&self) -> Counts {
        let health = self.plane.flow_details().health(sg(false, FORWARDED), self.monitor);
        [health.checked, health.lost, health.reordered, health.duplicated]
    }

    /// What these payloads add. XDP and TC take turns with the cases.
    fn counts(&mut self, payloads: impl IntoIterator<Item = Vec<u8>>) -> Counts {
        let before = self.totals();
        self.port += 1;
        for payload in payloads {
            let mut frame = udp_frame(sg(false, FORWARDED), 8, payload.len());
            frame[36..38].copy_from_slice(&self.port.to_be_bytes());
            frame[40..42].fill(0);
            frame[42..].copy_from_slice(&payload);
            run(&mut self.plane, self.port.is_multiple_of(2), &frame);
        }
        let after = self.totals();
        std::array::from_fn(|index| after[index] - before[index])
    }
}

fn rtp(ssrc: u32, number: u32, timestamp: u32) -> Vec<u8> {
    [0x8021_0000 | number & 0xffff, timestamp, ssrc].map(u32::to_be_bytes).concat()
}

/// Seven packets of two PIDs, each of this size.
fn mpeg_ts(number: u32, size: usize) -> Vec<u8> {
    let packet = |place: u32| {
        let (pid, counter) =
            if place < 5 { (0x100, 5 * number + place) } else { (0x101, 2 * number + place - 5) };
        let mut bytes = vec![0; if size == 192 { 4 } else { 0 }];
        bytes
            .extend([0x4700_0010 | pid << 8 | counter & 15, number].map(u32::to_be_bytes).concat());
        bytes.resize(size, 0xff);
        bytes
    };
    (0..7).flat_map(packet).collect()
}

/// The places of the datagrams that arrive, in their order. The first ten are left alone.
fn abused(rng: &mut Rng, longest_gap: u32) -> Vec<u32> {
    let (mut places, mut next) = (Vec::from_iter(0..10), 10);
    for _ in 0..200 {
        match rng.u8(..40) {
            0 => next += rng.u32(1..=3),
            1 => next += rng.u32(1..=longest_gap),
            2 => places.push(places[places.len() - rng.usize(1..=5)].max(next.saturating_sub(20))),
            3 => {
                let delay = rng.u32(1..10);
                places.extend((next + 1..=next + delay).chain([next]));
                next += delay + 1;
            }
            _ => {}
        }
        places.push(next);
        next += 1;
    }
    places
}

/// `units` tells how many numbers the datagram at a place takes.
fn reference(places: &[u32], units: impl Fn(u32) -> u64) -> Counts {
    let (mut seen, mut counts) = (BTreeSet::new(), [0; 4]);
    for &place in places {
        let is_late = seen.last().is_some_and(|&highest| place < highest);
        counts[0] += units(place);
        if !seen.insert(place) {
            counts[3] += units(place);
        } else if is_late {
            counts[2] += units(place);
        }
    }
    counts[1] = (0..*seen.last().unwrap()).filter(|place| !seen.contains(place)).map(units).sum();
    counts
}

#[test]
fn rtp_agrees_with_the_reference_for_any_clock_and_beside_other_traffic() {
    let mut probe = Probe::new(Monitor::Rtp);
    for seed in 0..SEEDS {
        let rng = &mut Rng::with_seed(seed);
        let (places, ssrc, first, time) =
            (abused(rng, 20_000), rng.u32(..) & !1, rng.u32(..1 << 16), rng.u32(..));
        let (per_frame, ticks) = (rng.u32(1..5), rng.u32(1..3000));
        let mut payloads = Vec::new();
        for &place in &places {
            let packet =
                |ssrc| rtp(ssrc, first + place, time.wrapping_add(place / per_frame * ticks));
            payloads.push(packet(ssrc));
            match rng.u8(..30) {
                0 => payloads.push([&[0x80, 200][..], &[7; 26]].concat()),
                // RIST's retransmission.
                1 if place >= 10 => payloads.push(packet(ssrc | 1)),
                _ => {}
            }
        }
        assert_eq!(probe.counts(payloads), reference(&places, |_| 1), "seed {seed}");
    }
}

#[test]
fn moldudp64_agrees_with_the_reference() {
    let mut probe = Probe::new(Monitor::MoldUdp64);
    for seed in 0..SEEDS {
        let rng = &mut Rng::with_seed(seed);
        let (places, first) = (abused(rng, 100_000), rng.u64(1..u64::MAX / 2));
        // Each three datagrams have one, two and three messages.
        let units = |place| u64::from(place % 3) + 1;
        let packet = |&place: &u32| {
            let number = first + u64::from(place / 3) * 6 + [0, 1, 3][place as usize % 3];
            [&b"SESSION001"[..], &number.to_be_bytes(), &[0, units(place) as u8], &[0; 6]].concat()
        };
        assert_eq!(
            probe.counts(places.iter().map(packet)),
            reference(&places, units),
            "seed {seed}"
        );
    }
}

#[test]
fn a_sequence_of_any_width_and_order_agrees_with_the_reference() {
    for (width, is_little_endian) in [(2, false), (3, true), (4, true), (6, false), (8, true)] {
        let number = PayloadField { offset: 3, width };
        let mut probe =
            Probe::new(Monitor::Sequence(Sequence { number, count: None, is_little_endian }));
        for seed in 0..SEEDS / 5 {
            let places = abused(&mut Rng::with_seed(seed), 2000);
            let packet = |&place: &u32| {
                // It wraps on the way.
                let mut bytes =
                    u64::from(place).wrapping_sub(100).to_le_bytes()[..width.into()].to_vec();
                if !is_little_endian {
                    bytes.reverse();
                }
                [&[9; 3], &bytes[..], &[9; 5]].concat()
            };
            assert_eq!(
                probe.counts(places.iter().map(packet)),
                reference(&places, |_| 1),
                "{width} bytes, seed {seed}"
            );
        }
    }
}

#[test]
fn mpeg_ts_of_any_packet_size_counts_short_gaps_exactly() {
    let mut probe = Probe::new(Monitor::MpegTs);
    for seed in 0..SEEDS {
        let rng = &mut Rng::with_seed(seed);
        let (size, has_rtp) = (*rng.choice(&[188, 192, 204]).unwrap(), rng.bool());
        // A counter shows a gap of up to 15 packets, which is three datagrams.
        let step = |place: &u32| {
            Some(place + if *place > 2 && rng.u8(..10) == 0 { rng.u32(2..=3) } else { 1 })
        };
        let places = Vec::from_iter(std::iter::successors(Some(0), step).take(100));
        let packet = |&place: &u32| {
            let header = if has_rtp { rtp(2, place, 90 * place) } else { Vec::new() };
            [header, mpeg_ts(place, size)].concat()
        };
        assert_eq!(
            probe.counts(places.iter().map(packet)),
            reference(&places, |_| 7),
            "seed {seed}"
        );
    }
}

/// The short cut finds such a gap only after it has stored the counters before it.
#[test]
fn a_gap_within_a_datagram_of_mpeg_ts_counts_once() {
    const NULL: u32 = 0x1fff;
    let mut probe = Probe::new(Monitor::MpegTs);
    for seed in 0..SEEDS {
        let rng = &mut Rng::with_seed(seed);
        let (has_rtp, mut counters) = (rng.bool(), BTreeMap::<u32, u32>::new());
        let (mut packets, mut expected) = (Vec::new(), [0; 4]);
        for place in 0..7 * 40 {
            let pid = *rng.choice(&[0x100, 0x100, 0x100, 0x1100, NULL]).unwrap();
            let has_payload = rng.u8(..8) != 0;
            let is_gap = pid != NULL && counters.contains_key(&pid) && rng.u8(..20) == 0;
            let skipped = if is_gap { rng.u32(1..10) } else { 0 };
            let counter = counters.entry(pid).or_default();
            *counter += skipped + u32::from(has_payload);
            let header = 0x4700_0000 | pid << 8 | if has_payload { 0x10 } else { 0x20 };
            let mut bytes = [header | *counter & 15, place].map(u32::to_be_bytes).concat();
            bytes.resize(188, 0xff);
            packets.push(bytes);
            expected[0] += u64::from(pid != NULL);
            expected[1] += u64::from(skipped);
        }
        let datagrams = (0..).zip(packets.chunks(7)).map(|(number, packets)| {
            let header = if has_rtp { rtp(2, number, 90 * number) } else { Vec::new() };
            [header, packets.concat()].concat()
        });
        assert_eq!(probe.counts(datagrams), expected, "seed {seed}");
    }
}

#[test]
fn parity_is_not_taken_for_mpeg_ts() {
    let mut probe = Probe::new(Monitor::MpegTs);
    for rows in 4..=20 {
        let parity = |number: u32| {
            let column = (0..rows).map(|row| mpeg_ts(number + 5 * row, 188));
            let sum = column.reduce(|sum, more| sum.iter().zip(more).map(|(a, b)| a ^ b).collect());
            [rtp(0, number, 0), vec![0; 16], sum.unwrap()].concat()
        };
        assert_eq!(probe.counts((0..50).map(parity)), [0; 4], "{rows} rows");
    }
}

#[test]
fn noise_is_not_taken_for_any_stream() {
    for monitor in [Monitor::Rtp, Monitor::MpegTs, Monitor::MoldUdp64] {
        let (mut probe, mut rng) = (Probe::new(monitor), Rng::with_seed(1));
        let noise = (0..3000).map(|_| Vec::from_iter((0..1316).map(|_| rng.u8(..))));
        assert_eq!(probe.counts(noise), [0; 4], "{monitor:?}");
    }
}

#[test]
fn rtp_tells_a_long_gap_from_a_restart_and_follows_two_senders() {
    let mut probe = Probe::new(Monitor::Rtp);
    // ST 2110 has thousands of packets to a frame.
    let video = |number| rtp(2, number, number / 4320 * 1500);
    assert_eq!(probe.counts((0..100).chain(38_100..38_200).map(video)), [200, 38_000, 0, 0]);

    // The house clock has run on for a second, which is time for 1,000 packets.
    let before = (40_000..40_300).map(|number| rtp(2, number, 90 * number));
    let after = (0..100).map(|number| rtp(2, number, 90 * (41_300 + number)));
    assert_eq!(probe.counts(before.chain(after)), [400, 0, 0, 0]);

    let turns = (0..100).filter(|&number| number != 50);
    let both =
        turns.flat_map(|number| [rtp(2, number, 90 * number), rtp(8, 7000 + number, 90 * number)]);
    assert_eq!(probe.counts(both), [198, 2, 0, 0]);
}

#[test]
fn ports_that_were_only_tried_make_room_for_a_real_stream() {
    let mut probe = Probe::new(Monitor::Rtp);
    let frame = |port: u16| {
        let mut frame = udp_frame(sg(false, FORWARDED), 8, 20);
        frame[36..38].copy_from_slice(&port.to_be_bytes());
        frame
    };
    (10_000..16_000).for_each(|port| _ = run(&mut probe.plane, true, &frame(port)));
    let stream = || [1, 2, 5].map(|number| rtp(2, number, 90 * number));
    assert_eq!(probe.counts(stream()), [0; 4]);
    let deadline = Instant::now() + Duration::from_secs(30);
    while probe.counts(stream()) != [3, 2, 0, 0] {
        assert!(Instant::now() < deadline);
        probe.plane.tidy(Instant::now() + Duration::from_secs(4));
    }
}
