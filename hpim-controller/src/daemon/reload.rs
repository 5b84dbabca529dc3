//! Putting a configuration into force, whole or not at all, while the loop goes on.
//!
//! Everything that can fail comes first, and none of it runs on the loop. Only then do the loop's
//! components get the new configuration.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Waker;

use anyhow::Result;
use hpim_dataplane::DataPlane;
use hpim_linux::printable;
use tracing::{info, warn};

use super::servers::{ServerChange, ServerSettings};
use crate::config::{self, Config, ConfigOrigin};
use crate::control::Answer;
use crate::control::query::Reply;
use crate::monitor::{Happening, Journal, Reload};
use crate::runtime::Worker;

const GROWTH_FAILED: &str = "cannot raise limits.flows";

/// What the worker has finished.
enum Progress {
    /// The files are read, and the servers can be changed.
    Prepared(Config, ServerChange),
    /// The servers are changed, which was the last step that could fail. With the changes in words.
    Committed(Config, Vec<String>),
}

enum Stage {
    Idle,
    OnWorker,
    /// The forwarding plane is making room for a higher `limits.flows`.
    Growing(Box<Config>, ServerChange),
    /// The loop has the new configuration, and is working through the interfaces.
    Applying(Vec<String>),
}

pub struct Reloader {
    origin: ConfigOrigin,
    in_force: Arc<Config>,
    /// Only the worker locks this.
    servers: Arc<Mutex<ServerSettings>>,
    worker: Worker<Result<Progress>>,
    stage: Stage,
    /// Who waits for the running reload. A signal has no reply.
    askers: Vec<Option<Reply>>,
    /// Who asked since it began, and may have changed the file after it was read.
    next_askers: Vec<Option<Reply>>,
}

impl Reloader {
    pub fn new(
        origin: ConfigOrigin,
        in_force: Arc<Config>,
        servers: ServerSettings,
        waker: Waker,
    ) -> io::Result<Self> {
        Ok(Self {
            origin,
            in_force,
            servers: Arc::new(Mutex::new(servers)),
            worker: Worker::spawn("reload", waker)?,
            stage: Stage::Idle,
            askers: Vec::new(),
            next_askers: Vec::new(),
        })
    }

    pub fn request(&mut self, reply: Option<Reply>) {
        self.next_askers.push(reply);
        self.begin_next();
    }

    fn begin_next(&mut self) {
        if !matches!(self.stage, Stage::Idle) || self.next_askers.is_empty() {
            return;
        }
        (self.stage, self.askers) = (Stage::OnWorker, std::mem::take(&mut self.next_askers));
        let (origin, servers) = (self.origin.clone(), self.servers.clone());
        self.worker.submit(move || {
            let config = origin.load()?;
            let change = lock(&servers).prepare(&config)?;
            Ok(Progress::Prepared(config, change))
        });
    }

    /// Gives a configuration that the loop must now apply, and then call [`Self::confirm`].
    pub fn advance(
        &mut self,
        dataplane: &mut DataPlane,
        journal: &mut Journal,
    ) -> Option<Arc<Config>> {
        match self.worker.result()? {
            Ok(Progress::Prepared(config, change)) => {
                if dataplane.request_growth(config.limits.flow_capacity()) {
                    self.stage = Stage::Growing(config.into(), change);
                } else {
                    self.commit(config, change);
                }
            }
            Ok(Progress::Committed(config, changes)) => {
                (self.stage, self.in_force) = (Stage::Applying(changes), Arc::new(config));
                return Some(self.in_force.clone());
            }
            Err(error) => self.finish(journal, Err(error)),
        }
        None
    }

    /// Takes in how growing the maps has ended.
    pub fn handle_growth(&mut self, journal: &mut Journal, outcome: Result<()>) {
        match (std::mem::replace(&mut self.stage, Stage::OnWorker), outcome) {
            (Stage::Growing(config, change), Ok(())) => self.commit(*config, change),
            (Stage::Growing(..), Err(error)) => {
                self.finish(journal, Err(error.context(GROWTH_FAILED)))
            }
            (other, _) => self.stage = other,
        }
    }

    fn commit(&mut self, config: Config, change: ServerChange) {
        let (servers, old) = (self.servers.clone(), self.in_force.clone());
        self.worker.submit(move || {
            let awaited = lock(&servers).commit(&config, change)?;
            let changes = config::changes(&old, &config).into_iter().chain(awaited).collect();
            Ok(Progress::Committed(config, changes))
        });
    }

    pub fn is_applying(&self) -> bool {
        matches!(self.stage, Stage::Applying(_))
    }

    /// Notes that the last configuration given is in force everywhere, but for what is `awaited`.
    pub fn confirm(&mut self, journal: &mut Journal, awaited: Vec<String>) {
        if let Stage::Applying(changes) = &mut self.stage {
            let details = [std::mem::take(changes), awaited].concat();
            self.finish(journal, Ok(details));
        }
    }

    fn finish(&mut self, journal: &mut Journal, outcome: Result<Vec<String>>) {
        let headline = match (&outcome, &self.origin.file) {
            (Err(error), _) => format!("{error:#}; nothing was changed"),
            (Ok(_), Some(file)) => format!("reloaded {}", file.display()),
            (Ok(_), None) => {
                "there is no file to reload; the interfaces came from the command line".into()
            }
        };
        let is_successful = outcome.is_ok();
        let lines = [headline].into_iter().chain(outcome.into_iter().flatten());
        let lines = Vec::from_iter(lines.map(|line| printable(&line)));
        let answer = if is_successful {
            info!("{}", lines.join("; "));
            Answer::Notice
        } else {
            warn!("{}", lines.join("; "));
            Answer::Error
        };
        let message = lines.join("\n  ");
        journal.add(Happening::Reload(Reload { is_successful, lines }));
        for reply in self.askers.drain(..).flatten() {
            // The client may have gone.
            _ = reply.send((answer(message.clone()), None));
        }
        self.stage = Stage::Idle;
        self.begin_next();
    }
}

fn lock(servers: &Mutex<ServerSettings>) -> MutexGuard<'_, ServerSettings> {
    servers.lock().unwrap_or_else(PoisonError::into_inner)
}
