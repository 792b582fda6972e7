//! The commit protocol: write new blocks and labels, flush, write the other superblock slot, flush, and
//! only then free what the batch gave up. Writers fill the next batch meanwhile.

use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashMap;
use vacfs::error::{Error, Result};
use ventistore::tree::Block;

use super::labels::PER_PAGE;
use super::{Addr, Dirty, Disk, Epoch, Label, Layout, Ptr, Superblock};

/// The most blocks in one write. The device can start on one while the next is copied.
const RUN: usize = 256;

/// All that changed between two cuts. One batch at a time may be between its cut and its end.
pub struct Batch {
    blocks: Arc<HashMap<Addr, Dirty>>,
    closed: Vec<(Addr, Range<Epoch>)>,
    unpinned: Vec<Epoch>,
    superblock: Superblock,
}

impl Disk {
    /// The memory that the open batch takes.
    pub fn backlog(&self) -> usize {
        let pool = self.pool.lock();
        let lists = size_of_val(&pool.closed[..]) + size_of_val(&pool.unpinned[..]);
        pool.open.len() * self.block_size() + pool.labels.dirty_bytes() + lists
    }

    /// Ends the open batch. The caller sees to it that the trees under `state` are consistent, and do not
    /// change during the call.
    pub fn cut(&self, state: Vec<u8>) -> Batch {
        let pool = &mut *self.pool.lock();
        let commit = pool.commit;
        let epoch = pool.epoch;
        let space = &pool.space;
        let superblock =
            Superblock { commit, epoch, blocks: space.blocks(), chunks: space.chunks(), state };
        pool.commit += 1;
        pool.writing = Arc::new(std::mem::take(&mut pool.open));
        let closed = std::mem::take(&mut pool.closed);
        let unpinned = std::mem::take(&mut pool.unpinned);
        Batch { blocks: pool.writing.clone(), closed, unpinned, superblock }
    }

    /// Makes a batch durable. If the host had no room for it, the same batch may be tried again. Any
    /// other failure ends all writing, as a kernel drops the pages that it could not flush.
    pub fn commit(&self, batch: &Batch) -> Result<()> {
        if let Some(failure) = self.failure() {
            return Err(failure);
        }
        let fatal = |error: Error| {
            tracing::error!(
                "{error}; nothing more will be written until the disk is mounted again"
            );
            // Whatever the cause, waiting for space will not help.
            self.fail(Error::damaged(format!("{error}; mend that, then mount the disk again")));
            error
        };
        let slot = batch.superblock.encode().map_err(fatal)?;
        let offset = Layout::superblock(batch.superblock.commit);
        // A power cut may have left most of a superblock here. Our own sectors can equal the ones that it
        // lacks, so a second cut could complete it, after its blocks have been given away.
        if !self.pool.lock().slots_are_ours {
            match self.medium.write(offset, &[&vec![0; slot.len()]]) {
                Err(error) if super::is_full(&error) => return Err(error),
                other => other.and_then(|()| self.medium.flush()).map_err(fatal)?,
            }
            self.pool.lock().slots_are_ours = true;
        }
        match self.write_blocks(batch).and_then(|()| self.write_labels()) {
            Err(error) if super::is_full(&error) => return Err(error),
            other => other.map_err(fatal)?,
        }
        self.medium.flush().map_err(fatal)?;
        self.medium.write(offset, &[&slot]).map_err(fatal)?;
        self.medium.flush().map_err(fatal)?;

        let pool = &mut *self.pool.lock();
        pool.labels.written();
        for (&addr, dirty) in
            std::mem::take(&mut pool.writing).iter().filter(|(_, dirty)| dirty.hot)
        {
            pool.cache.insert(Ptr { addr, tag: dirty.tag }, dirty.data.clone(), dirty.data.len());
        }
        pool.space.unpin(&batch.unpinned);
        for (addr, epochs) in &batch.closed {
            pool.space.retire(*addr, epochs.clone());
        }
        Ok(())
    }

    fn write_blocks(&self, batch: &Batch) -> Result<()> {
        let mut blocks: Vec<_> = batch.blocks.iter().map(|(&addr, dirty)| (addr, dirty)).collect();
        blocks.sort_unstable_by_key(|(addr, _)| *addr);
        let layout = self.medium.layout;
        self.write_runs(blocks.iter().map(|(addr, dirty)| (layout.block(*addr), &dirty.data)))?;
        for group in blocks.chunks(PER_PAGE as usize) {
            let ptr = |&(addr, dirty): &(Addr, &Dirty)| Ptr { addr, tag: dirty.tag };
            let sums: Vec<_> = group
                .iter()
                .map(|block| (ptr(block), ptr(block).checksum(&block.1.data)))
                .collect();
            let mut pool = self.pool.lock();
            for (ptr, checksum) in sums {
                let label = pool.label(&self.medium, ptr)?;
                pool.labels.set(ptr.addr, Some(&Label { checksum, ..label }))?;
            }
        }
        Ok(())
    }

    fn write_labels(&self) -> Result<()> {
        let pages = self.pool.lock().labels.start_writing();
        let offset = |number: u32| self.medium.layout.label(Addr(number * PER_PAGE));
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
