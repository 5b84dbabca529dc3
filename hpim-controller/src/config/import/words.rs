//! The words of a file in which white space separates them, and `#` begins a comment.

use std::fmt::Display;
use std::str::FromStr;

use anyhow::{Error, Result, anyhow};

/// Enough for as many `mgroup` lines as there may be joins.
const MOST_WORDS: usize = 500_000;

#[derive(Clone, Copy, Debug)]
pub struct Word<'a> {
    pub text: &'a str,
    pub line: usize,
}

/// The lines that have words.
pub fn lines(text: &str) -> Result<Vec<Vec<Word<'_>>>> {
    let mut words = (1..).zip(text.lines()).flat_map(|(line, text)| {
        let before_comment = text.split('#').next().unwrap_or_default();
        before_comment.split_whitespace().map(move |text| Word { text, line })
    });
    let all = Vec::from_iter(words.by_ref().take(MOST_WORDS));
    match words.next() {
        Some(surplus) => Err(surplus.mistake(format_args!("there are over {MOST_WORDS} words"))),
        None => Ok(all.chunk_by(|a, b| a.line == b.line).map(Vec::from).collect()),
    }
}

impl<'a> Word<'a> {
    /// Keywords ignore letter case.
    pub fn keyword(&self) -> String {
        self.text.to_ascii_lowercase()
    }

    pub fn is_any(&self, keywords: &[&str]) -> bool {
        keywords.iter().any(|keyword| self.text.eq_ignore_ascii_case(keyword))
    }

    pub fn mistake(&self, message: impl Display) -> Error {
        anyhow!("line {}: {message}", self.line)
    }

    pub fn unexpected(&self, expected: &str) -> Error {
        self.mistake(format_args!("`{}` is not known here; expected {expected}", self.text))
    }

    /// The word that must follow this keyword.
    pub fn value(&self, rest: &mut impl Iterator<Item = Self>) -> Result<Self> {
        rest.next().ok_or_else(|| self.mistake(format_args!("`{}` lacks its value", self.text)))
    }

    pub fn parse<T: FromStr<Err = String>>(&self) -> Result<T> {
        self.text.parse().map_err(|why| self.mistake(why))
    }

    pub fn with_text(self, text: &'a str) -> Self {
        Self { text, ..self }
    }
}
