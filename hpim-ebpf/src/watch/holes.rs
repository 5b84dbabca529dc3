//! The latest gaps in a stream's numbers, by which a late datagram is told from one that comes again.

use super::repeat;
use crate::shared::Numbers;

pub const COUNT: u32 = 64;

struct Search {
    numbers: &'static Numbers,
    first: u32,
    length: u32,
}

/// It takes the place of the oldest.
#[inline(always)]
pub fn add(numbers: &Numbers, first: u32, length: u32) {
    let hole = &numbers.holes[(numbers.holes_made.get() % COUNT) as usize];
    hole.first.set(first);
    hole.length.set(length);
    numbers.holes_made.count(1);
}

/// Takes these numbers out of the hole that begins to have them. Gives how many it had.
#[inline(always)]
pub fn fill(numbers: &'static Numbers, first: u32, length: u32) -> u32 {
    numbers.filled.set(0);
    repeat(COUNT.min(numbers.holes_made.get()), step, &mut Search { numbers, first, length });
    numbers.filled.get()
}

/// The newest go first.
extern "C" fn step(age: u32, search: &Search) -> i64 {
    let Search { numbers, first, length } = *search;
    let hole = &numbers.holes[(numbers.holes_made.get().wrapping_sub(1 + age) % COUNT) as usize];
    let (before, size) = (first.wrapping_sub(hole.first.get()), hole.length.get());
    if before >= size {
        return 0;
    }
    let filled = length.min(size - before);
    let (rest, after) = (first.wrapping_add(filled), size - before - filled);
    numbers.filled.set(filled);
    if before == 0 {
        hole.first.set(rest);
        hole.length.set(after);
    } else {
        hole.length.set(before);
        if after != 0 {
            add(numbers, rest, after);
        }
    }
    1
}
