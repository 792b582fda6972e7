//! The entries that describe hash trees.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| vacfs::fuzz::entry(bytes));
