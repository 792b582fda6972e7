//! Reading hash trees.
//!
//! Blocks are stored without their trailing zeros, and holes have no blocks at all. These functions
//! put the zeros back. Their cost depends on the blocks that exist, not on the size that an entry
//! claims.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use crate::entry::Entry;
use crate::{BlockType, Error, Result, Score};

/// A block's bytes, shared between a cache and its readers.
pub type Block = Arc<[u8]>;

/// Where a tree's blocks come from. It is never asked for the zero score.
pub trait Blocks: Send + Sync {
    /// The block with this score and type.
    fn get(&self, score: Score, kind: BlockType) -> Result<Block>;

    /// Says that these blocks will be wanted soon. Zero scores are passed over.
    fn prefetch(&self, _scores: &[Score], _kind: BlockType) {}

    /// Whether the block is stored on this machine. Reading it then says nothing of what Venti will be asked next.
    fn is_stored(&self, _score: Score, _kind: BlockType) -> bool {
        false
    }

    /// Copies data blocks side by side into `out`, which is zeroed and has `size` bytes for each.
    fn fill(&self, scores: &[Score], size: usize, out: &mut [u8]) -> Result<()> {
        self.prefetch(scores, BlockType::DATA);
        // Replies mostly arrive in order. Starting with the last block means that only one wait is
        // needed.
        for (&score, out) in scores.iter().zip(out.chunks_mut(size)).rev() {
            if !score.is_zero() {
                copy_leaf(score, &self.get(score, BlockType::DATA)?, out)?;
            }
        }
        Ok(())
    }
}

/// Copies a leaf into `out`, which is zeroed and has the leaf size of the tree.
pub fn copy_leaf(score: Score, block: &[u8], out: &mut [u8]) -> Result<()> {
    check_fit(score, block, out.len())?;
    let len = block.len().min(out.len());
    out[..len].copy_from_slice(&block[..len]);
    Ok(())
}

fn check_fit(score: Score, block: &[u8], size: usize) -> Result<()> {
    match block.get(size..) {
        Some(excess) if !BlockType::DATA.truncate(excess).is_empty() => {
            Err(Error::Damaged(format!("block {score} is longer than its tree's {size} bytes")))
        }
        _ => Ok(()),
    }
}

/// The block `score` of `entry`'s tree at `level`, possibly truncated.
pub fn block(blocks: &dyn Blocks, entry: &Entry, level: u8, score: Score) -> Result<Block> {
    if score.is_zero() {
        return Ok(Block::default());
    }
    let block = blocks.get(score, entry.kind(level))?;
    check_fit(score, &block, entry.block_size(level))?;
    Ok(block)
}

/// Score `index` of a pointer block.
pub fn child(block: &[u8], index: u64) -> Score {
    block.as_chunks().0.get(index as usize).map_or(Score::ZERO, |bytes| Score(*bytes))
}

/// The scores in a pointer block of `entry`'s tree.
pub fn children<'a>(entry: &Entry, block: &'a [u8]) -> impl Iterator<Item = Score> + use<'a> {
    block.as_chunks().0.iter().take(entry.fanout() as usize).map(|bytes| Score(*bytes))
}

/// The score of the block at `level` that covers leaf `leaf`.
pub fn pointer(blocks: &dyn Blocks, entry: &Entry, level: u8, leaf: u64) -> Result<Score> {
    if leaf >= entry.span(entry.depth) {
        return Ok(Score::ZERO);
    }
    let mut score = entry.score;
    for below in (level..entry.depth).rev() {
        let parent = block(blocks, entry, below + 1, score)?;
        score = child(&parent, leaf / entry.span(below) % entry.fanout());
    }
    Ok(score)
}

/// Leaf `index`, possibly truncated.
pub fn leaf(blocks: &dyn Blocks, entry: &Entry, index: u64) -> Result<Block> {
    block(blocks, entry, 0, pointer(blocks, entry, 0, index)?)
}

/// The scores of a run of leaves.
pub fn leaf_scores(blocks: &dyn Blocks, entry: &Entry, leaves: Range<u64>) -> Result<Vec<Score>> {
    if entry.depth == 0 {
        return Ok(leaves.map(|i| if i == 0 { entry.score } else { Score::ZERO }).collect());
    }
    let mut scores = Vec::new();
    let mut next = leaves.start;
    let fanout = entry.fanout();
    while next < leaves.end {
        let parent = block(blocks, entry, 1, pointer(blocks, entry, 1, next)?)?;
        let end = leaves.end.min((next / fanout + 1) * fanout);
        scores.extend((next..end).map(|i| child(&parent, i % fanout)));
        next = end;
    }
    Ok(scores)
}

/// Entry `slot` of a directory stream, if it is in use.
pub fn entry_at(blocks: &dyn Blocks, dir: &Entry, slot: u32) -> Result<Option<Entry>> {
    let slot = u64::from(slot);
    let per_leaf = dir.slots_per_leaf();
    if !dir.dir || slot >= dir.slots() {
        return Ok(None);
    }
    Entry::decode(&leaf(blocks, dir, slot / per_leaf)?, (slot % per_leaf) as usize)
}

/// Up to `len` bytes of a data stream from `offset`; fewer only at its end.
pub fn read(blocks: &dyn Blocks, entry: &Entry, offset: u64, len: usize) -> Result<Vec<u8>> {
    let leaves = leaves_of(entry, offset, len);
    let scores = leaf_scores(blocks, entry, leaves)?;
    assemble(blocks, entry, &scores, offset, len)
}

/// The leaves that hold up to `len` bytes from `offset`.
pub fn leaves_of(entry: &Entry, offset: u64, len: usize) -> Range<u64> {
    let end = entry.size.min(offset.saturating_add(len as u64));
    let dsize = entry.dsize.into();
    if offset >= end { 0..0 } else { offset / dsize..end.div_ceil(dsize) }
}

/// Does the rest of a [`read`], given the `scores` of the leaves that [`leaves_of`] names. This
/// lets a caller find the scores under a lock, and fetch the blocks without it.
pub fn assemble(
    blocks: &dyn Blocks,
    entry: &Entry,
    scores: &[Score],
    offset: u64,
    len: usize,
) -> Result<Vec<u8>> {
    let dsize = usize::from(entry.dsize);
    let mut out = vec![0; scores.len() * dsize];
    blocks.fill(scores, dsize, &mut out)?;
    out.drain(..((offset % dsize as u64) as usize).min(out.len()));
    out.truncate(entry.size.saturating_sub(offset).min(len as u64) as usize);
    Ok(out)
}

/// A whole data stream. One that is longer than `limit` counts as damaged, and the error calls it
/// `what`.
pub fn read_all(blocks: &dyn Blocks, entry: &Entry, limit: usize, what: &str) -> Result<Vec<u8>> {
    if entry.dir || entry.size > limit as u64 {
        return Err(Error::Damaged(format!("{what} claims to be {} bytes long", entry.size)));
    }
    read(blocks, entry, 0, limit)
}

/// Starts to fetch a run of leaves, and a pointer block beyond them. It never waits for the
/// network, so it leaves out leaves whose pointer blocks are not cached yet.
pub fn read_ahead(blocks: &dyn Blocks, entry: &Entry, leaves: Range<u64>) {
    let mut next = leaves.start;
    let end = leaves.end.min(entry.leaves());
    crate::nowait::scope(|| {
        while next < end {
            let stop = end.min((next / entry.fanout() + 1) * entry.fanout());
            if let Ok(scores) = leaf_scores(blocks, entry, next..stop) {
                blocks.prefetch(&scores, entry.kind(0));
            }
            next = stop;
        }
        let beyond = end + entry.fanout();
        if entry.depth > 1
            && let Ok(score) = pointer(blocks, entry, 1, beyond)
        {
            blocks.prefetch(&[score], entry.kind(1));
        }
    });
}

/// The first leaf from `from` on that is not a hole.
pub fn next_data(blocks: &dyn Blocks, entry: &Entry, from: u64) -> Result<Option<u64>> {
    Seek { blocks, entry, from, hole: false, searched: HashSet::new() }.start()
}

/// The first leaf from `from` on, and before the end, that is a hole.
pub fn next_hole(blocks: &dyn Blocks, entry: &Entry, from: u64) -> Result<Option<u64>> {
    Seek { blocks, entry, from, hole: true, searched: HashSet::new() }.start()
}

struct Seek<'a> {
    blocks: &'a dyn Blocks,
    entry: &'a Entry,
    from: u64,
    hole: bool,
    /// Pointer blocks that have been searched in full. Skipping them keeps the search short in a
    /// tree that repeats one block.
    searched: HashSet<(Score, u8)>,
}

impl Seek<'_> {
    fn start(mut self) -> Result<Option<u64>> {
        if self.from >= self.entry.leaves() {
            return Ok(None);
        }
        self.under(self.entry.score, self.entry.depth, 0)
    }

    fn under(&mut self, score: Score, level: u8, first: u64) -> Result<Option<u64>> {
        if score.is_zero() || level == 0 {
            return Ok((score.is_zero() == self.hole).then_some(first.max(self.from)));
        }
        if first >= self.from && !self.searched.insert((score, level)) {
            return Ok(None);
        }
        let parent = block(self.blocks, self.entry, level, score)?;
        let span = self.entry.span(level - 1);
        for index in self.from.saturating_sub(first) / span..self.entry.fanout() {
            let start = first.saturating_add(index.saturating_mul(span));
            if start >= self.entry.leaves() {
                break;
            }
            if let Some(found) = self.under(child(&parent, index), level - 1, start)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }
}
