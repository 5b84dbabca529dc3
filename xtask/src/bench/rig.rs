//! One contender between a sender and its sinks.

use std::collections::BTreeSet;
use std::fs;
use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::PerCpuArray;
use hpim_lab::{Datapath, Lab, Numbering, Process, Wire, until};
use hpim_proto::Address;
use nix::unistd::Pid;
use serde_json::Value;

use super::contenders::{
    Contender, attach, broadcast, make_bridge, make_split_bridge, reference_programs, start_hpim,
    start_smcroute,
};
pub use super::load::SENDER_CPU;
use super::{Summary, cpu_nanoseconds, field, load};

pub const TURN: Duration = Duration::from_millis(60);
const LEAD_IN: Duration = Duration::from_millis(20);
const ROUTER_CPU: usize = 1;
const LONGEST_DRAIN: Duration = Duration::from_secs(1);

pub struct Sample {
    pub seconds: f64,
    pub copies_per_second: f64,
    /// Packets offered for each one that was forwarded. Above 1, the router is the bottleneck.
    pub overload: f64,
    /// The router's and the sinks' CPU time for each packet forwarded.
    pub nanoseconds_per_packet: f64,
}

/// What the outputs end in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sinks {
    /// A drop in XDP for XDP frames, and in TC for socket buffers.
    Cheapest,
    /// A drop in XDP, which makes the router's side cut batches up.
    Xdp,
    /// A drop in TC that takes a batch whole, as a NIC with segmentation offload does.
    Batches,
    /// The hosts' stacks, for whatever sockets they have.
    Hosts,
    /// The stacks of the last two hosts, and a drop in XDP for the others.
    AllButTwo,
}

pub struct Rig {
    pub contender: Contender,
    pub lab: Lab,
    pub hosts: Vec<String>,
    /// The copies of each packet.
    pub fanout: usize,
    sinks: Sinks,
    /// The kernel threads that do the router's work, unless the senders do it themselves.
    threads: Vec<Pid>,
    /// The kernel threads that may serve the other core.
    helpers: Vec<Pid>,
    /// Each turn goes on with the flows where the last one ended.
    position: AtomicUsize,
    programs: Ebpf,
    _smcroute: Option<Process>,
}

impl Rig {
    /// With one queue the router has a CPU to itself. With two, each CPU both sends and routes.
    pub fn new<A: Address>(
        contender: Contender,
        outputs: usize,
        queues: usize,
        sinks: Sinks,
    ) -> Result<Self> {
        Self::build::<A>("src: S R1.in;", contender, (outputs, queues), sinks)
    }

    /// The host `Twin` reaches the router by a second input, to which the sources' route leads too.
    pub fn with_second_input<A: Address>(
        contender: Contender,
        outputs: usize,
        queues: usize,
    ) -> Result<Self> {
        let inputs = "src: S R1.in; twin: Twin R1.twin;";
        let mut rig = Self::build::<A>(inputs, contender, (outputs, queues), Sinks::Cheapest)?;
        let (router, sources) = (rig.lab.node("R1"), load::sources::<A>());
        router.set_gro("twin", true);
        router.ip(&format!("route replace {sources} nexthop dev in nexthop dev twin"));
        rig.threads.extend((queues == 1).then(|| start_thread(&rig.lab, "twin")).transpose()?);
        Ok(rig)
    }

    /// The only output is the underlay of an overlay, and its sink stands for all the peers. The
    /// bridge floods to a VXLAN device.
    pub fn with_peers(contender: Contender, peers: &[Ipv4Addr]) -> Result<Self> {
        let mut rig = Self::new::<Ipv4Addr>(contender, 1, 1, Sinks::Cheapest)?;
        let (router, gateway) = (rig.lab.node("R1"), rig.lab.address::<Ipv4Addr>("H0"));
        // Like a NIC, it has a ring for each CPU.
        for (side, [node, device]) in [("rx", ["H0", "eth0"]), ("tx", ["R1", "out0"])] {
            rig.lab.node(node).run("ethtool", &["-L", device, side, "2"], "");
        }
        let mac = rig.lab.node("H0").mac("eth0").map(|byte| format!("{byte:02x}")).join(":");
        router.ip(&format!(
            "link set dev out0 nomaster; neighbor replace {gateway} lladdr {mac} dev out0; route add 10.60.0.0/16 via {gateway}"
        ));
        if contender == Contender::Bridge {
            router.ip("link add name mesh master br type vxlan id 103 dstport 4789 nolearning; link set dev mesh addrgenmode none up");
            let entries = peers
                .iter()
                .map(|peer| format!("fdb append 00:00:00:00:00:00 dev mesh dst {peer}\n"));
            router.run("bridge", &["-batch", "-"], &String::from_iter(entries));
        } else {
            let (router, group) = (&rig.lab["R1"], Ipv4Addr::group(0));
            router.edit_config(|text| text.replace("\"out0\"", "\"mesh\""));
            router.set("mesh", &format!("static-groups = ['{group}']"));
            router.reconfigure("mesh", &format!("peers = {}", serde_json::json!(peers)));
        }
        rig.fanout = peers.len();
        Ok(rig)
    }

    fn build<A: Address>(
        inputs: &str,
        contender: Contender,
        (outputs, queues): (usize, usize),
        sinks: Sinks,
    ) -> Result<Self> {
        let hosts: Vec<_> = (0..outputs).map(|n| format!("H{n}")).collect();
        let links: String = (0..outputs).map(|n| format!("l{n}: R1.out{n} H{n};")).collect();
        let lab = Lab::new(&format!("{inputs} {links}"), Datapath::Auto);
        let (router, output_names) =
            (lab.node("R1"), (0..outputs).map(|n| format!("out{n}")).collect::<Vec<_>>());
        for port in lab.topology.ports.iter().filter(|_| queues > 1) {
            let count = queues.to_string();
            lab.node(&port.node).run(
                "ethtool",
                &["-L", &port.interface, "rx", &count, "tx", &count],
                "",
            );
        }
        for sender in lab.topology.hosts().filter(|host| !hosts.contains(&host.node)) {
            lab.node(&sender.node).set_checksum_offload("eth0", false);
        }
        router.set_gro("in", true);
        router.ip(&format!("route add {} dev in", load::sources::<A>()));

        let mut programs = reference_programs(outputs)?;
        let sink = match sinks {
            Sinks::Cheapest if !contender.is_xdp() => Some("tc_sink"),
            Sinks::Cheapest | Sinks::Xdp | Sinks::AllButTwo => Some("xdp_sink"),
            Sinks::Batches => Some("batch_sink"),
            Sinks::Hosts => None,
        };
        for (rest, host) in hosts.iter().map(|host| lab.node(host)).rev().enumerate() {
            let sink = sink.filter(|_| sinks != Sinks::AllButTwo || rest >= 2);
            if let Some(sink) = sink {
                host.enter(|| attach(&mut programs, sink, "eth0"))?;
            }
            if contender.is_xdp() && sink != Some("xdp_sink") {
                host.set_gro("eth0", true);
            }
        }
        match contender {
            Contender::OneMac => {
                let set = |name| format!("link set dev {name} address 02:00:00:00:00:01;");
                router.ip(&String::from_iter(output_names.iter().map(set)));
            }
            Contender::SharedXdp => {
                lab["R1"].set("in", &format!("copy-cpus = [{SENDER_CPU}, {ROUTER_CPU}]"))
            }
            Contender::Batches => lab["R1"].set("in", "batch = true"),
            Contender::BatchingBridge => {
                router.run("ethtool", &["-K", "in", "rx-udp-gro-forwarding", "on"], "");
            }
            _ => {}
        }
        let mut smcroute = None;
        match contender {
            Contender::Limit | Contender::HookedLimit => {
                let indexes: Vec<_> = output_names.iter().map(|name| router.index(name)).collect();
                router.enter(|| {
                    broadcast(&mut programs, &indexes, contender == Contender::HookedLimit)
                })?;
            }
            Contender::Bridge | Contender::BatchingBridge => {
                make_bridge(&lab, "br", &[output_names, vec!["in".into()]].concat())
            }
            Contender::SplitBridge => make_split_bridge(&lab, &output_names, SENDER_CPU),
            Contender::Smcroute => smcroute = Some(start_smcroute::<A>(&lab, "in", &output_names)?),
            Contender::Xdp | Contender::SharedXdp | Contender::OneMac | Contender::Batches => {
                start_hpim::<A>(&lab, "xdp", &hosts)
            }
            Contender::Tc => start_hpim::<A>(&lab, "tc", &hosts),
        }
        let threads = Vec::from_iter((queues == 1).then(|| start_thread(&lab, "in")).transpose()?);
        Ok(Self {
            contender,
            lab,
            hosts,
            fanout: outputs,
            threads,
            helpers: ["cpumap/", "ksoftirqd/"].into_iter().flat_map(threads_named).collect(),
            position: AtomicUsize::new(0),
            programs,
            sinks,
            _smcroute: smcroute,
        })
    }

    pub fn wire(&self) -> Wire {
        self.wire_of("S")
    }

    pub fn wire_of(&self, host: &str) -> Wire {
        let wire = Wire::for_sending(self.lab.node(host), "eth0");
        // This also makes the sending CPU choose the queue.
        wire.bypass_qdisc();
        wire
    }

    /// Sends until every flow is installed, and so arrives everywhere.
    pub fn warm_up(&self, frames: &[Vec<u8>]) {
        until("all flows to be forwarded", || {
            let before = self.copies();
            load::pace(&self.wire(), frames, 100_000);
            std::thread::sleep(Duration::from_millis(50));
            let copies = (self.copies() - before) as usize;
            if copies >= frames.len() * self.fanout {
                Ok(())
            } else {
                Err((self.contender, copies))
            }
        });
        // The first packets after a flow's held ones still take TC.
        until("all flows to take their path", || {
            load::pace(&self.wire(), frames, 100_000);
            let router = Some(&self.lab["R1"]).filter(|router| router.is_running());
            let flows = router.map(|router| router.show("flows")).unwrap_or_default();
            let is_astray = |flow: &&Value| (flow["path"] == "xdp") != self.contender.is_xdp();
            let astray =
                flows.iter().find(is_astray).filter(|_| self.contender != Contender::Batches);
            astray.cloned().map_or(Ok(()), Err)
        });
    }

    /// What has arrived at all sinks.
    pub fn copies(&self) -> u64 {
        if self.sinks == Sinks::Batches {
            let map = self
                .programs
                .map("DATAGRAMS")
                .and_then(|map| PerCpuArray::<_, u64>::try_from(map).ok());
            return map.and_then(|map| map.get(&0, 0).ok()).expect("the sinks' count").iter().sum();
        }
        self.hosts.iter().map(|host| self.lab.node(host).received("eth0")).sum()
    }

    pub fn cpu_nanoseconds(&self) -> f64 {
        time_of(&self.threads)
    }

    pub fn wait_until_idle(&self) {
        self.threads.iter().copied().for_each(wait_until_idle);
    }

    /// Waits on the sender's core until nothing else has work there or on the router's, and gives the time.
    pub fn wait_for_rest(&self) -> Instant {
        const NAP: Duration = Duration::from_micros(200);
        let is_busy = || self.threads.iter().chain(&self.helpers).copied().any(is_running);
        let end = Instant::now() + LONGEST_DRAIN;
        while is_busy() && Instant::now() < end {
            std::thread::sleep(NAP);
        }
        Instant::now()
    }

    /// Gives a flow the time to be found heavy, after the pause in which the others had their turns.
    pub fn lead_in(&self, frames: &[Vec<u8>]) {
        if self.contender == Contender::Batches {
            self.measure(frames, 1, LEAD_IN);
        }
    }

    pub fn measure(&self, frames: &[Vec<u8>], senders: usize, duration: Duration) -> Sample {
        let wires: Vec<_> = (0..senders).map(|_| self.wire()).collect();
        let (copies, cpu) = (self.copies(), self.cpu_nanoseconds());
        let (position, routers) = (self.position.load(Ordering::Relaxed), &self.threads);
        let blasts: Vec<_> = std::thread::scope(|scope| {
            let send = |(cpu, wire)| {
                scope.spawn(move || {
                    load::pin(Pid::from_raw(0), cpu);
                    let blast = load::blast(wire, frames, position, duration);
                    // What still waits in the receive queue is counted, so its time must be too.
                    routers.iter().copied().for_each(wait_until_idle);
                    (blast, blast.began.elapsed())
                })
            };
            let threads: Vec<_> = (SENDER_CPU..).zip(&wires).map(send).collect();
            threads.into_iter().map(|thread| thread.join().expect("a sender")).collect()
        });
        self.position.fetch_add(blasts[0].0.sent, Ordering::Relaxed);
        let offered: usize = blasts.iter().map(|(blast, _)| blast.sent + blast.refused).sum();
        let seconds = blasts.iter().map(|(_, taken)| taken.as_secs_f64()).fold(0.0, f64::max);
        let copies = (self.copies() - copies) as f64;
        let forwarded = copies / self.fanout as f64;
        Sample {
            seconds,
            copies_per_second: copies / seconds,
            overload: offered as f64 / forwarded,
            nanoseconds_per_packet: (self.cpu_nanoseconds() - cpu) / forwarded,
        }
    }

    /// Copies for each second of the busier core's CPU time, for a rig whose copies all leave by one
    /// veth. Its ring is not emptied during a poll, so each burst's copies must fit there.
    pub fn measure_in_bursts(&self, frame: &[u8], duration: Duration) -> f64 {
        const VETH_RING: usize = 256;
        let cores = [SENDER_CPU, ROUTER_CPU].map(|cpu| {
            let names = [format!("cpumap/{cpu}/"), format!("ksoftirqd/{cpu}")];
            let own = self.threads.iter().copied().filter(|_| cpu == ROUTER_CPU);
            Vec::from_iter(names.iter().flat_map(|name| threads_named(name)).chain(own))
        });
        let (wire, burst) = (self.wire(), vec![frame.to_vec(); VETH_RING / self.fanout]);
        let (copies, before) = (self.copies(), cores.each_ref().map(|it| time_of(it)));
        load::on_senders_cpu(|| {
            let end = Instant::now() + duration;
            while Instant::now() < end {
                load::offer(&wire, &burst, burst.len());
                self.wait_for_rest();
            }
        });
        let taken = cores.iter().zip(before).map(|(core, before)| time_of(core) - before);
        (self.copies() - copies) as f64 * 1e9 / taken.fold(0.0, f64::max)
    }

    /// The time in hpim's own programs for each packet, as the kernel's statistics give it.
    pub fn program_nanoseconds(
        &self,
        frames: &[Vec<u8>],
        duration: Duration,
    ) -> Result<Option<f64>> {
        if !self.lab["R1"].is_running() {
            return Ok(None);
        }
        let total = || {
            let infos = self.lab["R1"].descriptors();
            let programs: BTreeSet<_> = infos
                .iter()
                .filter_map(|info| field(info, "prog_id:").zip(field(info, "run_time_ns:")))
                .collect();
            programs.iter().map(|(_, nanoseconds)| nanoseconds).sum::<u64>()
        };
        let _statistics = aya::sys::enable_stats(aya::sys::Stats::RunTime)?;
        let (before, copies) = (total(), self.copies());
        self.measure(frames, 1, duration);
        Ok(Some((total() - before) as f64 * self.fanout as f64 / (self.copies() - copies) as f64))
    }
}

/// Lets the rigs take turns, and gives the samples of each. Each round begins with another one.
pub fn race<R, S>(rigs: &[R], rounds: usize, mut measure: impl FnMut(&R) -> S) -> Vec<Vec<S>> {
    let mut samples = Vec::from_iter(rigs.iter().map(|_| Vec::new()));
    for index in (0..rounds).flat_map(|round| round..round + rigs.len()) {
        samples[index % rigs.len()].push(measure(&rigs[index % rigs.len()]));
    }
    samples
}

/// Of the copies a second, round by round.
pub fn ratio(a: &[Sample], b: &[Sample]) -> Summary {
    Summary::of_ratios(a, b, |it| it.copies_per_second)
}

fn time_of(threads: &[Pid]) -> f64 {
    threads.iter().filter_map(|thread| cpu_nanoseconds(format!("/proc/{thread}").as_ref())).sum()
}

fn is_running(thread: Pid) -> bool {
    fs::read_to_string(format!("/proc/{thread}/stat")).is_ok_and(|stat| stat.contains(") R "))
}

fn wait_until_idle(thread: Pid) {
    let end = Instant::now() + LONGEST_DRAIN;
    while is_running(thread) && Instant::now() < end {}
}

fn threads_named(start: &str) -> BTreeSet<Pid> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let ids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let has_name = |id: &i32| {
        fs::read_to_string(format!("/proc/{id}/comm")).is_ok_and(|name| name.starts_with(start))
    };
    ids.filter(has_name).map(Pid::from_raw).collect()
}

/// Moves the work on an input into a kernel thread, on the router's CPU.
fn start_thread(lab: &Lab, input: &str) -> Result<Pid> {
    let threads = || threads_named(&format!("napi/{input}-"));
    let before = threads();
    lab.node("R1").set_attribute(input, "threaded", "1");
    let thread = *threads().difference(&before).next().context("no NAPI thread has started")?;
    load::pin(thread, ROUTER_CPU);
    Ok(thread)
}
