//! Which blocks are free. This is kept in memory only, and is worked out from the labels at each mount.
//!
//! A chunk is *backed* once the host has promised space for it. Blocks come only from backed chunks, so a full
//! host file system looks like a full disk. Blocks that cache are not free, but any allocation may take them,
//! so they count as available.

use std::ops::Range;

use fixedbitset::FixedBitSet;

use super::label::BlockAddr;
use super::layout::CHUNK;

/// A chunk with fewer free blocks is used only when there is no better, to keep files in one piece.
const ROOMY: u32 = CHUNK / 4;

/// How deep into the reserve an allocation may reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// Ordinary writes, which leave all of the reserve.
    Write,
    /// Renames, changes of owner or mode, and snapshots, which people need to put a full disk in order.
    Metadata,
    /// Eviction, which gives nothing back while a snapshot holds the old blocks.
    Evict,
    /// Deleting, which gives nothing back either while a snapshot holds the file.
    Delete,
    /// Queueing an archive.
    Archive,
    /// Dropping a snapshot or finishing an archive: what these take comes back at the next commit.
    Cleanup,
}

#[derive(Clone, Copy, Default)]
struct Chunk {
    free: u32,
    backed: bool,
}

#[derive(Default)]
pub struct Allocator {
    blocks: u32,
    /// The chunks that have labels. The rest of the disk has never been used.
    chunks: Vec<Chunk>,
    free: FixedBitSet,
    cursor: u32,
    used: u64,
    backed: u64,
    backed_free: u64,
    /// How many of the used blocks only cache.
    pub cached: u64,
}

impl Allocator {
    /// A disk whose first `chunks` are all in use, until [`Allocator::free`] says otherwise.
    pub fn new(blocks: u32, chunks: u32) -> Allocator {
        let mut space = Allocator { blocks, ..Allocator::default() };
        for _ in 0..chunks {
            space.add_chunk(true);
        }
        space
    }

    fn add_chunk(&mut self, backed: bool) {
        let range = self.range(self.chunks.len() as u32);
        self.chunks.push(Chunk { free: 0, backed });
        self.free.grow(range.end as usize);
        self.used += range.len() as u64;
        self.backed += u64::from(backed) * range.len() as u64;
    }

    pub fn range(&self, chunk: u32) -> Range<u32> {
        chunk * CHUNK..self.blocks.min((chunk + 1) * CHUNK)
    }

    pub fn blocks(&self) -> u32 {
        self.blocks
    }

    pub fn chunks(&self) -> u32 {
        self.chunks.len() as u32
    }

    /// The blocks that are in use, other than for the cache.
    pub fn used(&self) -> u64 {
        self.used - self.cached
    }

    pub fn is_free(&self, addr: BlockAddr) -> bool {
        addr.0 as usize >= self.free.len() || self.free.contains(addr.0 as usize)
    }

    /// The last chunk, if it is short and would become longer. It must be backed before [`Allocator::grow`].
    pub fn short_chunk(&self) -> Option<u32> {
        (self.chunks() * CHUNK > self.blocks).then(|| self.chunks() - 1)
    }

    pub fn grow(&mut self, blocks: u32) {
        let short = self.short_chunk();
        let old = self.blocks;
        self.blocks = blocks;
        if let Some(chunk) = short {
            let gained = old..self.range(chunk).end;
            self.free.grow(gained.end as usize);
            self.used += gained.len() as u64;
            self.backed += u64::from(self.chunks[chunk as usize].backed) * gained.len() as u64;
            for addr in gained {
                self.free(BlockAddr(addr));
            }
        }
    }

    fn reserve_of(blocks: u64, priority: Priority) -> u64 {
        let whole = (blocks / 32).clamp(128, 8192);
        match priority {
            Priority::Write => whole,
            Priority::Metadata => whole / 16 * 13,
            Priority::Evict => whole / 16 * 10,
            Priority::Delete => whole / 16 * 3,
            Priority::Archive => whole / 32 * 3,
            Priority::Cleanup => 0,
        }
    }

    /// The blocks that `priority` can have without asking the host for more.
    pub fn allocatable(&self, priority: Priority) -> u64 {
        (self.backed_free + self.cached)
            .saturating_sub(Allocator::reserve_of(self.backed, priority))
    }

    /// The blocks that ordinary writes can have without asking the host, or taking from the cache.
    pub fn unused(&self) -> u64 {
        self.allocatable(Priority::Write).saturating_sub(self.cached)
    }

    /// The blocks that ordinary writes can have, if the host has room.
    pub fn available(&self) -> u64 {
        let blocks = u64::from(self.blocks);
        (blocks - self.used()).saturating_sub(Allocator::reserve_of(blocks, Priority::Write))
    }

    pub fn unbacked_chunk(&self) -> Option<u32> {
        let old = self.chunks.iter().position(|chunk| !chunk.backed).map(|at| at as u32);
        old.or((self.chunks() * CHUNK < self.blocks).then_some(self.chunks()))
    }

    pub fn set_backed(&mut self, chunk: u32, backed: bool) {
        if chunk == self.chunks() {
            self.add_chunk(false);
            for addr in self.range(chunk) {
                self.free(BlockAddr(addr));
            }
        }
        let len = self.range(chunk).len() as i64;
        let state = &mut self.chunks[chunk as usize];
        let sign = i64::from(backed) - i64::from(state.backed);
        state.backed = backed;
        self.backed = self.backed.saturating_add_signed(sign * len);
        self.backed_free = self.backed_free.saturating_add_signed(sign * i64::from(state.free));
    }

    /// The last chunk that is backed and empty, if `spare` blocks would be at hand without it.
    pub fn idle_chunk(&self, spare: u64) -> Option<u32> {
        let idle = |&at: &u32| {
            let chunk = self.chunks[at as usize];
            chunk.backed && chunk.free as usize == self.range(at).len()
        };
        let enough = self.unused() >= spare + u64::from(CHUNK);
        (0..self.chunks()).rev().take_while(|_| enough).find(idle)
    }

    /// The next free block in the current chunk, or else in a roomy one.
    pub fn take_contiguous(&mut self) -> Option<BlockAddr> {
        self.take(ROOMY)
    }

    /// Any free block.
    pub fn take_any(&mut self) -> Option<BlockAddr> {
        self.take(1)
    }

    fn take(&mut self, least: u32) -> Option<BlockAddr> {
        let within = |space: &Allocator, from: u32| {
            space
                .chunks
                .get((from / CHUNK) as usize)
                .filter(|chunk| chunk.backed && chunk.free > 0)?;
            (from..space.range(from / CHUNK).end).find(|&addr| space.free.contains(addr as usize))
        };
        let addr = within(self, self.cursor).or_else(|| {
            let chunk = self.chunks.iter().position(|chunk| chunk.backed && chunk.free >= least)?;
            within(self, chunk as u32 * CHUNK)
        })?;
        self.free.remove(addr as usize);
        self.chunks[(addr / CHUNK) as usize].free -= 1;
        self.used += 1;
        self.backed_free -= 1;
        self.cursor = addr + 1;
        Some(BlockAddr(addr))
    }

    pub fn free(&mut self, addr: BlockAddr) {
        if !self.free.put(addr.0 as usize) {
            let chunk = &mut self.chunks[(addr.0 / CHUNK) as usize];
            chunk.free += 1;
            self.backed_free += u64::from(chunk.backed);
            self.used -= 1;
        }
    }

    /// Checks the counts against the map of free blocks.
    pub fn assert_consistent(&self) {
        debug_assert_eq!(self.used, self.free.count_zeroes(..) as u64, "the count of used blocks");
        let backed = self.chunks.iter().filter(|chunk| chunk.backed);
        debug_assert_eq!(self.backed_free, backed.map(|chunk| u64::from(chunk.free)).sum::<u64>());
    }
}
