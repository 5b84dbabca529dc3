//! What is compared, and how each is made to forward from `in` to all outputs.

use std::fs;
use std::process::Stdio;

use anyhow::{Context, Result};
use aya::maps::DevMap;
use aya::programs::{Program, SchedClassifier, TcAttachType, Xdp, XdpMode, tc};
use aya::{Ebpf, EbpfLoader};
use hpim_lab::{Lab, Numbering, Process, eventually, target_dir};
use hpim_proto::Address;
use serde::Serialize;

use super::load;

/// The kernel's multicast routing has 32 interfaces, and one is the input.
const MOST_KERNEL_OUTPUTS: usize = 31;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Contender {
    Limit,
    /// The limit, with a program on each copy that does nothing.
    HookedLimit,
    Xdp,
    /// hpim on XDP, with `copy-cpus` naming both cores.
    SharedXdp,
    /// hpim on XDP, with one MAC on all outputs.
    OneMac,
    /// hpim on XDP, with `batch = true`.
    Batches,
    Tc,
    Bridge,
    /// Two bridges with half of the outputs each. RPS runs the second on the other core.
    SplitBridge,
    /// The bridge, with the offloads that `batch = true` switches on.
    BatchingBridge,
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
        [Self::Limit, Self::HookedLimit, Self::Xdp, Self::OneMac, Self::Tc, Self::Bridge]
            .into_iter()
            .chain(kernel)
            .collect()
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Limit => "XDP limit",
            Self::HookedLimit => "Hooked limit",
            Self::Xdp => "hpim on XDP",
            Self::SharedXdp => "hpim, two cores",
            Self::SplitBridge => "Bridge, two cores",
            Self::OneMac => "With one MAC",
            Self::Batches => "hpim, batches",
            Self::BatchingBridge => "Bridge, batches",
            Self::Tc => "hpim on TC",
            Self::Bridge => "Linux bridge",
            Self::Smcroute => "smcroute",
        }
    }

    pub fn is_xdp(self) -> bool {
        matches!(
            self,
            Self::Limit
                | Self::HookedLimit
                | Self::Xdp
                | Self::SharedXdp
                | Self::OneMac
                | Self::Batches
        )
    }
}

pub fn reference_programs(outputs: usize) -> Result<Ebpf> {
    let object = target_dir().join("ebpf/bpfel-unknown-none/release/reference");
    Ok(EbpfLoader::new().btf(None).map_max_entries("OUTPUTS", outputs as u32).load_file(object)?)
}

pub fn attach(programs: &mut Ebpf, name: &str, interface: &str) -> Result<()> {
    let program = programs.program_mut(name).context("no such program")?;
    let loaded = program.fd().is_ok();
    if matches!(program, Program::SchedClassifier(_)) {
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

pub fn start_smcroute<A: Address>(lab: &Lab, input: &str, outputs: &[String]) -> Result<Process> {
    let (folder, outputs) = (&lab["R1"].folder, outputs.join(" "));
    let routes: String = (0..load::GROUPS)
        .map(|group| format!("mroute from {input} group {} to {outputs}\n", A::group(group)))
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

/// Runs in the router's namespace.
pub fn broadcast(programs: &mut Ebpf, outputs: &[u32], hooked: bool) -> Result<()> {
    let empty: &mut Xdp =
        programs.program_mut("empty_copy").context("no such program")?.try_into()?;
    empty.load()?;
    let hook = Some(empty.fd()?.try_clone()?).filter(|_| hooked);
    let mut map: DevMap<_> = programs.map_mut("OUTPUTS").context("no devmap")?.try_into()?;
    (0..).zip(outputs).try_for_each(|(key, &index)| map.set(key, index, hook.as_ref(), 0))?;
    attach(programs, "broadcast", "in")
}

pub fn make_bridge(lab: &Lab, name: &str, ports: &[String]) {
    let router = lab.node("R1");
    // Bridge netfilter, where the kernel has it, would slow the bridge unfairly.
    if fs::exists("/proc/sys/net/bridge").unwrap_or(false) {
        for table in ["arp", "ip", "ip6"] {
            router.sysctl(&format!("bridge/bridge-nf-call-{table}tables"), "0");
        }
    }
    router.ip(&format!(
        "link add name {name} type bridge mcast_snooping 0; link set dev {name} addrgenmode none up"
    ));
    router
        .ip(&String::from_iter(ports.iter().map(|it| format!("link set dev {it} master {name};"))));
}

/// This keeps a flow in order. Spreading its packets over receive queues would not.
pub fn make_split_bridge(lab: &Lab, outputs: &[String], other_cpu: usize) {
    let (router, (near, far)) = (lab.node("R1"), outputs.split_at(outputs.len() / 2));
    router.ip("link add name near type veth peer name far;
        link set dev near addrgenmode none up; link set dev far addrgenmode none up");
    router.set_attribute("far", "queues/rx-0/rps_cpus", &format!("{:x}", 1 << other_cpu));
    make_bridge(lab, "br0", &[near, &["in".into(), "near".into()]].concat());
    make_bridge(lab, "br1", &[far, &["far".into()]].concat());
}

pub fn start_hpim<A: Address>(lab: &Lab, datapath: &str, hosts: &[String]) {
    let router = &lab["R1"];
    router.edit_config(|text| text.replace("auto", datapath));
    router.set("timers", "source-active = \"24h\"");
    router.set("timers", "query-interval = \"8h\"");
    router.set("timers", "restart-grace = \"1h\"");
    lab.start();
    hosts.iter().for_each(|host| load::join_all::<A>(lab, host));
    eventually(|| router.show("groups").len(), hosts.len() * load::GROUPS as usize);
}
