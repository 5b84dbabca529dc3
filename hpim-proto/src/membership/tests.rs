//! Which wishes a router that began to listen later has heard too.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::RecordKind::{self, *};
use super::Version::{self, Leaves, SourceFilters};
use super::group::{Conditions, Group};
use super::querier::Asking;
use super::timing::Timing;
use crate::base::Instant;

fn source(host: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, 0, host)
}

#[test]
fn a_wish_counts_from_the_last_report_that_had_it() {
    type Record = (Version, RecordKind, &'static [u8]);
    // An earlier record and a later one, and which of the sources 1 to 3 the later one wants.
    let table: [(Record, Record, &[u8]); 6] = [
        ((SourceFilters, Allow, &[1, 2]), (SourceFilters, IsInclude, &[2]), &[2]),
        ((SourceFilters, Allow, &[1]), (SourceFilters, IsExclude, &[]), &[1, 2, 3]),
        ((SourceFilters, Allow, &[1]), (SourceFilters, IsExclude, &[1]), &[2, 3]),
        ((SourceFilters, IsExclude, &[]), (SourceFilters, IsExclude, &[1]), &[2, 3]),
        ((SourceFilters, IsExclude, &[]), (SourceFilters, Block, &[1]), &[]),
        // Here the list is dropped for the older host's sake, and with it the news of 2 and 3.
        ((Leaves, IsExclude, &[]), (SourceFilters, ToExclude, &[1]), &[]),
    ];
    let (second, since) = (Duration::from_secs(1), Instant::START + Duration::from_secs(5));
    let timing = Timing {
        version: SourceFilters,
        robustness: 2,
        query_interval: 125 * second,
        query_response: 10 * second,
        last_member: second,
    };
    for (earlier, later, heard) in table {
        let mut group = Group::new(None);
        for (now, (version, kind, hosts)) in [(Instant::START, earlier), (since, later)] {
            let link = Conditions {
                now,
                timing,
                asking: Asking::AsQuerier,
                answered: true,
                room: 0,
                watched_since: since,
            };
            let listed = hosts.iter().copied().map(source).collect();
            group.handle_record(link, source(99), (version, kind), listed);
        }
        let is_heard = |&host: &u8| group.reported(source(host)) == Some(since);
        assert_eq!(Vec::from_iter((1..=3).filter(is_heard)), heard, "{earlier:?}, {later:?}");
        assert!(group.reported(source(1)).is_some());
    }
}
