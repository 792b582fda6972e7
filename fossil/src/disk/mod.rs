//! The local disk: blocks with labels, each written once.
//!
//! Changes collect in memory, in the *open batch*. A commit cuts that batch off and makes it durable. A block
//! can be changed only in the batch and the epoch that allocated it. So nothing that a durable superblock
//! reaches is ever written again. No block is returned that does not match its label.

mod allocator;
mod commit;
mod label;
mod labels;
mod layout;
mod open;
mod read;
mod superblock;

use std::sync::Arc;

use hashbrown::HashMap;
use parking_lot::Mutex;
use ventistore::device::Device;
use ventistore::lru::ByteLru;
use ventistore::tree::Block;
use ventistore::{BlockType, Score};

use crate::error::{Errno, Error, Result};
use labels::{BlockCounts, Labels};

pub use allocator::{Allocator, Priority};
pub use commit::Batch;
pub use label::{BlockAddr, Closed, Epoch, Label, Ptr, is_local};
pub use layout::Layout;
pub use superblock::Superblock;

/// The device, with errors that name it.
pub struct Medium {
    device: Arc<dyn Device>,
    pub name: String,
    pub layout: Layout,
}

impl Medium {
    fn fault(&self, doing: &str, cause: std::io::Error) -> Error {
        let what = format!("{doing} {}", self.name);
        match cause.raw_os_error().map(Errno::from_raw) {
            Some(cause @ (Errno::ENOSPC | Errno::EDQUOT)) => Error::Full { what, cause },
            _ => ventistore::Error::io(what, cause).into(),
        }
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

/// Which snapshots will hold a new block. That decides the epochs in its label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    /// Those taken from now until it is released: a block of `/active`.
    Active,
    /// None: a block of the directories that list the snapshots.
    Catalog,
    /// Those of one epoch, alone. Repairs to a snapshot are made of these.
    Frozen(Epoch),
}

/// What a new block is to be.
#[derive(Clone, Copy)]
pub struct NewBlock {
    pub kind: BlockType,
    pub lifetime: Lifetime,
    pub priority: Priority,
    /// A score that Venti has an equal tree under.
    pub score: Option<Score>,
    /// Whether it is worth caching once it is written. File data is not: the kernel has it.
    pub hot: bool,
}

/// A block that is not yet on the disk.
#[derive(Clone)]
struct DirtyBlock {
    data: Block,
    tag: u32,
    epoch: Epoch,
    scored: bool,
    hot: bool,
}

struct Inner {
    labels: Labels,
    space: Allocator,
    /// The blocks of the open batch, and of the one being written.
    open: HashMap<BlockAddr, DirtyBlock>,
    writing: Arc<HashMap<BlockAddr, DirtyBlock>>,
    cache: ByteLru<Ptr, Block>,
    /// What the open batch gives up, once it is durable.
    closed: Vec<(BlockAddr, std::ops::Range<Epoch>)>,
    unpinned: Vec<Epoch>,
    /// The number that the open batch will commit under.
    commit: u64,
    epoch: Epoch,
    last_tag: u32,
    /// Whether neither superblock slot can hold part of a commit that an earlier mount did not finish.
    slots_are_ours: bool,
    /// Why nothing more may be written.
    failure: Option<String>,
    /// Whether the host refused the last request for space.
    host_full: bool,
    /// The size of the last request for blocks that could not be met.
    refused: u64,
}

/// Counts of blocks.
#[derive(Clone, Copy, Debug)]
pub struct DiskUsage {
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
    inner: Mutex<Inner>,
}

impl Inner {
    fn epoch_of(&self, lifetime: Lifetime) -> Epoch {
        match lifetime {
            Lifetime::Active => self.epoch,
            Lifetime::Catalog => Epoch::NEVER,
            Lifetime::Frozen(epoch) => epoch,
        }
    }

    /// The block, if it belongs to the open batch and to the epoch that new blocks of `lifetime` get.
    fn open_block(&mut self, ptr: Ptr, lifetime: Lifetime) -> Option<&mut DirtyBlock> {
        let epoch = self.epoch_of(lifetime);
        self.open.get_mut(&ptr.addr).filter(|dirty| dirty.tag == ptr.tag && dirty.epoch == epoch)
    }

    /// Asks the host for one more chunk.
    fn back_chunk(&mut self, medium: &Medium) -> bool {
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

    fn ensure(&mut self, medium: &Medium, blocks: u64, priority: Priority) -> Result<()> {
        if let Some(failure) = &self.failure {
            return Err(Error::Failed(failure.clone()));
        }
        while self.space.allocatable(Priority::Write) < blocks && self.back_chunk(medium) {}
        if self.space.allocatable(priority) < blocks {
            self.refused = blocks;
            let what = if self.host_full { "the file system that holds" } else { "the disk" };
            return Err(Error::Full {
                what: format!("{what} {}", medium.name),
                cause: Errno::ENOSPC,
            });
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

impl Disk {
    pub fn block_size(&self) -> usize {
        self.medium.layout.block_size
    }

    /// Fails unless `blocks` more can be allocated.
    pub fn ensure(&self, blocks: u64, priority: Priority) -> Result<()> {
        self.inner.lock().ensure(&self.medium, blocks, priority)
    }

    /// Adds `data`, which has the disk's block size, to the open batch.
    pub fn allocate(&self, data: Block, wanted: NewBlock) -> Result<Ptr> {
        debug_assert_eq!(data.len(), self.block_size());
        let inner = &mut *self.inner.lock();
        inner.ensure(&self.medium, 1, wanted.priority)?;
        let addr = inner.space.take_contiguous().or_else(|| {
            inner.back_chunk(&self.medium);
            inner.space.take_contiguous().or_else(|| inner.space.take_any())
        });
        let addr = addr.ok_or_else(|| Error::damaged("the count of free blocks is wrong"))?;
        debug_assert!(
            !inner.open.contains_key(&addr) && !inner.writing.contains_key(&addr),
            "{addr} is handed out twice"
        );
        debug_assert!(!wanted.score.is_some_and(is_local), "a label's score is a local pointer");
        inner.last_tag = inner.last_tag.checked_add(1).unwrap_or(1);
        let tag = inner.last_tag;
        let epoch = inner.epoch_of(wanted.lifetime);
        let commit = inner.commit;
        let frozen = matches!(wanted.lifetime, Lifetime::Frozen(_));
        let closed = frozen.then(|| Closed { epoch: Epoch(epoch.0.saturating_add(1)), commit });
        let NewBlock { kind, score, hot, .. } = wanted;
        inner
            .labels
            .set(addr, Some(&Label { kind, tag, epoch, commit, closed, checksum: 0, score }))?;
        inner.closed.extend(closed.map(|closed| (addr, epoch..closed.epoch)));
        inner.open.insert(addr, DirtyBlock { data, tag, epoch, scored: score.is_some(), hot });
        Ok(Ptr { addr, tag })
    }

    /// Whether the block may be changed in place.
    pub fn is_open(&self, ptr: Ptr, lifetime: Lifetime) -> bool {
        self.inner.lock().open_block(ptr, lifetime).is_some()
    }

    /// As [`Disk::is_open`], for a caller that will change the block's content. An open block loses its score.
    pub fn begin_change(&self, ptr: Ptr, lifetime: Lifetime) -> Result<bool> {
        let inner = &mut *self.inner.lock();
        let Some(dirty) = inner.open_block(ptr, lifetime) else { return Ok(false) };
        if std::mem::take(&mut dirty.scored) {
            let label = inner.label(&self.medium, ptr)?;
            inner.labels.set(ptr.addr, Some(&Label { score: None, ..label }))?;
        }
        Ok(true)
    }

    /// Changes a block that is new, or that [`Disk::begin_change`] allowed.
    pub fn edit<T>(&self, ptr: Ptr, change: impl FnOnce(&mut [u8]) -> T) -> Result<T> {
        match self.inner.lock().open.get_mut(&ptr.addr) {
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
        let inner = &mut *self.inner.lock();
        let label = inner.label(&self.medium, ptr)?;
        if label.closed.is_some() {
            return Err(Error::damaged(format!("{} has two parents", ptr.addr)));
        }
        let epochs = label.epoch..inner.epoch;
        if epochs.is_empty() {
            inner.cache.remove(&ptr);
            if inner.open.remove(&ptr.addr).is_some() {
                inner.space.free(ptr.addr);
                return inner.labels.set(ptr.addr, None);
            }
        }
        let closed = Some(Closed { epoch: inner.epoch, commit: inner.commit });
        inner.labels.set(ptr.addr, Some(&Label { closed, ..label }))?;
        inner.closed.push((ptr.addr, epochs));
        Ok(())
    }

    pub fn label(&self, ptr: Ptr) -> Result<Label> {
        self.inner.lock().label(&self.medium, ptr)
    }

    /// The Venti score for a pointer of either kind, if there is one.
    pub fn score_of(&self, score: Score) -> Option<Score> {
        Ptr::of(score).map_or(Some(score), |ptr| self.label(ptr).ok()?.score)
    }

    /// Notes, or takes back, that Venti has a block which is on the disk. A stale pointer is ignored.
    pub fn set_score(&self, ptr: Ptr, score: Option<Score>) -> Result<()> {
        debug_assert!(!score.is_some_and(is_local), "a label's score is a local pointer");
        let inner = &mut *self.inner.lock();
        match inner.label(&self.medium, ptr) {
            Ok(label) if label.score != score => {
                inner.labels.set(ptr.addr, Some(&Label { score, ..label }))
            }
            _ => Ok(()),
        }
    }

    /// The label of each block that is not free.
    pub fn in_use(&self) -> impl Iterator<Item = (BlockAddr, Result<Option<Label>>)> {
        let end = self.space(|space| space.blocks().min(space.chunks() * layout::CHUNK));
        (0..end).map(BlockAddr).filter_map(|addr| {
            let mut inner = self.inner.lock();
            (!inner.space.is_free(addr)).then(|| (addr, inner.labels.get(addr)))
        })
    }

    /// Frees a block whose label is damaged, after the commit that removed the last pointer to it.
    pub fn discard(&self, addr: BlockAddr) -> Result<()> {
        let inner = &mut *self.inner.lock();
        inner.closed.push((addr, inner.epoch..inner.epoch));
        inner.labels.set(addr, None)
    }

    /// Ends the epoch and returns it, pinned: its blocks stay as they are until [`Disk::unpin`].
    pub fn freeze(&self) -> Result<Epoch> {
        let inner = &mut *self.inner.lock();
        let epoch = inner.epoch;
        if epoch.0 + 1 == Epoch::NEVER.0 {
            return Err(Error::invalid(
                "the disk has run out of epochs; move to a new one with `flfmt -v`",
            ));
        }
        inner.space.pin(epoch);
        inner.epoch.0 += 1;
        Ok(epoch)
    }

    /// Adds a pin to an epoch that has one, or that the disk's own snapshots name.
    pub fn pin(&self, epoch: Epoch) {
        self.inner.lock().space.pin(epoch);
    }

    /// Takes away the pin of a reader.
    pub fn unpin(&self, epoch: Epoch) {
        self.inner.lock().space.unpin(&[epoch]);
    }

    /// Takes away the pin of a snapshot, once the open batch, which removes that snapshot, is durable.
    pub fn unpin_after_commit(&self, epoch: Epoch) {
        self.inner.lock().unpinned.push(epoch);
    }

    /// Says that every snapshot on the disk has been pinned.
    pub fn all_pinned(&self) {
        let space = &mut self.inner.lock().space;
        space.hold_all = false;
        space.sweep();
    }

    pub fn space<T>(&self, look: impl FnOnce(&Allocator) -> T) -> T {
        look(&self.inner.lock().space)
    }

    pub fn usage(&self) -> DiskUsage {
        let inner = self.inner.lock();
        let space = &inner.space;
        let BlockCounts { archived, unarchived } = inner.labels.counts;
        let blocks = space.blocks().into();
        let used = space.used();
        let host_full = inner.host_full;
        let available =
            if host_full { space.allocatable(Priority::Write) } else { space.available() };
        DiskUsage {
            blocks,
            used,
            available,
            archived,
            unarchived,
            host_full,
            refused: inner.refused,
        }
    }

    /// Makes use of a device that has become larger.
    pub fn grow(&self) -> Result<()> {
        let layout = self.medium.layout;
        let device = &self.medium.device;
        let blocks =
            layout.blocks_in(device.size().map_err(|e| self.medium.fault("measuring", e))?)?;
        let space = &mut self.inner.lock().space;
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
            let inner = &mut *self.inner.lock();
            let idle = inner.space.idle_chunk(spare).filter(|_| inner.failure.is_none());
            let Some(chunk) = idle else { return };
            let blocks = inner.space.range(chunk);
            let len = (blocks.len() * self.block_size()) as u64;
            self.medium.device.discard(self.medium.layout.block(BlockAddr(blocks.start)), len);
            inner.space.set_backed(chunk, false);
        }
    }

    /// Stops all further writing. The disk stays as the last commit left it.
    pub fn fail(&self, why: String) -> Error {
        Error::Failed(self.inner.lock().failure.get_or_insert(why).clone())
    }

    /// Fails with [`Error::Failed`] if writing has been stopped.
    pub fn check_writable(&self) -> Result<()> {
        self.inner.lock().failure.clone().map_or(Ok(()), |why| Err(Error::Failed(why)))
    }
}
