//! `hpim run`: the loop, which waits, and hands what has come to the component that it is for.
//!
//! Nothing in a turn may wait for a disk, a lock, the verifier or a netlink dump. Such work goes to
//! a [`Worker`], and long work is done a part in each turn.

mod lease;
mod paths;
mod queries;
mod reload;
mod servers;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use hpim_proto::Arrival;
use lease::Lease;
use paths::PathWalks;
use queries::Followers;
use reload::Reloader;
use sd_notify::NotifyState;
use servers::{ServerSettings, Signal};
use tokio::sync::mpsc;
use tracing::{info, warn};

use crate::config::{self, Config, ConfigOrigin};
use crate::control::query::Query;
use crate::control::server::Server;
use crate::dataplane::{DataPlane, LastBootTime, Outcome, Report, Trend};
use crate::interfaces::InterfaceTable;
use crate::kernel::{BootTimes, Change, KernelMirror, process};
use crate::monitor::{
    DeviceDrops, DropCause, DropLog, Happening, Journal, Pulses, Sweep, TurnTimes,
};
use crate::report::{self, View};
use crate::routing::Routing;
use crate::runtime::{Clock, Pace, Poller, Token, Worker};
use crate::slow_path::SlowPath;
use crate::text::printable;
use crate::turn::Turn;

const REPORTS_PER_TURN: usize = 256;
const CATCHING_UP: Duration = Duration::from_millis(1);
const QUEUED_QUERIES: usize = 16;
/// The start-up must leave sockets and reports unread, so it cannot wait on the descriptor that
/// also announces the forwarding plane's outcomes. It looks for those this often instead.
const START_UP_POLL: Duration = Duration::from_millis(1);

pub struct Paths<'a> {
    pub socket: &'a Path,
    pub state_dir: &'a Path,
    pub pin_dir: &'a Path,
}

struct Daemon {
    config: Arc<Config>,
    clock: Clock,
    poller: Poller,
    signals: mpsc::Receiver<Signal>,
    queries: mpsc::Receiver<Query>,
    /// For slow work whose result the loop does not need.
    chores: Worker<()>,
    reloader: Reloader,
    kernel: KernelMirror,
    interfaces: InterfaceTable,
    dataplane: DataPlane,
    lease: Lease,
    routing: Routing,
    slow_path: SlowPath,
    sweep: Sweep,
    pulses: Pulses,
    drop_log: DropLog,
    journal: Journal,
    followers: Followers,
    paths: PathWalks,
    device_drops: DeviceDrops<Query>,
}

/// Borrows only the fields that a [`Turn`] needs, so that the component that gets it can be
/// borrowed at the same time. A method would borrow the whole daemon.
macro_rules! turn {
    ($daemon:expr) => {
        &mut Turn {
            clock: $daemon.clock,
            kernel: &$daemon.kernel,
            poller: &$daemon.poller,
            dataplane: &mut $daemon.dataplane,
            drop_log: &mut $daemon.drop_log,
            journal: &mut $daemon.journal,
        }
    };
}

pub fn run(origin: ConfigOrigin, paths: &Paths<'_>) -> Result<()> {
    let config = origin.load()?;
    process::check_privileges()?;
    process::raise_descriptor_limit();
    process::bound_spare_memory();
    let turn_times = TurnTimes::new()?;
    let (mut daemon, _server) = Daemon::open(origin, config, paths, turn_times.clone())?;
    daemon.start()?;
    _ = sd_notify::notify(&[NotifyState::Ready]);

    let mut pace = Pace::default();
    loop {
        // In this order, all that arrived before the turn's time is read before its timers run.
        daemon.clock.tick();
        let (began, readable) = (daemon.clock.now(), daemon.poller.readable());
        match daemon.poller.receive(&mut daemon.signals) {
            Some(Signal::Stop) => return daemon.stop(),
            Some(Signal::HandOver) => return daemon.hand_over(),
            Some(Signal::Reload) => daemon.reloader.request(None),
            None => {}
        }
        daemon.turn(&readable)?;
        let deadline = daemon.deadline();
        turn_times.record(began, Instant::now());
        if !readable.is_empty()
            && let Some(until) = pace.after_input(began)
            // A Sync awaits the answer to each message, so nothing would gather.
            && !daemon.routing.is_synchronizing()
        {
            daemon.poller.wait_for_other_threads(until.min(deadline));
        }
        daemon.poller.wait(deadline);
    }
}

impl Daemon {
    /// Makes the components. The forwarding plane comes last, so that no other error leaves one behind.
    fn open(
        origin: ConfigOrigin,
        config: Config,
        paths: &Paths<'_>,
        turn_times: TurnTimes,
    ) -> Result<(Self, Server)> {
        let (runtime, poller, clock) = (servers::start_thread()?, Poller::new()?, Clock::start());
        let signals = servers::catch_signals(&runtime)?;
        let kernel = KernelMirror::open(config.route_table.0)?;
        let finder = config.section_finder();
        let named = kernel.devices().iter().filter_map(|(&id, device)| {
            finder.find(&device.name, &device.alternative_names).map(|_| (id, device.name.as_str()))
        });
        DataPlane::ensure_free(named, paths.pin_dir)?;

        let (asker, queries) = mpsc::channel(QUEUED_QUERIES);
        let server = {
            let _inside = runtime.enter();
            Server::start(paths.socket, asker.clone())?
        };
        let mut settings = ServerSettings::new(runtime, paths.socket, asker, turn_times);
        settings.commit(&config, settings.prepare(&config)?)?;
        let last_boot_time = LastBootTime::left_in(paths.pin_dir);
        let boot_times = BootTimes::open(paths.state_dir, last_boot_time, poller.waker())?;
        let daemon = Self {
            chores: Worker::spawn("chores", poller.waker())?,
            reloader: Reloader::new(origin, settings, poller.waker())?,
            interfaces: InterfaceTable::default(),
            routing: Routing::new(&config, boot_times, &poller.waker())?,
            slow_path: SlowPath::new()?,
            sweep: Sweep::new(clock.now(), config.timers.sweep_period()),
            pulses: Pulses::due_at(clock.now()),
            drop_log: DropLog::default(),
            journal: Journal::default(),
            followers: Followers::default(),
            paths: PathWalks::default(),
            device_drops: DeviceDrops::new(poller.waker())?,
            lease: Lease::due_at(clock.now()),
            dataplane: DataPlane::open(config.limits.flow_capacity(), paths.pin_dir)?,
            config: Arc::new(config),
            clock,
            poller,
            signals,
            queries,
            kernel,
        };
        Ok((daemon, server))
    }

    /// Starts every interface and takes over the last run's flows. No socket is read until then.
    fn start(&mut self) -> Result<()> {
        self.poller.watch(&self.dataplane, Token::DataPlane)?;
        self.renew_lease();
        // The last run's maps may be smaller than this configuration needs.
        let mut is_growing = self.dataplane.request_growth(self.config.limits.flow_capacity());
        while is_growing {
            self.poller.wait_for_other_threads(Instant::now() + START_UP_POLL);
            for outcome in self.poll_dataplane() {
                if let Outcome::Grown(result) = outcome {
                    result.context(reload::GROWTH_FAILED)?;
                    is_growing = false;
                }
            }
        }
        self.interfaces.handle_config_change();
        self.wait_for_interfaces();
        // No flow may change while programs of the last run are still attached.
        for outcome in self.dataplane.finish_requests() {
            self.handle_outcome(outcome);
        }
        self.dataplane.finish_upgrade()?;
        self.interfaces.start_protocols();
        self.wait_for_interfaces();
        let grace = self.config.timers.restart_grace.0;
        self.routing.await_neighbors(turn!(self), grace);
        let renew = |dataplane: &_| self.lease.renew_if_due(Instant::now(), dataplane, grace);
        self.routing.restore(turn!(self), renew);
        for row in report::interface_rows(&self.view()).iter().filter(|row| row.index.is_none()) {
            info!("{}: waiting for it to appear", printable(&row.name));
        }
        self.warn_of_config();
        Ok(())
    }

    fn warn_of_config(&self) {
        config::warnings(&self.config).for_each(|warning| warn!("{}", printable(&warning)));
        for pattern in self.config.interfaces().map(|it| &it.name).filter(|it| it.is_pattern()) {
            if !self.kernel.devices().values().any(|device| pattern.matches(&device.name, &[])) {
                warn!("`{}` matches no interface yet", printable(pattern.as_str()));
            }
        }
    }

    /// For the start-up only, since it blocks.
    fn wait_for_interfaces(&mut self) {
        while !self.interfaces.is_configured() || self.device_drops.is_reading() {
            if !self.interfaces.has_work() {
                self.poller.wait_for_other_threads(Instant::now() + START_UP_POLL);
            }
            for outcome in self.poll_dataplane() {
                self.handle_outcome(outcome);
            }
            self.advance_interfaces();
        }
    }

    /// The part of a turn that the start-up needs while it waits.
    fn poll_dataplane(&mut self) -> Vec<Outcome> {
        self.clock.tick();
        self.poller.clear_wakeup();
        self.renew_lease();
        self.maintain_dataplane();
        self.dataplane.take_outcomes()
    }

    fn turn(&mut self, readable: &[Token]) -> Result<()> {
        if let Some(change) = self.kernel.update(&self.poller, &self.chores)? {
            self.handle_kernel_change(change);
        }
        if let Some(config) = self.reloader.advance(&mut self.dataplane) {
            self.configure(config);
        }
        self.advance_interfaces();
        self.routing.receive(turn!(self), readable);
        self.read_reports();
        self.run_timers();
        paths::advance(self);
        // Flows are written before the packets that wait for them are released.
        self.routing.advance(turn!(self));
        self.maintain_dataplane();
        self.release_held_packets();
        for outcome in self.dataplane.take_outcomes() {
            self.handle_outcome(outcome);
        }
        if self.interfaces.is_configured() {
            self.reloader.confirm();
        }
        if let Some(query) = self.poller.receive(&mut self.queries) {
            let needs_routing = queries::handle(self, query);
            if needs_routing {
                paths::advance(self);
                self.routing.advance(turn!(self));
            }
        }
        Ok(())
    }

    /// A new flow's packets are held until one finds that all before it have left. At a high rate they
    /// come faster than turns do, so that would never happen if each turn released only once.
    fn release_held_packets(&mut self) {
        let end = Instant::now() + CATCHING_UP;
        while self.slow_path.release(turn!(self)) && Instant::now() < end {
            self.read_reports();
        }
    }

    fn read_reports(&mut self) {
        for report in self.dataplane.read_reports(REPORTS_PER_TURN) {
            self.handle_report(report);
        }
    }

    fn deadline(&self) -> Instant {
        let now = self.clock.now();
        let deadlines = [
            self.routing.deadline(self.clock),
            self.dataplane.deadline(now),
            self.slow_path.deadline(),
            self.interfaces.has_work().then_some(now),
            Some(self.sweep.deadline()),
            Some(self.pulses.deadline()),
            self.paths.deadline(),
        ];
        deadlines.into_iter().flatten().fold(self.lease.deadline(), Instant::min)
    }

    fn handle_kernel_change(&mut self, change: Change) {
        if change.devices {
            self.interfaces.handle_device_change();
        }
        self.routing.handle_route_changes(&change.routes_to);
    }

    fn configure(&mut self, config: Config) {
        self.routing.configure(self.clock, &config);
        self.kernel.follow_table(config.route_table.0);
        self.interfaces.handle_config_change();
        self.sweep.set_period(self.clock.now(), config.timers.sweep_period());
        self.lease = Lease::due_at(self.clock.now());
        self.config = Arc::new(config);
        self.warn_of_config();
    }

    fn advance_interfaces(&mut self) {
        if self.interfaces.advance(turn!(self), &self.config, &mut self.routing) {
            self.device_drops.follow(self.interfaces.planned_ids());
        }
        for query in self.device_drops.advance() {
            queries::answer(self, query);
        }
    }

    fn handle_report(&mut self, report: Report) {
        match report {
            Report::Held(packet, place) => {
                let how = SlowPath::arrival(&packet, &self.dataplane);
                let admitted = self.routing.handle_data(self.clock, packet.input, packet.sg, how);
                self.slow_path.hold(self.clock.now(), packet, place, admitted);
            }
            Report::Seen(sg, input) => {
                self.routing.handle_data(self.clock, input, sg, Arrival::Forwardable);
            }
            Report::Stray(sg, input, ttl) => {
                let how = SlowPath::arrival_with(ttl, input, &self.dataplane);
                self.routing.handle_data(self.clock, input, sg, how);
            }
            Report::TooBig(packet, output) => self.slow_path.too_big(turn!(self), packet, output),
            Report::ListenersChanged => self.routing.handle_listener_change(),
            Report::Traced(sg, input, mut fate, is_forwarded) => {
                if let Some(flow) = self.dataplane.flow(sg).filter(|_| is_forwarded) {
                    let names = Vec::from_iter(flow.outputs.iter().map(|&id| self.kernel.name(id)));
                    fate += &format!(" ({})", printable(&names.join(", ")));
                }
                info!("trace {sg} on {}: {fate}", self.kernel.log_name(input));
                self.journal.add(Happening::Traced(input, sg, fate));
            }
        }
    }

    fn handle_outcome(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::Link(id, result) => self.interfaces.handle_attachment(id, result),
            Outcome::Grown(result) => self.reloader.handle_growth(result),
        }
    }

    fn run_timers(&mut self) {
        self.renew_lease();
        let note_data =
            |input, sg, how| self.routing.handle_counted_data(self.clock, input, sg, how);
        if self.sweep.advance(self.clock.now(), &mut self.dataplane, note_data) {
            self.chores.run(process::return_free_memory);
        }
        for (sg, trend) in self.pulses.advance(self.clock.now(), &mut self.dataplane) {
            if let Trend::Traffic(traffic) = trend {
                self.routing.handle_traffic(self.clock, sg, traffic);
            } else if let Some(flow) = self.dataplane.flow(sg) {
                let why = report::path_reason(&self.view(), flow.path);
                self.journal.add(Happening::Path(flow.input, sg, why));
            }
        }
        queries::end_deserted_trace(self);
    }

    fn renew_lease(&mut self) {
        let grace = self.config.timers.restart_grace.0;
        self.lease.renew_if_due(self.clock.now(), &self.dataplane, grace);
    }

    fn maintain_dataplane(&mut self) {
        let now = self.clock.now();
        if let Err(error) = self.dataplane.maintain(now) {
            let message = format_args!("cannot write a flow, and will keep trying: {error}");
            self.drop_log.failed(now, None, DropCause::MapWriteFailed, message);
        }
    }

    fn view(&self) -> View<'_> {
        View {
            clock: self.clock,
            config: &self.config,
            kernel: &self.kernel,
            interfaces: &self.interfaces,
            routing: &self.routing,
            dataplane: &self.dataplane,
            drop_log: &self.drop_log,
            journal: &self.journal,
            device_drops: &self.device_drops,
        }
    }

    fn hand_over(mut self) -> Result<()> {
        self.slow_path.release_all(turn!(self));
        let grace = self.config.timers.restart_grace;
        self.dataplane.keep_alive(grace.0);
        info!(
            "exiting; pinned forwarding goes on for {grace}, or until the next `hpim run` takes it over"
        );
        Ok(())
    }

    fn stop(mut self) -> Result<()> {
        _ = sd_notify::notify(&[NotifyState::Stopping]);
        info!("stopping");
        self.routing.stop(turn!(self));
        self.dataplane.close()
    }
}
