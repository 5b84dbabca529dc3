//! What rules cost the flows, and how well `max-rate` holds.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Result;
use hpim_lab::media::{self, Payload};
use hpim_lab::{Numbering, frames};
use serde_json::{Map, Value, json};

use super::contenders::Contender;
use super::load;
use super::rig::{self, Rig, Sinks, TURN};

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
        for (kind, share) in costs_of_monitors(contender, rounds)? {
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

/// The same router takes its turns with the rule and without.
fn costs_of_monitors(contender: Contender, rounds: usize) -> Result<[(&'static str, f64); 4]> {
    let rig = Rig::new::<Ipv4Addr>(contender, OUTPUTS, 1, Sinks::Cheapest)?;
    let rtp = |number| [media::rtp(1, number), vec![0; 1216]].concat();
    let mold = |number| media::mold(b"SESSION001", 1 + 4 * u64::from(number), 4, 40);
    let feed = |number| [vec![number as u8], vec![0; 187]].concat();
    let kinds: [(&str, Payload, &str); 4] = [
        ("rtp", rtp, ""),
        ("mpeg-ts", media::mpeg_ts, ""),
        ("moldudp64", mold, ""),
        ("sequence", feed, "sequence = { offset = 0, width = 1 }"),
    ];
    Ok(kinds.map(|(kind, payload, place)| {
        let frame = |number| frames::udp(load::source(0), Ipv4Addr::group(0), 8, &payload(number));
        let frames = Vec::from_iter((0..1024).map(frame));
        let rules = [vec![format!("monitor = '{kind}'; {place}")], Vec::new()];
        let samples = rig::race(&rules, rounds, |rules| {
            rig.lab["R1"].set_rules(rules);
            rig.warm_up(&frames[..1]);
            rig.measure(&frames, 1, TURN)
        });
        (kind, rig::ratio(&samples[0], &samples[1]).median)
    }))
}

fn share_of_limit(contender: Contender, megabits: u32) -> Result<f64> {
    let rig = Rig::new::<Ipv4Addr>(contender, 1, 2, Sinks::Cheapest)?;
    let frames = load::flow_frames::<Ipv4Addr>(1, FRAME_SIZE);
    rig.lab["R1"].set_rules(&[format!("max-rate = '{megabits} Mbit/s'")]);
    rig.warm_up(&frames);
    let packets = rig.measure(&frames, 2, LIMITED_TURN).copies_per_second;
    Ok(packets * (8 * (FRAME_SIZE - ETHERNET_LEN)) as f64 / (f64::from(megabits) * 1e6))
}
