//! What one CPU remembers of a flow that might travel in batches. No controller reads it.

#[repr(C)]
pub struct BatchScore {
    /// The flow, by the slot of its counters.
    pub slot: u32,
    pub points: u32,
    pub is_batched: u32,
    /// The rest is of the flow's last datagram: its number among all on this CPU, and so on.
    pub arrival: u32,
    pub time: u32,
    pub shape: u32,
    pub id: u32,
    pub reserved: u32,
}

impl BatchScore {
    /// Flows share these by the low bits of their slots.
    pub const PLACES: u32 = 256;
}
