//! Noting that a neighbor is alive, for when its echoes are stuck in a queue.
//!
//! Its probes and echoes tell its MAC. Data is looked up by that only while the controller listens,
//! which it does once a probe has gone unanswered.

use aya_ebpf::helpers::bpf_ktime_get_ns;
use hpim_ebpf_common::{NeighborKey, SenderKey};

use crate::flow::now;
use crate::maps;

#[derive(Clone, Copy, PartialEq)]
pub enum Message {
    Echo,
    Probe,
    /// The sender no longer has us as a neighbor.
    ProbeOfMissing,
}

#[inline(never)]
pub fn note_message(neighbor: &NeighborKey, sender: &SenderKey, ipv6: bool, message: Message) {
    let (Some(record), Some(frames)) = (maps::add_neighbor(neighbor), maps::add_sender(sender))
    else {
        return;
    };
    // SAFETY: the helper takes no arguments.
    let now = unsafe { bpf_ktime_get_ns() };
    record.mac.set(sender.mac);
    record.spoke.set(now);
    frames.spoke[usize::from(ipv6)].set(now);
    if message != Message::Echo {
        record.probed.set(now);
        record.has_given_us_up.set((message == Message::ProbeOfMissing).into());
    }
}

#[inline(always)]
pub fn is_listening(interface: u32) -> bool {
    maps::listening(interface).is_some_and(|until| until.get() != 0)
}

#[inline(never)]
pub fn note_data(sender: SenderKey) {
    let now = now();
    // Only a change is written, so that CPUs need not pass the line around.
    if let Some(frames) = maps::sender(&sender).filter(|frames| frames.data.get() != now) {
        frames.data.set(now);
    }
    if let Some(until) = maps::listening(sender.interface as u32).filter(|until| until.get() < now)
    {
        until.set(0);
    }
}
