//! Recognizing a listed peer's packets in the underlay, the same for XDP and TC.

use hpim_ebpf_common::{Address, PeerKey};

use crate::maps;
use crate::packet::{Ipv4Words, Ipv6Words, MAPPED};

/// UDP's header and VXLAN's, as words in network order.
pub type TunnelWords = [u32; 4];

/// The first word of a VXLAN header that has a VNI, and no extension.
pub const PLAIN_VXLAN: u32 = 0x0800_0000_u32.to_be();

#[inline(always)]
pub fn ipv4_addresses(words: &Ipv4Words) -> [Address; 2] {
    [[0, 0, MAPPED, words[3]], [0, 0, MAPPED, words[4]]]
}

#[inline(always)]
pub fn ipv6_addresses(words: &Ipv6Words) -> [Address; 2] {
    [[words[2], words[3], words[4], words[5]], [words[6], words[7], words[8], words[9]]]
}

/// The overlay that a UDP datagram is for, if it comes from one of its peers.
#[inline(always)]
pub fn overlay_of([source, destination]: [Address; 2], tunnel: TunnelWords) -> Option<u32> {
    if tunnel[2] != PLAIN_VXLAN {
        return None;
    }
    let peer = maps::peer(PeerKey { address: source, vni: tunnel[3], port: tunnel[0] >> 16 })?;
    let difference = |word: usize| peer.local[word].get() ^ destination[word];
    (difference(0) | difference(1) | difference(2) | difference(3) == 0).then(|| peer.overlay.get())
}
