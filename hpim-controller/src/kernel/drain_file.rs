//! The drain file, by which a drain outlasts a restart and a reboot.
//!
//! Its first line is `hpim drained 1`. Several routers may share a state folder, so each further
//! line is the control socket of one that is drained.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tracing::warn;

use super::state_file;

const HEADER: &str = "hpim drained 1";

#[derive(Clone)]
pub struct DrainFile {
    path: PathBuf,
    own_line: String,
}

impl DrainFile {
    pub fn new(state_dir: &Path, socket: &Path) -> Self {
        let socket = std::path::absolute(socket).unwrap_or_else(|_| socket.into());
        let own_line = socket.as_os_str().as_encoded_bytes().escape_ascii().to_string();
        Self { path: state_dir.join("drained"), own_line }
    }

    /// A file that cannot be read drains nobody.
    pub fn is_drained(&self) -> bool {
        let path = self.path.display();
        self.lines()
            .inspect_err(|error| warn!("cannot read {path}, so the router is not drained: {error}"))
            .is_ok_and(|lines| lines.contains(&self.own_line))
    }

    /// It blocks until the disk has it.
    pub fn store(&self, is_drained: bool) -> Result<()> {
        let body = || {
            let mut lines = self.lines().unwrap_or_default();
            lines.remove(&self.own_line);
            lines.extend(is_drained.then(|| self.own_line.clone()));
            lines.into_iter().map(|line| line + "\n").collect()
        };
        state_file::write(&self.path, HEADER, body)
            .with_context(|| format!("cannot write {}", self.path.display()))
    }

    fn lines(&self) -> io::Result<BTreeSet<String>> {
        let body = state_file::read(&self.path, HEADER)?.unwrap_or_default();
        Ok(body.lines().map(String::from).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn routers_that_share_a_folder_are_drained_each_by_itself() {
        let folder = tempfile::tempdir().unwrap();
        let [red, blue] = ["/run/red.sock", "/run/blue\n.sock"]
            .map(|it| DrainFile::new(folder.path(), it.as_ref()));
        red.store(true).unwrap();
        assert_eq!([red.is_drained(), blue.is_drained()], [true, false]);
        let stored = std::fs::read_to_string(folder.path().join("drained")).unwrap();
        assert_eq!(stored, "hpim drained 1\n/run/red.sock\n");
        blue.store(true).unwrap();
        red.store(false).unwrap();
        assert_eq!([red.is_drained(), blue.is_drained()], [false, true]);
    }

    #[test]
    fn a_damaged_file_drains_nobody_and_is_replaced() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("drained"), "\0\n/run/red.sock\n").unwrap();
        let file = DrainFile::new(folder.path(), "/run/red.sock".as_ref());
        assert!(!file.is_drained());
        file.store(true).unwrap();
        assert!(file.is_drained());
    }
}
