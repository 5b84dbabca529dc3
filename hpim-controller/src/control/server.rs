//! Serving the control socket.

use std::fs::{self, File, Permissions, TryLockError};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::unistd::{Gid, Group};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{Mutex, Semaphore};
use tokio::time::timeout;

use super::baseline::Baseline;
use super::messages::{Answer, Request};
use super::query::{Pages, Queries};
use crate::runtime::log;

const MOST_CLIENTS: usize = 64;
const LONGEST_REQUEST: u64 = 4096;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
/// How soon the loop is asked again for something that a client follows.
const LULL: Duration = Duration::from_millis(10);

pub struct Server {
    path: PathBuf,
    _lock: File,
}

impl Server {
    /// Must be called within a tokio runtime, which then serves the socket.
    pub fn start(path: &Path, queries: Queries) -> Result<Self> {
        let shown = path.display();
        let failed = || format!("cannot listen at {shown}; pass another --socket");
        path.parent().map(fs::create_dir_all).transpose().with_context(failed)?;
        let lock = File::create(path.with_added_extension("lock")).with_context(failed)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another hpim is running at {shown}; stop it, or pass another --socket")
            }
            locked => locked.with_context(failed)?,
        }
        if let Ok(stale) = fs::symlink_metadata(path) {
            ensure!(
                stale.file_type().is_socket(),
                "{shown} exists and is no socket; pass another --socket"
            );
            fs::remove_file(path).with_context(failed)?;
        }
        tokio::spawn(accept(listen(path).with_context(failed)?, queries));
        Ok(Self { path: path.into(), _lock: lock })
    }

    pub fn find_group(name: Option<&str>) -> Result<Option<Gid>> {
        let find = |name| {
            Group::from_name(name)?
                .map(|group| group.gid)
                .with_context(|| format!("the control-group `{name}` does not exist"))
        };
        name.map(find).transpose()
    }

    /// Opens the socket at `path` to a group, or to its owner alone.
    pub fn admit(path: &Path, group: Option<Gid>) -> Result<()> {
        std::os::unix::fs::chown(path, None, group.map(Gid::as_raw))
            .context("cannot give the socket to the control-group")?;
        Ok(fs::set_permissions(
            path,
            Permissions::from_mode(if group.is_some() { 0o660 } else { 0o600 }),
        )?)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.path);
    }
}

fn listen(path: &Path) -> Result<UnixListener> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    // The file takes this mode as it is made, so it is never open to others.
    nix::sys::stat::fchmod(&socket, nix::sys::stat::Mode::from_bits_truncate(0o600))?;
    socket.bind(&SockAddr::unix(path)?)?;
    socket.listen(MOST_CLIENTS as i32)?;
    Ok(UnixListener::from_std(socket.into())?)
}

async fn accept(listener: UnixListener, queries: Queries) {
    let (places, baseline) = (Arc::new(Semaphore::new(MOST_CLIENTS)), Arc::new(Mutex::new(None)));
    loop {
        let Ok((mut stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (place, queries) = (places.clone().try_acquire_owned(), queries.clone());
        let baseline = baseline.clone();
        tokio::spawn(async move {
            let outcome = match &place {
                Ok(_) => serve(&mut stream, &queries, &baseline).await,
                Err(_) => Err(anyhow::anyhow!(
                    "the limit of {MOST_CLIENTS} control clients is reached; try again"
                )),
            };
            let last =
                outcome.map_or_else(|error| Answer::Error(format!("{error:#}")), |()| Answer::Done);
            // Whoever reads the log after an answer finds there what led up to it.
            log::written().await;
            _ = send(&mut stream, &last).await;
        });
    }
}

async fn serve(
    stream: &mut UnixStream,
    queries: &Queries,
    baseline: &Mutex<Option<Baseline>>,
) -> Result<()> {
    let mut line = Vec::new();
    let mut reader = BufReader::new((&mut *stream).take(LONGEST_REQUEST));
    timeout(REQUEST_TIMEOUT, reader.read_until(b'\n', &mut line))
        .await
        .context("no request came")??;
    ensure!(
        (line.len() as u64) < LONGEST_REQUEST,
        "the request exceeds the limit of {LONGEST_REQUEST} bytes"
    );
    let request = Request::parse(&line).map_err(anyhow::Error::msg)?;
    let is_endless = match request {
        Request::ClearCounters => {
            let taken = Baseline::take(queries).await?;
            *baseline.lock().await = Some(taken);
            return send(stream, &Answer::Notice("the shown counters start from zero".into()))
                .await;
        }
        Request::Capture(_) => {
            ensure!(stream.peer_cred()?.uid() == 0, "only root may see the contents of packets");
            true
        }
        Request::FollowTrace { .. } | Request::Events { follow: true, .. } => true,
        _ => false,
    };
    let mut pages = Pages::new(queries, request);
    while let Some(mut answer) = pages.next().await? {
        baseline.lock().await.iter().for_each(|baseline| baseline.apply(&mut answer));
        // An empty page goes out too, which shows whether the client is still there.
        send(stream, &answer).await?;
        if is_endless && answer.is_lull() {
            tokio::time::sleep(LULL).await;
        }
    }
    Ok(())
}

async fn send(stream: &mut UnixStream, answer: &Answer) -> Result<()> {
    let mut line = serde_json::to_vec(answer)?;
    line.push(b'\n');
    Ok(timeout(WRITE_TIMEOUT, stream.write_all(&line)).await??)
}
