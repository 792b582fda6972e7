//! A store's settings, mark and index files, and a remote's label.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| ventistore::fuzz::store_files(bytes));
