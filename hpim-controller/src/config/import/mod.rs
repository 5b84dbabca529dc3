//! Converting the configuration files of other multicast routers.

mod conversion;
mod igmpproxy;
mod python;
mod smcroute;
mod words;

use anyhow::{Context, Result, ensure};
pub use conversion::Conversion;
use words::Word;

use super::Config;

/// Tells the format by the file's words.
pub fn convert(text: &str) -> Result<Conversion> {
    let lines = words::lines(text)?;
    let has_any = |keywords: &[&str]| lines.iter().flatten().any(|word| word.is_any(keywords));
    let begins_with =
        |line: &Vec<Word<'_>>, keywords| line.first().is_some_and(|it| it.is_any(keywords));
    let is_uci = |line| {
        begins_with(line, &["config"]) && (has_any(&["igmpproxy", "phyint", "'phyint'", "mroute"]))
    };
    ensure!(
        !lines.iter().any(is_uci),
        "this is OpenWrt's UCI file; import the one that its init script makes of it, such as /var/etc/igmpproxy.conf"
    );
    let conversion = if lines
        .iter()
        .any(|line| begins_with(line, &["mroute", "mgroup", "ssmgroup", "include"]))
    {
        smcroute::convert(&lines)?
    } else if has_any(&["phyint"]) && has_any(&["upstream", "downstream", "disabled", "quickleave"])
    {
        igmpproxy::convert(lines.concat())?
    } else if has_any(&["phyint"]) {
        smcroute::convert(&lines)?
    } else {
        return python::convert(text);
    };
    Config::from_text(&conversion.toml).context("a value cannot be carried over")?;
    Ok(conversion)
}
