//! Forwards static multicast routes, and prints their counters every second, until its input ends.
//!
//! ```text
//! static_routes /sys/fs/bpf/static auto 192.0.2.1,239.1.1.1,eth0,eth1,eth2
//! ```
//!
//! The arguments are the folder for the pins, the datapath, and any number of routes. Each route has a
//! source, a group, an input and its outputs.

use std::collections::BTreeMap;
use std::io::{Read, stdin};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use hpim_dataplane::{
    DataPlane, DeviceStack, FlowSpec, InterfaceOptions, Options, Output, Report, SourceGroup,
    Started, Starting,
};
use nix::poll::{PollFd, PollFlags, ppoll};

type Routes = BTreeMap<SourceGroup, FlowSpec>;

fn main() -> Result<()> {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let [pin_dir, datapath, routes @ ..] = &arguments[..] else {
        bail!("usage: static_routes PIN_DIR auto|xdp|tc SOURCE,GROUP,INPUT,OUTPUT...");
    };
    let devices = DeviceStack::read()?;
    let routes: Routes = routes.iter().map(|text| parse(text, &devices)).collect::<Result<_>>()?;

    let mut options = InterfaceOptions::default();
    options.datapath = datapath.parse().context("the datapath is auto, xdp or tc")?;
    let interfaces = routes
        .values()
        .flat_map(|spec| spec.outputs.iter().map(|it| it.interface()).chain(spec.input));
    let plans = devices.plan(&interfaces.map(|index| (index, options.clone())).collect());
    let setups = plans.into_iter().filter_map(|(index, plan)| Some((index, plan.setup?)));

    let Started { mut plane, failures, .. } =
        Starting::open(&Options::new(pin_dir))?.start(setups.collect())?;
    for (index, error) in failures {
        eprintln!("cannot use interface {index}: {error:#}");
    }
    let result = forward(&mut plane, &routes);
    plane.close().and(result)
}

fn parse(text: &str, devices: &DeviceStack<'_>) -> Result<(SourceGroup, FlowSpec)> {
    let [source, group, input, outputs @ ..] = &Vec::from_iter(text.split(','))[..] else {
        bail!("`{text}` needs a source, a group and an input");
    };
    let find = |name: &str| {
        let index = devices.find(name).with_context(|| format!("{name} does not exist"))?;
        devices.why_unsuitable(index).map_or(Ok(index), |why| bail!("{name}: {why}"))
    };
    let outputs: Vec<_> =
        outputs.iter().map(|name| find(name).map(Output::Interface)).collect::<Result<_>>()?;
    Ok((
        SourceGroup { source: source.parse()?, group: group.parse()? },
        FlowSpec::new(find(input)?, outputs),
    ))
}

fn forward(plane: &mut DataPlane, routes: &Routes) -> Result<()> {
    // A run that was killed has left its flows, and those that are still wanted lose no packet.
    let inherited = Vec::from_iter(plane.flows().map(|(flow, _)| flow));
    for flow in inherited.iter().chain(routes.keys()) {
        plane.set_flow(Instant::now(), *flow, routes.get(flow).cloned())?;
    }
    let mut next_print = Instant::now();
    loop {
        let now = Instant::now();
        for report in plane.read_reports(now) {
            if let Report::Held { flow, ticket, .. } = report
                && !routes.contains_key(&flow)
            {
                plane.decline(now, ticket);
            }
        }
        plane.maintain(now)?;
        plane.release_held(now);
        if next_print <= now {
            next_print = now + Duration::from_secs(1);
            for (flow, status) in routes.keys().filter_map(|&it| Some((it, plane.flow(it)?))) {
                let (packets, bytes) = (status.counters.packets, status.counters.bytes);
                println!("{flow}: {packets} packets, {bytes} bytes, {:?}", status.path);
            }
        }
        let (mut input, timeout) = (stdin(), plane.deadline(now).min(next_print) - now);
        let mut watched =
            [plane.as_fd(), input.as_fd()].map(|it| PollFd::new(it, PollFlags::POLLIN));
        ppoll(&mut watched, Some(timeout.into()), None)?;
        if watched[1].any() == Some(true) && input.read(&mut [0; 4096])? == 0 {
            return Ok(());
        }
    }
}
