//! HPIM-DM messages and their bytes. `docs/protocol.md` has the format.

mod auth;
mod codec;
mod extension;
pub(crate) mod fields;
mod message;

pub use auth::{Algorithm, Key, KeyId};
pub(crate) use codec::entries_per_sync;
pub use codec::{decode, decode_packet, encode, encode_packet};
pub(crate) use extension::MOST_SUBNETS;
pub use extension::{Extension, Extensions, Offer, Packet, ProbeNumber, echo};
pub use message::{Ack, Body, Message, Options, Statement, Sync, SyncEntry};

/// The IP protocol number, which PIM uses too.
pub const IP_PROTOCOL: u8 = 103;

/// The IP addresses of a message, which its MAC or checksum covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Envelope<A> {
    pub source: A,
    pub destination: A,
}

impl<A> Envelope<A> {
    fn reversed(self) -> Self {
        Self { source: self.destination, destination: self.source }
    }
}
