//! What a merge costs, and whether it is exact at the rate of uncompressed HD video.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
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
        let rig = Rig::with_second_input::<Ipv4Addr>(contender, OUTPUTS, 1)?;
        let samples = rig::race(&[MERGE, MONITOR], rounds, |rule| {
            prepare(&rig, rule, &frames);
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
        let times = rig::race(&cases, rounds, |(rule, twins)| {
            prepare(&rig, rule, &frames);
            time_on_one_core(&rig, &frames, twins)
        });
        let over = |other: usize| Summary::of_ratios(&times[other], &times[0], |&it| it).median;
        record("with both inputs on one core, over dropping the second's packets", over(1));
        record("the same over a flow that has one input", over(2));

        let rig = Rig::with_second_input::<Ipv4Addr>(contender, 1, 2)?;
        let try_at = |rate| {
            prepare(&rig, MERGE, &frames);
            merge_on_two_cores(&rig, &frames, rate)
        };
        let rates = [RATE, RATE * 3 / 4, RATE / 2, RATE / 4];
        let run = |_| rates.into_iter().find_map(try_at).context("the machine keeps stalling");
        let runs = (0..rounds).map(run).collect::<Result<Vec<_>>>()?;
        let rate = Summary::of(runs.iter().map(|run| run.rate / 1e3)).median;
        record("with a core for each input: thousands of packets a second", rate);
        record("millions of packets merged so", (runs.len() * RUN) as f64 / 1e6);
        record(
            "of those, lost or doubled",
            runs.iter().map(|run| run.miscounted).sum::<u64>() as f64,
        );
    }
    Ok(results.into())
}

fn prepare(rig: &Rig, rule: &str, frames: &[Vec<u8>]) {
    rig.lab["R1"].set_rules(&[rule]);
    rig.warm_up(&frames[..1]);
    let inputs = || rig.lab["R1"].flow(Ipv4Addr::group(0))["inputs"].as_array().map(Vec::len);
    eventually(inputs, Some(if rule == MERGE { 2 } else { 0 }));
    // Twins from the last turn must have been forgotten.
    std::thread::sleep(Duration::from_millis(200));
}

struct Run {
    /// Of the slower input.
    rate: f64,
    /// Packets too many or too few.
    miscounted: u64,
}

/// Each core sends and routes one input, the second [`SKEW`] later. Each leaves out a share of the
/// packets, which the other must make up for. None if a core fell so far behind that twins were missed.
fn merge_on_two_cores(rig: &Rig, frames: &[Vec<u8>], rate: u32) -> Option<Run> {
    let accepted = || rig.lab["R1"].flow(Ipv4Addr::group(0))["packets"].as_u64().unwrap_or(0);
    let (wires, before) = ([rig.wire(), rig.wire_of("Twin")], accepted());
    let start = Instant::now() + SKEW;
    let send = |input: usize| {
        load::pin(Pid::from_raw(0), SENDER_CPU + input);
        let start = start + SKEW * input as u32;
        let mut is_in_time = true;
        for (number, batch) in frames.chunks(load::BATCH).enumerate() {
            let due = start + Duration::from_secs((number * load::BATCH) as u64) / rate;
            while Instant::now() < due {}
            load::send_all(&wires[input], &batch[usize::from(number % 2 == input)..]);
            is_in_time &= Instant::now() < due + STALL;
        }
        is_in_time.then(|| frames.len() as f64 / start.elapsed().as_secs_f64())
    };
    let [first, second] = std::thread::scope(|scope| {
        [0, 1].map(|input| scope.spawn(move || send(input))).map(|it| it.join().expect("a sender"))
    });
    load::on_senders_cpu(|| rig.wait_for_rest());
    let miscounted = (accepted() - before).abs_diff(frames.len() as u64);
    Some(Run { rate: first?.min(second?), miscounted })
}

/// Sends the frames at up to [`RATE`], and by the second input each one's twin [`SKEW`] later. Gives
/// the router's nanoseconds for each packet.
fn time_on_one_core(rig: &Rig, frames: &[Vec<u8>], twins: &[Vec<u8>]) -> f64 {
    let (first, second) = (rig.wire(), rig.wire_of("Twin"));
    let (cpu, began) = (rig.cpu_nanoseconds(), Instant::now());
    let send = || {
        load::pin(Pid::from_raw(0), SENDER_CPU);
        let (mut twins, mut waiting) = (twins.chunks(load::BATCH), VecDeque::new());
        let (mut batches, mut sent) = (frames.chunks(load::BATCH), 0);
        while batches.len() > 0 || !waiting.is_empty() {
            if let Some((_, batch)) = waiting.pop_front_if(|(due, _)| *due <= began.elapsed()) {
                load::send_all(&second, batch);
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
    rig.wait_until_idle();
    (rig.cpu_nanoseconds() - cpu) / frames.len() as f64
}
