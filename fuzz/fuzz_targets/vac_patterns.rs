//! Exclude files and their patterns.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| vacfs::fuzz::patterns(bytes));
