//! Each step of the derivation by itself. `hpim-sim` has them work together.

mod handover;
mod lift;
mod root;
mod watch;

use std::net::Ipv4Addr;
use std::time::Duration;

use crate::base::{Instant, InterfaceId, Rpc};
use crate::interface::{Offer, Presence, Stance, Summary};

fn at(milliseconds: u64) -> Instant {
    Instant::START + Duration::from_millis(milliseconds)
}

fn rpc(metric: u32) -> Rpc {
    Rpc::new(11, metric)
}

fn neighbor(number: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, 0, number)
}

/// A link on which we are router 5, with offers by a neighbor's number, its metric and its stance.
fn link(id: u32, offers: &[(u8, u32, Stance)]) -> Summary<Ipv4Addr> {
    let mut link = Summary::quiet(InterfaceId(id), Some(neighbor(5)));
    link.routers.presence = Presence::HandOver;
    let offer = |&(number, metric, stance)| Offer {
        neighbor: neighbor(number),
        rpc: rpc(metric),
        stance,
        session: None,
    };
    link.offers = offers.iter().map(offer).collect();
    link
}
