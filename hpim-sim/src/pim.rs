//! A PIM router as far as tests need one: what it says, and what it makes of the Joins that it hears.

use std::collections::BTreeSet;
use std::time::Duration;

use hpim_proto::pim::{
    Assert, AssertMetric, DrPriority, Entry, GenerationId, GroupRecord, Hello, JoinPrune, Message,
    PimOptions, RendezvousPoint,
};
use hpim_proto::{Address, Prefix, Rpc, Sg};

/// For a link whose groups all have this rendezvous point.
pub fn options<A: Address>(address: A) -> PimOptions<A> {
    let mut options = PimOptions::default();
    options.rendezvous_points.push(RendezvousPoint { address, groups: Prefix::ALL });
    options
}

/// It holds for ever, and leaves being the DR to others.
pub fn hello<A: Address>(generation: u32, addresses: Vec<A>) -> Message<A> {
    Message::Hello(Hello {
        hold_time: Some(Duration::from_secs(u16::MAX.into())),
        dr_priority: Some(DrPriority(0)),
        generation: Some(GenerationId(generation)),
        addresses,
        ..Hello::default()
    })
}

pub fn goodbye<A: Address>() -> Message<A> {
    Message::Hello(Hello { hold_time: Some(Duration::ZERO), ..Hello::default() })
}

pub fn join<A: Address>(upstream: A, group: A, entry: Entry<A>) -> Message<A> {
    join_prune(upstream, GroupRecord { group, joins: vec![entry], prunes: Vec::new() })
}

pub fn prune<A: Address>(upstream: A, group: A, entry: Entry<A>) -> Message<A> {
    join_prune(upstream, GroupRecord { group, joins: Vec::new(), prunes: vec![entry] })
}

fn join_prune<A: Address>(upstream: A, record: GroupRecord<A>) -> Message<A> {
    let (hold_time, records) = (Duration::from_secs(210), vec![record]);
    Message::JoinPrune(JoinPrune { upstream, hold_time, records, has_unsupported: false })
}

pub fn assert<A: Address>(sg: Sg<A>, is_shared: bool, preference: u32) -> Message<A> {
    Message::Assert(Assert { sg, metric: AssertMetric { is_shared, rpc: Rpc::new(preference, 0) } })
}

/// What `upstream` holds of each group after these messages, if no timer runs out (RFC 7761, 4.5.1 to
/// 4.5.3). An [`Entry::OnShared`] stands for a Prune, and the others for a Join.
pub fn held_by<A: Address>(
    upstream: A,
    messages: impl IntoIterator<Item = Message<A>>,
) -> BTreeSet<(A, Entry<A>)> {
    let mut held = BTreeSet::new();
    let records = messages.into_iter().flat_map(|message| match message {
        Message::JoinPrune(it) if it.upstream == upstream => it.records,
        _ => Vec::new(),
    });
    for GroupRecord { group, joins, prunes } in records {
        // Each word on the shared tree replaces all that has been said of it.
        if joins.iter().chain(&prunes).any(|entry| matches!(entry, Entry::Shared(_))) {
            let shared = (group, Entry::Shared(A::UNSPECIFIED))..=(group, Entry::OnShared(A::MAX));
            held.extract_if(shared, |_| true).for_each(drop);
        }
        let all =
            joins.into_iter().map(|it| (it, true)).chain(prunes.into_iter().map(|it| (it, false)));
        for (entry, is_joined) in all {
            match is_joined != matches!(entry, Entry::OnShared(_)) {
                true => held.insert((group, entry)),
                false => held.remove(&(group, entry)),
            };
        }
    }
    held
}
