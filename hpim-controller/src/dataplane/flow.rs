//! All that the forwarding plane is told of a flow.

use hpim_ebpf_common::StreamKey;
use hpim_proto::{Forwarding, Monitor, Treatment};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Flow {
    pub forwarding: Forwarding,
    pub treatment: Treatment,
}

/// For a flow that matches no rule.
#[cfg(test)]
impl From<Forwarding> for Flow {
    fn from(forwarding: Forwarding) -> Self {
        Self { forwarding, treatment: Treatment::default() }
    }
}

pub fn monitor_number(monitor: Monitor) -> u8 {
    if monitor == Monitor::Rtp { StreamKey::RTP } else { StreamKey::MPEG_TS }
}

pub fn monitor_of(number: u8) -> Option<Monitor> {
    [Monitor::Rtp, Monitor::MpegTs].into_iter().find(|&monitor| monitor_number(monitor) == number)
}
