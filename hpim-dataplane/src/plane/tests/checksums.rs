//! Which datagrams XDP takes for ones whose checksum is left to offload.

use etherparse::checksum::Sum16BitWords;

use super::devices::{install, tagged, vlan};
use super::*;

/// A datagram whose right checksum is the pseudo-header's sum, as an unfinished one's field is.
fn lookalike(ipv6: bool, payload: usize) -> Vec<u8> {
    let mut frame = udp_frame(sg(ipv6, FORWARDED), 8, payload);
    let (addresses, udp) = if ipv6 { (22, 54) } else { (26, 34) };
    frame[udp + 8..].iter_mut().zip(1_u32..).for_each(|(byte, place)| *byte = (place % 251) as u8);
    let pseudo_header = Sum16BitWords::new()
        .add_slice(&frame[addresses..udp])
        .add_2bytes([0, 17])
        .add_slice(&frame[udp + 4..udp + 6]);
    frame[udp + 6..udp + 8].copy_from_slice(&(!pseudo_header.ones_complement()).to_ne_bytes());
    // The source port is chosen to make it right.
    let port = pseudo_header.add_slice(&frame[udp + 2..]).ones_complement();
    frame[udp..udp + 2].copy_from_slice(&port.to_ne_bytes());
    frame
}

fn unfinished(ipv6: bool, payload: usize) -> Vec<u8> {
    let mut frame = lookalike(ipv6, payload);
    *frame.last_mut().unwrap() ^= 1;
    frame
}

/// The flows have no outputs, so XDP drops what it takes.
fn with_virtual_input(tag: Option<u16>) -> DataPlane {
    let mut plane = data_plane(4);
    let (id, interface) = tag.map_or((INPUT, Some(setup(INPUT))), |tag| vlan(100, tag, INPUT));
    let interface = interface.map(|interface| InterfaceSetup { check_offload: true, ..interface });
    assert!(plane.change_interfaces(&[(id, interface)]).is_empty());
    install(&mut plane, id, &[]);
    plane
}

fn expect_only_unfinished_ones_to_leave_xdp(tag: Option<u16>) {
    let mut plane = with_virtual_input(tag);
    let mut verdict = |frame: Vec<u8>| {
        run(&mut plane, true, &tag.map_or(frame.clone(), |tag| tagged(&frame, tag))).0
    };
    for ipv6 in [false, true] {
        for payload in [18, 19, 119, 120, 121, 248, 1316, 1451, 3000] {
            assert_eq!(verdict(lookalike(ipv6, payload)), XDP_DROP, "{payload} bytes");
            assert_eq!(verdict(unfinished(ipv6, payload)), XDP_PASS, "{payload} bytes");
        }
    }
}

#[test]
fn a_finished_checksum_that_looks_unfinished_stays_on_xdp() {
    expect_only_unfinished_ones_to_leave_xdp(None);
}

#[test]
fn a_tag_does_not_shift_what_is_summed() {
    expect_only_unfinished_ones_to_leave_xdp(Some(5));
}

#[test]
fn nothing_is_summed_while_a_sender_leaves_its_checksums_unfinished() {
    let mut plane = with_virtual_input(None);
    for ipv6 in [false, true] {
        run(&mut plane, false, &unfinished(ipv6, 100));
        assert_eq!(run(&mut plane, true, &lookalike(ipv6, 100)).0, XDP_PASS);
        let finished = udp_frame(sg(ipv6, FORWARDED), 8, 100);
        assert_eq!(run(&mut plane, true, &finished).0, XDP_DROP);
        assert_eq!(run(&mut plane, true, &lookalike(ipv6, 100)).0, XDP_DROP);
    }
}
