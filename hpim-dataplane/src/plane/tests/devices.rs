//! XDP on trunks, bonds and jumbo interfaces. Veths stand in for VLANs and bonds, which this kernel may
//! lack, and which the programs know only by their indexes.

use std::io::Write;
use std::os::fd::AsRawFd;

use hpim_linux::netlink::VlanId;

use super::*;

/// Makes an interface with its own source address, on `device`.
pub fn vlan(
    index: u32,
    tag: u16,
    device: InterfaceIndex,
) -> (InterfaceIndex, Option<InterfaceSetup>) {
    let id = InterfaceIndex(index);
    make_cable(&format!("v{index}"), id);
    let mac = Some([2, 0, 0, 0, 1, index as u8]);
    (id, Some(InterfaceSetup { mac, vlan: Some(VlanId(tag)), ..setup(device) }))
}

pub fn tagged(frame: &[u8], tag: u16) -> Vec<u8> {
    [&frame[..12], &[0x81, 0], &tag.to_be_bytes(), &frame[12..]].concat()
}

/// Installs both families' flows, and ends their opening.
pub fn install(plane: &mut DataPlane, input: InterfaceIndex, outputs: &[InterfaceIndex]) {
    for later in [0, 1].map(Duration::from_secs) {
        for ipv6 in [false, true] {
            let forwarding = Some(forwarding(input, outputs, None));
            plane.set_flow(Instant::now() + later, sg(ipv6, FORWARDED), forwarding).unwrap();
        }
    }
}

/// Receives on a cable's far end. The kernel takes a tag off the frame, and reports it beside.
struct Tap(socket2::Socket);

impl Tap {
    fn open(name: &str, id: InterfaceIndex) -> Self {
        // A veth takes XDP frames only while it has GRO.
        shell(&format!("ethtool -K far-{name} gro on"));
        let (socket, on) = (far_end(id, libc::ETH_P_ALL as u16), 1_i32);
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let (fd, value) = (socket.as_raw_fd(), (&raw const on).cast());
        // SAFETY: the value has the size given.
        let status =
            unsafe { libc::setsockopt(fd, libc::SOL_PACKET, libc::PACKET_AUXDATA, value, 4) };
        assert_eq!(status, 0);
        Self(socket)
    }

    /// The next frame that has come in, with its tag put back.
    fn next(&self) -> Vec<u8> {
        let (mut frame, mut control) = ([0_u8; 2048], [0_u64; 8]);
        let mut part = libc::iovec { iov_base: frame.as_mut_ptr().cast(), iov_len: frame.len() };
        // SAFETY: each buffer has the size given, and the only control message is the auxiliary data.
        let (length, tag) = unsafe {
            let mut message: libc::msghdr = std::mem::zeroed();
            (message.msg_iov, message.msg_iovlen) = (&raw mut part, 1);
            (message.msg_control, message.msg_controllen) = (control.as_mut_ptr().cast(), 64);
            let length = libc::recvmsg(self.0.as_raw_fd(), &raw mut message, 0);
            assert!(length > 0, "no frame has come");
            let data = libc::CMSG_DATA(libc::CMSG_FIRSTHDR(&raw const message));
            (length as usize, data.cast::<libc::tpacket_auxdata>().read_unaligned().tp_vlan_tci)
        };
        if tag == 0 { frame[..length].to_vec() } else { tagged(&frame[..length], tag) }
    }
}

#[test]
fn each_vlan_of_a_trunk_gets_one_copy_with_its_own_tag_and_address() {
    let mut plane = data_plane(4);
    let (input, own_trunk) = (vlan(100, 5, INPUT), vlan(101, 6, INPUT));
    // More than the kernel queues for a device at once.
    let many =
        Vec::from_iter((0..20).map(|n| vlan(120 + n % 10 + n / 10 * 20, 4000 + n as u16, OUTPUT)));
    let interfaces = [vec![input.clone(), own_trunk.clone()], many.clone()].concat();
    assert!(plane.change_interfaces(&interfaces).is_empty());
    let outputs = Vec::from_iter([OUTPUT, own_trunk.0].into_iter().chain(many.iter().map(|v| v.0)));
    let (back, onward) = (Tap::open("in", INPUT), Tap::open("out", OUTPUT));
    install(&mut plane, input.0, &outputs);

    let mut sender = far_end(INPUT, 0);
    for round in 0..50 {
        let flow = sg(round % 2 == 1, FORWARDED);
        let sent = tagged(&udp_frame(flow, 8, 50 + round), 0xe005);
        sender.write_all(&sent).unwrap();
        let copy = |interface: &InterfaceSetup| {
            let mut frame = udp_frame(flow, 7, 50 + round);
            frame[6..12].copy_from_slice(&interface.mac.unwrap());
            interface.vlan.map_or(frame.clone(), |VlanId(tag)| tagged(&frame, tag))
        };
        let interfaces = many.iter().filter_map(|(_, interface)| interface.as_ref());
        let expected = Vec::from_iter([&setup(OUTPUT)].into_iter().chain(interfaces).map(copy));
        assert_eq!(Vec::from_iter(expected.iter().map(|_| onward.next())), expected);
        // The tap also sees what is sent from its end.
        assert_eq!([back.next(), back.next()], [sent, copy(own_trunk.1.as_ref().unwrap())]);
    }
    for flow in [false, true].map(|ipv6| plane.flow(sg(ipv6, FORWARDED)).unwrap()) {
        assert_eq!(
            (flow.path, flow.counters.packets, flow.counters.tc_packets),
            (FlowPath::Xdp, 25, 0)
        );
    }
}

#[test]
fn only_frames_with_the_inputs_tag_are_its_own() {
    let mut plane = data_plane(4);
    let input = vlan(100, 5, INPUT);
    assert!(plane.change_interfaces(std::slice::from_ref(&input)).is_empty());
    for (input, taken) in
        [(input.0, [false, false, true, false]), (INPUT, [true, false, false, false])]
    {
        install(&mut plane, input, &[OUTPUT]);
        for frame in [false, true].map(|ipv6| udp_frame(sg(ipv6, FORWARDED), 8, 50)) {
            let frames =
                [frame.clone(), tagged(&frame, 0x2000), tagged(&frame, 5), tagged(&frame, 6)];
            assert_eq!(frames.map(|frame| run(&mut plane, true, &frame).0 == XDP_REDIRECT), taken);
        }
    }
}

#[test]
fn a_packet_is_taken_from_one_slave_of_a_bond() {
    let (mut plane, bond) = (data_plane(4), InterfaceIndex(100));
    make_cable("bond", bond);
    let frame = udp_frame(sg(false, FORWARDED), 8, 50);
    // Each verdict is for a frame on the slave `INPUT`.
    let verdict_with = |plane: &mut DataPlane, is_active: Option<bool>| {
        let nic =
            |id, is_active| Nic { id, is_active, features: Features::NONE, is_understood: true };
        let ours = is_active.map(|is_active| nic(INPUT, is_active));
        let nics =
            [nic(InterfaceIndex(77), is_active != Some(true))].into_iter().chain(ours).collect();
        let device = DeviceSetup { is_bond: true, nics, ..setup(bond).device };
        plane.request_interface(bond, Some(InterfaceSetup { device, ..setup(bond) }));
        run(plane, true, &frame).0
    };
    verdict_with(&mut plane, None);
    plane.finish_requests();
    install(&mut plane, bond, &[OUTPUT]);

    assert_eq!(verdict_with(&mut plane, None), XDP_PASS);
    assert_eq!(
        verdict_with(&mut plane, Some(false)),
        XDP_PASS,
        "the active slave has no such flow"
    );
    let start = Instant::now();
    // The second verdict holds only shortly after the first, which a busy machine may miss.
    while [Some(true), Some(false)].map(|state| verdict_with(&mut plane, state))
        != [XDP_REDIRECT, XDP_DROP]
    {
        assert!(start.elapsed() < Duration::from_secs(60), "a twin is never dropped");
    }
    while verdict_with(&mut plane, Some(false)) != XDP_PASS {
        assert!(start.elapsed() < Duration::from_secs(60), "the silent slave still counts");
    }
}

#[test]
fn a_cpu_without_a_queue_on_some_output_leaves_the_packet_to_tc() {
    let (mut plane, flow) = (data_plane(4), sg(true, FORWARDED));
    install(&mut plane, INPUT, &[OUTPUT]);
    for (cpus, verdict) in [(0, XDP_PASS), (u16::MAX, XDP_REDIRECT)] {
        let device = DeviceSetup { cpus: Some(cpus), ..setup(OUTPUT).device };
        plane.change_interfaces(&[(OUTPUT, Some(InterfaceSetup { device, ..setup(OUTPUT) }))]);
        assert_eq!(run(&mut plane, true, &udp_frame(flow, 8, 50)).0, verdict);
        if verdict == XDP_PASS {
            run(&mut plane, false, &udp_frame(flow, 8, 50));
        }
        let path = plane.flow(flow).unwrap().path;
        assert_eq!(matches!(path, FlowPath::Detour(why) if why.contains("CPU")), cpus == 0);
    }
}

#[test]
fn a_frame_of_several_buffers_is_never_broadcast() {
    let mut plane = data_plane(4);
    plane.change_interfaces(&[(OUTPUT, Some(InterfaceSetup { mtu: 9000, ..setup(OUTPUT) }))]);
    install(&mut plane, INPUT, &[OUTPUT]);
    for flow in [false, true].map(|ipv6| sg(ipv6, FORWARDED)) {
        let with_long_trailer = [udp_frame(flow, 8, 50), vec![0; 8000]].concat();
        let frames = [udp_frame(flow, 8, 3000), udp_frame(flow, 8, 8000), with_long_trailer];
        let verdicts = frames.map(|frame| run(&mut plane, true, &frame).0);
        assert_eq!(verdicts, [XDP_REDIRECT, XDP_PASS, XDP_PASS]);
    }
}

#[test]
fn copies_get_a_program_only_while_their_addresses_differ() {
    let (mut plane, other) = (data_plane(4), InterfaceIndex(100));
    make_cable("other", other);
    let taps = [Tap::open("out", OUTPUT), Tap::open("other", other)];
    let (mut sender, flows) = (far_end(INPUT, 0), [false, true].map(|ipv6| sg(ipv6, FORWARDED)));
    for mac in [OUTPUT_MAC, [2, 0, 0, 0, 0, 99], OUTPUT_MAC] {
        plane
            .change_interfaces(&[(other, Some(InterfaceSetup { mac: Some(mac), ..setup(other) }))]);
        install(&mut plane, INPUT, &[OUTPUT, other]);
        let (start, expected) = (Instant::now(), [mac != OUTPUT_MAC; 2]);
        while plane.flow(flows[0]).unwrap().path != FlowPath::Xdp
            || plane.store.fanouts().programs_on_copies() != expected
        {
            plane.maintain(Instant::now()).unwrap();
            assert!(start.elapsed() < Duration::from_secs(60), "the set is never filled again");
        }
        for flow in flows {
            sender.write_all(&udp_frame(flow, 8, 50)).unwrap();
            assert_eq!(taps.each_ref().map(|tap| tap.next()[6..12].to_vec()), [OUTPUT_MAC, mac]);
            assert_eq!(plane.flow(flow).unwrap().counters.tc_packets, 0);
        }
    }
}

#[test]
fn an_output_that_needs_a_program_is_used_only_once_it_has_ours() {
    let (mut plane, flow) = (data_plane(4), sg(false, FORWARDED));
    let other = InterfaceIndex(100);
    make_cable("other", other);
    for (attach, path) in [(false, FlowPath::Tc(Obstacle::Output(other))), (true, FlowPath::Xdp)] {
        let device = DeviceSetup { attach, needs_program: true, ..setup(other).device };
        plane.change_interfaces(&[(other, Some(InterfaceSetup { device, ..setup(other) }))]);
        install(&mut plane, INPUT, &[other]);
        assert_eq!(plane.flow(flow).unwrap().path, path);
    }
}
