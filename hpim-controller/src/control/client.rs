//! Asking a running router.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};

use super::messages::{Answer, Request};

/// A router that is still starting answers once it has attached to every interface.
const PATIENCE: Duration = Duration::from_secs(120);

/// Gives the whole answer, however many pages it came in.
pub fn ask(socket: &Path, request: &Request) -> Result<Answer> {
    let mut answers = Vec::new();
    follow(socket, request, |answer| {
        answers.push(answer);
        Ok(true)
    })?;
    Ok(answers.into_iter().reduce(Answer::join).unwrap_or(Answer::Done))
}

/// Hands over each page as it comes, for as long as `take` returns true.
pub fn follow(
    socket: &Path,
    request: &Request,
    mut take: impl FnMut(Answer) -> Result<bool>,
) -> Result<()> {
    let path = socket.display();
    let mut stream = UnixStream::connect(socket).map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => {
            anyhow!("no permission to use {path}; be root, or in the router's control-group")
        }
        _ => anyhow!("no router answers at {path} ({error}); start `hpim run`, or pass --socket"),
    })?;
    stream.set_read_timeout(Some(PATIENCE))?;
    // A router that refuses the connection says why, so reading decides.
    _ = stream.write_all(format!("{}\n", serde_json::to_string(request)?).as_bytes());
    for line in BufReader::with_capacity(1 << 18, stream).lines() {
        let line = line.context("the router does not answer")?;
        match serde_json::from_str(&line)
            .context("the answer is not understood; is the router another version?")?
        {
            Answer::Done => return Ok(()),
            Answer::Error(message) => bail!(message),
            answer => {
                if !take(answer)? {
                    return Ok(());
                }
            }
        }
    }
    bail!("the router stopped before it had answered")
}
