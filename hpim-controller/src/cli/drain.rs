//! `hpim drain`: asks for the drain, and watches the streams leave.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};

use super::table::table;
use crate::control::{Answer, Filter, FlowRow, List, Request, client};

/// No router tells that it has no other way. One that has takes 2 s, and longer where it must wait
/// for others to move first.
const NO_PROGRESS: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(200);

/// Drains the router or ends that, and passes on its warning.
pub fn set(socket: &Path, on: bool) -> Result<()> {
    if let Answer::Notice(warning) = client::ask(socket, &Request::Drain { on })? {
        super::warn([warning].into_iter())?;
    }
    Ok(())
}

/// Fails if streams remain, so that a script does not go on to unplug them.
pub fn run(socket: &Path) -> Result<String> {
    set(socket, true)?;
    let remaining = wait(socket)?;
    if remaining.is_empty() {
        return Ok("drained: this router forwards no stream\n".into());
    }
    let row = |it: &FlowRow| [it.source.to_string(), it.group.to_string(), it.outputs.join(",")];
    write!(io::stdout(), "{}", table(["SOURCE", "GROUP", "OUTPUTS"], remaining.iter().map(row)))?;
    bail!("the router is drained, but the streams above have found no other way")
}

/// Gives the flows that are still forwarded when no more of them leave.
fn wait(socket: &Path) -> Result<Vec<FlowRow>> {
    let (mut awaited, mut progress) = (None::<BTreeSet<_>>, Instant::now());
    loop {
        let rows = forwarded(socket)?;
        let branches = BTreeSet::from_iter(rows.iter().flat_map(|row| {
            row.outputs.iter().map(|output| (row.source, row.group, output.clone()))
        }));
        // Flows that come and go meanwhile must not keep the command from ending.
        let awaited = awaited.get_or_insert_with(|| branches.clone());
        if !awaited.is_subset(&branches) {
            awaited.retain(|branch| branches.contains(branch));
            progress = Instant::now();
        }
        if rows.is_empty() || progress.elapsed() >= NO_PROGRESS {
            return Ok(rows);
        }
        std::thread::sleep(POLL);
    }
}

fn forwarded(socket: &Path) -> Result<Vec<FlowRow>> {
    let show = |list| client::ask(socket, &Request::Show(list, Filter::default()));
    let mut rows = if let Answer::Flows(rows) = show(List::Flows)? { rows } else { Vec::new() };
    rows.retain(|row| !row.outputs.is_empty());
    let is_drained = matches!(show(List::Status)?, Answer::Status(status) if status.drained);
    ensure!(is_drained, "the drain was ended meanwhile");
    Ok(rows)
}
