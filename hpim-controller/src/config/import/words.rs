//! The words of a file in which white space separates them, and `#` begins a comment.

use std::fmt::Display;
use std::str::FromStr;

use anyhow::{Error, Result, anyhow};

#[derive(Clone, Copy, Debug)]
pub struct Word<'a> {
    pub text: &'a str,
    pub line: usize,
}

pub fn lines(text: &str) -> impl Iterator<Item = Vec<Word<'_>>> {
    (1..).zip(text.lines()).map(|(line, text)| {
        let before_comment = text.split('#').next().unwrap_or_default();
        before_comment.split_whitespace().map(|text| Word { text, line }).collect()
    })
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
