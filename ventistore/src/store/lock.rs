//! The lock that lets one process at a time change a store. The kernel releases it when the process
//! dies.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};

use crate::dirs::make_private_dir;
use crate::{Error, Result};

const NAME: &str = "lock";
/// A server that will exit when idle writes this word into the lock file, after its process number.
const TRANSIENT: &str = "transient";
/// How long to wait for such a server to exit. This is longer than it and its clients stay when
/// they have no work.
const EXIT_WAIT: Duration = Duration::from_secs(8);

pub(crate) struct Lock(File);

/// How long the holder of a lock means to keep it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Holder {
    /// A server that a client started. It exits when it is idle.
    Transient,
    /// A process that the user started.
    Lasting,
}

fn whole_file() -> libc::flock {
    // SAFETY: the structure holds only integers, and zeros there mean the whole file.
    let zeroed: libc::flock = unsafe { std::mem::zeroed() };
    libc::flock { l_type: libc::F_WRLCK as _, ..zeroed }
}

/// Whether any process holds the lock. This does not take it even briefly, because a server that is
/// starting would then give up.
pub(crate) fn is_held(dir: &Path) -> bool {
    let mut lock = whole_file();
    File::open(dir.join(NAME)).is_ok_and(|file| {
        fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok()
            && i32::from(lock.l_type) != libc::F_UNLCK
    })
}

impl Lock {
    /// Creates the store's directories if need be. `None` means that the lock is held.
    pub fn try_take(dir: &Path, holder: Holder) -> Result<Option<Lock>> {
        make_private_dir(dir)?;
        refuse_a_foreign_directory(dir)?;
        let path = dir.join(NAME);
        let failed = |cause| Error::io(format!("cannot lock {}", path.display()), cause);
        let file =
            OpenOptions::new().create(true).write(true).truncate(false).mode(0o600).open(&path);
        let file = file.map_err(failed)?;
        match fcntl(&file, FcntlArg::F_OFD_SETLK(&whole_file())) {
            Ok(_) => {}
            Err(Errno::EAGAIN | Errno::EACCES) => return Ok(None),
            Err(errno) => return Err(failed(io::Error::from(errno))),
        }
        // The note only improves a message, so a full disk must not stop us here.
        let note = format!(
            "{:<10} {:<9}\n",
            std::process::id(),
            if holder == Holder::Transient { TRANSIENT } else { "" }
        );
        let _ = file.write_all_at(note.as_bytes(), 0);
        make_private_dir(&dir.join("arenas"))?;
        make_private_dir(&dir.join("index"))?;
        Ok(Some(Lock(file)))
    }

    /// Takes the lock, waiting a little for a server that is about to exit.
    pub fn take(dir: &Path) -> Result<Lock> {
        let start = Instant::now();
        loop {
            if let Some(lock) = Lock::try_take(dir, Holder::Lasting)? {
                return Ok(lock);
            }
            let note = std::fs::read_to_string(dir.join(NAME)).unwrap_or_default();
            let limit = if note.contains(TRANSIENT) { EXIT_WAIT } else { EXIT_WAIT / 16 };
            if start.elapsed() > limit {
                return Err(Error::Refused(format!(
                    "the store {} is already served by process {}: stop that, or give its \
                     directory to clients as their address",
                    dir.display(),
                    note.split_whitespace().next().unwrap_or("?")
                )));
            }
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// Whether the store has been deleted.
    pub fn is_orphaned(&self) -> bool {
        self.0.metadata().is_ok_and(|about| about.nlink() == 0)
    }
}

/// A mistyped address must not fill someone's directory with a store.
fn refuse_a_foreign_directory(dir: &Path) -> Result<()> {
    super::remote::refuse_as_a_store(dir)?;
    let entries = std::fs::read_dir(dir).map_err(|cause| Error::io(dir.display(), cause))?;
    let names: Vec<_> =
        entries.flatten().map(|e| e.file_name().to_string_lossy().into_owned()).collect();
    let is_store = names.iter().any(|name| name == "arenas");
    match names.iter().find(|name| ![NAME, "lost+found"].contains(&name.as_str())) {
        Some(name) if !is_store => Err(Error::Invalid(format!(
            "{} is no Venti store, and holds {name:?}: give a new or empty directory",
            dir.display()
        ))),
        _ => Ok(()),
    }
}
