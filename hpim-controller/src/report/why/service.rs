//! Whom a stream reaches, in a line.

use hpim_dataplane::FlowStatus;
use hpim_proto::{Address, Assert, Branch, TreeStatus};

use super::finding::NOW;
use crate::convert::{ToPlane, ToProto};
use crate::report::view::View;

const MOST_NAMES: usize = 8;

/// Whether the flow arrives on a link that this router leaves to another.
pub fn is_overheard<A>(flow: Option<&FlowStatus<'_>>, branch: &Branch<A>) -> bool {
    let since = flow.and_then(|flow| flow.activity.since_rpf_failure);
    branch.assert == Some(Assert::Loser) && since.is_some_and(|since| since < NOW)
}

/// None if it reaches nobody by the tree's branches. One that was `asked_about` may be the input itself.
pub fn of<A: Address>(
    view: &View<'_>,
    tree: &TreeStatus<A>,
    flow: &FlowStatus<'_>,
    asked_about: bool,
) -> Option<String> {
    let names_where = |test: &dyn Fn(&Branch<A>) -> bool| {
        let mut names =
            tree.branches.iter().filter(|it| test(it)).map(|it| view.kernel.name(it.interface));
        let named = Vec::from_iter(names.by_ref().take(MOST_NAMES)).join(", ");
        match names.count() {
            0 => Some(named).filter(|named| !named.is_empty()),
            more => Some(format!("{named} and {more} more")),
        }
    };
    let overheard = names_where(&|branch| is_overheard(Some(flow), branch));
    let overheard = overheard.map(|names| format!("another router sends it to {names}"));
    let Some(input) = flow.input.filter(|_| flow.activity.idle.is_some_and(|idle| idle < NOW))
    else {
        return overheard;
    };
    let outputs =
        names_where(&|branch| branch.forwarding).map(|names| format!("they leave by {names}"));
    let local = names_where(&|branch| flow.listeners.contains(&branch.interface.to_plane()));
    let local = local.map(|_| "a program on this router gets them".into());
    let ways = Vec::from_iter([outputs, local, overheard].into_iter().flatten());
    let is_the_input =
        asked_about && tree.branches.iter().any(|it| it.interface == input.to_proto());
    let (rate, input) = (flow.activity.packets_per_second, view.kernel.name(input.to_proto()));
    let arrival = format!("{rate:.0} packets a second come in by {input}");
    (!ways.is_empty() || is_the_input).then(|| [vec![arrival], ways].concat().join("; "))
}
