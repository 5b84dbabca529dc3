//! Message authentication.

use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use subtle::ConstantTimeEq;

use super::fields::{Envelope, put_address};
use super::{Address, Rejection};

/// Names a key in the messages that it signs. Zero is a valid id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct KeyId(pub u16);

/// The hash function of an HMAC.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    strum::Display,
    strum::EnumString,
    strum::VariantNames,
    strum::EnumIter,
)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum Algorithm {
    /// HMAC-MD5, with a MAC of 16 bytes.
    Md5,
    /// HMAC-SHA-1, with 20.
    Sha1,
    /// HMAC-SHA-224, with 28.
    Sha224,
    /// HMAC-SHA-256, with 32.
    Sha256,
    /// HMAC-SHA-384, with 48.
    Sha384,
    /// HMAC-SHA-512, with 64.
    Sha512,
}

/// A secret that signs and verifies messages. `Debug` does not print it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key {
    /// What the messages call it.
    pub id: KeyId,
    /// The hash function, which the messages do not name.
    pub algorithm: Algorithm,
    secret: Vec<u8>,
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key({}, {})", self.id.0, self.algorithm)
    }
}

impl Key {
    /// A key whose secret may have any length.
    pub fn new(id: KeyId, algorithm: Algorithm, secret: impl Into<Vec<u8>>) -> Self {
        Self { id, algorithm, secret: secret.into() }
    }

    pub(crate) fn mac_len(&self) -> usize {
        match self.algorithm {
            Algorithm::Md5 => 16,
            Algorithm::Sha1 => 20,
            Algorithm::Sha224 => 28,
            Algorithm::Sha256 => 32,
            Algorithm::Sha384 => 48,
            Algorithm::Sha512 => 64,
        }
    }

    /// The MAC of the message that has `header` before its MAC field and `body` after it.
    pub(crate) fn mac<A: Address>(&self, ip: Envelope<A>, header: &[u8], body: &[u8]) -> Vec<u8> {
        let mut text = Vec::with_capacity(2 * A::LEN + header.len() + 64 + body.len());
        put_address(&mut text, ip.source);
        put_address(&mut text, ip.destination);
        text.extend(header);
        text.resize(text.len() + self.mac_len(), 0);
        text.extend(body);
        match self.algorithm {
            Algorithm::Md5 => self.hmac::<Hmac<md5::Md5>>(&text),
            Algorithm::Sha1 => self.hmac::<Hmac<sha1::Sha1>>(&text),
            Algorithm::Sha224 => self.hmac::<Hmac<sha2::Sha224>>(&text),
            Algorithm::Sha256 => self.hmac::<Hmac<sha2::Sha256>>(&text),
            Algorithm::Sha384 => self.hmac::<Hmac<sha2::Sha384>>(&text),
            Algorithm::Sha512 => self.hmac::<Hmac<sha2::Sha512>>(&text),
        }
    }

    fn hmac<M: Mac + KeyInit>(&self, text: &[u8]) -> Vec<u8> {
        // HMAC takes a key of any length. An empty result would match no signed message.
        M::new_from_slice(&self.secret)
            .map(|mac| mac.chain_update(text).finalize().into_bytes().to_vec())
            .unwrap_or_default()
    }
}

/// Checks a received MAC in constant time. `expected` computes it under a given key.
pub(crate) fn verify_mac(
    keys: &[Key],
    id: KeyId,
    mac: &[u8],
    expected: impl Fn(&Key) -> Vec<u8>,
) -> Result<(), Rejection> {
    // Zero is a valid key id, so only the length says whether a message is signed.
    if mac.is_empty() {
        return if keys.is_empty() { Ok(()) } else { Err(Rejection::KeyMissing) };
    }
    let mut candidates = keys.iter().filter(|key| key.id == id).peekable();
    candidates.peek().ok_or(Rejection::KeyUnknown)?;
    let matches = candidates.any(|key| expected(key).ct_eq(mac).into());
    if matches { Ok(()) } else { Err(Rejection::KeyMismatch) }
}
