//! Forwarding speed. The contenders take turns, and ratios are taken within each round.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use anyhow::Result;
use hpim_proto::Address;
use nix::sys::signal::Signal;
use serde::Serialize;

use super::contenders::{Contender, has_kernel_routing};
use super::rig::{self, Rig, Sample, Sinks, TURN};
use super::{Options, Summary, load};

#[derive(Serialize)]
pub struct Results {
    pub cases: Vec<Case>,
    /// The same sinks for all, which make TC and the bridge copy each frame once more.
    pub cases_with_xdp_sinks: Vec<Case>,
    /// Copies a second with two receive queues, over those with one.
    pub two_queue_gain: BTreeMap<Contender, Summary>,
}

#[derive(Serialize)]
pub struct Case {
    pub family: String,
    pub outputs: usize,
    pub flows: u32,
    pub frame_size: usize,
    pub contenders: BTreeMap<Contender, Figures>,
    pub xdp_over_limit: Summary,
    pub xdp_over_hooked_limit: Summary,
    pub one_mac_over_limit: Summary,
    pub xdp_over_bridge: Summary,
    pub tc_over_bridge: Summary,
}

#[derive(Serialize)]
pub struct Figures {
    pub copies_per_second: Summary,
    pub overload: f64,
    pub cpu_nanoseconds_per_packet: f64,
    pub program_nanoseconds_per_packet: Option<f64>,
}

impl Figures {
    pub fn of(samples: &[Sample]) -> Self {
        let summary = |of: fn(&Sample) -> f64| Summary::of(samples.iter().map(of));
        Self {
            copies_per_second: summary(|sample| sample.copies_per_second),
            overload: summary(|sample| sample.overload).median,
            cpu_nanoseconds_per_packet: summary(|sample| sample.nanoseconds_per_packet).median,
            program_nanoseconds_per_packet: None,
        }
    }

    pub fn is_limited_by_sender(&self) -> bool {
        self.overload < 1.01
    }

    /// Millions of copies a second, with half the spread.
    pub fn cell(&self) -> String {
        let (rate, mark) =
            (self.copies_per_second, if self.is_limited_by_sender() { "*" } else { "" });
        let spread = 50.0 * (rate.max - rate.min) / rate.median;
        format!("{mark}{:.2} ±{spread:>2.0}%", rate.median / 1e6)
    }
}

pub fn run(options: &Options) -> Result<Results> {
    let (quick, rounds) = (options.quick, options.rounds.into());
    let output_counts = || options.outputs.iter().copied().map(usize::from);
    if !has_kernel_routing() {
        println!("This kernel has no multicast routing, so smcroute is left out.");
    }
    let (flows, sizes): (&[u32], &[usize]) =
        if quick { (&[1], &[64]) } else { (&[1, 1000, 100_000], &[64, 1358]) };
    let (mut cases, mut cases_with_xdp_sinks) = (Vec::new(), Vec::new());
    print_heading("Millions of copies that arrive each second, with half the spread");
    for outputs in output_counts() {
        cases.extend(compare::<Ipv4Addr>(outputs, flows, sizes, rounds, Sinks::Cheapest)?);
        if !quick {
            cases.extend(compare::<Ipv6Addr>(outputs, flows, sizes, rounds, Sinks::Cheapest)?);
        }
    }
    print_heading("The same with XDP sinks for every contender");
    for outputs in output_counts() {
        cases_with_xdp_sinks.extend(compare::<Ipv4Addr>(outputs, &[1], &[64], rounds, Sinks::Xdp)?);
    }
    Ok(Results { cases, cases_with_xdp_sinks, two_queue_gain: two_queues(rounds)? })
}

fn compare<A: Address>(
    outputs: usize,
    flow_counts: &[u32],
    sizes: &[usize],
    rounds: usize,
    sinks: Sinks,
) -> Result<Vec<Case>> {
    let rigs = Contender::all(outputs)
        .into_iter()
        .map(|contender| Rig::new::<A>(contender, outputs, 1, sinks));
    let (rigs, mut cases) = (rigs.collect::<Result<Vec<_>>>()?, Vec::new());
    for &flows in flow_counts {
        let opening = load::flow_frames::<A>(flows, 64);
        rigs.iter().for_each(|rig| rig.warm_up(&opening));
        for &frame_size in sizes {
            let frames = load::flow_frames::<A>(flows, frame_size);
            // Flows fall silent between their turns. Deriving their trees anew would take the router's core.
            signal_controllers(&rigs, Signal::SIGSTOP);
            let samples = rig::race(&rigs, rounds, |rig| rig.measure(&frames, 1, TURN));
            signal_controllers(&rigs, Signal::SIGCONT);
            let samples = BTreeMap::from_iter(rigs.iter().map(|rig| rig.contender).zip(samples));
            let ratio = |a, b| rig::ratio(&samples[&a], &samples[&b]);
            let figures = |rig: &Rig| {
                let program_nanoseconds_per_packet = rig.program_nanoseconds(&frames, TURN)?;
                let figures = Figures::of(&samples[&rig.contender]);
                anyhow::Ok((rig.contender, Figures { program_nanoseconds_per_packet, ..figures }))
            };
            let case = Case {
                family: A::FAMILY.to_string(),
                outputs,
                flows,
                frame_size,
                contenders: rigs.iter().map(figures).collect::<Result<_>>()?,
                xdp_over_limit: ratio(Contender::Xdp, Contender::Limit),
                xdp_over_hooked_limit: ratio(Contender::Xdp, Contender::HookedLimit),
                one_mac_over_limit: ratio(Contender::OneMac, Contender::Limit),
                xdp_over_bridge: ratio(Contender::Xdp, Contender::Bridge),
                tc_over_bridge: ratio(Contender::Tc, Contender::Bridge),
            };
            print_case(&case);
            cases.push(case);
        }
    }
    Ok(cases)
}

fn signal_controllers(rigs: &[Rig], signal: Signal) {
    let routers = rigs.iter().map(|rig| &rig.lab["R1"]);
    routers.filter(|router| router.is_running()).for_each(|router| router.signal(signal));
}

fn two_queues(rounds: usize) -> Result<BTreeMap<Contender, Summary>> {
    println!("\nOne flow to 4 outputs: the gain from a second receive queue on a second CPU");
    let frames = load::flow_frames::<Ipv4Addr>(1, 64);
    let gain = |contender: Contender| {
        let rig = Rig::new::<Ipv4Addr>(contender, 4, 2, Sinks::Cheapest)?;
        rig.warm_up(&frames);
        let rate = |senders| rig.measure(&frames, senders, TURN).copies_per_second;
        let gain = Summary::of((0..rounds).map(|_| rate(2) / rate(1)));
        println!(
            "  {:<13} {:.2} ({:.2} to {:.2})",
            contender.label(),
            gain.median,
            gain.min,
            gain.max
        );
        Ok((contender, gain))
    };
    Contender::all(4).into_iter().map(gain).collect()
}

fn print_heading(title: &str) {
    let contenders: String =
        Contender::all(1).iter().map(|contender| format!("{:>14}", contender.label())).collect();
    println!("\n{title}. * marks a figure that the sender, not the router, limited.");
    println!(
        "      outputs   flows  bytes{contenders}  XDP/limit  XDP/hooked  one MAC/limit  XDP/bridge  TC/bridge  XDP program ns"
    );
}

fn print_case(case: &Case) {
    print!("{}  {:>7} {:>7} {:>6}", case.family, case.outputs, case.flows, case.frame_size);
    for contender in Contender::all(1) {
        let cell = case.contenders.get(&contender).map(Figures::cell);
        print!("{:>14}", cell.unwrap_or_default());
    }
    let program =
        case.contenders[&Contender::Xdp].program_nanoseconds_per_packet.unwrap_or(f64::NAN);
    println!(
        "{:>11.2}{:>12.2}{:>15.2}{:>12.2}{:>11.2}{program:>16.0}",
        case.xdp_over_limit.median,
        case.xdp_over_hooked_limit.median,
        case.one_mac_over_limit.median,
        case.xdp_over_bridge.median,
        case.tc_over_bridge.median
    );
}
