//! Arena headers, records, directories and seals.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| ventistore::fuzz::arena(bytes));
