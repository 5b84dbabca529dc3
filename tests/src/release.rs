//! The releases that every later build must work after and beside.

use std::fs;
use std::path::PathBuf;

use crate::{target_dir, workspace};

/// `Display` and `FromStr` have the version.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    strum::Display,
    strum::EnumString,
    strum::VariantArray,
)]
pub enum Release {
    #[strum(serialize = "0.1.0")]
    V0_1_0,
    #[strum(serialize = "0.2.0")]
    V0_2_0,
}

impl Release {
    pub const ALL: &[Self] = <Self as strum::VariantArray>::VARIANTS;

    pub fn commit(self) -> &'static str {
        match self {
            Self::V0_1_0 => "68a2818",
            Self::V0_2_0 => "a64caac",
        }
    }

    /// Where `cargo xtask test --released` builds it.
    pub fn build_folder(self) -> PathBuf {
        target_dir().join("released").join(self.commit())
    }

    pub fn binary(self) -> PathBuf {
        self.build_folder().join("hpim")
    }

    /// One of its files in `tests/released`.
    pub fn read(self, name: &str) -> String {
        let path = workspace().join(format!("tests/released/{self}/{name}"));
        fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
    }
}
