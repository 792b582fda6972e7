//! Notices that a running server's arenas are no longer the ones under the store's name.
//!
//! A server works through open files, which stay writable when they are deleted. What it wrote there
//! would be gone at its exit. So each sync looks the arenas' directory up by name. The files in it are
//! looked up too, if the directory has changed.

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use nix::fcntl::{AtFlags, OFlag};
use nix::sys::stat::{FileStat, Mode, fstat, fstatat};
use parking_lot::Mutex;

/// A directory's time is too coarse to show every change, so its files are also looked up this often.
const LOOK_EVERY: Duration = Duration::from_secs(1);

/// What has been deleted, moved or replaced.
pub(crate) enum Displaced {
    Directory,
    Files(Vec<String>),
}

#[derive(Default)]
pub(super) struct OpenFiles {
    files: HashMap<String, Vec<Weak<File>>>,
    /// The directory's time when all of them were last found in it, and when that was.
    found: Option<((i64, i64), Instant)>,
}

impl OpenFiles {
    pub fn add(&mut self, name: &str, file: &Arc<File>) {
        self.files.retain(|_, files| {
            files.retain(|file| file.strong_count() > 0);
            !files.is_empty()
        });
        self.files.entry(name.into()).or_default().push(Arc::downgrade(file));
    }

    /// Takes note that the server itself has removed or replaced a file.
    pub fn forget(&mut self, name: &str) {
        self.files.remove(name);
    }
}

/// The way to a directory of a store from the store's parent. So the parent may be renamed, but not
/// the store.
pub(super) struct Anchor {
    parent: OwnedFd,
    path: PathBuf,
    identity: OnceLock<nix::Result<Identity>>,
    /// Held while a file is opened, removed or renamed.
    pub open_files: Mutex<OpenFiles>,
}

type Identity = (libc::dev_t, libc::ino_t);

fn identity(about: FileStat) -> Identity {
    (about.st_dev, about.st_ino)
}

impl Anchor {
    /// For the directory `name` of the store in `store`.
    pub fn new(store: &Path, name: &str) -> Option<Anchor> {
        let store = store.canonicalize().ok()?;
        let flags = OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
        let parent = nix::fcntl::open(store.parent()?, flags, Mode::empty()).ok()?;
        let path = Path::new(store.file_name()?).join(name);
        Some(Anchor { parent, path, identity: OnceLock::new(), open_files: Mutex::default() })
    }

    /// What of `dir` and its open files is no longer in its place.
    pub fn displaced(&self, dir: &File) -> Option<Displaced> {
        let found = fstatat(&self.parent, &self.path, AtFlags::empty());
        let own = *self.identity.get_or_init(|| fstat(dir).map(identity));
        let Some(about) = found.ok().filter(|&about| Ok(identity(about)) == own) else {
            return Some(Displaced::Directory);
        };
        let time = (about.st_mtime, about.st_mtime_nsec);
        let mut open = self.open_files.lock();
        if open.found.is_some_and(|(then, when)| then == time && when.elapsed() < LOOK_EVERY) {
            return None;
        }
        let is_gone = |(name, files): &(&String, &Vec<Weak<File>>)| {
            let found = fstatat(dir, name.as_str(), AtFlags::empty()).map(identity);
            files
                .iter()
                .filter_map(Weak::upgrade)
                .any(|file| found.is_err() || found != fstat(&*file).map(identity))
        };
        let gone = Vec::from_iter(open.files.iter().filter(is_gone).map(|(name, _)| name.clone()));
        open.found = gone.is_empty().then(|| (time, Instant::now()));
        (!gone.is_empty()).then_some(Displaced::Files(gone))
    }
}
