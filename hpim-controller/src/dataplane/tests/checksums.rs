//! Which datagrams XDP takes for ones whose checksum is left to offload.

use etherparse::checksum::Sum16BitWords;

use super::*;

/// A datagram whose right checksum is the pseudo-header's sum, as an unfinished one's field is.
fn lookalike(ipv6: bool, payload: usize) -> Vec<u8> {
    let mut frame = udp_frame(sg(ipv6, PRUNED), 8, payload);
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

#[test]
fn a_finished_checksum_that_looks_unfinished_stays_on_xdp() {
    let mut plane = with_flows();
    let input = LinkSetup { check_offload: true, ..setup(INPUT) };
    assert!(plane.change_links(&[(INPUT, Some(input))]).is_empty());
    for ipv6 in [false, true] {
        for payload in [18, 19, 119, 120, 121, 248, 1316, 1451, 3000] {
            let mut frame = lookalike(ipv6, payload);
            // The flow has no outputs, so XDP drops what it takes.
            assert_eq!(run(&mut plane, true, &frame).0, XDP_DROP, "{payload} bytes");
            *frame.last_mut().unwrap() ^= 1;
            assert_eq!(run(&mut plane, true, &frame).0, XDP_PASS, "{payload} bytes");
        }
    }
}
