//! The files in which `vac -f` and `vac -a` keep a score.

use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use tempfile::NamedTempFile;
use ventistore::Score;

/// What a score file must hold for it to be replaced.
#[derive(Clone, Copy)]
pub(super) enum Expected {
    Anything,
    /// The score of the archive that the new one extends. `None` is a missing or empty file.
    Still(Option<Score>),
}

/// The score in a file that may be missing or empty.
pub(super) fn score_in(path: &Path) -> Result<Option<Score>> {
    match path.metadata() {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
        Ok(found) if found.len() == 0 => Ok(None),
        _ => Ok(Some(ventistore::text::score_arg(Path::new(".").join(path).as_os_str())?)),
    }
}

/// A file that is replaced atomically: after a power failure it holds the old score or the new one.
pub(super) struct ScoreFile {
    pub path: PathBuf,
}

impl ScoreFile {
    /// Fails now, rather than after hours of work, if the file cannot be replaced.
    pub fn new(path: &Path) -> Result<ScoreFile> {
        let mut file = ScoreFile { path: path.into() };
        if file.is_stream() {
            return Ok(file);
        }
        file.path = vacfs::mount::table::resolve(path)?;
        anyhow::ensure!(!file.path.is_dir(), "it is a directory");
        file.create_temporary()?;
        Ok(file)
    }

    fn is_stream(&self) -> bool {
        // These name a descriptor, and the file behind one is not ours to replace.
        let descriptors = ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc/self/fd"];
        descriptors.iter().any(|start| self.path.starts_with(start))
            || self.path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir())
    }

    fn dir(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    fn create_temporary(&self) -> std::io::Result<NamedTempFile> {
        tempfile::Builder::new().prefix(".vac-").tempfile_in(self.dir())
    }

    /// Puts `score` in the file, and returns once that is durable.
    pub fn replace(&self, score: Score, expected: Expected) -> Result<()> {
        let line = format!("vac:{score}\n");
        if self.is_stream() {
            let mut stream = std::fs::File::options().append(true).open(&self.path)?;
            return Ok(stream.write_all(line.as_bytes())?);
        }
        let mut temporary = self.create_temporary()?;
        if let Ok(old) = self.path.metadata() {
            // The new file keeps the old owner. This can succeed only for root or for that owner.
            let _ =
                std::os::unix::fs::fchown(temporary.as_file(), Some(old.uid()), Some(old.gid()));
            temporary.as_file().set_permissions(PermissionsExt::from_mode(old.mode() & 0o777))?;
        }
        temporary.write_all(line.as_bytes())?;
        temporary.as_file().sync_all()?;
        let dir = std::fs::File::open(self.dir())?;
        if let Expected::Still(old) = expected {
            // The wait is bounded, because the script that runs us may itself hold this lock.
            let busy = || matches!(dir.try_lock(), Err(std::fs::TryLockError::WouldBlock));
            for _ in (0..100).take_while(|_| busy()) {
                sleep(Duration::from_millis(20));
            }
            anyhow::ensure!(score_in(&self.path)? == old, "another vac added to it; run again");
        }
        temporary.persist(&self.path)?;
        Ok(dir.sync_all()?)
    }
}
