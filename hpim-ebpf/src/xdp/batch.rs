//! Choosing the flows that travel in batches.
//!
//! XDP pays a page and a copy for each output. If it passes a flow up instead, GRO merges up to 64
//! datagrams, and TC clones them all at once. But TC is the slower for a datagram that stays alone.
//! So each CPU keeps a score for a flow, which rises only while GRO would make long batches of it.

use crate::flow::now;
use crate::maps;

/// What a datagram earns if it could join the one before. Every datagram on the CPU costs a point, so
/// only a flow with over an eighth of them rises. That keeps them within GRO's eight places.
const REWARD: u32 = 8;
/// For a datagram that would end a batch. One such in eight cancels the rewards.
const PENALTY: u32 = 56;
/// Each 2^13 ns cost a point too, so a flow needs some 20,000 datagrams a second.
const TIME_SHIFT: u32 = 13;
/// At each of these numbers of outputs it needs half as many. Otherwise a flow could stay light only
/// because XDP is too slow to make all its copies.
const MANY_OUTPUTS: [u16; 5] = [16, 32, 64, 128, 256];
/// Batching begins at this score and ends at zero, so that a flow does not go back and forth.
const HEAVY: u32 = 2048;
/// It lasts through a pause of a quarter of a second.
const HIGHEST: u32 = 32_768;

/// `shape` stands for all that must be equal in a batch, and is zero for a packet that cannot be in
/// one. `id` is the IPv4 Identification, which must stand still or count up.
#[inline(never)]
pub fn would_gain(slot: u32, outputs: u16, shape: u32, id: u32) -> bool {
    let (Some(arrivals), Some(score)) = (maps::arrivals(), maps::batch_score(slot)) else {
        return false;
    };
    let (arrival, time) = (arrivals.get().wrapping_add(1), (now() >> TIME_SHIFT) as u32);
    arrivals.set(arrival);
    let halvings: u32 = MANY_OUTPUTS.iter().map(|&many| u32::from(outputs >= many)).sum();
    let elapsed = time.wrapping_sub(score.time.get() >> halvings << halvings) >> halvings;
    let cost = arrival.wrapping_sub(score.arrival.get()).min(HIGHEST) + elapsed.min(HIGHEST);
    let points = score.points.get().saturating_sub(cost);
    if points == 0 {
        score.slot.set(slot);
        score.is_batched.set(0);
    } else if score.slot.get() != slot {
        // Another flow has this place, and keeps it while it has points.
        return false;
    }
    let joins =
        shape != 0 && shape == score.shape.get() && id.wrapping_sub(score.id.get()) as u16 <= 1;
    let points = if joins { HIGHEST.min(points + REWARD) } else { points.saturating_sub(PENALTY) };
    score.points.set(points);
    score.arrival.set(arrival);
    score.time.set(time);
    score.shape.set(shape);
    score.id.set(id);
    if points >= HEAVY {
        score.is_batched.set(1);
    }
    score.is_batched.get() != 0
}
