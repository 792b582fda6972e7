//! File-system errors, and the one place where they become an errno.

pub use nix::errno::Errno;

/// The result of an operation on a file system or an archive.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failed operation on a file system or an archive.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// An ordinary answer to a system call, such as ENOENT.
    #[error("{}", .0.desc())]
    Errno(#[from] Errno),
    /// Blocks could not be read or written, or are not what they must be.
    #[error(transparent)]
    Store(#[from] ventistore::Error),
}

impl Error {
    /// Stored bytes are not what they must be. The text names the place.
    pub fn damaged(what: impl ToString) -> Error {
        Error::Store(ventistore::Error::damaged(what))
    }

    /// A request that cannot be met. The text says why, and what to do.
    pub fn invalid(what: impl ToString) -> Error {
        Error::Store(ventistore::Error::Invalid(what.to_string()))
    }

    /// What a system call that fails with this error returns.
    pub fn errno(&self) -> Errno {
        match self {
            Error::Errno(errno) => *errno,
            Error::Store(ventistore::Error::Io { cause, .. }) => match cause.raw_os_error() {
                Some(libc::ENOSPC | libc::EDQUOT) => Errno::ENOSPC,
                _ => Errno::EIO,
            },
            Error::Store(ventistore::Error::Interrupted) => Errno::EINTR,
            Error::Store(_) => Errno::EIO,
        }
    }

    /// Whether the operation was cut short by [`ventistore::nowait::scope`], and can be repeated.
    pub fn would_block(&self) -> bool {
        matches!(self, Error::Store(ventistore::Error::WouldBlock(_)))
    }

    /// Whether the data is lost or wrong, rather than out of reach for now.
    pub fn is_damage(&self) -> bool {
        matches!(self, Error::Store(error) if error.is_loss())
    }

    /// Names the file that the error is about.
    pub fn at(self, path: &[u8]) -> Error {
        let text = || format!("{}: {self}", String::from_utf8_lossy(path));
        match self {
            Error::Errno(_) => Error::invalid(text()),
            _ if self.is_damage() => Error::damaged(text()),
            _ => self,
        }
    }
}
