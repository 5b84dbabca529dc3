//! One router of a path, and what it has counted between two queries.

use hpim_linux::printable;
use serde::Serialize;

use crate::control::HopRow;

/// Reasons by which a router only says that the stream does not come, or is not asked for.
const SYMPTOMS: [&str; 7] =
    ["idle", "no_packets", "stream_loss", "no_member", "assert_lost", "off_link", "pim_router"];

#[derive(Serialize)]
pub struct Hop {
    #[serde(flatten)]
    pub row: HopRow,
    /// None if it answered only the second query.
    pub recent: Option<Counts>,
}

#[derive(Clone, Copy, Serialize)]
pub struct Counts {
    pub packets: u64,
    pub drops: u64,
    pub lost: Option<u64>,
}

impl Hop {
    pub fn compare(first: &[HopRow], second: Vec<HopRow>) -> Vec<Self> {
        let compare = |(place, row): (usize, HopRow)| {
            let before = first.get(place).filter(|before| before.address == row.address);
            let recent = before.map(|before| {
                let streams = row.stream.as_ref().zip(before.stream.as_ref());
                Counts {
                    packets: row.packets.saturating_sub(before.packets),
                    drops: row.drops.saturating_sub(before.drops),
                    lost: streams.map(|(now, before)| now.lost.saturating_sub(before.lost)),
                }
            });
            Self { row, recent }
        };
        second.into_iter().enumerate().map(compare).collect()
    }

    pub fn name(&self) -> String {
        let address = self.row.address.map_or("here".into(), |address| address.to_string());
        printable(&format!("{} ({address})", self.row.router))
    }

    pub fn place(&self) -> String {
        let input = self.row.input.as_ref().map(|input| format!(", on {}", printable(input)));
        self.name() + &input.unwrap_or_default()
    }

    /// What its monitor has found missing lately, and the kind of packet that it counts.
    pub fn lost(&self) -> Option<(u64, &str)> {
        Some((self.recent?.lost?, &self.row.stream.as_ref()?.kind))
    }

    pub fn has_own_fault(&self) -> bool {
        self.row.reason.as_deref().is_some_and(|reason| !SYMPTOMS.contains(&reason))
    }

    /// Whether nobody asks it to send the stream this way.
    pub fn is_pruned(&self) -> bool {
        self.row.reason.as_deref() == Some("no_member")
    }

    /// What the router says itself, with its advice on a second line.
    pub fn own_words(&self) -> Option<String> {
        let advice = self.row.advice.as_ref().map(|it| format!("\n    -> {}", printable(it)));
        Some(format!(
            "{} says: {}{}",
            self.name(),
            printable(self.row.text.as_ref()?),
            advice.unwrap_or_default()
        ))
    }

    pub fn drops(&self) -> u64 {
        self.recent.map_or(0, |recent| recent.drops)
    }
}
