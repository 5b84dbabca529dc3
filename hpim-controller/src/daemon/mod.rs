//! `hpim run`: the loop, which waits, and hands what has come to the component that it is for.
//!
//! Nothing in a turn may wait for a disk, a lock, the verifier or a netlink dump. Such work goes to
//! a [`Worker`], and long work is done a part in each turn.

mod captures;
mod disjointness;
mod drain;
mod neighbors;
mod paths;
mod plane_reports;
mod reload;
mod servers;
mod trace;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use hpim_proto::Sg;

use captures::Captures;
use disjointness::Disjointness;
use drain::Drain;
use hpim_dataplane::{DataPlane, Options, Outcome, Report, Starting};
use hpim_linux::printable;
use paths::{PathQuestions, PathWalks};
use reload::Reloader;
use sd_notify::NotifyState;
use servers::{ServerSettings, Signal};
use tokio::sync::mpsc;
use trace::Trace;
use tracing::{info, warn};

use crate::config::{self, Config, ConfigOrigin};
use crate::control::query::Query;
use crate::control::server::Server;
use crate::interfaces::InterfaceTable;
use crate::kernel::{BootTimes, KernelChange, KernelMirror, process};
use crate::monitor::{DeviceDrops, DropCause, DropLog, Journal, Sweep, TurnTimes};
use crate::overlays::Overlays;
use crate::report::{self, View};
use crate::routing::Routing;
use crate::runtime::{Clock, Pace, Poller, Token, Worker};

use crate::control::{Answer, List, Request};
use crate::convert::ToProto;
use crate::turn::Turn;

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
    drain: Drain,
    kernel: KernelMirror,
    overlays: Overlays,
    interfaces: InterfaceTable,
    dataplane: DataPlane,
    routing: Routing,
    sweep: Sweep,
    drop_log: DropLog,
    journal: Journal,
    trace: Trace,
    captures: Captures,
    paths: PathWalks,
    disjointness: Disjointness,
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

    let (mut pace, mut cpu) = (Pace::default(), TurnTimes::cpu_clock());
    loop {
        // In this order, all that arrived before the turn's time is read before its timers run.
        daemon.clock.tick();
        let (began, readable) = (daemon.clock.now(), daemon.poller.readable());
        match daemon.poller.receive(&mut daemon.signals) {
            Some(Signal::Stop) => return daemon.stop(paths.pin_dir),
            Some(Signal::HandOver) => return daemon.hand_over(),
            Some(Signal::Reload) => daemon.reloader.request(None),
            None => {}
        }
        daemon.turn(&readable)?;
        let deadline = daemon.deadline();
        let cpu_before = std::mem::replace(&mut cpu, TurnTimes::cpu_clock());
        turn_times.record(began, Instant::now(), cpu.saturating_sub(cpu_before));
        if !readable.is_empty()
            && let Some(until) = pace.after_input(began)
            // A neighbor in Sync sends its next message only after our answer, so a pause would slow it.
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
        let config = Arc::new(config);
        let (runtime, poller, clock) = (servers::start_thread()?, Poller::new()?, Clock::start());
        let signals = servers::catch_signals(&runtime)?;
        let kernel = KernelMirror::open(config.route_table.0)?;
        let finder = config.section_finder();
        let named = kernel.devices().iter().filter_map(|(&id, device)| {
            finder.find(&device.name, &device.alternative_names).map(|_| (id, device.name.as_str()))
        });
        hpim_dataplane::ensure_free(named, paths.pin_dir)?;

        let (asker, queries) = mpsc::channel(QUEUED_QUERIES);
        let server = {
            let _inside = runtime.enter();
            Server::start(paths.socket, asker.clone())?
        };
        let mut settings = ServerSettings::new(runtime, paths.socket, asker, turn_times);
        if let Some(awaited) = settings.commit(&config, settings.prepare(&config)?)? {
            warn!("{awaited}");
        }
        let last_boot_time = hpim_dataplane::saved_generation(paths.pin_dir).map(ToProto::to_proto);
        let boot_times = BootTimes::open(paths.state_dir, last_boot_time, poller.waker())?;
        let chores = Worker::spawn("chores", poller.waker())?;
        let reloader = Reloader::new(origin, config.clone(), settings, poller.waker())?;
        let mut routing = Routing::new(&config, boot_times, &poller.waker())?;
        let drain = Drain::resume(paths, &mut routing, poller.waker())?;
        let device_drops = DeviceDrops::new(poller.waker())?;

        let mut options = Options::new(paths.pin_dir);
        options.flow_capacity = config.limits.flow_capacity();
        options.restart_grace = config.timers.restart_grace.0;
        let starting = Starting::open(&options)?;
        let overlays = Overlays::open(&config, paths.pin_dir, &poller.waker())?;
        let (interfaces, dataplane) =
            InterfaceTable::start(&config, (&kernel, overlays.states()), starting)?;
        let daemon = Self {
            chores,
            reloader,
            drain,
            overlays,
            interfaces,
            routing,
            sweep: Sweep::new(clock.now(), config.timers.sweep_period()),
            drop_log: DropLog::default(),
            journal: Journal::default(),
            trace: Trace::default(),
            captures: Captures::default(),
            paths: PathWalks::default(),
            disjointness: Disjointness::default(),
            device_drops,
            dataplane,
            config: config.clone(),
            clock,
            poller,
            signals,
            queries,
            kernel,
        };
        Ok((daemon, server))
    }

    /// Starts the protocols on every interface, and gives them the last run's flows. No socket is read until then.
    fn start(&mut self) -> Result<()> {
        self.clock.tick();
        self.poller.watch(&self.dataplane, Token::DataPlane)?;
        self.wait_for_interfaces();
        self.interfaces.start_protocols();
        self.wait_for_interfaces();
        let grace = self.config.timers.restart_grace.0;
        self.routing.await_neighbors(turn!(self), grace);

        self.routing.restore(turn!(self));
        for row in report::missing_interface_rows(&self.view()) {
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
            self.clock.tick();
            self.poller.clear_wakeup();
            self.maintain_dataplane();
            self.handle_outcomes();
            self.advance_interfaces();
        }
    }

    fn turn(&mut self, readable: &[Token]) -> Result<()> {
        // The devices and the configuration must still be those that the plan was made from.
        if self.interfaces.finish_planning(turn!(self), &mut self.routing) {
            self.device_drops.follow(self.interfaces.planned_ids());
        }
        if let Some(change) = self.kernel.update(&self.poller, &self.chores)? {
            self.handle_kernel_change(change);
        }
        if let Some(config) = self.reloader.advance(&mut self.dataplane, &mut self.journal) {
            self.configure(config);
        }
        if self.overlays.advance(self.clock.now(), &self.poller) {
            self.interfaces.handle_overlay_change(self.overlays.states());
        }
        self.advance_interfaces();
        self.routing.receive(turn!(self), readable);
        self.read_reports();
        self.run_timers();
        self.disjointness.advance(turn!(self), &mut self.routing, &mut self.paths);
        // Flows are written before the packets that wait for them are released.
        self.advance_routing();
        self.maintain_dataplane();
        self.release_held_packets();
        self.handle_outcomes();
        if self.interfaces.is_configured()
            && self.overlays.is_configured()
            && self.reloader.is_applying()
        {
            let awaited = report::awaited(&self.view());
            self.reloader.confirm(&mut self.journal, awaited);
        }
        if let Some(query) = self.poller.receive(&mut self.queries) {
            let needs_routing = self.handle_query(query);
            if needs_routing {
                self.advance_routing();
            }
        }
        Ok(())
    }

    /// TC holds a new flow's packets for as long as earlier ones are still here. A fast flow brings more
    /// in every turn, so with one release a turn it would never leave the slow path.
    fn release_held_packets(&mut self) {
        let end = Instant::now() + CATCHING_UP;
        while self.dataplane.release_held(self.clock.now()) && Instant::now() < end {
            self.read_reports();
        }
    }

    fn read_reports(&mut self) {
        for report in self.dataplane.read_reports(self.clock.now()) {
            plane_reports::dispatch(turn!(self), &mut self.routing, &self.interfaces, report);
        }
    }

    fn deadline(&self) -> Instant {
        let now = self.clock.now();
        let deadlines = [
            self.routing.deadline(self.clock),
            self.interfaces.has_work().then_some(now),
            Some(self.sweep.deadline()),
            self.paths.deadline(),
            self.overlays.deadline(),
        ];
        deadlines.into_iter().flatten().fold(self.dataplane.deadline(now), Instant::min)
    }

    fn handle_kernel_change(&mut self, change: KernelChange) {
        if change.devices {
            self.interfaces.handle_device_change();
        }
        self.overlays.pass_soon();
        self.routing.handle_route_changes(&change.routes_to);
    }

    fn configure(&mut self, config: Arc<Config>) {
        self.routing.configure(self.clock, &config);
        self.kernel.follow_table(config.route_table.0);
        self.interfaces.handle_config_change();
        self.overlays.configure(&config);
        self.sweep.set_period(self.clock.now(), config.timers.sweep_period());
        self.dataplane.set_restart_grace(self.clock.now(), config.timers.restart_grace.0);
        self.dataplane.retry_xdp();
        self.config = config;
        self.warn_of_config();
    }

    fn advance_interfaces(&mut self) {
        if self.interfaces.advance(turn!(self), &self.config, &mut self.routing) {
            self.device_drops.follow(self.interfaces.planned_ids());
        }
        for query in self.device_drops.advance() {
            self.answer(query);
        }
    }

    /// Returns whether the protocols have something to send because of it.
    fn handle_query(&mut self, query: Query) -> bool {
        let needs_routing = matches!(
            query.request,
            Request::Path { .. } | Request::ClearNeighbor { .. } | Request::Drain { .. }
        );
        // The drops must first be read from the kernel, and a large configuration takes long to print.
        match query.request {
            Request::Show(List::Drops, _) => self.device_drops.ask(query),
            Request::Show(List::Config, _) => {
                let config = self.config.clone();
                self.chores
                    .run(move || _ = query.reply.send((report::config_answer(&config), None)));
            }
            _ => self.answer(query),
        }
        needs_routing
    }

    fn answer(&mut self, Query { request, cursor, reply }: Query) {
        let (now, routing) = (self.clock.now(), &mut self.routing);
        let page = match request {
            Request::Show(list, filter) => report::show(&self.view(), list, &filter, cursor),
            Request::Why { source, group, interface } => {
                match report::why(&self.view(), source, group, interface.as_deref()) {
                    Ok(explanation) => (Answer::Why(explanation.into()), None),
                    Err(error) => (Answer::Error(format!("{error:#}")), None),
                }
            }
            Request::Devices => (Answer::Devices(report::device_rows(&self.view())), None),
            Request::Routes(sources) => {
                (Answer::Routes(report::route_rows(&self.view(), &sources)), None)
            }
            Request::Events { filter, follow } => {
                report::events(&self.view(), &filter, follow, cursor)
            }
            Request::Path { source, group } => {
                return self.paths.start(self.clock, routing, (Sg { source, group }, None), reply);
            }
            Request::Trace { on, source, group } => {
                let filter = on.then_some(Sg { source, group });
                (self.trace.set_logged(now, &mut self.dataplane, filter), None)
            }
            Request::FollowTrace { source, group } => {
                self.trace.follow(now, &mut self.dataplane, Sg { source, group }, cursor);
                self.trace.page(&self.view(), Sg { source, group }, cursor)
            }
            Request::Capture(filter) => self.captures.page(turn!(self), &filter, cursor),
            Request::ClearNeighbor { address, interface } => {
                let interface = interface.as_deref();
                (neighbors::clear(self.clock, &self.kernel, routing, address, interface), None)
            }
            Request::Reload => return self.reloader.request(Some(reply)),
            Request::Drain { on } => return self.drain.set(on, routing, &mut self.journal, reply),
            // The server does that by itself.
            Request::ClearCounters => (Answer::Done, None),
        };
        // The client may have gone.
        _ = reply.send(page);
    }

    fn advance_routing(&mut self) {
        let answers = PathQuestions::take(&mut self.routing).answer(&self.view());
        self.paths.advance(self.clock, &self.kernel, &mut self.routing, answers);
        self.routing.advance(turn!(self));
    }

    fn handle_outcomes(&mut self) {
        for outcome in self.dataplane.take_outcomes() {
            match outcome {
                Outcome::Interface(index, result) => {
                    self.interfaces.handle_attachment(index.to_proto(), result)
                }
                Outcome::Grown(result) => self.reloader.handle_growth(&mut self.journal, result),
                _ => {}
            }
        }
    }

    fn run_timers(&mut self) {
        self.dataplane.renew_lease(self.clock.now());
        let note_data =
            |input, sg, how| self.routing.handle_counted_data(self.clock, input, sg, how);
        if self.sweep.advance(self.clock.now(), &mut self.dataplane, note_data) {
            self.chores.run(process::return_free_memory);
        }
        self.trace.advance(self.clock.now(), &mut self.dataplane);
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
            shared_routers: &self.disjointness.found,
            device_drops: &self.device_drops,
        }
    }

    fn hand_over(mut self) -> Result<()> {
        for report in self.dataplane.hand_over() {
            if let Report::Dropped { flow, interface, cause, .. } = report {
                let (id, name) = (interface.to_proto(), self.kernel.log_name(interface.to_proto()));
                self.drop_log.lost_on_slow_path(self.clock.now(), (id, name), flow, cause);
            }
        }
        let grace = self.config.timers.restart_grace;
        info!(
            "exiting; pinned forwarding goes on for {grace}, or until the next `hpim run` takes it over"
        );
        Ok(())
    }

    fn stop(mut self, pin_dir: &Path) -> Result<()> {
        _ = sd_notify::notify(&[NotifyState::Stopping]);
        info!("stopping");
        self.routing.stop(turn!(self));
        self.dataplane.release_interfaces();
        drop(self.routing);
        self.overlays.close(pin_dir)?;
        self.dataplane.close()
    }
}
