//! The statements with which routers hand a link over. They travel only in bundles.

use bytes::{Buf, BufMut};

use super::Statement;
use super::statement::{get_rpc, get_sg, get_statement, put_rpc, put_sg, put_statement};
use crate::base::{Address, Rejection, Rpc, Sg, Sn};

const OVERLAP: u8 = 16;
/// With its flags in the three low bits.
const STANDBY: u8 = 24;
const FLAGS: u8 = 7;
const HAS_RPC: u8 = 1;
const IS_INTERESTED: u8 = 2;
const IS_FORWARDING: u8 = 4;

/// A statement of the paper's, or of the handover extension.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AnyStatement {
    /// One of the paper's four.
    Plain(Statement),
    /// An IamUpstream that also warns: two routers may forward to this link, or to one above it. A
    /// router that takes the flow from this link acknowledges once all below it have been warned.
    Overlap(Rpc),
    /// The loser of an assert lets the winner have the link.
    Standby(Standby),
}

/// What the loser of an assert tells the winner. It will not begin to forward again before the
/// winner has acknowledged an IamUpstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Standby {
    /// The cost at which it could forward, if it has a tree.
    pub rpc: Option<Rpc>,
    /// Whether it wants the flow on this link, as an Interest would say.
    pub is_interested: bool,
    /// It has yet to stop, and the winner may overlap with it.
    pub is_forwarding: bool,
}

/// Like a [`BundleEntry`](super::BundleEntry), with any statement.
pub type AnyEntry<A> = (Sg<A>, Sn, AnyStatement);

impl AnyStatement {
    /// The nearest that a router without the extension understands.
    pub fn plain(self) -> Statement {
        match self {
            Self::Plain(statement) => statement,
            Self::Overlap(rpc) => Statement::IamUpstream(rpc),
            Self::Standby(Standby { is_interested: true, .. }) => Statement::Interest,
            Self::Standby(_) => Statement::NoInterest,
        }
    }

    pub(crate) fn is_plain(self) -> bool {
        matches!(self, Self::Plain(_))
    }
}

/// Gives the entry's type.
pub(super) fn put_entry<A: Address>(bytes: &mut Vec<u8>, (sg, sn, statement): AnyEntry<A>) -> u8 {
    let (kind, rpc) = match statement {
        AnyStatement::Plain(statement) => return put_statement(bytes, (sg, sn, statement)),
        AnyStatement::Overlap(rpc) => (OVERLAP, rpc),
        AnyStatement::Standby(Standby { rpc, is_interested, is_forwarding }) => {
            let flags = [
                (rpc.is_some(), HAS_RPC),
                (is_interested, IS_INTERESTED),
                (is_forwarding, IS_FORWARDING),
            ];
            let set = flags.iter().filter(|(is_set, _)| *is_set).map(|(_, bit)| bit).sum::<u8>();
            (STANDBY | set, rpc.unwrap_or_default())
        }
    };
    put_sg(bytes, sg);
    bytes.put_u32(sn.0);
    put_rpc(bytes, rpc);
    kind
}

pub(super) fn get_entry<A: Address>(kind: u8, bytes: &mut &[u8]) -> Result<AnyEntry<A>, Rejection> {
    if kind != OVERLAP && kind & !FLAGS != STANDBY {
        let (sg, sn, statement) = get_statement(kind, bytes)?;
        return Ok((sg, sn, AnyStatement::Plain(statement)));
    }
    let (sg, sn, rpc) = (get_sg(bytes)?, Sn(bytes.try_get_u32()?), get_rpc(bytes)?);
    if kind == OVERLAP {
        return Ok((sg, sn, AnyStatement::Overlap(rpc)));
    }
    let standby = Standby {
        rpc: (kind & HAS_RPC != 0).then_some(rpc),
        is_interested: kind & IS_INTERESTED != 0,
        is_forwarding: kind & IS_FORWARDING != 0,
    };
    Ok((sg, sn, AnyStatement::Standby(standby)))
}
