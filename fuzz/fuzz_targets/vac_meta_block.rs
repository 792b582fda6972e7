//! Blocks of directory records.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| vacfs::fuzz::meta_block(bytes));
