//! Every chore of the project. Each installs what it needs, and says so.

mod apt;
mod arm64;
mod bench;
mod checks;
mod deb;
mod demo;
mod emulator;
mod image;
mod imports;
mod released;
mod setup;
mod shell;
mod soak;
#[path = "../../hpim-ebpf/toolchain.rs"]
mod toolchain;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use hpim_lab::Release;

use emulator::{Architecture, Machine};

#[derive(Parser)]
#[command(name = "cargo xtask", bin_name = "cargo xtask")]
enum Task {
    /// Install the eBPF toolchain
    Setup,
    /// Build target/release/hpim
    Build,
    /// Build, and run `hpim ARGS` as root. Without a subcommand, ARGS go to `hpim run`
    Run {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        args: Vec<OsString>,
    },
    /// Route a stream through a small network, and narrate it
    Demo,
    /// Run the tests
    Test {
        /// Run the namespace tests on this Debian kernel, under emulation: 6.1 or 6.12
        #[arg(long)]
        kernel: Option<String>,
        /// The emulated machine's architecture. On arm64 only the tests of devices run
        #[arg(long, requires = "kernel", default_value = "amd64")]
        arch: Architecture,
        /// Run only the tests of devices: NICs, VLANs, bonds, VRFs and tunnels
        #[arg(long, requires = "kernel")]
        devices: bool,
        /// Instead install from the package and from a git clone, and route with each
        #[arg(long, conflicts_with = "kernel")]
        install: bool,
        /// Instead upgrade from each release under a running stream, and run beside it
        #[arg(long, conflicts_with_all = ["kernel", "install"])]
        released: bool,
        /// Only with this release, such as 0.2.0
        #[arg(long, requires = "released", value_name = "VERSION", value_parser = released::parse)]
        from: Option<Release>,
        /// Instead hold the stream monitor against tshark, on streams from ffmpeg
        #[arg(long, conflicts_with_all = ["kernel", "install", "released"])]
        ffmpeg: bool,
        /// Instead run the OCI image under runc, and replace it under a stream
        #[arg(long, conflicts_with_all = ["kernel", "install", "released", "ffmpeg"])]
        image: bool,
        /// Instead validate the manifest. etcd, kube-apiserver and kubectl must be on the path
        #[arg(long, conflicts_with_all = ["kernel", "install", "released", "ffmpeg", "image"])]
        kubernetes: bool,
        /// Run only the tests whose names contain one of these
        names: Vec<String>,
    },
    /// Check formatting, clippy's lints, the dependencies' licences and the imports between modules
    Lint,
    /// Measure forwarding and the controller
    Bench(bench::Options),
    /// What the emulated machine runs for `bench --instructions`
    #[command(hide = true)]
    CountInstructions,
    /// Test with hpim-dm (Python), FRR, pimd, igmpproxy and smcroute, under emulation
    Interop { names: Vec<String> },
    /// Abuse real routers at random, then check delivery and resources
    Soak {
        #[arg(long, default_value_t = 20)]
        minutes: u64,
        #[arg(long, default_value_t = 1)]
        seed: u64,
    },
    /// Run the fuzz targets
    Fuzz {
        /// For each target
        #[arg(long, default_value_t = 600)]
        seconds: u64,
        targets: Vec<String>,
    },
    /// Build a Debian package
    Deb,
    /// Build an OCI archive, with no container engine
    Image,
}

fn execute(task: Task) -> Result<()> {
    match task {
        Task::Setup => setup::ebpf_toolchain().map(drop),
        Task::Build => setup::build(),
        Task::Run { args } => {
            setup::build()?;
            let has_subcommand =
                args.first().is_some_and(|first| !first.as_encoded_bytes().starts_with(b"-"));
            Err(shell::as_root(hpim_lab::binary())
                .args((!has_subcommand).then_some("run"))
                .args(args)
                .exec()
                .into())
        }
        Task::Demo => in_lab(&["nftables"], || {
            demo::run();
            Ok(())
        }),
        Task::Test { kernel: Some(series), arch, devices, names, .. } => checks::test_on_kernel(
            Machine { architecture: arch, ..Machine::amd64(&series) },
            devices,
            &names,
        ),
        Task::Test { ffmpeg: true, names, .. } => checks::test_streams(&names),
        Task::Test { image: true, .. } => checks::test_image(),
        Task::Test { kubernetes: true, .. } => checks::test_manifest(),
        Task::Test { install: true, .. } => checks::test_installation(),
        Task::Test { released: true, from, names, .. } => {
            released::test(from.as_ref().map_or(Release::ALL, std::slice::from_ref), &names)
        }
        Task::Test { names, .. } => checks::test(&names),
        Task::Lint => checks::lint(),
        Task::Bench(options) if options.instructions => bench::instructions::emulate(),
        Task::CountInstructions => bench::instructions::count(),
        Task::Bench(options) => in_lab(bench::packages(), || bench::run(&options)),
        Task::Interop { names } => checks::interop(&names),
        Task::Soak { minutes, seed } => in_lab(&["nftables"], || {
            soak::run(Duration::from_secs(60 * minutes), seed);
            Ok(())
        }),
        Task::Fuzz { seconds, targets } => checks::fuzz(seconds, targets),
        Task::Image => image::build().map(|archive| println!("{}", archive.display())),
        Task::Deb => deb::build().map(|package| println!("{}", package.display())),
    }
}

/// Builds as the user, and then does `work` as root.
fn in_lab(packages: &[&str], work: impl FnOnce() -> Result<()>) -> Result<()> {
    const BUILT: &str = "HPIM_XTASK_BUILT";
    if std::env::var_os(BUILT).is_none() {
        setup::build()?;
        apt::install(&[&["iproute2"], packages].concat(), "to build networks in namespaces")?;
    }
    if shell::is_root() {
        return work();
    }
    let mut again = shell::as_root("env");
    again
        .arg(format!("{BUILT}=1"))
        .arg(format!("CARGO_TARGET_DIR={}", hpim_lab::target_dir().display()));
    Err(again.arg(std::env::current_exe()?).args(std::env::args_os().skip(1)).exec().into())
}

fn main() -> ExitCode {
    let Err(error) = execute(Task::parse()) else { return ExitCode::SUCCESS };
    eprintln!("xtask: {error:#}");
    ExitCode::FAILURE
}
