//! The BootTime file, which keeps BootTimes rising through restarts and a clock that steps back.
//!
//! It has two lines: `hpim boot-time 1`, which gives the format's version, and a value that no
//! BootTime in use exceeds. A value must be stored before it is used, and the loop must not wait for
//! the disk, so the file is kept a few values ahead.
//!
//! A file that cannot be written is no reason to stop routing. The next run then has the value from
//! the forwarding plane, or else from its neighbors.

use std::io;
use std::path::{Path, PathBuf};
use std::task::Waker;
use std::time::SystemTime;

use hpim_proto::BootTime;
use tracing::warn;

use super::state_file;
use crate::runtime::Worker;

const HEADER: &str = "hpim boot-time 1";
/// How far the stored value is above the one in use. Each restart skips so many values.
const RESERVE: u32 = 16;
/// How far neighbors can raise the value in one run. Without a bound, one forged message could use
/// up all values for good.
const MOST_FORGOTTEN: u32 = 1 << 20;

pub struct BootTimes {
    path: PathBuf,
    /// What `last` was at the start.
    first: BootTime,
    is_guessed: bool,
    last: BootTime,
    stored: BootTime,
    /// The value for all interfaces that start in this turn.
    current: Option<BootTime>,
    worker: Worker<BootTime>,
    is_storing: bool,
}

impl BootTimes {
    /// Blocks until the first values are stored. `in_plane` is the last run's highest value, if its
    /// forwarding plane has kept that.
    pub fn open(state_dir: &Path, in_plane: Option<BootTime>, waker: Waker) -> io::Result<Self> {
        let path = state_dir.join("boot-time");
        let on_disk = read(&path)
            .inspect_err(|error| warn!("cannot read the BootTime in {}: {error}", path.display()))
            .ok();
        if in_plane > on_disk {
            warn!(
                "{} lacks the last BootTime, so it is taken from the forwarding plane",
                path.display()
            );
        }
        let unix_time = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs());
        let by_clock = BootTime(unix_time.saturating_sub(1).try_into().unwrap_or(u32::MAX));
        let last = by_clock.max(on_disk.max(in_plane).unwrap_or_default());
        let stored = ahead_of(last, RESERVE);
        let is_file_sound = store(&path, stored) && on_disk.is_some();
        Ok(Self {
            path,
            first: last,
            is_guessed: !is_file_sound && in_plane.is_none(),
            last,
            stored,
            current: None,
            worker: Worker::spawn("boot-time", waker)?,
            is_storing: false,
        })
    }

    /// The highest that may have been used.
    pub fn last(&self) -> BootTime {
        self.last
    }

    /// Whether this run began without a way to know the last run's values.
    pub fn is_guessed(&self) -> bool {
        self.is_guessed
    }

    /// Whether an earlier run may have used a value that a neighbor has stored for this router.
    pub fn is_credible(&self, boot_time: BootTime) -> bool {
        boot_time <= ahead_of(self.first, MOST_FORGOTTEN)
    }

    /// Whether [`Self::draw`] has a stored value to give. One more is kept back for an interface
    /// whose sequence numbers run out, because the protocol takes that one without asking.
    pub fn can_draw(&self) -> bool {
        self.current.is_some() || ahead_of(self.last, 2) <= self.stored
    }

    /// A value above all those of earlier turns. Ask [`Self::can_draw`] first.
    pub fn draw(&mut self) -> BootTime {
        *self.current.get_or_insert_with(|| {
            self.last = self.last.next();
            self.last
        })
    }

    /// Notes a value that the protocol has gone on to by itself.
    pub fn note_used(&mut self, boot_time: BootTime) {
        self.last = self.last.max(boot_time);
    }

    /// Has the reserve refilled if it is half used up.
    pub fn end_turn(&mut self) {
        self.current = None;
        if !self.is_storing && self.stored < ahead_of(self.last, RESERVE / 2) {
            let (path, value) = (self.path.clone(), ahead_of(self.last, RESERVE));
            self.worker.submit(move || {
                store(&path, value);
                value
            });
            self.is_storing = true;
        }
    }

    /// Returns whether the reserve has been refilled since the last call.
    pub fn collect(&mut self) -> bool {
        let Some(stored) = self.worker.result() else { return false };
        (self.stored, self.is_storing) = (stored, false);
        true
    }
}

fn ahead_of(boot_time: BootTime, steps: u32) -> BootTime {
    BootTime(boot_time.0.saturating_add(steps))
}

/// Returns whether it could.
fn store(path: &Path, value: BootTime) -> bool {
    let warn = |error: &io::Error| {
        warn!(
            "cannot store the BootTime in {}: {error}; after a reboot, neighbors may ignore this \
             router until its Hold Time has run out, so mend the folder or pass another --state-dir",
            path.display()
        )
    };
    write(path, value).inspect_err(warn).is_ok()
}

fn write(path: &Path, value: BootTime) -> io::Result<()> {
    state_file::write(path, HEADER, || format!("{}\n", value.max(read(path).unwrap_or_default()).0))
}

fn read(path: &Path) -> io::Result<BootTime> {
    let Some(text) = state_file::read(path, HEADER)? else { return Ok(BootTime::default()) };
    let number = text.trim().parse().map_err(|_| io::Error::other("it should end with a number"));
    number.map(BootTime)
}

#[cfg(test)]
mod tests {
    use std::fs::{self, File};

    use super::*;

    fn open(folder: &Path) -> BootTimes {
        BootTimes::open(folder, None, Waker::noop().clone()).unwrap()
    }

    #[test]
    fn it_rises_within_one_second_and_past_a_clock_that_stepped_back() {
        let folder = tempfile::tempdir().unwrap();
        let start = || open(folder.path()).draw();
        assert!(start() < start());
        fs::write(folder.path().join("boot-time"), "hpim boot-time 1\n4000000000\n").unwrap();
        assert_eq!(
            [start(), start()],
            [BootTime(4_000_000_001), BootTime(4_000_000_001 + RESERVE)]
        );
    }

    #[test]
    fn a_damaged_file_gives_way_to_the_clock() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("boot-time"), b"\0\0\xff").unwrap();
        let fresh = open(folder.path()).draw();
        assert!(fresh > BootTime(1_700_000_000));
        assert_eq!(read(&folder.path().join("boot-time")).unwrap(), ahead_of(fresh, RESERVE - 1));
    }

    #[test]
    fn without_a_folder_it_goes_on_from_the_planes_value_or_guesses() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let open =
            |in_plane| BootTimes::open(file.path(), in_plane, Waker::noop().clone()).unwrap();
        let mut boot_times = open(Some(BootTime(4_000_000_000)));
        assert!(boot_times.can_draw() && !boot_times.is_guessed());
        assert_eq!(boot_times.draw(), BootTime(4_000_000_001));
        assert!(open(None).is_guessed());
    }

    #[test]
    fn neighbors_cannot_use_the_values_up_step_by_step() {
        let folder = tempfile::tempdir().unwrap();
        let mut boot_times = open(folder.path());
        let highest = ahead_of(boot_times.last(), MOST_FORGOTTEN);
        assert!(boot_times.is_credible(highest));
        boot_times.note_used(highest.next());
        assert!(!boot_times.is_credible(boot_times.last().next()));
    }

    #[test]
    fn no_value_is_given_before_it_is_stored() {
        let folder = tempfile::tempdir().unwrap();
        let (mut boot_times, mut last) = (open(folder.path()), BootTime::default());
        let lock = File::open(folder.path()).unwrap();
        lock.lock().unwrap();
        while boot_times.can_draw() {
            let drawn = boot_times.draw();
            assert!(last < drawn && drawn < read(&folder.path().join("boot-time")).unwrap());
            assert_eq!(boot_times.draw(), drawn);
            last = drawn;
            boot_times.end_turn();
            assert!(!boot_times.collect());
        }
        drop(lock);
        while !boot_times.collect() {
            std::thread::yield_now();
        }
        assert!(boot_times.can_draw());
        assert_eq!(boot_times.draw(), last.next());
    }
}
