//! Adding the likely fix to a parser's message.

const FLAGS: [&str; 8] =
    ["batch", "upstream", "pim", "hpim", "membership", "initial-flood", "querier", "fast-leave"];

/// A line as it should be, for the mistakes where a hint alone would lead to a second error.
fn corrected(line: &str) -> Option<String> {
    let header = line.trim().trim_start_matches('[').strip_suffix(']');
    if let Some(name) =
        header.and_then(|header| header.trim_end_matches(']').strip_prefix("interface."))
    {
        return Some(format!("[[interface]], and below it name = \"{}\"", name.trim_matches('"')));
    }
    let (key, value) = line.split_once('=')?;
    let (key, value) = (key.trim(), value.trim().trim_matches('"').to_lowercase());
    let is_flag = FLAGS.contains(&key);
    match value.as_str() {
        "yes" | "on" | "1" if is_flag => Some(format!("{key} = true")),
        "no" | "off" | "0" if is_flag => Some(format!("{key} = false")),
        port if key == "listen" => {
            let port: u16 = port.trim_start_matches(':').parse().ok()?;
            Some(format!("listen = \"127.0.0.1:{port}\", with the address to listen on"))
        }
        _ => None,
    }
}

/// Adds the likely fix to a parser's message. The line itself is never quoted: it may hold a secret.
pub fn explain(message: &str, line: &str) -> String {
    if let Some(fixed) = corrected(line) {
        return format!("write {fixed}");
    }
    let mut quoted = message.split('`').skip(1).step_by(2);
    if let Some(key) = message.starts_with("unknown field").then(|| quoted.next()).flatten() {
        let known: Vec<&str> = quoted.collect();
        let likeness = |known: &&str| strsim::jaro_winkler(&key.to_lowercase(), known);
        return match known.iter().copied().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
            Some(likely) if likeness(&likely) > 0.8 => {
                format!("unknown key `{key}`; did you mean `{likely}`?")
            }
            _ => format!("unknown key `{key}`; this section has {}", known.join(", ")),
        };
    }
    let hint = match () {
        () if line.contains(['“', '”', '‘', '’']) => "; use straight quotes",
        () if line.contains('\u{a0}') => "; replace the no-break space with a plain one",
        () if line.trim() == "[interface]" => "; write [[interface]], with double brackets",
        () if line.trim() == "[rule]" => "; write [[rule]], with double brackets",
        () if line.trim() == "[rendezvous-point]" => {
            "; write [[rendezvous-point]], with double brackets"
        }
        () if message.contains("expected a sequence") => {
            r#"; put the value in brackets, as in ["..."]"#
        }
        () if message.contains("invalid") && line.contains('=') && !line.contains(['"', '\'']) => {
            "; put the value in quotes"
        }
        () => "",
    };
    format!("{}{hint}", message.replace('\n', ", "))
}
