//! A thread for work that may block, such as on a disk or on one of the kernel's locks.

use std::io;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::task::Waker;

type Job<T> = Box<dyn FnOnce() -> Option<T> + Send>;

/// Runs jobs one after another, in the order in which they were given. Dropping it does not wait
/// for them, so a job that hangs cannot keep the router from exiting.
pub struct Worker<T> {
    jobs: Sender<Job<T>>,
    results: Receiver<T>,
}

impl<T: Send + 'static> Worker<T> {
    /// `waker` is woken for each result.
    pub fn spawn(name: &str, waker: Waker) -> io::Result<Self> {
        let ((jobs, queue), (finished, results)) = (channel::<Job<T>>(), channel());
        std::thread::Builder::new().name(name.into()).spawn(move || {
            for result in queue.into_iter().filter_map(|job| job()) {
                if finished.send(result).is_err() {
                    return;
                }
                waker.wake_by_ref();
            }
        })?;
        Ok(Self { jobs, results })
    }

    /// Queues a job, whose result [`Self::result`] will give.
    pub fn submit(&self, job: impl FnOnce() -> T + Send + 'static) {
        // The thread runs for as long as `self` lives.
        _ = self.jobs.send(Box::new(|| Some(job())));
    }

    /// Queues a job that has no result.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        _ = self.jobs.send(Box::new(|| {
            job();
            None
        }));
    }

    /// Blocks until the next job has ended, which must have a result.
    pub fn wait(&self) -> Option<T> {
        self.results.recv().ok()
    }

    /// The oldest result that has not been taken yet.
    pub fn result(&self) -> Option<T> {
        self.results.try_recv().ok()
    }
}
