//! A panic in any thread ends the process.
//!
//! Without one of its threads the loop would go on renewing the lease, for flows that follow no route
//! any more. A restart loses nothing, since the forwarding plane stays pinned.

use std::backtrace::{Backtrace, BacktraceStatus};

use tracing::error;

use super::log;

/// What Rust gives for a panic in the main thread.
const EXIT_STATUS: i32 = 101;

pub fn exit_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        let thread = std::thread::current();
        // Not to standard error itself, which may have stalled.
        error!("exiting, because the thread `{}` {panic}", thread.name().unwrap_or_default());
        let backtrace = Backtrace::capture();
        if backtrace.status() == BacktraceStatus::Captured {
            error!("{backtrace}");
        }
        log::finish();
        std::process::exit(EXIT_STATUS);
    }));
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use tracing::level_filters::LevelFilter;

    use super::*;

    /// The test runs itself again, as the process that is to end.
    #[test]
    fn a_thread_that_panics_ends_the_process() {
        const IS_CHILD: &str = "HPIM_TEST_PANICS";
        if std::env::var_os(IS_CHILD).is_some() {
            log::start(LevelFilter::ERROR).unwrap();
            exit_on_panic();
            let worker = std::thread::Builder::new().name("routes".into());
            _ = worker.spawn(|| panic!("on purpose")).unwrap().join();
            return;
        }
        let mut child = Command::new(std::env::current_exe().unwrap());
        child.arg("a_thread_that_panics_ends_the_process").env(IS_CHILD, "1");
        let output = child.output().unwrap();
        let log = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(EXIT_STATUS), "{log}");
        assert!(log.contains("`routes` panicked") && log.contains("on purpose"), "{log}");
    }
}
