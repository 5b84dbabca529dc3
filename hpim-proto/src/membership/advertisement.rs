//! Multicast Router Advertisements (RFC 4286). A snooping switch sends all data to the port that they
//! come from.

use std::time::Duration;

use super::codec;
use crate::base::{Address, Context, Envelope, Instant, Protocol};

/// RFC 4286, 3.1.1.
pub const INTERVAL: Duration = Duration::from_secs(20);
/// A switch may miss the first ones on a link that has just come up.
const FIRST_PAUSE: Duration = Duration::from_millis(500);

pub fn send<A: Address>(cx: &mut Context<'_, A>, query_interval: Duration, robustness: u8) {
    let ip = Envelope { source: cx.address(), destination: A::ALL_SNOOPERS };
    let payload = codec::advertisement(INTERVAL, query_interval, robustness, ip);
    cx.transmit(Protocol::Membership, ip.destination, payload);
}

/// For a link without IGMP or MLD, where no query shows the router to the switches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Advertiser {
    due: Instant,
    pause: Duration,
}

impl Advertiser {
    pub fn start(now: Instant) -> Self {
        Self { due: now, pause: FIRST_PAUSE }
    }

    pub fn deadline(self) -> Instant {
        self.due
    }

    pub fn handle_timeout<A: Address>(&mut self, cx: &mut Context<'_, A>) {
        if self.due <= cx.now {
            (self.due, self.pause) = (cx.now + self.pause, INTERVAL.min(2 * self.pause));
            // Zeros say that the router does not query.
            send(cx, Duration::ZERO, 0);
        }
    }
}
