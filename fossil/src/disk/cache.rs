//! The cache: copies of blocks from Venti, kept in space that nothing else needs.
//!
//! A cached block is found by its score, through an index that each mount builds from the labels. Nothing
//! points to it, so it is written outside the commit protocol, and can be given up at any moment. After a crash
//! its label and its content may disagree. The checksum shows that, and it is then fetched again.

use hashbrown::HashTable;
use roaring::RoaringBitmap;
use ventistore::tree::Block;
use ventistore::{BlockType, MAX_BLOCK, Score};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::label::CacheLabel;
use super::{BlockAddr, Disk, Inner, Medium, Ptr, Tick};
use crate::wakeup::Urgency;

/// When a block is needed at once, this many cached ones are looked at, and the older half is dropped.
const CANDIDATES: usize = 64;
/// How many cached blocks are looked at under one hold of the lock.
const STEP: usize = 1024;

/// How much a read says about the future use of its blocks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reuse {
    /// They count as just used.
    Likely,
    /// They keep their ages. New ones take only space that is to spare, and are the first to go.
    Unlikely,
}

#[derive(Default)]
pub struct CacheIndex {
    /// The address of each cached block, under the hash of what it holds.
    table: HashTable<u32>,
    /// That hash, by address.
    hashes: Vec<u32>,
    addrs: RoaringBitmap,
    /// Where the search for blocks to drop goes on.
    cursor: u32,
}

fn hash(score: Score, kind: BlockType, piece: u32) -> u32 {
    xxh3_64_with_seed(&score.0, u64::from(piece) << 8 | u64::from(kind.number())) as u32
}

fn spread(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl CacheIndex {
    pub fn holds(&self, addr: BlockAddr) -> bool {
        self.addrs.contains(addr.0)
    }
}

impl Inner {
    /// Enters a block that is not free, and that has `label`, in the index.
    pub(super) fn index_cached(&mut self, addr: BlockAddr, label: &CacheLabel) {
        let CacheIndex { table, hashes, addrs, .. } = &mut self.cache;
        let at = addr.0 as usize;
        if hashes.len() <= at {
            hashes.resize(at + 1, 0);
        }
        hashes[at] = hash(label.score, label.kind, label.piece);
        table.insert_unique(spread(hashes[at]), addr.0, |&other| spread(hashes[other as usize]));
        let new = addrs.insert(addr.0);
        debug_assert!(new && !self.space.is_free(addr), "{addr} is cached twice, or free");
        self.space.cached += 1;
    }

    fn find_cached(
        &mut self,
        score: Score,
        kind: BlockType,
        piece: u32,
    ) -> Option<(BlockAddr, CacheLabel)> {
        let hash = hash(score, kind, piece);
        let mut candidates = self
            .cache
            .table
            .iter_hash(spread(hash))
            .filter(|&&addr| self.cache.hashes[addr as usize] == hash);
        candidates.find_map(|&addr| {
            let label = self.labels.get_cached(BlockAddr(addr))?;
            ((label.score, label.kind, label.piece) == (score, kind, piece))
                .then_some((BlockAddr(addr), label))
        })
    }

    fn note_cached_use(&mut self, addr: BlockAddr, label: CacheLabel) {
        if label.used < self.clock.now && self.may_cache() {
            let used = self.count_use();
            let _ = self.labels.set_cached(addr, &CacheLabel { used, ..label });
        }
    }

    fn drop_cached(&mut self, addr: BlockAddr) {
        let CacheIndex { table, hashes, addrs, .. } = &mut self.cache;
        if !addrs.remove(addr.0) {
            return;
        }
        if let Ok(found) =
            table.find_entry(spread(hashes[addr.0 as usize]), |&other| other == addr.0)
        {
            found.remove();
        }
        self.space.cached -= 1;
        // A block whose label cannot be written could not be used for anything else either.
        if !self.may_cache() || self.labels.set(addr, None).is_ok() {
            self.space.free(addr);
        }
    }

    /// Frees a few cached blocks, older ones for preference, in bounded time.
    pub(super) fn drop_some_cached(&mut self) {
        let CacheIndex { addrs, cursor, .. } = &mut self.cache;
        let next: Vec<u32> =
            addrs.range(*cursor..).chain(addrs.range(..*cursor)).take(CANDIDATES).collect();
        *cursor = next.last().map_or(0, |last| last + 1);
        let age =
            |addr: u32| (self.labels.get_cached(BlockAddr(addr)).map(|label| label.used), addr);
        let mut aged: Vec<_> = next.into_iter().map(age).collect();
        aged.sort_unstable();
        for &(_, addr) in &aged[..aged.len().div_ceil(2)] {
            self.drop_cached(BlockAddr(addr));
        }
    }

    /// Takes a block for the cache, if it may have one.
    fn take_for_cache(&mut self, medium: &Medium, reuse: Reuse) -> Option<BlockAddr> {
        let usage = self.usage();
        if reuse == Reuse::Unlikely && usage.unused() <= usage.low_watermark() {
            return None;
        }
        if self.space.unused() == 0
            && !(self.space.unbacked_chunk().is_some()
                && medium.host_has_room()
                && self.back_chunk(medium))
        {
            // The cache never takes from the reserve, so it can now only replace its own blocks.
            if reuse == Reuse::Unlikely || self.space.cached == 0 {
                return None;
            }
            self.drop_some_cached();
        }
        self.space.take_contiguous().or_else(|| self.space.take_any())
    }
}

impl Disk {
    /// Whether the cache has the block, or it is shared. With [`Reuse::Likely`], that counts as a use of it.
    pub fn is_cached(&self, score: Score, kind: BlockType, reuse: Reuse) -> bool {
        let inner = &mut *self.inner.lock();
        let found = inner.find_cached(score, kind, 0);
        if let Some((addr, label)) = found.filter(|_| reuse == Reuse::Likely) {
            inner.note_cached_use(addr, label);
        }
        found.is_some() || inner.find_shared(score, kind).is_some()
    }

    /// The cache's copy of a block, or a shared one. It stays in memory too if it is `hot`.
    pub fn read_cached(
        &self,
        score: Score,
        kind: BlockType,
        reuse: Reuse,
        hot: bool,
    ) -> Option<Block> {
        let Some((first, len)) = self.read_piece(score, kind, 0, reuse, hot) else {
            let ptr = self.inner.lock().find_shared(score, kind)?;
            return Some(kind.truncate(&self.read(ptr, kind).ok()?).into());
        };
        if len == first.len() {
            return Some(first);
        }
        let mut whole = first.to_vec();
        for piece in 1..len.div_ceil(self.block_size()) {
            whole.extend_from_slice(&self.read_piece(score, kind, piece as u32, reuse, hot)?.0);
        }
        Some(whole.into())
    }

    /// One piece, and the length of the whole block.
    fn read_piece(
        &self,
        score: Score,
        kind: BlockType,
        piece: u32,
        reuse: Reuse,
        hot: bool,
    ) -> Option<(Block, usize)> {
        let mut inner = self.inner.lock();
        let (addr, label) = inner.find_cached(score, kind, piece)?;
        let ptr = Ptr { addr, tag: label.tag };
        let len = (label.len as usize).min(MAX_BLOCK);
        if reuse == Reuse::Likely {
            inner.note_cached_use(addr, label);
        }
        if let Some(block) = inner.memory.get(&ptr) {
            return Some((block.clone(), len));
        }
        drop(inner);
        let size = self.block_size();
        let mut bytes = vec![0; len.saturating_sub(piece as usize * size).min(size)];
        let read = self.medium.read(self.medium.layout.block(addr), &mut bytes);
        if read.is_err() || ptr.checksum(&bytes) != label.checksum {
            let inner = &mut *self.inner.lock();
            if inner.labels.get_cached(addr).is_some_and(|now| now.tag == label.tag) {
                inner.drop_cached(addr);
            }
            return None;
        }
        let block = Block::from(bytes);
        if hot {
            self.inner.lock().memory.insert(ptr, block.clone(), block.len());
        }
        Some((block, len))
    }

    /// Keeps a block that has come from Venti, if there is room. Failing to is no error.
    pub fn cache(&self, score: Score, kind: BlockType, block: &[u8], reuse: Reuse) {
        let size = self.block_size();
        for (piece, bytes) in (0..).zip(block.chunks(size)) {
            let mut inner = self.inner.lock();
            if !inner.may_cache() || inner.find_cached(score, kind, piece).is_some() {
                continue;
            }
            let Some(addr) = inner.take_for_cache(&self.medium, reuse) else { return };
            let ptr = inner.new_ptr(addr);
            drop(inner);
            // A whole block is written, so that the host need not read the rest of it first.
            let written = self
                .medium
                .write(self.medium.layout.block(addr), &[bytes, &vec![0; size - bytes.len()]]);
            let checksum = ptr.checksum(bytes);

            let inner = &mut *self.inner.lock();
            let used = if reuse == Reuse::Likely { inner.count_use() } else { Tick::OLDEST };
            let label = CacheLabel {
                score,
                kind,
                len: block.len() as u32,
                piece,
                tag: ptr.tag,
                checksum,
                used,
            };
            // Another thread may have cached the same piece meanwhile.
            if written.is_ok()
                && inner.find_cached(score, kind, piece).is_none()
                && inner.labels.set_cached(addr, &label).is_ok()
            {
                inner.index_cached(addr, &label);
            } else {
                inner.space.free(addr);
            }
            self.commit_wakeup.wake(Urgency::Soon);
            self.wake_if_short(inner);
        }
    }

    /// Drops the cache's copy of a block. Returns how many blocks of the disk that freed.
    pub fn uncache(&self, score: Score, kind: BlockType) -> u64 {
        let inner = &mut *self.inner.lock();
        let mut pieces = 0;
        while let Some((addr, _)) = inner.find_cached(score, kind, pieces) {
            inner.drop_cached(addr);
            pieces += 1;
        }
        pieces.into()
    }

    /// Drops cached blocks that have not been used after `cutoff`, but no more than `most`. Returns how many.
    pub fn shrink_cache(&self, cutoff: Tick, most: u64) -> u64 {
        let mut dropped = 0;
        let mut from = 0;
        loop {
            let inner = &mut *self.inner.lock();
            let addrs: Vec<u32> = inner.cache.addrs.range(from..).take(STEP).collect();
            let Some(last) = addrs.last().filter(|_| dropped < most) else { return dropped };
            from = last + 1;
            for addr in addrs.into_iter().map(BlockAddr) {
                if dropped < most
                    && inner.labels.get_cached(addr).is_none_or(|label| label.used <= cutoff)
                {
                    inner.drop_cached(addr);
                    dropped += 1;
                }
            }
        }
    }
}
