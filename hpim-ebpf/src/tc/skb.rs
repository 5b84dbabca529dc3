//! A socket buffer as TC sees it.

use core::ffi::c_void;
use core::hint::black_box;
use core::mem::MaybeUninit;

use aya_ebpf::Global;
use aya_ebpf::bindings::{__sk_buff, BPF_CSUM_LEVEL_QUERY, BPF_F_INGRESS, BPF_F_RECOMPUTE_CSUM};
use aya_ebpf::helpers::{
    bpf_check_mtu, bpf_csum_level, bpf_csum_update, bpf_redirect, bpf_skb_change_head,
    bpf_skb_change_tail, bpf_skb_load_bytes, bpf_skb_load_bytes_relative, bpf_skb_vlan_pop,
};
use aya_ebpf::programs::TcContext;
use bytemuck::Pod;
use hpim_ebpf_common::DropReason;

use crate::frame::{Frame, LONGEST_OFFSET};
use crate::packet::{
    self, ETHERNET_LEN, ETHERTYPE_IPV4, ETHERTYPE_IPV6, HOP_BY_HOP, ICMPV6, Packet, Parsed,
    SHORTEST_PAYLOAD, VLAN_ID,
};
use crate::watch::{Lengths, Reader, watchers};

const PACKET_OTHERHOST: u32 = 3;
const PACKET_LOOPBACK: u32 = 5;
/// `BPF_HDR_START_NET`.
const FROM_NETWORK_HEADER: u32 = 1;

/// The controller sets this where the kernel can segment a chain of datagrams that was flattened.
#[unsafe(no_mangle)]
static MAY_FLATTEN: Global<u8> = Global::new(0);

/// `ETHERNET` says whether the device's frames have an Ethernet header.
pub struct Skb<const ETHERNET: bool>(pub TcContext);

/// Each reads one field of the context. A reference to the whole would not allow for helpers that
/// change it.
macro_rules! fields {
    ($($field:ident)*) => {$(
        #[inline(always)]
        pub fn $field(&self) -> u32 {
            // SAFETY: the kernel passes a valid context.
            unsafe { (*self.raw()).$field }
        }
    )*};
}

impl<const ETHERNET: bool> Skb<ETHERNET> {
    pub const LINK_HEADER_LEN: u32 = if ETHERNET { ETHERNET_LEN as u32 } else { 0 };

    #[inline(always)]
    pub fn raw(&self) -> *mut __sk_buff {
        self.0.skb.skb
    }

    /// Without Ethernet, reads reach only the packet's first buffer. Not every kernel can flatten a batch.
    #[inline(always)]
    pub fn make_readable(&self) {
        if !ETHERNET && (self.gso_size() == 0 || MAY_FLATTEN.load() != 0) {
            _ = self.0.pull_data(self.0.len());
        }
    }

    #[inline(always)]
    pub fn lengths(&self, packet: &Packet) -> Lengths {
        Lengths::new(packet.length, packet.header_len, self.gso_size())
    }

    fields!(ifindex ingress_ifindex mark priority pkt_type protocol gso_size vlan_present vlan_tci);

    #[inline(always)]
    pub fn set_priority(&self, priority: u32) {
        // SAFETY: the kernel passes a valid context, and lets TC write this field.
        unsafe { (*self.raw()).priority = priority };
    }

    /// Whether it is the stack's own copy of what it has sent.
    #[inline(always)]
    pub fn is_looped_back(&self) -> bool {
        self.pkt_type() == PACKET_LOOPBACK
    }

    /// Reads integers at an offset from the IP header.
    #[inline(always)]
    pub fn load<T: Pod>(&self, offset: u32) -> Option<T> {
        let mut value = MaybeUninit::<T>::uninit();
        // SAFETY: the value has that size, and once it is filled any bytes make a valid `T`.
        unsafe {
            self.load_bytes(offset, value.as_mut_ptr().cast(), size_of::<T>() as u32)
                .then(|| value.assume_init())
        }
    }

    /// It has no branch, since each one doubles the ways that the verifier walks through a datagram.
    #[inline(always)]
    fn load_or_zeros<T: Pod>(&self, offset: u32) -> T {
        let mut value = T::zeroed();
        // SAFETY: the value has that size, and any bytes make a valid `T`. A failure leaves zeros.
        unsafe { self.load_bytes(offset, (&raw mut value).cast(), size_of::<T>() as u32) };
        value
    }

    /// # Safety
    ///
    /// `to` must have room for `size` bytes.
    #[inline(always)]
    unsafe fn load_bytes(&self, offset: u32, to: *mut c_void, size: u32) -> bool {
        let skb = self.raw().cast();
        // SAFETY: the context is valid, and the caller answers for `to`.
        let status = unsafe {
            if ETHERNET {
                bpf_skb_load_bytes(skb, Self::LINK_HEADER_LEN + offset, to, size)
            } else {
                bpf_skb_load_bytes_relative(skb, offset, to, size, FROM_NETWORK_HEADER)
            }
        };
        status == 0
    }

    /// Whether the frame is for another station, or is the stack's own copy of what it has sent.
    #[inline(always)]
    pub fn is_stray(&self) -> bool {
        matches!(self.pkt_type(), PACKET_OTHERHOST | PACKET_LOOPBACK)
    }

    /// A tagged frame belongs to a VLAN device, where it comes by again. VLAN 0 is only a priority.
    #[inline(always)]
    pub fn is_for_a_vlan(&self) -> bool {
        self.vlan_present() != 0 && self.vlan_tci() & u32::from(VLAN_ID) != 0
    }

    /// A frame of its own keeps the headers off the caller's stack.
    #[inline(never)]
    pub fn parse(&self, packet: &mut Packet) -> Parsed {
        if self.is_for_a_vlan() {
            return Parsed::NotOurs;
        }
        let available = self.0.len() - Self::LINK_HEADER_LEN;
        let parsed = match self.protocol() as u16 {
            ETHERTYPE_IPV4 => self.load(0).map(|words| {
                packet::parse_ipv4(packet, &words, available, |n| Some(self.sum_options(n)))
            }),
            ETHERTYPE_IPV6 => self
                .load(0)
                .map(|words| packet::parse_ipv6(packet, &words, available, |n| self.is_mld(n))),
            _ => return Parsed::NotOurs,
        };
        match parsed {
            Some(parsed) => parsed,
            None if self.pkt_type() == super::PACKET_MULTICAST => {
                Parsed::Invalid(DropReason::Malformed)
            }
            None => Parsed::NotOurs,
        }
    }

    /// The options must lie within the packet.
    #[inline(always)]
    fn sum_options(&self, words: u32) -> u64 {
        let mut options = [0_u32; 10];
        // The verifier must see the bound, which the compiler would drop as known.
        let size = 4 * ((black_box(words - 1) & 15).min(9) + 1);
        // SAFETY: `size` is at most the array's.
        unsafe { self.load_bytes(20, options.as_mut_ptr().cast(), size) };
        packet::sum(&options)
    }

    #[inline(always)]
    fn is_mld(&self, mut protocol: u8) -> bool {
        let mut offset = 40;
        if protocol == HOP_BY_HOP {
            let Some([next, length]) = self.load::<[u8; 2]>(offset) else { return false };
            (protocol, offset) = (next, offset + 8 + 8 * u32::from(length));
        }
        protocol == ICMPV6 && matches!(self.load::<u8>(offset), Some(130..=132 | 143))
    }

    /// Whether the packet still belongs to its sender's socket, as it does across a veth. If it left
    /// again, that socket would get a second send timestamp and wait for our queue. A copy has none.
    ///
    /// Few senders ask for timestamps, but a TC program cannot tell which: the request is a flag in
    /// the buffer's shared info, which neither the context nor a helper shows.
    #[inline(always)]
    pub fn has_socket(&self) -> bool {
        // SAFETY: both members of the union are plain data, and the pointer is not followed.
        unsafe { !(*self.raw()).__bindgen_anon_2.sk.is_null() }
    }

    /// Makes all datagrams of a batch take their headers from the first, which is all we can edit.
    ///
    /// `rx-gro-list` chains whole datagrams instead, each with its own TTL. Any other batch awaits
    /// one checksum for its whole length.
    #[inline(never)]
    pub fn share_one_header(&self, packet: &Packet) -> bool {
        // SAFETY: the context is valid, and neither a query nor adding zero changes anything.
        let was_checked = unsafe {
            bpf_csum_level(self.raw(), BPF_CSUM_LEVEL_QUERY.into()) >= 0
                || bpf_csum_update(self.raw(), 0) >= 0
        };
        let is_plain = !was_checked && self.awaits_checksum(packet);
        is_plain || (MAY_FLATTEN.load() != 0 && self.0.pull_data(self.0.len()).is_ok())
    }

    #[inline(always)]
    pub fn awaits_checksum(&self, packet: &Packet) -> bool {
        self.load(packet.header_len).is_some_and(|udp| packet.awaits_checksum(udp))
    }

    /// Cuts off what follows the packet, which would count against an output's MTU. The Ethernet
    /// header must be there.
    #[inline(always)]
    pub fn drop_trailer(&self, packet: &Packet) -> bool {
        let length = ETHERNET_LEN as u32 + packet.length.max(SHORTEST_PAYLOAD);
        // SAFETY: the context is valid, and no pointer into the packet is held.
        self.0.len() <= length || unsafe { bpf_skb_change_tail(self.raw(), length, 0) } == 0
    }

    /// Writes a TTL. The Ethernet header must be there.
    #[inline(always)]
    pub fn set_ttl(&self, packet: &Packet, ttl: u8) -> bool {
        let stored = if packet.ipv6 {
            // No header checksum makes up for the change, so a sum from the NIC must follow it.
            let offset = ETHERNET_LEN + Packet::IPV6_HOP_LIMIT_OFFSET;
            self.0.store(offset, &ttl, BPF_F_RECOMPUTE_CSUM.into())
        } else {
            self.0.store(ETHERNET_LEN + Packet::IPV4_TTL_OFFSET, &packet.ipv4_ttl_word(ttl), 0)
        };
        stored.is_ok()
    }

    /// Writes a DSCP, and gives the one before. The Ethernet header must be there.
    #[inline(never)]
    pub fn replace_dscp(&self, is_ipv6: bool, dscp: u8) -> u8 {
        let Ok(mut words) = self.0.load::<[u16; 6]>(ETHERNET_LEN) else { return 0 };
        let old = words[0];
        words[0] = packet::with_dscp(old, is_ipv6, dscp);
        if !is_ipv6 {
            words[5] = packet::mend_checksum(words[5], old, words[0]);
        }
        // It cannot fail, since the TTL has been written before.
        _ = self.0.store(ETHERNET_LEN, &words, BPF_F_RECOMPUTE_CSUM.into());
        packet::dscp(old, is_ipv6)
    }

    /// Addresses the frame to its group. An output without Ethernet strips the header again.
    #[inline(always)]
    pub fn frame_for_group(&self, packet: &Packet) -> bool {
        // SAFETY: the context is valid, and no pointer into the packet is held.
        if self.vlan_present() != 0 && unsafe { bpf_skb_vlan_pop(self.raw()) } != 0 {
            return false;
        }
        if !ETHERNET {
            let ethertype = self.protocol() as u16;
            // SAFETY: the context is valid, and no pointer into the packet is held.
            let grown = unsafe { bpf_skb_change_head(self.raw(), ETHERNET_LEN as u32, 0) } == 0;
            if !grown || self.0.store(12, &ethertype, 0).is_err() {
                return false;
            }
        }
        self.0.store(0, &packet.group_mac(), 0).is_ok()
    }
}

watchers! {
    Skb<ETHERNET: bool>(TcContext, __sk_buff);
    true => follow_eth, examine_eth, check_eth, offer_eth, print_eth;
    false => follow_ip, examine_ip, check_ip, offer_ip, print_ip;
}

impl<const ETHERNET: bool> Reader for Skb<ETHERNET> {
    const HAS_BATCHES: bool = true;

    #[inline(always)]
    fn word(&self, offset: u32) -> u32 {
        u32::from_be(self.load_or_zeros(offset))
    }

    #[inline(always)]
    fn long(&self, offset: u32) -> u64 {
        u64::from_be(self.load_or_zeros(offset))
    }

    #[inline(always)]
    fn words(&self, offset: u32) -> [u32; 3] {
        self.load_or_zeros::<[u32; 3]>(offset).map(u32::from_be)
    }

    #[inline(always)]
    fn in_place<const LEN: usize>(&self, offset: u32) -> Option<Frame<LEN>> {
        if !ETHERNET || offset > LONGEST_OFFSET {
            return None;
        }
        Frame::at(self.0.data() + ETHERNET_LEN, offset, self.0.data_end())
    }

    #[inline(always)]
    unsafe fn copy(&self, to: *mut c_void, size: u32) -> bool {
        // SAFETY: the caller answers for `to`.
        unsafe { self.load_bytes(0, to, size) }
    }
}

/// Sends a copy up the receive path of `interface`, where `mark` identifies it.
#[inline(always)]
pub fn copy_to_ingress(ctx: &TcContext, interface: u32, mark: u32) -> bool {
    // SAFETY: the kernel passes a valid context.
    let original = unsafe { (*ctx.skb.skb).mark };
    ctx.set_mark(mark);
    let copied = ctx.clone_redirect(interface, BPF_F_INGRESS.into()).is_ok();
    ctx.set_mark(original);
    copied
}

/// Whether an IP packet of this length is too big for the interface.
#[inline(always)]
pub fn exceeds_mtu(ctx: &TcContext, interface: u32, mut length: u32) -> bool {
    // SAFETY: the context is valid, and the helper writes one integer.
    unsafe { bpf_check_mtu(ctx.skb.skb.cast(), interface, &raw mut length, 0, 0) > 0 }
}

/// Gives the verdict that sends the packet itself.
#[inline(always)]
pub fn redirect(interface: u32, flags: u32) -> i32 {
    // SAFETY: the helper takes no pointers.
    unsafe { bpf_redirect(interface, flags.into()) as i32 }
}
