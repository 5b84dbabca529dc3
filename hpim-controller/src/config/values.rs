//! Values that check themselves as they are read, so that an error can name its line.

use std::fmt::{self, Display};
use std::net::IpAddr;
use std::str::FromStr;
use std::time::Duration;

use hpim_proto::{Address, BitRate, Dscp};
use serde::de::{Error, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use strum::VariantNames;

/// Reads any scalar by its text, so `10` and `"10"` are the same.
pub(super) fn scalar<'de, D: Deserializer<'de>, T: FromStr<Err = String>>(
    input: D,
) -> Result<T, D::Error> {
    struct Text<T>(std::marker::PhantomData<T>);

    impl<T: FromStr<Err = String>> Visitor<'_> for Text<T> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a single value")
        }

        fn visit_str<E: Error>(self, text: &str) -> Result<T, E> {
            text.trim().parse().map_err(E::custom)
        }

        fn visit_bool<E: Error>(self, value: bool) -> Result<T, E> {
            self.visit_str(&value.to_string())
        }

        fn visit_i64<E: Error>(self, value: i64) -> Result<T, E> {
            self.visit_str(&value.to_string())
        }

        fn visit_f64<E: Error>(self, value: f64) -> Result<T, E> {
            self.visit_str(&value.to_string())
        }
    }

    input.deserialize_any(Text(std::marker::PhantomData))
}

macro_rules! read_as_scalar {
    ($([$($generics:tt)*] $type:ty),* $(,)?) => {$(
        impl<'de, $($generics)*> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                scalar(input)
            }
        }
    )*};
}

macro_rules! written_as_text {
    ($([$($generics:tt)*] $type:ty),* $(,)?) => {$(
        read_as_scalar!([$($generics)*] $type);

        impl<$($generics)*> Serialize for $type {
            fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
                output.collect_str(self)
            }
        }
    )*};
}

pub(super) use {read_as_scalar, written_as_text};

read_as_scalar!([] Flag, [] CodePoint, [const MIN: u32, const MAX: u32] Number<MIN, MAX>);
written_as_text!(
    [const MIN_MS: u64, const MAX_MS: u64] Period<MIN_MS, MAX_MS>,
    [T: FromStr + VariantNames + Display] Word<T>,
    [] InterfaceName,
    [] ControlAddresses,
    [] Rate,
);

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Flag(pub bool);

impl FromStr for Flag {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.to_lowercase()
            .parse()
            .map(Self)
            .map_err(|_| format!("`{text}` should be true or false"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Number<const MIN: u32, const MAX: u32>(pub u32);

impl<const MIN: u32, const MAX: u32> FromStr for Number<MIN, MAX> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.parse().ok().filter(|number| (MIN..=MAX).contains(number));
        number.map(Self).ok_or_else(|| match MIN == MAX {
            true => format!("this hpim knows only {MIN} here, not `{text}`"),
            false => format!("`{text}` should be a whole number from {MIN} to {MAX}"),
        })
    }
}

/// A DSCP, by its number or its name.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct CodePoint(u8);

impl From<CodePoint> for Dscp {
    fn from(CodePoint(number): CodePoint) -> Self {
        Self(number)
    }
}

impl FromStr for CodePoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = match *text.to_ascii_lowercase().as_bytes() {
            [b'e', b'f'] => Some(46),
            [b'c', b's', class @ b'0'..=b'7'] => Some(8 * (class - b'0')),
            [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
                Some(8 * (class - b'0') + 2 * (drop - b'0'))
            }
            _ => text.parse().ok().filter(|&number| number < 64),
        };
        number.map(Self).ok_or(format!(
            "`{text}` should be a DSCP from 0 to 63, or a name such as EF, AF41 or CS5"
        ))
    }
}

/// A duration. A bare number counts seconds.
#[derive(Clone, Copy, Debug)]
pub struct Period<const MIN_MS: u64, const MAX_MS: u64>(pub Duration);

impl<const MIN_MS: u64, const MAX_MS: u64> FromStr for Period<MIN_MS, MAX_MS> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let compact: String = text.to_lowercase().split_whitespace().collect();
        let duration = match compact.parse() {
            Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
            Err(_) => humantime::parse_duration(&compact).ok(),
        };
        let duration =
            duration.ok_or(format!(r#"`{text}` is no duration; write 10, "10s" or "200ms""#))?;
        let [min, max] = [MIN_MS, MAX_MS].map(|limit| Self(Duration::from_millis(limit)));
        let in_range = (min.0..=max.0).contains(&duration);
        in_range
            .then_some(Self(duration))
            .ok_or(format!("`{text}` should be between {min} and {max}"))
    }
}

impl<const MIN_MS: u64, const MAX_MS: u64> Display for Period<MIN_MS, MAX_MS> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.subsec_millis() {
            0 => write!(f, "{}s", self.0.as_secs()),
            _ => write!(f, "{}ms", self.0.as_millis()),
        }
    }
}

/// One of an enum's names, in any letter case.
#[derive(Clone, Copy, Debug, Default)]
pub struct Word<T>(pub T);

impl<T: FromStr + VariantNames> FromStr for Word<T> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parsed =
            text.replace('_', "-").parse().or_else(|_| text.replace(['-', '_'], "").parse());
        parsed
            .map(Self)
            .map_err(|_| format!("`{text}` should be one of {}", T::VARIANTS.join(", ")))
    }
}

impl<T: Display> Display for Word<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The size of an alternative name, with its final zero.
const ALTIFNAMSIZ: usize = 128;

/// A device's name, or a pattern with `*` and `?`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InterfaceName(String);

impl InterfaceName {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_pattern(&self) -> bool {
        self.0.contains(['*', '?'])
    }

    /// As with sections, a pattern ignores alternative names.
    pub fn matches(&self, name: &str, alternatives: &[String]) -> bool {
        match self.is_pattern() {
            true => wildmatch::WildMatch::new(&self.0).matches(name),
            false => self.0 == name || alternatives.contains(&self.0),
        }
    }
}

impl FromStr for InterfaceName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let forbidden = |c: char| c.is_whitespace() || matches!(c, '/' | ':');
        if text.is_empty() || text.replace('*', "").len() >= ALTIFNAMSIZ || text.contains(forbidden)
        {
            return Err(format!(
                "`{text}` cannot name an interface: it takes 1 to 15 bytes, or up to 127 as an alternative name, without spaces, `/` or `:`"
            ));
        }
        Ok(Self(text.into()))
    }
}

impl Display for InterfaceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The sources of control messages on an interface: at most one for each family.
#[derive(Clone, Debug)]
pub struct ControlAddresses(Vec<IpAddr>);

impl ControlAddresses {
    pub fn iter(&self) -> impl Iterator<Item = IpAddr> {
        self.0.iter().copied()
    }
}

impl FromStr for ControlAddresses {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut addresses = Vec::<IpAddr>::new();
        for word in text.split(',').map(str::trim) {
            let address: IpAddr = word.parse().map_err(|_| {
                format!(
                    r#"`{word}` is no address; write "10.0.0.1", "fe80::1" or "10.0.0.1,fe80::1""#
                )
            })?;
            match address {
                IpAddr::V4(v4) if !(v4.is_routable_source() || v4.is_link_local()) => {
                    return Err(format!("{v4} cannot be the source of a message"));
                }
                IpAddr::V6(v6) if !v6.is_unicast_link_local() => {
                    return Err(format!("{v6} is not link-local, as MLD and HPIM-DM require"));
                }
                _ if addresses.iter().any(|other| other.is_ipv4() == address.is_ipv4()) => {
                    return Err(format!("{address} is a second address of its family; give one"));
                }
                _ => addresses.push(address),
            }
        }
        Ok(Self(addresses))
    }
}

impl Display for ControlAddresses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.0.iter().map(IpAddr::to_string)).join(","))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Rate(pub BitRate);

const RATE_UNITS: [(&str, u64); 4] = [("G", 1_000_000_000), ("M", 1_000_000), ("k", 1000), ("", 1)];

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let compact: String = text.to_lowercase().split_whitespace().collect();
        // "MB/s" is refused, since letter case alone would tell bytes from bits.
        let amount =
            ["bit/s", "bits/s", "bit", "bps"].iter().find_map(|it| compact.strip_suffix(it));
        let bits = RATE_UNITS.iter().find_map(|&(prefix, factor)| {
            let number: f64 = amount?.strip_suffix(&prefix.to_lowercase())?.parse().ok()?;
            Some(number * factor as f64)
        });
        match bits {
            Some(bits @ 1e3..=1e11) => Ok(Self(BitRate(bits.round() as u64))),
            Some(_) => Err(format!("`{text}` should be between 1 kbit/s and 100 Gbit/s")),
            None => Err(format!(r#"`{text}` is no rate; write "500 kbit/s" or "20 Mbit/s""#)),
        }
    }
}

impl Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(BitRate(bits)) = *self;
        let fitting = RATE_UNITS.iter().find(|&&(_, factor)| bits >= factor);
        let (prefix, factor) = fitting.copied().unwrap_or(("", 1));
        write!(f, "{} {prefix}bit/s", bits as f64 / factor as f64)
    }
}
