//! What a monitor costs its flow.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Result;
use hpim_lab::media::{self, Payload};
use hpim_lab::{Numbering, frames};
use serde_json::{Map, Value, json};

use super::contenders::Contender;
use super::load;
use super::rig::{self, Rig, Sinks};

const OUTPUTS: usize = 4;
/// The machine's speed drifts by more than a monitor costs, so the turns are short and many.
const TURN: Duration = Duration::from_millis(15);
const TURNS_PER_ROUND: usize = 10;

pub fn run(rounds: usize) -> Result<Value> {
    println!("\nMonitors, at {OUTPUTS} outputs: the speed over that of a flow without one");
    let mut results = Map::new();
    for contender in [Contender::Xdp, Contender::Tc] {
        for (kind, share) in shares(contender, rounds, |_| true)? {
            let name = format!("{}: {kind}", contender.label());
            println!("  {name:<32} {share:.3}");
            results.insert(name, json!(share));
        }
    }
    Ok(results.into())
}

/// The speed with each kind of monitor that `is_wanted`, over that without.
pub fn shares(
    contender: Contender,
    rounds: usize,
    is_wanted: fn(&str) -> bool,
) -> Result<Vec<(&'static str, f64)>> {
    let rtp = |number| [media::rtp(1, number), vec![0; 1216]].concat();
    let ts_in_rtp = |number| [&media::rtp(1, number)[..12], &media::mpeg_ts(number)].concat();
    let mold = |number| media::mold(b"SESSION001", 1 + 4 * u64::from(number), 4, 40);
    let feed = |number| [vec![number as u8], vec![0; 187]].concat();
    let kinds: [(&str, Payload, &str); 6] = [
        // This one shows the method's own error.
        ("none", rtp, "action = 'allow'"),
        ("rtp", rtp, "monitor = 'rtp'"),
        ("mpeg-ts", media::mpeg_ts, "monitor = 'mpeg-ts'"),
        ("mpeg-ts in RTP", ts_in_rtp, "monitor = 'mpeg-ts'"),
        ("moldudp64", mold, "monitor = 'moldudp64'"),
        ("sequence", feed, "monitor = 'sequence'; sequence = { offset = 0, width = 1 }"),
    ];
    let rig = Rig::new::<Ipv4Addr>(contender, OUTPUTS, 1, Sinks::Cheapest)?;
    let wanted = (1..).zip(kinds).filter(|(_, (kind, ..))| is_wanted(kind));
    Ok(Vec::from_iter(wanted.map(|(number, (kind, payload, keys))| {
        (kind, share_of_speed(&rig, Ipv4Addr::group(number), (payload, keys), rounds))
    })))
}

/// Two flows with the same payloads take turns on one router, and only the first has the rule.
fn share_of_speed(
    rig: &Rig,
    group: Ipv4Addr,
    (payload, keys): (Payload, &str),
    rounds: usize,
) -> f64 {
    let groups = [group, Ipv4Addr::group(0)];
    rig.lab["R1"].set_rules(&[format!("groups = ['{group}']; {keys}")]);
    let flows = groups.map(|group| {
        let frame = |number| frames::udp(load::source(0), group, 8, &payload(number));
        Vec::from_iter((0..1024).map(frame))
    });
    rig.warm_up(&flows.each_ref().map(|frames| frames[0].clone()));
    let turns = rounds * TURNS_PER_ROUND;
    let samples = rig::race(&flows, turns, |frames| rig.measure(frames, 1, TURN));
    rig::ratio(&samples[0], &samples[1]).median
}
