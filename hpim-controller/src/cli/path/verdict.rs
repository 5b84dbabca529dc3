//! Telling from the routers' counts where a stream is hurt.

use std::net::IpAddr;
use std::time::Duration;

use super::hop::Hop;

/// Routers are asked one after another, so without sequence numbers this many packets, and this part
/// of all, may just be on their way.
const SLACK: u64 = 3;
const SLACK_PART: u64 = 50;

/// How many of the packets that `parent` had are missing at `hop`, and what they are.
fn loss_between(parent: Option<&Hop>, hop: &Hop) -> Option<(u64, &'static str)> {
    if parent.is_some_and(Hop::is_pruned) {
        return None;
    }
    let by_numbers = match (hop.lost(), parent.and_then(Hop::lost)) {
        // An RTP packet holds several MPEG-TS packets, so the two kinds of count cannot be compared.
        (Some((lost, kind)), Some((above, theirs))) if kind == theirs || above == 0 => {
            lost.saturating_sub(above)
        }
        (Some((lost, _)), None) if hop.row.onward == "source" => lost,
        _ => 0,
    };
    if by_numbers > 0 {
        return Some((by_numbers, "of the stream's packets"));
    }
    let (ours, theirs) = (hop.recent?.packets, parent?.recent?.packets);
    let missing = theirs.saturating_sub(ours);
    (missing > SLACK + theirs / SLACK_PART).then_some((missing, "packets"))
}

/// Gives the place of the router at fault or behind the link that loses most, and the verdict in words.
pub fn of(hops: &[Hop], source: IpAddr, interval: Duration) -> (Option<usize>, String) {
    let time = format!("{:.0} s", interval.as_secs_f64());
    let losses = hops
        .iter()
        .enumerate()
        .filter_map(|(place, hop)| Some((loss_between(hops.get(place + 1), hop)?, place, hop)));
    let worst = losses.max_by_key(|&((lost, _), place, _)| (lost, place));
    let is_hurt = worst.is_some()
        || hops.first().is_some_and(|here| here.row.reason.is_some())
        || hops.iter().any(|it| it.drops() > 0);
    // The routers below a fault see only what follows from it.
    if let Some((place, hop)) =
        hops.iter().enumerate().rfind(|(_, hop)| is_hurt && hop.has_own_fault())
    {
        return (Some(place), hop.own_words().unwrap_or_default());
    }
    let Some(((lost, unit), place, hop)) = worst else {
        return (None, without_a_lossy_link(hops, &time));
    };
    let parent = hops.get(place + 1);
    let from = parent.map_or(format!("the source {source}"), Hop::name);
    let has_nothing = hop.recent.is_some_and(|recent| recent.packets == 0);
    let what = if has_nothing { "The stream stops" } else { "Loss begins" };
    let hint = match parent.into_iter().chain([hop]).find(|it| it.drops() > 0) {
        Some(dropper) => format!(" {} drops packets itself: run `hpim why` there.", dropper.name()),
        None if has_nothing => " If it is wanted there, run `hpim why` on both.".into(),
        None => String::new(),
    };
    (
        Some(place),
        format!("{what} between {from} and {}: {lost} {unit} in {time}.{hint}", hop.place()),
    )
}

fn without_a_lossy_link(hops: &[Hop], time: &str) -> String {
    if let Some(hop) = hops.iter().rfind(|hop| hop.drops() > 0) {
        let (name, drops) = (hop.name(), hop.drops());
        format!("{name} has dropped {drops} packets itself in {time}: run `hpim why` there.")
    } else if hops.iter().all(|hop| hop.recent.is_none_or(|recent| recent.packets == 0)) {
        let last = hops.last().and_then(Hop::own_words).map(|words| format!(" {words}"));
        format!("None of these routers accepted a packet in {time}.{}", last.unwrap_or_default())
    } else if let Some(words) =
        hops.first().filter(|here| here.is_pruned()).and_then(Hop::own_words)
    {
        format!("The stream is not asked for. {words}")
    } else if let Some(hop) = hops.iter().rfind(|hop| hop.lost().is_some_and(|it| it.0 > 0)) {
        let advice = "The same monitor rule on the routers above it would tell where.";
        format!("Loss begins at or above {}. {advice}", hop.place())
    } else {
        format!("The path is healthy: no link between these routers lost packets in {time}.")
    }
}

#[cfg(test)]
mod tests {
    use super::super::hop::Counts;
    use super::*;
    use crate::control::{HopRow, StreamRow};

    /// A router's packets, its drops, and its monitor with what that has lost.
    type Counted = (u64, u64, Option<(&'static str, u64)>);

    fn verdict(counts: [Counted; 2]) -> String {
        let hop = |((packets, drops, monitor), (router, onward)): (Counted, (&str, &str))| Hop {
            row: HopRow {
                router: router.into(),
                onward: onward.into(),
                stream: monitor.map(|it| StreamRow { kind: it.0.into(), ..Default::default() }),
                ..Default::default()
            },
            recent: Some(Counts { packets, drops, lost: monitor.map(|it| it.1) }),
        };
        let hops = counts.into_iter().zip([("r2", "parent"), ("r1", "source")]).map(hop);
        let text = of(&Vec::from_iter(hops), [10, 0, 0, 1].into(), Duration::from_millis(4100)).1;
        text.replace(" (here)", "")
    }

    #[test]
    fn each_kind_of_harm_has_its_own_verdict() {
        for (counts, expected) in [
            (
                [(1000, 0, None), (1010, 0, None)],
                "The path is healthy: no link between these routers lost packets in 4 s.",
            ),
            ([(0, 0, None), (0, 0, None)], "None of these routers accepted a packet in 4 s."),
            (
                [(900, 0, None), (1000, 0, None)],
                "Loss begins between r1 and r2: 100 packets in 4 s.",
            ),
            ([(0, 0, None), (1000, 0, None)], "The stream stops between r1 and r2: 1000 packets"),
            ([(0, 0, None), (1000, 1000, None)], "r1 drops packets itself"),
            ([(1000, 1000, None), (1000, 0, None)], "r2 has dropped 1000 packets itself"),
            ([(995, 0, Some(("rtp", 5))), (1000, 0, None)], "Loss begins at or above r2."),
            (
                [(995, 0, Some(("rtp", 7))), (1000, 0, Some(("rtp", 2)))],
                "between r1 and r2: 5 of the stream's packets",
            ),
            (
                [(990, 0, Some(("mpeg-ts", 70))), (990, 0, Some(("rtp", 10)))],
                "between the source 10.0.0.1 and r1: 10 of",
            ),
        ] {
            assert!(verdict(counts).contains(expected), "{}", verdict(counts));
        }
    }
}
