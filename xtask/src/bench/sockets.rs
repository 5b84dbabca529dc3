//! Outputs that end in ordinary UDP sockets, where a batch has to be cut up after all.

use std::net::Ipv4Addr;
use std::time::Instant;

use anyhow::Result;
use hpim_lab::{Numbering, Receiver};
use serde_json::{Value, json};

use super::batches::FRAME_SIZE;
use super::contenders::Contender;
use super::rig::{self, Rig, Sinks, TURN};
use super::{Summary, latency, load};

const OUTPUTS: usize = 8;
const CONTENDERS: [Contender; 5] = [
    Contender::Xdp,
    Contender::Batches,
    Contender::Tc,
    Contender::Bridge,
    Contender::BatchingBridge,
];

struct Entrant {
    rig: Rig,
    receivers: Vec<Receiver>,
}

struct Turn {
    /// With the time that reading them took.
    copies_per_second: f64,
    /// What the router's core took in, without the reading.
    packets_per_second: f64,
}

pub fn run(rounds: usize) -> Result<Value> {
    println!(
        "\nOne flow of {FRAME_SIZE}-byte frames to {OUTPUTS} UDP sockets. The latency is at half of each one's own rate."
    );
    println!("                 millions read a second  over XDP  median µs  99th percentile µs");
    let frames = load::flow_frames::<Ipv4Addr>(1, FRAME_SIZE);
    let entrants = CONTENDERS.iter().map(|&contender| Entrant::new(contender, &frames));
    let entrants = entrants.collect::<Result<Vec<_>>>()?;
    let turns = rig::race(&entrants, rounds, |entrant| entrant.turn(&frames));
    let report = |(entrant, own): (&Entrant, &Vec<Turn>)| {
        let rate = Summary::of(own.iter().map(|turn| turn.copies_per_second));
        let over_xdp = Summary::of_ratios(own, &turns[0], |turn| turn.copies_per_second);
        let full_load = Summary::of(own.iter().map(|turn| turn.packets_per_second)).median;
        let last = &entrant.receivers[OUTPUTS - 1..];
        let latency = latency::measure(&entrant.rig, last, FRAME_SIZE, full_load / 2.0)?;
        println!(
            "{:<17}{:>22.2}{:>10.2}{:>11.0}{:>20.0}",
            entrant.rig.contender.label(),
            rate.median / 1e6,
            over_xdp.median,
            latency.median,
            latency.p99
        );
        Ok(json!({
            "contender": entrant.rig.contender, "copies_per_second": rate, "over_xdp": over_xdp,
            "half_load": full_load / 2.0, "latency_microseconds": latency,
        }))
    };
    entrants.iter().zip(&turns).map(report).collect()
}

impl Entrant {
    fn new(contender: Contender, frames: &[Vec<u8>]) -> Result<Self> {
        let rig = Rig::new::<Ipv4Addr>(contender, OUTPUTS, 1, Sinks::Hosts)?;
        let join =
            |host: &String| Receiver::join(rig.lab.node(host), "eth0", Ipv4Addr::group(0).into());
        let receivers = rig.hosts.iter().map(join).collect();
        rig.warm_up(frames);
        Ok(Self { rig, receivers })
    }

    /// Empties the sockets, and gives the number of datagrams.
    fn read(&self) -> usize {
        let mut buffer = [0; 2048];
        let mut read =
            |to: &Receiver| std::iter::from_fn(|| to.socket.recv(&mut buffer).ok()).count();
        self.receivers.iter().map(&mut read).sum()
    }

    /// Both cores are busy during a turn. So the sockets are read afterwards, and that time is added.
    fn turn(&self, frames: &[Vec<u8>]) -> Turn {
        self.rig.lead_in(frames);
        self.read();
        let seconds = self.rig.measure(frames, 1, TURN).seconds;
        let (began, copies) = (Instant::now(), self.read() as f64);
        Turn {
            copies_per_second: copies / (seconds + began.elapsed().as_secs_f64()),
            packets_per_second: copies / OUTPUTS as f64 / seconds,
        }
    }
}
