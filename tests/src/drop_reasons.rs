//! The reasons that `hpim show drops` can give.

use std::collections::BTreeSet;

use hpim_ebpf_common::DropReason;
use hpim_proto::Rejection;
use strum::IntoEnumIterator;

/// Those that the controller counts by itself. A test holds this list against its source.
pub const CONTROLLER_DROP_REASONS: [&str; 11] = [
    "device_queue",
    "fragment_failed",
    "held_too_long",
    "map_write_failed",
    "pim_no_hello",
    "pim_unsupported",
    "register_limit",
    "release_failed",
    "send_failed",
    "xdp_redirect_failed",
    "xdp_send_failed",
];

pub fn drop_reasons() -> BTreeSet<&'static str> {
    let data = DropReason::ALL.into_iter().map(|(_, name, _)| name);
    data.chain(Rejection::iter().map(Rejection::name)).chain(CONTROLLER_DROP_REASONS).collect()
}
