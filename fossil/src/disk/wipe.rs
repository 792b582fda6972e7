//! Overwriting the free blocks, so that nothing that has been forgotten can be read from the device.

use super::{BlockAddr, Disk};
use crate::error::Result;

/// The most blocks that are wiped under one hold of the lock.
const RUN: u32 = 128;

impl Disk {
    /// Makes all free blocks zeros, durably. Those that are zeros already are only read.
    pub fn wipe_free_blocks(&self) -> Result<()> {
        let size = self.block_size();
        let zeros = vec![0; size];
        let mut bytes = vec![0; RUN as usize * size];
        for chunk in 0..self.space(|space| space.chunks()) {
            let blocks = self.space(|space| space.range(chunk));
            for first in blocks.clone().step_by(RUN as usize) {
                let run = first..blocks.end.min(first + RUN);
                let mut free: Vec<u32> = self.space(|space| {
                    run.clone().filter(|&addr| space.is_free(BlockAddr(addr))).collect()
                });
                let bytes = &mut bytes[..run.len() * size];
                // What cannot be read is overwritten all the same.
                if !free.is_empty()
                    && self.medium.read(self.medium.layout.block(BlockAddr(first)), bytes).is_ok()
                {
                    free.retain(|addr| bytes[(addr - first) as usize * size..][..size] != zeros);
                }
                // With the lock held, no block can be taken and written between the look and the write.
                let inner = self.inner.lock();
                if let Some(why) = &inner.failure {
                    return Err(crate::error::Error::Failed(why.clone()));
                }
                free.retain(|&addr| inner.space.is_free(BlockAddr(addr)));
                for neighbours in free.chunk_by(|a, b| a + 1 == *b) {
                    let offset = self.medium.layout.block(BlockAddr(neighbours[0]));
                    self.medium.write(offset, &vec![&zeros[..]; neighbours.len()])?;
                }
            }
        }
        // A flush that fails may have dropped the pages of a commit that is under way.
        self.medium
            .flush()
            .map_err(|error| self.fail(format!("{error}; mend that, then mount the disk again")))
    }
}
