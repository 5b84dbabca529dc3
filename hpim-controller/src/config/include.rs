//! `include`: finding the further files, and making one document of all.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::Result;
use toml::Spanned;
use toml::de::{DeArray, DeTable, DeValue};
use wildmatch::WildMatch;

use super::files::{Files, Mistake, SourceFile, read_text};
use super::hints::explain;

const KEY: &str = "include";
const MOST_FILES: usize = 10_000;

type Value<'a> = Spanned<DeValue<'a>>;

/// Reads the main file, and then those that it includes in the order of their names.
pub fn read(main: &Path) -> Result<Files> {
    let mut files = Files::default();
    files.add(main, &read_text(main)?)?;
    let mut seen = BTreeSet::from_iter(main.canonicalize());
    for path in included(&files).map_err(|mistake| files.error(mistake))? {
        if seen.insert(path.canonicalize().unwrap_or(path.clone())) {
            files.add(&path, &read_text(&path)?)?;
        }
    }
    Ok(files)
}

/// A value of the wrong type is skipped here, and refused with the rest of the document.
fn included(files: &Files) -> Result<BTreeSet<PathBuf>, Mistake> {
    let mut paths = BTreeSet::new();
    // A large file without the key is spared the second parsing.
    let Some(main) = files.iter().next().filter(|main| main.text.contains(KEY)) else {
        return Ok(paths);
    };
    let document = parse(files, main)?;
    for entry in document.get(KEY).and_then(|list| list.get_ref().as_array()).into_iter().flatten()
    {
        let (Some(pattern), offset) = (entry.get_ref().as_str(), entry.span().start) else {
            continue;
        };
        let pattern = files.resolve(offset, Path::new(pattern));
        let failed =
            |why: String| (Some(offset), format!("cannot include {}: {why}", pattern.display()));
        paths.extend(matching(&pattern).map_err(|error| failed(error.to_string()))?);
        if paths.len() > MOST_FILES {
            return Err(failed(format!("there are over {MOST_FILES} files")));
        }
    }
    Ok(paths)
}

/// A pattern may match nothing, but its folder must be there. As in a shell, it skips hidden files.
fn matching(pattern: &Path) -> io::Result<Vec<PathBuf>> {
    let name = pattern.file_name().unwrap_or_default().to_string_lossy();
    if !name.contains(['*', '?']) {
        return fs::metadata(pattern).map(|_| vec![pattern.into()]);
    }
    let (folder, wildcard) = (pattern.parent().unwrap_or(Path::new("")), WildMatch::new(&name));
    let mut paths = Vec::new();
    for entry in fs::read_dir(Path::new(".").join(folder))? {
        let found = entry?.file_name();
        let (text, path) = (found.to_string_lossy(), folder.join(&found));
        if wildcard.matches(&text) && !text.starts_with('.') && !path.is_dir() {
            paths.push(path);
        }
    }
    Ok(paths)
}

pub fn document(files: &Files) -> Result<DeTable<'_>, Mistake> {
    let mut whole = DeTable::default();
    for file in files.iter() {
        let part = parse(files, file)?;
        if let Some(nested) = part.get(KEY).filter(|_| file.start != 0) {
            return Err((
                Some(nested.span().start),
                "only the main file may include others".into(),
            ));
        }
        merge(files, &mut whole, part)?;
    }
    Ok(whole)
}

fn parse<'a>(files: &Files, file: &'a SourceFile) -> Result<DeTable<'a>, Mistake> {
    match DeTable::parse(&file.text) {
        Ok(table) if file.start == 0 => Ok(table.into_inner()),
        Ok(table) => Ok(shift_table(table.into_inner(), file.start)),
        Err(error) => Err(mistake(files, &error, file.start)),
    }
}

/// The error's own offsets count from `start`.
pub fn mistake(files: &Files, error: &toml::de::Error, start: usize) -> Mistake {
    let offset = error.span().map(|span| start + span.start);
    let line = offset.and_then(|offset| files.line_at(offset)).unwrap_or_default();
    (offset, explain(error.message().trim(), line))
}

fn shifted<T>(item: Spanned<T>, by: usize, within: impl FnOnce(T) -> T) -> Spanned<T> {
    let span = item.span();
    Spanned::new(span.start + by..span.end + by, within(item.into_inner()))
}

fn shift_table(table: DeTable<'_>, by: usize) -> DeTable<'_> {
    table
        .into_iter()
        .map(|(key, value)| (shifted(key, by, |key| key), shift_value(value, by)))
        .collect()
}

fn shift_value(value: Value<'_>, by: usize) -> Value<'_> {
    shifted(value, by, |value| match value {
        DeValue::Table(table) => DeValue::Table(shift_table(table, by)),
        DeValue::Array(list) => {
            DeValue::Array(list.into_iter().map(|item| shift_value(item, by)).collect())
        }
        single => single,
    })
}

/// Lists add up, and single values must agree.
fn merge<'a>(files: &Files, whole: &mut DeTable<'a>, part: DeTable<'a>) -> Result<(), Mistake> {
    for (key, new) in part {
        let Some(old) = whole.get_mut(&key) else {
            whole.insert(key, new);
            continue;
        };
        let (first, second) = (old.span().start, new.span().start);
        match (old.get_mut(), new.into_inner()) {
            (DeValue::Table(old), DeValue::Table(new)) => merge(files, old, new)?,
            (DeValue::Array(old), DeValue::Array(new)) => add_up(files, old, new)?,
            (old, new) if text_of(old).is_some() && text_of(old) == text_of(&new) => {}
            _ => {
                let message = format!(
                    "`{}` has another value in {}",
                    key.get_ref(),
                    files.place(Some(first))
                );
                return Err((Some(second), message));
            }
        }
    }
    Ok(())
}

/// Sections with one name become one section.
fn add_up<'a>(files: &Files, list: &mut DeArray<'a>, more: DeArray<'a>) -> Result<(), Mistake> {
    let name_of = |item: &Value<'_>| text_of(item.get_ref().get("name")?.get_ref());
    let named = list.iter().enumerate().filter_map(|(place, item)| Some((name_of(item)?, place)));
    let places: HashMap<_, _> = named.collect();
    for item in more {
        let namesake = name_of(&item).and_then(|name| list.get_mut(*places.get(&name)?));
        match (namesake.map(Spanned::get_mut), item.span(), item.into_inner()) {
            (Some(DeValue::Table(old)), _, DeValue::Table(new)) => merge(files, old, new)?,
            (_, span, value) => list.push(Spanned::new(span, value)),
        }
    }
    Ok(())
}

fn text_of(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => Some(number.to_string()),
        DeValue::Float(number) => Some(number.to_string()),
        DeValue::Boolean(flag) => Some(flag.to_string()),
        _ => None,
    }
}
