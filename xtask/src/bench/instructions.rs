//! Instructions for each packet, on an emulated machine whose clock counts them.
//!
//! That machine has the kernel's own multicast routing and VLANs, which the real one may lack.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Result, ensure};
use hpim_lab::{Datapath, Lab, Numbering, Wire, tools, until};

use super::contenders::{self, Contender};
use super::{Summary, load};
use crate::emulator::{Clock, Machine};
use crate::{apt, setup};

const OUTPUTS: usize = 8;
const INPUT_VLAN: u8 = 100;
/// Of the emulated clock, which takes a nanosecond for an instruction.
const TURN: Duration = Duration::from_millis(50);
const TURNS: usize = 5;

/// Boots the machine, and has it run [`count`].
pub fn emulate() -> Result<()> {
    setup::build()?;
    apt::install(&["iproute2", "ethtool"], "to build networks in namespaces")?;
    apt::unpack("smcroute", &tools(), "to drive the kernel's multicast routing")?;
    let (daemons, xtask) = (tools().join("usr/sbin"), std::env::current_exe()?);
    let script =
        format!("PATH='{}':$PATH '{}' count-instructions", daemons.display(), xtask.display());
    Machine { clock: Clock::Instructions, ..Machine::amd64("6.12") }.run(&script).map(drop)
}

pub fn count() -> Result<()> {
    println!(
        "Instructions for one 64-byte packet to {OUTPUTS} outputs, with the sender's and the sinks'. It is a count, not a time."
    );
    println!("                plain links     a trunk");
    for contender in [Contender::Xdp, Contender::Tc, Contender::Bridge, Contender::Smcroute] {
        let [plain, trunk] = [false, true].map(|on_trunk| measure(contender, on_trunk));
        println!("{:<16}{:>11.0}{:>12.0}", contender.label(), plain?, trunk?);
    }
    Ok(())
}

fn measure(contender: Contender, on_trunk: bool) -> Result<f64> {
    let hosts = Vec::from_iter((0..if on_trunk { 1 } else { OUTPUTS }).map(|n| format!("H{n}")));
    let links = String::from_iter((0..hosts.len()).map(|n| format!("l{n}: R1.out{n} H{n};")));
    let lab = Lab::new(&format!("src: S R1.in; {links}"), Datapath::Auto);
    let (router, mut frames) = (lab.node("R1"), load::flow_frames::<Ipv4Addr>(1, 64));
    let add_vlan = |trunk: &str, id: u8| {
        let name = format!("{trunk}.{id}");
        router.ip(&format!("link add name {name} up link {trunk} type vlan id {id}; address add 10.0.{id}.1/24 dev {name}"));
        name
    };
    let (input, outputs) = if on_trunk {
        frames[0].splice(12..12, [0x81, 0, 0, INPUT_VLAN]);
        (
            add_vlan("in", INPUT_VLAN),
            Vec::from_iter((1..=OUTPUTS as u8).map(|id| add_vlan("out0", id))),
        )
    } else {
        ("in".into(), Vec::from_iter((0..OUTPUTS).map(|n| format!("out{n}"))))
    };
    lab.node("S").set_checksum_offload("eth0", false);
    router.set_gro("in", true);
    router.ip(&format!("route add {} dev {input}", load::sources::<Ipv4Addr>()));
    let mut programs = contenders::reference_programs(OUTPUTS)?;
    let sink = if contender.is_xdp() { "xdp_sink" } else { "tc_sink" };
    for host in &hosts {
        lab.node(host).enter(|| contenders::attach(&mut programs, sink, "eth0"))?;
    }
    let mut _smcroute = None;
    match contender {
        Contender::Smcroute => {
            _smcroute = Some(contenders::start_smcroute::<Ipv4Addr>(&lab, &input, &outputs)?)
        }
        Contender::Bridge => contenders::make_bridge(&lab, "br", &[outputs, vec![input]].concat()),
        _ => {
            let datapath = if contender.is_xdp() { "xdp" } else { "tc" };
            let section = |name: &String| {
                format!("[[interface]]\nname = \"{name}\"\ndatapath = \"{datapath}\"\n")
            };
            let joined =
                |name| format!("{}static-groups = [\"{}\"]\n", section(name), Ipv4Addr::group(0));
            lab["R1"]
                .write_config(&(section(&input) + &String::from_iter(outputs.iter().map(joined))));
            lab["R1"].start();
        }
    }

    let wire = Wire::for_sending(lab.node("S"), "eth0");
    wire.bypass_qdisc();
    let copies = || hosts.iter().map(|host| lab.node(host).received("eth0")).sum::<u64>() as usize;
    let on_tc = || lab["R1"].flow(Ipv4Addr::group(0))["tc_packets"].clone();
    // One CPU does all, so each packet has arrived when the call that sends it returns.
    let turn = || {
        let before = copies();
        let blast = load::blast(&wire, &frames, 0, TURN);
        let instructions = blast.began.elapsed().as_nanos() as f64;
        (copies() - before >= blast.sent * OUTPUTS).then_some(instructions / blast.sent as f64)
    };
    until("the flow to be forwarded", || turn().ok_or(contender));
    std::thread::sleep(Duration::from_secs(2));
    turn();
    let before = contender.is_xdp().then(on_tc);
    let turns: Option<Vec<_>> = (0..TURNS).map(|_| turn()).collect();
    ensure!(contender.is_xdp().then(on_tc) == before, "packets have left XDP");
    Ok(Summary::of(turns.ok_or_else(|| anyhow::anyhow!("copies were lost"))?).median)
}
