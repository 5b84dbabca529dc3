//! `hpim path`: asking the routers toward a source twice, and finding the link where loss begins.
//!
//! Their totals have begun at different times, so only what they count in between can be compared.

use std::fmt::{self, Display};
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::numbers::scaled;
use super::table::table;
use crate::control::{Answer, HopRow, Request, client};
use crate::text::printable;

const INTERVAL: Duration = Duration::from_secs(2);
/// The query crosses the very links that lose packets.
const ATTEMPTS: usize = 3;
/// With all attempts, that stays within the routers' limit.
const MOST_SOURCES: usize = 8;
/// Routers are asked one after another, so without sequence numbers this many packets, and this part
/// of all, may just be on their way.
const SLACK: u64 = 3;
const SLACK_PART: u64 = 50;

#[derive(Serialize)]
pub struct PathReport {
    source: IpAddr,
    group: IpAddr,
    /// From this router to the source.
    hops: Vec<Hop>,
    /// The place in `hops` of the router behind the link that loses most.
    worst_hop: Option<usize>,
    verdict: String,
}

#[derive(Serialize)]
struct Hop {
    #[serde(flatten)]
    row: HopRow,
    /// What it counted between the two queries. None if it answered only the second.
    recent: Option<Counts>,
}

#[derive(Clone, Copy, Serialize)]
struct Counts {
    packets: u64,
    drops: u64,
    lost: Option<u64>,
}

fn walk(socket: &Path, source: IpAddr, group: IpAddr) -> Result<Vec<HopRow>> {
    let mut longest = Vec::<HopRow>::new();
    for _ in 0..ATTEMPTS {
        if let Answer::Path(hops) = client::ask(socket, &Request::Path { source, group })?
            && hops.len() >= longest.len()
        {
            longest = hops;
        }
        if longest.last().is_some_and(|last| last.onward != "parent") {
            break;
        }
    }
    Ok(longest)
}

pub fn measure(socket: &Path, sources: &[IpAddr], group: IpAddr) -> Result<Vec<PathReport>> {
    ensure!(
        !sources.is_empty(),
        "{group} has no flow here; name its source, or ask `hpim why {group}`"
    );
    ensure!(sources.len() <= MOST_SOURCES, "{group} has {} sources; name one", sources.len());
    let walk_all =
        || sources.iter().map(|&source| walk(socket, source, group)).collect::<Result<Vec<_>>>();
    let first = walk_all()?;
    std::thread::sleep(INTERVAL);
    let both = sources.iter().zip(first).zip(walk_all()?);
    Ok(both
        .map(|((&source, first), second)| PathReport::new(source, group, &first, second))
        .collect())
}

impl Hop {
    fn name(&self) -> String {
        let address = self.row.address.map_or("here".into(), |address| address.to_string());
        printable(&format!("{} ({address})", self.row.router))
    }

    fn place(&self) -> String {
        let input = self.row.input.as_ref().map(|input| format!(", on {}", printable(input)));
        self.name() + &input.unwrap_or_default()
    }

    /// How many of the packets that `parent` had in the interval are missing here, and what they are.
    fn loss_behind(&self, parent: Option<&Self>) -> Option<(u64, &'static str)> {
        let (ours, theirs) = (self.recent?, parent.and_then(|parent| parent.recent));
        let is_source = self.row.onward == "source";
        let by_numbers = match (ours.lost, theirs.and_then(|theirs| theirs.lost)) {
            (Some(lost), Some(above)) => Some(lost.saturating_sub(above)),
            (Some(lost), None) if is_source => Some(lost),
            _ => None,
        };
        let by_counts = theirs.map(|theirs| {
            theirs.packets.saturating_sub(ours.packets + SLACK + theirs.packets / SLACK_PART)
        });
        match (by_numbers, by_counts, theirs) {
            (Some(lost @ 1..), ..) => Some((lost, "of the stream's packets")),
            (_, Some(1..), Some(theirs)) => Some((theirs.packets - ours.packets, "packets")),
            _ => None,
        }
    }
}

impl PathReport {
    fn new(source: IpAddr, group: IpAddr, first: &[HopRow], second: Vec<HopRow>) -> Self {
        let compare = |(place, row): (usize, HopRow)| {
            let before = first.get(place).filter(|before| before.address == row.address);
            let recent = before.map(|before| Counts {
                packets: row.packets.saturating_sub(before.packets),
                drops: row.drops.saturating_sub(before.drops),
                lost: row
                    .stream
                    .as_ref()
                    .zip(before.stream.as_ref())
                    .map(|(a, b)| a.lost.saturating_sub(b.lost)),
            });
            Hop { row, recent }
        };
        let hops = Vec::from_iter(second.into_iter().enumerate().map(compare));
        let losses = hops
            .iter()
            .enumerate()
            .filter_map(|(place, hop)| Some((hop.loss_behind(hops.get(place + 1))?, place, hop)));
        let worst = losses.max_by_key(|&((lost, _), place, _)| (lost, place));
        let verdict = match worst {
            Some(((lost, unit), place, hop)) => {
                let parent = hops.get(place + 1);
                let from = parent.map_or(format!("the source {source}"), Hop::name);
                let has_nothing = hop.recent.is_some_and(|recent| recent.packets == 0);
                let what = if has_nothing { "The stream stops" } else { "Loss begins" };
                let dropper = [parent, Some(hop)]
                    .into_iter()
                    .flatten()
                    .find(|it| it.recent.is_some_and(|it| it.drops > 0));
                let hint = match dropper {
                    Some(dropper) => {
                        format!(" {} drops packets itself: run `hpim why` there.", dropper.name())
                    }
                    None if has_nothing => " If it is wanted there, run `hpim why` on both.".into(),
                    None => String::new(),
                };
                format!(
                    "{what} between {from} and {}: {lost} {unit} in {} s.{hint}",
                    hop.place(),
                    INTERVAL.as_secs()
                )
            }
            None if hops.iter().all(|hop| hop.recent.is_none_or(|recent| recent.packets == 0)) => {
                format!("None of these routers accepted a packet in {} s.", INTERVAL.as_secs())
            }
            None if let Some(hop) =
                hops.iter().rfind(|it| it.recent.and_then(|it| it.lost) > Some(0)) =>
            {
                format!(
                    "Loss begins at or above {}. A monitor rule on the routers above it would tell where.",
                    hop.place()
                )
            }
            None => {
                format!("No link between these routers lost packets in {} s.", INTERVAL.as_secs())
            }
        };
        let worst_hop = worst.map(|(_, place, _)| place);
        Self { source, group, hops, worst_hop, verdict }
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
                if self.worst_hop == Some(place) { "<- on this input" } else { " " }.into(),
            ]
        };
        let headings =
            ["ROUTER", "INPUT", ">PKT/S", ">BIT/S", ">DROPS", ">LOST", ">LOST-IN-ALL", ""];
        writeln!(f, "({}, {}), from here to the source:", self.source, self.group)?;
        f.write_str(&table(headings, self.hops.iter().enumerate().map(line)))?;
        self.ending().iter().chain([&self.verdict]).try_for_each(|line| writeln!(f, "{line}"))
    }
}
