//! Verifying blocks on the device, and writing the right bytes over a damaged one.

use super::{BlockAddr, Disk, Inner, Label, Ptr, Reuse};
use crate::error::Result;

/// What a look at one block has shown.
pub enum Verdict {
    /// It is free, or not written yet.
    Unused,
    /// It is a sound copy of this block of Venti, or a piece of one. A damaged copy is just dropped.
    Cached(ventistore::Score, ventistore::BlockType),
    Sound(Ptr, Label),
    Damaged(Ptr, Label),
    DamagedLabel,
}

impl Inner {
    /// The label of a block that is on the device and has its checksum.
    fn written_label(&mut self, addr: BlockAddr) -> Result<Option<Label>> {
        let unwritten = self.open.contains_key(&addr) || self.writing.contains_key(&addr);
        if unwritten || self.space.is_free(addr) || self.cache.holds(addr) {
            Ok(None)
        } else {
            self.labels.get(addr)
        }
    }
}

impl Disk {
    /// Reads one block from the device, whether or not it is in memory. A block that is reused meanwhile is `Unused`.
    pub fn verify(&self, addr: BlockAddr) -> Verdict {
        let mut inner = self.inner.lock();
        if let Some(label) =
            inner.cache.holds(addr).then(|| inner.labels.get_cached(addr)).flatten()
        {
            inner.memory.remove(&Ptr { addr, tag: label.tag });
            drop(inner);
            let sound = label.piece == 0
                && self.read_cached(label.score, label.kind, Reuse::Unlikely, false).is_some();
            return if sound { Verdict::Cached(label.score, label.kind) } else { Verdict::Unused };
        }
        let label = match inner.written_label(addr) {
            Ok(Some(label)) => label,
            Ok(None) => return Verdict::Unused,
            Err(_) => return Verdict::DamagedLabel,
        };
        drop(inner);
        let ptr = Ptr { addr, tag: label.tag };
        let mut block = vec![0; self.block_size()];
        if self.medium.read(self.medium.layout.block(addr), &mut block).is_ok()
            && ptr.checksum(&block) == label.checksum
        {
            return Verdict::Sound(ptr, label);
        }
        match self.inner.lock().written_label(addr) {
            Ok(Some(now)) if now.tag == label.tag => Verdict::Damaged(ptr, now),
            _ => Verdict::Unused,
        }
    }

    /// Writes `block` at `ptr`, if that is what was written there before. The next commit makes it durable. This is
    /// the only write over a block in use, and a torn one leaves it no more damaged than it was.
    pub fn rewrite(&self, ptr: Ptr, block: &[u8]) -> Result<bool> {
        let inner = &mut *self.inner.lock();
        let label = inner.written_label(ptr.addr)?.filter(|label| label.tag == ptr.tag);
        if !inner.may_cache() || label.is_none_or(|label| ptr.checksum(block) != label.checksum) {
            return Ok(false);
        }
        self.medium.write(self.medium.layout.block(ptr.addr), &[block]).map(|()| true)
    }
}
