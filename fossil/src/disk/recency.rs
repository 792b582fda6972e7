//! When each block was last used, which decides what leaves the disk first.
//!
//! A label has the [`Tick`] of its block's last use. The clock moves on each time that 1/64 of the disk has been
//! written or used, so a block that is read again and again changes its label only now and then. Such a change
//! needs no commit of its own, and losing it in a crash is harmless.

use super::layout::CHUNK;
use super::{BlockAddr, Disk, Epoch, Inner, Label, Ptr, Tick};

const TICKS_PER_DISK: u32 = 64;
/// How many labels are looked at to estimate the ages of all.
const SAMPLES: u32 = 4096;

pub struct UseClock {
    pub now: Tick,
    /// The blocks written or used in this tick.
    uses: u32,
}

impl UseClock {
    pub fn new() -> UseClock {
        UseClock { now: Tick(1), uses: 0 }
    }
}

impl Inner {
    /// Counts the use of one block, and returns the tick for its label.
    pub(super) fn count_use(&mut self) -> Tick {
        let clock = &mut self.clock;
        clock.uses += 1;
        if clock.uses > self.space.blocks() / TICKS_PER_DISK {
            *clock = UseClock { now: Tick::LATEST.min(Tick(clock.now.0 + 1)), uses: 0 };
        }
        clock.now
    }

    /// Notes the use of a block with this label. False if that was noted in this tick already.
    pub(super) fn note_use(&mut self, addr: BlockAddr, label: Label) -> bool {
        let stale = label.used < self.clock.now && label.epoch != Epoch::NEVER && self.may_cache();
        if stale {
            let used = self.count_use();
            // The label has just been read, and a use that is not noted does no harm.
            let _ = self.labels.set(addr, Some(&Label { used, ..label }));
        }
        stale
    }

    /// The tick of a block that could leave the disk.
    fn evictable_tick(&mut self, addr: BlockAddr) -> Option<Tick> {
        if self.cache.holds(addr) {
            return Some(self.labels.get_cached(addr)?.used);
        }
        let label = (!self.space.is_free(addr)).then(|| self.labels.get(addr))?.ok()??;
        (label.closed.is_none() && label.score.is_some()).then_some(label.used)
    }
}

impl Disk {
    /// The present tick.
    pub fn tick(&self) -> Tick {
        self.inner.lock().clock.now
    }

    /// Notes that a local block has been used. False if that was noted in this tick already.
    pub fn note_use(&self, ptr: Ptr) -> bool {
        let inner = &mut *self.inner.lock();
        inner.label(&self.medium, ptr).is_ok_and(|label| inner.note_use(ptr.addr, label))
    }

    /// When the blocks that could leave the disk were last used.
    pub fn sample_ages(&self) -> Ages {
        let end = self.space(|space| space.blocks().min(space.chunks() * CHUNK));
        let stride = end.div_ceil(SAMPLES).max(1);
        // Even strides would keep meeting the same part of files that are all of one size.
        let mut rng = fastrand::Rng::with_seed(self.tick().0.into());
        let sample =
            |start: u32| self.inner.lock().evictable_tick(BlockAddr(start + rng.u32(..stride)));
        let mut ticks: Vec<Tick> = (0..end).step_by(stride as usize).filter_map(sample).collect();
        ticks.sort_unstable();
        Ages { ticks, stride: stride.into() }
    }
}

/// A sample of the ticks of archived and cached blocks.
pub struct Ages {
    /// In order.
    ticks: Vec<Tick>,
    /// How many blocks each stands for.
    stride: u64,
}

impl Ages {
    /// A tick such that about `blocks` have not been used after it.
    pub fn cutoff(&self, blocks: u64) -> Tick {
        self.ticks
            .get((blocks.saturating_sub(1) / self.stride) as usize)
            .copied()
            .unwrap_or(Tick::LATEST)
    }

    /// About how many blocks have not been used after `cutoff`.
    pub fn count(&self, cutoff: Tick) -> u64 {
        self.ticks.partition_point(|&tick| tick <= cutoff) as u64 * self.stride
    }
}
