use Stance::*;

use super::*;
use crate::interface::Announcement;
use crate::tree::handover::{Contest, Feed, Feeder, Handover, Stage, Verdict};

type Link = Summary<Ipv4Addr>;

/// The same, once all have acknowledged our announcement of the metric 20.
fn acknowledged(offers: &[(u8, u32, Stance)], warns: bool) -> Link {
    let mut link = link(1, offers);
    link.told.announcement = Some(Announcement { rpc: rpc(20), warns });
    link
}

fn contest(link: &Link, now: u64, was_forwarding: bool) -> Contest<'_, Ipv4Addr> {
    let feed = Feed {
        now: at(now),
        assert_hold: Duration::from_millis(200),
        is_warned: false,
        is_draining: false,
        has_moved: false,
        new_parent_rpc: None,
        has_data: true,
        has_fresh_data: false,
        is_running: true,
        is_installed: true,
    };
    Contest { link, feed, rpc: Some(rpc(20)), is_wanted: true, was_forwarding, is_overheard: false }
}

fn stage(verdict: Verdict<Ipv4Addr>) -> (Option<Stage>, bool) {
    (verdict.handover.map(|it| it.stage), verdict.forwards)
}

fn begins(link: &Link) -> bool {
    contest(link, 0, false).decide(None).forwards
}

#[test]
fn a_winner_begins_once_all_have_acknowledged_and_every_rival_stands_by() {
    assert!(begins(&acknowledged(&[(1, 30, StandsBy), (2, 30, Overlaps)], false)));
    assert!(!begins(&acknowledged(&[(1, 30, StandsBy), (2, 30, Claims)], false)));
    assert!(!begins(&acknowledged(&[(1, 30, Warns)], false)));
    for doubt in
        [|it: &mut Link| it.told.is_pending = true, |it: &mut Link| it.told.stands_by = true]
    {
        let mut link = acknowledged(&[(1, 30, StandsBy)], false);
        doubt(&mut link);
        assert!(!begins(&link));
    }
}

#[test]
fn a_loser_warns_then_overlaps_and_stops_half_a_hold_after_the_winners_first_packet() {
    let (before, warned) =
        (acknowledged(&[(1, 10, Claims)], false), acknowledged(&[(1, 10, Claims)], true));
    let warning = contest(&before, 0, true).decide(None);
    assert_eq!(stage(warning), (Some(Stage::Warning), true));
    let overlapping = contest(&warned, 2, true).decide(warning.handover);
    assert_eq!(stage(overlapping), (Some(Stage::Overlapping), true));
    let doubling =
        Contest { is_overheard: true, ..contest(&warned, 900, true) }.decide(overlapping.handover);
    assert_eq!(
        (stage(doubling), doubling.deadline),
        ((Some(Stage::Doubling), true), Some(at(1000)))
    );
    assert_eq!(
        stage(contest(&warned, 1000, true).decide(doubling.handover)),
        (Some(Stage::Waiting), false)
    );
}

#[test]
fn a_warned_router_overlaps_with_nobody_and_feeds_no_router_that_is_not_warned() {
    let forwards = |link: &Link, was_forwarding, has_moved| {
        let mut contest = contest(link, 0, was_forwarding);
        (contest.feed.is_warned, contest.feed.has_moved) = (true, has_moved);
        contest.decide(None).forwards
    };
    assert!(forwards(&acknowledged(&[], false), true, false));
    assert!(!forwards(&acknowledged(&[], false), true, true));
    assert!(forwards(&acknowledged(&[], true), false, true));
    assert!(!forwards(&acknowledged(&[(1, 10, Claims)], true), true, false));
    assert!(!forwards(&acknowledged(&[(1, 30, Overlaps)], true), true, false));
}

#[test]
fn in_a_drain_a_warned_loser_stays_the_one_forwarder_for_a_moment() {
    let link = acknowledged(&[(1, 10, Claims)], true);
    let decide = |now, before| {
        let mut contest = contest(&link, now, true);
        (contest.feed.is_warned, contest.feed.is_draining) = (true, true);
        let verdict = contest.decide(before);
        (verdict, contest.reply(verdict, false).is_some())
    };
    let (waiting, stands_by) = decide(0, None);
    assert_eq!((waiting.forwards, stands_by, waiting.deadline), (true, false, Some(at(50))));
    let (stopped, stands_by) = decide(50, waiting.handover);
    assert_eq!((stopped.forwards, stands_by), (false, true));
}

#[test]
fn a_link_that_carries_the_flow_is_taken_only_when_it_has_been_quiet_while_the_input_was_not() {
    let link = acknowledged(&[], false);
    let heard = Contest { is_overheard: true, ..contest(&link, 0, false) }.decide(None);
    assert_eq!(heard.handover.map(|Handover { feeder, .. }| feeder), Some(Feeder::Unknown));
    let begins = |now, has_fresh_data, is_overheard| {
        let mut first = contest(&link, now, false);
        first.feed.has_fresh_data = has_fresh_data;
        let confirming = first.decide(heard.handover);
        assert!(!confirming.forwards);
        Contest { is_overheard, ..contest(&link, now + 50, false) }
            .decide(confirming.handover)
            .forwards
    };
    assert_eq!(
        [begins(199, true, false), begins(9000, false, false), begins(9000, true, true)],
        [false; 3]
    );
    assert!(begins(200, true, false));
}

#[test]
fn a_forwarder_without_the_extension_is_given_a_moment() {
    let lost = contest(&acknowledged(&[(1, 10, Untold)], false), 0, false).decide(None);
    let link = acknowledged(&[(1, 30, Untold)], false);
    let waiting = contest(&link, 1000, false).decide(lost.handover);
    assert_eq!((waiting.forwards, waiting.deadline), (false, Some(at(1050))));
    assert!(contest(&link, 1050, false).decide(waiting.handover).forwards);
}
