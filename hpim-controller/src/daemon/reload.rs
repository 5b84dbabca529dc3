//! Putting a configuration into force, whole or not at all.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use hpim_proto::{Limits, Settings, Timers};
use nix::sys::epoll::{EpollEvent, EpollFlags};
use tracing::{info, warn};

use super::Daemon;
use super::host::Host;
use crate::config::{Config, InterfaceName, Secrets};
use crate::control::metrics::MetricsServer;
use crate::control::server::Server;

/// Counters are read this many times in one period of the Source Active Timer.
const SWEEPS_PER_TIMER: u32 = 16;

/// Where the configuration comes from.
pub struct Source {
    pub file: Option<PathBuf>,
    pub interfaces: Vec<InterfaceName>,
}

impl Source {
    pub fn load(&self) -> Result<Config> {
        let mut config = match &self.file {
            Some(file) => Config::load(file, Secrets::Required)?,
            None => Config::default(),
        };
        self.interfaces.iter().for_each(|name| config.add_interface(name.clone()));
        config.ensure_interfaces()?;
        Ok(config)
    }
}

pub fn sweep_period(config: &Config) -> Duration {
    config.timers.source_active.0 / SWEEPS_PER_TIMER
}

/// The maps serve both families.
pub fn flow_capacity(config: &Config) -> u32 {
    2 * config.limits.flows.0
}

pub fn protocol_settings(config: &Config) -> Settings {
    let (timers, limits) = (&config.timers, &config.limits);
    Settings {
        timers: Timers {
            hello: timers.hello.0,
            // A packet is noticed up to one sweep late, and the timer must not run out before that.
            source_active: timers.source_active.0 + sweep_period(config),
            assert_hold: timers.assert_hold.0,
            query_interval: timers.query_interval.0,
        },
        limits: Limits {
            flows: limits.flows.0 as usize,
            neighbors_per_link: limits.neighbors_per_link.0 as usize,
            groups_per_interface: limits.groups_per_interface.0 as usize,
            sources_per_interface: limits.sources_per_interface.0 as usize,
        },
    }
}

/// What serves requests. It is set up before the forwarding plane, so its errors leave nothing behind.
pub struct Services {
    pub server: Server,
    pub metrics: Option<MetricsServer>,
    pub queries: crate::control::server::Queries,
}

impl Services {
    /// Does `first` once the services are known to be possible, and changes them only if it succeeds.
    pub fn configure(&mut self, config: &Config, first: impl FnOnce() -> Result<()>) -> Result<()> {
        let group = Server::find_group(config.control_group.as_deref())?;
        let address = config.metrics.as_ref().and_then(|metrics| metrics.listen);
        let moved = address != self.metrics.as_ref().map(|server| server.address);
        let started = address
            .filter(|_| moved)
            .map(|address| MetricsServer::start(address, self.queries.clone()))
            .transpose()?;
        first()?;
        self.server.admit(group)?;
        if moved {
            self.metrics = started;
        }
        if let Some((server, metrics)) = self.metrics.as_ref().zip(config.metrics.as_ref()) {
            server.set_max_flows(metrics.max_flows.0);
        }
        Ok(())
    }
}

impl Host {
    /// Enlarges the maps if `config` needs that, and returns whether it did.
    pub fn make_room(&mut self, config: &Config) -> Result<bool> {
        let grown =
            self.dataplane.grow(flow_capacity(config)).context("cannot raise limits.flows")?;
        if grown {
            self.watch_reports()?;
        }
        Ok(grown)
    }

    pub fn watch_reports(&self) -> nix::Result<()> {
        let watch = |ring| self.epoll.add(ring, EpollEvent::new(EpollFlags::EPOLLIN, 0));
        self.dataplane.reports.fds().into_iter().try_for_each(watch)
    }
}

impl Daemon {
    pub(super) fn reload(&mut self) -> Result<String> {
        let outcome =
            self.try_reload().map_err(|error| anyhow::anyhow!("{error:#}; nothing was changed"));
        match &outcome {
            Ok(message) => info!("{message}"),
            Err(error) => warn!("{}", crate::text::printable(&error.to_string())),
        }
        outcome
    }

    fn try_reload(&mut self) -> Result<String> {
        let config = self.source.load()?;
        let mut grown = false;
        let grow = || self.host.make_room(&config).map(|did| grown = did);
        let configured = self.services.configure(&config, grow);
        if grown {
            self.unreconciled = self.reconcile(usize::MAX);
        }
        configured?;

        let (now, settings) = (self.host.clock.protocol(), protocol_settings(&config));
        self.v4.router.set_settings(now, settings.clone());
        self.v6.router.set_settings(now, settings);
        let table = config.route_table.0;
        self.route_table.send_if_modified(|followed| std::mem::replace(followed, table) != table);
        self.config = config;
        (self.heartbeat_due, self.sweep_due) = (self.host.clock.now, self.host.clock.now);
        self.unattachable.clear();
        self.unreconciled = self.reconcile(super::STEPS_PER_RELOAD);
        Ok(match &self.source.file {
            Some(file) => format!("reloaded {}", file.display()),
            None => "there is no file to reload; the interfaces came from the command line".into(),
        })
    }
}
