//! The watermarks: how far the log is synced, and how far it is uploaded. They are stored in the
//! file `mark`, together with counters that cannot be derived from the log.
//!
//! The file is rewritten in place and never flushed. After a crash it may be behind the log, but it
//! is never ahead.

use std::sync::Arc;

use parking_lot::Mutex;

use super::arena::{Id, Position};
use super::dir::{StoreDir, StoreFile};
use super::frame::{self, Magic};
use crate::Result;
use crate::codec::Put;

const NAME: &str = "mark";
const MAGIC: &Magic = b"Vmrk";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Watermarks {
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

impl Watermarks {
    pub fn decode(bytes: &[u8], id: Id) -> Result<Option<Watermarks>> {
        let Some(mut body) = frame::body(bytes, MAGIC, id.seed())? else { return Ok(None) };
        Ok(Some(Watermarks {
            synced: Position::from_bits(body.u64()?),
            uploaded: Position::from_bits(body.u64()?),
            waiting_since: body.u64()?,
            duplicate_blocks: body.u64()?,
            duplicate_bytes: body.u64()?,
            dropped_bytes: body.u64()?,
        }))
    }

    /// `None` if the file is missing or damaged.
    pub fn load(top: &(dyn StoreDir + 'static), id: Id) -> Result<Option<Watermarks>> {
        // Read twice if need be, because the first read may have overlapped the server's write.
        let look = || Watermarks::decode(&top.read_small(NAME)?.unwrap_or_default(), id);
        look()?.map_or_else(look, |watermarks| Ok(Some(watermarks)))
    }

    fn encode(&self, id: Id) -> Vec<u8> {
        let positions = [self.synced.bits(), self.uploaded.bits(), self.waiting_since];
        let fields = positions.into_iter().chain([
            self.duplicate_blocks,
            self.duplicate_bytes,
            self.dropped_bytes,
        ]);
        frame::encode(MAGIC, id.seed(), |body| {
            for field in fields {
                body.put_u64(field);
            }
        })
    }
}

/// The watermarks of a store that is being served, and their file.
pub(crate) struct WatermarkFile {
    id: Id,
    file: Option<Arc<dyn StoreFile>>,
    now: Mutex<Watermarks>,
}

impl WatermarkFile {
    pub fn new(top: &(dyn StoreDir + 'static), id: Id, found: Option<Watermarks>) -> WatermarkFile {
        let now = found.unwrap_or_default();
        // Failing to open the file is no error. Recovery is only more careful when it finds no
        // watermarks.
        WatermarkFile { id, file: top.create(NAME).ok(), now: Mutex::new(now) }
    }

    /// Durably replaces the stored watermarks. The store must not be open.
    pub fn replace(top: &(dyn StoreDir + 'static), id: Id, watermarks: Watermarks) -> Result<()> {
        top.publish(NAME, |file| {
            file.write(0, &[&watermarks.encode(id)]).map_err(top.error_for(NAME))
        })
    }

    pub fn get(&self) -> Watermarks {
        *self.now.lock()
    }

    /// Changes the values in memory only. The next [`WatermarkFile::update`] writes them.
    pub fn count(&self, change: impl FnOnce(&mut Watermarks)) {
        change(&mut self.now.lock());
    }

    pub fn update(&self, change: impl FnOnce(&mut Watermarks)) {
        let mut now = self.now.lock();
        change(&mut now);
        if let Some(file) = &self.file {
            let _ = file.write(0, &[&now.encode(self.id)]);
        }
    }
}
