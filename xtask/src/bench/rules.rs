//! What rules cost the flows, and how well `max-rate` holds.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Result;
use hpim_lab::Numbering;
use serde_json::{Map, Value, json};

use super::contenders::Contender;
use super::rig::{self, Rig, Sinks, TURN};
use super::{load, monitors};

const OUTPUTS: usize = 4;
const FRAME_SIZE: usize = 1358;
const ETHERNET_LEN: usize = 14;
const LIMITED_TURN: Duration = Duration::from_secs(3);

pub fn run(rounds: usize) -> Result<Value> {
    println!("\nRules, at {OUTPUTS} outputs");
    let mut results = Map::new();
    for contender in [Contender::Xdp, Contender::Tc] {
        let mut record = |name: &str, value: f64| {
            let name = format!("{}: {name}", contender.label());
            println!("  {name:<64} {value:.2}");
            results.insert(name, json!(value));
        };
        let [many, limited] = costs(contender, rounds)?;
        record("speed with 1,000 rules over that without", many);
        record("speed under a limit that is not reached", limited);
        // Released keys of this part. `bench monitors` has every kind.
        let is_released = |kind: &str| ["rtp", "mpeg-ts"].contains(&kind);
        for (kind, share) in monitors::shares(contender, rounds, is_released)? {
            record(&format!("speed with monitor = {kind} over that without"), share);
        }
        for megabits in [1, 20, 500] {
            let name = format!("rate from two CPUs over a limit of {megabits} Mbit/s");
            record(&name, share_of_limit(contender, megabits)?);
        }
    }
    Ok(results.into())
}

fn costs(contender: Contender, rounds: usize) -> Result<[f64; 2]> {
    let deny = |n| format!("groups = ['{}']; action = 'deny'", Ipv4Addr::group(load::GROUPS + n));
    let many = (1..1000).map(deny).chain(["action = 'allow'".into()]).collect();
    let (mut rigs, frames) = (Vec::new(), load::flow_frames::<Ipv4Addr>(1, 64));
    for rules in [Vec::new(), many, vec!["max-rate = '100 Gbit/s'".to_string()]] {
        let rig = Rig::new::<Ipv4Addr>(contender, OUTPUTS, 1, Sinks::Cheapest)?;
        rig.lab["R1"].set_rules(&rules);
        rig.warm_up(&frames);
        rigs.push(rig);
    }
    let samples = rig::race(&rigs, rounds, |rig| rig.measure(&frames, 1, TURN));
    Ok([1, 2].map(|index| rig::ratio(&samples[index], &samples[0]).median))
}

fn share_of_limit(contender: Contender, megabits: u32) -> Result<f64> {
    let rig = Rig::new::<Ipv4Addr>(contender, 1, 2, Sinks::Cheapest)?;
    let frames = load::flow_frames::<Ipv4Addr>(1, FRAME_SIZE);
    rig.lab["R1"].set_rules(&[format!("max-rate = '{megabits} Mbit/s'")]);
    rig.warm_up(&frames);
    let packets = rig.measure(&frames, 2, LIMITED_TURN).copies_per_second;
    Ok(packets * (8 * (FRAME_SIZE - ETHERNET_LEN)) as f64 / (f64::from(megabits) * 1e6))
}
