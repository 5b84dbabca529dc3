//! `hpim run`: the one loop that owns the protocol state.

mod boot_time;
mod datapath;
mod device_drops;
mod host;
mod instance;
mod interfaces;
mod journal;
mod pace;
mod protocol_setup;
mod reload;
mod repack;
mod slow_path;
mod status;
mod turn;
mod why;

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};
use boot_time::BootTimes;
use host::{Clock, Host};
use hpim_proto::InterfaceId;
use instance::Instance;
use nix::sys::epoll::{Epoll, EpollCreateFlags};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
pub use reload::Source;
use reload::{Services, flow_capacity, protocol_settings};
use sd_notify::NotifyState;
use slow_path::SlowPath;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, watch};
use tracing::info;

use crate::config::Config;
use crate::control::server::Server;
use crate::dataplane::{self, DataPlane};
use crate::netlink::{self, Link, Links, RouteTable, Update};
use crate::sockets;
use crate::text::printable;

/// Interfaces attached or detached before a reload answers. Any more follow, one in each turn.
const STEPS_PER_RELOAD: usize = 8;

pub struct Paths<'a> {
    pub socket: &'a Path,
    pub state_dir: &'a Path,
    pub pin_dir: &'a Path,
}

struct Daemon {
    source: Source,
    config: Config,
    services: Services,
    route_table: watch::Sender<u32>,
    host: Host,
    v4: Instance<Ipv4Addr>,
    v6: Instance<Ipv6Addr>,
    interfaces: BTreeMap<InterfaceId, interfaces::Interface>,
    unreconciled: bool,
    /// Links that could not be attached to, and why. They are left alone until a change or a reload.
    unattachable: BTreeMap<InterfaceId, (Link, String)>,
    slow_path: SlowPath,
    pace: pace::Pace,
    heartbeat_due: Instant,
    listeners_read: Instant,
    listeners_due: Instant,
    sweep_due: Instant,
    /// How far the running sweep has come, and when it began.
    sweep_position: Option<(u32, Instant)>,
}

pub fn run(source: Source, paths: &Paths<'_>) -> Result<()> {
    let config = source.load()?;
    dataplane::check_privileges()?;
    // Each interface and each output set takes descriptors.
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(32)
        .build()?;
    runtime.block_on(serve(source, config, paths))
}

async fn serve(source: Source, config: Config, paths: &Paths<'_>) -> Result<()> {
    let [terminate, interrupt, hangup, handover] = [
        SignalKind::terminate(),
        SignalKind::interrupt(),
        SignalKind::hangup(),
        SignalKind::user_defined2(),
    ]
    .map(signal);
    let (mut terminate, mut interrupt, mut hangup, mut handover) =
        (terminate?, interrupt?, hangup?, handover?);
    let (route_table, followed) = watch::channel(config.route_table.0);
    let mut updates = netlink::follow(followed)?;
    let system = first_picture(&mut updates).await?;
    let named = system.0.iter().filter(|(_, link)| {
        config.interface_by_any_name(&link.name, &link.alternative_names).is_some()
    });
    DataPlane::ensure_free(named.map(|(&id, link)| (id, link.name.as_str())), paths.pin_dir)?;
    let (queries, mut asked) = mpsc::channel(16);
    let mut services =
        Services { server: Server::start(paths.socket, queries.clone())?, metrics: None, queries };
    services.configure(&config, || Ok(()))?;
    let mut daemon = Daemon::start(source, config, services, route_table, system, paths)?;
    _ = sd_notify::notify(&[NotifyState::Ready]);

    let wakeups = sockets::watch(&daemon.host.epoll.0)?;
    let mut buffer = vec![0; 1 << 16];
    loop {
        let busy = daemon.turn(&mut buffer);
        let deadline = daemon.deadline();
        let pause = async {
            if busy || deadline <= Instant::now() {
                // Lets the other tasks run, and the runtime look for signals.
                return tokio::task::yield_now().await;
            }
            tokio::select! {
                Ok(mut ready) = wakeups.readable() => ready.clear_ready(),
                () = tokio::time::sleep_until(deadline.into()) => {}
            }
        };
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = handover.recv() => {
                daemon.hand_over();
                return Ok(());
            }
            _ = hangup.recv() => drop(daemon.at_present().reload()),
            Some(update) = updates.recv() => daemon.at_present().handle_update(update)?,
            Some(query) = asked.recv() => daemon.at_present().handle_query(query),
            () = pause => {}
        }
    }
    daemon.stop()
}

/// Waits for the links and the routes, without which every flow taken over would lose its input.
async fn first_picture(updates: &mut mpsc::Receiver<Update>) -> Result<(Links, Box<RouteTable>)> {
    let (mut links, mut table) = (None, None::<Box<RouteTable>>);
    while links.is_none() || table.is_none() {
        match (updates.recv().await.context("netlink has closed")?, &mut table) {
            (Update::Links(all), _) => links = Some(all),
            (Update::Table(whole), table) => *table = Some(whole),
            (Update::Routes(changes), Some(table)) => {
                changes.into_iter().for_each(|change| table.apply(change))
            }
            (Update::NextHops(next_hops), Some(table)) => table.next_hops = next_hops,
            (Update::Failed(error), _) => return Err(error),
            (_, None) => {}
        }
    }
    Ok((links.unwrap_or_default(), table.unwrap_or_default()))
}

impl Daemon {
    fn start(
        source: Source,
        config: Config,
        services: Services,
        route_table: watch::Sender<u32>,
        (links, table): (Links, Box<RouteTable>),
        paths: &Paths<'_>,
    ) -> Result<Self> {
        let (boot_times, slow_path) = (BootTimes::open(paths.state_dir)?, SlowPath::new()?);
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let dataplane = DataPlane::open(flow_capacity(&config), paths.pin_dir)?;
        dataplane.keep_alive(config.timers.restart_grace.0);
        let (settings, clock) = (protocol_settings(&config), Clock::start());
        let now = clock.now;
        let mut daemon = Self {
            source,
            config,
            services,
            route_table,
            host: Host {
                clock,
                links,
                table,
                dataplane,
                boot_times,
                journal: Default::default(),
                epoll,
            },
            v4: Instance::new(settings.clone()),
            v6: Instance::new(settings),
            interfaces: BTreeMap::new(),
            unreconciled: false,
            unattachable: BTreeMap::new(),
            slow_path,
            pace: pace::Pace::default(),
            heartbeat_due: now,
            listeners_read: now,
            listeners_due: now,
            sweep_due: now,
            sweep_position: None,
        };
        if !daemon.host.make_room(&daemon.config)? {
            daemon.host.watch_reports()?;
        }
        daemon.reconcile(usize::MAX);
        daemon.restore();
        for row in daemon.interface_rows().filter(|row| row.index.is_none()) {
            info!("{}: waiting for it to appear", printable(&row.name));
        }
        Ok(daemon)
    }

    /// Adopts the flows of an earlier controller, before any neighbor can ask for a snapshot.
    fn restore(&mut self) {
        let now = self.at_present().host.clock.protocol();
        let mut count = 0;
        for (sg, forwarding) in self.host.dataplane.stored_flows() {
            self.v4.restore(now, sg, &forwarding);
            self.v6.restore(now, sg, &forwarding);
            count += 1;
        }
        if count > 0 {
            info!("took over {count} flows from the last run");
        }
        self.v4.read_listeners();
        self.v6.read_listeners();
        while self.v4.router.has_trees_to_derive() || self.v6.router.has_trees_to_derive() {
            self.v4.advance(&mut self.host);
            self.v6.advance(&mut self.host);
        }
    }

    fn at_present(&mut self) -> &mut Self {
        self.host.clock.tick();
        self
    }

    fn hand_over(mut self) {
        self.slow_path.release_all(&mut self.host);
        let grace = self.config.timers.restart_grace;
        self.host.dataplane.keep_alive(grace.0);
        info!(
            "exiting; pinned forwarding goes on for {grace}, or until the next `hpim run` takes it over"
        );
    }

    fn stop(mut self) -> Result<()> {
        _ = sd_notify::notify(&[NotifyState::Stopping]);
        info!("stopping");
        for id in std::mem::take(&mut self.at_present().interfaces).into_keys() {
            self.stop_on(id);
        }
        self.host.dataplane.close()
    }
}
