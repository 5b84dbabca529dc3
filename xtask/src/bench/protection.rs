//! What a merge costs, and whether it is exact at the rate of uncompressed HD video.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::Result;
use hpim_lab::{Numbering, eventually, frames, media};
use nix::unistd::Pid;
use serde_json::{Map, Value, json};

use super::contenders::Contender;
use super::rig::{self, Rig, SENDER_CPU, TURN};
use super::{Summary, load};

const OUTPUTS: usize = 4;
const RATE: u32 = 260_000;
const SKEW: Duration = Duration::from_millis(50);
/// The numbers wrap once in each run.
const RUN: usize = 1 << 17;
/// The forwarding plane allows 0.1 s beyond `max-skew`, of which a full queue takes some.
const STALL: Duration = Duration::from_millis(80);
const MONITOR: &str = "monitor = 'rtp'";
const MERGE: &str = "monitor = 'rtp'; protect = 'merge'; max-skew = '50ms'";

struct Run {
    nanoseconds_per_packet: f64,
    /// Packets too many or too few. None if the machine stalled for so long that twins were missed.
    miscounted: Option<u64>,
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

        // Receiving each packet twice costs any router something, even if it drops the second at once.
        let (twin, unjoined) = (rig.lab.address("Twin"), Ipv4Addr::group(load::GROUPS));
        let unwanted = vec![frames::udp(twin, unjoined, 8, &payload(0)); RUN];
        let path = || {
            load::send_all(&rig.wire_of("Twin"), &unwanted[..1]);
            rig.lab["R1"].flow(unjoined)["path"].clone()
        };
        eventually(path, if contender.is_xdp() { "xdp" } else { "tc" });
        let cases = [(MERGE, &frames[..]), (MONITOR, &unwanted[..]), (MONITOR, &[])];
        let runs = rig::race(&cases, rounds, |(rule, twins)| {
            prepare(rule);
            send_paced(&rig, &frames, twins)
        });
        let over = |others: &[Run]| {
            let pairs = runs[0].iter().zip(others);
            Summary::of(pairs.map(|(merged, other)| {
                other.nanoseconds_per_packet / merged.nanoseconds_per_packet
            }))
            .median
        };
        record("with both inputs on one core, over dropping the second's packets", over(&runs[1]));
        record("the same over a flow that has one input", over(&runs[2]));
        record(
            "thousands of packets a second on each",
            Summary::of(runs[0].iter().map(|it| it.rate / 1e3)).median,
        );
        let counts = Vec::from_iter(runs[0].iter().filter_map(|it| it.miscounted));
        record(
            "millions of packets merged without a stall of the machine",
            (counts.len() * RUN) as f64 / 1e6,
        );
        record("of those, lost or doubled", counts.iter().sum::<u64>() as f64);
    }
    Ok(results.into())
}

/// Sends the frames at up to [`RATE`], and by the second input each one's twin [`SKEW`] later.
fn send_paced(rig: &Rig, frames: &[Vec<u8>], twins: &[Vec<u8>]) -> Run {
    let (first, second) = (rig.wire(), rig.wire_of("Twin"));
    let accepted = || rig.lab["R1"].flow(Ipv4Addr::group(0))["packets"].as_u64().unwrap_or(0);
    let mut has_stalled = false;
    let (before, cpu, began) = (accepted(), rig.cpu_nanoseconds(), Instant::now());
    let send = || {
        load::pin(Pid::from_raw(0), SENDER_CPU);
        let (mut twins, mut waiting) = (twins.chunks(load::BATCH), VecDeque::new());
        let (mut batches, mut sent) = (frames.chunks(load::BATCH), 0);
        while batches.len() > 0 || !waiting.is_empty() {
            if let Some((due, batch)) = waiting.pop_front_if(|(due, _)| *due <= began.elapsed()) {
                load::send_all(&second, batch);
                has_stalled |= began.elapsed() > due + STALL;
            } else if began.elapsed() >= Duration::from_secs(sent) / RATE
                && let Some(batch) = batches.next()
            {
                waiting.extend(twins.next().map(|batch| (began.elapsed() + SKEW, batch)));
                load::send_all(&first, batch);
                sent += batch.len() as u64;
            }
        }
    };
    std::thread::scope(|scope| _ = scope.spawn(send));
    let rate = frames.len() as f64 / began.elapsed().saturating_sub(SKEW).as_secs_f64();
    rig.wait_until_idle();
    Run {
        nanoseconds_per_packet: (rig.cpu_nanoseconds() - cpu) / frames.len() as f64,
        miscounted: (!has_stalled).then(|| (accepted() - before).abs_diff(frames.len() as u64)),
        rate,
    }
}
