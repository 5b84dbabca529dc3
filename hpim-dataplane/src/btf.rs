//! Where the running kernel's structures have their members, from its BTF.
//!
//! aya reads BTF too, but keeps the members to itself.

use anyhow::{Context, Result};

const PATH: &str = "/sys/kernel/btf/vmlinux";
const MAGIC: u16 = 0xeb9f;
/// `struct btf_type` and `struct btf_member` both have three words.
const RECORD_LEN: usize = 12;
const STRUCT: u32 = 4;
const UNION: u32 = 5;
/// Deeper than any structure nests its unnamed parts. It ends a ring in a damaged file.
const DEEPEST: u8 = 8;

pub struct KernelTypes {
    bytes: Vec<u8>,
    names: usize,
    /// Where each type begins, from the one with id 1 on.
    types: Vec<usize>,
}

impl KernelTypes {
    /// Reads some megabytes, so it is not for the loop.
    pub fn read() -> Result<Self> {
        let bytes = std::fs::read(PATH).with_context(|| format!("cannot read {PATH}"))?;
        Self::parse(bytes).with_context(|| format!("cannot make sense of {PATH}"))
    }

    fn parse(bytes: Vec<u8>) -> Option<Self> {
        let mut all = Self { bytes, names: 0, types: Vec::new() };
        all.bytes.starts_with(&MAGIC.to_ne_bytes()).then_some(())?;
        let [header_len, types_offset, types_len, names_offset] =
            [4, 8, 12, 16].map(|at| all.word(at).map(|word| word as usize));
        all.names = header_len? + names_offset?;
        let mut at = header_len? + types_offset?;
        let end = at + types_len?;
        while at < end {
            all.types.push(at);
            let (kind, items) = all.kind_and_items(at)?;
            at += RECORD_LEN + tail_len(kind, items)?;
        }
        Some(all)
    }

    /// The offset in bytes of a member of `struct structure`.
    pub fn offset(&self, structure: &str, member: &str) -> Result<u64> {
        let is_struct = |at| self.kind_and_items(at).is_some_and(|(kind, _)| kind == STRUCT);
        let mut named =
            self.types.iter().filter(|&&at| is_struct(at) && self.is_named(at, structure));
        let bits = named.find_map(|&at| self.bit_offset(at, member, DEEPEST));
        Ok(bits.with_context(|| format!("the kernel's struct {structure} has no {member}"))? / 8)
    }

    fn bit_offset(&self, at: usize, member: &str, depth: u8) -> Option<u64> {
        let (_, members) =
            self.kind_and_items(at).filter(|(kind, _)| [STRUCT, UNION].contains(kind))?;
        (1..=members).map(|number| at + number * RECORD_LEN).find_map(|record| {
            // The top byte may hold the width of a bit field.
            let offset = u64::from(self.word(record + 8)? & 0xff_ffff);
            if !self.is_named(record, "") {
                return self.is_named(record, member).then_some(offset);
            }
            let part = self.types.get((self.word(record + 4)? as usize).checked_sub(1)?)?;
            Some(offset + self.bit_offset(*part, member, depth.checked_sub(1)?)?)
        })
    }

    /// A type and a member both begin with the place of their name.
    fn is_named(&self, record: usize, name: &str) -> bool {
        let text =
            self.word(record).and_then(|place| self.bytes.get(self.names + place as usize..));
        text.and_then(|text| text.strip_prefix(name.as_bytes())?.first()) == Some(&0)
    }

    fn kind_and_items(&self, at: usize) -> Option<(u32, usize)> {
        self.word(at + 4).map(|info| (info >> 24 & 0x1f, info as usize & 0xffff))
    }

    fn word(&self, at: usize) -> Option<u32> {
        self.bytes.get(at..)?.first_chunk().copied().map(u32::from_ne_bytes)
    }
}

/// How many bytes follow a type's record. None for a kind that is newer than this code.
fn tail_len(kind: u32, items: usize) -> Option<usize> {
    Some(match kind {
        // Pointers, forward declarations, typedefs, qualifiers, functions, floats and type tags.
        2 | 7..=12 | 16 | 18 => 0,
        // Integers, variables and declaration tags.
        1 | 14 | 17 => 4,
        // Arrays.
        3 => 12,
        // Enums and prototypes.
        6 | 13 => 8 * items,
        // Sections and 64-bit enums are like structures.
        STRUCT | UNION | 15 | 19 => 12 * items,
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn members_are_found_where_the_kernels_abi_has_them() {
        let types = KernelTypes::read().unwrap();
        // `saddr` is in an unnamed structure in an unnamed union, and follows two bit fields.
        let offsets = ["ttl", "saddr", "daddr"].map(|name| types.offset("iphdr", name).unwrap());
        assert_eq!(offsets, [8, 12, 16]);
        let error = types.offset("iphdr", "sadd").unwrap_err();
        assert_eq!(error.to_string(), "the kernel's struct iphdr has no sadd");
    }

    #[test]
    fn a_damaged_file_is_refused() {
        let header = [u32::from(MAGIC), 24, 0, 24, 24, 3];
        // A structure `a` whose only member is unnamed, and is the structure itself.
        let ring = [1, STRUCT << 24 | 1, 4, 0, 1, 0];
        let file =
            [bytemuck::cast_slice(&header), bytemuck::cast_slice(&ring), &b"\0a\0"[..]].concat();
        assert!(KernelTypes::parse(file.clone()).unwrap().offset("a", "b").is_err());
        assert!((0..32).all(|len| KernelTypes::parse(file[..len].to_vec()).is_none()));
    }
}
