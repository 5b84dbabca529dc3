//! A thread for work that waits: for the verifier, the RTNL lock or an RCU grace period.
//!
//! It owns maps and pins, and so must have ended before they are removed.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender, TryRecvError, channel};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use hpim_linux::Wakeup;

type Job<State, Done> = Box<dyn FnOnce(&mut State) -> Done + Send>;

/// Runs jobs on its `State` in the order in which they came. Each gives one `Done`.
pub struct StatefulWorker<State, Done> {
    jobs: Option<Sender<Job<State, Done>>>,
    results: Receiver<Done>,
    uncollected: usize,
    stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
    #[cfg(test)]
    state: Arc<Mutex<State>>,
}

impl<State: Send + 'static, Done: Send + 'static> StatefulWorker<State, Done> {
    pub fn start(name: &str, state: State, wakeup: &Wakeup) -> io::Result<Self> {
        let ((jobs, inbox), (outbox, results)) = (channel::<Job<State, Done>>(), channel());
        // The mutex is for tests, which look into the state and hold the worker up.
        let (state, stopping) = (Arc::new(Mutex::new(state)), Arc::new(AtomicBool::new(false)));
        let work = {
            let (state, stopping, waker) = (state.clone(), stopping.clone(), wakeup.waker());
            move || {
                for job in inbox.into_iter().take_while(|_| !stopping.load(Ordering::Relaxed)) {
                    let Ok(mut state) = state.lock() else { return };
                    _ = outbox.send(job(&mut state));
                    waker.wake_by_ref();
                }
            }
        };
        let thread = std::thread::Builder::new().name(name.into()).spawn(work)?;
        Ok(Self {
            jobs: Some(jobs),
            results,
            uncollected: 0,
            stopping,
            thread: Some(thread),
            #[cfg(test)]
            state,
        })
    }

    pub fn submit(&mut self, job: impl FnOnce(&mut State) -> Done + Send + 'static) {
        if self.jobs.as_ref().is_some_and(|jobs| jobs.send(Box::new(job)).is_ok()) {
            self.uncollected += 1;
        }
    }

    /// Whether any job's result has yet to be collected.
    pub fn is_busy(&self) -> bool {
        self.uncollected > 0
    }

    /// The next result, if it is ready.
    pub fn collect(&mut self) -> Option<Done> {
        let result = self.results.try_recv();
        match result {
            Ok(_) => self.uncollected -= 1,
            Err(TryRecvError::Disconnected) => self.uncollected = 0,
            Err(TryRecvError::Empty) => {}
        }
        result.ok()
    }

    /// Waits for the next result, unless no job is left. Not for the loop.
    pub fn wait(&mut self) -> Option<Done> {
        self.uncollected = self.uncollected.checked_sub(1)?;
        self.results.recv().ok()
    }

    /// No job runs while the guard is held.
    #[cfg(test)]
    pub fn state(&self) -> Arc<Mutex<State>> {
        self.state.clone()
    }
}

impl<State, Done> Drop for StatefulWorker<State, Done> {
    /// Waits for the running job, so that it pins nothing after the pins have been removed or
    /// handed to the next controller. Jobs that have not begun are dropped.
    fn drop(&mut self) {
        self.stopping.store(true, Ordering::Relaxed);
        self.jobs = None;
        if let Some(thread) = self.thread.take() {
            _ = thread.join();
        }
    }
}
