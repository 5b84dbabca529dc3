//! What `batch = true` gains for a heavy flow, and what it costs the flows that would not gain.

use std::net::Ipv4Addr;

use anyhow::Result;
use hpim_lab::{Numbering, frames};
use serde_json::{Map, Value, json};

use super::contenders::Contender;
use super::forwarding::Figures;
use super::rig::{self, Rig, Sample, Sinks, TURN};
use super::{Options, load};

pub const FRAME_SIZE: usize = 1358;
const UDP_CHECKSUM: std::ops::Range<usize> = 40..42;

pub fn run(options: &Options) -> Result<Value> {
    let rounds = options.rounds.into();
    println!("\nOne flow of {FRAME_SIZE}-byte frames, in millions of copies a second");
    println!(
        "outputs   hpim on XDP  hpim, batches  Bridge, batches  batches/XDP  the same by CPU time  batches/bridge"
    );
    let gains = options.outputs.iter().map(|&outputs| gain(outputs.into(), rounds));
    Ok(json!({ "gains": gains.collect::<Result<Vec<_>>>()?, "with_over_without": costs(rounds)? }))
}

fn race(
    entrants: &[(Contender, Sinks)],
    outputs: usize,
    frames: &[Vec<u8>],
    rounds: usize,
) -> Result<Vec<Vec<Sample>>> {
    let rigs = entrants.iter().map(|&(one, sinks)| Rig::new::<Ipv4Addr>(one, outputs, 1, sinks));
    let rigs = rigs.collect::<Result<Vec<_>>>()?;
    rigs.iter().for_each(|rig| rig.warm_up(frames));
    Ok(rig::race(&rigs, rounds, |rig| {
        rig.lead_in(frames);
        rig.measure(frames, 1, TURN)
    }))
}

fn gain(outputs: usize, rounds: usize) -> Result<Value> {
    let entrants = [
        (Contender::Xdp, Sinks::Cheapest),
        (Contender::Batches, Sinks::Batches),
        (Contender::BatchingBridge, Sinks::Batches),
    ];
    let samples = race(&entrants, outputs, &load::flow_frames::<Ipv4Addr>(1, FRAME_SIZE), rounds)?;
    let [xdp, batches, bridge] = [0, 1, 2].map(|index| Figures::of(&samples[index]));
    let [over_xdp, over_bridge] = [0, 2].map(|index| rig::ratio(&samples[1], &samples[index]));
    println!(
        "{outputs:>7}{:>14}{:>15}{:>17}{:>13.2}{:>22.2}{:>16.2}",
        xdp.cell(),
        batches.cell(),
        bridge.cell(),
        over_xdp.median,
        xdp.cpu_nanoseconds_per_packet / batches.cpu_nanoseconds_per_packet,
        over_bridge.median
    );
    Ok(json!({
        "outputs": outputs, "xdp": xdp, "batches": batches, "batching_bridge": bridge,
        "batches_over_xdp": over_xdp, "batches_over_bridge": over_bridge,
    }))
}

fn costs(rounds: usize) -> Result<Map<String, Value>> {
    println!("\nAt 8 outputs, the speed with the key over that without, on equal sinks");
    let flows = |count| load::flow_frames::<Ipv4Addr>(count, FRAME_SIZE);
    let mut unchecksummed = flows(1);
    unchecksummed[0][UDP_CHECKSUM].fill(0);
    let sized = |size| frames::udp(load::source(0), Ipv4Addr::group(0), 8, &vec![0; size]);
    let cases = [
        ("4 flows in turn", flows(4), Sinks::Batches),
        ("8 flows in turn", flows(8), Sinks::Batches),
        ("16 flows in turn", flows(16), Sinks::Batches),
        ("1,000 flows in turn", flows(1000), Sinks::Batches),
        ("no UDP checksum", unchecksummed, Sinks::Batches),
        ("sizes that vary", [900, 1100, 1300].map(sized).to_vec(), Sinks::Batches),
        ("outputs that segment in software", flows(1), Sinks::Xdp),
    ];
    let measure = |(name, frames, sinks): (&str, Vec<Vec<u8>>, Sinks)| {
        let entrants = [(Contender::Batches, sinks), (Contender::Xdp, sinks)];
        let samples = race(&entrants, 8, &frames, rounds)?;
        let ratio = rig::ratio(&samples[0], &samples[1]);
        println!("  {name:<34} {:.2} ({:.2} to {:.2})", ratio.median, ratio.min, ratio.max);
        Ok((name.into(), json!(ratio)))
    };
    cases.into_iter().map(measure).collect()
}
