//! A file system that remembers: epochs and snapshots on a local disk, archives in Venti.
//!
//! This crate serves the programs of its workspace. Its modules may change in any release; the supported
//! interfaces are the commands and the stored formats. `docs/architecture.md` is the map.

mod archiver;
mod check;
#[doc(hidden)]
pub mod cli;
mod clock;
mod control;
mod daemon;
mod disk;
mod format;
mod fs;
#[doc(hidden)]
pub mod fuzz;
mod image;
mod live;
mod pen;
mod schedule;
mod source;
mod state;
#[cfg(test)]
mod tests;

/// Runs a step of a recursion whose depth users decide.
fn deeper<T>(step: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(256 << 10, 4 << 20, step)
}
