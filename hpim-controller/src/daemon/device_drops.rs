//! Packets that a device dropped on its way out. A program that redirects never learns of those.

use std::collections::HashMap;

/// The column of `/proc/net/dev`, counted from after the name.
const TRANSMIT_DROPS: usize = 11;

pub fn read() -> HashMap<String, u64> {
    let table = std::fs::read("/proc/net/dev").unwrap_or_default();
    let parse = |line: &str| {
        let (name, columns) = line.split_once(':')?;
        Some((name.trim().into(), columns.split_whitespace().nth(TRANSMIT_DROPS)?.parse().ok()?))
    };
    String::from_utf8_lossy(&table).lines().filter_map(parse).collect()
}
