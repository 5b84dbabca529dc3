//! The answering of liveness probes, under `BPF_PROG_TEST_RUN`.

use etherparse::{IpNumber, PacketBuilder};

use super::*;

const TC_REDIRECT: u32 = 7;
const TC_PRIO_CONTROL: u32 = 7;
const PROBE: u8 = 7;
const ANSWER: u8 = 8;
/// The run leaves the Ethernet header in front for the second, as GRE leaves its outer header.
const PROGRAMS: [&str; 2] = ["hpim_eth_in", "hpim_ip_in"];

/// A MAC address, and the last byte of the IP addresses.
type Station = ([u8; 6], u8);
const ROUTER: Station = ([2, 0, 0, 0, 0, 1], 1);
const NEIGHBOR: Station = ([2, 0, 0, 0, 0, 2], 2);

fn frame(ipv6: bool, from: Station, to: Station, kind: u8, mac_len: u8) -> Vec<u8> {
    let link_local = |last: u8| Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, last.into()).octets();
    let builder = PacketBuilder::ethernet2(from.0, to.0);
    let builder = match ipv6 {
        true => builder.ipv6(link_local(from.1), link_local(to.1), 1),
        false => builder.ipv4([10, 0, 0, from.1], [10, 0, 0, to.1], 1),
    };
    let mac = vec![0xab; mac_len.into()];
    let payload = [&[1, 2, 3, 4, kind, 0, 9, mac_len], &mac[..], b"live", &[5, 6, 7, 8]].concat();
    let mut frame = Vec::new();
    builder.write(&mut frame, IpNumber::PIM, &payload).unwrap();
    frame
}

/// Gives the verdict, the frame as the program left it, and its priority.
fn run(plane: &mut DataPlane, program: &str, frame: &[u8]) -> (u32, Vec<u8>, u32) {
    // Words 8 and 10 of `__sk_buff` are `priority` and `ifindex`.
    let (mut context, mut context_after, mut after) = ([0_u32; 11], [0_u32; 64], vec![0; 512]);
    context[10] = INPUT.0;
    let options = TestRunOptions {
        data_in: Some(frame),
        data_out: Some(&mut after),
        ctx_in: Some(bytemuck::cast_slice(&context)),
        ctx_out: Some(bytemuck::cast_slice_mut(&mut context_after)),
        ..TestRunOptions::new()
    };
    let attacher = plane.requests.attacher();
    let mut attacher = attacher.lock().unwrap();
    let program = object::classifier(attacher.ebpf(), program).unwrap();
    let result = program.test_run(options).unwrap();
    after.truncate(result.data_size_out as usize);
    (result.return_value, after, context_after[8])
}

/// A forwarding plane whose input has the router's MAC address.
fn router() -> DataPlane {
    let plane = data_plane(4);
    shell("ip link set in address 02:00:00:00:00:01");
    plane
}

#[test]
fn a_probe_is_answered_while_the_lease_runs_and_dropped_afterwards() {
    let mut plane = router();
    for (ipv6, mac_len) in [(false, 0), (false, 32), (false, 64), (true, 0), (true, 64)] {
        let probe = frame(ipv6, NEIGHBOR, ROUTER, PROBE, mac_len);
        let answer = frame(ipv6, ROUTER, NEIGHBOR, ANSWER, mac_len);
        let padded = |frame: &[u8]| [frame, &[0; 10]].concat();
        let bare_answer = [&probe[..14], &answer[14..]].concat();
        plane.set_restart_grace(Instant::now(), Duration::from_secs(3600));
        for (program, probe, answer) in [
            (PROGRAMS[0], probe.clone(), answer.clone()),
            (PROGRAMS[0], padded(&probe), padded(&answer)),
            (PROGRAMS[1], probe.clone(), bare_answer),
        ] {
            assert_eq!(run(&mut plane, program, &probe), (TC_REDIRECT, answer, TC_PRIO_CONTROL));
        }
        plane.lease.expire();
        assert_eq!(PROGRAMS.map(|program| run(&mut plane, program, &probe).0), [TC_SHOT; 2]);
    }
}

#[test]
fn what_is_almost_a_probe_goes_on_untouched() {
    let mut plane = router();
    for ipv6 in [false, true] {
        let probe = frame(ipv6, NEIGHBOR, ROUTER, PROBE, 4);
        let with = |offset: usize, bytes: &[u8]| {
            let mut frame = probe.clone();
            frame[offset..offset + bytes.len()].copy_from_slice(bytes);
            mend_checksum(&mut frame);
            frame
        };
        let at = |v4: usize, v6: usize| 14 + if ipv6 { v6 } else { v4 };
        let link_local_group: &[u8] = if ipv6 { &[0xff, 2] } else { &[224, 0, 0] };
        let mut longer = with(at(3, 5), &[probe[at(3, 5)] + 1]);
        longer.push(0);
        let mut cases = vec![
            ("an answer", frame(ipv6, NEIGHBOR, ROUTER, ANSWER, 4)),
            ("too long a MAC", frame(ipv6, NEIGHBOR, ROUTER, PROBE, 65)),
            ("for another host", with(0, &[2, 0, 0, 0, 0, 3])),
            ("in a broadcast frame", with(0, &[0xff; 6])),
            ("another version", with(14, &[0x55])),
            ("two hops", with(at(8, 7), &[2])),
            ("another protocol", with(at(9, 6), &[44])),
            ("from a group", with(at(12, 8), link_local_group)),
            ("to a group", with(at(16, 24), link_local_group)),
            ("another word", with(at(32, 52), b"life")),
            ("a byte more", longer),
            ("cut short", probe[..probe.len() - 1].to_vec()),
        ];
        if !ipv6 {
            let mut damaged = probe.clone();
            damaged[24] ^= 1;
            cases.extend([
                ("a wrong checksum", damaged),
                ("options", with(14, &[0x46])),
                ("a first fragment", with(20, &[0x20, 0])),
                ("a later fragment", with(20, &[0, 1])),
            ]);
        }
        for (case, frame) in cases {
            for program in PROGRAMS {
                let untouched = (TC_GO_ON, frame.clone(), 0);
                assert_eq!(run(&mut plane, program, &frame), untouched, "{case}, {program}");
            }
        }
    }
}
