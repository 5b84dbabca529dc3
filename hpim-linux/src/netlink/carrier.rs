//! Changes of carrier that Linux announces late, or not at all.
//!
//! The kernel's link watch runs once a second. Only some events go ahead of that, among them a
//! carrier that returns to a link whose queues were stopped. So a link that has been down for a
//! while is announced at once, but one that has just been set up or has just flapped may not be.
//! Since Linux 6.8, a request for a link makes the kernel deal with its pending event.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use super::device::Device;
use crate::InterfaceIndex;

const ASKING_PERIOD: Duration = Duration::from_millis(20);
/// By then the link watch has run and stopped the link's queues, even with hundreds of events.
const ASKING_TIME: Duration = Duration::from_secs(5);
const LINKS_PER_PERIOD: usize = 32;

#[derive(Default)]
pub struct Carriers {
    /// The kernel's count for each link.
    losses: HashMap<InterfaceIndex, u32>,
    /// The links to ask about in turn, and until when.
    awaited: VecDeque<(InterfaceIndex, Instant)>,
    next_asking: Option<Instant>,
}

impl Carriers {
    /// Notes a link's state, and returns whether it has lost its carrier since the last time.
    pub fn note(&mut self, now: Instant, id: InterfaceIndex, link: &Device, losses: u32) -> bool {
        self.awaited.retain(|&(awaited, _)| awaited != id);
        if link.up && !link.running {
            self.awaited.push_front((id, now + ASKING_TIME));
            self.next_asking.get_or_insert(now + ASKING_PERIOD);
        }
        let known = self.losses.entry(id).or_insert(losses);
        // A notification may be older than a dump that we have read.
        let lost = losses.wrapping_sub(*known).cast_signed() > 0;
        if lost {
            *known = losses;
        }
        lost
    }

    pub fn forget(&mut self, id: InterfaceIndex) {
        self.losses.remove(&id);
        self.awaited.retain(|&(awaited, _)| awaited != id);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_asking
    }

    /// The links to ask the kernel about now.
    pub fn due(&mut self, now: Instant) -> Vec<InterfaceIndex> {
        if self.next_asking.is_none_or(|next| now < next) {
            return Vec::new();
        }
        self.awaited.retain(|&(_, until)| now < until);
        let due: Vec<_> = self.awaited.iter().take(LINKS_PER_PERIOD).map(|&(id, _)| id).collect();
        self.awaited.rotate_left(due.len());
        self.next_asking = (!due.is_empty()).then(|| now + ASKING_PERIOD);
        due
    }
}
