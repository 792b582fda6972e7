//! What can go wrong between a program and its blocks.

use std::io;
use std::sync::Arc;

use crate::{BlockType, Score};

/// The result of an operation on blocks.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure to read or store blocks.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Stored or received bytes are not what they must be. The text names the place.
    #[error("{0}")]
    Damaged(String),
    /// The server answered, and the answer was no.
    #[error("{0}")]
    Refused(String),
    /// The server did not answer in time. The text names its address.
    #[error("{0}")]
    Unreachable(String),
    /// The server holds other bytes under these scores, and kept those.
    #[error("SHA-1 collision: Venti holds different data under the score of {} block(s)", .0.len())]
    Collision(Vec<Score>),
    /// A request, setting or argument makes no sense. The text says what would.
    #[error("{0}")]
    Invalid(String),
    /// The operating system failed a call.
    #[error("{what}: {cause}")]
    Io {
        /// What was being done, and to which file.
        what: String,
        /// The system's error.
        cause: Arc<io::Error>,
    },
    /// These blocks are not at hand, and the caller asked not to wait.
    #[doc(hidden)]
    #[error("the operation would have to wait")]
    WouldBlock(Vec<(Score, BlockType)>),
}

impl Error {
    /// Wraps a system error with what was being done.
    #[doc(hidden)]
    pub fn io(what: impl ToString, cause: impl Into<io::Error>) -> Error {
        Error::Io { what: what.to_string(), cause: Arc::new(cause.into()) }
    }

    #[doc(hidden)]
    pub fn damaged(what: impl ToString) -> Error {
        Error::Damaged(what.to_string())
    }
}
