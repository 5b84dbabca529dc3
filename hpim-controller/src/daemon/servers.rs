//! The thread that serves the control socket and the metrics, and takes the signals. Parsing,
//! encoding and slow clients all stay there, and the loop sees only queries.

use std::io;
use std::path::{Path, PathBuf};

use anyhow::Result;
use nix::unistd::Gid;
use tokio::runtime::Handle;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use crate::config::Config;
use crate::control::query::Queries;
use crate::control::server::Server;
use crate::monitor::TurnTimes;
use crate::report::MetricsServer;

#[derive(Clone, Copy)]
pub enum Signal {
    Stop,
    Reload,
    /// Exit, and leave the forwarding plane running for the next controller.
    HandOver,
}

pub fn start_thread() -> io::Result<Handle> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    let serve = move || runtime.block_on(std::future::pending::<()>());
    std::thread::Builder::new().name("servers".into()).spawn(serve)?;
    Ok(handle)
}

pub fn catch_signals(runtime: &Handle) -> io::Result<mpsc::Receiver<Signal>> {
    let (_inside, (sender, receiver)) = (runtime.enter(), mpsc::channel(1));
    for (kind, meaning) in [
        (SignalKind::terminate(), Signal::Stop),
        (SignalKind::interrupt(), Signal::Stop),
        (SignalKind::hangup(), Signal::Reload),
        (SignalKind::user_defined2(), Signal::HandOver),
    ] {
        let (mut caught, sender) = (signal(kind)?, sender.clone());
        runtime.spawn(async move {
            while caught.recv().await.is_some() && sender.send(meaning).await.is_ok() {}
        });
    }
    Ok(receiver)
}

/// The part of the servers that the configuration decides. Its methods may block.
pub struct ServerSettings {
    runtime: Handle,
    socket: PathBuf,
    queries: Queries,
    turn_times: TurnTimes,
    metrics: Option<MetricsServer>,
}

/// A change that is known to be possible. Dropping it leaves the servers as they were.
pub struct ServerChange {
    control_group: Option<Gid>,
    /// The metrics server, if it moves to a new address.
    new_metrics: Option<MetricsServer>,
}

impl ServerSettings {
    pub fn new(runtime: Handle, socket: &Path, queries: Queries, turn_times: TurnTimes) -> Self {
        Self { runtime, socket: socket.into(), queries, turn_times, metrics: None }
    }

    pub fn prepare(&self, config: &Config) -> Result<ServerChange> {
        let control_group = Server::find_group(config.control_group.as_deref())?;
        let old_address = self.metrics.as_ref().map(MetricsServer::address);
        let address = config.metrics.as_ref().and_then(|metrics| metrics.listen);
        let _inside = self.runtime.enter();
        let start =
            |address| MetricsServer::start(address, self.queries.clone(), self.turn_times.clone());
        let new_metrics = address.filter(|_| address != old_address).map(start).transpose()?;
        Ok(ServerChange { control_group, new_metrics })
    }

    /// `change` must have been prepared for this `config`.
    pub fn commit(&mut self, config: &Config, change: ServerChange) -> Result<()> {
        Server::admit(&self.socket, change.control_group)?;
        let wanted = config.metrics.as_ref().filter(|metrics| metrics.listen.is_some());
        self.metrics = change.new_metrics.or(self.metrics.take()).filter(|_| wanted.is_some());
        if let Some((server, metrics)) = self.metrics.as_ref().zip(wanted) {
            server.set_max_flows(metrics.max_flows.0);
        }
        Ok(())
    }
}
