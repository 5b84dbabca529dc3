//! The benchmarks. `docs/performance.md` has the method.

mod batches;
mod changes;
mod chart;
mod contenders;
mod control;
mod crowds;
mod forwarding;
pub mod instructions;
mod latency;
mod load;
mod lossless;
mod monitors;
mod overlay;
mod protection;
mod providers;
mod rig;
mod rules;
mod sockets;
mod turns;

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use hpim_lab::target_dir;
use serde::Serialize;
use serde_json::json;

#[derive(clap::Args)]
pub struct Options {
    #[arg(value_enum, default_value = "all")]
    part: Part,
    /// Instead count instructions under emulation, also for the kernel's routing and on a trunk
    #[arg(long, conflicts_with_all = ["part", "quick", "outputs", "rounds"])]
    pub instructions: bool,
    /// Only 64-byte IPv4 frames of one flow, and only 10,000 trees
    #[arg(long)]
    quick: bool,
    /// The numbers of outputs to compare at
    #[arg(long, value_delimiter = ',', default_value = "1,4,8,32", value_parser = clap::value_parser!(u8).range(1..=200))]
    outputs: Vec<u8>,
    /// How often each contender is measured in each case
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Part {
    All,
    /// The highest rate without loss, on one core and on two
    Lossless,
    /// One core under overload, against the limit of XDP
    Forwarding,
    /// One flow to the peers of an overlay, against the kernel's VXLAN
    Overlay,
    /// What `batch = true` gains and costs
    Batches,
    /// Speed and latency into UDP sockets
    Sockets,
    /// Channel changes, and flows that open at a high rate
    Changes,
    Control,
    /// From a join to the report that a provider gets
    Providers,
    /// What rules cost, and how well a limit holds
    Rules,
    /// What each monitor costs its flow
    Monitors,
    /// What a merge of two inputs costs
    Protection,
    /// The longest turn of the controller's loop
    Turns,
    /// Many interfaces, with many trees, hosts or rules
    Crowds,
}

pub fn packages() -> &'static [&'static str] {
    if contenders::has_kernel_routing() { &["ethtool", "smcroute"] } else { &["ethtool"] }
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Summary {
    pub median: f64,
    pub min: f64,
    pub max: f64,
    pub p99: f64,
}

impl Summary {
    pub fn of(samples: impl IntoIterator<Item = f64>) -> Self {
        let mut sorted: Vec<_> = samples.into_iter().collect();
        sorted.sort_by(f64::total_cmp);
        let at = |share: f64| sorted[((sorted.len() - 1) as f64 * share).round() as usize];
        Self { median: at(0.5), min: at(0.0), max: at(1.0), p99: at(0.99) }
    }

    /// Of `a` over `b`, round by round, so that the machine's drift cancels out.
    pub fn of_ratios<S>(a: &[S], b: &[S], figure: impl Fn(&S) -> f64) -> Self {
        Self::of(a.iter().zip(b).map(|(a, b)| figure(a) / figure(b)))
    }
}

/// A number from a descriptor's `fdinfo`.
fn field(info: &str, name: &str) -> Option<u64> {
    info.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok())
}

/// The CPU time of a thread, given its folder in `/proc`.
fn cpu_nanoseconds(thread: &Path) -> Option<f64> {
    fs::read_to_string(thread.join("schedstat")).ok()?.split(' ').next()?.parse().ok()
}

/// Whether the kernel zeroes each page that it hands out, as it does for each copy on XDP.
fn clears_pages() -> Option<bool> {
    let words = fs::read_to_string("/proc/cmdline").ok()?;
    let given = words.split_whitespace().filter_map(|it| it.strip_prefix("init_on_alloc="));
    given.map(|value| value == "1").next_back().or_else(|| {
        let release = fs::read_to_string("/proc/sys/kernel/osrelease").ok()?;
        let files = ["/proc/config.gz".into(), format!("/boot/config-{}", release.trim())];
        let config = Command::new("zcat").arg("-f").args(files).output().ok()?.stdout;
        let config = String::from_utf8(config).ok().filter(|text| !text.is_empty())?;
        Some(config.contains("CONFIG_INIT_ON_ALLOC_DEFAULT_ON=y"))
    })
}

pub fn run(options: &Options) -> Result<()> {
    let folder = target_dir().join("bench");
    fs::create_dir_all(&folder)?;
    let cpu = fs::read_to_string("/proc/cpuinfo")?;
    let machine = json!({
        "kernel": fs::read_to_string("/proc/sys/kernel/osrelease")?.trim(),
        "cpu": cpu.lines().find_map(|line| Some(line.strip_prefix("model name")?.trim_start_matches(['\t', ':', ' ']))),
        "init_on_alloc": clears_pages(),
        "cpus": std::thread::available_parallelism()?,
    });
    let save = |name: &str, results| {
        fs::write(
            folder.join(name),
            format!("{:#}\n", json!({ "machine": machine, "results": results })),
        )
    };
    let is_wanted = |part| [Part::All, part].contains(&options.part);
    if is_wanted(Part::Lossless) {
        let results = lossless::run(options)?;
        fs::write(folder.join("forwarding.svg"), chart::draw(&results.cases))?;
        save("lossless.json", json!(results))?;
    }
    if is_wanted(Part::Forwarding) {
        save("forwarding.json", json!(forwarding::run(options)?))?;
    }
    if is_wanted(Part::Overlay) {
        save("overlay.json", overlay::run(options.rounds.into())?)?;
    }
    if is_wanted(Part::Batches) {
        save("batches.json", batches::run(options)?)?;
    }
    if is_wanted(Part::Sockets) {
        save("sockets.json", sockets::run(options.rounds.into())?)?;
    }
    if is_wanted(Part::Changes) {
        save("changes.json", changes::run())?;
    }
    if is_wanted(Part::Control) {
        save("control.json", control::run(options.quick))?;
    }
    if is_wanted(Part::Providers) {
        save("providers.json", providers::run())?;
    }
    if is_wanted(Part::Rules) {
        save("rules.json", rules::run(options.rounds.into())?)?;
    }
    if is_wanted(Part::Monitors) {
        save("monitors.json", monitors::run(options.rounds.into())?)?;
    }
    if is_wanted(Part::Protection) {
        save("protection.json", protection::run(options.rounds.into())?)?;
    }
    if is_wanted(Part::Turns) {
        save("turns.json", turns::run(options.quick))?;
    }
    if is_wanted(Part::Crowds) {
        save("crowds.json", crowds::run(options.quick))?;
    }
    println!("\nThe results are in {}", folder.display());
    Ok(())
}
