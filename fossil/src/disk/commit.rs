//! The commit protocol: write new blocks and labels, flush, write the other superblock slot, flush, and
//! only then free what the batch gave up. Writers fill the next batch meanwhile.

use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashMap;
use ventistore::tree::Block;

use super::labels::PER_PAGE;
use super::{BlockAddr, DirtyBlock, Disk, Epoch, Label, Layout, Ptr, Superblock, VERSION};
use crate::error::{Error, Result};

/// The most blocks in one write. The device can start on one while the next is copied.
const RUN: usize = 256;

/// All that changed between two cuts. One batch at a time may be between its cut and its end.
pub struct Batch {
    blocks: Arc<HashMap<BlockAddr, DirtyBlock>>,
    closed: Vec<(BlockAddr, Range<Epoch>)>,
    unpinned: Vec<Epoch>,
    superblock: Superblock,
}

impl Disk {
    /// The memory that the open batch takes.
    pub fn backlog(&self) -> usize {
        let inner = self.inner.lock();
        let lists = size_of_val(&inner.closed[..]) + size_of_val(&inner.unpinned[..]);
        inner.open.len() * self.block_size() + inner.labels.dirty_bytes() + lists
    }

    /// Ends the open batch. The caller sees to it that the trees under `state` are consistent, and do not
    /// change during the call.
    pub fn cut(&self, state: Vec<u8>) -> Batch {
        let inner = &mut *self.inner.lock();
        let commit = inner.commit;
        let epoch = inner.epoch;
        let space = &inner.space;
        let superblock = Superblock {
            version: VERSION,
            commit,
            epoch,
            blocks: space.blocks(),
            chunks: space.chunks(),
            state,
        };
        debug_assert!(
            inner.writing.is_empty(),
            "a batch is cut while the one before is not durable"
        );
        inner.commit += 1;
        inner.writing = Arc::new(std::mem::take(&mut inner.open));
        let closed = std::mem::take(&mut inner.closed);
        let unpinned = std::mem::take(&mut inner.unpinned);
        Batch { blocks: inner.writing.clone(), closed, unpinned, superblock }
    }

    /// Makes a batch durable. If the host had no room for it, the same batch may be tried again. Any
    /// other failure ends all writing. A second flush could not be trusted, because Linux drops the pages
    /// that it failed to write.
    pub fn commit(&self, batch: &Batch) -> Result<()> {
        self.check_writable()?;
        let fatal = |error: Error| {
            tracing::error!(
                "{error}; nothing more will be written until the disk is mounted again"
            );
            // Whatever the cause, waiting for space will not help.
            self.fail(format!("{error}; mend that, then mount the disk again"));
            error
        };
        let slot = batch.superblock.encode().map_err(fatal)?;
        let offset = Layout::superblock(batch.superblock.commit);
        // A power cut may have left a torn superblock in this slot. The sectors that it lacks can be equal
        // to ours. If a second cut let only those through, the torn superblock would become whole, although
        // its blocks have been reused by then. So the first commit of a mount zeroes the slot.
        if !self.inner.lock().slots_are_ours {
            match self.medium.write(offset, &[&vec![0; slot.len()]]) {
                Err(error) if error.is_full() => return Err(error),
                other => other.and_then(|()| self.medium.flush()).map_err(fatal)?,
            }
            self.inner.lock().slots_are_ours = true;
        }
        match self.write_blocks(batch).and_then(|()| self.write_labels()) {
            Err(error) if error.is_full() => return Err(error),
            other => other.map_err(fatal)?,
        }
        self.medium.flush().map_err(fatal)?;
        self.medium.write(offset, &[&slot]).map_err(fatal)?;
        self.medium.flush().map_err(fatal)?;

        let inner = &mut *self.inner.lock();
        inner.labels.written();
        for (&addr, dirty) in
            std::mem::take(&mut inner.writing).iter().filter(|(_, dirty)| dirty.hot)
        {
            inner.memory.insert(Ptr { addr, tag: dirty.tag }, dirty.data.clone(), dirty.data.len());
        }
        inner.holds.unpin(&mut inner.space, &batch.unpinned);
        for (addr, epochs) in &batch.closed {
            inner.holds.retire(&mut inner.space, *addr, epochs.clone());
        }
        inner.space.assert_consistent();
        Ok(())
    }

    fn write_blocks(&self, batch: &Batch) -> Result<()> {
        let mut blocks: Vec<_> = batch.blocks.iter().map(|(&addr, dirty)| (addr, dirty)).collect();
        blocks.sort_unstable_by_key(|(addr, _)| *addr);
        let layout = self.medium.layout;
        self.write_runs(blocks.iter().map(|(addr, dirty)| (layout.block(*addr), &dirty.data)))?;
        for group in blocks.chunks(PER_PAGE as usize) {
            let ptr = |&(addr, dirty): &(BlockAddr, &DirtyBlock)| Ptr { addr, tag: dirty.tag };
            let sums: Vec<_> = group
                .iter()
                .map(|block| (ptr(block), ptr(block).checksum(&block.1.data)))
                .collect();
            let mut inner = self.inner.lock();
            for (ptr, checksum) in sums {
                let label = inner.label(&self.medium, ptr)?;
                inner.labels.set(ptr.addr, Some(&Label { checksum, ..label }))?;
            }
        }
        Ok(())
    }

    fn write_labels(&self) -> Result<()> {
        let pages = self.inner.lock().labels.start_writing();
        let offset = |number: u32| self.medium.layout.label(BlockAddr(number * PER_PAGE));
        self.write_runs(pages.iter().map(|(number, page)| (offset(*number), page)))
    }

    /// Writes pieces that come in order of offset, neighbours in one call.
    fn write_runs<'a>(&self, pieces: impl Iterator<Item = (u64, &'a Block)>) -> Result<()> {
        let pieces: Vec<_> = pieces.collect();
        let runs = pieces.chunk_by(|a, b| a.0 + a.1.len() as u64 == b.0);
        for run in runs.flat_map(|run| run.chunks(RUN)) {
            let parts: Vec<&[u8]> = run.iter().map(|(_, piece)| &piece[..]).collect();
            self.medium.write(run[0].0, &parts)?;
            if run.len() > RUN / 4 {
                self.medium.device.begin_flush(run[0].0, (run.len() * parts[0].len()) as u64);
            }
        }
        Ok(())
    }
}
