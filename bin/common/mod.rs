//! What all the programs share: arguments, exit statuses, progress and logs.

pub use ventistore::cli::{Usage, log_to_file, log_to_stderr, main, progress};
