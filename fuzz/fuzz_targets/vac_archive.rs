//! Whole hostile archives, browsed, listed and extracted.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| vacfs::fuzz::archive(bytes));
