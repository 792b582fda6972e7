//! A file system that remembers: epochs and snapshots on a local disk, archives in Venti.
//!
//! No item of this crate is stable yet: it serves the programs of its workspace, and may change in any
//! release. `docs/architecture.md` explains the modules and defines their terms.

#![warn(missing_docs)]

mod archiver;
mod check;
mod clock;
pub mod control;
mod cow;
mod daemon;
mod diff;
mod disk;
mod engine;
mod error;
mod format;
mod frozen;
mod fs;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod history;
pub mod image;
mod live;
mod path;
mod reclaim;
mod restore;
mod schedule;
mod snapshots;
mod source;
mod state;
#[cfg(test)]
mod tests;
mod wakeup;

pub use archiver::Progress;
pub use check::{CheckDepth, Finding, Report, check, repair};
pub use clock::{Clock, SystemClock};
pub use daemon::{Daemon, VENTI_PATIENCE, probe_venti};
pub use diff::{ChangeKind, Difference};
pub use disk::Layout;
pub use engine::Options;
pub use error::{Error, Result};
pub use format::{FormatOptions, InitialArchive};
pub use fs::{Fs, Status};
pub use history::FileVersion;
pub use path::top_names;
pub use restore::Restored;
pub use snapshots::{SnapListing, SnapRequest};
pub use state::{MAX_ADDRESS, MAX_LABEL, Schedule, Settings, WhenFull};

/// Runs a step of a recursion whose depth users decide.
fn deeper<T>(step: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(256 << 10, 4 << 20, step)
}
