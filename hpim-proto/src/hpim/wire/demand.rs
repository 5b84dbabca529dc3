//! The messages by which a domain's wishes reach its border routers.

use bytes::{Buf, BufMut};

use crate::base::fields::{get_address, put_address};
use crate::base::{Address, BootTime, Rejection, Sn, SourceFilter};

pub(super) const DEMAND: u8 = 11;
pub(super) const DEMAND_ACK: u8 = 12;
pub(super) const HEADER_LEN: usize = 16;

/// Keeps a wish within the smallest MTU.
pub(crate) const MOST_SOURCES: usize = 64;

const BORDER: u8 = 0;
const INCLUDE: u8 = 1;
const EXCLUDE: u8 = 2;
const UNKNOWN: u8 = 0;
const FOLLOWS: u8 = 255;

/// Names a router with an upstream interface or a PIM link, until it restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BorderId(pub u64);

impl BorderId {
    /// The ids of routers with a PIM link begin with so many zeros, and so come before all others.
    const PIM_ZEROS: u32 = 16;

    pub(crate) fn new(random: u64, has_pim: bool) -> Self {
        Self(if has_pim { random >> Self::PIM_ZEROS } else { random | 1 << (u64::BITS - 1) })
    }

    pub(crate) fn has_pim(self) -> bool {
        self.0.leading_zeros() >= Self::PIM_ZEROS
    }
}

/// Links between a router and a border router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hops(pub u8);

/// What a router tells a neighbor of its way to a border router.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Way {
    /// It has none.
    #[default]
    Unknown,
    /// By way of the sender, the neighbor is so far from it: from 1 to 254.
    Offers(Hops),
    /// Its way leads through the neighbor, which therefore gets its wishes.
    Follows,
}

/// Replaces what the sender said before about the same border router, or the same group for it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum DemandEntry<A> {
    /// The sender's way there.
    Border(BorderId, Way),
    /// What the sender and all that follow it want of a group. It lists up to 64 sources.
    Wish(BorderId, A, SourceFilter<A>),
}

/// Begins a Demand, and is the whole of its acknowledgment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct DemandHeader {
    /// The receiver's BootTime.
    pub neighbor_boot_time: BootTime,
    /// The receiver's SnapshotSN.
    pub neighbor_snapshot_sn: Sn,
    /// The sender's SnapshotSN.
    pub my_snapshot_sn: Sn,
    /// Counts the Demands since the synchronization, from 1.
    pub sn: Sn,
}

impl DemandHeader {
    pub(super) fn put(&self, bytes: &mut Vec<u8>) {
        bytes.put_u32(self.neighbor_boot_time.0);
        bytes.put_u32(self.neighbor_snapshot_sn.0);
        bytes.put_u32(self.my_snapshot_sn.0);
        bytes.put_u32(self.sn.0);
    }

    pub(super) fn get(bytes: &mut &[u8]) -> Result<Self, Rejection> {
        Ok(Self {
            neighbor_boot_time: BootTime(bytes.try_get_u32()?),
            neighbor_snapshot_sn: Sn(bytes.try_get_u32()?),
            my_snapshot_sn: Sn(bytes.try_get_u32()?),
            sn: Sn(bytes.try_get_u32()?),
        })
    }
}

impl<A: Address> DemandEntry<A> {
    pub(crate) fn wire_len(&self) -> usize {
        match self {
            Self::Border(..) => 10,
            Self::Wish(_, _, filter) => 10 + A::LEN * (1 + filter.sources.len()),
        }
    }

    pub(super) fn put(&self, bytes: &mut Vec<u8>) {
        match self {
            Self::Border(border, way) => {
                bytes.put_u8(BORDER);
                bytes.put_u64(border.0);
                bytes.put_u8(match *way {
                    Way::Unknown => UNKNOWN,
                    Way::Offers(Hops(hops)) => hops,
                    Way::Follows => FOLLOWS,
                });
            }
            Self::Wish(border, group, filter) => {
                let sources = filter.sources.iter().take(MOST_SOURCES);
                bytes.put_u8(if filter.excludes { EXCLUDE } else { INCLUDE });
                bytes.put_u64(border.0);
                bytes.put_u8(sources.len() as u8);
                std::iter::once(group).chain(sources).for_each(|&it| put_address(bytes, it));
            }
        }
    }

    /// Reads entries up to the end of the message.
    pub(super) fn get_all(bytes: &mut &[u8]) -> Result<Vec<Self>, Rejection> {
        std::iter::from_fn(|| (!bytes.is_empty()).then(|| Self::get(bytes))).collect()
    }

    fn get(bytes: &mut &[u8]) -> Result<Self, Rejection> {
        let (kind, border) = (bytes.try_get_u8()?, BorderId(bytes.try_get_u64()?));
        match (kind, bytes.try_get_u8()?) {
            (BORDER, UNKNOWN) => Ok(Self::Border(border, Way::Unknown)),
            (BORDER, FOLLOWS) => Ok(Self::Border(border, Way::Follows)),
            (BORDER, hops) => Ok(Self::Border(border, Way::Offers(Hops(hops)))),
            (INCLUDE | EXCLUDE, count) if usize::from(count) <= MOST_SOURCES => {
                let group: A = get_address(bytes)?;
                let sources = (0..count).map(|_| get_address(bytes)).collect::<Result<_, _>>()?;
                let filter = SourceFilter { excludes: kind == EXCLUDE, sources };
                let wish = group.is_routable_group().then_some(Self::Wish(border, group, filter));
                wish.ok_or(Rejection::MalformedMessage)
            }
            _ => Err(Rejection::MalformedMessage),
        }
    }
}
