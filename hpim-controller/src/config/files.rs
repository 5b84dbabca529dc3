//! The texts of a configuration's files. Offsets count through them all, so one names a file and a line.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Error, Result, anyhow};
use toml_parser::lexer::TokenKind;

use super::decode::{decode, without_comment};

pub(super) const LARGEST_FILE: u64 = 16 << 20;
/// The parser takes some 70 bytes for a token, and up to 1 kB for a table. 10,000 rules that use every
/// key have under half of either.
const MOST_TOKENS: usize = 2_000_000;
const MOST_TABLES_AND_LISTS: usize = 150_000;

/// A mistake, and the offset at which it stands.
pub type Mistake = (Option<usize>, String);

pub fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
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

pub struct SourceFile {
    pub path: PathBuf,
    /// Without its comments.
    pub text: String,
    /// The offset of its first byte.
    pub start: usize,
}

/// The main file comes first. The limits hold for all together.
#[derive(Default)]
pub struct Files {
    files: Vec<SourceFile>,
    bytes: usize,
    tokens: usize,
    tables_and_lists: usize,
}

impl Files {
    pub fn add(&mut self, path: &Path, text: &str) -> Result<()> {
        let start = self.files.last().map_or(0, |last| last.start + last.text.len() + 1);
        self.bytes += text.len();
        let text: String =
            text.lines().map(|line| lower_case_boolean(without_comment(line)) + "\n").collect();
        let size = self.check_size(&text);
        self.files.push(SourceFile { path: path.into(), text, start });
        size.map_err(|(offset, message)| self.error((Some(start + offset), message)))
    }

    pub fn iter(&self) -> impl Iterator<Item = &SourceFile> {
        self.files.iter()
    }

    /// The parser builds the whole document before any of it can be refused.
    fn check_size(&mut self, text: &str) -> Result<(), (usize, String)> {
        use TokenKind::{Dot, LeftCurlyBracket, LeftSquareBracket};
        if !self.files.is_empty() && self.bytes as u64 > LARGEST_FILE {
            return Err((0, format!("the files together exceed {} MiB", LARGEST_FILE >> 20)));
        }
        for token in toml_parser::Source::new(text).lex() {
            self.tokens += 1;
            // A dot in a key opens a table too.
            self.tables_and_lists +=
                usize::from(matches!(token.kind(), Dot | LeftCurlyBracket | LeftSquareBracket));
            let (limit, what) = match () {
                () if self.tokens > MOST_TOKENS => (MOST_TOKENS, "words, signs and spaces"),
                () if self.tables_and_lists > MOST_TABLES_AND_LISTS => {
                    (MOST_TABLES_AND_LISTS, "tables and lists")
                }
                () => continue,
            };
            let message =
                format!("the configuration is too large: by here it has over {limit} {what}");
            return Err((token.span().start(), message));
        }
        Ok(())
    }

    /// The file that has an offset, and its text up to there.
    fn find(&self, offset: usize) -> Option<(&SourceFile, &str)> {
        let file = self.files.iter().rfind(|file| file.start <= offset)?;
        Some((file, file.text.get(..offset - file.start)?))
    }

    /// A path that stands at `offset`. A relative one starts at that file's folder.
    pub fn resolve(&self, offset: usize, path: &Path) -> PathBuf {
        let folder = self.find(offset).and_then(|(file, _)| file.path.parent());
        folder.unwrap_or(Path::new("")).join(path)
    }

    pub fn line_at(&self, offset: usize) -> Option<&str> {
        let (file, before) = self.find(offset)?;
        file.text.get(before.rfind('\n').map_or(0, |end| end + 1)..)?.lines().next()
    }

    /// Such as "hpim.toml, line 3".
    pub fn place(&self, offset: Option<usize>) -> String {
        match offset.and_then(|offset| self.find(offset)) {
            Some((file, before)) => {
                format!("{}, line {}", file.path.display(), before.split('\n').count())
            }
            None => {
                self.files.first().map(|main| main.path.display().to_string()).unwrap_or_default()
            }
        }
    }

    pub fn error(&self, (offset, message): Mistake) -> Error {
        anyhow!("{}: {message}", self.place(offset))
    }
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
