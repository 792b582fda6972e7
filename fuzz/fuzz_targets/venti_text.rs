//! Addresses, sizes, scores, text files, traces, and the links in blocks.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| ventistore::fuzz::text(bytes));
