//! Telling loss, reordering and duplicates from sequence numbers: RTP's (RFC 3550), and those of feeds.
//!
//! Nothing is believed on one datagram's word. A sender counts from its second datagram, and numbers
//! begin anew only when a second one goes on from the first.

use super::pace::PAUSE;
use super::{Datagram, holes};
use crate::shared::{Lane, MediaClock, MonitorState, Numbers, Place};

/// Values of a lane's `phase`.
const EMPTY: u32 = 0;
const NEW: u32 = 1;
const RUNNING: u32 = 2;
/// The last datagram fitted nowhere.
const STRAYED: u32 = 3;

const LANES: usize = 4;
/// A datagram that is at most so many behind has come again, unless it fills a hole.
const REACH: u64 = 64;
/// Without a clock, a longer gap in numbers of up to four bytes needs a second datagram.
/// One beyond the second limit is a restart.
const PLAIN_GAP: u64 = 1 << 16;
const LONGEST_GAP: u64 = 1 << 24;
/// Numbers that return to where they were within this time had not begun anew: those were old
/// datagrams, sent again.
const DOUBT: u64 = 4 * PAUSE;

pub const RTP_HEADER_LEN: u32 = 12;
/// The second byte of RTCP, which may share the port (RFC 5761).
const RTCP: core::ops::RangeInclusive<u32> = 192..=223;
/// A restarted sender's timestamps begin anywhere. Across a gap they stay this near: at 90 kHz, 3 s back
/// and 12 minutes on.
const TICKS_BACK: u32 = 1 << 18;
const TICKS_ON: u32 = 1 << 26;
/// A stream's rate may be this many times its average during a gap.
const RATE_SWING: u64 = 4;
/// The average is over half to all of so many packets.
const CLOCK_MEMORY: u32 = 1 << 15;

/// One datagram's claim to a place in its stream.
#[repr(C)]
pub struct Numbered {
    pub number: u64,
    /// The highest number.
    mask: u64,
    pub sender: u32,
    /// How many numbers it takes.
    pub count: u32,
    pub timestamp: u32,
    has_clock: u8,
    /// Zero if the caller counts in a unit of its own.
    weight: u8,
    is_after_pause: u8,
    /// Its flow has two inputs, and it is the only copy that has passed.
    is_protected: u8,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Verdict(i32);

impl Verdict {
    /// It goes on from the last, perhaps after a gap.
    pub const ONWARD: Self = Self(0);
    /// What came before it says nothing about it.
    pub const ANEW: Self = Self(1);
    pub const LATE: Self = Self(2);
    pub const DUPLICATE: Self = Self(3);
    /// It is very late, or the first after a restart.
    pub const STRAY: Self = Self(4);
    /// It is of a sender that is not followed.
    pub const FOREIGN: Self = Self(5);

    pub fn is_judged(self) -> bool {
        self != Self::FOREIGN
    }
}

#[inline(always)]
pub fn is_rtp(first_word: u32, datagram: Datagram) -> bool {
    first_word >> 30 == 2
        && !RTCP.contains(&(first_word >> 16 & 0xff))
        && datagram.length() >= RTP_HEADER_LEN
}

impl Numbered {
    #[inline(always)]
    pub fn rtp([first, timestamp, ssrc]: [u32; 3], datagram: Datagram, is_counted: bool) -> Self {
        let plain = Self::plain((first & 0xffff).into(), 0xffff, 1, 0, datagram);
        Self {
            sender: plain.sender ^ ssrc,
            timestamp,
            has_clock: 1,
            weight: is_counted.into(),
            ..plain
        }
    }

    #[inline(always)]
    pub fn plain(number: u64, mask: u64, count: u32, session: u32, datagram: Datagram) -> Self {
        let sender = (session << 1) ^ (datagram.source_port() << 16);
        let (is_after_pause, is_protected) =
            (datagram.is_after_pause().into(), datagram.is_protected().into());
        Self {
            number,
            mask,
            sender,
            count,
            timestamp: 0,
            has_clock: 0,
            weight: 1,
            is_after_pause,
            is_protected,
        }
    }

    #[inline(always)]
    fn ahead_of(&self, next: u64) -> u64 {
        self.number.wrapping_sub(next) & self.mask
    }

    #[inline(always)]
    fn weighed(&self, amount: u64) -> u64 {
        amount * u64::from(self.weight)
    }
}

#[inline(always)]
pub fn forget(numbers: &Numbers) {
    for lane in &numbers.lanes {
        lane.phase.set(EMPTY);
        lane.last_seen.set(0);
    }
}

#[inline(always)]
pub fn judge(stream: &MonitorState, packet: &Numbered) -> Verdict {
    let Some(lane) = lane_awaiting(stream, packet) else {
        return Verdict(judge_number(stream, packet));
    };
    take_due(stream, lane, packet);
    Verdict::ONWARD
}

/// The current lane, if this is the datagram that is due there.
#[inline(always)]
pub fn lane_awaiting<'a>(stream: &'a MonitorState, packet: &Numbered) -> Option<&'a Lane> {
    Some(current(stream)).filter(|lane| {
        lane.sender.get() == packet.sender
            && lane.phase.get() == RUNNING
            && packet.ahead_of(lane.place.next.get()) == 0
    })
}

/// The stream's pace must have had the datagram.
#[inline(always)]
pub fn take_due(stream: &MonitorState, lane: &Lane, packet: &Numbered) {
    lane.last_seen.set(stream.summary.pace.last_seen.get());
    if packet.weight != 0 {
        stream.summary.counts.checked.count(packet.count.into());
    }
    if packet.has_clock != 0 {
        note_tick(&lane.clock, packet.timestamp.wrapping_sub(lane.place.timestamp.get()));
    }
    advance(lane, packet, 0);
}

#[inline(always)]
fn current(stream: &MonitorState) -> &Lane {
    &stream.numbers.lanes[stream.numbers.current.get() as usize % LANES]
}

#[inline(always)]
fn advance(lane: &Lane, packet: &Numbered, skipped: u64) {
    lane.place.next.set(packet.number.wrapping_add(packet.count.into()));
    lane.place.length.count(skipped + u64::from(packet.count));
    lane.place.timestamp.set(packet.timestamp);
    lane.most.raise(packet.count);
}

#[inline(always)]
fn is_same_clock(ticks: u32) -> bool {
    ticks.wrapping_add(TICKS_BACK) < TICKS_ON
}

#[inline(always)]
fn note_tick(clock: &MediaClock, ticks: u32) {
    let (mut packets, frame) =
        (clock.packets.get().wrapping_add(1), clock.frame.get().wrapping_add(1));
    if ticks == 0 {
        clock.frame.set(frame);
        return clock.packets.set(packets);
    }
    let mut sum = clock.ticks.get().wrapping_add(if is_same_clock(ticks) { ticks } else { 0 });
    clock.steps.count(1);
    clock.largest_frame.raise(frame);
    clock.frame.set(0);
    if packets >= CLOCK_MEMORY || sum as i32 > 1 << 30 {
        (packets, sum) = (packets / 2, (sum as i32 >> 1) as u32);
    }
    clock.packets.set(packets);
    clock.ticks.set(sum);
}

/// For all but the datagram that was due. This and the next two are global functions, which the verifier
/// walks only once.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn judge_number(stream: *const MonitorState, packet: *const Numbered) -> i32 {
    // SAFETY: the pointers come from references. Only the verifier thinks that they may be null.
    let (Some(stream), Some(packet)) = (unsafe { (stream.as_ref(), packet.as_ref()) }) else {
        return -1;
    };
    if choose_lane(stream, packet) == 0 {
        return Verdict::FOREIGN.0;
    }
    let (lane, counts, now) =
        (current(stream), &stream.summary.counts, stream.summary.pace.last_seen.get());
    lane.last_seen.set(now);
    let has_returned = now.wrapping_sub(lane.restarted.get()) < DOUBT
        && packet.ahead_of(lane.former.next.get())
            < packet.ahead_of(lane.place.next.get()).min(REACH * reach_unit(lane));
    if has_returned {
        copy_place(&lane.former, &lane.place);
        counts.found.count(packet.weighed(lane.missing_since.get()));
        if lane.former_phase.get() == NEW {
            counts.checked.count(packet.weighed(lane.former.length.get()));
            counts.unchecked.count(packet.weighed(1).wrapping_neg());
        } else {
            counts.restarts.count(u64::MAX);
        }
        lane.restarted.set(0);
    }
    let verdict = if lane.phase.get() == EMPTY {
        Verdict::STRAY
    } else {
        Verdict(place_number(stream, packet))
    };
    if lane.phase.get() <= NEW {
        if verdict == Verdict::STRAY || verdict == Verdict::DUPLICATE {
            counts.unchecked.count(packet.weighed(lane.phase.get().into()));
            if lane.phase.get() == NEW {
                remember_place(lane);
            }
            begin_lane(&stream.numbers, lane, packet);
            return Verdict::ANEW.0;
        }
        counts.checked.count(packet.weighed(lane.stray_count.get().into()));
    }
    counts.checked.count(packet.weighed(packet.count.into()));
    lane.phase.set(if verdict == Verdict::STRAY { STRAYED } else { RUNNING });
    // While a restart is in doubt, so is what follows from a gap.
    let is_doubted = has_returned || now.wrapping_sub(lane.restarted.get()) < DOUBT;
    if is_doubted && verdict == Verdict::ONWARD { Verdict::ANEW.0 } else { verdict.0 }
}

/// Makes the sender's lane the current one. Gives zero if it can have none.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn choose_lane(stream: *const MonitorState, packet: *const Numbered) -> i32 {
    // SAFETY: as in `judge_number`.
    let (Some(stream), Some(packet)) = (unsafe { (stream.as_ref(), packet.as_ref()) }) else {
        return 0;
    };
    let (numbers, now) = (&stream.numbers, stream.summary.pace.last_seen.get());
    let is_live =
        |lane: &Lane| lane.phase.get() >= RUNNING && now.wrapping_sub(lane.last_seen.get()) < PAUSE;
    for (place, lane) in (0..).zip(&numbers.lanes) {
        if lane.sender.get() == packet.sender && lane.phase.get() != EMPTY {
            numbers.current.set(place);
            return 1;
        }
    }
    let mut oldest = (0, u64::MAX);
    for (place, lane) in (0..).zip(&numbers.lanes) {
        // RIST sends a packet again with its old number, and the lowest bit of its SSRC set.
        if lane.sender.get() | 1 == packet.sender && is_live(lane) {
            return 0;
        }
        if lane.last_seen.get() < oldest.1 && !is_live(lane) {
            oldest = (place, lane.last_seen.get());
        }
    }
    if oldest.1 == u64::MAX {
        return 0;
    }
    numbers.current.set(oldest.0);
    let lane = current(stream);
    stream.summary.counts.unchecked.count(packet.weighed((lane.phase.get() == NEW).into()));
    lane.phase.set(EMPTY);
    lane.restarted.set(0);
    1
}

/// Finds the datagram's place among the current lane's numbers, and counts what follows from that.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn place_number(stream: *const MonitorState, packet: *const Numbered) -> i32 {
    // SAFETY: as in `judge_number`. The stream lies in a map, and so outlives the program.
    let (Some(stream), Some(packet)) = (unsafe { (stream.as_ref(), packet.as_ref()) }) else {
        return -1;
    };
    let (lane, counts) = (current(stream), &stream.summary.counts);
    let ahead = packet.ahead_of(lane.place.next.get());
    let (behind, ticks) = (
        ahead.wrapping_neg() & packet.mask,
        packet.timestamp.wrapping_sub(lane.place.timestamp.get()),
    );
    if ahead == 0 || (is_same_clock(ticks) && ahead <= believable_gap(lane, packet, ticks)) {
        skip(stream, lane, packet, ahead);
        advance(lane, packet, ahead);
        return Verdict::ONWARD.0;
    }
    if lane.phase.get() == STRAYED && packet.ahead_of(lane.stray_next.get()) == 0 {
        return follow_stray(stream, lane, packet).0;
    }
    if is_same_clock(ticks)
        && behind <= LONGEST_GAP.min(packet.mask / 2)
        && !may_be_restart(lane, packet, ticks)
    {
        let (is_near, is_before_all) =
            (behind <= REACH * reach_unit(lane), behind > lane.place.length.get());
        let first = position(lane).wrapping_sub(behind as u32);
        let filled =
            if is_before_all { 0 } else { holes::fill(&stream.numbers, first, packet.count) };
        let filled = if filled == 0 && !is_near && !is_before_all {
            forgotten_hole(stream, packet)
        } else {
            filled
        };
        if filled != 0 || (is_near && is_before_all) {
            counts.found.count(packet.weighed(filled.into()));
            counts.reordered.count(packet.weighed(packet.count.into()));
            return Verdict::LATE.0;
        }
        if is_near {
            counts
                .duplicated
                .count(packet.weighed(packet.count.into()) * u64::from(lane.phase.get() != NEW));
            return Verdict::DUPLICATE.0;
        }
    }
    lane.stray_next.set(packet.number.wrapping_add(packet.count.into()));
    lane.stray_count.set(packet.count);
    Verdict::STRAY.0
}

/// Within its skew, a flow's quicker input can leave more holes than are remembered. A late datagram
/// that no twin has preceded fills one of those. Gives how many numbers it fills.
#[inline(always)]
fn forgotten_hole(stream: &MonitorState, packet: &Numbered) -> u32 {
    let (counts, made) = (&stream.summary.counts, stream.numbers.holes_made.get());
    let is_missed = packet.weight == 0 || counts.missing.get() > counts.found.get();
    if packet.is_protected != 0 && made > holes::COUNT && is_missed { packet.count } else { 0 }
}

#[inline(always)]
fn reach_unit(lane: &Lane) -> u64 {
    lane.most.get().max(1).into()
}

/// That of the number that is due, as the holes count.
#[inline(always)]
fn position(lane: &Lane) -> u32 {
    lane.place.origin.get().wrapping_add(lane.place.length.get() as u32)
}

/// How many packets the sender has sent in so many ticks, at its usual rate. Zero while that is unknown.
#[inline(always)]
fn packets_in(clock: &MediaClock, ticks: u32) -> u64 {
    if clock.steps.get() < 2 || clock.ticks.get() as i32 <= 0 {
        return 0;
    }
    let packets = u64::from((ticks as i32).unsigned_abs()) * u64::from(clock.packets.get());
    packets / u64::from(clock.ticks.get()).max(1) + u64::from(clock.largest_frame.get())
}

/// A house clock runs on while its sender restarts, so a gap must also fit the time that has passed.
#[inline(always)]
fn believable_gap(lane: &Lane, packet: &Numbered, ticks: u32) -> u64 {
    if packet.has_clock == 0 {
        // The wider the number, the less likely a foreign one is to fall into a gap.
        let running = (packet.mask / PLAIN_GAP).clamp(PLAIN_GAP, LONGEST_GAP);
        let most = if lane.phase.get() == NEW { REACH * reach_unit(lane) } else { running };
        return most.min(packet.mask / 16);
    }
    // Frames may be sent out of order, so timestamps can go back across a short gap.
    let most = if ticks as i32 > 0 { packet.mask } else { packet.mask / 2 };
    match packets_in(&lane.clock, ticks) {
        0 => most.min(packet.mask - REACH),
        packets => most.min(RATE_SWING * packets + REACH),
    }
}

/// Whether a number that lies behind may be the first of a new run.
#[inline(always)]
fn may_be_restart(lane: &Lane, packet: &Numbered, ticks: u32) -> bool {
    if packet.has_clock == 0 {
        return packet.is_after_pause != 0 && packet.number <= 1;
    }
    ticks as i32 > 0
        && packets_in(&lane.clock, ticks)
            > RATE_SWING * u64::from(lane.clock.largest_frame.get()) + REACH
}

#[inline(always)]
fn skip(stream: &MonitorState, lane: &Lane, packet: &Numbered, skipped: u64) {
    if skipped == 0 {
        return;
    }
    holes::add(&stream.numbers, position(lane), skipped as u32);
    lane.missing_since.count(skipped);
    if packet.weight != 0 {
        stream.summary.counts.missing.count(skipped);
        stream.summary.counts.last_gap.set(lane.last_seen.get());
    }
}

/// The datagram goes on from the last, which had fitted nowhere.
#[inline(always)]
fn follow_stray(stream: &MonitorState, lane: &Lane, packet: &Numbered) -> Verdict {
    let (ahead, stray) =
        (packet.ahead_of(lane.place.next.get()), u64::from(lane.stray_count.get()));
    if packet.has_clock == 0 && (stray..=LONGEST_GAP.min(packet.mask / 2)).contains(&ahead) {
        skip(stream, lane, packet, ahead - stray);
        advance(lane, packet, ahead);
        return Verdict::ONWARD;
    }
    stream.summary.counts.restarts.count(remember_place(lane).into());
    begin_run(&stream.numbers, lane);
    advance(lane, packet, stray);
    Verdict::ANEW
}

/// For numbers that are about to begin anew. Returns false if they have only just done so.
#[inline(always)]
fn remember_place(lane: &Lane) -> bool {
    let is_first = lane.last_seen.get().wrapping_sub(lane.restarted.get()) >= DOUBT;
    if is_first {
        copy_place(&lane.place, &lane.former);
        lane.former_phase.set(lane.phase.get());
        lane.restarted.set(lane.last_seen.get());
        lane.missing_since.set(0);
    }
    is_first
}

#[inline(always)]
fn begin_run(numbers: &Numbers, lane: &Lane) {
    numbers.runs.count(1);
    lane.place.origin.set(numbers.runs.get().wrapping_mul(0x9e37_79b9));
    lane.place.length.set(0);
}

#[inline(always)]
fn begin_lane(numbers: &Numbers, lane: &Lane, packet: &Numbered) {
    let MediaClock { packets, ticks, steps, frame, largest_frame, .. } = &lane.clock;
    [packets, ticks, steps, frame, largest_frame, &lane.most].into_iter().for_each(|it| it.set(0));
    begin_run(numbers, lane);
    advance(lane, packet, 0);
    lane.sender.set(packet.sender);
    lane.stray_count.set(packet.count);
    lane.phase.set(NEW);
}

#[inline(always)]
fn copy_place(from: &Place, to: &Place) {
    to.next.set(from.next.get());
    to.length.set(from.length.get());
    to.origin.set(from.origin.get());
    to.timestamp.set(from.timestamp.get());
}
