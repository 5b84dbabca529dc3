//! Frames that are lost after XDP has redirected them, of which only tracepoints tell.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use super::*;

/// A veth discards an XDP frame that is too large for its peer, as a NIC does with a full ring.
pub fn narrow_the_far_end(lab: &Lab) {
    lab.node("H").ip("link set dev eth0 mtu 1300");
}

/// A veth `spare`, on which somebody else's program redirects all to a device that does not exist.
pub struct DeadEnd {
    wire: Wire,
    _attachment: OwnedFd,
}

impl DeadEnd {
    pub fn new(node: &Namespace) -> Self {
        const PROG_LOAD: i32 = 5;
        const LINK_CREATE: i32 = 28;
        const PROGRAM_TYPE_XDP: u64 = 6;
        const HOOK_XDP: u64 = 37;
        const INDEX: u64 = 900;
        // Without addresses the pair sends nothing by itself.
        node.ip(&format!(
            "link add spare index {INDEX} type veth peer name feed;
            link set dev spare addrgenmode none; link set dev feed addrgenmode none;
            link set dev spare up; link set dev feed up"
        ));
        // return bpf_redirect(0xffff, 0)
        let code: [[u8; 8]; 4] = [
            [0xb7, 1, 0, 0, 0xff, 0xff, 0, 0],
            [0xb7, 2, 0, 0, 0, 0, 0, 0],
            [0x85, 0, 0, 0, 23, 0, 0, 0],
            [0x95, 0, 0, 0, 0, 0, 0, 0],
        ];
        // SAFETY: both commands only read the attributes, the code and the licence, and each gives
        // a descriptor that nothing else owns.
        let bpf = |command: i32, attributes: [u64; 3]| unsafe {
            let fd = libc::syscall(libc::SYS_bpf, command, &attributes, size_of_val(&attributes));
            OwnedFd::from_raw_fd(nix::errno::Errno::result(fd).unwrap() as i32)
        };
        let (code, licence) = (code.as_ptr() as u64, c"MIT".as_ptr() as u64);
        let program = bpf(PROG_LOAD, [PROGRAM_TYPE_XDP | 4 << 32, code, licence]);
        let attributes = [program.as_raw_fd() as u64 | INDEX << 32, HOOK_XDP, 0];
        let _attachment = node.enter(|| bpf(LINK_CREATE, attributes));
        until("the pair's queues to start", || {
            node.ip("link show dev feed").contains("state UP").then_some(()).ok_or("it is down")
        });
        Self { wire: Wire::for_sending(node, "feed"), _attachment }
    }

    pub fn send(&self, packets: usize) {
        let frame = frames::udp(Ipv4Addr::new(192, 0, 2, 1), Ipv4Addr::group(0), 8, &[0; 10]);
        (0..packets).for_each(|_| self.wire.send(&frame));
    }
}

fn rows(router: &Router) -> serde_json::Value {
    let drops = router.show("drops");
    let ours = drops.iter().filter(|row| row["reason"].as_str().unwrap().starts_with("xdp_"));
    ours.map(|row| json!([row["interface"], row["kind"], row["reason"], row["packets"]])).collect()
}

#[test]
fn each_discarded_copy_is_counted_once_through_a_restart() {
    let (lab, group) = (Lab::started(SINGLE, Xdp), Ipv4Addr::group(0));
    let (router, wire) = (&lab["R1"], Wire::for_sending(lab.node("S"), "eth0"));
    let send = |size| wire.send(&frames::udp(lab.address("S"), group, 8, &vec![0; size]));
    narrow_the_far_end(&lab);
    router.reconfigure("out", &format!("static-groups = [\"{group}\"]"));
    until("a packet to take XDP", || {
        send(10);
        let flow = router.flow(group);
        (flow["packets"].as_u64() > flow["tc_packets"].as_u64()).then_some(()).ok_or(flow)
    });
    let counted = |packets: u32| json!([["out", "device", "xdp_send_failed", packets]]);

    (0..50).for_each(|_| send(1400));
    eventually(|| rows(router), counted(50));
    router.end(Signal::SIGUSR2);
    (0..50).for_each(|_| send(1400));
    router.start();
    (0..50).for_each(|_| send(1400));
    eventually(|| rows(router), counted(150));

    router.stop();
    router.start();
    assert_eq!(rows(router), json!([]));
}

#[test]
fn only_the_routers_own_namespace_is_counted_and_only_once_it_uses_xdp() {
    let lab = Lab::started(SINGLE, Auto);
    let router = &lab["R1"];
    // Both have the same index.
    let (ours, theirs) = (DeadEnd::new(lab.node("R1")), DeadEnd::new(lab.node("H")));
    ours.send(100);
    router.reconfigure("in", "datapath = \"xdp\"");
    assert_eq!(router.interface("in")["datapath"], "xdp");
    theirs.send(20);
    ours.send(3);
    eventually(|| rows(router), json!([["spare", "device", "xdp_redirect_failed", 3]]));
}

#[test]
fn a_kernel_without_btf_costs_one_warning_and_no_packet() {
    let (lab, group) = (Lab::new(SINGLE, Xdp), Ipv4Addr::group(0));
    let router = &lab["R1"];
    let mut hidden = lab.node("R1").command("unshare");
    hidden.args([
        "--mount",
        "sh",
        "-c",
        "mount -t tmpfs none /sys/kernel/btf && exec \"$@\"",
        "sh",
    ]);
    hidden.arg(binary());
    router.spawn(router.with_arguments(hidden, &router.run_words()));
    router.wait_until_ready();
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    receiver.expect(stream.stop());
    assert_eq!(router.flow(group)["path"], "xdp");
    let warning = "that drivers discard after XDP: cannot read /sys/kernel/btf/vmlinux";
    eventually(|| router.log().matches(warning).count(), 1);
}
