//! The configurations and commands in the manual's recipes.

use crate::workspace;

/// The first TOML block under a heading of `docs/recipes.md`.
pub fn recipe(heading: &str) -> String {
    block(heading, "toml")
}

/// The first block of shell commands there.
pub fn recipe_commands(heading: &str) -> String {
    block(heading, "sh")
}

fn block(heading: &str, language: &str) -> String {
    let page =
        std::fs::read_to_string(workspace().join("docs/recipes.md")).expect("reading the manual");
    let find = || {
        let (_, section) = page.split_once(&format!("## {heading}\n"))?;
        let (_, rest) = section.split_once(&format!("```{language}\n"))?;
        Some(rest.split_once("```")?.0)
    };
    find().unwrap_or_else(|| panic!("there is no recipe for {heading}")).into()
}
