//! A file in the state folder. Its first line names its format and that format's version.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

/// What follows the header, or None if there is no such file.
pub fn read(path: &Path, header: &str) -> io::Result<Option<String>> {
    let text = match fs::read_to_string(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        text => text?,
    };
    match text.split_once('\n') {
        Some((first, rest)) if first == header => Ok(Some(rest.into())),
        _ => Err(io::Error::other(format!("it should begin with `{header}`"))),
    }
}

/// Replaces the file whole. Routers in other VRFs may share it, so `body` runs under a lock, and
/// may read what is there.
pub fn write(path: &Path, header: &str, body: impl FnOnce() -> String) -> io::Result<()> {
    let folder = path.parent().unwrap_or(Path::new("."));
    fs::create_dir_all(folder)?;
    let folder = File::open(folder)?;
    folder.lock()?;
    let draft = path.with_added_extension("new");
    let mut file = File::create(&draft)?;
    write!(file, "{header}\n{}", body())?;
    file.sync_all()?;
    fs::rename(draft, path)?;
    folder.sync_all()
}
