//! How long each wanted group has brought nothing. A stream that never began has no flow to tell of it.

use std::collections::HashMap;
use std::net::IpAddr;

use hpim_proto::Join;
use hpim_proto::membership::FilterMode;

use crate::control::{FlowRow, GroupRow};

/// All times are in seconds.
#[derive(Default)]
pub struct SilentGroups {
    /// Since the last packet of each flow, and of each group.
    heard: HashMap<Join<IpAddr>, f64>,
    /// Since the oldest host joined, if any has.
    wanted: HashMap<Join<IpAddr>, Option<u64>>,
}

impl SilentGroups {
    /// A packet on another interface counts where that is a link on which another router serves the members.
    pub fn add_flow(&mut self, row: &FlowRow) {
        let overheard =
            row.overheard_seconds.filter(|_| row.outputs.is_empty() && row.state == "active");
        let Some(seconds) = row.idle_seconds.into_iter().chain(overheard).reduce(f64::min) else {
            return;
        };
        for source in [None, Some(row.source)] {
            let heard = self.heard.entry(Join { group: row.group, source }).or_insert(seconds);
            *heard = heard.min(seconds);
        }
    }

    pub fn add_wish(&mut self, row: &GroupRow) {
        if row.is_barred || row.range.is_some() {
            return;
        }
        let sources = match row.mode == FilterMode::Include.to_string() {
            true => row.sources.iter().copied().map(Some).collect(),
            false => vec![None],
        };
        for source in sources {
            let age = self.wanted.entry(Join { group: row.group, source }).or_default();
            *age = row.age_seconds.max(*age);
        }
    }

    pub fn longest_first(self, uptime: u64) -> Vec<(Join<IpAddr>, f64)> {
        let silence = |(join, age): (Join<IpAddr>, Option<u64>)| {
            let wanted = age.unwrap_or(uptime) as f64;
            (join, self.heard.get(&join).map_or(wanted, |heard| heard.min(wanted)))
        };
        let mut all = Vec::from_iter(self.wanted.iter().map(|(&join, &age)| silence((join, age))));
        all.sort_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
        all
    }
}
