//! The programs under `BPF_PROG_TEST_RUN`, held against a plain model of the forwarding rules.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use etherparse::Ipv6HeaderSlice;
use fastrand::Rng;

use super::*;

#[derive(Clone, Debug, PartialEq)]
enum Fate {
    NotOurs,
    Held,
    Dropped(&'static str),
    /// Accepted, but the controller must fragment it.
    Oversize,
    Forwarded(Vec<u8>),
}

fn is_routable_group(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.is_multicast() && group.octets()[..3] != [224, 0, 0],
        IpAddr::V6(group) => group.is_multicast() && group.octets()[1] & 0xf > 2,
    }
}

fn is_routable_source(source: IpAddr) -> bool {
    let is_special = match source {
        IpAddr::V4(it) => {
            matches!(it.octets()[0], 0 | 127) || it.is_link_local() || it.is_broadcast()
        }
        IpAddr::V6(it) => it.is_unicast_link_local() || it.to_bits() >> 64 == 0,
    };
    !is_special && !source.is_multicast()
}

/// The rules, written without regard to speed or the verifier.
fn model(frame: &[u8]) -> Fate {
    let (ip, ipv6) = (&frame[14..], frame[12..14] == [0x86, 0xdd]);
    let word = |offset: usize| usize::from(u16::from_be_bytes([ip[offset], ip[offset + 1]]));
    let (flow, ours, intact, length, ttl_at);
    if ipv6 {
        let address =
            |offset: usize| Ipv6Addr::from(<[u8; 16]>::try_from(&ip[offset..offset + 16]).unwrap());
        let (protocol, payload) =
            if ip[6] == 0 { (ip[40], 48 + 8 * usize::from(ip[41])) } else { (ip[6], 40) };
        let mld = protocol == 58 && matches!(ip.get(payload), Some(130..=132 | 143));
        (flow, length, ttl_at) = (
            SourceGroup { source: address(8).into(), group: address(24).into() },
            40 + word(4),
            21,
        );
        ours = (is_routable_group(flow.group) && !mld).then(|| is_routable_source(flow.source));
        intact = Ipv6HeaderSlice::from_slice(ip).is_ok();
    } else if frame[12..14] == [8, 0] {
        let address =
            |offset: usize| Ipv4Addr::from(<[u8; 4]>::try_from(&ip[offset..offset + 4]).unwrap());
        (flow, length, ttl_at) =
            (SourceGroup { source: address(12).into(), group: address(16).into() }, word(2), 22);
        ours =
            (is_routable_group(flow.group) && ip[9] != 2).then(|| is_routable_source(flow.source));
        let sums_up = |header: &[u8]| {
            etherparse::checksum::Sum16BitWords::new().add_slice(header).ones_complement() == 0
        };
        intact = Ipv4HeaderSlice::from_slice(ip)
            .is_ok_and(|h| sums_up(h.slice()) && h.slice().len() <= length);
    } else {
        return Fate::NotOurs;
    }
    let kind = (FORWARDED..UNKNOWN).find(|&kind| sg(ipv6, kind) == flow);
    match (ours, kind) {
        (None, _) => Fate::NotOurs,
        _ if !intact || length > ip.len() => Fate::Dropped("malformed"),
        (Some(false), _) => Fate::Dropped("source_scope"),
        (_, None) => Fate::Held,
        (_, Some(ELSEWHERE)) => Fate::Dropped("rpf_failure"),
        (_, Some(REFUSED)) => Fate::Dropped("boundary"),
        _ if frame[ttl_at] < 2 => Fate::Dropped("ttl_expired"),
        (_, Some(PRUNED)) => Fate::Dropped("no_outputs"),
        _ if length > MTU && (ipv6 || word(6) & 0x4000 != 0) => Fate::Dropped("too_big"),
        _ if length > MTU => Fate::Oversize,
        _ => {
            let mut copy = [&group_mac(flow.group), &OUTPUT_MAC, &frame[12..]].concat();
            copy.truncate(14 + length.max(46));
            copy[ttl_at] -= 1;
            mend_checksum(&mut copy);
            Fate::Forwarded(copy)
        }
    }
}

fn drops(plane: &DataPlane) -> BTreeMap<&'static str, u64> {
    let mut totals = BTreeMap::new();
    for count in [INPUT, OUTPUT].into_iter().flat_map(|id| plane.interfaces.drops(id)) {
        *totals.entry(count.reason).or_default() += count.packets;
    }
    totals
}

/// Runs a frame through TC, or through XDP and then TC, and reads its fate from the outside.
/// Also returns whether XDP finished it.
fn observe(plane: &mut DataPlane, xdp: bool, frame: &[u8]) -> (Fate, bool) {
    let (before, [frames, bytes]) = (drops(plane), sent());
    let (mut verdict, mut after) =
        if xdp { run(plane, true, frame) } else { (XDP_PASS, frame.to_vec()) };
    let on_xdp = verdict != XDP_PASS;
    if on_xdp {
        // The devmap's program does this to each copy.
        after[6..12].copy_from_slice(&OUTPUT_MAC);
    } else {
        assert_eq!(
            (&after[..], &drops(plane)),
            (frame, &before),
            "XDP passes a frame untouched and uncounted"
        );
        (verdict, after) = run(plane, false, frame);
    }
    let counted: Vec<_> =
        drops(plane).into_iter().filter(|(name, count)| *count != before[name]).collect();
    let mut reports = plane.rings.read(8);
    reports.retain(|report| !matches!(report, Record::ListenersChanged));
    assert!(verdict != TC_GO_ON || after == frame, "what goes on to the stack is untouched");
    let fate = match (&counted[..], &reports[..], verdict) {
        ([], [], TC_GO_ON) => Fate::NotOurs,
        ([], [], XDP_REDIRECT) => Fate::Forwarded(after),
        // The run gives each packet a socket, so TC sends a copy and drops the original.
        ([], [], TC_SHOT) if sent() == [frames + 1, bytes + after.len()] => Fate::Forwarded(after),
        ([], [Record::Held(held, _)], TC_GO_ON) if frame[14..].starts_with(&held.bytes) => {
            Fate::Held
        }
        ([("hold_full", _)], [], TC_GO_ON) => Fate::Held,
        ([], [Record::TooBig(_, OUTPUT)], _) => Fate::Oversize,
        ([("rpf_failure", _)], [Record::Stray(_, INPUT, _)], TC_GO_ON) => {
            Fate::Dropped("rpf_failure")
        }
        (&[(name, count)], [] | [Record::TooBig(..)], _)
            if count == before[name] + 1 && (!on_xdp || verdict == XDP_DROP) =>
        {
            Fate::Dropped(name)
        }
        _ => panic!("verdict {verdict} with {counted:?} and {} reports", reports.len()),
    };
    (fate, on_xdp)
}

fn random_frame(rng: &mut Rng) -> Vec<u8> {
    let kind = if rng.bool() { FORWARDED } else { rng.u8(..=UNKNOWN) };
    let mut frame = udp_frame(
        sg(rng.bool(), kind),
        [0, 1, 2, 64, 255, rng.u8(..)][rng.usize(..6)],
        rng.usize(30..320),
    );
    for _ in 0..rng.usize(..4) {
        let telling = [0, 2, 0x20, 0x46, 58, 127, 131, 169, 224, 254, 0xff, rng.u8(..)];
        let offset = if rng.bool() {
            rng.usize(14..58)
        } else {
            [14, 20, 23, 26, 30, 38, 39, 54][rng.usize(..8)]
        };
        frame[offset] = telling[rng.usize(..telling.len())];
    }
    match rng.usize(..12) {
        0 => frame.truncate(rng.usize(60..frame.len())),
        1 => frame.extend([0; 20]),
        2 => frame[13] ^= 6,
        3 => frame[5] ^= 1,
        _ => {}
    }
    if rng.usize(..8) > 0 {
        mend_checksum(&mut frame);
    }
    frame
}

#[test]
fn random_frames_meet_the_fate_that_the_model_gives() {
    let (mut plane, mut rng) = (with_flows(), Rng::with_seed(1));
    let (mut seen, mut finished_by_xdp, mut accepted) = (BTreeMap::<_, u64>::new(), 0, 0);
    for _ in 0..10_000 {
        let (frame, xdp) = (random_frame(&mut rng), rng.bool());
        let (fate, on_xdp) = observe(&mut plane, xdp, &frame);
        assert_eq!(fate, model(&frame), "xdp: {xdp}, frame: {frame:02x?}");
        finished_by_xdp += u64::from(on_xdp);
        accepted += u64::from(matches!(
            fate,
            Fate::Forwarded(_) | Fate::Oversize | Fate::Dropped("no_outputs" | "too_big")
        ));
        *seen
            .entry(if let Fate::Forwarded(_) = fate {
                "forwarded".into()
            } else {
                format!("{fate:?}")
            })
            .or_default() += 1;
    }
    assert!(seen.len() == 11 && finished_by_xdp > 500, "{seen:?}, {finished_by_xdp}");
    let counters = plane.flows().map(|(sg, _)| plane.flow(sg).unwrap().counters);
    let (packets, by_tc) =
        counters.fold((0, 0), |(all, tc), flow| (all + flow.packets, tc + flow.tc_packets));
    assert_eq!((packets, packets - by_tc), (accepted, finished_by_xdp));
}

#[test]
fn a_wrong_input_is_reported_once_for_each_writing_of_the_flow() {
    let (mut plane, flow) = (with_flows(), sg(false, ELSEWHERE));
    let strays = |plane: &mut DataPlane| {
        (0..20).for_each(|_| _ = run(plane, false, &udp_frame(flow, 8, 50)));
        let is_stray = |it: &&Record| matches!(it, Record::Stray(sg, INPUT, 8) if *sg == flow);
        plane.rings.read(64).iter().filter(is_stray).count()
    };
    assert_eq!([strays(&mut plane), strays(&mut plane)], [1, 0]);
    plane.set_flow(Instant::now(), flow, Some(forwarding(OUTPUT, &[], None))).unwrap();
    assert_eq!(strays(&mut plane), 1);
}

#[test]
fn both_programs_stop_when_the_controller_has_been_gone_too_long() {
    let (mut plane, frame) = (with_flows(), udp_frame(sg(false, FORWARDED), 8, 50));
    assert!(matches!(observe(&mut plane, true, &frame), (Fate::Forwarded(_), true)));
    plane.lease.expire();
    assert_eq!(observe(&mut plane, true, &frame), (Fate::Dropped("no_controller"), false));
}

#[test]
fn a_flow_that_a_full_map_refused_is_written_once_there_is_room() {
    let (mut plane, now) = (data_plane(2), Instant::now());
    let flows = [0, 1, 2, 3].map(|kind| sg(false, kind));
    let written =
        flows.map(|sg| plane.set_flow(now, sg, Some(forwarding(INPUT, &[OUTPUT], None))).is_ok());
    assert_eq!(
        [written, flows.map(|sg| plane.store.flows().contains(sg))],
        [[true, true, false, false]; 2]
    );
    // The last is withdrawn before it was ever written, and must not turn up later.
    [flows[0], flows[1], flows[3]]
        .into_iter()
        .for_each(|sg| plane.set_flow(now, sg, None).unwrap());
    plane.maintain(now + Duration::from_secs(1)).unwrap();
    assert_eq!(flows.map(|sg| plane.flow(sg).is_some()), [false, false, true, false]);
    let (fate, _) = observe(&mut plane, false, &udp_frame(flows[2], 8, 50));
    assert!(matches!(fate, Fate::Forwarded(_)));
}

#[test]
fn each_reason_stands_at_its_own_number() {
    assert!(
        hpim_ebpf_common::DropReason::ALL
            .iter()
            .enumerate()
            .all(|(number, (reason, ..))| *reason as usize == number)
    );
}
