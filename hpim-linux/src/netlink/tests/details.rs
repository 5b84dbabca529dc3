//! VLANs, bonds, qdiscs and what drivers do.

use std::os::fd::{AsFd, FromRawFd, OwnedFd};

use super::super::ethtool::{Ethtool, driver};
use super::super::raw::{encode, nest};
use super::links::{ID, PAIR, message, parsed};
use super::*;
use crate::InterfaceIndex;

fn link_info(kind: u16, name: &str, data: &[(u16, &[u8])]) -> Vec<u8> {
    let data: Vec<u8> = data.iter().flat_map(|(kind, value)| encode(*kind, value)).collect();
    // The data's attribute is the one after the kind's, for a device as for a slave.
    [encode(kind, name.as_bytes()), nest(kind + 1, &data)].concat()
}

fn kind(name: &str, data: &[(u16, &[u8])]) -> DeviceKind {
    parsed(&[(libc::IFLA_LINKINFO, &link_info(libc::IFLA_INFO_KIND, name, data))]).kind
}

#[track_caller]
fn run(command: &str) -> String {
    let mut words = command.split(' ');
    let output = Command::new(words.next().unwrap()).args(words).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into()
}

#[test]
fn a_vlan_tells_its_tag() {
    let id = 300_u16.to_ne_bytes();
    let flags = [1, u32::MAX].map(u32::to_ne_bytes).concat();
    let plain = Vlan {
        id: VlanId(300),
        is_802_1q: true,
        has_egress_priorities: false,
        reorders_header: true,
    };
    assert_eq!(kind("vlan", &[(5, &[0x81, 0]), (1, &id), (2, &flags)]), DeviceKind::Vlan(plain));

    let mapping = encode(1, &[0_u32, 5].map(u32::to_ne_bytes).concat());
    let odd =
        Vlan { is_802_1q: false, has_egress_priorities: true, reorders_header: false, ..plain };
    assert_eq!(kind("vlan", &[(5, &[0x88, 0xa8]), (1, &id), (3, &mapping)]), DeviceKind::Vlan(odd));
    assert_eq!(kind("vlan", &[(5, &[0x81, 0]), (1, &[1])]), DeviceKind::Other("vlan".into()));
}

#[test]
fn a_bond_tells_what_keeps_it_off_xdp() {
    let by_vlan = Some("xmit_hash_policy vlan+srcmac");
    for (mode, hash, obstacle) in [
        (0, 5, None),
        (1, 5, None),
        (2, 1, None),
        (2, 5, by_vlan),
        (3, 0, Some("mode broadcast")),
        (4, 0, None),
        (4, 5, by_vlan),
        (5, 0, Some("mode balance-tlb")),
        (6, 0, Some("mode balance-alb")),
        (7, 0, Some("an unknown mode")),
    ] {
        let bond = Bond { xdp_obstacle: obstacle.map(String::from) };
        assert_eq!(kind("bond", &[(1, &[mode]), (14, &[hash])]), DeviceKind::Bond(bond));
    }
}

#[test]
fn a_slave_is_active_if_its_bond_accepts_its_multicast() {
    let member = |master, state| {
        let info = link_info(libc::IFLA_INFO_SLAVE_KIND, master, &[(1, &[state])]);
        parsed(&[(libc::IFLA_MASTER, &7_u32.to_ne_bytes()), (libc::IFLA_LINKINFO, &info)]).bond
    };
    assert_eq!(member("bond", 0), Some(BondMember { bond: InterfaceIndex(7), is_active: true }));
    assert_eq!(member("bridge", 0), None);

    // For a slave whose own state is active, and for a backup.
    for (mode, all_active, current, accepted) in [
        (1, 0, ID.0, [true, false]),
        (1, 1, ID.0, [true, true]),
        (4, 0, 0, [true, false]),
        (0, 0, 0, [true, true]),
        (5, 0, ID.0, [true, true]),
        (6, 0, ID.0 + 1, [false, false]),
    ] {
        let data: [(u16, &[u8]); 3] =
            [(1, &[mode]), (17, &[all_active]), (2, &current.to_ne_bytes())];
        let info = link_info(libc::IFLA_INFO_KIND, "bond", &data);
        let bond =
            link_message::bond_acceptance(&message(&[(libc::IFLA_LINKINFO, &info)])).unwrap();
        let accepts = |state| bond.accepts(ID, member("bond", state).unwrap());
        assert_eq!([0, 1].map(accepts), accepted, "mode {mode}");
    }
}

#[test]
fn a_root_qdisc_is_seen_to_come_and_go() {
    enter_namespace();
    ip(PAIR);
    let follower = Follower::started();
    until(|| same(follower.picture().links[&ID].running, true));
    assert!(!follower.picture().links[&ID].has_qdisc);
    for (command, has_qdisc) in [("add dev a root pfifo", true), ("delete dev a root", false)] {
        run(&format!("tc qdisc {command}"));
        until(|| same(follower.picture().links[&ID].has_qdisc, has_qdisc));
    }
}

#[test]
fn a_driver_tells_its_name_and_its_channels() {
    enter_namespace();
    ip("link add name a index 10 numrxqueues 4 numtxqueues 4 type veth peer name b numrxqueues 4");
    run("ethtool -L a rx 3");
    assert_eq!(driver(ID).unwrap(), "veth");
    assert_eq!(Ethtool::open().unwrap().channels(ID).unwrap(), 3);
    assert_eq!(driver(InterfaceIndex(99)).unwrap_err().raw_os_error(), Some(libc::ENODEV));
}

#[test]
fn only_the_stripping_that_was_stopped_is_restored() {
    enter_namespace();
    ip(PAIR);
    let stripping = || {
        let features = run("ethtool -k a");
        ["rx-vlan-offload: on", "rx-vlan-stag-hw-parse: on"].map(|on| features.contains(on))
    };
    for (setting, before, bits) in [("on", [true, true], 0b11), ("off", [true, false], 0b01)] {
        run(&format!("ethtool -K a rx-vlan-stag-hw-parse {setting}"));
        let stopped = change_features(ID, Features::TAG_STRIPPING).unwrap();
        assert_eq!((stopped.bits(), stripping()), (bits, [false, false]));
        assert!(change_features(ID, Features::TAG_STRIPPING).unwrap().is_empty());
        restore_features(ID, Features::from_bits(bits)).unwrap();
        assert_eq!(stripping(), before);
    }
}

/// A program that returns `XDP_PASS`.
fn passing_program() -> OwnedFd {
    const PROG_LOAD: i32 = 5;
    const XDP: u64 = 6;
    let code: [[u8; 8]; 2] = [[0xb7, 0, 0, 0, 2, 0, 0, 0], [0x95, 0, 0, 0, 0, 0, 0, 0]];
    let attributes = [XDP | 2 << 32, code.as_ptr() as u64, c"MIT".as_ptr() as u64];
    // SAFETY: the kernel only reads the attributes, the two instructions and the licence.
    let fd =
        unsafe { libc::syscall(libc::SYS_bpf, PROG_LOAD, &attributes, size_of_val(&attributes)) };
    let fd = nix::errno::Errno::result(fd).unwrap();
    // SAFETY: nothing else owns the new descriptor.
    unsafe { OwnedFd::from_raw_fd(fd as i32) }
}

#[test]
fn the_kernel_says_why_it_refuses_xdp_and_no_program_is_left() {
    enter_namespace();
    ip(PAIR);
    let program = passing_program();
    assert_eq!(why_xdp_is_refused(ID, program.as_fd()), None);
    assert!(!ip("link show dev a").contains("xdp"));

    ip("link set dev b mtu 9000");
    let why = why_xdp_is_refused(ID, program.as_fd()).unwrap();
    assert_eq!(why, "veth: Peer MTU is too large to set XDP");
    let why = why_xdp_is_refused(InterfaceIndex(1), program.as_fd()).unwrap();
    assert_eq!(why, "Underlying driver does not support XDP in native mode");
}
