//! The configurations and commands in the manual's recipes.

use crate::workspace;

/// The first TOML block under a heading of a page with recipes.
pub fn recipe(heading: &str) -> String {
    block(heading, "toml")
}

/// The first block of shell commands there.
pub fn recipe_commands(heading: &str) -> String {
    block(heading, "sh")
}

pub fn daemon_set() -> String {
    read("deploy/kubernetes/hpim.yaml")
}

/// The configuration in that manifest.
pub fn daemon_set_config() -> String {
    let manifest = daemon_set();
    let lines = manifest.lines().skip_while(|line| !line.ends_with("hpim.toml: |")).skip(1);
    lines.take_while(|&line| line != "---").map(|line| format!("{}\n", line.trim_start())).collect()
}

fn read(file: &str) -> String {
    std::fs::read_to_string(workspace().join(file)).expect("reading a file of the project")
}

fn block(heading: &str, language: &str) -> String {
    let page = String::from_iter(["docs/recipes.md", "docs/overlay.md", "docs/pim.md"].map(read));
    let find = || {
        let (_, section) = page.split_once(&format!("## {heading}\n"))?;
        let (_, rest) = section.split_once(&format!("```{language}\n"))?;
        Some(rest.split_once("```")?.0)
    };
    find().unwrap_or_else(|| panic!("there is no recipe for {heading}")).into()
}
