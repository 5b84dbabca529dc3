//! Reading a packet, and saying where its parts lie.

use core::ffi::c_void;

use crate::frame::Frame;

pub const TS_PACKET_LEN: u32 = 188;
/// So many MPEG-TS packets fit an Ethernet frame, and nearly every sender fills it.
pub const FULL_DATAGRAM: u32 = 7;
pub type TsDatagram = Frame<{ (FULL_DATAGRAM * TS_PACKET_LEN) as usize }>;

/// Reads a packet, at offsets from its IP header.
pub trait Reader {
    /// Whether a packet may be a batch of datagrams.
    const HAS_BATCHES: bool;

    /// Four bytes as a big-endian number, or zero if the packet ends before them.
    fn word(&self, offset: u32) -> u32;

    /// The same for eight bytes.
    fn long(&self, offset: u32) -> u64;

    /// The same for three words.
    fn words(&self, offset: u32) -> [u32; 3];

    /// So many bytes, if they can be read in place.
    fn in_place<const LEN: usize>(&self, offset: u32) -> Option<Frame<LEN>>;

    /// Copies the packet's first bytes.
    ///
    /// # Safety
    ///
    /// `to` must have room for `size` bytes.
    unsafe fn copy(&self, to: *mut c_void, size: u32) -> bool;
}

/// Reads in place where it can, which on TC saves calling the kernel. The verifier walks on from both
/// outcomes of each read, so this suits only a short function.
pub struct PreferInPlace<R>(pub R);

impl<R: Reader> Reader for PreferInPlace<R> {
    const HAS_BATCHES: bool = R::HAS_BATCHES;

    #[inline(always)]
    fn word(&self, offset: u32) -> u32 {
        let Some(frame) = self.in_place(offset) else { return self.0.word(offset) };
        word_of(frame)
    }

    #[inline(always)]
    fn long(&self, offset: u32) -> u64 {
        let Some(frame) = self.in_place(offset) else { return self.0.long(offset) };
        long_of(frame)
    }

    #[inline(always)]
    fn words(&self, offset: u32) -> [u32; 3] {
        let Some(frame) = self.in_place::<12>(offset) else { return self.0.words(offset) };
        words_of(frame)
    }

    #[inline(always)]
    fn in_place<const LEN: usize>(&self, offset: u32) -> Option<Frame<LEN>> {
        self.0.in_place(offset)
    }

    #[inline(always)]
    unsafe fn copy(&self, to: *mut c_void, size: u32) -> bool {
        // SAFETY: the caller answers for `to`.
        unsafe { self.0.copy(to, size) }
    }
}

#[inline(always)]
pub fn word_of(frame: Frame<4>) -> u32 {
    u32::from_be(frame.load_u32::<0>())
}

#[inline(always)]
pub fn long_of(frame: Frame<8>) -> u64 {
    u64::from_be(frame.load_u64::<0>())
}

/// The first three.
#[inline(always)]
pub fn words_of<const LEN: usize>(frame: Frame<LEN>) -> [u32; 3] {
    [frame.load_u32::<0>(), frame.load_u32::<4>(), frame.load_u32::<8>()].map(u32::from_be)
}

/// A packet's lengths. They fit one register, since a function takes at most five.
#[derive(Clone, Copy)]
pub struct Lengths(pub u64);

impl Lengths {
    const IS_PROTECTED: u64 = 1 << 24;

    /// For a packet whose flow has two inputs, if it `is_protected`.
    #[inline(always)]
    pub fn of_protected(self, is_protected: bool) -> Self {
        Self(self.0 | (u64::from(is_protected) * Self::IS_PROTECTED))
    }

    pub fn is_protected(self) -> bool {
        self.0 & Self::IS_PROTECTED != 0
    }

    #[inline(always)]
    pub fn new(packet: u32, ip_header: u32, segment: u32) -> Self {
        Self(u64::from(packet) << 32 | u64::from(ip_header) << 16 | u64::from(segment as u16))
    }

    pub fn packet(self) -> u32 {
        (self.0 >> 32) as u32
    }

    pub fn ip_header(self) -> u32 {
        (self.0 >> 16 & 0xff) as u32
    }

    /// The UDP payload in each datagram of a batch, and otherwise zero.
    pub fn segment(self) -> u32 {
        (self.0 & 0xffff) as u32
    }
}

/// One UDP payload and what is known of it, likewise in one register.
#[derive(Clone, Copy)]
pub struct Datagram(pub u64);

impl Datagram {
    const IS_FRAGMENT: u64 = 1 << 56;
    const IS_AFTER_PAUSE: u64 = 1 << 57;
    const IS_PROTECTED: u64 = 1 << 58;
    const IS_OUT_OF_TURN: u64 = 1 << 59;

    pub fn of(monitor: u8) -> Self {
        Self(u64::from(monitor) << 48)
    }

    pub fn sent_from(self, source_port: u16, is_fragment: bool) -> Self {
        Self(self.0 | (u64::from(is_fragment) * Self::IS_FRAGMENT) | u64::from(source_port) << 32)
    }

    pub fn out_of_turn(self) -> Self {
        Self(self.0 | Self::IS_OUT_OF_TURN)
    }

    pub fn is_out_of_turn(self) -> bool {
        self.0 & Self::IS_OUT_OF_TURN != 0
    }

    /// Its flow has two inputs, and this CPU has its stream's turn.
    pub fn protected(self) -> Self {
        Self(self.0 | Self::IS_PROTECTED)
    }

    pub fn is_protected(self) -> bool {
        self.0 & Self::IS_PROTECTED != 0
    }

    pub fn after_pause(self) -> Self {
        Self(self.0 | Self::IS_AFTER_PAUSE)
    }

    #[inline(always)]
    pub fn at(self, start: u32, length: u32) -> Self {
        Self(self.0 >> 32 << 32 | u64::from(start << 16 | length & 0xffff))
    }

    pub fn start(self) -> u32 {
        self.0 as u32 >> 16
    }

    pub fn length(self) -> u32 {
        self.0 as u32 & 0xffff
    }

    pub fn source_port(self) -> u32 {
        (self.0 >> 32 & 0xffff) as u32
    }

    pub fn monitor(self) -> u8 {
        (self.0 >> 48) as u8
    }

    /// Only its beginning is here.
    pub fn is_fragment(self) -> bool {
        self.0 & Self::IS_FRAGMENT != 0
    }

    pub fn is_after_pause(self) -> bool {
        self.0 & Self::IS_AFTER_PAUSE != 0
    }
}
