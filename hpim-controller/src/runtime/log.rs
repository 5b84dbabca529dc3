//! The log. A thread of its own writes it, so a reader of standard error that stalls stops nothing
//! else. Lines that do not fit the queue meanwhile are left out, and the log says how many.

use std::io::{self, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Duration;

use tokio::sync::oneshot;
use tracing::level_filters::LevelFilter;
use tracing::warn;

const QUEUED_LINES: usize = 8192;
/// How long an answer on the control socket, and the exit, wait for the log.
const ANSWER_PATIENCE: Duration = Duration::from_millis(100);
const EXIT_PATIENCE: Duration = Duration::from_secs(2);

enum Entry {
    Line(Vec<u8>),
    /// Is called when all earlier lines are written.
    Marker(Box<dyn FnOnce() + Send>),
}

static QUEUE: OnceLock<SyncSender<Entry>> = OnceLock::new();
static LINES_LEFT_OUT: AtomicU64 = AtomicU64::new(0);

fn enqueue(entry: Entry) -> bool {
    QUEUE.get().is_some_and(|queue| queue.try_send(entry).is_ok())
}

/// Takes a whole line in each write, which is how `tracing` hands them over.
struct QueueWriter;

impl Write for QueueWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if !enqueue(Entry::Line(line.into())) {
            LINES_LEFT_OUT.fetch_add(1, Ordering::Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn start(level: LevelFilter) -> io::Result<()> {
    let (queue, entries) = sync_channel(QUEUED_LINES);
    std::thread::Builder::new().name("log".into()).spawn(move || write_out(&entries))?;
    QUEUE.get_or_init(|| queue);
    let logger = tracing_subscriber::fmt().with_writer(|| QueueWriter);
    let logger = logger.with_max_level(level).with_target(false).log_internal_errors(false);
    // systemd's journal adds the time itself.
    if std::env::var_os("JOURNAL_STREAM").is_some() {
        logger.without_time().init();
    } else {
        logger.init();
    }
    Ok(())
}

fn write_out(entries: &Receiver<Entry>) {
    while let Ok(first) = entries.recv() {
        for entry in std::iter::once(first).chain(entries.try_iter()) {
            match entry {
                // A log that cannot be written, as on a full disk, is no reason to stop.
                Entry::Line(line) => _ = io::stderr().write_all(&line),
                Entry::Marker(reached) => reached(),
            }
        }
        let count = LINES_LEFT_OUT.swap(0, Ordering::Relaxed);
        if count > 0 {
            warn!("{count} lines were left out of the log, because it was read too slowly");
        }
    }
}

/// Waits briefly until what has been logged so far is written.
pub async fn written() {
    let (reached, marker) = oneshot::channel();
    if enqueue(Entry::Marker(Box::new(|| _ = reached.send(())))) {
        _ = tokio::time::timeout(ANSWER_PATIENCE, marker).await;
    }
}

/// Gives the last lines time to be written before the process exits.
pub fn finish() {
    let (reached, marker) = sync_channel(1);
    enqueue(Entry::Marker(Box::new(move || _ = reached.send(()))));
    _ = marker.recv_timeout(EXIT_PATIENCE);
}
