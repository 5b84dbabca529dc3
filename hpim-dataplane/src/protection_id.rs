//! What a flow's entry knows of its protection.

/// A record's place in the array of protected flows. It is never zero.
#[derive(Clone, Copy, Debug)]
pub struct ProtectionId(pub u32);
