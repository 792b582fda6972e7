//! Storing a directory as a new archive.

use std::ffi::OsStr;
use std::fmt::{self, Display};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use ventistore::{Score, Venti};

use super::io_error;
use crate::host::Observer;
use crate::host::import::Import;
use crate::text::escape;

/// Stores all that is in `dir` as a new archive, whose top is `dir` itself.
///
/// It keeps what `vac` keeps: every type of file, owners, permissions, times, extended attributes, hard
/// links and holes. It follows no symbolic link below `dir`. Unlike `vac`, it stores files that have the
/// attribute `user.fossil.noarchive` too. The store that `venti` writes to should not lie below `dir`, as
/// it would be archived with the rest.
///
/// Venti has synced the archive when this returns. A file that cannot be read does not stop the others,
/// so check [`StoredArchive::failures`]. The result is an error if `dir` is not a directory that can be
/// read, if nothing in it could be read, or if Venti fails.
pub fn store_directory(venti: Arc<dyn Venti>, dir: impl AsRef<Path>) -> io::Result<StoredArchive> {
    let dir = dir.as_ref();
    dir.read_dir()?;
    let failures = Failures::default();
    // The final `.` lets `dir` itself be a symbolic link.
    let import = Import { contents_only: true, ..Import::new(vec![dir.join(".")]) };
    let (score, _) = import.run(venti, None, &failures).map_err(io_error)?;
    Ok(StoredArchive { score, failures: failures.0.into_inner() })
}

/// The outcome of [`store_directory`].
#[derive(Clone, Debug)]
#[must_use = "the score is the only way to the archive, and some files may have failed"]
pub struct StoredArchive {
    score: Score,
    failures: Vec<Failure>,
}

impl StoredArchive {
    /// The score that opens the archive.
    pub fn score(&self) -> Score {
        self.score
    }

    /// The files that were left out, or were not stored exactly. If there are none, the archive is complete.
    pub fn failures(&self) -> &[Failure] {
        &self.failures
    }
}

/// A file that was left out of an archive, or was not stored exactly. It displays as its path and the cause.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    path: PathBuf,
    cause: String,
}

impl Failure {
    /// The file's path on the host.
    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: {}", escape(self.path.as_os_str().as_bytes()), self.cause)
    }
}

impl std::error::Error for Failure {}

#[derive(Default)]
struct Failures(Mutex<Vec<Failure>>);

impl Observer for Failures {
    fn fail(&self, path: &[u8], cause: &dyn Display) {
        self.0
            .lock()
            .push(Failure { path: OsStr::from_bytes(path).into(), cause: cause.to_string() });
    }

    fn warn(&self, text: &dyn Display) {
        tracing::warn!("{text}");
    }
}
