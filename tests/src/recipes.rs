//! The configurations in the manual's recipes.

use crate::workspace;

/// The first TOML block under a heading of `docs/recipes.md`.
pub fn recipe(heading: &str) -> String {
    let page =
        std::fs::read_to_string(workspace().join("docs/recipes.md")).expect("reading the manual");
    let block = || {
        Some(
            page.split_once(&format!("## {heading}\n"))?
                .1
                .split_once("```toml\n")?
                .1
                .split_once("```")?
                .0,
        )
    };
    block().unwrap_or_else(|| panic!("there is no recipe for {heading}")).into()
}
