//! A file system that remembers: epochs and snapshots on a local disk, archives in Venti.
//!
//! This crate serves the programs of its workspace. Its modules may change in any release; the supported
//! interfaces are the commands and the stored formats. `docs/architecture.md` is the map.

pub mod archiver;
pub mod check;

pub mod clock;
pub mod control;
pub mod daemon;
pub mod disk;
pub mod format;
pub mod fs;
#[doc(hidden)]
pub mod fuzz;
pub mod image;
pub mod live;
mod pen;
mod schedule;
mod source;
pub mod state;
#[cfg(test)]
mod tests;

/// Runs a step of a recursion whose depth users decide.
fn deeper<T>(step: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(256 << 10, 4 << 20, step)
}
