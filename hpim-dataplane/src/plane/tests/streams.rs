//! The records of monitored streams.

use hpim_ebpf_common::MonitorEntry;

use super::*;
use crate::flow::Monitor;

/// More than the array holds.
const PORTS: u16 = MonitorEntry::COUNT as u16 + 100;

fn rtp_frame(sg: SourceGroup, port: u16, number: u16) -> Vec<u8> {
    let mut frame = udp_frame(sg, 8, 20);
    let udp = frame.len() - 28;
    frame[udp + 2..udp + 4].copy_from_slice(&port.to_be_bytes());
    frame[udp + 8..udp + 12].copy_from_slice(&[[0x80, 33], number.to_be_bytes()].concat());
    frame
}

#[test]
fn streams_that_want_one_entry_keep_their_own_counts_until_their_monitor_ends() {
    let mut plane = with_flows();
    let now = Instant::now() + Duration::from_secs(4);
    let [many, other] = [false, true].map(|ipv6| sg(ipv6, FORWARDED));
    let set_monitor = |plane: &mut DataPlane, sg, monitor| {
        let flow = FlowSpec { monitor, ..forwarding(INPUT, &[OUTPUT], None) };
        plane.set_flow(now, sg, Some(flow)).unwrap();
    };
    // Each port has other numbers, so a record that two of them shared would show more loss.
    let send = |plane: &mut DataPlane, sg, ports, step: u16| {
        (0..ports).for_each(|port| _ = run(plane, true, &rtp_frame(sg, port, 7 * port + step)));
    };
    let counts = |plane: &DataPlane, sg| {
        let health = plane.flow_details().health(sg, Monitor::Rtp);
        [health.checked, health.lost]
    };
    let ports = u64::from(PORTS);
    [many, other].into_iter().for_each(|sg| set_monitor(&mut plane, sg, Some(Monitor::Rtp)));
    for step in [1, 3] {
        send(&mut plane, many, PORTS, step);
        send(&mut plane, other, 1, 2 * step);
    }
    assert_eq!([counts(&plane, many), counts(&plane, other)], [[2 * ports, ports], [2, 3]]);

    set_monitor(&mut plane, many, None);
    (0..10).for_each(|_| plane.tidy(now));
    // This stream's entry is vacant now, but its record is in the hash map.
    send(&mut plane, other, 1, 8);
    assert_eq!([counts(&plane, many), counts(&plane, other)], [[0, 0], [3, 4]]);

    set_monitor(&mut plane, many, Some(Monitor::Rtp));
    [9, 10].into_iter().for_each(|step| send(&mut plane, many, PORTS, step));
    assert_eq!(counts(&plane, many), [2 * ports, 0]);
}
