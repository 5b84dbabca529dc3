//! The result of an import, and the writing of its TOML.

use std::fmt::{self, Display};

use anyhow::Result;
use hpim_linux::printable;

use super::words::Word;

/// Twice what a router can use, since a file may also name those that it disables.
const MOST_INTERFACES: usize = 2 * hpim_dataplane::MAX_INTERFACES as usize;

/// Linux keeps this number for itself, and puts no route there.
const EMPTY_TABLE: u8 = libc::RT_TABLE_COMPAT;

#[derive(Default)]
pub struct Conversion {
    pub(super) toml: String,
    /// All that was not carried over, or now means something else.
    pub warnings: Vec<String>,
}

/// Converting holds each interface against the others, and against each route and join.
pub fn check_interface_count(count: usize, at: Word<'_>) -> Result<()> {
    if count > MOST_INTERFACES {
        return Err(at.mistake(format_args!("there are over {MOST_INTERFACES} interfaces")));
    }
    Ok(())
}

pub fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

impl Conversion {
    pub(super) fn section(&mut self, name: &str) {
        self.toml += &format!("\n[[{name}]]\n");
    }

    /// `value` is TOML.
    pub(super) fn key(&mut self, key: &str, value: impl Display) {
        self.toml += &format!("{key} = {value}\n");
    }

    pub(super) fn list(&mut self, key: &str, items: impl IntoIterator<Item = impl Display>) {
        let items = Vec::from_iter(items.into_iter().map(|item| quoted(&item.to_string())));
        match items.len() {
            0..=4 => self.key(key, format_args!("[{}]", items.join(", "))),
            _ => self.key(key, format_args!("[\n  {},\n]", items.join(",\n  "))),
        }
    }

    /// For a program that looks at no unicast route. It must come before any section.
    pub(super) fn ignore_routes(&mut self) {
        self.key(
            "route-table",
            format_args!(
                "{EMPTY_TABLE} # It has no routes, so a source counts wherever its data comes in."
            ),
        );
    }

    /// For a program that knows no source-specific groups. It must come before any section.
    pub(super) fn allow_plain_joins(&mut self) {
        self.key(
            "ssm-ranges",
            r#"["232.0.0.0", "ff30::"] # Any other group may be joined without a source."#,
        );
    }

    pub(super) fn warn(&mut self, warning: impl Into<String>) {
        self.warnings.push(warning.into());
    }
}

/// The TOML, and behind it the warnings as comments.
impl Display for Conversion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.toml.trim_start())?;
        if !self.warnings.is_empty() {
            writeln!(f)?;
        }
        self.warnings.iter().try_for_each(|warning| writeln!(f, "# {}", printable(warning)))
    }
}
