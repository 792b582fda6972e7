//! Reading blocks. The disk is read with no lock held, and what it returns is checked.

use ventistore::BlockType;
use ventistore::tree::Block;

use super::layout::CHUNK;
use super::{Disk, Inner, Label, Ptr, Reuse};
use crate::access::Access;
use crate::error::{Error, Result};

/// A program's read of this size is the kernel's read-ahead. The kernel keeps those bytes, so the host need not as well.
const LARGE_READ: usize = 512 << 10;

impl Inner {
    fn in_memory(&mut self, ptr: Ptr) -> Option<Block> {
        self.forwards.get(ptr).is_none().then_some(())?;
        let dirty = self.open.get(&ptr.addr).or_else(|| self.writing.get(&ptr.addr));
        match dirty {
            Some(dirty) => (dirty.tag == ptr.tag).then(|| dirty.data.clone()),
            None => self.memory.get(&ptr).cloned(),
        }
    }
}

impl Disk {
    fn readable_label(&self, inner: &mut Inner, ptr: Ptr, kind: BlockType) -> Result<Label> {
        // The blocks below a forwarded one may be gone, so its old content must not be seen any more.
        if inner.forwards.get(ptr).is_some() {
            return Err(Error::damaged(format!("{} has been forwarded", ptr.addr)));
        }
        let label = inner.label(&self.medium, ptr)?;
        if label.kind != kind {
            return Err(Error::damaged(format!(
                "{} of {} has the wrong type",
                ptr.addr, self.medium.name
            )));
        }
        Ok(label)
    }

    pub fn read(&self, ptr: Ptr, kind: BlockType) -> Result<Block> {
        let mut inner = self.inner.lock();
        if let Some(block) = inner.in_memory(ptr) {
            return Ok(block);
        }
        let checksum = self.readable_label(&mut inner, ptr, kind)?.checksum;
        drop(inner);
        let offset = self.medium.layout.block(ptr.addr);
        let mut block = vec![0; self.block_size()];
        self.medium.read_blocks(offset, &mut block)?;
        if ptr.checksum(&block) != checksum {
            let addr = ptr.addr;
            let name = &self.medium.name;
            return Err(Error::damaged(format!("{addr} is damaged, at offset {offset} of {name}")));
        }
        let block = Block::from(block);
        self.inner.lock().memory.insert(ptr, block.clone(), block.len());
        Ok(block)
    }

    /// Reads data blocks side by side into `out`, neighbours in one call, and keeps none in memory. Returns the
    /// positions that it did not fill: those with no pointer, and those that [`Disk::read`] would refuse.
    pub fn read_data(&self, ptrs: &[Option<Ptr>], reuse: Reuse, out: &mut [u8]) -> Vec<usize> {
        let size = self.block_size();
        let mut missed = Vec::new();
        let mut in_memory = Vec::new();
        let mut stored = Vec::new();
        let mut inner = self.inner.lock();
        for (at, ptr) in ptrs.iter().enumerate() {
            match ptr.map(|ptr| (ptr, inner.in_memory(ptr))) {
                Some((ptr, Some(block))) => {
                    if reuse == Reuse::Likely
                        && let Ok(label) = inner.label(&self.medium, ptr)
                    {
                        inner.note_use(ptr.addr, label);
                    }
                    in_memory.push((at, block));
                }
                Some((ptr, None)) => match self.readable_label(&mut inner, ptr, BlockType::DATA) {
                    Ok(label) => {
                        if reuse == Reuse::Likely {
                            inner.note_use(ptr.addr, label);
                        }
                        stored.push((at, ptr, label.checksum));
                    }
                    Err(_) => missed.push(at),
                },
                None => missed.push(at),
            }
        }
        drop(inner);
        for (at, block) in in_memory {
            out[at * size..][..size].copy_from_slice(&block);
        }
        let adjacent = |a: &(usize, Ptr, u64), b: &(usize, Ptr, u64)| {
            b.0 == a.0 + 1 && b.1.addr.0 == a.1.addr.0 + 1 && !b.1.addr.0.is_multiple_of(CHUNK)
        };
        for run in stored.chunk_by(adjacent) {
            let (first, ptr, _) = run[0];
            let room = &mut out[first * size..][..run.len() * size];
            let offset = self.medium.layout.block(ptr.addr);
            let read = match Access::current() {
                Access::Read | Access::Scan if room.len() >= LARGE_READ => {
                    self.medium.device.read_once(offset, room).is_ok()
                }
                _ => self.medium.read_blocks(offset, room).is_ok(),
            };
            for (&(at, ptr, checksum), block) in run.iter().zip(room.chunks_mut(size)) {
                if !read || ptr.checksum(block) != checksum {
                    block.fill(0);
                    missed.push(at);
                }
            }
        }
        missed
    }
}
