//! The route table and the proving of dumps, without a kernel.

use std::net::{IpAddr, Ipv4Addr};

use super::super::coverage::{Coverage, Stretch};
use super::super::next_hops::{Hop, NextHopId};
use super::super::route_message::RouteMessage;
use super::super::route_table::Operation::{self, Append, Create, Delete, Prepend, Replace};
use super::super::route_table::{Entry, RouteChange, Target};
use super::*;
use crate::InterfaceIndex;

const V4: &str = "10.5.0.0/16";
const V6: &str = "fd00:5::/32";

/// A route with a gateway on each of `links`.
fn change(operation: Operation, prefix: &str, metric: u32, links: &[u32]) -> RouteChange {
    let gateway = Some(IpAddr::from(Ipv4Addr::LOCALHOST));
    let hops = links.iter().map(|&link| Hop { interface: InterfaceIndex(link), gateway });
    let identity = links.iter().fold(0, |all, &link| all * 10 + u64::from(link));
    let entry = Entry {
        cost: Cost { protocol: 3, metric },
        target: Target::Hops(hops.collect()),
        identity,
    };
    RouteChange { destination: prefix.parse().unwrap(), operation, entry }
}

/// The links of each route to a prefix, as in "1+2 3".
fn links_of(table: &RouteTable, prefix: &str) -> String {
    let links = |entry: &Entry| match &entry.target {
        Target::Hops(hops) => {
            hops.iter().map(|hop| hop.interface.to_string()).collect::<Vec<_>>().join("+")
        }
        other => format!("{other:?}"),
    };
    table.entries(prefix.parse().unwrap()).iter().map(links).collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn check_steps(prefix: &str, steps: &[(Operation, u32, &[u32], &str)]) {
    let mut table = RouteTable::default();
    for &(operation, metric, links, expected) in steps {
        // A change may be announced after a dump that already had it.
        for _ in 0..2 {
            table.apply(change(operation, prefix, metric, links));
            assert_eq!(links_of(&table, prefix), expected, "{operation:?} {links:?}");
        }
    }
}

#[test]
fn ipv4_routes_keep_the_kernels_order() {
    check_steps(
        V4,
        &[
            (Create, 20, &[1], "1"),
            (Create, 10, &[2], "2 1"),
            (Prepend, 20, &[3], "2 3 1"),
            (Append, 20, &[4, 5], "2 3 1 4+5"),
            (Replace, 20, &[6], "2 6 1 4+5"),
            (Delete, 20, &[1], "2 6 4+5"),
            (Delete, 20, &[2], "2 6 4+5"),
            (Create, 20, &[7], "2 7"),
        ],
    );
}

#[test]
fn ipv6_next_hops_come_and_go_singly() {
    check_steps(
        V6,
        &[
            (Create, 20, &[2], "2"),
            (Prepend, 20, &[1], "1+2"),
            (Append, 20, &[1, 2, 3], "1+2+3"),
            (Create, 30, &[4], "1+2+3 4"),
            (Delete, 20, &[2], "1+3 4"),
            (Replace, 20, &[5, 6], "5+6 4"),
            (Delete, 20, &[5, 6], "4"),
        ],
    );
}

#[test]
fn a_lookup_skips_what_cannot_carry_data_but_stops_at_a_blackhole() {
    let link = |running| {
        let link = link_message::link(&[0; 16]).unwrap().1;
        Device { running, ..link }
    };
    let links =
        [(1, true), (2, false), (3, true)].map(|(id, up)| (InterfaceIndex(id), link(up))).into();
    let mut table = RouteTable::default();
    let mut after = |mut change: RouteChange, target: Option<Target>| {
        change.entry.target = target.unwrap_or(change.entry.target);
        table.apply(change);
        let routes = Routes { table: &table, links: &links };
        let (_, hops) = routes.best([10, 5, 0, 1].into())?;
        Some(hops.map(|hop| hop.interface.0).collect::<Vec<_>>())
    };
    assert_eq!(after(change(Create, "10.0.0.0/8", 0, &[1]), None), Some(vec![1]));
    assert_eq!(after(change(Create, V4, 10, &[2]), None), Some(vec![1]));
    assert_eq!(after(change(Create, V4, 20, &[2, 3]), None), Some(vec![3]));
    assert_eq!(
        after(change(Create, V4, 5, &[]), Some(Target::Object(NextHopId(9)))),
        Some(vec![3])
    );
    assert_eq!(after(change(Create, V4, 15, &[]), Some(Target::Nowhere)), None);
}

fn stretch(routes: &[(&str, u32)], begins_table: bool, ends_table: bool) -> Stretch {
    let route = |&(prefix, link): &(&str, u32)| {
        let change = change(Append, prefix, 0, &[link]);
        RouteMessage { table: MAIN_TABLE, change, ignored: false, has_dead_hops: false }
    };
    Stretch { routes: routes.iter().map(route).collect(), begins_table, ends_table }
}

#[test]
fn what_a_dump_skips_at_a_seam_is_found_by_the_next() {
    // IPv6 lists a prefix after all that it covers.
    let all =
        ["1::/32", "1:1::/32", "1::/16", "2::/16", "3::/16", "4::/16", "::/0"].map(|p| (p, 1));
    let (mut table, mut coverage) = (RouteTable::default(), Coverage::new());
    coverage.cover(&mut table, &stretch(&all[..2], true, false));
    coverage.cover(&mut table, &stretch(&all[3..], false, true));
    assert!(!coverage.is_complete());
    coverage.begin_dump();
    coverage.cover(&mut table, &stretch(&all[..5], true, false));
    assert!(coverage.is_complete());
    assert_eq!(all.map(|(prefix, _)| links_of(&table, prefix)), ["1"; 7]);
}

#[test]
fn changes_count_once_wherever_the_dump_falls_among_them() {
    for dumped in [&[][..], &[(V4, 1)], &[(V4, 2)]] {
        let (mut table, mut coverage) = (RouteTable::default(), Coverage::new());
        coverage.apply(&mut table, change(Create, V4, 0, &[1]));
        coverage.apply(&mut table, change(Replace, V4, 0, &[2]));
        coverage.cover(&mut table, &stretch(dumped, true, true));
        assert_eq!((coverage.is_complete(), links_of(&table, V4).as_str()), (true, "2"));
    }
}

#[test]
fn a_prefix_that_could_be_either_way_is_dumped_again() {
    let (mut table, mut coverage) = (RouteTable::default(), Coverage::new());
    // The dumped route may be the one that was replaced, or one that stood behind it.
    coverage.apply(&mut table, change(Replace, V4, 0, &[2]));
    coverage.apply(&mut table, change(Delete, V4, 0, &[2]));
    coverage.cover(&mut table, &stretch(&[(V4, 1)], true, true));
    assert!(!coverage.is_complete());
    coverage.begin_dump();
    coverage.cover(&mut table, &stretch(&[(V4, 1)], true, true));
    assert_eq!((coverage.is_complete(), links_of(&table, V4).as_str()), (true, "1"));
}
