//! One flow to the peers of an overlay, against the kernel's own VXLAN, which floods to them all.

use std::net::Ipv4Addr;

use anyhow::Result;
use hpim_lab::Numbering;
use serde_json::{Value, json};

use super::contenders::Contender;
use super::rig::{self, Rig, TURN};
use super::{Summary, load};

const CONTENDERS: [Contender; 4] =
    [Contender::Bridge, Contender::Xdp, Contender::Tc, Contender::SharedXdp];

pub fn run(rounds: usize) -> Result<Value> {
    println!(
        "\nOne flow to the peers of an overlay, over IPv4. Rates go by the busier core's CPU time."
    );
    println!(
        "peers  bytes  kernel, M copies/s  XDP, M copies/s  XDP/kernel  TC/kernel  two cores/one"
    );
    let mut cases = Vec::new();
    for count in [8, 32] {
        let peers = Vec::from_iter((1..=count).map(|host| Ipv4Addr::on_link(60, host)));
        let rigs = CONTENDERS.map(|contender| Rig::with_peers(contender, &peers));
        let rigs = rigs.into_iter().collect::<Result<Vec<_>>>()?;
        for frame_size in [64, 1358] {
            let frames = load::flow_frames::<Ipv4Addr>(1, frame_size);
            rigs.iter().for_each(|rig| rig.warm_up(&frames));
            let rates = rig::race(&rigs, rounds, |rig| rig.measure_in_bursts(&frames[0], 4 * TURN));
            let rate = |place: usize| Summary::of(rates[place].iter().copied());
            let [xdp, tc, gain] = [(1, 0), (2, 0), (3, 1)]
                .map(|(a, b)| Summary::of_ratios(&rates[a], &rates[b], |&it| it));
            println!(
                "{count:>5}{frame_size:>7}{:>20.2}{:>17.2}{:>12.2}{:>11.2}{:>15.2}",
                rate(0).median / 1e6,
                rate(1).median / 1e6,
                xdp.median,
                tc.median,
                gain.median
            );
            cases.push(json!({
                "peers": count, "frame_size": frame_size, "kernel_copies_per_second": rate(0), "xdp_copies_per_second": rate(1),
                "xdp_over_kernel": xdp, "tc_over_kernel": tc, "two_cores_over_one": gain,
            }));
        }
    }
    Ok(cases.into())
}
