//! Putting a configuration into force, whole or not at all, while the loop goes on.
//!
//! Everything that can fail comes first, and none of it runs on the loop. Only then do the loop's
//! components get the new configuration.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Waker;

use anyhow::{Context, Result};
use hpim_dataplane::DataPlane;
use hpim_linux::printable;
use tracing::{info, warn};

use super::servers::{ServerChange, ServerSettings};
use crate::config::{Config, ConfigOrigin};
use crate::control::Answer;
use crate::control::query::Reply;
use crate::runtime::Worker;

const GROWTH_FAILED: &str = "cannot raise limits.flows";

/// What the worker has finished.
enum Progress {
    /// The files are read, and the servers can be changed.
    Prepared(Config, ServerChange),
    /// The servers are changed, which was the last step that could fail.
    Committed(Config),
}

enum Stage {
    Idle,
    OnWorker,
    /// The forwarding plane is making room for a higher `limits.flows`.
    Growing(Box<Config>, ServerChange),
    /// The loop has the new configuration, and is working through the interfaces.
    Applying,
}

pub struct Reloader {
    origin: ConfigOrigin,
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
    pub fn new(origin: ConfigOrigin, servers: ServerSettings, waker: Waker) -> io::Result<Self> {
        Ok(Self {
            origin,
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
    pub fn advance(&mut self, dataplane: &mut DataPlane) -> Option<Config> {
        match self.worker.result()? {
            Ok(Progress::Prepared(config, change)) => {
                if dataplane.request_growth(config.limits.flow_capacity()) {
                    self.stage = Stage::Growing(config.into(), change);
                } else {
                    self.commit(config, change);
                }
            }
            Ok(Progress::Committed(config)) => {
                self.stage = Stage::Applying;
                return Some(config);
            }
            Err(error) => self.finish(Err(error)),
        }
        None
    }

    /// Takes in how growing the maps has ended.
    pub fn handle_growth(&mut self, outcome: Result<()>) {
        match (std::mem::replace(&mut self.stage, Stage::OnWorker), outcome) {
            (Stage::Growing(config, change), Ok(())) => self.commit(*config, change),
            (Stage::Growing(..), failure) => self.finish(failure.context(GROWTH_FAILED)),
            (other, _) => self.stage = other,
        }
    }

    fn commit(&mut self, config: Config, change: ServerChange) {
        let servers = self.servers.clone();
        self.worker.submit(move || {
            lock(&servers).commit(&config, change)?;
            Ok(Progress::Committed(config))
        });
    }

    /// Notes that the last configuration given is in force everywhere.
    pub fn confirm(&mut self) {
        if matches!(self.stage, Stage::Applying) {
            self.finish(Ok(()));
        }
    }

    fn finish(&mut self, outcome: Result<()>) {
        let message = match (&outcome, &self.origin.file) {
            (Err(error), _) => format!("{error:#}; nothing was changed"),
            (Ok(()), Some(file)) => format!("reloaded {}", file.display()),
            (Ok(()), None) => {
                "there is no file to reload; the interfaces came from the command line".into()
            }
        };
        let answer = if outcome.is_ok() {
            info!("{message}");
            Answer::Notice
        } else {
            warn!("{}", printable(&message));
            Answer::Error
        };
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
