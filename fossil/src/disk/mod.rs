//! The local disk: labelled blocks, written once.
//!
//! A block can be changed only in the batch and the epoch that allocated it. Nothing that a durable
//! superblock reaches is ever written again, and no block is returned that does not match its label.

mod commit;
mod label;
mod labels;
mod layout;
mod open;
mod read;
mod space;
mod superblock;

use std::sync::Arc;

use hashbrown::HashMap;
use parking_lot::Mutex;
use vacfs::error::{Error, Result};
use ventistore::device::Device;
use ventistore::lru::ByteLru;
use ventistore::tree::Block;
use ventistore::{BlockType, Score};

pub use commit::Batch;
pub use label::{Addr, Closed, Epoch, Label, Ptr, is_local};
use labels::{Labels, Tally};
pub use layout::Layout;
pub use space::{Claim, Space};
pub use superblock::Superblock;

/// The device, with errors that name it.
pub struct Medium {
    device: Arc<dyn Device>,
    pub name: String,
    pub layout: Layout,
}

impl Medium {
    fn fault(&self, doing: &str, cause: std::io::Error) -> Error {
        ventistore::Error::io(format!("{doing} {}", self.name), cause).into()
    }

    fn read(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        self.device.read(offset, buf).map_err(|cause| {
            Error::damaged(format!("cannot read offset {offset} of {}: {cause}", self.name))
        })
    }

    fn write(&self, offset: u64, parts: &[&[u8]]) -> Result<()> {
        self.device.write(offset, parts).map_err(|cause| self.fault("writing", cause))
    }

    fn flush(&self) -> Result<()> {
        self.device.flush().map_err(|cause| self.fault("flushing", cause))
    }
}

/// Which snapshots will hold a new block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Life {
    /// Those taken from now until it is released: a block of `/active`.
    Active,
    /// None: a block of the directories that list the snapshots.
    Spine,
    /// Those of one epoch, alone. Repairs to a snapshot are made of these.
    Frozen(Epoch),
}

/// What a new block is to be.
#[derive(Clone, Copy)]
pub struct Wanted {
    pub kind: BlockType,
    pub life: Life,
    pub claim: Claim,
    /// A score that Venti has an equal tree under.
    pub score: Option<Score>,
    /// Whether it is worth caching once it is written. File data is not: the kernel has it.
    pub hot: bool,
}

/// A block that is not yet on the disk.
#[derive(Clone)]
struct Dirty {
    data: Block,
    tag: u32,
    epoch: Epoch,
    scored: bool,
    hot: bool,
}

struct Pool {
    labels: Labels,
    space: Space,
    /// The blocks of the open batch, and of the one being written.
    open: HashMap<Addr, Dirty>,
    writing: Arc<HashMap<Addr, Dirty>>,
    cache: ByteLru<Ptr, Block>,
    /// What the open batch gives up, once it is durable.
    closed: Vec<(Addr, std::ops::Range<Epoch>)>,
    unpinned: Vec<Epoch>,
    /// The number that the open batch will commit under.
    commit: u64,
    epoch: Epoch,
    last_tag: u32,
    /// Whether neither superblock slot can hold part of a commit that an earlier mount did not finish.
    slots_are_ours: bool,
    /// Why nothing more may be written.
    failure: Option<Error>,
    /// Whether the host refused the last request for space.
    host_full: bool,
    /// The size of the last request for blocks that could not be met.
    refused: u64,
}

/// Counts of blocks.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub blocks: u64,
    pub used: u64,
    /// What ordinary writes can have.
    pub available: u64,
    pub archived: u64,
    pub unarchived: u64,
    pub host_full: bool,
    pub refused: u64,
}

pub struct Disk {
    pub medium: Arc<Medium>,
    pool: Mutex<Pool>,
}

impl Pool {
    fn epoch_of(&self, life: Life) -> Epoch {
        match life {
            Life::Active => self.epoch,
            Life::Spine => Epoch::NEVER,
            Life::Frozen(epoch) => epoch,
        }
    }

    /// Asks the host for one more chunk.
    fn back(&mut self, medium: &Medium) -> bool {
        let Some(chunk) = self.space.unbacked_chunk() else { return false };
        let start = medium.layout.chunk(chunk);
        let len = medium.layout.size_of(self.space.range(chunk).end) - start;
        self.host_full = medium.device.reserve(start, len).is_err();
        if !self.host_full {
            if chunk == self.space.chunks() {
                self.labels.start_chunk(chunk);
            }
            self.space.set_backed(chunk, true);
        }
        !self.host_full
    }

    fn ensure(&mut self, medium: &Medium, blocks: u64, claim: Claim) -> Result<()> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        while self.space.at_hand(Claim::Grow) < blocks && self.back(medium) {}
        if self.space.at_hand(claim) < blocks {
            self.refused = blocks;
            let what = if self.host_full { "the file system that holds" } else { "the disk" };
            return Err(medium.fault(what, std::io::Error::from_raw_os_error(libc::ENOSPC)));
        }
        Ok(())
    }

    /// The label of a block that `ptr` rightly points to.
    fn label(&mut self, medium: &Medium, ptr: Ptr) -> Result<Label> {
        let label = if self.space.is_free(ptr.addr) { None } else { self.labels.get(ptr.addr)? };
        label.filter(|label| label.tag == ptr.tag).ok_or_else(|| {
            Error::damaged(format!("{} of {} is not the block pointed to", ptr.addr, medium.name))
        })
    }
}

/// Whether an error says that there is no room on the disk.
pub fn is_full(error: &Error) -> bool {
    matches!(error, Error::Store(_)) && error.errno() == vacfs::error::Errno::ENOSPC
}

impl Disk {
    pub fn block_size(&self) -> usize {
        self.medium.layout.block_size
    }

    /// Fails unless `blocks` more can be allocated.
    pub fn ensure(&self, blocks: u64, claim: Claim) -> Result<()> {
        self.pool.lock().ensure(&self.medium, blocks, claim)
    }

    /// Adds `data`, which has the disk's block size, to the open batch.
    pub fn allocate(&self, data: Block, wanted: Wanted) -> Result<Ptr> {
        debug_assert_eq!(data.len(), self.block_size());
        let pool = &mut *self.pool.lock();
        pool.ensure(&self.medium, 1, wanted.claim)?;
        let addr = pool.space.take(false).or_else(|| {
            pool.back(&self.medium);
            pool.space.take(false).or_else(|| pool.space.take(true))
        });
        let addr = addr.ok_or_else(|| Error::damaged("the count of free blocks is wrong"))?;
        pool.last_tag = pool.last_tag.checked_add(1).unwrap_or(1);
        let tag = pool.last_tag;
        let epoch = pool.epoch_of(wanted.life);
        let commit = pool.commit;
        let frozen = matches!(wanted.life, Life::Frozen(_));
        let closed = frozen.then(|| Closed { epoch: Epoch(epoch.0.saturating_add(1)), commit });
        let Wanted { kind, score, hot, .. } = wanted;
        pool.labels
            .set(addr, Some(&Label { kind, tag, epoch, commit, closed, checksum: 0, score }))?;
        pool.closed.extend(closed.map(|closed| (addr, epoch..closed.epoch)));
        pool.open.insert(addr, Dirty { data, tag, epoch, scored: score.is_some(), hot });
        Ok(Ptr { addr, tag })
    }

    /// Whether [`Disk::reopen`] would allow a change.
    pub fn is_open(&self, ptr: Ptr, life: Life) -> bool {
        let pool = self.pool.lock();
        pool.open.get(&ptr.addr).is_some_and(|d| d.tag == ptr.tag && d.epoch == pool.epoch_of(life))
    }

    /// Whether the block may be changed in place. Unless `keep_score`, it then loses its score.
    pub fn reopen(&self, ptr: Ptr, life: Life, keep_score: bool) -> Result<bool> {
        let pool = &mut *self.pool.lock();
        let epoch = pool.epoch_of(life);
        let open = pool.open.get_mut(&ptr.addr).filter(|d| d.tag == ptr.tag && d.epoch == epoch);
        let Some(dirty) = open else { return Ok(false) };
        if !keep_score && std::mem::take(&mut dirty.scored) {
            let label = pool.label(&self.medium, ptr)?;
            pool.labels.set(ptr.addr, Some(&Label { score: None, ..label }))?;
        }
        Ok(true)
    }

    /// Changes a block that is new, or that [`Disk::reopen`] allowed.
    pub fn edit<T>(&self, ptr: Ptr, change: impl FnOnce(&mut [u8]) -> T) -> Result<T> {
        match self.pool.lock().open.get_mut(&ptr.addr) {
            Some(dirty) if dirty.tag == ptr.tag => Ok(change(Arc::make_mut(&mut dirty.data))),
            _ => Err(Error::damaged(format!("{} was to be changed, but is not open", ptr.addr))),
        }
    }

    /// Says that the live tree no longer points to a block. One whose label is damaged stays in use
    /// until `flchk --repair`, so that a damaged file can be deleted.
    pub fn release(&self, ptr: Ptr) {
        if let Err(error) = self.close(ptr) {
            tracing::warn!("{error}; `flchk --repair` will free it");
        }
    }

    fn close(&self, ptr: Ptr) -> Result<()> {
        let pool = &mut *self.pool.lock();
        let label = pool.label(&self.medium, ptr)?;
        if label.closed.is_some() {
            return Err(Error::damaged(format!("{} has two parents", ptr.addr)));
        }
        let epochs = label.epoch..pool.epoch;
        if epochs.is_empty() {
            pool.cache.remove(&ptr);
            if pool.open.remove(&ptr.addr).is_some() {
                pool.space.free(ptr.addr);
                return pool.labels.set(ptr.addr, None);
            }
        }
        let closed = Some(Closed { epoch: pool.epoch, commit: pool.commit });
        pool.labels.set(ptr.addr, Some(&Label { closed, ..label }))?;
        pool.closed.push((ptr.addr, epochs));
        Ok(())
    }

    pub fn label(&self, ptr: Ptr) -> Result<Label> {
        self.pool.lock().label(&self.medium, ptr)
    }

    /// The Venti score for a pointer of either kind, if there is one.
    pub fn score_of(&self, score: Score) -> Option<Score> {
        Ptr::of(score).map_or(Some(score), |ptr| self.label(ptr).ok()?.score)
    }

    /// Notes, or takes back, that Venti has a block which is on the disk. A stale pointer is ignored.
    pub fn note(&self, ptr: Ptr, score: Option<Score>) -> Result<()> {
        let pool = &mut *self.pool.lock();
        match pool.label(&self.medium, ptr) {
            Ok(label) if label.score != score => {
                pool.labels.set(ptr.addr, Some(&Label { score, ..label }))
            }
            _ => Ok(()),
        }
    }

    /// The label of each block that is not free.
    pub fn in_use(&self) -> impl Iterator<Item = (Addr, Result<Option<Label>>)> {
        let end = self.space(|space| space.blocks().min(space.chunks() * layout::CHUNK));
        (0..end).map(Addr).filter_map(|addr| {
            let mut pool = self.pool.lock();
            (!pool.space.is_free(addr)).then(|| (addr, pool.labels.get(addr)))
        })
    }

    /// Frees a block whose label is illegible, after the commit that removed the last pointer to it.
    pub fn discard(&self, addr: Addr) -> Result<()> {
        let pool = &mut *self.pool.lock();
        pool.closed.push((addr, pool.epoch..pool.epoch));
        pool.labels.set(addr, None)
    }

    /// Ends the epoch and returns it, pinned: its blocks stay as they are until [`Disk::unpin`].
    pub fn freeze(&self) -> Result<Epoch> {
        let pool = &mut *self.pool.lock();
        let epoch = pool.epoch;
        if epoch.0 + 1 == Epoch::NEVER.0 {
            return Err(Error::invalid(
                "the disk has run out of epochs; move to a new one with `flfmt -v`",
            ));
        }
        pool.space.pin(epoch);
        pool.epoch.0 += 1;
        Ok(epoch)
    }

    /// Adds a pin to an epoch that has one, or that the disk's own snapshots name.
    pub fn pin(&self, epoch: Epoch) {
        self.pool.lock().space.pin(epoch);
    }

    /// Takes away a pin. One that stands for a `stored` snapshot lasts until the open batch is durable.
    pub fn unpin(&self, epoch: Epoch, stored: bool) {
        let mut pool = self.pool.lock();
        if stored { pool.unpinned.push(epoch) } else { pool.space.unpin(&[epoch]) }
    }

    /// Says that every snapshot on the disk has been pinned.
    pub fn all_pinned(&self) {
        let space = &mut self.pool.lock().space;
        space.hold_all = false;
        space.sweep();
    }

    pub fn space<T>(&self, look: impl FnOnce(&Space) -> T) -> T {
        look(&self.pool.lock().space)
    }

    pub fn usage(&self) -> Usage {
        let pool = self.pool.lock();
        let space = &pool.space;
        let Tally { archived, unarchived } = pool.labels.tally;
        let blocks = space.blocks().into();
        let used = space.used();
        let host_full = pool.host_full;
        let available = if host_full { space.at_hand(Claim::Grow) } else { space.available() };
        Usage { blocks, used, available, archived, unarchived, host_full, refused: pool.refused }
    }

    /// Makes use of a device that has become larger.
    pub fn grow(&self) -> Result<()> {
        let layout = self.medium.layout;
        let device = &self.medium.device;
        let blocks =
            layout.blocks_in(device.size().map_err(|e| self.medium.fault("measuring", e))?)?;
        let space = &mut self.pool.lock().space;
        if blocks <= space.blocks() {
            return Ok(());
        }
        if let Some(chunk) = space.short_chunk() {
            let start = layout.chunk(chunk);
            let end = layout.size_of(blocks).min(layout.chunk(chunk + 1));
            device.reserve(start, end - start).map_err(|e| self.medium.fault("growing", e))?;
        }
        space.grow(blocks);
        Ok(())
    }

    /// Gives empty chunks back to the host, as long as `spare` blocks stay at hand.
    pub fn trim(&self, spare: u64) {
        loop {
            let pool = &mut *self.pool.lock();
            let idle = pool.space.idle_chunk(spare).filter(|_| pool.failure.is_none());
            let Some(chunk) = idle else { return };
            let blocks = pool.space.range(chunk);
            let len = (blocks.len() * self.block_size()) as u64;
            self.medium.device.discard(self.medium.layout.block(Addr(blocks.start)), len);
            pool.space.set_backed(chunk, false);
        }
    }

    /// Stops all further writing. The disk stays as the last commit left it.
    pub fn fail(&self, why: Error) {
        self.pool.lock().failure.get_or_insert(why);
    }

    pub fn failure(&self) -> Option<Error> {
        self.pool.lock().failure.clone()
    }
}
