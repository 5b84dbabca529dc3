//! One contender between a sender and its sinks.

use std::collections::BTreeSet;
use std::fs;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use aya::maps::DevMap;
use aya::programs::{SchedClassifier, TcAttachType, Xdp, XdpMode, tc};
use aya::{Ebpf, EbpfLoader};
use hpim_lab::{Datapath, Lab, Numbering, Process, Wire, eventually, target_dir, until};
use hpim_proto::Address;
use nix::unistd::Pid;
use serde::Serialize;

use super::{cpu_nanoseconds, field, load};

const ROUTER_CPU: usize = 1;
const SENDER_CPU: usize = 0;
/// The kernel's multicast routing has 32 interfaces, and one is the input.
const MOST_KERNEL_OUTPUTS: usize = 31;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Contender {
    Limit,
    Xdp,
    Tc,
    Bridge,
    Smcroute,
}

pub fn has_kernel_routing() -> bool {
    ["/proc/net/ip_mr_vif", "/proc/net/ip6_mr_vif"]
        .iter()
        .all(|file| fs::exists(file).unwrap_or(false))
}

impl Contender {
    pub fn all(outputs: usize) -> Vec<Self> {
        let kernel =
            (has_kernel_routing() && outputs <= MOST_KERNEL_OUTPUTS).then_some(Self::Smcroute);
        [Self::Limit, Self::Xdp, Self::Tc, Self::Bridge].into_iter().chain(kernel).collect()
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Limit => "XDP limit",
            Self::Xdp => "hpim on XDP",
            Self::Tc => "hpim on TC",
            Self::Bridge => "Linux bridge",
            Self::Smcroute => "smcroute",
        }
    }

    fn is_xdp(self) -> bool {
        matches!(self, Self::Limit | Self::Xdp)
    }
}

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
            Contender::Limit => {
                let mut map: DevMap<_> =
                    programs.map_mut("OUTPUTS").context("no devmap")?.try_into()?;
                let indexes: Vec<_> = output_names.iter().map(|name| router.index(name)).collect();
                router.enter(|| {
                    (0..).zip(indexes).try_for_each(|(key, index)| map.set(key, index, None, 0))
                })?;
                router.enter(|| attach(&mut programs, "broadcast", "in"))?;
            }
            Contender::Bridge => {
                let ports: String = lab
                    .topology
                    .ports_of("R1")
                    .map(|port| format!("link set dev {} master br;", port.interface))
                    .collect();
                // Bridge netfilter, where the kernel has it, would slow the bridge unfairly.
                for table in ["arp", "ip", "ip6"]
                    .into_iter()
                    .filter(|_| fs::exists("/proc/sys/net/bridge").unwrap_or(false))
                {
                    router.sysctl(&format!("bridge/bridge-nf-call-{table}tables"), "0");
                }
                router.ip(&format!("link add name br type bridge mcast_snooping 0; link set dev br addrgenmode none up; {ports}"));
            }
            Contender::Smcroute => smcroute = Some(start_smcroute::<A>(&lab, &output_names)?),
            Contender::Xdp | Contender::Tc => {
                let datapath = if contender == Contender::Xdp { "xdp" } else { "tc" };
                lab["R1"].edit_config(|text| text.replace("auto", datapath));
                ["source-active = \"24h\"", "query-interval = \"8h\""]
                    .iter()
                    .for_each(|timer| lab["R1"].set("timers", timer));
                lab.start();
                hosts.iter().for_each(|host| load::join_all::<A>(&lab, host));
                eventually(|| lab["R1"].show("groups").len(), outputs * load::GROUPS as usize);
            }
        }
        let thread = (queues == 1).then(|| start_thread(&lab)).transpose()?;
        Ok(Self { contender, lab, hosts, thread, _programs: programs, _smcroute: smcroute })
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
        let (copies, cpu, start) = (self.copies(), self.cpu_nanoseconds(), Instant::now());
        let offered: u64 = std::thread::scope(|scope| {
            let send = |(cpu, wire)| {
                scope.spawn(move || {
                    load::pin(Pid::from_raw(0), cpu);
                    load::blast(wire, frames, duration)
                })
            };
            let threads: Vec<_> = (SENDER_CPU..).zip(&wires).map(send).collect();
            threads.into_iter().map(|thread| thread.join().expect("a sender")).sum()
        });
        let seconds = duration.min(start.elapsed()).as_secs_f64();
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

fn attach(programs: &mut Ebpf, name: &str, interface: &str) -> Result<()> {
    let program = programs.program_mut(name).context("no such program")?;
    let loaded = program.fd().is_ok();
    if name == "tc_sink" {
        let program: &mut SchedClassifier = program.try_into()?;
        (!loaded).then(|| program.load()).transpose()?;
        tc::qdisc_add_clsact(interface)?;
        program.attach(interface, TcAttachType::Ingress)?;
    } else {
        let program: &mut Xdp = program.try_into()?;
        (!loaded).then(|| program.load()).transpose()?;
        program.attach(interface, XdpMode::Driver)?;
    }
    Ok(())
}

fn start_smcroute<A: Address>(lab: &Lab, outputs: &[String]) -> Result<Process> {
    let (folder, outputs) = (&lab["R1"].folder, outputs.join(" "));
    let routes: String = (0..load::GROUPS)
        .map(|group| format!("mroute from in group {} to {outputs}\n", A::group(group)))
        .collect();
    fs::write(folder.join("smcroute.conf"), routes)?;
    let mut command = lab.node("R1").command("smcrouted");
    command
        .args(["-n", "-c", "0", "-l", "err"])
        .current_dir(folder)
        .args(["-f", "smcroute.conf", "-P"])
        .arg(folder.join("pid"));
    Ok(Process::spawn(command.arg("-u").arg(folder.join("smcroute.sock")).stdout(Stdio::null())))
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
