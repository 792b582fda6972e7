//! A whole disk with forged checksums: mounted, changed, archived and repaired.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fossil::fuzz::disk(bytes));
