//! What hpim adds to HPIM-DM's messages. A router that does not know an option skips it.

use bytes::{Buf, BufMut};

use super::{
    AnyEntry, BundleAck, BundleEntry, DemandEntry, DemandHeader, Message, PathId, PathMessage,
};
use crate::base::fields::{get_address, put_address};
use crate::base::{Address, BootTime, Prefix, Rejection, covers};

pub(super) const PROBE: u8 = 7;
pub(super) const ECHO: u8 = 8;
/// Keeps a forwarding plane from mistaking another packet for a probe.
pub(super) const PROBE_MARK: &[u8; 4] = b"live";

const EXTENSIONS: u16 = 0x6801;
const ATTACHMENT: u16 = 0x6802;

const IGNORES_HOSTS: u8 = 1;
/// Keeps a Hello within the smallest MTU.
pub(crate) const MOST_SUBNETS: usize = 16;

/// An addition to HPIM-DM, which is used only toward neighbors that list it. Its number is its bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display, strum::EnumIter)]
#[strum(serialize_all = "lowercase")]
#[non_exhaustive]
pub enum Extension {
    /// The router's forwarding plane answers probes.
    Liveness = 0,
    /// The router tells its subnets on the link, and whether it listens to the hosts there.
    Attachment = 1,
    /// The router takes many statements in one message.
    Bundles = 2,
    /// The router passes on what is wanted, toward the routers that have a provider.
    Demand = 3,
    /// The router tells what it has counted of a flow, and passes the question toward the source.
    Path = 4,
    /// The router says when it has stopped forwarding to a link, and waits to be told so.
    Handover = 5,
}

/// A set of extensions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Extensions(u32);

impl Extensions {
    pub(crate) const OURS: Self = Self(
        1 << Extension::Liveness as u32
            | 1 << Extension::Attachment as u32
            | 1 << Extension::Bundles as u32
            | 1 << Extension::Demand as u32
            | 1 << Extension::Path as u32
            | 1 << Extension::Handover as u32,
    );

    /// Whether the set has this one.
    pub fn contains(self, extension: Extension) -> bool {
        self.0 >> extension as u32 & 1 == 1
    }

    /// Those in the set that this version knows.
    pub fn iter(self) -> impl Iterator<Item = Extension> {
        <Extension as strum::IntoEnumIterator>::iter().filter(move |&known| self.contains(known))
    }
}

/// What a router says of itself in a Hello or in the last Sync.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Offer<A> {
    /// The extensions that it speaks.
    pub extensions: Extensions,
    /// It runs neither IGMP nor MLD on the link.
    pub ignores_hosts: bool,
    /// Its first 16 subnets on the link.
    pub subnets: Vec<Prefix<A>>,
}

impl<A: Address> Offer<A> {
    /// Whether the router has said that `address` is in one of its subnets.
    pub(crate) fn has_subnet_of(&self, address: A) -> bool {
        covers(&self.subnets, address)
    }

    pub(super) fn put(&self, bytes: &mut Vec<u8>) {
        bytes.put_u16(EXTENSIONS);
        bytes.put_u16(4);
        bytes.put_u32(self.extensions.0);
        bytes.put_u16(ATTACHMENT);
        bytes.put_u16((1 + self.subnets.len() * (A::LEN + 1)) as u16);
        bytes.put_u8(if self.ignores_hosts { IGNORES_HOSTS } else { 0 });
        for subnet in &self.subnets {
            put_address(bytes, subnet.first());
            bytes.put_u8(subnet.length());
        }
    }

    /// Takes in an option, if it is one of ours.
    pub(super) fn get(
        offer: &mut Option<Self>,
        kind: u16,
        mut value: &[u8],
    ) -> Result<(), Rejection> {
        let empty =
            || Self { extensions: Extensions(0), ignores_hosts: false, subnets: Vec::new() };
        match kind {
            EXTENSIONS => offer.get_or_insert_with(empty).extensions.0 = value.try_get_u32()?,
            ATTACHMENT => {
                let offer = offer.get_or_insert_with(empty);
                offer.ignores_hosts = value.try_get_u8()? & IGNORES_HOSTS != 0;
                while !value.is_empty() && offer.subnets.len() < MOST_SUBNETS {
                    offer.subnets.push(Prefix::new(get_address(&mut value)?, value.try_get_u8()?));
                }
            }
            _ => {}
        }
        Ok(())
    }
}

/// Ties an echo to its probe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct ProbeNumber(pub u32);

/// Any message of IP protocol 103, those of the extensions included.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Packet<A> {
    /// One of HPIM-DM's own. Only a Hello, or a Sync without entries, carries an offer.
    Message(Message<A>, Option<Offer<A>>),
    /// Asks for an echo.
    Probe(BootTime, ProbeNumber),
    /// A probe that has come back. The BootTime and the MAC are still the prober's.
    Echo(BootTime, ProbeNumber),
    /// From 1 to 64 statements, with the sender's BootTime.
    Bundle(BootTime, Vec<BundleEntry<A>>),
    /// The answer to a bundle, with the BootTime of the router that answers.
    BundleAck(BootTime, BundleAck),
    /// News of border routers and of wishes, with the sender's BootTime.
    Demand(BootTime, DemandHeader, Vec<DemandEntry<A>>),
    /// The answer to a Demand, with the BootTime of the router that answers.
    DemandAck(BootTime, DemandHeader),
    /// A query for a path or an answer to one, with the sender's BootTime.
    Path(BootTime, PathId, PathMessage<A>),
    /// A bundle in which some statement belongs to the handover extension.
    HandoverBundle(BootTime, Vec<AnyEntry<A>>),
}

impl<A> Packet<A> {
    /// Whichever kind of bundle has these entries.
    pub(crate) fn bundle(boot_time: BootTime, entries: Vec<AnyEntry<A>>) -> Self {
        if !entries.iter().all(|(_, _, statement)| statement.is_plain()) {
            return Self::HandoverBundle(boot_time, entries);
        }
        let plain = entries.into_iter().map(|(sg, sn, statement)| (sg, sn, statement.plain()));
        Self::Bundle(boot_time, plain.collect())
    }
}

/// The answer to a probe, or `None` if the payload is anything else. It takes no key, so that a
/// forwarding plane can give it.
pub fn echo(payload: &[u8]) -> Option<Vec<u8>> {
    let ([boot_time @ .., PROBE, key_high, key_low, mac_len], rest) =
        payload.split_first_chunk::<8>()?
    else {
        return None;
    };
    let number = rest.get(usize::from(*mac_len)..)?.strip_prefix(PROBE_MARK)?;
    (number.len() == 4)
        .then(|| [&boot_time[..], &[ECHO, *key_high, *key_low, *mac_len], rest].concat())
}
