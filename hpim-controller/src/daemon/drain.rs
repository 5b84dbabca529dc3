//! Beginning and ending a drain.

use std::io;
use std::task::Waker;

use tracing::{info, warn};

use super::Paths;
use crate::control::Answer;
use crate::control::query::Reply;
use crate::kernel::DrainFile;
use crate::monitor::{Happening, Journal};
use crate::routing::Routing;
use crate::runtime::Worker;

pub struct Drain {
    file: DrainFile,
    /// Its own, since a disk that hangs must not hold up the chores.
    worker: Worker<()>,
}

impl Drain {
    /// Goes on with the last run's drain, if there was one.
    pub fn resume(paths: &Paths<'_>, routing: &mut Routing, waker: Waker) -> io::Result<Self> {
        let file = DrainFile::new(paths.state_dir, paths.socket);
        if file.is_drained() {
            warn!("the router is drained, until `hpim undrain`");
            routing.set_drained(true);
        }
        Ok(Self { file, worker: Worker::spawn("drain", waker)? })
    }

    /// It holds even if it cannot be stored: a failing disk is one reason to drain a router.
    pub fn set(&self, on: bool, routing: &mut Routing, journal: &mut Journal, reply: Reply) {
        if routing.is_drained() != on {
            info!("{}", if on { "draining" } else { "the drain has ended" });
            journal.add(if on { Happening::Drained } else { Happening::Undrained });
            routing.set_drained(on);
        }
        let file = self.file.clone();
        self.worker.run(move || {
            let answer = file.store(on).map_or_else(
                |error| Answer::Notice(format!("this may not outlast a restart: {error:#}")),
                |()| Answer::Done,
            );
            _ = reply.send((answer, None));
        });
    }
}
