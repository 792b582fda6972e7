//! Finds the store that a directory's address stands for.
//!
//! At first that is whatever the directory holds, and a write creates it. From the first connection on,
//! it is that store and no other. A client that went on with a new, empty one would write blocks there
//! whose children are in the old one.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use crate::{Error, Result};

/// What a client needs from the bundled server's side.
#[derive(Clone, Copy)]
pub(crate) struct Starter {
    /// Called with a store's directory when nothing listens on its socket. It starts a server there if
    /// one is needed, and may block. The client then tries the socket again.
    pub start: fn(&Path) -> Result<()>,
    /// The identity of the store in a directory, if there is one.
    pub identify: fn(&Path) -> Result<Option<[u8; 16]>>,
}

struct Known {
    id: [u8; 16],
    /// For the default store, the directory that holds it and the default disk. The client follows that
    /// when it is renamed. No other directory is held open, because its drive could then not be unmounted.
    home: Option<File>,
}

pub(super) struct Locator {
    pub starter: Starter,
    known: OnceLock<Known>,
}

impl Locator {
    pub fn new(starter: Starter) -> Locator {
        Locator { starter, known: OnceLock::new() }
    }

    /// Where the store with the address `dir` is now.
    pub fn find(&self, dir: &Path) -> Result<PathBuf> {
        let Some(known) = self.known.get() else { return Ok(dir.into()) };
        let moved = || {
            let fd = known.home.as_ref()?.as_raw_fd();
            Some(std::fs::read_link(format!("/proc/self/fd/{fd}")).ok()?.join(dir.file_name()?))
        };
        for place in [dir.to_path_buf()].into_iter().chain(moved()) {
            // If the identity cannot be read, starting the server will say why.
            if (self.starter.identify)(&place).map_or(true, |id| id == Some(known.id)) {
                return Ok(place);
            }
        }
        Err(gone())
    }

    /// Whether a store has been reached before.
    pub fn is_bound(&self) -> bool {
        self.known.get().is_some()
    }

    /// Called once the server in `dir` has answered. Fails if its store is another than before.
    pub fn confirm(&self, dir: &Path) -> Result<()> {
        let Ok(Some(id)) = (self.starter.identify)(dir) else { return Ok(()) };
        let home = || dir.parent().filter(|_| crate::dirs::is_default_store(dir));
        let first = || Known { id, home: home().and_then(|home| File::open(home).ok()) };
        if self.known.get_or_init(first).id == id { Ok(()) } else { Err(gone()) }
    }
}

fn gone() -> Error {
    Error::Invalid(
        "the store was deleted, moved or replaced while this program used it: put it back".into(),
    )
}
