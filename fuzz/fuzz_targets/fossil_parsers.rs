//! Labels, superblocks, snapshot records, ACLs and control messages.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fossil::fuzz::parsers(bytes));
