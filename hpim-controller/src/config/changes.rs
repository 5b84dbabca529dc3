//! How one configuration differs from another, in words.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use serde_json::Value;

use super::{Config, InterfaceSection};

const MOST_LINES: usize = 40;
/// Of the items that a list has gained or lost.
const MOST_ITEMS: usize = 5;

/// A line for each change.
pub fn changes(old: &Config, new: &Config) -> Vec<String> {
    let mut lines = Vec::new();
    let settings =
        |it: &Config| json(&Config { interfaces: Vec::new(), rules: Vec::new(), ..it.clone() });
    compare("", &settings(old), &settings(new), &mut lines);
    compare_interfaces(old, new, &mut lines);
    lines.extend(compare_rules(old, new));
    if let surplus @ 1.. = lines.len().saturating_sub(MOST_LINES) {
        lines.truncate(MOST_LINES);
        lines.push(format!("and {surplus} more changes"));
    }
    lines
}

fn json(value: &impl Serialize) -> Value {
    serde_json::to_value(value).unwrap_or_default()
}

fn compare_interfaces(old: &Config, new: &Config, lines: &mut Vec<String>) {
    let by_name = |config| -> BTreeMap<&str, &InterfaceSection> {
        Config::interfaces(config).map(|section| (section.name.as_str(), section)).collect()
    };
    let (before, after) = (by_name(old), by_name(new));
    let gone = before.keys().filter(|name| !after.contains_key(*name));
    lines.extend(gone.map(|name| format!("{name}: removed")));
    for (name, section) in &after {
        let Some(former) = before.get(name) else {
            lines.push(format!("{name}: added"));
            continue;
        };
        compare(&format!("{name}:"), &json(former), &json(section), lines);
        if former.keys != section.keys && json(&former.key_files) == json(&section.key_files) {
            lines.push(format!("{name}: a key has a new secret"));
        }
    }
    let order = |config| {
        let patterns = Config::interfaces(config)
            .map(|section| &section.name)
            .filter(|name| name.is_pattern());
        Vec::from_iter(
            patterns
                .filter(|it| before.contains_key(it.as_str()) && after.contains_key(it.as_str())),
        )
    };
    if order(old) != order(new) {
        lines.push("the interfaces' patterns have a new order".into());
    }
}

fn compare_rules(old: &Config, new: &Config) -> Option<String> {
    let [before, after] =
        [old, new].map(|it| Vec::from_iter(it.rules().map(|rule| json(rule).to_string())));
    let only_in = |one: &[String], other: &[String]| {
        let other = BTreeSet::from_iter(other);
        one.iter().filter(|rule| !other.contains(rule)).count()
    };
    match (only_in(&after, &before), only_in(&before, &after)) {
        _ if before == after => None,
        (0, 0) => Some("the rules have a new order".into()),
        (added, removed) => Some(format!("rules: {added} added, {removed} removed")),
    }
}

/// `place` is the words that lead to the two values.
fn compare(place: &str, old: &Value, new: &Value, lines: &mut Vec<String>) {
    match (old, new) {
        _ if old == new => {}
        (Value::Object(_), _) | (_, Value::Object(_)) => {
            let keys =
                [old, new].into_iter().filter_map(Value::as_object).flat_map(|table| table.keys());
            for key in BTreeSet::from_iter(keys) {
                let [before, after] =
                    [old, new].map(|table| table.get(key).unwrap_or(&Value::Null));
                compare(format!("{place} {key}").trim_start(), before, after, lines);
            }
        }
        (Value::Array(before), Value::Array(after)) => {
            let [before, after] =
                [before, after].map(|list| BTreeSet::from_iter(list.iter().map(in_words)));
            let parts = [("loses", &before - &after), ("gains", &after - &before)];
            let parts = parts.iter().filter(|part| !part.1.is_empty());
            let parts = Vec::from_iter(
                parts.map(|(verb, items)| format!("{verb} {}", some_of(items.iter().cloned()))),
            );
            let change =
                if parts.is_empty() { "has a new order".into() } else { parts.join(", and ") };
            lines.push(format!("{place} {change}"));
        }
        _ => lines.push(format!("{place} is {}, and was {}", in_words(new), in_words(old))),
    }
}

fn in_words(value: &Value) -> String {
    match value {
        Value::Null => "not set".into(),
        Value::String(text) => text.clone(),
        Value::Array(items) => format!("[{}]", some_of(items.iter().map(in_words))),
        Value::Object(table) if table.contains_key("address") => {
            Vec::from_iter(table.values().map(in_words)).join(" for ")
        }
        other => other.to_string(),
    }
}

fn some_of(mut items: impl Iterator<Item = String>) -> String {
    let named = Vec::from_iter(items.by_ref().take(MOST_ITEMS)).join(" ");
    match items.count() {
        0 => named,
        more => format!("{named} and {more} more"),
    }
}
