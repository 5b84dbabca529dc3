//! Numbers in few characters.

/// Three digits and a prefix, such as `1.25M`.
pub fn scaled(value: f64) -> String {
    let mut value = value;
    for prefix in ["", "k", "M", "G", "T"] {
        let decimals = if prefix.is_empty() || value >= 99.95 {
            0
        } else if value >= 9.995 {
            1
        } else {
            2
        };
        if value < 999.5 {
            return format!("{value:.decimals$}{prefix}");
        }
        value /= 1000.0;
    }
    format!("{value:.0}P")
}

/// In its largest unit, such as `12m`.
pub fn duration(seconds: f64) -> String {
    match seconds as u64 {
        seconds @ ..120 => format!("{seconds}s"),
        seconds @ ..7200 => format!("{}m", seconds / 60),
        seconds @ ..172_800 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86_400),
    }
}

pub fn milliseconds(seconds: f64) -> String {
    format!("{:.2}ms", 1000.0 * seconds)
}
