//! Which blocks are free. It lives in memory only, and is derived from the labels at each mount.
//!
//! A closed block is held while an epoch in its range is pinned. Blocks are handed out only from chunks
//! whose space the host has promised, so a full host file system looks like a full disk.

use std::collections::BTreeMap;
use std::ops::Range;

use fixedbitset::FixedBitSet;

use super::label::{Addr, Epoch};
use super::layout::CHUNK;

/// A chunk with fewer free blocks is used only when there is no better, to keep files in one piece.
const ROOMY: u32 = CHUNK / 4;

/// How deep into the reserve an allocation may reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// Ordinary writes leave all of it.
    Grow,
    /// Renames, changes of owner or mode, and snapshots, which people need to put a full disk in order.
    Tidy,
    /// Eviction, which gives nothing back while a snapshot holds the old blocks.
    Evict,
    /// Deleting, of which the same is true.
    Shrink,
    /// Queueing an archive.
    Archive,
    /// Dropping a snapshot or finishing an archive: what these take comes back at the next commit.
    Upkeep,
}

#[derive(Clone, Copy, Default)]
struct Chunk {
    free: u32,
    backed: bool,
}

#[derive(Default)]
pub struct Space {
    blocks: u32,
    /// The chunks that have labels. The rest of the disk has never been used.
    chunks: Vec<Chunk>,
    free: FixedBitSet,
    cursor: u32,
    used: u64,
    backed: u64,
    backed_free: u64,
    held: BTreeMap<(Epoch, Epoch), Vec<Addr>>,
    pins: BTreeMap<Epoch, u32>,
    /// Set while the snapshots are not all known, as then nothing that is held may be freed.
    pub hold_all: bool,
}

impl Space {
    /// A disk whose first `chunks` are all in use, until [`Space::free`] says otherwise.
    pub fn new(blocks: u32, chunks: u32) -> Space {
        let mut space = Space { blocks, hold_all: true, ..Space::default() };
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

    pub fn used(&self) -> u64 {
        self.used
    }

    pub fn is_free(&self, addr: Addr) -> bool {
        addr.0 as usize >= self.free.len() || self.free.contains(addr.0 as usize)
    }

    /// The last chunk, if it is short and would become longer. It must be backed before [`Space::grow`].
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
            gained.for_each(|addr| self.free(Addr(addr)));
        }
    }

    fn reserve_of(blocks: u64, claim: Claim) -> u64 {
        let whole = (blocks / 32).clamp(128, 8192);
        match claim {
            Claim::Grow => whole,
            Claim::Tidy => whole / 16 * 13,
            Claim::Evict => whole / 16 * 10,
            Claim::Shrink => whole / 16 * 3,
            Claim::Archive => whole / 32 * 3,
            Claim::Upkeep => 0,
        }
    }

    /// The blocks that `claim` can have without asking the host for more.
    pub fn at_hand(&self, claim: Claim) -> u64 {
        self.backed_free.saturating_sub(Space::reserve_of(self.backed, claim))
    }

    /// The blocks that ordinary writes can have, if the host has room.
    pub fn available(&self) -> u64 {
        let blocks = u64::from(self.blocks);
        (blocks - self.used).saturating_sub(Space::reserve_of(blocks, Claim::Grow))
    }

    pub fn unbacked_chunk(&self) -> Option<u32> {
        let old = self.chunks.iter().position(|chunk| !chunk.backed).map(|at| at as u32);
        old.or((self.chunks() * CHUNK < self.blocks).then_some(self.chunks()))
    }

    pub fn set_backed(&mut self, chunk: u32, backed: bool) {
        if chunk == self.chunks() {
            self.add_chunk(false);
            self.range(chunk).for_each(|addr| self.free(Addr(addr)));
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
        let enough = self.at_hand(Claim::Grow) >= spare + u64::from(CHUNK);
        (0..self.chunks()).rev().take_while(|_| enough).find(idle)
    }

    /// The next free block in the current chunk, else in a roomy one, else in any if `scraps`.
    pub fn take(&mut self, scraps: bool) -> Option<Addr> {
        let within = |space: &Space, from: u32| {
            space
                .chunks
                .get((from / CHUNK) as usize)
                .filter(|chunk| chunk.backed && chunk.free > 0)?;
            (from..space.range(from / CHUNK).end).find(|&addr| space.free.contains(addr as usize))
        };
        let addr = within(self, self.cursor).or_else(|| {
            let least = if scraps { 1 } else { ROOMY };
            let chunk = self.chunks.iter().position(|chunk| chunk.backed && chunk.free >= least)?;
            within(self, chunk as u32 * CHUNK)
        })?;
        self.free.remove(addr as usize);
        self.chunks[(addr / CHUNK) as usize].free -= 1;
        self.used = self.used + 1;
        self.backed_free = self.backed_free - 1;
        self.cursor = addr + 1;
        Some(Addr(addr))
    }

    pub fn free(&mut self, addr: Addr) {
        if !self.free.put(addr.0 as usize) {
            let chunk = &mut self.chunks[(addr.0 / CHUNK) as usize];
            chunk.free += 1;
            self.backed_free += u64::from(chunk.backed);
            self.used -= 1;
        }
    }

    /// Takes a block that no durable pointer of the live tree reaches any more.
    pub fn retire(&mut self, addr: Addr, epochs: Range<Epoch>) {
        if self.is_held(&epochs) {
            self.held.entry((epochs.start, epochs.end)).or_default().push(addr);
        } else {
            self.free(addr);
        }
    }

    fn is_held(&self, epochs: &Range<Epoch>) -> bool {
        !epochs.is_empty() && (self.hold_all || self.pins.range(epochs.clone()).next().is_some())
    }

    pub fn pin(&mut self, epoch: Epoch) {
        *self.pins.entry(epoch).or_default() += 1;
    }

    pub fn newest_pin(&self) -> Option<Epoch> {
        self.pins.keys().next_back().copied()
    }

    pub fn unpin(&mut self, epochs: &[Epoch]) {
        let before = self.pins.len();
        for epoch in epochs {
            match self.pins.get_mut(epoch) {
                Some(count @ 2..) => *count -= 1,
                _ => drop(self.pins.remove(epoch)),
            }
        }
        if self.pins.len() < before {
            self.sweep();
        }
    }

    /// Frees the blocks that no pinned epoch holds.
    pub fn sweep(&mut self) {
        let loose: Vec<_> =
            self.held.keys().filter(|(a, b)| !self.is_held(&(*a..*b))).copied().collect();
        for range in loose {
            self.held.remove(&range).into_iter().flatten().for_each(|addr| self.free(addr));
        }
    }

    pub fn held(&self) -> u64 {
        self.held.values().map(|blocks| blocks.len() as u64).sum()
    }

    /// The blocks that would be freed if each of `epochs` lost one pin for each time it is named.
    pub fn held_only_by(&self, epochs: &[Epoch]) -> u64 {
        let mut left = self.pins.clone();
        for epoch in epochs {
            left.entry(*epoch).and_modify(|count| *count = count.saturating_sub(1));
        }
        left.retain(|_, count| *count > 0);
        let freed = self.held.iter().filter(|((a, b), _)| left.range(a..b).next().is_none());
        freed.map(|(_, blocks)| blocks.len() as u64).sum()
    }

    /// For each epoch, the blocks that its one pin alone holds.
    pub fn held_by_each(&self) -> BTreeMap<Epoch, u64> {
        let mut each = BTreeMap::new();
        for ((from, to), blocks) in &self.held {
            let mut pins = self.pins.range(from..to);
            if let (Some((epoch, 1)), None) = (pins.next(), pins.next()) {
                *each.entry(*epoch).or_default() += blocks.len() as u64;
            }
        }
        each
    }
}
