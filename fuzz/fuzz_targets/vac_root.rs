//! Root blocks.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| vacfs::fuzz::root(bytes));
