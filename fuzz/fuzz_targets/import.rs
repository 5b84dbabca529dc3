#![no_main]

use hpim_controller::config::import::convert;

libfuzzer_sys::fuzz_target!(|yaml: &str| {
    // The second form starts where the conversion has work to do.
    for yaml in [yaml.into(), format!("HPIM-DM: {{Interfaces: {{{yaml}}}}}")] {
        if let Ok(toml) = convert(&yaml) {
            assert!(!toml.contains('\u{1b}'));
        }
    }
});
