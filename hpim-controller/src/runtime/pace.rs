//! In a flood, a loop that keeps up is woken for every message or two. The wake-ups then cost it and
//! the sender more than the messages do, so it leaves its sockets alone for a moment and lets
//! messages gather.

use std::time::{Duration, Instant};

const PAUSE: Duration = Duration::from_micros(150);
const TURNS_IN_A_FLOOD: u8 = 8;

#[derive(Default)]
pub struct Pace {
    last_input: Option<Instant>,
    /// Turns with input in close succession.
    streak: u8,
}

impl Pace {
    /// Notes a turn that read input. In a flood, gives the time until which more should gather.
    pub fn after_input(&mut self, turn_began: Instant) -> Option<Instant> {
        let follows_closely =
            self.last_input.replace(turn_began).is_some_and(|last| turn_began < last + 5 * PAUSE);
        self.streak = if follows_closely { self.streak.saturating_add(1) } else { 0 };
        let now = Instant::now();
        // During a longer turn, messages have gathered already.
        (self.streak >= TURNS_IN_A_FLOOD && now < turn_began + PAUSE).then(|| now + PAUSE)
    }
}
