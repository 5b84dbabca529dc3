//! The thread that serves the control socket and the metrics, and takes the signals. Parsing,
//! encoding and slow clients all stay there, and the loop sees only queries.

use std::io;
use std::net::TcpListener;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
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
    has_started: bool,
}

/// A change that is known to be possible. Dropping it leaves the servers as they were.
pub struct ServerChange {
    control_group: Option<Gid>,
    /// For metrics at a new address, if that could be had.
    listener: Option<TcpListener>,
}

impl ServerSettings {
    pub fn new(runtime: Handle, socket: &Path, queries: Queries, turn_times: TurnTimes) -> Self {
        Self {
            runtime,
            socket: socket.into(),
            queries,
            turn_times,
            metrics: None,
            has_started: false,
        }
    }

    pub fn prepare(&self, config: &Config) -> Result<ServerChange> {
        let control_group = Server::find_group(config.control_group.as_deref())?;
        let old_address = self.metrics.as_ref().map(MetricsServer::address);
        let address = config.metrics.as_ref().and_then(|metrics| metrics.listen);
        let Some(address) = address.filter(|_| address != old_address) else {
            return Ok(ServerChange { control_group, listener: None });
        };
        let listener = match TcpListener::bind(address) {
            // The router must route all the same. And the address may come, or be in use by us.
            Err(_)
                if !self.has_started
                    || old_address.is_some_and(|old| old.port() == address.port()) =>
            {
                None
            }
            Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable => None,
            bound => Some(bound.with_context(|| format!("cannot serve metrics at {address}"))?),
        };
        Ok(ServerChange { control_group, listener })
    }

    /// `change` must have been prepared for this `config`. Gives what the metrics have to wait for.
    pub fn commit(&mut self, config: &Config, change: ServerChange) -> Result<Option<String>> {
        Server::admit(&self.socket, change.control_group)?;
        self.has_started = true;
        let wanted = config.metrics.as_ref().and_then(|it| Some((it.listen?, it.max_flows.0)));
        if let Some(old) = self.metrics.take_if(|old| wanted.is_none_or(|it| it.0 != old.address()))
        {
            self.runtime.block_on(old.close());
        }
        let Some((address, max_flows)) = wanted else { return Ok(None) };
        let mut awaited = None;
        let server = self.metrics.get_or_insert_with(|| {
            let listener = change.listener.map_or_else(|| TcpListener::bind(address), Ok);
            awaited = listener
                .as_ref()
                .err()
                .map(|error| format!("waiting to serve metrics at {address}: {error}"));
            let _inside = self.runtime.enter();
            MetricsServer::start(
                address,
                listener.ok(),
                self.queries.clone(),
                self.turn_times.clone(),
            )
        });
        server.set_max_flows(max_flows);
        Ok(awaited)
    }
}
