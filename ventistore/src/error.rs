//! What can go wrong between a program and its blocks.

use std::io;
use std::sync::Arc;

use crate::{BlockType, Score};

/// Words with which our server and Plan 9's say that a block is missing or damaged. A refusal
/// without any of them may be temporary, so no block is given up because of it.
const LOSS_WORDS: [&str; 7] = [
    "no block",
    "is damaged",
    "is missing",
    "corrupt",
    "mismatch",
    "sha1 wrong",
    "decompression of",
];

/// Our server starts the text of a temporary refusal with this. The cause follows, and may happen
/// to contain one of [`LOSS_WORDS`].
pub(crate) const TEMPORARY: &str = "the block cannot be read for now";

/// Our server ends a temporary refusal with this if the block is on its way over a slow link. Our
/// client then asks again.
pub(crate) const STILL_FETCHING: &str = "the download is still under way";

/// Our server says this of a block that a collection has removed.
pub(crate) const FORGOTTEN: &str = "it was forgotten, and a collection has removed it";

/// The meaning of a server's refusal, which the protocol carries only as text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// The server knows no block with this score and type.
    NotFound,
    /// The server had the block, and was told to forget it.
    Forgotten,
    /// The server cannot deliver the block, and will not until it is written again.
    Lost,
    /// Any other reason. The same request may succeed later.
    Other,
}

impl Refusal {
    /// The only place that interprets the text of a refused read.
    fn classify(text: &str) -> Refusal {
        if text.contains(TEMPORARY) {
            Refusal::Other
        } else if text.contains(FORGOTTEN) {
            Refusal::Forgotten
        } else if text.contains("no block with score") {
            Refusal::NotFound
        } else if LOSS_WORDS.iter().any(|words| text.contains(words)) {
            Refusal::Lost
        } else {
            Refusal::Other
        }
    }
}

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
    /// Not stable. An object of a store's remote is in cold storage, such as Glacier. It is not lost,
    /// but cannot be read until its owner has had it restored.
    #[error("{0}")]
    ColdStorage(String),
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
    /// These blocks are not in the cache, and the caller asked not to wait. Not stable.
    #[error("the operation would have to wait")]
    WouldBlock(Vec<(Score, BlockType)>),

    /// Not stable. The process that was waited for has been killed: see [`crate::interrupt`].
    #[error("the call was interrupted")]
    Interrupted,
}

impl Error {
    /// Whether a block is absent or wrong, rather than out of reach for now.
    pub fn is_loss(&self) -> bool {
        match self.refusal() {
            Some(refusal) => refusal != Refusal::Other,
            None => matches!(self, Error::Damaged(_)),
        }
    }

    /// Not stable. Whether a block is absent because a collection has removed it.
    pub fn is_forgotten(&self) -> bool {
        self.refusal() == Some(Refusal::Forgotten)
    }

    /// What the server meant, if this error is a refusal.
    pub(crate) fn refusal(&self) -> Option<Refusal> {
        if let Error::Refused(text) = self { Some(Refusal::classify(text)) } else { None }
    }

    /// Wraps a system error with what was being done. Not stable.
    pub fn io(what: impl ToString, cause: impl Into<io::Error>) -> Error {
        Error::Io { what: what.to_string(), cause: Arc::new(cause.into()) }
    }

    /// An [`Error::Damaged`] with this text. Not stable.
    pub fn damaged(what: impl ToString) -> Error {
        Error::Damaged(what.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refusals_are_told_apart() {
        for (text, meaning) in [
            ("Venti box: no block with score 12 and type 0", Refusal::NotFound),
            ("Venti box: arena 0000000000 is missing", Refusal::Lost),
            ("Venti box: the server is stopping", Refusal::Other),
            (&format!("Venti box: {TEMPORARY}: a header is missing"), Refusal::Other),
        ] {
            let error = Error::Refused(text.into());
            assert_eq!(error.refusal(), Some(meaning), "{text}");
            assert_eq!(error.is_loss(), meaning != Refusal::Other, "{text}");
        }
    }
}
