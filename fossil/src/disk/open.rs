//! Formatting a disk, and opening one. Opening writes nothing, and is the same after a crash as ever.

use std::sync::Arc;

use parking_lot::Mutex;
use ventistore::device::Device;
use ventistore::lru::ByteLru;

use super::forward::PAGE_TYPE;
use super::label::CacheLabel;
use super::labels::Labels;
use super::layout::{CHUNK, PAGE};
use super::recency::UseClock;
use super::{
    Allocator, BlockAddr, Disk, Epoch, Inner, Label, Layout, Medium, Ptr, Superblock, Tick, VERSION,
};
use crate::error::{Error, Result};
use crate::wakeup::Wakeup;

impl Disk {
    /// Makes `device` a disk of `size` bytes with no block in use and `state` in its superblock.
    pub fn format(
        device: Arc<dyn Device>,
        name: &str,
        layout: Layout,
        size: u64,
        state: Vec<u8>,
    ) -> Result<()> {
        let medium = Medium::new(device, name, layout);
        let blocks = layout.blocks_in(size)?;
        let slot =
            Superblock { version: VERSION, commit: 0, epoch: Epoch(1), blocks, chunks: 0, state }
                .encode()?;
        // No header may stand over the superblocks of an earlier disk.
        medium.write(0, &[&[0; 2 * PAGE], &slot, &slot])?;
        medium.flush()?;
        medium.write(0, &[&layout.header()?])?;
        medium.flush()
    }

    /// Whether both copies of the header are whole.
    pub fn header_is_whole(&self) -> Result<bool> {
        let header = self.medium.layout.header()?;
        let mut stored = vec![0; header.len()];
        Ok(self.medium.read(0, &mut stored).is_ok() && stored == header)
    }

    /// Writes both copies of the header again.
    pub fn rewrite_header(&self) -> Result<()> {
        self.medium.write(0, &[&self.medium.layout.header()?])?;
        self.medium.flush()
    }

    /// Reads no more of a disk than its newest superblock.
    pub fn peek(device: Arc<dyn Device>, name: &str) -> Result<(Medium, Superblock)> {
        let layout = Layout::read(&*device, name)?;
        let medium = Medium::new(device, name, layout);
        let superblock = Superblock::read(&medium)?;
        Ok((medium, superblock))
    }

    /// Returns the disk and its superblock. Closed blocks stay held until
    /// [`Disk::all_pinned`]. Its caches take about `memory` bytes.
    pub fn open(
        device: Arc<dyn Device>,
        name: &str,
        memory: usize,
        read_only: bool,
    ) -> Result<(Disk, Superblock)> {
        let (medium, superblock) = Disk::peek(device, name)?;
        let size = medium.device.size().map_err(|cause| medium.fault("measuring", cause))?;
        if size < medium.layout.size_of(superblock.blocks) {
            return Err(Error::damaged(format!(
                "{name} has been cut short, from {} bytes to {size}; restore its length with \
                 truncate(1), then run flchk",
                medium.layout.size_of(superblock.blocks)
            )));
        }
        // A daemon that was killed may have left its last superblock in the kernel's cache only. The
        // blocks that it freed must not be used while the one before could still come back.
        medium.flush()?;
        let medium = Arc::new(medium);
        let mut inner = Inner {
            labels: Labels::new(medium.clone(), memory / 4),
            space: Allocator::new(superblock.blocks, superblock.chunks),
            open: Default::default(),
            writing: Default::default(),
            holds: Default::default(),
            cache: Default::default(),
            shared: Default::default(),
            forwards: Default::default(),
            clock: UseClock::new(),
            memory: ByteLru::new(memory / 4 * 3),
            closed: Vec::new(),
            unpinned: Vec::new(),
            commit: superblock.commit + 1,
            epoch: superblock.epoch,
            last_tag: fastrand::u32(..),
            slots_are_ours: false,
            failure: None,
            host_full: false,
            read_only,
        };
        let mut pages = Vec::new();
        for chunk in 0..superblock.chunks {
            inner.scan(&medium, chunk, superblock.commit, &mut pages)?;
        }
        let disk = Disk {
            medium,
            commit_wakeup: Wakeup::default(),
            space_wakeup: Wakeup::default(),
            inner: Mutex::new(inner),
        };
        disk.load_forwards(pages)?;
        Ok((disk, superblock))
    }
}

impl Inner {
    /// Reads the labels of one chunk as they stood at `commit`. It adds those of the forwarding table to `pages`.
    fn scan(
        &mut self,
        medium: &Medium,
        chunk: u32,
        commit: u64,
        pages: &mut Vec<Ptr>,
    ) -> Result<()> {
        let mut bytes = vec![0; CHUNK as usize * Label::LEN];
        let start = medium.layout.chunk(chunk);
        if medium.read(start, &mut bytes).is_err() {
            for (at, page) in (start..).step_by(PAGE).zip(bytes.chunks_mut(PAGE)) {
                medium.read(at, page).unwrap_or_else(|_| page.fill(0));
            }
        }
        let mut empty = true;
        for (addr, bytes) in (chunk * CHUNK..).map(BlockAddr).zip(bytes.as_chunks().0) {
            let inside = addr.0 < self.space.blocks();
            // A block with a damaged label may be in use, so it is never handed out.
            let Ok(stored) = Label::decode(addr, bytes) else {
                empty &= !inside;
                continue;
            };
            if inside
                && stored.is_none()
                && let Some(cached) = CacheLabel::decode(addr, bytes)
            {
                self.clock.now = self.clock.now.max(cached.used);
                self.index_cached(addr, &cached);
                empty = false;
                continue;
            }
            self.clock.now = self.clock.now.max(stored.map_or(Tick::OLDEST, |label| label.used));
            self.labels.counts.count(addr, stored.as_ref(), 1);
            let label = stored.and_then(|label| label.as_of(commit));
            if label != stored {
                // The numbers of the lost commits will be used again, so the next commit erases this.
                self.labels.set(addr, label.as_ref())?;
            }
            match label {
                _ if !inside => continue,
                None => self.space.free(addr),
                Some(Label { epoch, closed: Some(end), .. }) => {
                    self.holds.retire(&mut self.space, addr, epoch..end.epoch)
                }
                Some(Label { kind: PAGE_TYPE, tag, .. }) => pages.push(Ptr { addr, tag }),
                Some(_) => {}
            }
            if let Some(Label { score: Some(score), shared: true, .. }) = label {
                self.shared.add(score, addr);
            }
            empty &= label.is_none_or(|label| label.closed.is_some());
        }
        // Such a chunk may have been given back to the host. If not, asking for it again is cheap.
        self.space.set_backed(chunk, !empty);
        Ok(())
    }
}
