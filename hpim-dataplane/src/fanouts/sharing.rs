//! Fanouts whose copying is shared among CPUs. Each share is a fanout too, which flows do not name.

use std::collections::BTreeMap;
use std::time::Instant;

use hpim_ebpf_common::{Fanout, FanoutExtra};

use super::copy_program::Filling;
use super::layout::{self, Copying, FanoutKey};
use super::shares::{ShareNumber, Shares};
use super::{Fanouts, Obstacle};
use crate::fanout_id::FanoutId;
use crate::index_pool::QUARANTINE;
use crate::interfaces::AttachedInterfaces;

pub type ShareList = Vec<(ShareNumber, FanoutId)>;

pub fn stored_shares(extra: FanoutExtra) -> ShareList {
    let all = (0..).map(ShareNumber).zip(extra.shares.map(|index| FanoutId(index.into())));
    all.filter(|(number, _)| extra.share_mask >> number.0 & 1 != 0).collect()
}

impl Fanouts {
    /// How a flow that has had the fanout `before` is to be copied now.
    pub(super) fn plan_copying(
        &self,
        key: &FanoutKey,
        before: Option<FanoutId>,
        interfaces: &AttachedInterfaces,
    ) -> Copying {
        let cpus = key.input.map_or(0, |input| interfaces.copy_cpus(input));
        let old = before.and_then(|id| self.entries.get(&id)).map(|entry| &entry.key);
        let old = old.filter(|old| old.input == key.input).and_then(|old| match &old.copying {
            Copying::Shared(shares) => Some((&old.outputs[..], &**shares)),
            _ => None,
        });
        Shares::assign(&key.outputs, cpus, old)
            .map_or(Copying::Alone, |it| Copying::Shared(it.into()))
    }

    /// Joins the fanouts that an earlier controller wrote to their shares again.
    pub(super) fn take_over_shares(&mut self) {
        for id in Vec::from_iter(self.entries.keys().copied()) {
            let extra = self.outputs.extra(id);
            let (list, mut numbers) = (stored_shares(extra), BTreeMap::new());
            for &(number, share) in &list {
                self.rekey(share, Copying::Share);
                let outputs = self.entries.get(&share).into_iter().flat_map(|it| &it.key.outputs);
                numbers.extend(outputs.map(|&output| (output, number)));
            }
            if let Some(entry) = self.entries.get_mut(&id).filter(|_| !list.is_empty()) {
                entry.shares = list;
                let of_outputs = numbers.into_values().collect();
                let shares = Shares { cpus: extra.cpu_count.into(), of_outputs };
                self.rekey(id, Copying::Shared(shares.into()));
            }
        }
    }

    fn rekey(&mut self, id: FanoutId, copying: Copying) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        if self.by_key.get(&entry.key) == Some(&id) {
            self.by_key.remove(&entry.key);
        }
        entry.key.copying = copying;
        self.by_key.insert(entry.key.clone(), id);
    }

    /// Follows a change of the input's CPUs. A fanout never goes straight from one split to another:
    /// packets on their way to a relay would meet the new shares. It waits until the old ones have gone.
    pub(super) fn review_sharing(&mut self, id: FanoutId, interfaces: &AttachedInterfaces) {
        let Some(entry) = self.entries.get(&id) else { return };
        let cpus = entry.key.input.map_or(0, |input| interfaces.copy_cpus(input));
        let copying = match &entry.key.copying {
            Copying::Shared(shares) if shares.cpus != cpus => Copying::Alone,
            Copying::Alone if cpus > 0 && !self.resting.iter().any(|it| it.fanout == id) => {
                self.plan_copying(&entry.key, None, interfaces)
            }
            _ => return,
        };
        if copying == entry.key.copying {
            return;
        }
        let now = Instant::now();
        self.rekey(id, copying);
        self.release_shares(now, id);
        let set = self.entries.get_mut(&id).and_then(|entry| entry.set.take());
        self.resting.push_back(super::Resting { until: now + QUARANTINE, fanout: id, set });
    }

    pub(super) fn release_shares(&mut self, now: Instant, id: FanoutId) {
        let shares = self.entries.get_mut(&id).map(|it| std::mem::take(&mut it.shares));
        shares.into_iter().flatten().for_each(|(_, share)| self.release(now, share));
        self.outputs.set_shares(id, &[], 0);
    }

    /// Puts a fanout's shares on XDP, and has it send to their relays. None if that cannot be done now.
    pub(super) fn write_shared(
        &mut self,
        id: FanoutId,
        interfaces: &AttachedInterfaces,
    ) -> Option<Fanout> {
        self.acquire_shares(id, interfaces)?;
        let shares = self.entries.get(&id)?.shares.clone();
        let mut are_ready = true;
        for &(_, share) in &shares {
            if self.stale.remove(&share) || self.describe(share)?.1.is_some() {
                self.write(share, interfaces);
            }
            are_ready &= self.describe(share)?.1.is_none();
        }
        let entry = self.entries.get_mut(&id).filter(|_| are_ready)?;
        let all = interfaces.relays(entry.key.input?);
        let relays = shares.iter().map(|(number, _)| all.get(usize::from(number.0)).copied());
        entry.fill_set(&mut self.sets, &relays.collect::<Option<Vec<_>>>()?, Filling::Bare)?;
        let fanout = layout::on_xdp(entry.key.fanout(interfaces), entry.set.as_ref(), interfaces);
        Some(Fanout { output_set: fanout.output_set | Fanout::TO_RELAYS, ..fanout })
    }

    fn acquire_shares(&mut self, id: FanoutId, interfaces: &AttachedInterfaces) -> Option<()> {
        let entry = self.entries.get(&id)?;
        let (Copying::Shared(shares), true) = (&entry.key.copying, entry.shares.is_empty()) else {
            return Some(());
        };
        let (now, cpus, input) = (Instant::now(), shares.cpus, entry.key.input);
        let mut list = ShareList::new();
        for (number, outputs) in shares.split(&entry.key.outputs) {
            let Ok(share) = self.acquire_key(now, FanoutKey::share(input, &outputs), interfaces)
            else {
                list.into_iter().for_each(|(_, share)| self.release(now, share));
                return None;
            };
            list.push((number, share));
        }
        self.outputs.set_shares(id, &list, cpus);
        self.entries.get_mut(&id)?.shares = list;
        Some(())
    }

    /// Writes a fanout that has shares, and leaves it to TC until they are ready.
    pub(super) fn write_with_shares(&mut self, id: FanoutId, interfaces: &AttachedInterfaces) {
        let Some(obstacle) = self.entries.get(&id).map(|it| it.key.obstacle(interfaces)) else {
            return;
        };
        let on_xdp = obstacle.is_none().then(|| self.write_shared(id, interfaces)).flatten();
        let Some(entry) = self.entries.get_mut(&id) else { return };
        entry.obstacle = obstacle.or(on_xdp.is_none().then_some(Obstacle::NoOutputSet));
        self.array.set(id.0, on_xdp.unwrap_or_else(|| entry.key.fanout(interfaces)));
        self.copy_program.note(id, None, false);
        if entry.obstacle == Some(Obstacle::NoOutputSet) {
            let is_put_off = entry.shares.iter().any(|(_, share)| self.stale.contains(share));
            if is_put_off { &mut self.stale } else { &mut self.waiting }.insert(id);
        }
    }
}
