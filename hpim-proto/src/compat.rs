//! Released methods that newer ones have replaced. Each only calls its successor.

use crate::{
    Address, BootTime, Change, Event, Forwarding, Instant, InterfaceId, InterfaceOptions,
    InterfaceSettings, Notice, Router, Rule, Sg, Treatment, Update,
};

impl<A: Address> Router<A> {
    /// Like [`Self::configure_interface`], but leaves the options as they are.
    #[deprecated = "use `configure_interface`"]
    pub fn set_interface(
        &mut self,
        now: Instant,
        id: InterfaceId,
        settings: InterfaceSettings<A>,
        boot_time: impl FnOnce() -> BootTime,
    ) {
        let options = self.known_options(id).cloned().unwrap_or_default();
        self.configure_interface(now, id, settings, options, boot_time);
    }

    /// The same as [`Self::configure_interface`].
    #[deprecated = "use `configure_interface`"]
    pub fn set_interface_with_options(
        &mut self,
        now: Instant,
        id: InterfaceId,
        settings: InterfaceSettings<A>,
        options: InterfaceOptions<A>,
        boot_time: impl FnOnce() -> BootTime,
    ) {
        self.configure_interface(now, id, settings, options, boot_time);
    }

    /// Like [`Self::set_rule_book`].
    #[deprecated = "use `set_rule_book`"]
    pub fn set_rules(&mut self, rules: Vec<Rule<A>>) {
        self.set_rule_book(rules.into_iter().collect());
    }

    /// Like [`Self::adopt_flow`], for a flow to which no rule applied.
    #[deprecated = "use `adopt_flow`"]
    pub fn restore(&mut self, now: Instant, sg: Sg<A>, forwarding: Forwarding) {
        self.adopt_flow(now, sg, forwarding, Treatment::default());
    }

    /// The same as [`Self::adopt_flow`].
    #[deprecated = "use `adopt_flow`"]
    pub fn restore_with_treatment(
        &mut self,
        now: Instant,
        sg: Sg<A>,
        forwarding: Forwarding,
        treatment: Treatment,
    ) {
        self.adopt_flow(now, sg, forwarding, treatment);
    }

    /// The next event among those of [`Self::poll_update`].
    #[deprecated = "use `poll_update`"]
    pub fn poll_event(&mut self) -> Option<Event<A>> {
        match self.poll_update_if(|update| matches!(update, Update::Event(_)))? {
            Update::Event(event) => Some(event),
            _ => None,
        }
    }

    /// The next notice among those of [`Self::poll_update`].
    #[deprecated = "use `poll_update`"]
    pub fn poll_notice(&mut self) -> Option<(InterfaceId, Notice<A>)> {
        match self.poll_update_if(|update| matches!(update, Update::Notice(..)))? {
            Update::Notice(id, notice) => Some((id, notice)),
            _ => None,
        }
    }

    /// The next change among those of [`Self::poll_update`].
    #[deprecated = "use `poll_update`"]
    pub fn poll_change(&mut self) -> Option<Change<A>> {
        match self.poll_update_if(|update| matches!(update, Update::Change(_)))? {
            Update::Change(change) => Some(change),
            _ => None,
        }
    }
}
