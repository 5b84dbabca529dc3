//! The BootTime file, which keeps BootTimes rising through restarts and a clock that steps back.
//!
//! It has two lines: `hpim boot-time 1`, which gives the format's version, and the last value used.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result};
use hpim_proto::BootTime;
use tracing::warn;

const HEADER: &str = "hpim boot-time 1";

pub struct BootTimes {
    path: PathBuf,
    last: BootTime,
}

impl BootTimes {
    pub fn open(state_dir: &Path) -> Result<Self> {
        fs::create_dir_all(state_dir).with_context(|| {
            format!("cannot make {}; pass another --state-dir", state_dir.display())
        })?;
        let path = state_dir.join("boot-time");
        let last = read(&path).unwrap_or_else(|error| {
            warn!(
                "cannot read {}, so the BootTime rests on the clock alone: {error}",
                path.display()
            );
            BootTime::default()
        });
        Ok(Self { path, last })
    }

    pub fn next(&mut self) -> BootTime {
        let unix_time = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs());
        self.store(BootTime(unix_time.try_into().unwrap_or(u32::MAX)).max(self.last.next()));
        self.last
    }

    /// A disk that is full is no reason to stop routing.
    pub fn store(&mut self, boot_time: BootTime) {
        self.last = self.last.max(boot_time);
        if let Err(error) = self.write() {
            warn!(
                "cannot store the BootTime in {}, so after a restart it rests on the clock alone: {error}",
                self.path.display()
            );
        }
    }

    fn write(&self) -> io::Result<()> {
        // Routers in other VRFs may share the file.
        let folder = File::open(self.path.parent().unwrap_or(Path::new(".")))?;
        folder.lock()?;
        let highest = self.last.max(read(&self.path).unwrap_or_default());
        let draft = self.path.with_added_extension("new");
        let mut file = File::create(&draft)?;
        write!(file, "{HEADER}\n{}\n", highest.0)?;
        file.sync_all()?;
        fs::rename(draft, &self.path)?;
        folder.sync_all()
    }
}

fn read(path: &Path) -> io::Result<BootTime> {
    let text = match fs::read_to_string(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(BootTime::default()),
        text => text?,
    };
    let number = text
        .split_once('\n')
        .filter(|&(header, _)| header == HEADER)
        .and_then(|(_, rest)| rest.trim().parse().ok());
    number
        .map(BootTime)
        .ok_or_else(|| io::Error::other(format!("it should hold `{HEADER}` and a number")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_rises_within_one_second_and_past_a_clock_that_stepped_back() {
        let folder = tempfile::tempdir().unwrap();
        let start = || BootTimes::open(folder.path()).unwrap().next();
        assert!(start() < start());
        fs::write(folder.path().join("boot-time"), "hpim boot-time 1\n4000000000\n").unwrap();
        assert_eq!([start(), start()], [BootTime(4_000_000_001), BootTime(4_000_000_002)]);
    }

    #[test]
    fn a_damaged_file_gives_way_to_the_clock() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("boot-time"), b"\0\0\xff").unwrap();
        let fresh = BootTimes::open(folder.path()).unwrap().next();
        assert!(fresh > BootTime(1_700_000_000));
        assert_eq!(read(&folder.path().join("boot-time")).unwrap(), fresh);
    }
}
