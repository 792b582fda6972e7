//! The files in which `vac -f` and `vac -a` keep a score.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use tempfile::NamedTempFile;
use ventistore::Score;

/// The score in a file that may be missing or empty.
pub(super) fn score_in(path: &Path) -> Result<Option<Score>> {
    match path.metadata() {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
        Ok(found) if found.len() == 0 => Ok(None),
        _ => Ok(Some(ventistore::text::score_arg(Path::new(".").join(path).as_os_str())?)),
    }
}

/// Whether `text` is blank or holds a score, so that replacing it destroys no document. Digits without
/// `vac:` count only by themselves, since a document may well mention a SHA-1 hash.
fn is_replaceable(text: &str) -> bool {
    let is_score = |word: &str| word.parse::<Score>().is_ok();
    text.split_whitespace().all(is_score)
        || text.split_whitespace().any(|word| word.starts_with("vac:") && is_score(word))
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

    /// Fails if the file is there, and holds something other than a score.
    pub fn check_replaceable(&self) -> Result<()> {
        if self.is_stream() || self.path.metadata().ok().is_none_or(|found| found.len() == 0) {
            return Ok(());
        }
        match ventistore::text::read_text(&self.path) {
            Ok(text) if is_replaceable(&text) => Ok(()),
            Err(error @ ventistore::Error::Io { .. }) => Err(error.into()),
            _ => anyhow::bail!(
                "it is not empty and holds no score, so it is left as it is; \
                 the word after -f names the file for the score"
            ),
        }
    }

    pub fn is_stream(&self) -> bool {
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

    /// A synced file that holds `text`, with the score file's owner and permissions.
    fn write_temporary(&self, text: &str) -> std::io::Result<NamedTempFile> {
        let mut temporary = self.create_temporary()?;
        if let Ok(old) = self.path.metadata() {
            // The new file keeps the old owner. This can succeed only for root or for that owner.
            let _ =
                std::os::unix::fs::fchown(temporary.as_file(), Some(old.uid()), Some(old.gid()));
            temporary.as_file().set_permissions(PermissionsExt::from_mode(old.mode() & 0o777))?;
        }
        temporary.write_all(text.as_bytes())?;
        temporary.as_file().sync_all()?;
        Ok(temporary)
    }

    /// Atomically replaces the file at `path`, which is in the score file's directory, and returns
    /// once that is durable.
    pub fn write_beside(&self, path: &Path, text: &str) -> std::io::Result<()> {
        self.write_temporary(text)?.persist(path)?;
        File::open(self.dir())?.sync_all()
    }

    /// Puts `score` in the file, and returns once that is durable.
    pub fn replace(&self, score: Score) -> Result<()> {
        let line = format!("vac:{score}\n");
        if self.is_stream() {
            let mut stream = File::options().append(true).open(&self.path)?;
            return Ok(stream.write_all(line.as_bytes())?);
        }
        Ok(self.write_beside(&self.path, &line)?)
    }

    /// Fails unless the file still holds `old`, which is `None` for a missing or empty file. Other
    /// runs of `vac -a` wait until the result is dropped.
    pub fn lock_unchanged(&self, old: Option<Score>) -> Result<Option<File>> {
        if self.is_stream() {
            return Ok(None);
        }
        let dir = File::open(self.dir())?;
        // The wait is bounded, because the script that runs us may itself hold this lock.
        let busy = || matches!(dir.try_lock(), Err(std::fs::TryLockError::WouldBlock));
        for _ in (0..100).take_while(|_| busy()) {
            sleep(Duration::from_millis(20));
        }
        anyhow::ensure!(score_in(&self.path)? == old, "another vac added to it; run again");
        Ok(Some(dir))
    }
}
