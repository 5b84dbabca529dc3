//! In a flood, a loop that keeps up is woken for every message or two, which costs it and the sender
//! more than the messages do. A short nap lets them gather.

use std::time::{Duration, Instant};

const NAP: Duration = Duration::from_micros(150);
const TURNS_IN_A_FLOOD: u8 = 8;

#[derive(Default)]
pub struct Pace {
    last_input: Option<Instant>,
    /// Turns with input in close succession.
    streak: u8,
}

impl Pace {
    pub fn after_input(&mut self, turn_began: Instant) {
        let follows_closely =
            self.last_input.replace(turn_began).is_some_and(|last| turn_began < last + 5 * NAP);
        self.streak = if follows_closely { self.streak.saturating_add(1) } else { 0 };
        if self.streak >= TURNS_IN_A_FLOOD && turn_began.elapsed() < NAP {
            std::thread::sleep(NAP);
        }
    }
}
