//! The command line.

mod capture;
mod drain;
mod manual;
mod numbers;
mod path;
mod show;
mod support;
mod table;
mod top;

use std::fmt::Display;
use std::io::{self, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::{Args, Parser, Subcommand, ValueEnum};
use hpim_linux::{printable, printable_data};
use serde::Serialize;
use tracing::level_filters::LevelFilter;

use crate::config::{self, Config, ConfigOrigin, InterfaceName, Secrets};
use crate::control::{self, Answer, Filter, List, Request, client};
use crate::daemon;
use crate::kernel::process;
use crate::runtime::{exit_on_panic, log};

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
    /// Where the BootTime and a drain are stored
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
        #[command(flatten)]
        flows: Flows,
        /// Only why it does or does not leave by this interface
        #[arg(long, value_name = "NAME")]
        interface: Option<String>,
    },
    /// Ask each router from here to the source, and say where the stream is hurt
    Path(Flows),
    /// List what has happened to members, neighbors, streams and the configuration
    Events {
        #[command(flatten)]
        filter: Filter,
        /// Go on printing them as they happen
        #[arg(long)]
        follow: bool,
        /// Print JSON: an array, or with --follow one object on each line
        #[arg(long)]
        json: bool,
    },
    /// Save packets as pcap, as they come in, from XDP too
    Capture {
        #[command(flatten)]
        filter: Filter,
        /// Stop after so many
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
        count: Option<u64>,
        /// A new file, or - for standard output
        #[arg(long, value_name = "FILE")]
        write: PathBuf,
    },
    /// Start the shown counters from zero, or synchronize with a neighbor again
    #[command(subcommand)]
    Clear(Clear),
    /// Apply the configuration again, and say what has changed
    Reload,
    /// Move every stream that has another way off this router, and name those that have none
    ///
    /// It returns when no more streams leave, and fails if some remain. The router stays drained
    /// through restarts, until `hpim undrain`.
    Drain,
    /// End a drain, so that the streams return to their routes
    Undrain,
    /// Print all that a bug report needs as JSON, without secrets
    Support,
    /// Print what happens to each packet
    Trace {
        /// Instead go on in the background, into the router's log, or stop that
        switch: Option<Switch>,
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

#[derive(Args)]
#[command(allow_missing_positional = true)]
struct Flows {
    /// Without it, every source of the group
    source: Option<IpAddr>,
    group: IpAddr,
    /// Print JSON instead of text: an object, or without a source an array of them
    #[arg(long)]
    json: bool,
}

impl Flows {
    fn sources(&self, socket: &Path) -> Result<Vec<IpAddr>> {
        if let Some(source) = self.source {
            return Ok(vec![source]);
        }
        let filter = Filter { group: Some(self.group.into()), ..Filter::default() };
        match client::ask(socket, &Request::Show(List::Flows, filter))? {
            Answer::Flows(rows) => Ok(rows.iter().map(|row| row.source).collect()),
            _ => Ok(Vec::new()),
        }
    }

    fn render<T: Serialize + Display>(&self, items: &[T]) -> Result<String> {
        Ok(match items {
            _ if !self.json => Vec::from_iter(items.iter().map(T::to_string)).join("\n"),
            [only] if self.source.is_some() => serde_json::to_string_pretty(only)? + "\n",
            _ => serde_json::to_string_pretty(items)? + "\n",
        })
    }
}

#[derive(Subcommand)]
enum Clear {
    /// Those of `show flows`, `show drops` and `top`; the metrics go on
    Counters,
    /// Have a neighbor and this router tell each other everything again
    Neighbor {
        address: IpAddr,
        /// Only the one on this interface
        #[arg(long, value_name = "NAME")]
        interface: Option<String>,
    },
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

fn warn(mut warnings: impl Iterator<Item = String>) -> io::Result<()> {
    warnings
        .try_for_each(|warning| writeln!(io::stderr(), "hpim: warning: {}", printable(&warning)))
}

fn follow_events(socket: &Path, request: &Request, json: bool) -> Result<()> {
    client::follow(socket, request, |answer| {
        let Answer::Events(rows) = answer else { return Ok(true) };
        for row in rows {
            let line = if json {
                printable_data(&serde_json::to_string(&row)?)
            } else {
                show::event_line(&row)
            };
            writeln!(io::stdout(), "{line}")?;
        }
        Ok(true)
    })
}

fn why(socket: &Path, flows: &Flows, interface: Option<String>) -> Result<String> {
    let mut sources = Vec::from_iter(flows.sources(socket)?.into_iter().map(Some));
    if sources.is_empty() {
        sources.push(None);
    }
    let mut explanations = Vec::new();
    for source in sources {
        if let Answer::Why(explanation) = client::ask(
            socket,
            &Request::Why { source, group: flows.group, interface: interface.clone() },
        )? {
            explanations.push(explanation);
        }
    }
    flows.render(&explanations)
}

fn execute(Cli { command, places }: Cli) -> Result<()> {
    let ask = |request, json| show::render(client::ask(&places.socket, &request)?, json);
    let output = match command {
        Command::Run { config, interfaces, log_level } => {
            log::start(log_level)?;
            exit_on_panic();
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
            warn(config::warnings(&config))?;
            format!("{} is valid\n", file.display())
        }
        Command::Show { list, filter, json } => {
            let has_addresses = matches!(list, List::Flows | List::Trees | List::Groups);
            ensure!(
                has_addresses || (filter.source, filter.group) == (None, None),
                "--source and --group apply to flows, trees and groups"
            );
            ask(Request::Show(list, Filter { brief: !json, ..filter }), json)?
        }
        Command::Top { filter } => return top::run(places.socket, filter),
        Command::Why { flows, interface } => why(&places.socket, &flows, interface)?,
        Command::Path(flows) => flows.render(&path::measure(
            &places.socket,
            &flows.sources(&places.socket)?,
            flows.group,
        )?)?,
        Command::Events { filter, follow: true, json } => {
            return follow_events(&places.socket, &Request::Events { filter, follow: true }, json);
        }
        Command::Events { filter, follow, json } => ask(Request::Events { filter, follow }, json)?,
        Command::Capture { filter, count, write } => {
            return capture::run(&places.socket, filter, count, &write);
        }
        Command::Clear(Clear::Counters) => ask(Request::ClearCounters, false)?,
        Command::Clear(Clear::Neighbor { address, interface }) => {
            ask(Request::ClearNeighbor { address, interface }, false)?
        }
        Command::Reload => ask(Request::Reload, false)?,
        Command::Drain => drain::run(&places.socket)?,
        Command::Undrain => {
            drain::set(&places.socket, false)?;
            "the router is not drained\n".into()
        }
        Command::Support => support::collect(&places.socket)?,
        Command::Trace { switch: None, source, group } => {
            return follow_events(&places.socket, &Request::FollowTrace { source, group }, false);
        }
        Command::Trace { switch: Some(switch), source, group } => {
            ask(Request::Trace { on: switch == Switch::On, source, group }, false)?
        }
        Command::Unload => {
            process::check_privileges()?;
            let outcome = if hpim_dataplane::unload(&places.pin_dir)? {
                "unloaded the forwarding plane"
            } else {
                "nothing is loaded"
            };
            crate::overlays::remove_all(&places.pin_dir).context("cannot delete an overlay")?;
            format!("{outcome} in {}\n", places.pin_dir.display())
        }
        Command::Import { file } => {
            let conversion = config::import::convert(&config::read_text(&file)?)
                .with_context(|| file.display().to_string())?;
            warn(conversion.warnings.iter().cloned())?;
            conversion.to_string()
        }
        Command::Manual { folder } => return manual::write::<Cli>(&folder),
    };
    Ok(io::stdout().write_all(printable_data(&output).as_bytes())?)
}
