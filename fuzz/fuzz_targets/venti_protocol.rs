//! Venti banners and messages, and HTTP requests.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| ventistore::fuzz::protocol(bytes));
