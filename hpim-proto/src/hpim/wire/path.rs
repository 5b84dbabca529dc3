//! The messages by which `hpim path` asks each router between here and a source.

use bytes::{Buf, BufMut};

use super::Hops;
use super::statement::{get_sg, put_sg};
use crate::base::fields::{get_address, put_address, take};
use crate::base::{Address, Monitor, Rejection, Sg};

pub(super) const PATH_QUERY: u8 = 13;
pub(super) const PATH_ANSWER: u8 = 14;
const LONGEST_NAME: usize = 64;
/// In the order of their numbers.
const MONITORS: [Option<Monitor>; 3] = [None, Some(Monitor::Rtp), Some(Monitor::MpegTs)];

/// Ties the answers to their query. The first router chooses it at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PathId(pub u64);

/// How a path goes on behind a router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display, strum::FromRepr)]
#[strum(serialize_all = "snake_case")]
#[repr(u8)]
#[non_exhaustive]
pub enum Onward {
    /// The router has passed the query to its parent.
    Parent,
    /// The source counts as directly connected.
    Source,
    /// The router has no route to the source.
    NoRoute,
    /// It has no neighbor on the way there.
    NoNeighbor,
    /// Its parent does not list the extension.
    Unsupported,
    /// The path has 32 routers already.
    TooLong,
    /// The router has had this query before, so the routes form a loop. Its report is empty.
    Loop,
}

/// What a router has counted of a flow. The protocol only carries it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct HopReport {
    /// The router's name, of up to 64 bytes.
    pub router: String,
    /// The name of the flow's input, likewise.
    pub input: String,
    /// Accepted on that input.
    pub packets: u64,
    /// Over the last few seconds.
    pub packets_per_second: u64,
    /// Likewise, by IP length.
    pub bits_per_second: u64,
    /// Turned away on the input, or on the way out to the router that asks.
    pub drops: u64,
    /// How the three counts below are made, if they are.
    pub monitor: Option<Monitor>,
    /// Missing from the stream as it comes in.
    pub lost: u64,
    /// Those that came late.
    pub reordered: u64,
    /// Those that came again.
    pub duplicated: u64,
}

/// One router of a path.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Hop<A> {
    /// How far it is from the router that asks.
    pub distance: Hops,
    /// How the path goes on.
    pub onward: Onward,
    /// The next router toward the source.
    pub parent: Option<A>,
    /// Its counts.
    pub report: HopReport,
}

/// A message of the path extension.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum PathMessage<A> {
    /// Goes toward the source, with the receiver's distance from the router that asks.
    Query(Sg<A>, Hops),
    /// Goes back the way that the query came.
    Answer(Box<Hop<A>>),
}

impl<A: Address> PathMessage<A> {
    /// Gives the message's type.
    pub(super) fn put(&self, bytes: &mut Vec<u8>) -> u8 {
        let Hop { distance, onward, parent, report } = match self {
            Self::Answer(hop) => &**hop,
            &Self::Query(sg, distance) => {
                put_sg(bytes, sg);
                bytes.put_u8(distance.0);
                return PATH_QUERY;
            }
        };
        let monitor = MONITORS.iter().position(|&monitor| monitor == report.monitor);
        bytes.put_slice(&[distance.0, *onward as u8, monitor.unwrap_or(0) as u8]);
        put_address(bytes, parent.unwrap_or(A::UNSPECIFIED));
        let HopReport { packets, packets_per_second, bits_per_second, drops, .. } = *report;
        let health = [report.lost, report.reordered, report.duplicated];
        for count in [packets, packets_per_second, bits_per_second, drops].into_iter().chain(health)
        {
            bytes.put_u64(count);
        }
        for name in [&report.router, &report.input] {
            let name = name.get(..name.floor_char_boundary(LONGEST_NAME)).unwrap_or_default();
            bytes.put_u8(name.len() as u8);
            bytes.put_slice(name.as_bytes());
        }
        PATH_ANSWER
    }

    pub(super) fn get(kind: u8, bytes: &mut &[u8]) -> Result<Self, Rejection> {
        if kind == PATH_QUERY {
            return Ok(Self::Query(get_sg(bytes)?, Hops(bytes.try_get_u8()?)));
        }
        let distance = Hops(bytes.try_get_u8()?);
        let onward = Onward::from_repr(bytes.try_get_u8()?).ok_or(Rejection::MalformedMessage)?;
        // A kind that this version does not know counts as none.
        let monitor = MONITORS.get(usize::from(bytes.try_get_u8()?)).copied().flatten();
        let parent = Some(get_address(bytes)?).filter(|&parent| parent != A::UNSPECIFIED);
        let report = HopReport {
            monitor,
            packets: bytes.try_get_u64()?,
            packets_per_second: bytes.try_get_u64()?,
            bits_per_second: bytes.try_get_u64()?,
            drops: bytes.try_get_u64()?,
            lost: bytes.try_get_u64()?,
            reordered: bytes.try_get_u64()?,
            duplicated: bytes.try_get_u64()?,
            router: get_name(bytes)?,
            input: get_name(bytes)?,
        };
        Ok(Self::Answer(Box::new(Hop { distance, onward, parent, report })))
    }
}

fn get_name(bytes: &mut &[u8]) -> Result<String, Rejection> {
    let length = bytes.try_get_u8()?.into();
    let name = str::from_utf8(take(bytes, length)?).ok().filter(|_| length <= LONGEST_NAME);
    name.map(Into::into).ok_or(Rejection::MalformedMessage)
}
