//! What a tree is derived from, besides its own memory.

use std::collections::BTreeMap;

use crate::base::{Address, Instant, InterfaceId, Rib, Rule, Timers};
use crate::interface::Interface;

pub struct Inputs<'a, A: Address> {
    pub now: Instant,
    pub interfaces: &'a BTreeMap<InterfaceId, Interface<A>>,
    pub rib: &'a dyn Rib<A>,
    pub timers: &'a Timers,
    pub rules: &'a [Rule<A>],
}
