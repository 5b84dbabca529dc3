//! The messages by which `hpim path` asks each router between here and a source.

use bytes::{Buf, BufMut};

use super::Hops;
use super::statement::{get_sg, put_sg};
use crate::base::fields::{get_address, put_address, take};
use crate::base::{Address, Monitor, Rejection, Sg};

pub(super) const PATH_QUERY: u8 = 13;
pub(super) const PATH_ANSWER: u8 = 14;
const LONGEST_NAME: usize = 64;
const LONGEST_TEXT: usize = 255;
/// In the order of their numbers.
const MONITORS: [Option<Monitor>; 5] = [
    None,
    Some(Monitor::Rtp),
    Some(Monitor::MpegTs),
    Some(Monitor::Moldudp64),
    Some(Monitor::Sequence),
];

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
    /// What most likely keeps the flow from the router that asks, as one word of up to 64 bytes. It is
    /// empty if nothing does, or if the router does not tell.
    pub reason: String,
    /// The same in a sentence, and what to do about it. Each has up to 255 bytes.
    pub text: String,
    /// See [`Self::text`].
    pub advice: String,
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
        put_text(bytes, &report.router, LONGEST_NAME);
        put_text(bytes, &report.input, LONGEST_NAME);
        if !report.reason.is_empty() {
            put_text(bytes, &report.reason, LONGEST_NAME);
            put_text(bytes, &report.text, LONGEST_TEXT);
            put_text(bytes, &report.advice, LONGEST_TEXT);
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
        let mut report = HopReport {
            monitor,
            packets: bytes.try_get_u64()?,
            packets_per_second: bytes.try_get_u64()?,
            bits_per_second: bytes.try_get_u64()?,
            drops: bytes.try_get_u64()?,
            lost: bytes.try_get_u64()?,
            reordered: bytes.try_get_u64()?,
            duplicated: bytes.try_get_u64()?,
            router: get_text(bytes, LONGEST_NAME)?,
            input: get_text(bytes, LONGEST_NAME)?,
            ..HopReport::default()
        };
        if bytes.first().is_some_and(|&length| length != 0) {
            report.reason = get_text(bytes, LONGEST_NAME)?;
            report.text = get_text(bytes, LONGEST_TEXT)?;
            report.advice = get_text(bytes, LONGEST_TEXT)?;
        }
        Ok(Self::Answer(Box::new(Hop { distance, onward, parent, report })))
    }
}

fn put_text(bytes: &mut Vec<u8>, text: &str, longest: usize) {
    let text = text.get(..text.floor_char_boundary(longest)).unwrap_or_default();
    bytes.put_u8(text.len() as u8);
    bytes.put_slice(text.as_bytes());
}

fn get_text(bytes: &mut &[u8], longest: usize) -> Result<String, Rejection> {
    let length = bytes.try_get_u8()?.into();
    let text = str::from_utf8(take(bytes, length)?).ok().filter(|_| length <= longest);
    text.map(Into::into).ok_or(Rejection::MalformedMessage)
}
