//! Forwarding speed. The contenders take turns, and ratios are taken within each round.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use anyhow::Result;
use hpim_proto::Address;
use serde::Serialize;

use super::contenders::{Contender, has_kernel_routing};
use super::rig::{Rig, Sample};
use super::{Options, Summary, load};

const TURN: Duration = Duration::from_millis(60);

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
        cases.extend(compare::<Ipv4Addr>(outputs, flows, sizes, rounds, false)?);
        if !quick {
            cases.extend(compare::<Ipv6Addr>(outputs, flows, sizes, rounds, false)?);
        }
    }
    print_heading("The same with XDP sinks for every contender");
    for outputs in output_counts() {
        cases_with_xdp_sinks.extend(compare::<Ipv4Addr>(outputs, &[1], &[64], rounds, true)?);
    }
    Ok(Results { cases, cases_with_xdp_sinks, two_queue_gain: two_queues(rounds)? })
}

fn compare<A: Address>(
    outputs: usize,
    flow_counts: &[u32],
    sizes: &[usize],
    rounds: usize,
    xdp_sinks: bool,
) -> Result<Vec<Case>> {
    let rigs = Contender::all(outputs)
        .into_iter()
        .map(|contender| Rig::new::<A>(contender, outputs, 1, xdp_sinks));
    let (rigs, mut cases) = (rigs.collect::<Result<Vec<_>>>()?, Vec::new());
    for &flows in flow_counts {
        let opening = load::flow_frames::<A>(flows, 64);
        rigs.iter().for_each(|rig| rig.warm_up(&opening));
        for &frame_size in sizes {
            let frames = load::flow_frames::<A>(flows, frame_size);
            let mut samples = BTreeMap::<_, Vec<Sample>>::new();
            // Each round begins with another contender.
            for rig in
                (0..rounds).flat_map(|round| rigs.iter().cycle().skip(round).take(rigs.len()))
            {
                samples.entry(rig.contender).or_default().push(rig.measure(&frames, 1, TURN));
            }
            let ratio = |a, b| {
                Summary::of(
                    samples[&a]
                        .iter()
                        .zip(&samples[&b])
                        .map(|(a, b)| a.copies_per_second / b.copies_per_second),
                )
            };
            let figures = |rig: &Rig| {
                let summary =
                    |of: fn(&Sample) -> f64| Summary::of(samples[&rig.contender].iter().map(of));
                let figures = Figures {
                    copies_per_second: summary(|sample| sample.copies_per_second),
                    overload: summary(|sample| sample.overload).median,
                    cpu_nanoseconds_per_packet: summary(|sample| sample.nanoseconds_per_packet)
                        .median,
                    program_nanoseconds_per_packet: rig.program_nanoseconds(&frames, TURN)?,
                };
                anyhow::Ok((rig.contender, figures))
            };
            let case = Case {
                family: A::FAMILY.to_string(),
                outputs,
                flows,
                frame_size,
                contenders: rigs.iter().map(figures).collect::<Result<_>>()?,
                xdp_over_limit: ratio(Contender::Xdp, Contender::Limit),
                xdp_over_hooked_limit: ratio(Contender::Xdp, Contender::HookedLimit),
                xdp_over_bridge: ratio(Contender::Xdp, Contender::Bridge),
                tc_over_bridge: ratio(Contender::Tc, Contender::Bridge),
            };
            print_case(&case);
            cases.push(case);
        }
    }
    Ok(cases)
}

fn two_queues(rounds: usize) -> Result<BTreeMap<Contender, Summary>> {
    println!("\nOne flow to 4 outputs: the gain from a second receive queue on a second CPU");
    let frames = load::flow_frames::<Ipv4Addr>(1, 64);
    let gain = |contender: Contender| {
        let rig = Rig::new::<Ipv4Addr>(contender, 4, 2, false)?;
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
        "      outputs   flows  bytes{contenders}  XDP/limit  XDP/hooked  XDP/bridge  TC/bridge  XDP program ns"
    );
}

fn print_case(case: &Case) {
    print!("{}  {:>7} {:>7} {:>6}", case.family, case.outputs, case.flows, case.frame_size);
    for contender in Contender::all(1) {
        let cell = case.contenders.get(&contender).map(|figures| {
            let (rate, mark) =
                (figures.copies_per_second, if figures.overload < 1.01 { "*" } else { "" });
            format!(
                "{mark}{:.2} ±{:>2.0}%",
                rate.median / 1e6,
                50.0 * (rate.max - rate.min) / rate.median
            )
        });
        print!("{:>14}", cell.unwrap_or_default());
    }
    let program =
        case.contenders[&Contender::Xdp].program_nanoseconds_per_packet.unwrap_or(f64::NAN);
    println!(
        "{:>11.2}{:>12.2}{:>12.2}{:>11.2}{program:>16.0}",
        case.xdp_over_limit.median,
        case.xdp_over_hooked_limit.median,
        case.xdp_over_bridge.median,
        case.tc_over_bridge.median
    );
}
