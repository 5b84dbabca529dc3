//! The kernel's routes, as the protocol asks for them.

use hpim_linux::netlink::{Cost, Hop, Routes};
use hpim_proto::{Address, Interfaces, NextHop, Rib, Route, Rpc};

use crate::convert::ToProto;

pub struct KernelRib<'a>(pub(super) Routes<'a>);

/// The number of the routing protocol serves as the preference.
fn route_by<'a, A: Address>(cost: Cost, hops: impl IntoIterator<Item = &'a Hop>) -> Route<A> {
    let next_hops = hops.into_iter().map(|hop| match hop.gateway {
        Some(gateway) => NextHop::Via(hop.interface.to_proto(), A::from_ip(gateway)),
        None => NextHop::Direct(hop.interface.to_proto()),
    });
    Route { rpc: Rpc::new(cost.protocol.into(), cost.metric), next_hops: next_hops.collect() }
}

impl<A: Address> Rib<A> for KernelRib<'_> {
    fn route(&self, source: A) -> Option<Route<A>> {
        self.0.best(source.into()).map(|(cost, hops)| route_by(cost, hops))
    }

    fn dead_route(&self, source: A) -> Option<Route<A>> {
        self.0.dead(source.into()).map(|(cost, hops)| route_by(cost, hops))
    }

    fn is_default(&self, source: A) -> bool {
        self.0.is_default(source.into())
    }

    fn backups(&self, source: A) -> Interfaces {
        self.0.all_hops(source.into()).map(|hop| hop.interface.to_proto()).collect()
    }
}
