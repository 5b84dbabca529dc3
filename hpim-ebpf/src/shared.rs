//! The maps' values as the programs see them.
//!
//! Another CPU or the controller may write a value at any time. So each layout has a twin here whose
//! fields are [`Shared`] integers.

use core::arch::asm;
use core::cell::UnsafeCell;
use core::mem::offset_of;

use hpim_ebpf_common as layout;

/// The type of a map's values.
///
/// # Safety
///
/// `Twin` must be made of [`Shared`] integers alone, be no larger than `Self`, and be aligned wherever
/// a map has such a value.
pub unsafe trait Value {
    type Twin: 'static;
}

macro_rules! twins {
    ($($name:ident { $($field:ident: $type:ty),* $(,)? })*) => {$(
        #[repr(C)]
        pub struct $name {
            $(pub $field: $type),*
        }

        // SAFETY: every field below is shared, and the assertions check the rest.
        unsafe impl Value for layout::$name {
            type Twin = $name;
        }

        const _: () = {
            assert!(size_of::<$name>() == size_of::<layout::$name>());
            assert!(align_of::<$name>() == align_of::<layout::$name>());
            $(assert!(offset_of!($name, $field) == offset_of!(layout::$name, $field));)*
        };
    )*};
}

twins! {
    Control {
        alive_until: Shared<u64>,
        trace_budget: Shared<u64>,
        trace_filter: [[Shared<u32>; 4]; 2],
        namespace: Shared<u64>,
    }
    FlowEntry {
        key: [Shared<u64>; 4],
        // With `fanout` as its high half.
        slot: Shared<u64>,
        opening: Shared<u8>,
        watched: Shared<u8>,
        detour: Shared<u8>,
        advertised: Shared<u8>,
        pauses: Shared<u32>,
        preference: Shared<u32>,
        metric: Shared<u32>,
        released: Shared<u32>,
        wrong_input: Shared<u32>,
    }
    BatchScore {
        slot: Shared<u32>,
        points: Shared<u32>,
        is_batched: Shared<u32>,
        arrival: Shared<u32>,
        time: Shared<u32>,
        shape: Shared<u32>,
        id: Shared<u32>,
        reserved: Shared<u32>,
    }
    Tally { packets: Shared<u64>, bytes: Shared<u64> }
    FlowRecord {
        packets: Shared<u64>,
        bytes: Shared<u64>,
        tc_packets: Shared<u64>,
        rpf_failures: Shared<u64>,
        ttl_expired: Shared<u64>,
        refused: Shared<u64>,
        heard: Shared<u64>,
        paid_until: Shared<u64>,
    }
    Fanout {
        shared_header: Shared<u64>,
        input: Shared<u32>,
        input_device: Shared<u32>,
        output_set: Shared<u32>,
        flags: Shared<u8>,
        refusal: Shared<u8>,
        set_ttl: Shared<u8>,
        highest_ttl_threshold: Shared<u8>,
        output_count: Shared<u16>,
        longest_packet: Shared<u16>,
        input_vlan: Shared<u16>,
        cpus: Shared<u16>,
        byte_time: Shared<u64>,
        max_rate: Shared<u64>,
        rule_ttl: Shared<u8>,
        monitor: Shared<u8>,
        set_dscp: Shared<u8>,
        overlay: Shared<u8>,
        reserved: [Shared<u8>; 4],
        numbering: Shared<u64>,
    }
    BondSlaves { slaves: [Shared<u32>; 16], active: Shared<u16>, standby: Shared<u16> }
    FanoutExtra { output_list: Shared<u32>, share_mask: Shared<u16>, cpu_count: Shared<u16>, shares: [Shared<u16>; 16] }
    RelayRecord { input: Shared<u32>, share: Shared<u16>, cpu_count: Shared<u16>, cpus: [Shared<u16>; 256] }
    CpuQueue {
        issued: Shared<u32>,
        reserved: Shared<u32>,
        fingerprint: Shared<u64>,
        gap: [Shared<u64>; 6],
        served: Shared<u32>,
        rest: [Shared<u32>; 15],
    }
    OutputChunk { entries: Shared<u64> }
    OutputRecord {
        interface: Shared<u32>,
        mtu: Shared<u32>,
        mac: [Shared<u16>; 3],
        ttl_threshold: Shared<u8>,
        action: Shared<u8>,
        peer: [Shared<u16>; 3],
        room: Shared<u16>,
        reserved: [Shared<u64>; 5],
    }
    PeerRecord { local: [Shared<u32>; 4], overlay: Shared<u32>, device: Shared<u32> }
    Encapsulation {
        headers: [Shared<u64>; 9],
        // With `is_ipv6` above the address.
        source: Shared<u64>,
        sum: Shared<u64>,
    }
    OutputDrops { packets: Shared<u64>, time: Shared<u64>, reason: Shared<u64> }
    StreamKey { flow: [Shared<u64>; 4], tag: Shared<u64> }
    MonitorEntry { state: MonitorState, key: StreamKey, claims: Shared<u64> }
    MonitorState { summary: StreamSummary, numbers: Numbers, continuity: Continuity, is_busy: Shared<u64>, out_of_turn: Shared<u64> }
    StreamSummary { counts: StreamCounts, pace: Pace }
    StreamCounts {
        checked: Shared<u64>,
        missing: Shared<u64>,
        found: Shared<u64>,
        reordered: Shared<u64>,
        duplicated: Shared<u64>,
        unchecked: Shared<u64>,
        restarts: Shared<u64>,
        last_gap: Shared<u64>,
    }
    Pace {
        last_seen: Shared<u64>,
        arrivals: Shared<u64>,
        window_start: Shared<u64>,
        window_bytes: Shared<u32>,
        pauses: Shared<u32>,
        periods: [PacePeriod; 8],
    }
    PacePeriod { number: Shared<u32>, peak_bytes: Shared<u32>, longest_gap: Shared<u64> }
    Numbers {
        current: Shared<u32>,
        runs: Shared<u32>,
        holes_made: Shared<u32>,
        filled: Shared<u32>,
        lanes: [Lane; 4],
        holes: [Hole; 64],
    }
    Lane {
        sender: Shared<u32>,
        phase: Shared<u32>,
        last_seen: Shared<u64>,
        place: Place,
        clock: MediaClock,
        most: Shared<u32>,
        stray_count: Shared<u32>,
        stray_next: Shared<u64>,
        former: Place,
        restarted: Shared<u64>,
        missing_since: Shared<u64>,
        former_phase: Shared<u32>,
        reserved: Shared<u32>,
    }
    Place { next: Shared<u64>, length: Shared<u64>, origin: Shared<u32>, timestamp: Shared<u32> }
    MediaClock {
        packets: Shared<u32>,
        ticks: Shared<u32>,
        steps: Shared<u32>,
        frame: Shared<u32>,
        largest_frame: Shared<u32>,
        reserved: Shared<u32>,
    }
    Hole { first: Shared<u32>, length: Shared<u32> }
    Continuity {
        beginning: Shared<u64>,
        run: Shared<u32>,
        sender: Shared<u32>,
        awaiting: Shared<u32>,
        carry: Shared<u32>,
        phase: Shared<u32>,
        first: Shared<u32>,
        stride: Shared<u32>,
        packets: Shared<u32>,
        checked: Shared<u32>,
        nulls: Shared<u32>,
        counters: [Shared<u32>; 256],
    }
    ProtectionRecord {
        plan: Shared<u64>,
        settled_at: Shared<u64>,
        active: Shared<u64>,
        reserved: [Shared<u64>; 5],
        legs: [Leg; 2],
    }
    Leg {
        interface: Shared<u64>,
        packets: Shared<u64>,
        accepted: Shared<u64>,
        last_seen: Shared<u64>,
        unanswered_since: Shared<u64>,
        behind_at: Shared<u64>,
        late_at: Shared<u64>,
        lateness: Shared<u64>,
        missing: [Shared<u64>; 8],
    }
    CaptureFilter {
        until: Shared<u64>,
        missed: Shared<u64>,
        key: [Shared<u64>; 4],
        mask: [Shared<u64>; 4],
    }
    NeighborRecord {
        spoke: Shared<u64>,
        mac: Shared<u64>,
        probed: Shared<u64>,
        has_given_us_up: Shared<u64>,
    }
    SenderRecord { data: Shared<u64>, spoke: [Shared<u64>; 2] }
    Opening { since: Shared<u64>, held: Shared<u32>, reserved: Shared<u32> }
}

// SAFETY: `Shared` has the size and alignment of its integer.
unsafe impl Value for u32 {
    type Twin = Shared<u32>;
}

// SAFETY: `Shared` has the size and alignment of its integer.
unsafe impl<const N: usize> Value for [u64; N] {
    type Twin = [Shared<u64>; N];
}

// SAFETY: it is one aligned word. Read whole, it is never half of one address and half of another.
unsafe impl Value for layout::SourceMac {
    type Twin = Shared<u64>;
}

// SAFETY: it is one aligned word.
unsafe impl Value for layout::CopyHeader {
    type Twin = Shared<u64>;
}

/// An aligned integer in the kernel's memory, which is read or written whole by one instruction.
///
/// For this target `core` has atomics of 64 bits only, and those cannot add. So this does what the
/// kernel's own code does: volatile loads and stores, and eBPF's atomic instruction to add.
#[repr(transparent)]
pub struct Shared<T>(UnsafeCell<T>);

// SAFETY: every access is one instruction, and any value that another CPU may store is valid.
unsafe impl<T: Copy + Into<u64>> Sync for Shared<T> {}

impl<T: Copy + Into<u64>> Shared<T> {
    pub const fn new(value: T) -> Self {
        Self(UnsafeCell::new(value))
    }

    #[inline(always)]
    pub fn get(&self) -> T {
        // SAFETY: the pointer comes from a reference, and any bits make a valid integer.
        unsafe { self.0.get().read_volatile() }
    }

    #[inline(always)]
    pub fn set(&self, value: T) {
        // SAFETY: the pointer comes from a reference to a cell.
        unsafe { self.0.get().write_volatile(value) }
    }

    /// For a maximum that only this CPU writes.
    #[inline(always)]
    pub fn raise(&self, value: T) {
        if value.into() > self.get().into() {
            self.set(value);
        }
    }
}

impl Shared<u32> {
    /// Adds atomically, and gives the value from before.
    #[inline(always)]
    pub fn fetch_add(&self, amount: i32) -> u32 {
        let before: u64;
        // SAFETY: the instruction changes this one aligned cell.
        unsafe {
            asm!(
                "w2 = atomic_fetch_add((u32 *)({} + 0), w2)",
                in(reg) self.0.get(),
                inout("r2") u64::from(amount as u32) => before,
                options(nostack),
            );
        }
        before as u32
    }

    /// Adds to a counter that only this CPU writes.
    #[inline(always)]
    pub fn count(&self, amount: u32) {
        self.set(self.get().wrapping_add(amount));
    }
}

impl Shared<u64> {
    /// Adds atomically, and gives the value from before.
    #[inline(always)]
    pub fn fetch_add(&self, amount: i64) -> u64 {
        let before: u64;
        // SAFETY: the instruction changes this one aligned cell.
        unsafe {
            asm!(
                "{1} = atomic_fetch_add((u64 *)({0} + 0), {1})",
                in(reg) self.0.get(),
                inout(reg) amount as u64 => before,
                options(nostack),
            );
        }
        before
    }

    /// Stores `new` atomically if the value is `expected`, and returns whether it was.
    #[inline(always)]
    pub fn replace_if(&self, expected: u64, new: u64) -> bool {
        let before: u64;
        // SAFETY: the instruction changes this one aligned cell.
        unsafe {
            asm!(
                "r0 = cmpxchg_64({0} + 0, r0, {1})",
                in(reg) self.0.get(),
                in(reg) new,
                inout("r0") expected => before,
                options(nostack),
            );
        }
        before == expected
    }

    /// Adds to a counter that only this CPU writes, which needs no atomic instruction.
    #[inline(always)]
    pub fn count(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }
}
