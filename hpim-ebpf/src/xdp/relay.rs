//! Taking one share of a packet's copies to the CPU that makes them.
//!
//! A program can either broadcast or pass a packet to another CPU. So the input broadcasts to the
//! relays, and each relay's program passes its copy on. What the next program must know stands in
//! the place of the source address:
//!
//! ```text
//! to a relay    1 | turn (15) | fanout (16) | time (8) | 0 (8)
//! to a CPU      share (16) | CPU (10) | ticket (14) | time (8)
//! ```

use aya_ebpf::bindings::BPF_F_BROADCAST;
use aya_ebpf::bindings::xdp_action::XDP_DROP;
use aya_ebpf::programs::XdpContext;
use hpim_ebpf_common::{CpuQueue, DropReason, Fanout as Layout, MAX_CPUS, MAX_SHARES, RelayRecord};

use super::{SOURCE_MAC, copy};
use crate::account::count_drops;
use crate::flow::{cpu, now};
use crate::frame::Frame;
use crate::maps::{self, COPY_CPUS, OUTPUT_SETS};
use crate::packet::ETHERNET_LEN;
use crate::shared::Fanout;

/// The group bit, which tells a relayed packet from anything that the stack sends on a relay.
const RELAYED: u64 = 1;
const TICKETS: u32 = 1 << 14;
/// The time counts in units of 34 ms.
const TIME_SHIFT: u32 = 25;
/// A fanout's index can have another meaning half a second after its last use.
const OLDEST: u8 = 13;

/// Flows with different turns begin with different CPUs, so that many flows use them all.
#[inline(always)]
pub fn stamp(frame: Frame<ETHERNET_LEN>, fanout: u32, turn: u32) {
    let turn = u64::from(turn & 0x7fff);
    copy::set_source(frame, RELAYED | turn << 1 | u64::from(fanout) << 16 | time() << 32);
}

#[inline(always)]
fn time() -> u64 {
    now() >> TIME_SHIFT & 0xff
}

#[inline(always)]
fn stamp_of(frame: Frame<ETHERNET_LEN>) -> u64 {
    u64::from(frame.load_u32::<SOURCE_MAC>())
        | u64::from(frame.load_u16::<{ SOURCE_MAC + 4 }>()) << 32
}

/// Runs on a relay, on the CPU that has received the packet.
#[inline(always)]
pub fn pass_on(ctx: &XdpContext) -> Option<u32> {
    let frame = Frame::<ETHERNET_LEN>::of(ctx)?;
    let stamp = Some(stamp_of(frame)).filter(|stamp| stamp & RELAYED != 0)?;
    let relay = maps::relay(ctx.ingress_ifindex() as u32)?;
    let (number, since) = (u32::from(relay.share.get()), stamp >> 32 & 0xff);
    let shares = &maps::fanout_extra((stamp >> 16) as u16 as u32)?.shares;
    let index = u32::from(shares[number as usize % MAX_SHARES].get());
    let share = maps::fanout(index)?;
    let place = (u32::from(stamp as u16 >> 1) + number) % u32::from(relay.cpu_count.get().max(1));
    // The verifier must see the bound, which the compiler would drop as known.
    let place = core::hint::black_box(place) as usize % RelayRecord::MOST_CPUS;
    let target = u32::from(relay.cpus[place].get());
    let queue = maps::cpu_queue(target)?;
    let to_cpu = Some(target).filter(|&it| it != cpu() && it < share.cpus.get().into());
    let Some(verdict) = to_cpu.and_then(|it| COPY_CPUS.redirect(it, 0).ok()) else {
        return Some(make_copies(frame, (index, share), since as u8));
    };
    if queue.issued.get().wrapping_sub(queue.served.get()) % TICKETS >= CpuQueue::LIMIT {
        return Some(lose(share));
    }
    let ticket = u64::from(queue.issued.fetch_add(1).wrapping_add(1) % TICKETS);
    copy::set_source(
        frame,
        u64::from(index) | u64::from(target) << 16 | ticket << 26 | since << 40,
    );
    Some(verdict)
}

/// Runs in the thread that serves a CPU's queue. That moves elsewhere if the CPU goes offline.
#[inline(always)]
pub fn serve(ctx: &XdpContext) -> Option<u32> {
    let frame = Frame::<ETHERNET_LEN>::of(ctx)?;
    let stamp = stamp_of(frame);
    maps::cpu_queue((stamp >> 16) as u32 % MAX_CPUS)?.served.set((stamp >> 26) as u32 % TICKETS);
    let index = u32::from(stamp as u16);
    Some(make_copies(frame, (index, maps::fanout(index)?), (stamp >> 40) as u8))
}

#[inline(always)]
fn make_copies(frame: Frame<ETHERNET_LEN>, (index, share): (u32, &Fanout), since: u8) -> u32 {
    let is_current = share.input_device.get() != 0 && (time() as u8).wrapping_sub(since) <= OLDEST;
    let set = OUTPUT_SETS.get(share.output_set.get()).filter(|_| is_current);
    let verdict = set.and_then(|set| set.redirect(0, BPF_F_BROADCAST.into()).ok());
    let is_tagged = share.flags.get() & Layout::TAGGED_OUTPUTS != 0;
    let ready = verdict.filter(|_| copy::prepare(frame, (index, share), is_tagged).is_some());
    ready.unwrap_or_else(|| lose(share))
}

#[inline(always)]
fn lose(share: &Fanout) -> u32 {
    let copies = share.output_count.get().into();
    count_drops(share.input.get(), DropReason::CopyQueueFull as u8, copies);
    XDP_DROP
}
