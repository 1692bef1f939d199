#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| flashorder_fuzz::peer_session(bytes));
