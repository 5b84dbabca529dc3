//! Which `[[interface]]` section a device falls under.

use std::collections::HashMap;

use wildmatch::WildMatch;

use super::values::InterfaceName;

/// The place of a section in its configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SectionIndex(pub(super) usize);

/// An index of the sections' names, for looking up many devices.
pub struct SectionFinder<'a> {
    names: HashMap<&'a str, SectionIndex>,
    patterns: Vec<(WildMatch, SectionIndex)>,
}

impl<'a> SectionFinder<'a> {
    pub(super) fn new(names: impl Iterator<Item = &'a InterfaceName>) -> Self {
        let mut finder = Self { names: HashMap::new(), patterns: Vec::new() };
        for (name, index) in names.zip((0..).map(SectionIndex)) {
            finder.names.entry(name.as_str()).or_insert(index);
            if name.is_pattern() {
                finder.patterns.push((WildMatch::new(name.as_str()), index));
            }
        }
        finder
    }

    /// The section with the device's name or one of its alternative names, or else the first pattern
    /// to match. Patterns ignore alternative names, or `en*` would take in every device that udev
    /// has given one.
    pub fn find(&self, name: &str, alternatives: &[String]) -> Option<SectionIndex> {
        let mut names = std::iter::once(name).chain(alternatives.iter().map(String::as_str));
        names.find_map(|name| self.names.get(name).copied()).or_else(|| {
            self.patterns.iter().find(|(pattern, _)| pattern.matches(name)).map(|&(_, index)| index)
        })
    }
}
