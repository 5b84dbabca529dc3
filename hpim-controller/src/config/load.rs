//! Reading a configuration, with errors that name the line and the likely fix.

use std::fs::File;
use std::io::{self, Read};
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use hpim_proto::Join;
use hpim_proto::wire::{Key, KeyId};
use toml_parser::lexer::TokenKind;

use super::decode::{decode, without_comment};
use super::rule::MOST_RULES;
use super::values::InterfaceName;
use super::{Config, KeyFile};

pub(super) const LARGEST_FILE: u64 = 16 << 20;
/// The parser takes some 70 bytes for a token, and up to 1 kB for a table. 10,000 rules that use every
/// key have under half of either.
const MOST_TOKENS: usize = 2_000_000;
const MOST_TABLES_AND_LISTS: usize = 150_000;
const FLAGS: [&str; 7] =
    ["batch", "upstream", "hpim", "membership", "initial-flood", "querier", "fast-leave"];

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

/// A mistake, and the offset in the text at which it stands.
type Mistake = (Option<usize>, String);

fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(LARGEST_FILE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > LARGEST_FILE {
        return Err(io::Error::other(format!(
            "it is larger than the limit of {} MiB",
            LARGEST_FILE >> 20
        )));
    }
    Ok(bytes)
}

pub fn read_text(path: &Path) -> Result<String> {
    let bytes = read_bounded(path).with_context(|| format!("cannot read {}", path.display()))?;
    decode(&bytes).map_err(|line| {
        anyhow!("{}, line {line}: this is not UTF-8; save the file as UTF-8", path.display())
    })
}

impl Config {
    pub fn load(path: &Path, secrets: Secrets) -> Result<Self> {
        let mut text = read_text(path)?;
        let folder = path.parent().unwrap_or(Path::new("."));
        let loaded =
            parse(&mut text).and_then(|mut config| config.finish(folder, secrets).map(|()| config));
        loaded.map_err(|(offset, message)| match offset.and_then(|offset| text.get(..offset)) {
            Some(before) => {
                anyhow!("{}, line {}: {message}", path.display(), before.split('\n').count())
            }
            None => anyhow!("{}: {message}", path.display()),
        })
    }

    pub fn ensure_interfaces(&self) -> Result<()> {
        ensure!(
            !self.interfaces.is_empty(),
            "no interface is named; add an [[interface]] section with a name, or pass --interface NAME"
        );
        Ok(())
    }

    /// Checks what spans several values, and reads the secrets.
    fn finish(&mut self, folder: &Path, secrets: Secrets) -> Result<(), Mistake> {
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
                interface.keys.extend(file.read(folder, secrets, &mut room_for_secrets)?);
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
        let parsed = parse(&mut text.into());
        let finished =
            parsed.and_then(|mut it| it.finish(Path::new("."), Secrets::Required).map(|()| it));
        finished.map_err(|(_, message)| anyhow!(message))
    }
}

impl KeyFile {
    /// Each key keeps a copy of its secret, so a file takes from `room` each time that it is named.
    fn read(
        &self,
        folder: &Path,
        secrets: Secrets,
        room: &mut u64,
    ) -> Result<Option<Key>, Mistake> {
        let path = folder.join(self.secret_file.get_ref());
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

fn parse(text: &mut String) -> Result<Config, Mistake> {
    *text = text.lines().map(|line| lower_case_boolean(without_comment(line)) + "\n").collect();
    check_size(text)?;
    toml::from_str(text).map_err(|error| {
        let offset = error.span().map(|span| span.start);
        let line_start = offset
            .and_then(|offset| text.get(..offset))
            .map(|s| s.rfind('\n').map_or(0, |end| end + 1));
        let line =
            line_start.and_then(|start| text.get(start..)?.lines().next()).unwrap_or_default();
        (offset, explain(error.message().trim(), line))
    })
}

/// The parser builds the whole document before any of it can be refused.
fn check_size(text: &str) -> Result<(), Mistake> {
    use TokenKind::{Dot, LeftCurlyBracket, LeftSquareBracket};
    let mut opened = 0;
    for (count, token) in toml_parser::Source::new(text).lex().enumerate() {
        // A dot in a key opens a table too.
        opened += usize::from(matches!(token.kind(), Dot | LeftCurlyBracket | LeftSquareBracket));
        let (limit, what) = match () {
            () if count > MOST_TOKENS => (MOST_TOKENS, "words, signs and spaces"),
            () if opened > MOST_TABLES_AND_LISTS => (MOST_TABLES_AND_LISTS, "tables and lists"),
            () => continue,
        };
        let message = format!("the file is too large: by here it has over {limit} {what}");
        return Err((Some(token.span().start()), message));
    }
    Ok(())
}

/// TOML allows only `true` and `false`, and people also write `True` and `FALSE`.
fn lower_case_boolean(line: &str) -> String {
    match line.split_once('=') {
        Some((key, value))
            if ["true", "false"].iter().any(|word| value.trim().eq_ignore_ascii_case(word)) =>
        {
            format!("{key}={}", value.to_ascii_lowercase())
        }
        _ => line.into(),
    }
}

/// A line as it should be, for the mistakes where a hint alone would lead to a second error.
fn corrected(line: &str) -> Option<String> {
    let header = line.trim().trim_start_matches('[').strip_suffix(']');
    if let Some(name) =
        header.and_then(|header| header.trim_end_matches(']').strip_prefix("interface."))
    {
        return Some(format!("[[interface]], and below it name = \"{}\"", name.trim_matches('"')));
    }
    let (key, value) = line.split_once('=')?;
    let (key, value) = (key.trim(), value.trim().trim_matches('"').to_lowercase());
    let is_flag = FLAGS.contains(&key);
    match value.as_str() {
        "yes" | "on" | "1" if is_flag => Some(format!("{key} = true")),
        "no" | "off" | "0" if is_flag => Some(format!("{key} = false")),
        port if key == "listen" => {
            let port: u16 = port.trim_start_matches(':').parse().ok()?;
            Some(format!("listen = \"127.0.0.1:{port}\", with the address to listen on"))
        }
        _ => None,
    }
}

/// Adds the likely fix to a parser's message. The line itself is never quoted: it may hold a secret.
fn explain(message: &str, line: &str) -> String {
    if let Some(fixed) = corrected(line) {
        return format!("write {fixed}");
    }
    let mut quoted = message.split('`').skip(1).step_by(2);
    if let Some(key) = message.starts_with("unknown field").then(|| quoted.next()).flatten() {
        let known: Vec<&str> = quoted.collect();
        let likeness = |known: &&str| strsim::jaro_winkler(&key.to_lowercase(), known);
        return match known.iter().copied().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
            Some(likely) if likeness(&likely) > 0.8 => {
                format!("unknown key `{key}`; did you mean `{likely}`?")
            }
            _ => format!("unknown key `{key}`; this section has {}", known.join(", ")),
        };
    }
    let hint = match () {
        () if line.contains(['“', '”', '‘', '’']) => "; use straight quotes",
        () if line.contains('\u{a0}') => "; replace the no-break space with a plain one",
        () if line.trim() == "[interface]" => "; write [[interface]], with double brackets",
        () if line.trim() == "[rule]" => "; write [[rule]], with double brackets",
        () if message.contains("expected a sequence") => {
            r#"; put the value in brackets, as in ["..."]"#
        }
        () if message.contains("invalid") && line.contains('=') && !line.contains(['"', '\'']) => {
            "; put the value in quotes"
        }
        () => "",
    };
    format!("{}{hint}", message.replace('\n', ", "))
}
