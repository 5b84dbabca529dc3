#![no_main]

use hpim_controller::config::import::convert;

libfuzzer_sys::fuzz_target!(|text: &str| {
    // The later forms start where each conversion has work to do.
    let forms = [
        text.into(),
        format!("HPIM-DM: {{Interfaces: {{{text}}}}}"),
        format!("phyint a upstream altnet 10.0.0.0/8 whitelist 239.1.{text}"),
        format!("mroute from a group 239.1.0.0/16 to b\nmgroup from a group 239.1.{text}"),
    ];
    for form in forms {
        if let Ok(conversion) = convert(&form) {
            assert!(!conversion.to_string().contains('\u{1b}'));
        }
    }
});
