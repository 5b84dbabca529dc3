//! `hpim clear counters`. The counts of that moment are taken off what clients are shown, so the
//! forwarding plane and the metrics go on undisturbed.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Instant;

use anyhow::Result;

use super::messages::{Answer, Filter, List, Request};
use super::query::{Pages, Queries};
use super::rows::{DropRow, FlowRow, SentRow};

pub struct Baseline {
    taken: Instant,
    flows: HashMap<(IpAddr, IpAddr), FlowRow>,
    drops: HashMap<DropKey, u64>,
}

/// An interface that is made anew has new counts, whatever its name. One that is renamed keeps its own.
type DropKey = (Result<Instant, Option<String>>, String);

fn key_of(row: &DropRow) -> DropKey {
    (row.since.ok_or_else(|| row.interface.clone()), row.reason.clone())
}

/// A count that is below its baseline has begun anew since.
fn since(count: &mut u64, baseline: u64) {
    *count = count.checked_sub(baseline).unwrap_or(*count);
}

impl Baseline {
    pub async fn take(queries: &Queries) -> Result<Self> {
        let (mut flows, mut drops) = (HashMap::new(), HashMap::new());
        for list in [List::Flows, List::Drops] {
            let mut pages = Pages::new(queries, Request::Show(list, Filter::default()));
            while let Some(answer) = pages.next().await? {
                match answer {
                    Answer::Flows(rows) => {
                        flows.extend(rows.into_iter().map(|row| ((row.source, row.group), row)));
                    }
                    Answer::Drops(rows) => {
                        drops.extend(rows.iter().map(|row| (key_of(row), row.packets)));
                    }
                    _ => {}
                }
            }
        }
        Ok(Self { taken: Instant::now(), flows, drops })
    }

    pub fn apply(&self, answer: &mut Answer) {
        match answer {
            Answer::Flows(rows) => rows.iter_mut().for_each(|row| self.apply_to_flow(row)),
            Answer::Drops(rows) => rows.retain_mut(|row| {
                let key = key_of(row);
                since(&mut row.packets, self.drops.get(&key).copied().unwrap_or(0));
                row.packets > 0
            }),
            _ => {}
        }
    }

    fn apply_to_flow(&self, row: &mut FlowRow) {
        // A flow that is younger than the baseline has ended and begun again, with new counters. The
        // 0.1 s allow for the time since the row was made.
        let is_same = row.age_seconds + 0.1 >= self.taken.elapsed().as_secs_f64();
        let Some(old) = self.flows.get(&(row.source, row.group)).filter(|_| is_same) else {
            return;
        };
        for (name, sent) in &mut row.sent {
            // An output that was dropped and added again has missed more of the flow's packets.
            let missed = |all: u64, sent: &SentRow| all.saturating_sub(sent.packets + sent.drops);
            let is_same = |then: &&SentRow| missed(old.packets, then) >= missed(row.packets, sent);
            let then = old.sent.get(name).filter(is_same).copied().unwrap_or_default();
            since(&mut sent.packets, then.packets);
            since(&mut sent.drops, then.drops);
        }
        for input in &mut row.inputs {
            let Some(then) = old.inputs.iter().find(|it| it.name == input.name) else { continue };
            since(&mut input.packets, then.packets);
            since(&mut input.accepted, then.accepted);
            input.lost.iter_mut().for_each(|lost| since(lost, then.lost.unwrap_or(0)));
        }
        since(&mut row.packets, old.packets);
        since(&mut row.bytes, old.bytes);
        since(&mut row.tc_packets, old.tc_packets);
        since(&mut row.rpf_failures, old.rpf_failures);
        since(&mut row.ttl_expired, old.ttl_expired);
        since(&mut row.refused, old.refused);
        if let Some((stream, old)) = row.stream.as_mut().zip(old.stream.as_ref()) {
            let counts = [&mut stream.checked, &mut stream.unchecked, &mut stream.restarts];
            for (count, old) in counts.into_iter().zip([old.checked, old.unchecked, old.restarts]) {
                count.iter_mut().for_each(|count| since(count, old.unwrap_or(0)));
            }
            // It falls when a late packet comes.
            stream.lost = stream.lost.saturating_sub(old.lost);
            since(&mut stream.reordered, old.reordered);
            since(&mut stream.duplicated, old.duplicated);
        }
    }
}
