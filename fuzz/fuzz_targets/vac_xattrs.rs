//! Encoded extended attributes.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| vacfs::fuzz::xattrs(bytes));
