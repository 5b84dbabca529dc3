//! Drawing a protected flow by a second input.
//!
//! A neighbor can be the second parent only if its RPC is below ours, as the first parent's is. So a
//! settled tree has no ring. While news is on its way one can form, but it carries no packet twice: the
//! forwarding plane drops a packet that comes back by the other input as its own twin.

use super::derive::Outcome;
use super::handover::reply_on_input;
use super::memory::Memory;
use super::root::{Choice, Chooser};
use super::survey::{Root, Survey};
use crate::base::{Address, Forwarding, InterfaceId, Rpc};
use crate::interface::Stance;

impl<A: Address> Chooser<'_, A> {
    /// For a flow whose first input has failed. The forwarding plane has it by the second already.
    pub(super) fn promote_second(&self) -> Option<Choice<A>> {
        let Memory { second_input, past, watch, .. } = self.memory;
        let root = self.root_on((*second_input).filter(|_| watch.is_running)?)?;
        let is_sound = self.admits(root.interface) && self.may_be_second(root, (*past)?.rpc);
        is_sound.then(|| Choice::fed(root, None))
    }

    fn may_be_second(&self, root: Root<A>, own: Rpc) -> bool {
        // Any offer is below a doubt. But its packets would end the doubt, and so the second input.
        let is_feasible = |rpc| rpc < own.min(Rpc::DRAINED) && own < Rpc::IN_DOUBT;
        root.is_originator() || self.offer(root).is_some_and(is_feasible)
    }
}

impl<A: Address> Outcome<A> {
    /// The interfaces that could be the second input, those that a route names first.
    pub fn second_inputs(&self, survey: &Survey<'_, A>, memory: &Memory<A>) -> Vec<InterfaceId> {
        let Some((first, own)) = self.input.choice.root.zip(self.input.rpc) else {
            return Vec::new();
        };
        let chooser = Chooser { survey, memory, input: Some(first.interface) };
        let spares = chooser.spares(Some(first)).into_iter();
        let spares = spares.filter(|&it| chooser.may_be_second(it, own)).map(|it| it.interface);
        spares.filter(|id| !self.forwarding.outputs.contains(id)).collect()
    }

    pub(super) fn decide_second_input(
        &mut self,
        survey: &Survey<'_, A>,
        memory: &mut Memory<A>,
        installed: Option<&Forwarding>,
    ) {
        let before = memory.second_input.take();
        // A second input's packets count as the first's, and would hide that this one never had a parent.
        let has_first = self.input.is_active || self.input.is_originator();
        if self.treatment.protection.is_none() || !has_first {
            return;
        }
        // After a restart the old one stays until its neighbor has had its say.
        let awaited = before.filter(|&id| {
            let link = survey.link(id).filter(|link| link.best().is_none());
            link.is_some_and(|link| link.routers.are_joining || link.routers.are_missing)
                && self.input.interface() != Some(id)
                && !self.forwarding.outputs.contains(&id)
        });
        let shared = |id| survey.shared_routers.get(&(survey.sg.source, id)).copied();
        let rank = |&id: &InterfaceId| (shared(id).unwrap_or(usize::MAX), Some(id) != before);
        // Where we overlap without a warning, a new one might lie below both forwarders.
        let is_contested = self.branches.iter().zip(&survey.links).any(|(branch, link)| {
            branch.forwarding && link.has_stance(&[Stance::Claims, Stance::Warns, Stance::Overlaps])
        });
        let all = self.second_inputs(survey, memory).into_iter();
        let best = all.filter(|&id| !is_contested || Some(id) == before).min_by_key(rank);
        let chosen = if memory.stand_in().is_some() { awaited.or(best) } else { best.or(awaited) };
        let mut links = self.branches.iter_mut().zip(&survey.links);
        let Some((branch, link)) = links.find(|(_, link)| Some(link.id) == chosen) else { return };
        // As on the root, we offer nothing: each IamUpstream would cancel our Interest for a moment.
        // That holds without interest too, since our offer can decide who wins the link that wants the flow.
        branch.announcement = None;
        if !self.is_interested {
            return;
        }
        memory.second_input = chosen;
        branch.reply = Some(reply_on_input(link, installed, true));
        // Two forwarders there or above could bring a packet twice by this one input.
        self.treatment.second_input = memory.second_input.filter(|_| !link.has_overlap());
    }
}
