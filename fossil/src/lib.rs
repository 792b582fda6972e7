//! A file system that remembers: epochs and snapshots on a local disk, archives in Venti.
//!
//! No item of this crate is stable yet: it serves the programs of its workspace, and may change in any
//! release. `docs/architecture.md` explains the modules and defines their terms.

#![warn(missing_docs)]

mod access;
mod alerts;
mod archiver;
mod check;
mod clock;
mod compare;
pub mod control;
mod cow;
mod daemon;
mod diff;
mod disk;
mod du;
mod engine;
mod error;
mod fetch;
mod find;
mod forget;
mod format;
mod frozen;
mod fs;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod history;
mod host_device;
mod ignore;
pub mod image;
mod linked_keys;
mod links;
mod live;
mod mount_layout;
mod notify;
mod path;
mod readers;
mod reclaim;
pub mod recovery;
mod reliance;
mod restore;
mod rights;
mod schedule;
mod scrub;
mod second_copy;
mod snapshots;
mod source;
mod stamps;
mod state;
#[cfg(test)]
mod tests;
mod timeline;
mod wakeup;
mod walk;

pub use alerts::Alert;
pub use archiver::Progress;
pub use check::{CheckDepth, Finding, Report, check, repair};
pub use clock::{Clock, SystemClock};
pub use daemon::{Daemon, VENTI_PATIENCE};
pub use diff::{ChangeKind, Comparison, DiffRequest, Difference};
pub use disk::Layout;
pub use du::{Breakdown, PathUsage, Usage};
pub use engine::Options;
pub use error::{Error, Result};
pub use fetch::{FetchProgress, PinListing};
pub use find::{Depth, FileKind, Found, Matches, Search, Wanted};
pub use forget::{ForgetPreview, ForgetTarget, Forgotten, InActive, Released};
pub use format::{FormatOptions, InitialArchive};
pub use fs::{Flat, Fs, Status};
pub use history::{FileVersion, PastPath};
pub use ignore::{IgnoredListing, LeftOut, Reason};
pub use mount_layout::MountLayout;
pub use path::top_names;
pub use restore::{Destination, RestorePreview, RestoreRequest, Restored, Source};
pub use scrub::ScrubReport;
pub use second_copy::SecondCopy;
pub use snapshots::{SnapListing, SnapRequest};
pub use state::{MAX_ADDRESS, MAX_LABEL, Occurrences, Schedule, Settings, WhenFull};
pub use timeline::{Moment, When};

/// Runs a step of a recursion whose depth users decide.
fn deeper<T>(step: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(256 << 10, 4 << 20, step)
}
