//! Telling a store what it must keep, and what it may forget. Not stable.
//!
//! A store keeps everything, unless a root is *released*. A collection then removes the blocks that only
//! released roots reach. A *hold* is a named set of blocks that are kept in any case, with all below them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{BlockType, Result, Score};

/// How a request changes a hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HoldChange {
    /// The blocks are added to it.
    Add,
    /// It becomes just these blocks, in one step. With none, it ends.
    Replace,
}

/// What became of a request to release roots.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Release {
    /// They are released, and can be collected once `grace` has passed.
    Done {
        /// For how long the release can be undone.
        grace: Duration,
        /// Whether the store then collects them by itself.
        automatic: bool,
    },
    /// This client may not release them. The text says why, and who can.
    Forbidden(String),
}

/// What scrubbing one arena found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scrubbed {
    /// How many arenas the store has. They are numbered from 0.
    pub arenas: u32,
    /// The bytes that were read.
    pub bytes: u64,
    /// The damage that was healed.
    pub healed: Vec<String>,
    /// The damage that remains.
    pub damaged: Vec<String>,
}

/// The state of a store's remote copy.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RemoteState {
    /// Where the copy is.
    pub url: String,
    /// Whether it is encrypted.
    pub encrypted: bool,
    /// Whether it is a directory on the store's own device.
    pub same_device: bool,
    /// The bytes that are synced and not yet uploaded.
    pub behind_bytes: u64,
    /// For how long the oldest of those have waited.
    pub behind_seconds: u64,
    /// Why uploads fail, if they do.
    pub trouble: Option<String>,
    /// The position of the first of the roots that were asked about that the copy has, with all below it.
    pub first_uploaded: Option<usize>,
}

/// The requests that a server which can collect takes. Each is durable when it returns.
pub trait Retention: Send + Sync {
    /// Changes the hold called `name`. All of `blocks` must have been synced. It fails, and changes nothing, if
    /// the store no longer has one of them with all that is below it.
    fn hold(&self, name: &str, blocks: &[(Score, BlockType)], change: HoldChange) -> Result<()>;

    /// Releases roots. Those that are released already, or that the store does not have, are passed over.
    fn release(&self, roots: &[Score]) -> Result<Release>;

    /// The bytes that the store takes, its remote arenas included.
    fn store_size(&self) -> Result<u64>;

    /// Verifies an arena, and heals its local and remote copies from each other. The remote's copy is
    /// read if `with_remote` is set, or if the local one is damaged. Blocks that stay damaged read as
    /// lost until a client writes them again. `None` if this client is not the store's owner.
    fn scrub(&self, arena: u32, with_remote: bool) -> Result<Option<Scrubbed>>;

    /// The state of the remote copy, if there is one. If that lacks the first of `roots`, an upload starts at once.
    fn remote_state(&self, _roots: &[Score]) -> Result<Option<RemoteState>> {
        Ok(None)
    }
}
