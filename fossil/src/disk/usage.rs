//! How full the disk is, and how much of it the host provides.

use super::{BlockAddr, Disk, Inner, Priority};
use crate::error::Result;
use crate::wakeup::Urgency;

/// Counts of blocks.
#[derive(Clone, Copy, Debug)]
pub struct DiskUsage {
    pub blocks: u64,
    /// All that is in use, other than for the cache.
    pub used: u64,
    /// What ordinary writes can have. The cache's blocks are among them.
    pub available: u64,
    pub cached: u64,
    /// The blocks of the live trees that Venti has too.
    pub archived: u64,
    /// Those that it has not.
    pub unarchived: u64,
    /// Whether the host refused the last request for space.
    pub host_full: bool,
}

impl DiskUsage {
    /// All blocks but the reserve. With the host full, the disk is only as large as what it already has.
    pub fn capacity(&self) -> u64 {
        self.used + self.available
    }

    /// What ordinary writes can have without taking from the cache.
    pub fn unused(&self) -> u64 {
        self.available.saturating_sub(self.cached)
    }

    /// Room is made ahead of need when fewer blocks than this are unused.
    pub fn low_watermark(&self) -> u64 {
        self.capacity() / 16
    }

    /// It is then made until this many are.
    pub fn high_watermark(&self) -> u64 {
        self.capacity() / 8
    }
}

impl Inner {
    pub(super) fn usage(&self) -> DiskUsage {
        let space = &self.space;
        DiskUsage {
            blocks: space.blocks().into(),
            used: space.used(),
            available: if self.host_full {
                space.allocatable(Priority::Write)
            } else {
                space.available()
            },
            cached: space.cached,
            archived: self.labels.counts.archived,
            unarchived: self.labels.counts.unarchived,
            host_full: self.host_full,
        }
    }
}

impl Disk {
    pub fn usage(&self) -> DiskUsage {
        self.inner.lock().usage()
    }

    pub(super) fn wake_if_short(&self, inner: &Inner) {
        let usage = inner.usage();
        if usage.unused() < usage.low_watermark() {
            self.space_wakeup.wake(Urgency::Soon);
        }
    }

    /// Says how to find out whether the host has space to spare. The cache takes no more from it otherwise.
    pub fn watch_host(&self, has_room: impl Fn() -> bool + Send + Sync + 'static) {
        self.medium.host_has_room.get_or_init(|| Box::new(has_room));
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
}
