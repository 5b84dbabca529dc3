//! Values that name groups and sources.

use std::fmt::{self, Display};
use std::net::IpAddr;
use std::str::FromStr;

use hpim_proto::{Address, FlowRange, Join, Prefix};
use ipnetwork::IpNetwork;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::values::{read_as_scalar, scalar, written_as_text};

written_as_text!([] StaticGroup, [] JoinedGroup, [] AllowedSource, [] GroupPrefix, [] SourcePrefix);

/// A prefix of groups if `MULTICAST`, and otherwise of sources.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network<const MULTICAST: bool>(IpNetwork);

pub type GroupPrefix = Network<true>;
pub type SourcePrefix = Network<false>;

impl<const MULTICAST: bool> Network<MULTICAST> {
    pub fn of_family<A: Address>(prefixes: &[Self]) -> Vec<Prefix<A>> {
        prefixes.iter().filter_map(Self::prefix).collect()
    }

    fn prefix<A: Address>(&self) -> Option<Prefix<A>> {
        Some(Prefix::new(A::from_ip(self.0.ip())?, self.0.prefix()))
    }

    pub fn network(&self) -> IpNetwork {
        self.0
    }

    fn single_address(&self) -> Option<IpAddr> {
        Some(self.0.ip()).filter(|&address| IpNetwork::from(address) == self.0)
    }

    /// A single address goes without its length.
    fn short(&self) -> String {
        self.single_address().map_or(self.to_string(), |address| address.to_string())
    }
}

impl<const MULTICAST: bool> FromStr for Network<MULTICAST> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (kind, example) =
            if MULTICAST { ("groups", "239.255.0.0/16") } else { ("sources", "10.0.0.0/8") };
        // The parser would take a shortened IPv4 address, and guess what it means.
        let whole = text.split('/').next().is_some_and(|address| address.parse::<IpAddr>().is_ok());
        let network = text
            .parse::<IpNetwork>()
            .ok()
            .filter(|net| whole && net.network().is_multicast() == MULTICAST);
        network.map(Self).ok_or(format!("`{text}` should be a prefix of {kind}, such as {example}"))
    }
}

impl<const MULTICAST: bool> Display for Network<MULTICAST> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum AllowedSource {
    /// The interface's own subnets, whatever they are at the time.
    Connected,
    Within(SourcePrefix),
}

impl AllowedSource {
    pub fn all() -> Vec<Self> {
        ["0.0.0.0/0", "::/0"].iter().filter_map(|text| text.parse().ok()).collect()
    }

    pub fn of_family<A: Address>(allowed: &[Self], subnets: &[(A, Prefix<A>)]) -> Vec<Prefix<A>> {
        let prefixes = |allowed: &Self| match allowed {
            Self::Connected => subnets.iter().map(|&(_, subnet)| subnet).collect(),
            Self::Within(sources) => Vec::from_iter(sources.prefix()),
        };
        allowed.iter().flat_map(prefixes).collect()
    }
}

impl FromStr for AllowedSource {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.eq_ignore_ascii_case("connected") {
            true => Ok(Self::Connected),
            false => text.parse().map(Self::Within),
        }
    }
}

impl Display for AllowedSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Connected => f.write_str("connected"),
            Self::Within(sources) => sources.fmt(f),
        }
    }
}

/// `"GROUP"` or `"SOURCE,GROUP"`, where each may be a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StaticGroup {
    pub sources: Option<SourcePrefix>,
    pub groups: GroupPrefix,
}

impl StaticGroup {
    /// Some if it has no prefix, so that a host could have joined it.
    pub fn single(&self) -> Option<Join<IpAddr>> {
        let source = self.sources.map_or(Some(None), |it| it.single_address().map(Some))?;
        Some(Join { group: self.groups.single_address()?, source })
    }

    pub fn join<A: Address>(&self) -> Option<Join<A>> {
        let Join { group, source } = self.single()?;
        Some(Join { group: A::from_ip(group)?, source: source.and_then(A::from_ip) })
    }

    /// Some if it has a prefix.
    pub fn range<A: Address>(&self) -> Option<FlowRange<A>> {
        let sources = self.sources.map_or(Some(Prefix::ALL), |sources| sources.prefix())?;
        Some(FlowRange { sources, groups: self.groups.prefix()? })
            .filter(|_| self.single().is_none())
    }
}

impl FromStr for StaticGroup {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let network = |text: &str| {
            let (text, address) = (text.trim(), text.trim().split('/').next().unwrap_or_default());
            let network = text.parse().ok().filter(|_| address.parse::<IpAddr>().is_ok());
            network.ok_or(format!(r#"`{text}` is no address; write "GROUP" or "SOURCE,GROUP""#))
        };
        let parsed = match text.split_once(',') {
            Some((sources, groups)) => Self {
                sources: Some(Network(network(sources)?)),
                groups: Network(network(groups)?),
            },
            None => Self { sources: None, groups: Network(network(text)?) },
        };
        match parsed.groups.0.network() {
            IpAddr::V4(first) => parsed.check(first),
            IpAddr::V6(first) => parsed.check(first),
        }
        .map(|()| parsed)
    }
}

impl StaticGroup {
    fn check<A: Address>(&self, first_group: A) -> Result<(), String> {
        let can_send = |sources: SourcePrefix| {
            A::from_ip(sources.0.network()).is_some_and(|first| match sources.single_address() {
                Some(_) => first.is_routable_source(),
                None => !first.into().is_multicast(),
            })
        };
        let last_group = A::from_ip(self.groups.0.broadcast()).unwrap_or(first_group);
        let groups = self.groups.short();
        match self.sources {
            _ if !first_group.into().is_multicast() => {
                Err(format!("{groups} is not a multicast group"))
            }
            _ if !last_group.is_routable_group() => {
                Err(format!("{groups} is link-local, and never routed"))
            }
            Some(sources) if !can_send(sources) => {
                Err(format!("{} cannot be a source of {groups}", sources.short()))
            }
            _ => Ok(()),
        }
    }
}

impl Display for StaticGroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(sources) = self.sources {
            write!(f, "{},", sources.short())?;
        }
        f.write_str(&self.groups.short())
    }
}

/// One that has no prefix.
#[derive(Clone, Copy, Debug)]
pub struct JoinedGroup(pub StaticGroup);

impl FromStr for JoinedGroup {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parsed: StaticGroup = text.parse()?;
        let why = || format!("`{text}` has a prefix, and a host can join only single groups");
        parsed.single().map(|_| Self(parsed)).ok_or_else(why)
    }
}

impl Display for JoinedGroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
