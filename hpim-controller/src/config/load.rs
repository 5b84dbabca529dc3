//! Reading a configuration, with errors that name the line and the likely fix.

use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use hpim_proto::Join;
use hpim_proto::wire::{Key, KeyId};
use serde::Deserialize;
use toml::Spanned;

use super::files::{Files, LARGEST_FILE, Mistake, read_bounded};
use super::rule::MOST_RULES;
use super::values::InterfaceName;
use super::{Config, KeyFile, include};

/// What to do about a key file that this user may not read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Secrets {
    Required,
    IfPermitted,
}

/// Where a router's configuration comes from: a file, the command line, or both.
#[derive(Clone)]
pub struct ConfigOrigin {
    pub file: Option<PathBuf>,
    pub interfaces: Vec<InterfaceName>,
}

impl ConfigOrigin {
    pub fn load(&self) -> Result<Config> {
        let mut config = match &self.file {
            Some(file) => Config::load(file, Secrets::Required)?,
            None => Config::default(),
        };
        self.interfaces.iter().for_each(|name| config.add_interface(name.clone()));
        config.ensure_interfaces()?;
        Ok(config)
    }
}

impl Config {
    pub fn load(path: &Path, secrets: Secrets) -> Result<Self> {
        let files = include::read(path)?;
        Self::of(&files, secrets).map_err(|mistake| files.error(mistake))
    }

    fn of(files: &Files, secrets: Secrets) -> Result<Self, Mistake> {
        let document = toml::de::Deserializer::from(Spanned::new(0..0, include::document(files)?));
        let mut config =
            Self::deserialize(document).map_err(|error| include::mistake(files, &error, 0))?;
        config.finish(files, secrets)?;
        config.files = files.iter().map(|file| file.path.clone()).collect();
        Ok(config)
    }

    pub fn ensure_interfaces(&self) -> Result<()> {
        ensure!(
            !self.interfaces.is_empty(),
            "no interface is named; add an [[interface]] section with a name, or pass --interface NAME"
        );
        Ok(())
    }

    /// Checks what spans several values, and reads the secrets.
    fn finish(&mut self, files: &Files, secrets: Secrets) -> Result<(), Mistake> {
        let interval = self.timers.query_interval;
        if let Some(response) = &self.timers.query_response
            && response.get_ref().0 >= interval.0
        {
            let message =
                format!("query-response must be shorter than query-interval, which is {interval}");
            return Err((Some(response.span().start), message));
        }
        self.timers = self.timers.clone().resolved();
        self.check_joins()?;
        self.check_rules()?;
        self.check_pim()?;
        super::peers::check(&self.interfaces)?;
        let mut names = std::collections::HashSet::new();
        let mut room_for_secrets = LARGEST_FILE;
        for section in &mut self.interfaces {
            let start = Some(section.span().start);
            let interface = section.get_mut();
            if !names.insert(interface.name.to_string()) {
                return Err((
                    start,
                    format!("`{}` has a section already; merge the two", interface.name),
                ));
            }
            for file in &interface.key_files {
                interface.keys.extend(file.read(files, secrets, &mut room_for_secrets)?);
            }
        }
        Ok(())
    }

    fn check_joins(&self) -> Result<(), Mistake> {
        for section in self.interfaces() {
            let statics = section.static_groups.iter().map(|it| (it.span(), *it.get_ref()));
            let joined = section.join_groups.iter().map(|it| (it.span(), it.get_ref().0));
            for (span, wish) in statics.chain(joined) {
                let Some(Join { group, source: None }) = wish.single() else { continue };
                let needs_source = match group {
                    IpAddr::V4(group) => self.is_source_specific(group),
                    IpAddr::V6(group) => self.is_source_specific(group),
                };
                if needs_source {
                    let message = format!(r#"{group} is source-specific; write "SOURCE,{group}""#);
                    return Err((Some(span.start), message));
                }
            }
        }
        Ok(())
    }

    fn check_rules(&self) -> Result<(), Mistake> {
        if let Some(surplus) = self.rules.get(MOST_RULES) {
            return Err((Some(surplus.span().start), format!("there are over {MOST_RULES} rules")));
        }
        let finder = self.section_finder();
        self.rules.iter().try_for_each(|rule| {
            let checked = rule.get_ref().check(|name| finder.find(name, &[]).is_some());
            checked.map_err(|message| (Some(rule.span().start), message))
        })
    }

    /// For a text that names no key file.
    pub(super) fn from_text(text: &str) -> Result<Self> {
        let mut files = Files::default();
        files.add(Path::new("the result"), text)?;
        Self::of(&files, Secrets::Required).map_err(|(_, message)| anyhow!(message))
    }
}

impl KeyFile {
    /// Each key keeps a copy of its secret, so a file takes from `room` each time that it is named.
    fn read(
        &self,
        files: &Files,
        secrets: Secrets,
        room: &mut u64,
    ) -> Result<Option<Key>, Mistake> {
        let path = files.resolve(self.secret_file.span().start, self.secret_file.get_ref());
        let mistake = |why: &dyn std::fmt::Display| {
            (
                Some(self.secret_file.span().start),
                format!("cannot use the secret-file {}: {why}", path.display()),
            )
        };
        let bytes = match read_bounded(&path) {
            Err(error)
                if error.kind() == io::ErrorKind::PermissionDenied
                    && secrets == Secrets::IfPermitted =>
            {
                return Ok(None);
            }
            read => read.map_err(|error| mistake(&error))?,
        };
        *room = room.checked_sub(bytes.len() as u64).ok_or_else(|| {
            let limit = LARGEST_FILE >> 20;
            mistake(&format_args!("the secrets of all keys together exceed {limit} MiB"))
        })?;
        // The key is the text as UTF-8, whatever the editor made of the file.
        let bytes = match encoding_rs::Encoding::for_bom(&bytes) {
            Some((encoding, _)) => encoding.decode_with_bom_removal(&bytes).0.as_bytes().to_vec(),
            None => bytes,
        };
        let length = bytes
            .iter()
            .rposition(|byte| !b"\r\n".contains(byte))
            .ok_or_else(|| mistake(&"it is empty"))?;
        Ok(bytes
            .get(..=length)
            .map(|secret| Key::new(KeyId(self.id.0 as u16), self.algorithm.0, secret)))
    }
}
