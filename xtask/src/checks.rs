//! Tests, lints and fuzzing.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use hpim_lab::{target_dir, tools, workspace};

use crate::emulator::{Architecture, Machine};
use crate::shell::{Run, as_root, cargo, is_root};
use crate::toolchain::Toolchain;
use crate::{apt, arm64, deb, image, imports, setup};

/// Namespace tests mostly wait, so more of them than there are cores can run at once.
const TEST_THREADS: &str = "--test-threads=6";
/// These try the controller, not the kernel, and take very long under emulation. Naming them runs them.
const NOT_EMULATED: [&str; 7] =
    ["cli::", "compatibility::", "paper::", "ospf::", "overload::", "metrics", "dissector"];
/// An emulated CPU cannot send the 20,000 datagrams a second at which a flow counts as heavy, nor get
/// 13,000 between two twins.
const TOO_FAST_TO_EMULATE: [&str; 3] =
    ["13_000_packets_apart", "batches::a_heavy_flow", "batches::a_flow_that_would_not"];
/// The tests that only an emulated machine can run.
const DEVICE_TESTS: &str = "--test devices --test nics";
/// Selecting the same packages each time gives their dependencies the same features, and one build.
pub const PACKAGES: &str = "--workspace --exclude hpim-fuzz";
const KERNELS: [&str; 2] = ["6.1", "6.12"];

fn prepare_tests() -> Result<()> {
    setup::build()?;
    // A namespace test runs it, and cargo builds examples only along with all tests.
    cargo(&format!("build {PACKAGES} --locked --example static_routes")).run()?;
    apt::install(&["ethtool", "iproute2", "nftables", "tshark"], "for the namespace tests")?;
    apt::unpack("frr", &tools(), "for the test with real OSPF")?;
    apt::unpack("prometheus", &tools(), "to check the metrics with promtool")
}

pub fn test(names: &[String]) -> Result<()> {
    prepare_tests()?;
    cargo_test(PACKAGES).args(names).run()
}

pub fn test_streams(names: &[String]) -> Result<()> {
    prepare_tests()?;
    apt::install(&["ffmpeg"], "to send real streams")?;
    cargo_test(&format!("{PACKAGES} --test streams")).args(names).run()
}

pub fn test_image() -> Result<()> {
    apt::install(&["iproute2", "nftables", "runc"], "to run the image")?;
    cargo_test(&format!("{PACKAGES} --test image")).env("HPIM_IMAGE", image::build()?).run()
}

pub fn test_manifest() -> Result<()> {
    apt::install(&["iproute2", "openssl"], "to run an API server")?;
    cargo_test(&format!("{PACKAGES} --test kubernetes")).run()
}

/// Builds tests as the user, and runs them as root. Further arguments go to the tests.
pub fn cargo_test(selection: &str) -> Command {
    let mut test = cargo(&format!("test {selection} --locked --no-fail-fast"));
    if !is_root() {
        test.args(["--config", r#"target.'cfg(all())'.runner = "sudo --preserve-env""#]);
    }
    test.args(["--", TEST_THREADS]);
    test
}

/// Builds tests, and gives their programs.
fn test_programs(selection: &str) -> Result<Vec<PathBuf>> {
    test_programs_by(cargo, selection)
}

fn test_programs_by(cargo: impl Fn(&str) -> Command, selection: &str) -> Result<Vec<PathBuf>> {
    let messages = cargo(&format!(
        "test --locked --no-run --message-format json-render-diagnostics {selection}"
    ))
    .read()?;
    let messages =
        messages.lines().filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok());
    Ok(messages
        .filter(|m| m["profile"]["test"] == true)
        .filter_map(|m| m["executable"].as_str().map(Into::into))
        .collect())
}

/// Runs the tests that have one of `names`, or without any, all that have none of `skips`.
fn run_emulated(
    machine: Machine,
    programs: &[PathBuf],
    names: &[String],
    skips: &[&str],
) -> Result<()> {
    let skips = skips.iter().filter(|_| names.is_empty()).map(|name| format!("--skip {name}"));
    let filter = Vec::from_iter(skips.chain(names.iter().cloned())).join(" ");
    let line = |program: &PathBuf| {
        format!("'{}' --test-threads=2 {filter} || failed=1\n", program.display())
    };
    let lines: String = programs.iter().map(line).collect();
    let console = machine.run(&format!("{lines}test -z \"$failed\""))?;
    for name in names.iter().take_while(|name| !name.starts_with('-')) {
        let ran = console.iter().any(|line| line.starts_with("test ") && line.contains(name));
        ensure!(ran, "no test has `{name}` in its name");
    }
    Ok(())
}

pub fn test_on_kernel(machine: Machine, only_devices: bool, names: &[String]) -> Result<()> {
    if machine.architecture == Architecture::Arm64 {
        arm64::build()?;
        let selection = format!("--release --package hpim-lab {DEVICE_TESTS}");
        return run_emulated(machine, &test_programs_by(arm64::cargo, &selection)?, names, &[]);
    }
    prepare_tests()?;
    apt::install(&["wireguard-tools"], "for the test of WireGuard")?;
    let mut programs = test_programs(&format!("{PACKAGES} {DEVICE_TESTS}"))?;
    if !only_devices {
        let libraries = "--package hpim-controller --package hpim-dataplane --package hpim-linux";
        programs.extend(test_programs(&format!("{libraries} --lib"))?);
        programs.extend(test_programs(&format!("{PACKAGES} --test namespaces"))?);
    }
    run_emulated(machine, &programs, names, &[&NOT_EMULATED[..], &TOO_FAST_TO_EMULATE].concat())
}

pub fn interop(names: &[String]) -> Result<()> {
    setup::build()?;
    apt::install(
        &["iproute2", "nftables", "tcpdump", "python3-venv", "python3-dev", "gcc"],
        "to run hpim-dm (Python)",
    )?;
    let python = tools().join("python");
    if !python.join("bin/hpim-dm").exists() {
        eprintln!("xtask: installing hpim-dm 1.5.1 from PyPI into {}", python.display());
        Command::new("/usr/bin/python3").args(["-m", "venv"]).arg(&python).run()?;
        Command::new(python.join("bin/pip"))
            .args(["install", "--quiet", "hpim-dm==1.5.1", "pyroute2==0.7.3", "pyyaml"])
            .run()?;
    }
    for peer in ["frr", "igmpproxy", "pimd", "smcroute"] {
        apt::unpack(peer, &tools(), "as a peer")?;
    }
    apt::unpack_newer(&["frr"], &tools().join("frr-10"), "as a peer that has PIM for IPv6")?;
    run_emulated(
        Machine::amd64("6.1"),
        &test_programs(&format!("{PACKAGES} --test interop --test peers --test pim"))?,
        names,
        &[],
    )
}

pub fn test_installation() -> Result<()> {
    apt::install(&["iproute2", "git"], "for the installation tests")?;
    apt::unpack("systemd", &tools().join("systemd"), "to run the unit under emulation")?;
    let (package, scratch) = (deb::build()?, target_dir().join("install"));
    // Cargo would reuse crates that it built from an earlier commit of the same URL.
    _ = std::fs::remove_dir_all(&scratch);
    let clone = scratch.join("clone");
    Command::new("git").args(["clone", "--quiet"]).arg(workspace()).arg(&clone).run()?;
    let mut install = cargo("install --locked --force hpim-controller --git");
    install
        .arg(format!("file://{}", clone.display()))
        .arg("--root")
        .arg(&scratch)
        .env("CARGO_TARGET_DIR", scratch.join("build"))
        .run()?;
    std::fs::remove_dir_all(clone)?;
    let program = |name| {
        test_programs(&format!("--package hpim-lab --test {name}"))?
            .pop()
            .context("no test was built")
    };
    let mut test = as_root("env");
    test.arg(format!("HPIM_PACKAGE={}", package.display()))
        .arg(format!("HPIM_INSTALLED={}", scratch.join("bin/hpim").display()));
    test.arg(format!("CARGO_TARGET_DIR={}", target_dir().display()))
        .arg(program("installation")?)
        .run()?;
    let script = format!(
        "HPIM_EMULATED_PACKAGE='{}' '{}'",
        package.display(),
        program("systemd")?.display()
    );
    KERNELS.iter().try_for_each(|series| Machine::amd64(series).run(&script).map(drop))
}

pub fn lint() -> Result<()> {
    let toolchain = setup::ebpf_toolchain()?;
    if toolchain == Toolchain::System {
        apt::install(&["rust-web-clippy"], "to lint the eBPF programs")?;
    }
    setup::cargo_tool(setup::CARGO_DENY, "to check licences")?;
    for manifest in ["Cargo.toml", "hpim-ebpf/Cargo.toml"] {
        cargo(&format!("fmt --all --check --manifest-path {manifest}")).run()?;
        // Only a crate that is not on this machine yet takes the network.
        cargo(&format!("fetch --quiet --locked --manifest-path {manifest}")).run()?;
        let deny =
            format!("deny --frozen --workspace --manifest-path {manifest} --config deny.toml");
        cargo(&deny).args(["check", "licenses"]).run()?;
    }
    for name in ["hpim-controller", "hpim-dataplane", "hpim-linux", "hpim-proto"] {
        imports::ensure_no_rings(&workspace().join(name).join("src"))?;
    }
    // `--all-targets` leaves out the tests that have commands of their own, even beside `--test *`.
    for targets in ["--all-targets", "--test *"] {
        cargo(&format!("clippy --workspace {targets} --locked -- -D warnings")).run()?;
    }
    let mut ebpf =
        toolchain.cargo("clippy", &workspace().join("hpim-ebpf"), &target_dir().join("ebpf"));
    ebpf.args(["--", "-D", "warnings"]).run()
}

pub fn fuzz(seconds: u64, mut targets: Vec<String>) -> Result<()> {
    setup::ebpf_toolchain()?;
    apt::install(&["g++"], "to build libFuzzer")?;
    if !cargo("--list").read()?.lines().any(|line| line.trim_start().starts_with("fuzz")) {
        eprintln!("xtask: installing cargo-fuzz");
        cargo("install cargo-fuzz --locked").run()?;
    }
    if targets.is_empty() {
        targets = cargo("fuzz list").read()?.lines().map(Into::into).collect();
    }
    // The code under test is safe Rust, and without a sanitizer the stable compiler will do.
    let run = |target| {
        cargo(&format!("fuzz run --features link --sanitizer none {target} -- -max_total_time={seconds} -timeout=10 -verbosity=0 -print_final_stats=1")).run()
    };
    targets.iter().try_for_each(run)
}
