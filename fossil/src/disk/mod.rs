//! The local disk: blocks with labels, each written once.
//!
//! Changes collect in memory, in the *open batch*. A commit cuts that batch off and makes it durable. A block
//! can be changed only in the batch and the epoch that allocated it. So nothing that a durable superblock
//! reaches is ever written again. No block is returned that does not match its label.

mod allocator;
mod cache;
mod commit;
mod forward;
mod holds;
mod label;
mod labels;
mod layout;
mod open;
mod read;
mod recency;
mod shared;
mod superblock;
mod usage;
mod verify;
mod wipe;

use std::sync::{Arc, OnceLock};

use cache::CacheIndex;
use forward::ForwardTable;
use hashbrown::HashMap;
use holds::Holds;
use parking_lot::Mutex;
use recency::UseClock;
use shared::SharedIndex;
use ventistore::device::Device;
use ventistore::lru::ByteLru;
use ventistore::tree::Block;
use ventistore::{BlockType, Score, nowait};

use crate::error::{Errno, Error, Result};
use crate::wakeup::Wakeup;
use labels::Labels;

pub use allocator::{Allocator, Priority};
pub use cache::Reuse;
pub use commit::Batch;
pub use forward::HeldArchived;
#[cfg(any(test, feature = "fuzz"))]
pub use forward::decode_page as decode_forward_page;
pub use label::{BlockAddr, Closed, Epoch, Label, Ptr, Tick, is_local, is_remote};
pub use layout::{Layout, VERSION};
pub use superblock::Superblock;
pub use usage::DiskUsage;
pub use verify::Verdict;

/// The device, with errors that name it.
pub struct Medium {
    device: Arc<dyn Device>,
    pub name: String,
    pub layout: Layout,
    host_has_room: OnceLock<Box<dyn Fn() -> bool + Send + Sync>>,
}

impl Medium {
    fn new(device: Arc<dyn Device>, name: &str, layout: Layout) -> Medium {
        Medium { device, name: name.into(), layout, host_has_room: OnceLock::new() }
    }

    pub fn host_has_room(&self) -> bool {
        self.host_has_room.get().is_none_or(|has_room| has_room())
    }

    fn fault(&self, doing: &str, cause: std::io::Error) -> Error {
        let what = format!("{doing} {}", self.name);
        match cause.raw_os_error().map(Errno::from_raw) {
            Some(cause @ (Errno::ENOSPC | Errno::EDQUOT)) => Error::Full { what, cause, blocks: 0 },
            _ => ventistore::Error::io(what, cause).into(),
        }
    }

    fn read(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        self.device.read(offset, buf).map_err(|cause| {
            Error::damaged(format!("cannot read offset {offset} of {}: {cause}", self.name))
        })
    }

    /// As [`Medium::read`], for a caller that holds no lock of the disk and can be repeated.
    fn read_blocks(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        match nowait::avoids_disk().then(|| self.device.try_read(offset, buf)) {
            Some(Ok(true)) => Ok(()),
            Some(Ok(false)) => Err(Error::WouldBlock(Vec::new())),
            _ => self.read(offset, buf),
        }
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
    /// When its content was last used, if not now.
    pub used: Option<Tick>,
    /// Whether it is worth keeping in memory once it is written. File data is not: the kernel has it.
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
    holds: Holds,
    cache: CacheIndex,
    shared: SharedIndex,
    forwards: ForwardTable,
    clock: UseClock,
    /// The blocks of the open batch, and of the one being written.
    open: HashMap<BlockAddr, DirtyBlock>,
    writing: Arc<HashMap<BlockAddr, DirtyBlock>>,
    /// Blocks that are on the disk, and have been read or written lately.
    memory: ByteLru<Ptr, Block>,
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
    read_only: bool,
}

pub struct Disk {
    pub medium: Arc<Medium>,
    /// Woken when there is something to commit.
    pub commit_wakeup: Wakeup,
    /// Woken when room should be made, or when more can be made than before.
    pub space_wakeup: Wakeup,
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
        while self.space.unused() < blocks && self.back_chunk(medium) {}
        if self.space.allocatable(priority) < blocks {
            let what = if self.host_full { "the file system that holds" } else { "the disk" };
            return Err(Error::Full {
                what: format!("{what} {}", medium.name),
                cause: Errno::ENOSPC,
                blocks,
            });
        }
        Ok(())
    }

    /// Whether what is not needed for a commit may be written: cached blocks, and the ticks in labels.
    fn may_cache(&self) -> bool {
        !self.read_only && self.failure.is_none()
    }

    /// A pointer with a new tag.
    fn new_ptr(&mut self, addr: BlockAddr) -> Ptr {
        loop {
            self.last_tag = self.last_tag.checked_add(1).unwrap_or(1);
            let ptr = Ptr { addr, tag: self.last_tag };
            if self.forwards.get(ptr).is_none() {
                return ptr;
            }
        }
    }

    fn take_block(&mut self, medium: &Medium) -> Option<BlockAddr> {
        if let Some(addr) = self.space.take_contiguous() {
            return Some(addr);
        }
        self.back_chunk(medium);
        let mut found = self.space.take_contiguous().or_else(|| self.space.take_any());
        while found.is_none() && self.space.cached > 0 {
            self.drop_some_cached();
            found = self.space.take_any();
        }
        found
    }

    fn allocate(&mut self, medium: &Medium, data: Block, wanted: NewBlock) -> Result<Ptr> {
        let NewBlock { kind, lifetime, priority, score, used, hot } = wanted;
        debug_assert_eq!(data.len(), medium.layout.block_size);
        debug_assert!(!score.is_some_and(is_local), "a label's score is a local pointer");
        self.ensure(medium, 1, priority)?;
        let addr = self
            .take_block(medium)
            .ok_or_else(|| Error::damaged("the count of free blocks is wrong"))?;
        debug_assert!(
            !self.open.contains_key(&addr)
                && !self.writing.contains_key(&addr)
                && !self.cache.holds(addr),
            "{addr} is handed out twice"
        );
        let ptr = self.new_ptr(addr);
        let epoch = self.epoch_of(lifetime);
        let commit = self.commit;
        let frozen = matches!(lifetime, Lifetime::Frozen(_));
        let closed = frozen.then(|| Closed { epoch: Epoch(epoch.0.saturating_add(1)), commit });
        let used = used.unwrap_or_else(|| self.count_use());
        let label = Label {
            kind,
            tag: ptr.tag,
            epoch,
            commit,
            closed,
            reopened: None,
            used,
            checksum: 0,
            score,
            shared: false,
        };
        self.labels.set(addr, Some(&label))?;
        self.closed.extend(label.epochs().map(|epochs| (addr, epochs)));
        self.open
            .insert(addr, DirtyBlock { data, tag: ptr.tag, epoch, scored: score.is_some(), hot });
        Ok(ptr)
    }

    fn close(&mut self, medium: &Medium, ptr: Ptr) -> Result<()> {
        let label = self.label(medium, ptr)?;
        if label.closed.is_some() {
            return Err(Error::damaged(format!("{} has two parents", ptr.addr)));
        }
        let epochs = label.epoch..self.epoch;
        if epochs.is_empty() {
            self.memory.remove(&ptr);
            if self.open.remove(&ptr.addr).is_some() {
                self.space.free(ptr.addr);
                return self.labels.set(ptr.addr, None);
            }
        }
        let closed = Some(Closed { epoch: self.epoch, commit: self.commit });
        self.labels.set(ptr.addr, Some(&Label { closed, ..label }))?;
        self.closed.push((ptr.addr, epochs));
        Ok(())
    }

    /// A block is held only once its closing is durable, so its label can forget the commit that closed it.
    fn reopenable(&mut self, medium: &Medium, ptr: Ptr) -> Option<(Label, std::ops::Range<Epoch>)> {
        let label = self.label(medium, ptr).ok().filter(|label| label.kind == BlockType::DATA)?;
        let epochs = label.epochs().filter(|epochs| self.holds.is_held(ptr.addr, epochs))?;
        self.forwards.get(ptr).is_none().then_some((label, epochs))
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
        let inner = &mut *self.inner.lock();
        self.wake_if_short(inner);
        inner.allocate(&self.medium, data, wanted)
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
        if let Err(error) = self.inner.lock().close(&self.medium, ptr) {
            tracing::warn!("{error}; `flchk --repair` will free it");
        }
    }

    /// Takes a held block of file data back into `/active`, where the caller must point to it in the same batch.
    /// False if it is no such block: it may be in `/active` already, or forwarded.
    pub fn reopen(&self, ptr: Ptr) -> Result<bool> {
        let inner = &mut *self.inner.lock();
        let Some((label, epochs)) = inner.reopenable(&self.medium, ptr) else { return Ok(false) };
        let reopened = Label {
            commit: inner.commit,
            closed: None,
            reopened: Some(epochs.end),
            used: inner.count_use(),
            ..label
        };
        inner.labels.set(ptr.addr, Some(&reopened))?;
        Ok(inner.holds.remove(ptr.addr, &epochs))
    }

    /// Whether [`Disk::reopen`] would take the block now.
    pub fn can_reopen(&self, ptr: Ptr) -> bool {
        self.inner.lock().reopenable(&self.medium, ptr).is_some()
    }

    pub fn label(&self, ptr: Ptr) -> Result<Label> {
        self.inner.lock().label(&self.medium, ptr)
    }

    /// The Venti score for a pointer of either kind, if there is one.
    pub fn score_of(&self, score: Score) -> Option<Score> {
        let Some(ptr) = Ptr::of(score) else { return Some(score) };
        let inner = &mut *self.inner.lock();
        let forwarded = inner.forwards.get(ptr).map(|forward| forward.score);
        forwarded.or_else(|| inner.label(&self.medium, ptr).ok()?.score)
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

    /// The label of each block that is neither free nor cached.
    pub fn in_use(&self) -> impl Iterator<Item = (BlockAddr, Result<Option<Label>>)> {
        let end = self.space(|space| space.blocks().min(space.chunks() * layout::CHUNK));
        (0..end).map(BlockAddr).filter_map(|addr| {
            let mut inner = self.inner.lock();
            (!inner.space.is_free(addr) && !inner.cache.holds(addr))
                .then(|| (addr, inner.labels.get(addr)))
        })
    }

    /// Frees a block whose label is damaged, after the commit that removed the last pointer to it.
    pub fn discard(&self, addr: BlockAddr) -> Result<()> {
        let inner = &mut *self.inner.lock();
        inner.closed.push((addr, inner.epoch..inner.epoch));
        inner.labels.set(addr, None)
    }

    /// Ends the epoch and returns it, with a reader's pin. Its blocks can be read until [`Disk::unpin_reader`].
    pub fn freeze(&self) -> Result<Epoch> {
        let inner = &mut *self.inner.lock();
        let epoch = inner.epoch;
        if epoch.0 + 1 == Epoch::NEVER.0 {
            return Err(Error::invalid(
                "the disk has run out of epochs; move to a new one with `flfmt -v`",
            ));
        }
        inner.holds.add_reader(epoch);
        inner.epoch.0 += 1;
        Ok(epoch)
    }

    /// Adds a snapshot's pin to an epoch that has a pin, or that a snapshot on the disk names.
    pub fn pin(&self, epoch: Epoch) {
        self.inner.lock().holds.pin(epoch);
    }

    /// Adds a reader's pin to an epoch that has a pin.
    pub fn pin_reader(&self, epoch: Epoch) {
        self.inner.lock().holds.add_reader(epoch);
    }

    pub fn unpin_reader(&self, epoch: Epoch) {
        let inner = &mut *self.inner.lock();
        inner.holds.remove_reader(&mut inner.space, epoch);
    }

    /// Takes away the pin of a snapshot, once the open batch, which removes that snapshot, is durable.
    pub fn unpin_after_commit(&self, epoch: Epoch) {
        self.inner.lock().unpinned.push(epoch);
    }

    /// Says that every snapshot on the disk has been pinned.
    pub fn all_pinned(&self) {
        let inner = &mut *self.inner.lock();
        inner.holds.complete = true;
        inner.holds.sweep(&mut inner.space);
    }

    pub fn holds<T>(&self, look: impl FnOnce(&Holds) -> T) -> T {
        look(&self.inner.lock().holds)
    }

    pub fn space<T>(&self, look: impl FnOnce(&Allocator) -> T) -> T {
        look(&self.inner.lock().space)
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
