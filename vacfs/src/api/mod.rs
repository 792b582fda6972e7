//! The stable interface. It shows only its own opaque types, those of the standard library, and the
//! stable ones of `ventistore`, so that everything behind it can change.

mod file;
mod node;
mod store;
#[cfg(test)]
mod tests;
mod walk;

use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};
use std::sync::Arc;

use ventistore::{Score, Venti};

use crate::error::{Errno, Error};
use crate::format::{Archive, Reader};
pub use file::FileReader;
pub use node::{FileType, Node};
pub use store::{Failure, StoredArchive, store_directory};
pub use walk::{Children, Walk};

/// The bytes of blocks that an open archive keeps in memory.
const CACHE: usize = 32 << 20;

/// An open archive. It is cheap to clone, and can be shared between threads.
///
/// Errors are [`io::Error`]s. These kinds have a fixed meaning:
///
/// | kind | meaning |
/// | --- | --- |
/// | `NotFound` | The archive has no file at that path |
/// | `NotADirectory`, `IsADirectory` | The call does not suit the type of the file |
/// | `InvalidInput` | Another wrong argument, such as a score that names no archive in this Venti |
/// | `InvalidData` | A block is lost or damaged |
/// | `NotConnected` | Venti is out of reach. The call may succeed later |
#[derive(Clone, Debug)]
pub struct ArchiveReader {
    root: Node,
}

impl ArchiveReader {
    /// Opens the archive that `score` names. It may come from `vac`, from `fossil snap -a` or from Plan 9.
    pub fn open(venti: Arc<dyn Venti>, score: Score) -> io::Result<ArchiveReader> {
        let reader = Arc::new(Reader::cached(venti, CACHE));
        let top = Archive::open(reader.blocks(), score).map_err(io_error)?.top;
        Ok(ArchiveReader { root: Node::top(reader, top).map_err(io_error)? })
    }

    /// The top directory. Its path is empty.
    pub fn root(&self) -> Node {
        self.root.clone()
    }

    /// The file at `path`, which starts at the top whether or not it has a leading slash.
    ///
    /// Symbolic links are not followed, and `..` is refused.
    pub fn lookup(&self, path: impl AsRef<Path>) -> io::Result<Node> {
        let mut node = self.root();
        for component in path.as_ref().components() {
            match component {
                Component::Normal(name) => node = node.child(name.as_bytes()).map_err(io_error)?,
                Component::RootDir | Component::CurDir => {}
                _ => return Err(io_error(Error::invalid("a path in an archive cannot have `..`"))),
            }
        }
        Ok(node)
    }

    /// Every file and directory below the top. See [`Walk`].
    pub fn walk(&self) -> Walk {
        self.root.walk()
    }
}

fn io_error(error: impl Into<Error>) -> io::Error {
    let error = error.into();
    let kind = match &error {
        Error::Errno(errno) => return Errno::into(*errno),
        _ if error.is_damage() => ErrorKind::InvalidData,
        Error::Store(ventistore::Error::Invalid(_)) => ErrorKind::InvalidInput,
        Error::Store(ventistore::Error::Unreachable(_)) => ErrorKind::NotConnected,
        Error::Store(_) => ErrorKind::Other,
    };
    io::Error::new(kind, error.to_string())
}
