//! The command line.

mod manual;
mod show;
mod table;
mod top;

use std::io::{self, Write};
use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::{Args, Parser, Subcommand, ValueEnum};
use tracing::level_filters::LevelFilter;

use crate::config::{self, Config, ConfigOrigin, InterfaceName, Secrets};
use crate::control::{self, Filter, List, Request, client};
use crate::daemon;
use crate::dataplane::DataPlane;
use crate::kernel::process;
use crate::runtime::log;
use crate::text::printable;

/// A multicast router that runs HPIM-DM, IGMP and MLD, and forwards with XDP and TC
#[derive(Parser)]
#[command(name = "hpim", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    places: Places,
}

#[derive(Args)]
#[command(next_help_heading = "For several routers on one machine")]
struct Places {
    /// The control socket
    #[arg(long, global = true, value_name = "PATH", default_value = control::DEFAULT_SOCKET)]
    socket: PathBuf,
    /// Where the BootTime is stored
    #[arg(long, global = true, value_name = "DIR", default_value = "/var/lib/hpim")]
    state_dir: PathBuf,
    /// Where the forwarding plane is pinned
    #[arg(long, global = true, value_name = "DIR", default_value = "/sys/fs/bpf/hpim")]
    pin_dir: PathBuf,
}

#[derive(Subcommand)]
enum Command {
    /// Run the router in the foreground
    ///
    /// SIGTERM and SIGINT stop it, and SIGHUP reloads. After SIGUSR2 forwarding goes on for
    /// restart-grace, and the next run takes it over.
    Run {
        /// The configuration [default without --interface: /etc/hpim/hpim.toml]
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
        /// Route on this interface, with default settings
        #[arg(long = "interface", value_name = "NAME")]
        interfaces: Vec<InterfaceName>,
        /// One of off, error, warn, info, debug
        #[arg(long, value_name = "LEVEL", default_value = "info")]
        log_level: LevelFilter,
    },
    /// Validate a configuration, without root
    Check { file: PathBuf },
    /// List the state of the running router
    Show {
        list: List,
        #[command(flatten)]
        filter: Filter,
        /// Print JSON instead of a table
        #[arg(long)]
        json: bool,
    },
    /// Watch the rate of each flow
    Top {
        #[command(flatten)]
        filter: Filter,
    },
    /// Say where a flow goes, and why it goes nowhere else
    Why {
        source: IpAddr,
        group: IpAddr,
        /// Print JSON instead of text
        #[arg(long)]
        json: bool,
    },
    /// Apply the configuration file again
    Reload,
    /// Log what happens to each packet
    Trace {
        switch: Switch,
        /// Only packets from this source
        #[arg(long, value_name = "ADDRESS")]
        source: Option<IpAddr>,
        /// Only packets to this group
        #[arg(long, value_name = "ADDRESS")]
        group: Option<IpAddr>,
    },
    /// Remove a forwarding plane that was left running
    Unload,
    /// Convert an igmpproxy.conf, an smcroute.conf, or a YAML file of hpim-dm (Python)
    Import { file: PathBuf },
    /// Write the man pages and shell completions, for packaging
    #[command(hide = true)]
    Manual { folder: PathBuf },
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Switch {
    On,
    Off,
}

pub fn main() -> ExitCode {
    let Err(error) = execute(Cli::parse()) else { return ExitCode::SUCCESS };
    if error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    _ = writeln!(io::stderr(), "hpim: {}", printable(&format!("{error:#}")));
    ExitCode::FAILURE
}

fn execute(Cli { command, places }: Cli) -> Result<()> {
    let ask = |request, json| show::render(client::ask(&places.socket, &request)?, json);
    let output = match command {
        Command::Run { config, interfaces, log_level } => {
            log::start(log_level)?;
            let file =
                config.or_else(|| interfaces.is_empty().then(|| config::DEFAULT_PATH.into()));
            let paths = daemon::Paths {
                socket: &places.socket,
                state_dir: &places.state_dir,
                pin_dir: &places.pin_dir,
            };
            let outcome = daemon::run(ConfigOrigin { file, interfaces }, &paths);
            log::finish();
            return outcome;
        }
        Command::Check { file } => {
            let config = Config::load(&file, Secrets::IfPermitted)?;
            config.ensure_interfaces().with_context(|| file.display().to_string())?;
            format!("{} is valid\n", file.display())
        }
        Command::Show { list, filter, json } => {
            let has_addresses = matches!(list, List::Flows | List::Trees | List::Groups);
            ensure!(
                has_addresses || (filter.source, filter.group) == (None, None),
                "--source and --group apply to flows, trees and groups"
            );
            ask(Request::Show(list, filter), json)?
        }
        Command::Top { filter } => return top::run(places.socket, filter),
        Command::Why { source, group, json } => ask(Request::Why { source, group }, json)?,
        Command::Reload => ask(Request::Reload, false)?,
        Command::Trace { switch, source, group } => {
            ask(Request::Trace { on: switch == Switch::On, source, group }, false)?
        }
        Command::Unload => {
            process::check_privileges()?;
            let outcome = if DataPlane::unload(&places.pin_dir)? {
                "unloaded the forwarding plane"
            } else {
                "nothing is loaded"
            };
            format!("{outcome} in {}\n", places.pin_dir.display())
        }
        Command::Import { file } => {
            let conversion = config::import::convert(&config::read_text(&file)?)
                .with_context(|| file.display().to_string())?;
            for warning in &conversion.warnings {
                writeln!(io::stderr(), "hpim: warning: {}", printable(warning))?;
            }
            conversion.to_string()
        }
        Command::Manual { folder } => return manual::write::<Cli>(&folder),
    };
    Ok(io::stdout().write_all(output.as_bytes())?)
}
