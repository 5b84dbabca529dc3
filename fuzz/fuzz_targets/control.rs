#![no_main]

use hpim_controller::control::Request;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(request) = Request::parse(bytes) {
        assert_eq!(Request::parse(&serde_json::to_vec(&request).unwrap()), Ok(request));
    }
});
