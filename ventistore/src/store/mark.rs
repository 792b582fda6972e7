//! A note of how far the log is known to be safe, and counters that the log cannot tell.
//!
//! It is rewritten in place and never flushed, so it may be behind, but is never ahead.

use std::sync::Arc;

use parking_lot::Mutex;

use super::arena::{Id, Position};
use super::folder::{Folder, Segment};
use super::frame::{self, Magic};
use crate::Result;
use crate::codec::Put;

const NAME: &str = "mark";
const MAGIC: &Magic = b"Vmrk";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Mark {
    /// All before this was flushed.
    pub synced: Position,
    /// All before this is in the remote copy.
    pub uploaded: Position,
    /// When the oldest block that is not in the remote copy was synced, or 0.
    pub waiting_since: u64,
    pub duplicate_blocks: u64,
    pub duplicate_bytes: u64,
    /// The length of the arenas that are no longer here.
    pub dropped_bytes: u64,
}

impl Mark {
    pub fn decode(bytes: &[u8], id: Id) -> Result<Option<Mark>> {
        let Some(mut body) = frame::body(bytes, MAGIC, id.seed())? else { return Ok(None) };
        Ok(Some(Mark {
            synced: Position::from_bits(body.u64()?),
            uploaded: Position::from_bits(body.u64()?),
            waiting_since: body.u64()?,
            duplicate_blocks: body.u64()?,
            duplicate_bytes: body.u64()?,
            dropped_bytes: body.u64()?,
        }))
    }

    /// `None` if the mark is missing or damaged.
    pub fn load(top: &(dyn Folder + 'static), id: Id) -> Result<Option<Mark>> {
        // A second look gets past a read that overlapped the server's write.
        let look = || Mark::decode(&top.read_small(NAME)?.unwrap_or_default(), id);
        look()?.map_or_else(look, |mark| Ok(Some(mark)))
    }

    fn encode(&self, id: Id) -> Vec<u8> {
        let positions = [self.synced.bits(), self.uploaded.bits(), self.waiting_since];
        let fields = positions.into_iter().chain([
            self.duplicate_blocks,
            self.duplicate_bytes,
            self.dropped_bytes,
        ]);
        frame::encode(MAGIC, id.seed(), |body| fields.for_each(|field| body.put_u64(field)))
    }
}

/// The mark of a store that is being served.
pub(crate) struct Marker {
    id: Id,
    file: Option<Arc<dyn Segment>>,
    now: Mutex<Mark>,
}

impl Marker {
    pub fn new(top: &(dyn Folder + 'static), id: Id, found: Option<Mark>) -> Marker {
        let now = found.unwrap_or_default();
        // Recovery is more careful with no mark than with an old one, so nothing here may fail it.
        Marker { id, file: top.create(NAME).ok(), now: Mutex::new(now) }
    }

    /// Durably puts `mark` in place of the stored one, before the store is opened.
    pub fn replace(top: &(dyn Folder + 'static), id: Id, mark: Mark) -> Result<()> {
        top.publish(NAME, |file| file.write(0, &[&mark.encode(id)]).map_err(top.blame(NAME)))
    }

    pub fn get(&self) -> Mark {
        *self.now.lock()
    }

    /// Changes the mark in memory only.
    pub fn count(&self, change: impl FnOnce(&mut Mark)) {
        change(&mut self.now.lock());
    }

    pub fn update(&self, change: impl FnOnce(&mut Mark)) {
        let mut now = self.now.lock();
        change(&mut now);
        if let Some(file) = &self.file {
            let _ = file.write(0, &[&now.encode(self.id)]);
        }
    }
}
