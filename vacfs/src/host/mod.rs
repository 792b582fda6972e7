//! Copying trees of files between the host's file system and archives.
//!
//! [`import`] stores host files as an archive, which is the work of `vac`. [`export`] lists or
//! extracts an archive, which is the work of `unvac`. Both report to an [`Observer`] and print nothing.

mod days;
pub mod export;
mod globs;
pub mod import;
mod lookahead;
mod pipeline;
mod report;
mod sys;
#[cfg(test)]
mod tests;

pub use days::{Day, DayChoice};
pub use globs::Globs;
pub use report::Observer;

/// The deepest nesting of directories that an import writes and an export follows.
pub(crate) const MAX_DEPTH: usize = 10_000;

/// Appends `name` to a path, and returns the length that the path had.
fn extend_path(path: &mut Vec<u8>, name: &[u8]) -> usize {
    let before = path.len();
    if !path.is_empty() && !path.ends_with(b"/") {
        path.push(b'/');
    }
    path.extend(name);
    before
}
