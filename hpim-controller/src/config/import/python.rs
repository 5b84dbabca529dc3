//! Converting a YAML configuration of hpim-dm (Python).

use std::collections::BTreeMap;
use std::fmt::Write;

use anyhow::{Context, Result, anyhow, bail, ensure};
use hpim_proto::wire::Algorithm;
use serde_yaml_ng::Value;

use super::conversion::{Conversion, quoted};
use crate::config::values::{Flag, Number, Word};
use crate::config::{Config, InterfaceName};

const SECTIONS: [&str; 5] = ["UnicastVRF", "MulticastVRF", "HPIM-DM", "IGMP", "MLD"];
/// Room for all interfaces with every setting. The parser's memory grows with the size, and its time
/// with the size times the depth of brackets.
const LARGEST_YAML: usize = 1 << 20;
const DEEPEST_BRACKETS: usize = 128;

/// The file's scalars by their paths. What is converted is taken out, so the rest can be listed.
struct Leaves(BTreeMap<Vec<String>, String>);

struct Import {
    leaves: Leaves,
    notes: Vec<String>,
}

pub fn convert(yaml: &str) -> Result<Conversion> {
    check_size(yaml)?;
    let document: Value = serde_yaml_ng::from_str(yaml).context("this is not valid YAML")?;
    let mut leaves = Leaves(BTreeMap::new());
    leaves.gather(&mut Vec::new(), &document);
    ensure!(
        SECTIONS.iter().any(|section| document.get(section).is_some()),
        "this is no igmpproxy.conf, no smcroute.conf, and no configuration of hpim-dm (Python), which has the keys {}",
        SECTIONS.join(", ")
    );
    let mut import = Import { leaves, notes: Vec::new() };
    let mut toml = import.general()?;
    let flood =
        import.leaves.flag(&["HPIM-DM", "Settings", "INITIAL_FLOOD_ENABLED"])?.unwrap_or(true);
    for name in import.leaves.interface_names() {
        toml += &import.interface(&name, flood)?;
    }
    let Config { timers, .. } = toml::from_str(&toml)
        .map_err(|error| anyhow!("a value cannot be carried over: {}", error.message()))?;
    ensure!(
        timers.query_response() < timers.query_interval.0,
        "QUERY_RESPONSE_INTERVAL must be shorter than QUERY_INTERVAL"
    );

    let left = import.leaves.0.keys().map(|path| format!("{} has no counterpart.", path.join(".")));
    Ok(Conversion { toml, warnings: import.notes.into_iter().chain(left).collect() })
}

fn check_size(yaml: &str) -> Result<()> {
    let limit = LARGEST_YAML >> 20;
    ensure!(
        yaml.len() <= LARGEST_YAML,
        "this is no igmpproxy.conf and no smcroute.conf, and a YAML file may have {limit} MiB"
    );
    let mut depth = 0_usize;
    for byte in yaml.bytes() {
        match byte {
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        ensure!(depth <= DEEPEST_BRACKETS, "its brackets are over {DEEPEST_BRACKETS} deep");
    }
    Ok(())
}

impl Import {
    fn general(&mut self) -> Result<String> {
        let mut toml = String::new();
        if let Some(table) = self.leaves.take(&["UnicastVRF"]) {
            writeln!(
                toml,
                "route-table = {}",
                table.parse::<u32>().context("UnicastVRF should be a number")?
            )?;
        }
        let timers = [
            ("hello", self.leaves.take(&["HPIM-DM", "DefaultTimers", "HELLO_PERIOD"])),
            ("source-active", self.leaves.take(&["HPIM-DM", "DefaultTimers", "SOURCE_LIFETIME"])),
            ("query-interval", self.shared("QUERY_INTERVAL", "QUERY_INTERVAL")),
            ("query-response", self.shared("QUERY_RESPONSE_INTERVAL", "QUERY_RESPONSE_INTERVAL")),
            (
                "last-member",
                self.shared("LAST_MEMBER_QUERY_INTERVAL", "LAST_LISTENER_QUERY_INTERVAL"),
            ),
        ];
        toml += "\n[timers]\n";
        for (key, seconds) in timers {
            if let Some(seconds) = seconds {
                writeln!(toml, "{key} = {}", quoted(&format!("{seconds}s")))?;
            }
        }
        if let Some(robustness) = self.shared("ROBUSTNESS_VARIABLE", "ROBUSTNESS_VARIABLE") {
            let number: u32 =
                robustness.parse().context("ROBUSTNESS_VARIABLE should be a number")?;
            writeln!(toml, "robustness = {number}")?;
        }
        Ok(toml)
    }

    /// A setting that hpim-dm has once for IGMP and once for MLD.
    fn shared(&mut self, igmp_key: &str, mld_key: &str) -> Option<String> {
        let igmp = self.leaves.take(&["IGMP", "Settings", igmp_key]);
        let mld = self.leaves.take(&["MLD", "Settings", mld_key]);
        if igmp.is_some() && mld.is_some() && igmp != mld {
            self.notes.push(format!(
                "MLD.Settings.{mld_key} differs from IGMP's, which now serves both."
            ));
        }
        igmp.or(mld)
    }

    fn interface(&mut self, name: &str, flood: bool) -> Result<String> {
        let mut enabled = |path: &[&str]| self.leaves.flag(path).map(Option::unwrap_or_default);
        let hpim = [
            enabled(&["HPIM-DM", "Interfaces", name, "ipv4", "enabled"])?,
            enabled(&["HPIM-DM", "Interfaces", name, "ipv6", "enabled"])?,
        ];
        let membership = [
            enabled(&["IGMP", "Interfaces", name, "enabled"])?,
            enabled(&["MLD", "Interfaces", name, "enabled"])?,
        ];
        if hpim == [false; 2] && membership == [false; 2] {
            self.notes.push(format!("{name} is left out: nothing is enabled on it."));
            return Ok(String::new());
        }
        name.parse::<InterfaceName>().map_err(anyhow::Error::msg)?;
        let mut toml = format!("\n[[interface]]\nname = {}\n", quoted(name));
        for (key, families) in [("hpim", hpim), ("membership", membership)] {
            match families {
                [false, false] => writeln!(toml, "{key} = false")?,
                [true, true] => {}
                _ => self.notes.push(format!("{name}: `{key}` was on for one family, and now is for each that has an address.")),
            }
        }
        if !flood {
            toml += "initial-flood = false\n";
        }
        let mut keys = Vec::new();
        for (family, _) in ["ipv4", "ipv6"].into_iter().zip(hpim).filter(|&(_, on)| on) {
            keys.extend(self.key(name, family)?);
        }
        if let [(_, _, family)] = keys.as_slice()
            && hpim == [true; 2]
        {
            self.notes.push(format!("{name}: only {family} had a key, which now holds for both families; give it to all neighbors."));
        }
        keys.dedup_by(|later, first| (&later.0, &later.1) == (&first.0, &first.1));
        if keys.len() > 1 {
            self.notes.push(format!(
                "{name}: both families now sign with the first key; give it to the IPv6 neighbors."
            ));
        }
        let mut entries = Vec::new();
        for (fields, _, family) in keys {
            let file = format!("/etc/hpim/{name}-{family}.key");
            self.notes.push(format!(
                "Write HPIM-DM.Interfaces.{name}.{family}.security.key into {file}."
            ));
            entries.push(format!("{{ {fields}, secret-file = {} }}", quoted(&file)));
        }
        if !entries.is_empty() {
            writeln!(toml, "keys = [{}]", entries.join(", "))?;
        }
        Ok(toml)
    }

    /// The key's public fields as TOML, and its secret, which is only compared.
    fn key<'a>(
        &mut self,
        name: &str,
        family: &'a str,
    ) -> Result<Option<(String, String, &'a str)>> {
        let mut take =
            |field| self.leaves.take(&["HPIM-DM", "Interfaces", name, family, "security", field]);
        let (id, algorithm, secret) = (take("identifier"), take("algorithm"), take("key"));
        let Some(secret) = secret else { return Ok(None) };
        let invalid = |why| anyhow!("{name}, {family} security: {why}");
        let id: Number<0, 65_535> = id.as_deref().unwrap_or("0").parse().map_err(invalid)?;
        let algorithm: Word<Algorithm> =
            algorithm.as_deref().unwrap_or("md5").parse().map_err(invalid)?;
        Ok(Some((format!(r#"id = {}, algorithm = "{algorithm}""#, id.0), secret, family)))
    }
}

impl Leaves {
    fn gather(&mut self, path: &mut Vec<String>, value: &Value) {
        let text = |value: &Value| match value {
            Value::String(text) => text.clone(),
            other => serde_yaml_ng::to_string(other).unwrap_or_default().trim().into(),
        };
        match value {
            Value::Null => {}
            Value::Mapping(entries) => {
                for (key, value) in entries {
                    path.push(text(key));
                    self.gather(path, value);
                    path.pop();
                }
            }
            scalar => _ = self.0.insert(path.clone(), text(scalar)),
        }
    }

    fn take(&mut self, path: &[&str]) -> Option<String> {
        self.0.remove(&path.iter().map(ToString::to_string).collect::<Vec<_>>())
    }

    /// Python reads YAML 1.1, in which `yes` and `on` are true as well.
    fn flag(&mut self, path: &[&str]) -> Result<Option<bool>> {
        let Some(text) = self.take(path) else { return Ok(None) };
        match (text.to_lowercase().as_str(), text.parse()) {
            ("yes" | "on" | "1", _) => Ok(Some(true)),
            ("no" | "off" | "0", _) => Ok(Some(false)),
            (_, Ok(Flag(value))) => Ok(Some(value)),
            (_, Err(why)) => bail!("{}: {why}", path.join(".")),
        }
    }

    fn interface_names(&self) -> std::collections::BTreeSet<String> {
        let name = |path: &Vec<String>| match path.as_slice() {
            [_, interfaces, name, _, ..] if interfaces == "Interfaces" => Some(name.clone()),
            _ => None,
        };
        self.0.keys().filter_map(name).collect()
    }
}
