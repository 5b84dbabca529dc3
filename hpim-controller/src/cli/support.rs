//! `hpim support`: every answer of the router in one document.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::path::Path;

use anyhow::Result;
use clap::ValueEnum;
use serde_json::{Map, Value, json};

use crate::control::{Answer, Filter, List, Request, client};

/// So many IPv6 addresses fit one request.
const SOURCES_AT_ONCE: usize = 64;

pub fn collect(socket: &Path) -> Result<String> {
    let lists = List::value_variants().iter().map(|&list| Request::Show(list, Filter::default()));
    let others = [Request::Events { filter: Filter::default(), follow: false }, Request::Devices];
    let (mut document, mut sources) = (Map::new(), BTreeSet::<IpAddr>::new());
    for request in lists.chain(others) {
        let answer = client::ask(socket, &request)?;
        if let Answer::Trees(rows) = &answer {
            sources.extend(rows.iter().map(|row| row.source));
        }
        match answer {
            Answer::Config { json, .. } => _ = document.insert("config".into(), json),
            // Any other answer is an object whose one key names it.
            other if let Value::Object(named) = serde_json::to_value(&other)? => {
                document.extend(named)
            }
            _ => {}
        }
    }
    let mut routes = Vec::new();
    for sources in Vec::from_iter(sources).chunks(SOURCES_AT_ONCE) {
        if let Answer::Routes(rows) = client::ask(socket, &Request::Routes(sources.into()))? {
            routes.extend(rows);
        }
    }
    document.insert("routes".into(), serde_json::to_value(routes)?);
    let kernel = std::fs::read_to_string("/proc/version").unwrap_or_default();
    document.insert(
        "kernel".into(),
        json!({ "version": kernel.trim(), "machine": std::env::consts::ARCH }),
    );
    Ok(format!("{:#}\n", Value::Object(document)))
}
