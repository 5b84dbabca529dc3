//! What a merge costs, and whether it is exact at the rate of uncompressed HD video.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::Result;
use hpim_lab::{Numbering, Wire, eventually, frames, media};
use nix::unistd::Pid;
use serde_json::{Map, Value, json};

use super::contenders::Contender;
use super::rig::{self, Rig, SENDER_CPU, TURN};
use super::{Summary, load};

const OUTPUTS: usize = 4;
const RATE: u32 = 260_000;
/// 50 ms at that rate, in whole batches.
const SKEW: usize = 13_056;
/// The numbers wrap once in each run.
const RUN: usize = 1 << 17;
const MONITOR: &str = "monitor = 'rtp'";
const MERGE: &str = "monitor = 'rtp'; protect = 'merge'; max-skew = '50ms'";

struct Run {
    nanoseconds_per_packet: f64,
    /// Copies too many or too few.
    miscounted: u64,
    rate: f64,
}

pub fn run(rounds: usize) -> Result<Value> {
    println!("\nA merge of RTP in 1358-byte frames, at {OUTPUTS} outputs");
    let payload = |number| [media::rtp(1, number), vec![0; 1216]].concat();
    let frame = |number| frames::udp(load::source(0), Ipv4Addr::group(0), 8, &payload(number));
    let (frames, mut results) = (Vec::from_iter((0..RUN as u32).map(frame)), Map::new());
    for contender in [Contender::Xdp, Contender::Tc] {
        let mut record = |name: &str, value: f64| {
            let name = format!("{}: {name}", contender.label());
            println!("  {name:<80} {value:.2}");
            results.insert(name, json!(value));
        };
        let rig = Rig::with_second_input::<Ipv4Addr>(contender, OUTPUTS)?;
        let prepare = |rule: &&str| {
            rig.lab["R1"].set_rules(&[rule]);
            rig.warm_up(&frames[..1]);
            let inputs =
                || rig.lab["R1"].flow(Ipv4Addr::group(0))["inputs"].as_array().map(Vec::len);
            eventually(inputs, Some(if *rule == MERGE { 2 } else { 0 }));
            // Twins from the last turn must have been forgotten.
            std::thread::sleep(Duration::from_millis(200));
        };
        let samples = rig::race(&[MERGE, MONITOR], rounds, |rule| {
            prepare(rule);
            rig.measure(&frames, 1, TURN)
        });
        let speed = rig::ratio(&samples[0], &samples[1]).median;
        record("speed while one input brings the flow, over that without a merge", speed);

        let runs = rig::race(&[MERGE, MONITOR], rounds, |rule| {
            prepare(rule);
            send_paced(&rig, &frames, *rule == MERGE)
        });
        let cost = |(merged, plain): (&Run, &Run)| {
            plain.nanoseconds_per_packet / merged.nanoseconds_per_packet
        };
        let speed = Summary::of(runs[0].iter().zip(&runs[1]).map(cost)).median;
        record("the same by CPU time, with both inputs on one core", speed);
        record(
            "thousands of packets a second on each",
            Summary::of(runs[0].iter().map(|it| it.rate / 1e3)).median,
        );
        record(
            "copies lost or doubled",
            runs[0].iter().map(|it| it.miscounted).sum::<u64>() as f64,
        );
    }
    Ok(results.into())
}

/// Sends each frame at [`RATE`], and if it `has_twin`, again by the second input [`SKEW`] frames later.
fn send_paced(rig: &Rig, frames: &[Vec<u8>], has_twin: bool) -> Run {
    let (first, second) = (rig.wire(), Wire::for_sending(rig.lab.node("Twin"), "eth0"));
    second.bypass_qdisc();
    let (copies, cpu, began) = (rig.copies(), rig.cpu_nanoseconds(), Instant::now());
    let send = || {
        load::pin(Pid::from_raw(0), SENDER_CPU);
        let batch = |start: usize| frames.get(start..start + load::BATCH).unwrap_or_default();
        for start in (0..frames.len() + SKEW).step_by(load::BATCH) {
            while began.elapsed() < Duration::from_secs(start as u64) / RATE {}
            load::send_all(&first, batch(start));
            let twins = start.checked_sub(SKEW).filter(|_| has_twin);
            load::send_all(&second, twins.map(batch).unwrap_or_default());
        }
    };
    std::thread::scope(|scope| _ = scope.spawn(send));
    let rate = (frames.len() + SKEW) as f64 / began.elapsed().as_secs_f64();
    rig.wait_until_idle();
    Run {
        nanoseconds_per_packet: (rig.cpu_nanoseconds() - cpu) / frames.len() as f64,
        miscounted: (rig.copies() - copies).abs_diff((frames.len() * OUTPUTS) as u64),
        rate,
    }
}
