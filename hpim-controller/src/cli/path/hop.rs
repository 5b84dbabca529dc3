//! One router of a path, and what it has counted between two queries.

use hpim_linux::printable;
use serde::Serialize;

use crate::control::HopRow;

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

    pub fn drops(&self) -> u64 {
        self.recent.map_or(0, |recent| recent.drops)
    }
}
