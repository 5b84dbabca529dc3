//! Loading the embedded eBPF object.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};
use std::os::fd::AsFd;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail};
use aya::maps::{Map, MapData, MapInfo};
use aya::programs::{SchedClassifier, Xdp};
use aya::util::KernelVersion;
use aya::{Ebpf, EbpfLoader};
use tracing::debug;

use crate::stored_maps::MAPS;

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/hpim-ebpf.o"));

/// The maps whose size follows `limits.flows`. The first can be made anew from the second, so when
/// the maps grow, its pin is replaced first.
pub const FLOW_MAPS: [&str; 2] = ["OVERFLOW", "FLOWS"];

/// Loads the programs. A map that is pinned at its path in `pins` is taken over, or else pinned there.
pub fn load(flow_capacity: u32, pins: &BTreeMap<&str, PathBuf>) -> Result<Ebpf> {
    try_load(flow_capacity, pins).map_err(|error| {
        debug!("{error:#}");
        anyhow!(explain(&format!("{error:#}"), KernelVersion::current().ok()))
    })
}

/// The verifier's log can have thousands of lines, so it goes to the debug log alone.
fn explain(error: &str, kernel: Option<KernelVersion>) -> String {
    match kernel.filter(|&kernel| kernel < KernelVersion::new(6, 1, 0)) {
        Some(kernel) => {
            format!("Linux {kernel} cannot load the forwarding plane; hpim needs 6.1 or later")
        }
        None => format!(
            "cannot load the forwarding plane: {}; --log-level debug shows more",
            error
                .lines()
                .next()
                .and_then(|line| line.split(". Verifier").next())
                .unwrap_or_default()
        ),
    }
}

/// Whether the kernel has the fix for CVE-2024-49978. Without it, segmenting an `rx-gro-list` batch
/// that a program has pulled into one buffer crashes the kernel.
fn may_flatten(kernel: KernelVersion) -> bool {
    let fixed = |minor, patch| {
        (KernelVersion::new(6, minor, patch)..KernelVersion::new(6, minor + 1, 0)).contains(&kernel)
    };
    fixed(1, 113) || fixed(6, 55) || kernel >= KernelVersion::new(6, 11, 3)
}

fn try_load(flow_capacity: u32, pins: &BTreeMap<&str, PathBuf>) -> Result<Ebpf> {
    let may_flatten = u8::from(KernelVersion::current().is_ok_and(may_flatten));
    let pinned = pins.get("FLOWS").and_then(|path| MapInfo::from_pin(path).ok());
    let flow_capacity = pinned.map_or(flow_capacity, |table| table.max_entries());
    let mut loader = EbpfLoader::new();
    loader.override_global("FLOW_TABLE_LEN", &flow_capacity, true);
    loader.btf(None).override_global("MAY_FLATTEN", &may_flatten, true);
    for name in FLOW_MAPS {
        loader.map_max_entries(name, flow_capacity);
    }
    loader.map_max_entries("COPY_CPUS", crate::cpus::possible());
    for (name, path) in pins {
        loader.map_pin_path(name, path);
    }
    let mut ebpf = loader.load(OBJECT)?;
    // These show at once whether the kernel will do. The rest load when an interface needs them.
    xdp(&mut ebpf, "hpim_xdp_copy")?;
    classifier(&mut ebpf, "hpim_eth_in")?;
    Ok(ebpf)
}

/// Loads the programs that would otherwise wait until an interface needs them.
pub fn load_the_rest(ebpf: &mut Ebpf) -> Result<()> {
    xdp(ebpf, "hpim_xdp")?;
    ["hpim_eth_out", "hpim_ip_in", "hpim_ip_out"]
        .iter()
        .try_for_each(|name| classifier(ebpf, name).map(drop))
}

/// Equal for two loads, by any controllers, whose programs have the same code and pinned maps.
pub fn fingerprint(ebpf: &Ebpf) -> Result<u64> {
    fingerprint_without(ebpf, &[])
}

/// The same for programs that look no flow up, and so need not be replaced when the maps grow.
pub fn fingerprint_without_flows(ebpf: &Ebpf) -> Result<u64> {
    fingerprint_without(ebpf, &FLOW_MAPS)
}

fn fingerprint_without(ebpf: &Ebpf, left_out: &[&str]) -> Result<u64> {
    let mut hasher = DefaultHasher::new();
    hasher.write(OBJECT);
    for stored in
        MAPS.iter().filter(|it| ebpf.map(it.name).is_some() && !left_out.contains(&it.name))
    {
        hasher.write_u32(map(ebpf, stored.name)?.info()?.id());
    }
    Ok(hasher.finish())
}

/// Gives a second descriptor of a map. The object keeps the first, for programs that load later.
pub fn map(ebpf: &Ebpf, name: &str) -> Result<MapData> {
    match ebpf.map(name) {
        Some(
            Map::Array(data)
            | Map::CpuMap(data)
            | Map::HashMap(data)
            | Map::LruHashMap(data)
            | Map::PerCpuArray(data)
            | Map::PerCpuHashMap(data)
            | Map::RingBuf(data)
            | Map::ArrayOfMaps(data),
        ) => Ok(MapData::from_fd(data.fd().as_fd().try_clone_to_owned()?)?),
        _ => bail!("the eBPF object lacks the map {name}"),
    }
}

pub fn xdp<'a>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut Xdp> {
    let program: &mut Xdp =
        ebpf.program_mut(name).context("the eBPF object lacks an XDP program")?.try_into()?;
    if program.fd().is_err() {
        program.load()?;
    }
    Ok(program)
}

pub fn classifier<'a>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut SchedClassifier> {
    let program: &mut SchedClassifier =
        ebpf.program_mut(name).context("the eBPF object lacks a TC program")?.try_into()?;
    if program.fd().is_err() {
        program.load()?;
    }
    Ok(program)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_fixed_kernels_flatten_batches() {
        let flattens = |(minor, patch)| may_flatten(KernelVersion::new(6, minor, patch));
        assert_eq!([(1, 113), (6, 55), (11, 3), (12, 0)].map(flattens), [true; 4]);
        assert_eq!([(1, 112), (2, 0), (6, 54), (8, 200), (11, 2)].map(flattens), [false; 5]);
    }

    /// A router's start waits for the verifier, which also gives up at a million.
    #[test]
    fn the_verifier_walks_few_instructions_in_each_program() {
        let mut ebpf = load(64, &BTreeMap::new()).unwrap();
        load_the_rest(&mut ebpf).unwrap();
        let walked: BTreeMap<_, _> = ebpf
            .programs()
            .filter_map(|(name, program)| Some((name, program.info().ok()?)))
            .map(|(name, info)| (name, info.verified_instruction_count().unwrap()))
            .collect();
        assert_eq!(walked.len(), 6);
        assert!(walked.values().all(|&count| count < 75_000), "{walked:?}");
    }

    #[test]
    fn a_failed_load_is_one_line_that_blames_an_old_kernel() {
        let error = "invalid func unknown#181\nprocessed 9 insns";
        let old = explain(error, Some(KernelVersion::new(5, 10, 0)));
        assert_eq!(old, "Linux 5.10.0 cannot load the forwarding plane; hpim needs 6.1 or later");
        let new = explain(error, Some(KernelVersion::new(6, 12, 0)));
        assert!(new.contains("unknown#181;") && !new.contains('\n'));
    }
}
