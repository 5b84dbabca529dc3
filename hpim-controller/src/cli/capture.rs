//! `hpim capture`: writing what the router sends as a pcap file.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};

use crate::control::{Answer, Filter, Hex, Request, client};

/// Timestamps in nanoseconds, version 2.4, packets of up to 256 KiB, and `LINKTYPE_RAW`: each begins
/// with its IP header.
const FILE_HEADER: [u32; 6] = [0xa1b2_3c4d, 0x0004_0002, 0, 0, 1 << 18, 101];
const WARNING_INTERVAL: Duration = Duration::from_secs(1);

fn open(path: &Path) -> Result<Box<dyn Write>> {
    if path == Path::new("-") {
        ensure!(
            !io::stdout().is_terminal(),
            "pcap is binary; pipe it into `tcpdump -r -`, or name a file"
        );
        return Ok(Box::new(io::stdout()));
    }
    // A named pipe is there already, and has nothing to lose.
    ensure!(!path.is_file(), "{} exists; remove it, or name another file", path.display());
    let file = File::options().write(true).create(true).truncate(false).mode(0o600).open(path);
    Ok(Box::new(file.with_context(|| format!("cannot write {}", path.display()))?))
}

fn write_words(out: &mut impl Write, words: &[u32]) -> io::Result<()> {
    words.iter().try_for_each(|word| out.write_all(&word.to_le_bytes()))
}

pub fn run(socket: &Path, filter: Filter, count: Option<u64>, path: &Path) -> Result<()> {
    let (mut out, mut left) = (None, count.unwrap_or(u64::MAX));
    let (mut reported, mut next_warning) = (0, Instant::now());
    client::follow(socket, &Request::Capture(filter), |answer| {
        let Answer::Packets { packets, missed } = answer else { return Ok(true) };
        // The file is made only once the router has agreed.
        let out = match &mut out {
            Some(out) => out,
            None => {
                let out = out.insert(BufWriter::with_capacity(1 << 20, open(path)?));
                write_words(out, &FILE_HEADER)?;
                out
            }
        };
        for (time, Hex(bytes)) in packets.into_iter().take(left.try_into().unwrap_or(usize::MAX)) {
            let (time, length) =
                (time.duration_since(UNIX_EPOCH).unwrap_or_default(), bytes.len() as u32);
            write_words(out, &[time.as_secs() as u32, time.subsec_nanos(), length, length])?;
            out.write_all(&bytes)?;
            left -= 1;
        }
        // So a pipe's reader sees each packet at once, and Ctrl-C leaves a whole file.
        out.flush()?;
        if missed > reported && (left == 0 || next_warning <= Instant::now()) {
            (reported, next_warning) = (missed, Instant::now() + WARNING_INTERVAL);
            writeln!(
                io::stderr(),
                "hpim: warning: the capture lacks {missed} packets, which were forwarded all the same"
            )?;
        }
        Ok(left > 0)
    })
}
