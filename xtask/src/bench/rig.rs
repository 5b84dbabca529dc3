//! One contender between a sender and its sinks.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use aya::{Ebpf, EbpfLoader};
use hpim_lab::{Datapath, Lab, Process, Wire, target_dir, until};
use hpim_proto::Address;
use nix::unistd::Pid;

use super::contenders::{Contender, attach, broadcast, make_bridge, start_hpim, start_smcroute};
use super::{cpu_nanoseconds, field, load};

const ROUTER_CPU: usize = 1;
const SENDER_CPU: usize = 0;
const LONGEST_DRAIN: Duration = Duration::from_secs(1);

pub struct Sample {
    pub copies_per_second: f64,
    /// Packets offered for each one that was forwarded. Above 1, the router is the bottleneck.
    pub overload: f64,
    /// The router's and the sinks' CPU time for each packet forwarded.
    pub nanoseconds_per_packet: f64,
}

pub struct Rig {
    pub contender: Contender,
    lab: Lab,
    hosts: Vec<String>,
    /// The kernel thread that does the router's work, unless the senders do it themselves.
    thread: Option<Pid>,
    /// Each turn goes on with the flows where the last one ended.
    position: Cell<usize>,
    _programs: Ebpf,
    _smcroute: Option<Process>,
}

impl Rig {
    /// With one queue the router has a CPU to itself. With two, each CPU both sends and routes.
    pub fn new<A: Address>(
        contender: Contender,
        outputs: usize,
        queues: usize,
        xdp_sinks: bool,
    ) -> Result<Self> {
        let hosts: Vec<_> = (0..outputs).map(|n| format!("H{n}")).collect();
        let links: String = (0..outputs).map(|n| format!("l{n}: R1.out{n} H{n};")).collect();
        let lab = Lab::new(&format!("src: S R1.in; {links}"), Datapath::Auto);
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
        lab.node("S").set_checksum_offload("eth0", false);
        router.set_gro("in", true);
        router.ip(&format!("route add {} dev in", load::sources::<A>()));

        let object = target_dir().join("ebpf/bpfel-unknown-none/release/reference");
        let mut programs = EbpfLoader::new()
            .btf(None)
            .map_max_entries("OUTPUTS", outputs as u32)
            .load_file(object)?;
        let sink = if contender.is_xdp() || xdp_sinks { "xdp_sink" } else { "tc_sink" };
        hosts
            .iter()
            .try_for_each(|host| lab.node(host).enter(|| attach(&mut programs, sink, "eth0")))?;
        let mut smcroute = None;
        match contender {
            Contender::Limit | Contender::HookedLimit => {
                let indexes: Vec<_> = output_names.iter().map(|name| router.index(name)).collect();
                router.enter(|| {
                    broadcast(&mut programs, &indexes, contender == Contender::HookedLimit)
                })?;
            }
            Contender::Bridge => make_bridge(&lab),
            Contender::Smcroute => smcroute = Some(start_smcroute::<A>(&lab, &output_names)?),
            Contender::Xdp => start_hpim::<A>(&lab, "xdp", &hosts),
            Contender::Tc => start_hpim::<A>(&lab, "tc", &hosts),
        }
        let thread = (queues == 1).then(|| start_thread(&lab)).transpose()?;
        Ok(Self {
            contender,
            lab,
            hosts,
            thread,
            position: Cell::new(0),
            _programs: programs,
            _smcroute: smcroute,
        })
    }

    fn wire(&self) -> Wire {
        let wire = Wire::for_sending(self.lab.node("S"), "eth0");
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
            if copies >= frames.len() * self.hosts.len() {
                Ok(())
            } else {
                Err((self.contender, copies))
            }
        });
        // The first packet after a flow's held ones still takes TC.
        load::pace(&self.wire(), frames, 100_000);
        if self.lab["R1"].is_running() {
            let flows = self.lab["R1"].show("flows");
            assert!(
                flows.len() >= frames.len()
                    && flows.iter().all(|flow| (flow["path"] == "xdp") == self.contender.is_xdp())
            );
        }
    }

    /// What has arrived at all sinks.
    fn copies(&self) -> u64 {
        self.hosts.iter().map(|host| self.lab.node(host).received("eth0")).sum()
    }

    fn cpu_nanoseconds(&self) -> f64 {
        self.thread
            .and_then(|thread| cpu_nanoseconds(format!("/proc/{thread}").as_ref()))
            .unwrap_or(0.0)
    }

    pub fn measure(&self, frames: &[Vec<u8>], senders: usize, duration: Duration) -> Sample {
        let wires: Vec<_> = (0..senders).map(|_| self.wire()).collect();
        let (copies, cpu) = (self.copies(), self.cpu_nanoseconds());
        let (position, thread) = (self.position.get(), self.thread);
        let blasts: Vec<_> = std::thread::scope(|scope| {
            let send = |(cpu, wire)| {
                scope.spawn(move || {
                    load::pin(Pid::from_raw(0), cpu);
                    let blast = load::blast(wire, frames, position, duration);
                    // What still waits in the receive queue is counted, so its time must be too.
                    thread.into_iter().for_each(wait_until_idle);
                    (blast, blast.began.elapsed())
                })
            };
            let threads: Vec<_> = (SENDER_CPU..).zip(&wires).map(send).collect();
            threads.into_iter().map(|thread| thread.join().expect("a sender")).collect()
        });
        self.position.set(position + blasts[0].0.sent);
        let offered: usize = blasts.iter().map(|(blast, _)| blast.sent + blast.refused).sum();
        let seconds = blasts.iter().map(|(_, taken)| taken.as_secs_f64()).fold(0.0, f64::max);
        let copies = (self.copies() - copies) as f64;
        let forwarded = copies / self.hosts.len() as f64;
        Sample {
            copies_per_second: copies / seconds,
            overload: offered as f64 / forwarded,
            nanoseconds_per_packet: (self.cpu_nanoseconds() - cpu) / forwarded,
        }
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
        Ok(Some(
            (total() - before) as f64 * self.hosts.len() as f64 / (self.copies() - copies) as f64,
        ))
    }
}

fn wait_until_idle(thread: Pid) {
    let is_running = || {
        fs::read_to_string(format!("/proc/{thread}/stat")).is_ok_and(|stat| stat.contains(") R "))
    };
    let end = Instant::now() + LONGEST_DRAIN;
    while is_running() && Instant::now() < end {}
}

/// Moves the work on the router's input into a kernel thread, on the router's CPU.
fn start_thread(lab: &Lab) -> Result<Pid> {
    let threads = || -> Result<BTreeSet<i32>> {
        let ids = fs::read_dir("/proc")?
            .flatten()
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        Ok(ids
            .filter(|id| {
                fs::read_to_string(format!("/proc/{id}/comm"))
                    .is_ok_and(|name| name.starts_with("napi/in-"))
            })
            .collect())
    };
    let (before, sysfs) = (threads()?, lab.folder.join("sys"));
    fs::create_dir(&sysfs)?;
    lab.node("R1").enter(|| {
        nix::mount::mount(
            Some("sysfs"),
            &sysfs,
            Some("sysfs"),
            nix::mount::MsFlags::empty(),
            None::<&str>,
        )
    })?;
    fs::write(sysfs.join("class/net/in/threaded"), "1")?;
    nix::mount::umount(&sysfs)?;
    let thread = Pid::from_raw(
        *threads()?.difference(&before).next().context("no NAPI thread has started")?,
    );
    load::pin(thread, ROUTER_CPU);
    Ok(thread)
}
