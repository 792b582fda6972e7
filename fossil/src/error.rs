//! What can go wrong in the file system, and how that is passed to the layers below.

use std::io;

use vacfs::volume::Ino;
use ventistore::{BlockType, Score};

pub use vacfs::error::Errno;

/// The result of an operation on the file system.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation on the file system failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// An ordinary answer to a system call, such as ENOENT.
    #[error("{}", .0.desc())]
    Errno(#[from] Errno),
    /// There is no room on the disk, or on the file system that holds it.
    #[error("{what}: {}", io::Error::from(*.cause))]
    Full {
        /// What is full, or what was being done.
        what: String,
        /// ENOSPC or EDQUOT.
        cause: Errno,
        /// How many blocks the call was about to take.
        blocks: u64,
    },
    /// The disk takes no more writes until it is mounted again. The text says why.
    #[error("{0}")]
    Failed(String),
    /// Stored bytes are not what they must be. The text names the place.
    #[error("{0}")]
    Damaged(String),
    /// Venti answered that it lacks a block, or that its copy is bad.
    #[error("{0}")]
    Lost(String),
    /// A request cannot be met. The text says why, and what to do.
    #[error("{0}")]
    Invalid(String),
    /// The call needs these blocks from Venti, and must not wait for them.
    #[error("the operation would have to wait")]
    WouldBlock(Vec<(Score, BlockType)>),
    /// The file has blocks of another size than the disk's. It must be rewritten before it can change.
    #[error("the file must first be given the disk's block size")]
    NeedsReblock(Ino),
    /// The call stopped before its end, because whoever waited for it has gone or wants no more.
    #[error("the call was interrupted")]
    Interrupted,
    /// Any other failure of Venti or of the operating system.
    #[error(transparent)]
    Store(ventistore::Error),
}

impl Error {
    pub(crate) fn damaged(what: impl ToString) -> Error {
        Error::Damaged(what.to_string())
    }

    pub(crate) fn invalid(what: impl ToString) -> Error {
        Error::Invalid(what.to_string())
    }

    /// Whether the data is lost or wrong, rather than out of reach for now.
    pub(crate) fn is_damage(&self) -> bool {
        matches!(self, Error::Damaged(_) | Error::Lost(_))
    }

    pub(crate) fn is_full(&self) -> bool {
        matches!(self, Error::Full { .. })
    }

    /// Names the file that the error is about.
    pub(crate) fn at(self, path: &[u8]) -> Error {
        let text = || format!("{}: {self}", String::from_utf8_lossy(path));
        match self {
            Error::Errno(_) => Error::Invalid(text()),
            Error::Damaged(_) | Error::Lost(_) => Error::Damaged(text()),
            _ => self,
        }
    }
}

impl From<ventistore::Error> for Error {
    fn from(error: ventistore::Error) -> Error {
        use ventistore::Error as Store;
        match error {
            Store::Damaged(what) => Error::Damaged(what),
            Store::Invalid(what) => Error::Invalid(what),
            Store::Interrupted => Error::Interrupted,
            Store::WouldBlock(blocks) => Error::WouldBlock(blocks),
            Store::Io { ref cause, .. } => {
                let ours = cause.get_ref().and_then(|inner| inner.downcast_ref::<Error>());
                ours.cloned().unwrap_or(Error::Store(error))
            }
            _ if error.is_loss() => Error::Lost(error.to_string()),
            _ => Error::Store(error),
        }
    }
}

impl From<vacfs::error::Error> for Error {
    fn from(error: vacfs::error::Error) -> Error {
        match error {
            vacfs::error::Error::Errno(errno) => Error::Errno(errno),
            vacfs::error::Error::Store(error) => error.into(),
        }
    }
}

/// For an error that passes through the code of hash trees. Converting it back gives the same error.
impl From<Error> for ventistore::Error {
    fn from(error: Error) -> ventistore::Error {
        match error {
            Error::Damaged(what) => ventistore::Error::Damaged(what),
            Error::Lost(why) => ventistore::Error::Refused(why),
            Error::Invalid(what) => ventistore::Error::Invalid(what),
            Error::WouldBlock(blocks) => ventistore::Error::WouldBlock(blocks),
            Error::Interrupted => ventistore::Error::Interrupted,
            Error::Store(error) => error,
            ours => ventistore::Error::io("the disk", io::Error::other(ours)),
        }
    }
}

/// For an error that goes to the FUSE layer, which turns it into an errno.
impl From<Error> for vacfs::error::Error {
    fn from(error: Error) -> vacfs::error::Error {
        match error {
            Error::Errno(errno) => errno.into(),
            Error::Full { what, cause, .. } => ventistore::Error::io(what, cause).into(),
            Error::Failed(why) => vacfs::error::Error::invalid(why),
            other => ventistore::Error::from(other).into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn errors_keep_their_kind_on_the_way_through_the_tree_code() {
        let full = Error::Full { what: "the disk".into(), cause: Errno::ENOSPC, blocks: 1 };
        for (error, errno) in [
            (full, Errno::ENOSPC),
            (Error::Failed("flush".into()), Errno::EIO),
            (Error::damaged("block 1"), Errno::EIO),
            (Error::Lost("no block 12".into()), Errno::EIO),
            (Errno::EFBIG.into(), Errno::EFBIG),
        ] {
            let back = Error::from(ventistore::Error::from(error.clone()));
            assert_eq!(format!("{back:?}"), format!("{error:?}"));
            assert_eq!(vacfs::error::Error::from(error).errno(), errno);
        }
    }
}
