//! Why the forwarding plane did not forward a packet or a copy.

/// One CPU's counts on one interface, by [`DropReason`]. The spare room is for later reasons.
pub type DropCounters = [u64; 32];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum DropReason {
    Malformed,
    SourceScope,
    TtlExpired,
    RpfFailure,
    NoRoute,
    Boundary,
    SourceNotAllowed,
    NoOutputs,
    HoldFull,
    RingFull,
    NoFlow,
    NoController,
    TtlThreshold,
    TooBig,
    OutputFailed,
    Denied,
    RateLimited,
    Redundant,
    CopyQueueFull,
    UnlistedPeer,
}

impl DropReason {
    /// Every reason with its name and its meaning.
    pub const ALL: [(Self, &str, &str); 20] = [
        (Self::Malformed, "malformed", "the IP header is damaged"),
        (Self::SourceScope, "source_scope", "the source address is not valid beyond its link"),
        (Self::TtlExpired, "ttl_expired", "the TTL or hop limit was below 2"),
        (Self::RpfFailure, "rpf_failure", "the route to the source leaves by another interface"),
        (Self::NoRoute, "no_route", "no route to the source leaves by an interface of hpim's"),
        (Self::Boundary, "boundary", "this interface's boundary or allowed-groups bars the group"),
        (Self::SourceNotAllowed, "source_not_allowed", "the source is not in allowed-sources"),
        (Self::NoOutputs, "no_outputs", "no interface wants the flow"),
        (Self::HoldFull, "hold_full", "a new flow sent more than is held until it is installed"),
        (Self::RingFull, "ring_full", "the queue to the controller was full"),
        (Self::NoFlow, "no_flow", "the controller could not install the flow"),
        (Self::NoController, "no_controller", "restart-grace had passed without a controller"),
        (Self::TtlThreshold, "ttl_threshold", "the TTL did not exceed this output's ttl-threshold"),
        (Self::TooBig, "too_big", "it exceeds this output's MTU and may not be fragmented"),
        (Self::OutputFailed, "output_failed", "the kernel could not make or send the copy"),
        (Self::Denied, "denied", "a rule denies the flow"),
        (Self::RateLimited, "rate_limited", "the flow brought more than a rule's max-rate"),
        (Self::Redundant, "redundant", "a protected flow takes the packet from its other input"),
        (
            Self::CopyQueueFull,
            "copy_queue_full",
            "copies were lost, since one of copy-cpus fell behind",
        ),
        (Self::UnlistedPeer, "unlisted_peer", "its sender is none of this overlay's peers"),
    ];
}
