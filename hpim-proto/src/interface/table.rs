//! All the interfaces of a router, indexed so that a tree meets only those that matter to it.

use std::collections::{BTreeMap, BTreeSet};

use super::Interface;
use super::schedule::Schedule;
use crate::base::{Address, Instant, InterfaceId, InterfaceSettings, Prefix, PrefixIndex};
use crate::hpim::Link;
use crate::pim::PimLink;

/// Every change to an interface goes through here, which keeps the indexes and the schedule true.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct InterfaceTable<A: Address> {
    running: BTreeMap<InterfaceId, Interface<A>>,
    /// Those without a carrier. They are in no tree, and keep their members.
    suspended: BTreeMap<InterfaceId, Interface<A>>,
    /// The running ones that can matter to any tree, as by having a neighbor.
    prominent: BTreeSet<InterfaceId>,
    /// The running ones that have listed peers.
    overlays: BTreeSet<InterfaceId>,
    /// Those on which PIM runs.
    pim_links: BTreeSet<InterfaceId>,
    /// Where each group has a member. Suspended interfaces are among them.
    members: BTreeSet<(A, InterfaceId)>,
    /// The addresses and subnets of the running ones.
    subnets: PrefixIndex<A, InterfaceId>,
    schedule: Schedule,
}

impl<A: Address> InterfaceTable<A> {
    pub fn new() -> Self {
        let (running, suspended, prominent, overlays, pim_links, members) = Default::default();
        let (subnets, schedule) = (PrefixIndex::new(), Schedule::new());
        Self { running, suspended, prominent, overlays, pim_links, members, subnets, schedule }
    }

    /// Only one that is running.
    pub fn get(&self, id: InterfaceId) -> Option<&Interface<A>> {
        self.running.get(&id)
    }

    pub fn get_suspended(&self, id: InterfaceId) -> Option<&Interface<A>> {
        self.suspended.get(&id)
    }

    pub fn get_any(&self, id: InterfaceId) -> Option<&Interface<A>> {
        self.get(id).or(self.get_suspended(id))
    }

    pub fn link(&self, id: InterfaceId) -> Option<&Link<A>> {
        self.get(id)?.link.as_ref()
    }

    /// The running ones, in the order of their ids, as all these lists are.
    pub fn running(&self) -> impl ExactSizeIterator<Item = (InterfaceId, &Interface<A>)> {
        self.running.iter().map(|(&id, interface)| (id, interface))
    }

    pub fn running_and_suspended(&self) -> impl Iterator<Item = &Interface<A>> {
        self.running.values().chain(self.suspended.values())
    }

    /// Among these are all that have a neighbor or a provider, or that join groups as a host.
    pub fn prominent(&self) -> impl Iterator<Item = (InterfaceId, &Interface<A>)> {
        self.prominent.iter().filter_map(|&id| Some((id, self.get(id)?)))
    }

    pub fn overlays(&self) -> impl Iterator<Item = (InterfaceId, &Interface<A>)> {
        self.overlays.iter().filter_map(|&id| Some((id, self.get(id)?)))
    }

    pub fn pim_links(&self) -> impl Iterator<Item = (InterfaceId, &Interface<A>, &PimLink<A>)> {
        let interfaces = self.pim_links.iter().filter_map(|&id| Some((id, self.get(id)?)));
        interfaces.filter_map(|(id, interface)| Some((id, interface, interface.pim.as_deref()?)))
    }

    pub fn has_pim(&self) -> bool {
        !self.pim_links.is_empty()
    }

    pub fn prominent_count(&self) -> usize {
        self.prominent.len()
    }

    pub fn with_members(&self, group: A) -> impl Iterator<Item = (InterfaceId, &Interface<A>)> {
        let pairs = self.members.range((group, InterfaceId(0))..=(group, InterfaceId(u32::MAX)));
        pairs.filter_map(|&(_, id)| Some((id, self.get(id)?)))
    }

    /// Those that have the address, or a subnet with it. In no order, and some perhaps twice.
    pub fn attached_to(&self, address: A) -> impl Iterator<Item = (InterfaceId, &Interface<A>)> {
        self.subnets.containing(address).filter_map(|id| Some((id, self.get(id)?)))
    }

    /// The lowest group from `first` on that anybody wants, or that the router has asked for.
    pub fn group_from(&self, first: A) -> Option<A> {
        let joined = self.members.range((first, InterfaceId(0))..).next().map(|&(group, _)| group);
        self.prominent().filter_map(|(_, it)| it.asked_group_from(first)).chain(joined).min()
    }

    /// Brings the index up to date for a group that has been touched.
    pub fn review_members(&mut self, group: A, id: InterfaceId) {
        match self.get_any(id).is_some_and(|interface| interface.has_group(group)) {
            true => self.members.insert((group, id)),
            false => self.members.remove(&(group, id)),
        };
    }

    /// Takes an interface out, and says whether it was suspended.
    pub fn remove(&mut self, id: InterfaceId) -> Option<(Interface<A>, bool)> {
        self.schedule.sleep(id, None);
        let Some(interface) = self.running.remove(&id) else {
            return Some((self.suspended.remove(&id)?, true));
        };
        self.prominent.remove(&id);
        self.overlays.remove(&id);
        self.pim_links.remove(&id);
        prefixes(&interface.settings).for_each(|prefix| self.subnets.remove(prefix, id));
        Some((interface, false))
    }

    pub fn insert(&mut self, id: InterfaceId, interface: Interface<A>) {
        prefixes(&interface.settings).for_each(|prefix| self.subnets.insert(prefix, id));
        self.overlays.extend(interface.is_overlay().then_some(id));
        self.pim_links.extend(interface.pim.is_some().then_some(id));
        self.running.insert(id, interface);
        self.change(id, |_| ());
    }

    pub fn insert_suspended(&mut self, id: InterfaceId, interface: Interface<A>) {
        self.suspended.insert(id, interface);
        self.schedule.wake(id);
    }

    /// Lets an interface, which may be suspended, handle some input. Its addresses must stay.
    pub fn change<T>(
        &mut self,
        id: InterfaceId,
        act: impl FnOnce(&mut Interface<A>) -> T,
    ) -> Option<T> {
        self.act(id, act).inspect(|_| self.schedule.wake(id))
    }

    fn act<T>(&mut self, id: InterfaceId, act: impl FnOnce(&mut Interface<A>) -> T) -> Option<T> {
        let Some(interface) = self.running.get_mut(&id) else {
            return self.suspended.get_mut(&id).map(act);
        };
        let result = act(interface);
        match interface.concerns_all_trees() {
            true => self.prominent.insert(id),
            false => self.prominent.remove(&id),
        };
        Some(result)
    }

    /// For what leaves a link's neighbors as they are, such as a statement to send.
    pub fn link_mut(&mut self, id: InterfaceId) -> Option<&mut Link<A>> {
        self.running.get_mut(&id)?.link.as_mut().inspect(|_| self.schedule.add_sending(id))
    }

    /// The same for each link that has a neighbor.
    pub fn for_each_link(&mut self, mut act: impl FnMut(InterfaceId, &mut Link<A>)) {
        for &id in &self.prominent {
            let link = self.running.get_mut(&id).and_then(|interface| interface.link.as_mut());
            if let Some(link) = link.filter(|link| link.routers().next().is_some()) {
                act(id, link);
                self.schedule.add_sending(id);
            }
        }
    }

    pub fn wake_due(&mut self, now: Instant) {
        self.schedule.wake_due(now);
    }

    /// Has the next interface that is awake run its timers. None if all are asleep.
    pub fn run_next<T: Default>(
        &mut self,
        run: impl FnOnce(InterfaceId, &mut Interface<A>) -> T,
    ) -> Option<T> {
        let id = self.schedule.pop_awake()?;
        Some(self.act(id, |interface| run(id, interface)).unwrap_or_default())
    }

    /// Has the next interface that may have something to send do so. None if there is none.
    pub fn flush_next(&mut self, flush: impl FnOnce(InterfaceId, &mut Interface<A>)) -> Option<()> {
        let id = self.schedule.pop_sending()?;
        let is_suspended = self.running.get_mut(&id).map(|it| flush(id, it)).is_none();
        self.schedule.sleep(id, self.get_any(id).and_then(|it| it.deadline(is_suspended)));
        Some(())
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.schedule.deadline()
    }
}

fn prefixes<A: Address>(settings: &InterfaceSettings<A>) -> impl Iterator<Item = Prefix<A>> {
    let own = settings.subnets.iter().map(|&(own, _)| own).chain(settings.address);
    own.map(|own| Prefix::new(own, u8::MAX)).chain(settings.subnets.iter().map(|&(_, it)| it))
}
