//! `hpim path`: asking the routers toward a source twice, and finding the link where loss begins.
//!
//! Their totals have begun at different times, so only what they count in between can be compared.

mod hop;
mod verdict;

use std::fmt::{self, Display};
use std::net::IpAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use hop::Hop;
use serde::Serialize;

use super::numbers::scaled;
use super::table::table;
use crate::control::{Answer, HopRow, Request, client};

const PAUSE: Duration = Duration::from_secs(2);
/// The query crosses the very links that lose packets.
const ATTEMPTS: usize = 3;
/// With all attempts, that stays within the routers' limit.
const MOST_SOURCES: usize = 8;

#[derive(Serialize)]
pub struct PathReport {
    source: IpAddr,
    group: IpAddr,
    /// From this router to the source.
    hops: Vec<Hop>,
    /// The place in `hops` of the router at fault, or else of the one behind the link that loses most.
    worst_hop: Option<usize>,
    verdict: String,
}

/// Gives the routers that answer, and when they were asked.
fn walk(socket: &Path, source: IpAddr, group: IpAddr) -> Result<(Vec<HopRow>, Instant)> {
    let (mut longest, mut asked) = (Vec::<HopRow>::new(), Instant::now());
    for _ in 0..ATTEMPTS {
        let now = Instant::now();
        if let Answer::Path(hops) = client::ask(socket, &Request::Path { source, group })?
            && hops.len() >= longest.len()
        {
            (longest, asked) = (hops, now);
        }
        if longest.last().is_some_and(|last| last.onward != "parent") {
            break;
        }
    }
    Ok((longest, asked))
}

pub fn measure(socket: &Path, sources: &[IpAddr], group: IpAddr) -> Result<Vec<PathReport>> {
    ensure!(
        !sources.is_empty(),
        "{group} has no flow here; name its source, or ask `hpim why {group}`"
    );
    ensure!(sources.len() <= MOST_SOURCES, "{group} has {} sources; name one", sources.len());
    std::thread::scope(|scope| {
        let begin = |&source| scope.spawn(move || PathReport::measure(socket, source, group));
        let threads = Vec::from_iter(sources.iter().map(begin));
        threads.into_iter().map(|it| it.join().map_err(|_| anyhow!("a query failed"))?).collect()
    })
}

impl PathReport {
    fn measure(socket: &Path, source: IpAddr, group: IpAddr) -> Result<Self> {
        let (first, began) = walk(socket, source, group)?;
        std::thread::sleep(PAUSE);
        let (second, ended) = walk(socket, source, group)?;
        let hops = Hop::compare(&first, second);
        let (worst_hop, verdict) = verdict::of(&hops, source, ended - began);
        Ok(Self { source, group, hops, worst_hop, verdict })
    }

    fn ending(&self) -> Option<String> {
        let (source, last) = (self.source, self.hops.last()?);
        let (name, parent) =
            (last.name(), last.row.parent.map(|it| it.to_string()).unwrap_or_default());
        Some(match last.row.onward.as_str() {
            "source" => return None,
            "parent" => format!("The next router, {parent}, does not answer."),
            "no_route" => format!("{name} has no route to {source}."),
            "no_neighbor" => format!("{name} has no HPIM-DM neighbor on its route to {source}."),
            "unsupported" => format!("The next router, {parent}, lacks the path extension."),
            "loop" => format!("The routes to {source} form a loop: {name} leads back to {parent}."),
            _ => format!("The path goes on at {parent}, which is too far to ask."),
        })
    }
}

impl Display for PathReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = |(place, hop): (usize, &Hop)| {
            let or_none =
                |count: Option<u64>| count.map(|count| count.to_string()).unwrap_or_default();
            [
                hop.name(),
                hop.row.input.clone().unwrap_or_default(),
                scaled(hop.row.packets_per_second as f64),
                scaled(hop.row.bits_per_second as f64),
                or_none(hop.recent.map(|recent| recent.drops)),
                or_none(hop.recent.and_then(|recent| recent.lost)),
                or_none(hop.row.stream.as_ref().map(|stream| stream.lost)),
                hop.row.reason.clone().unwrap_or_default(),
                match self.worst_hop == Some(place) {
                    true if hop.has_own_fault() => "<- here",
                    true => "<- on this input",
                    false => " ",
                }
                .into(),
            ]
        };
        let headings = [
            "ROUTER",
            "INPUT",
            ">PKT/S",
            ">BIT/S",
            ">DROPS",
            ">LOST",
            ">LOST-IN-ALL",
            "REASON",
            "",
        ];
        writeln!(f, "({}, {}), from here to the source:", self.source, self.group)?;
        f.write_str(&table(headings, self.hops.iter().enumerate().map(line)))?;
        self.ending().iter().chain([&self.verdict]).try_for_each(|line| writeln!(f, "{line}"))
    }
}
