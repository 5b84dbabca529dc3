//! The loop's side of the requests that a worker carries out: changing interfaces, and growing the maps.
//!
//! A map's size is fixed, and a program's maps are too. So growth has four stages:
//!
//! 1. The worker makes larger maps, and loads programs that read them.
//! 2. The loop copies the flows, a slice in each turn. From here on it writes each change twice.
//! 3. The worker pins the larger maps in the place of the old ones.
//! 4. The worker replaces the programs on each interface in turn, and then drops the old maps.
//!
//! The pinned maps are whole at every moment, so the controller may exit at any stage.

use std::io;
use std::time::{Duration, Instant};

use anyhow::Result;
use hpim_linux::InterfaceIndex;
use hpim_linux::Wakeup;

use crate::flows::{FlowTable, Flows};
use crate::index_pool::QUARANTINE;
use crate::interfaces::{AttachedInterfaces, Attacher, Attachment, InterfaceSetup};
use crate::worker::StatefulWorker;

/// Many insertions in a row can empty the kernel's pool of hash entries, which it soon refills.
const POOL_REFILL: Duration = Duration::from_millis(5);
/// After so many pauses without one flow copied, memory is really short.
const MOST_PAUSES: u32 = 100;

/// How a request has ended.
#[derive(Debug)]
#[non_exhaustive]
pub enum Outcome {
    /// The last change asked for on this interface is made. After an error the interface is out of
    /// use, and asking again tries again. This also comes unasked while the flow table grows.
    Interface(InterfaceIndex, Result<()>),
    /// The flow table has grown. After an error the maps are as they were, and forwarding goes on.
    Grown(Result<()>),
}

/// What a job of the worker gives back.
enum Done {
    /// None if the interface was removed.
    Interface(InterfaceIndex, Result<Option<Attachment>>),
    Loaded(Result<Box<FlowTable>>),
    Switched(Result<()>),
    AllProgramsReplaced,
    CleanedUp,
}

/// The second stage of growth.
struct Copying {
    next_slot: u32,
    due: Instant,
    pauses: u32,
}

pub struct Requests {
    worker: StatefulWorker<Attacher, Done>,
    /// Some while the maps grow.
    wanted_capacity: Option<u32>,
    copying: Option<Copying>,
    outcomes: Vec<Outcome>,
    /// By then no packet is on its way to a relay that a change has made needless.
    relays_idle_at: Option<Instant>,
}

impl Requests {
    pub fn new(attacher: Attacher, wakeup: &Wakeup) -> io::Result<Self> {
        let worker = StatefulWorker::start("attach", attacher, wakeup)?;
        Ok(Self {
            worker,
            wanted_capacity: None,
            copying: None,
            outcomes: Vec::new(),
            relays_idle_at: None,
        })
    }

    pub fn change_interface(
        &mut self,
        id: InterfaceIndex,
        setup: Option<InterfaceSetup>,
        interfaces: &mut AttachedInterfaces,
    ) {
        if setup.as_ref().is_some_and(|it| it.copy_cpus.is_empty() && !it.relays.is_empty()) {
            self.relays_idle_at = Some(Instant::now() + QUARANTINE);
        }
        interfaces.begin(id, setup.clone());
        self.worker.submit(move |attacher| match setup {
            Some(setup) => Done::Interface(id, attacher.set(id, &setup).map(Some)),
            None => {
                attacher.remove(id);
                Done::Interface(id, Ok(None))
            }
        });
    }

    pub fn release_idle_devices(
        &mut self,
        chosen: impl Fn(InterfaceIndex) -> bool + Send + 'static,
    ) {
        self.worker.submit(|attacher| {
            attacher.release_idle_devices(chosen);
            Done::CleanedUp
        });
    }

    /// `has_stale` says that some fanouts have yet to follow the last change.
    pub fn release_idle_relays(&mut self, now: Instant, has_stale: bool) {
        if has_stale {
            self.relays_idle_at = self.relays_idle_at.map(|_| now + QUARANTINE);
        } else if self.relays_idle_at.take_if(|due| *due <= now).is_some() {
            self.worker.submit(|attacher| {
                attacher.release_idle_relays();
                Done::CleanedUp
            });
        }
    }

    pub fn retry_xdp(&mut self, interfaces: &mut AttachedInterfaces) {
        self.worker.submit(|attacher| {
            attacher.forget_refusals();
            Done::CleanedUp
        });
        for id in interfaces.indexes() {
            if let Some(setup) = interfaces.xdp_error(id).and(interfaces.wanted(id)).cloned() {
                self.change_interface(id, Some(setup), interfaces);
            }
        }
    }

    pub fn begin_closing(&mut self) {
        self.worker.submit(|attacher| {
            attacher.begin_closing();
            Done::CleanedUp
        });
    }

    pub fn grow(&mut self, capacity: u32) {
        if self.wanted_capacity.is_none() {
            self.worker
                .submit(move |attacher| Done::Loaded(attacher.load_larger(capacity).map(Box::new)));
        }
        self.wanted_capacity = self.wanted_capacity.max(Some(capacity));
    }

    pub fn take_outcomes(&mut self) -> Vec<Outcome> {
        std::mem::take(&mut self.outcomes)
    }

    pub fn is_busy(&self) -> bool {
        self.worker.is_busy() || self.copying.is_some()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.copying.as_ref().map(|copying| copying.due)
    }

    /// Takes in the worker's results, and copies a slice of the flows if that is due.
    pub fn advance(
        &mut self,
        now: Instant,
        interfaces: &mut AttachedInterfaces,
        flows: &mut Flows,
    ) {
        while let Some(done) = self.worker.collect() {
            match done {
                Done::Interface(id, result) => {
                    if interfaces.end(id, result.as_ref().ok().cloned().flatten()) {
                        self.outcomes.push(Outcome::Interface(id, result.map(drop)));
                    }
                }
                Done::Loaded(Ok(larger)) => {
                    flows.begin_growth(*larger);
                    self.copying = Some(Copying { next_slot: 0, due: now, pauses: 0 });
                }
                Done::Switched(Ok(())) => self.replace_programs(interfaces),
                Done::AllProgramsReplaced => self.end_growth(Ok(()), flows),
                Done::Loaded(Err(error)) | Done::Switched(Err(error)) => {
                    self.end_growth(Err(error), flows)
                }
                Done::CleanedUp => {}
            }
        }
        if let Err(error) = self.copy_slice(now, flows) {
            self.end_growth(Err(error.into()), flows);
        }
    }

    fn copy_slice(&mut self, now: Instant, flows: &mut Flows) -> io::Result<()> {
        let Some(mut copying) = self.copying.take_if(|copying| copying.due <= now) else {
            return Ok(());
        };
        let first_slot = copying.next_slot;
        match flows.copy_from(now, &mut copying.next_slot) {
            Ok(true) => self.worker.submit(|attacher| Done::Switched(attacher.switch_to_larger())),
            Ok(false) => self.copying = Some(Copying { pauses: 0, ..copying }),
            Err(error) => {
                let pauses = if copying.next_slot == first_slot { copying.pauses + 1 } else { 0 };
                if pauses == MOST_PAUSES {
                    return Err(error);
                }
                self.copying = Some(Copying { due: now + POOL_REFILL, pauses, ..copying });
            }
        }
        Ok(())
    }

    /// An earlier controller's interface gets its new programs when it is first set.
    fn replace_programs(&mut self, interfaces: &mut AttachedInterfaces) {
        for id in interfaces.indexes() {
            if let Some(setup) = interfaces.wanted(id).cloned() {
                self.change_interface(id, Some(setup), interfaces);
            }
        }
        // The worker keeps the order, so this result comes after those of the interfaces.
        self.worker.submit(|_| Done::AllProgramsReplaced);
    }

    fn end_growth(&mut self, result: Result<()>, flows: &mut Flows) {
        let unused = flows.end_growth(result.is_ok());
        self.worker.submit(move |attacher| {
            // Unmapping large maps takes a while too.
            drop(unused);
            attacher.discard_larger();
            Done::CleanedUp
        });
        match self.wanted_capacity.take() {
            // More room was asked for in the meantime.
            Some(wanted) if result.is_ok() && wanted > flows.capacity() => self.grow(wanted),
            _ => self.outcomes.push(Outcome::Grown(result)),
        }
    }

    #[cfg(test)]
    pub fn attacher(&self) -> std::sync::Arc<std::sync::Mutex<Attacher>> {
        self.worker.state()
    }
}
