//! Looking up the names among the peers, again and again.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::task::Waker;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use crate::config::can_be_peer;
use crate::runtime::Worker;

/// The system's resolver does not tell how long an answer holds.
const PERIOD: Duration = Duration::from_secs(2);

/// The last good answer for each name that has had one.
pub type Answers = BTreeMap<String, BTreeSet<IpAddr>>;

pub struct Names {
    /// Each with whether its last lookup failed.
    names: BTreeMap<String, bool>,
    answers: Answers,
    worker: Worker<(String, Result<BTreeSet<IpAddr>, String>)>,
    running: usize,
    next_lookup: Instant,
}

impl Names {
    pub fn new(waker: Waker) -> io::Result<Self> {
        let (names, answers) = Default::default();
        let worker = Worker::spawn("names", waker)?;
        Ok(Self { names, answers, worker, running: 0, next_lookup: Instant::now() })
    }

    pub fn follow<'a>(&mut self, names: impl Iterator<Item = &'a str>) {
        self.names = names.map(|name| (name.into(), false)).collect();
        self.answers.retain(|name, _| self.names.contains_key(name));
        self.next_lookup = Instant::now();
    }

    pub fn answers(&self) -> Answers {
        self.answers.clone()
    }

    /// Returns whether an answer has changed.
    pub fn advance(&mut self, now: Instant) -> bool {
        let mut has_changed = false;
        while let Some((name, outcome)) = self.worker.result() {
            self.running -= 1;
            let Some(had_failed) = self.names.get_mut(&name) else { continue };
            match (std::mem::replace(had_failed, outcome.is_err()), outcome) {
                (false, Err(why)) => {
                    warn!("cannot look up the peers {name}, so the known ones stay: {why}")
                }
                (_, Ok(addresses)) if self.answers.get(&name) != Some(&addresses) => {
                    info!("the name {name} stands for {} addresses", addresses.len());
                    self.answers.insert(name, addresses);
                    has_changed = true;
                }
                _ => {}
            }
        }
        if self.deadline().is_some_and(|due| due <= now) {
            (self.running, self.next_lookup) = (self.names.len(), now + PERIOD);
            for name in self.names.keys().cloned() {
                self.worker.submit(|| {
                    let outcome = look_up(&name);
                    (name, outcome)
                });
            }
        }
        has_changed
    }

    pub fn deadline(&self) -> Option<Instant> {
        (self.running == 0 && !self.names.is_empty()).then_some(self.next_lookup)
    }
}

fn look_up(name: &str) -> Result<BTreeSet<IpAddr>, String> {
    let found = (name, 0).to_socket_addrs().map_err(|error| error.to_string())?;
    // Debian gives a machine's own name an address on the loopback.
    Ok(found.map(|it| it.ip().to_canonical()).filter(|&it| can_be_peer(it)).collect())
}
