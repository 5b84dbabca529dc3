//! The check that no modules import each other in a ring.
//!
//! Among the modules that share a parent, each counts with all that is inside it. A name is followed
//! through re-exports to the module that defines it. A module may use its parent and its children
//! freely, since together they are one component. Tests are left out.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use syn::visit::{self, Visit};

/// A path, such as a module's from the root of its crate.
type Names = Vec<String>;

/// More re-exports in a row than this can only be a name that is imported as itself.
const MOST_REEXPORTS: usize = 8;

#[derive(Default)]
struct Module {
    /// What each name that a `use` brings in stands for.
    imports: BTreeMap<String, Names>,
    /// Every path in the module, as it is written.
    paths: BTreeSet<Names>,
}

type Crate = BTreeMap<Names, Module>;

pub fn ensure_no_rings(source: &Path) -> Result<()> {
    let read = |module: &[String]| {
        let path = source.join(module.join("/"));
        let files = match module {
            [] => vec![source.join("lib.rs")],
            _ => vec![path.with_extension("rs"), path.join("mod.rs")],
        };
        files.into_iter().find_map(|file| std::fs::read_to_string(file).ok())
    };
    let rings = rings(&read)?.join("\n");
    ensure!(rings.is_empty(), "modules of {} import each other:\n{rings}", source.display());
    Ok(())
}

/// Describes each ring. `read` gives the text of a module's file.
fn rings(read: &dyn Fn(&[String]) -> Option<String>) -> Result<Vec<String>> {
    let (mut modules, mut unread) = (Crate::new(), vec![Names::new()]);
    while let Some(current) = unread.pop() {
        let name = format!("crate::{}", current.join("::"));
        let text = read(&current).with_context(|| format!("{name} has no file"))?;
        let file = syn::parse_file(&text).with_context(|| format!("cannot parse {name}"))?;
        modules.entry(current.clone()).or_default();
        Reader { modules: &mut modules, unread: &mut unread, current }.visit_file(&file);
    }

    // For each module, the siblings that it uses, each with one example.
    let mut uses = BTreeMap::<Names, BTreeMap<Names, String>>::new();
    for (user, module) in &modules {
        for path in &module.paths {
            let (used, _) = resolve(&modules, user, path, MOST_REEXPORTS);
            let shared = user.iter().zip(&used).take_while(|(a, b)| a == b).count();
            if let (Some(from), Some(to)) = (user.get(..=shared), used.get(..=shared)) {
                let example = format!("{} uses {}", user.join("::"), path.join("::"));
                uses.entry(from.into()).or_default().entry(to.into()).or_insert(example);
            }
        }
    }
    let (mut rings, mut reported) = (Vec::new(), BTreeSet::new());
    for start in uses.keys() {
        if !reported.contains(start)
            && let Some(ring) = find_ring(&uses, start, start, &mut BTreeSet::new())
        {
            reported.extend(ring.iter().map(|&(module, _)| module));
            rings.push(Vec::from_iter(ring.into_iter().rev().map(|(_, why)| why)).join("; "));
        }
    }
    Ok(rings)
}

/// The steps from `from` back to `start`, last first.
fn find_ring<'a>(
    uses: &'a BTreeMap<Names, BTreeMap<Names, String>>,
    start: &Names,
    from: &Names,
    seen: &mut BTreeSet<&'a Names>,
) -> Option<Vec<(&'a Names, &'a str)>> {
    uses.get(from)?.iter().find_map(|(next, example)| {
        let mut ring = match next == start {
            true => Vec::new(),
            false if seen.insert(next) => find_ring(uses, start, next, seen)?,
            false => return None,
        };
        ring.push((next, example));
        Some(ring)
    })
}

/// The module that `path` leads into from `user`, and whether the path names that module itself.
fn resolve(modules: &Crate, user: &Names, path: &[String], reexports: usize) -> (Names, bool) {
    let mut at = user.clone();
    for name in path {
        let child = [&at[..], std::slice::from_ref(name)].concat();
        match name.as_str() {
            "crate" => at.clear(),
            "super" => _ = at.pop(),
            "self" => {}
            _ if modules.contains_key(&child) => at = child,
            _ => match modules[&at].imports.get(name).filter(|_| reexports > 0) {
                None => return (at, false),
                Some(import) => match resolve(modules, &at, import, reexports - 1) {
                    (module, true) => at = module,
                    item => return item,
                },
            },
        }
    }
    (at, true)
}

struct Reader<'a> {
    modules: &'a mut Crate,
    unread: &'a mut Vec<Names>,
    current: Names,
}

impl Reader<'_> {
    fn module(&mut self) -> &mut Module {
        self.modules.entry(self.current.clone()).or_default()
    }

    fn read_use(&mut self, mut path: Names, tree: &syn::UseTree) {
        let alias = match tree {
            syn::UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.read_use(path.clone(), tree));
            }
            syn::UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.read_use(path, &step.tree);
            }
            syn::UseTree::Glob(_) => None,
            syn::UseTree::Name(name) if name.ident == "self" => path.last().cloned(),
            syn::UseTree::Name(name) => {
                path.push(name.ident.to_string());
                path.last().cloned()
            }
            syn::UseTree::Rename(rename) => {
                path.push(rename.ident.to_string());
                Some(rename.rename.to_string())
            }
        };
        if let Some(alias) = alias {
            self.module().imports.insert(alias, path.clone());
        }
        self.module().paths.insert(path);
    }
}

fn is_for_tests(attributes: &[syn::Attribute]) -> bool {
    attributes.iter().any(|attribute| {
        attribute.path().is_ident("cfg")
            && attribute.parse_args::<syn::Ident>().is_ok_and(|word| word == "test")
    })
}

impl Visit<'_> for Reader<'_> {
    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        if is_for_tests(&item.attrs) {
            return;
        }
        self.current.push(item.ident.to_string());
        self.module();
        match item.content {
            Some(_) => visit::visit_item_mod(self, item),
            None => self.unread.push(self.current.clone()),
        }
        self.current.pop();
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        if !is_for_tests(&item.attrs) {
            self.read_use(Names::new(), &item.tree);
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        // A name by itself is a variable, or came with a `use`.
        if path.segments.len() > 1 {
            let names = path.segments.iter().map(|segment| segment.ident.to_string());
            self.module().paths.insert(names.collect());
        }
        visit::visit_path(self, path);
    }

    /// `pub(in crate::x)` imports nothing.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}

#[cfg(test)]
mod tests {
    fn rings(text: &str) -> Vec<String> {
        super::rings(&|_| Some(text.into())).unwrap()
    }

    #[test]
    fn a_ring_is_found_through_reexports_children_and_paths_in_code() {
        let text = "pub use c::C;
            mod a { mod inner { use crate::b::{self, B}; } }
            mod b { fn f() { crate::C::new(); } }
            mod c { use super::a::*; }";
        assert_eq!(rings(text), ["a::inner uses crate::b; b uses crate::C::new; c uses super::a"]);
        assert_eq!(
            rings("mod p { mod a { use super::b::B; } mod b { use super::a::A; } }").len(),
            1
        );
    }

    #[test]
    fn parents_tests_and_other_crates_make_no_ring() {
        let text = "use a::A; use log::log;
            mod a { use super::Root; use crate::b::B; use crate::log; }
            mod b { use std::a; #[cfg(test)] mod tests { use crate::a::A; } }";
        assert_eq!(rings(text), [""; 0]);
    }
}
