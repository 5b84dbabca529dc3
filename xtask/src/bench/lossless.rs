//! The highest rate at which one flow loses nothing, on one core and on two (RFC 2544, 26.1).

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::Result;
use hpim_lab::{Numbering, Receiver};
use serde::Serialize;

use super::contenders::Contender;
use super::rig::{self, Rig, Sinks, TURN};
use super::{Options, Summary, latency, load};

pub const CONTENDERS: [Contender; 4] =
    [Contender::Xdp, Contender::SharedXdp, Contender::Bridge, Contender::SplitBridge];
const TRIAL: Duration = Duration::from_millis(250);
const HALVINGS: usize = 6;
/// The sender wakes this often, and leaves its core free in between.
const TICK: Duration = Duration::from_micros(500);
/// A veth's ring has 256 frames. Those that wait for room stand for the rest of a NIC's ring.
const RING: usize = 1024;

#[derive(Serialize)]
pub struct Case {
    pub outputs: usize,
    pub frame_size: usize,
    /// In the order of [`CONTENDERS`].
    pub packets_per_second: Vec<Summary>,
    pub two_cores_over_one: Summary,
    pub two_cores_over_bridge: Summary,
    pub two_cores_over_split_bridge: Summary,
}

#[derive(Serialize)]
pub struct Results {
    pub cases: Vec<Case>,
    /// Microseconds at the most outputs and the largest frames, each at half of its own rate.
    pub latency: Vec<(Contender, Summary)>,
}

pub fn run(options: &Options) -> Result<Results> {
    println!("\nThousands of packets a second that one flow can have without loss");
    let labels = String::from_iter(CONTENDERS.map(|it| format!("{:>19}", it.label())));
    println!("outputs  bytes{labels}  two/one  two/bridge  two/split bridge");
    let mut cases = Vec::new();
    for outputs in options.outputs.iter().copied().map(usize::from) {
        let rigs = CONTENDERS.map(|it| Rig::new::<Ipv4Addr>(it, outputs, 1, Sinks::Cheapest));
        let rigs = rigs.into_iter().collect::<Result<Vec<_>>>()?;
        for frame_size in [64, 1358] {
            cases.push(compare(&rigs, frame_size, usize::from(options.rounds).div_ceil(3)));
        }
    }
    let last = cases.last().into_iter();
    let latency = last.flat_map(|case| (0..2).map(move |place| latency_at_half(case, place)));
    Ok(Results { latency: latency.collect::<Result<_>>()?, cases })
}

fn compare(rigs: &[Rig], frame_size: usize, rounds: usize) -> Case {
    let frames = load::flow_frames::<Ipv4Addr>(1, frame_size);
    rigs.iter().for_each(|rig| rig.warm_up(&frames));
    let rates = rig::race(rigs, rounds, |rig| highest_rate(rig, &frames));
    let over = |other: usize| Summary::of_ratios(&rates[1], &rates[other], |&it| it);
    let case = Case {
        outputs: rigs[0].fanout,
        frame_size,
        packets_per_second: rates.iter().map(|own| Summary::of(own.iter().copied())).collect(),
        two_cores_over_one: over(0),
        two_cores_over_bridge: over(2),
        two_cores_over_split_bridge: over(3),
    };
    let cells = case.packets_per_second.iter().map(|it| format!("{:>19.0}", it.median / 1e3));
    println!(
        "{:>7}{frame_size:>7}{}{:>9.2}{:>12.2}{:>18.2}",
        case.outputs,
        String::from_iter(cells),
        over(0).median,
        over(2).median,
        over(3).median
    );
    case
}

/// A rate counts as failed only after two trials, since the machine itself can stall.
fn highest_rate(rig: &Rig, frames: &[Vec<u8>]) -> f64 {
    let flat_out = rig.measure(frames, 1, TURN).copies_per_second / rig.fanout as f64;
    let (mut low, mut high, mut best) = (0.0, 2.4 * flat_out, 0.0_f64);
    for _ in 0..HALVINGS {
        let rate = (low + high) / 2.0;
        match trial(rig, &frames[0], rate).or_else(|| trial(rig, &frames[0], rate)) {
            Some(reached) => (low, best) = (rate, best.max(reached)),
            None => high = rate,
        }
    }
    best
}

/// The rate that was reached, with the time in which the queues ran empty. None if a copy was lost.
fn trial(rig: &Rig, frame: &[u8], rate: f64) -> Option<f64> {
    let (wire, batch) = (rig.wire(), vec![frame.to_vec(); load::BATCH]);
    let (total, before) = ((rate * TRIAL.as_secs_f64()) as usize, rig.copies());
    let (sent, taken) = load::on_senders_cpu(|| {
        let (start, mut sent) = (Instant::now(), 0);
        while sent < total {
            let (now, due) = (Instant::now(), (start.elapsed().as_secs_f64() * rate) as usize);
            sent += load::offer(&wire, &batch, due.min(total) - sent);
            if due > sent + RING {
                break;
            }
            load::sleep_until(now + TICK);
        }
        (sent, rig.wait_for_rest() - start)
    });
    let is_whole = sent == total && rig.copies() - before >= (total * rig.fanout) as u64;
    is_whole.then(|| total as f64 / taken.as_secs_f64())
}

fn latency_at_half(case: &Case, place: usize) -> Result<(Contender, Summary)> {
    let (contender, rate) = (CONTENDERS[place], case.packets_per_second[place].median / 2.0);
    let rig = Rig::new::<Ipv4Addr>(contender, case.outputs, 1, Sinks::AllButTwo)?;
    let join =
        |host: &String| Receiver::join(rig.lab.node(host), "eth0", Ipv4Addr::group(0).into());
    let receivers = Vec::from_iter(rig.hosts.iter().rev().take(2).map(join));
    rig.warm_up(&load::flow_frames::<Ipv4Addr>(1, case.frame_size));
    let latency = latency::measure(&rig, &receivers, case.frame_size, rate)?;
    println!(
        "{} at half of its rate: {:.0} µs in the median, and {:.0} µs at the 99th percentile",
        contender.label(),
        latency.median,
        latency.p99
    );
    Ok((contender, latency))
}
