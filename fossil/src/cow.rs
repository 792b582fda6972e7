//! Changing hash trees on the disk, by copy on write.
//!
//! To *touch* a block is to copy it, and the blocks above it, into the open batch, where they can be changed
//! in place. Touching alters no content, so it may fail at any point. The tree's entry is valid after each
//! step, and the caller must store it even after an error.

use ventistore::entry::{Entry, MAX_DEPTH};
use ventistore::tree::{self, Block};
use ventistore::{BlockType, Score, Writer};

use crate::disk::{Lifetime, NewBlock, Priority, Ptr, is_local};
use crate::error::{Errno, Error, Result};
use crate::source::BlockSource;

#[derive(Clone, Copy)]
pub struct CowWriter<'a> {
    pub source: &'a BlockSource,
    pub lifetime: Lifetime,
    pub priority: Priority,
    pub purpose: Purpose,
}

/// What the changes of a [`CowWriter`] do to a tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    /// They move blocks between the disk and Venti. The content stays, so a copy keeps its original's score.
    Move,
    /// They change the content.
    Change,
}

impl CowWriter<'_> {
    /// What a new block of this type is to be.
    fn new_block(&self, kind: BlockType) -> NewBlock {
        NewBlock {
            kind,
            lifetime: self.lifetime,
            priority: self.priority,
            score: None,
            used: None,
            hot: true,
        }
    }

    /// A new block that starts with `content`, and goes on with zeros.
    fn allocate(&self, content: &[u8], wanted: NewBlock) -> Result<Ptr> {
        let size = self.source.disk.block_size();
        let data = if content.len() == size {
            Block::from(content)
        } else {
            let mut data = Vec::with_capacity(size);
            data.extend_from_slice(content);
            data.resize(size, 0);
            Block::from(data)
        };
        self.source.disk.allocate(data, wanted)
    }

    /// A new pointer block for a tree with `fanout`. It starts with `content`, and goes on with holes.
    fn allocate_pointers(&self, content: &[u8], fanout: u64, wanted: NewBlock) -> Result<Ptr> {
        let scores: Vec<_> = (0..fanout).map(|index| tree::child(content, index).0).collect();
        self.allocate(scores.as_flattened(), wanted)
    }

    /// The block itself if it can be changed, else a copy that takes its place.
    fn own(&self, entry: &Entry, level: u8, score: Score) -> Result<Ptr> {
        let disk = &self.source.disk;
        let kind = entry.kind(level);
        if let Some(ptr) = Ptr::of(score) {
            let open = match self.purpose {
                Purpose::Move => disk.is_open(ptr, self.lifetime),
                Purpose::Change => disk.begin_change(ptr, self.lifetime)?,
            };
            if open {
                return Ok(ptr);
            }
        }
        let old = tree::block(self.source, entry, level, score)?;
        let mut wanted = self.new_block(kind);
        if self.purpose == Purpose::Move {
            wanted.score = disk.score_of(score);
            wanted.used = Ptr::of(score).and_then(|ptr| Some(disk.label(ptr).ok()?.used));
        }
        let copy = match level {
            0 => self.allocate(&old[..old.len().min(entry.dsize.into())], wanted)?,
            _ => self.allocate_pointers(&old, entry.fanout(), wanted)?,
        };
        self.release(score);
        Ok(copy)
    }

    /// Deepens the tree until it can hold `leaves`.
    pub fn deepen(&self, entry: &mut Entry, leaves: u64) -> Result<()> {
        while entry.span(entry.depth) < leaves {
            if entry.depth == MAX_DEPTH {
                return Err(Errno::EFBIG.into());
            }
            if !entry.score.is_zero() {
                let kind = entry.kind(entry.depth + 1);
                entry.score = self
                    .allocate_pointers(&entry.score.0, entry.fanout(), self.new_block(kind))?
                    .score();
            }
            entry.depth += 1;
        }
        Ok(())
    }

    /// Touches the block at `level` that covers `leaf`.
    pub fn touch(&self, entry: &mut Entry, level: u8, leaf: u64) -> Result<Ptr> {
        self.deepen(entry, leaf + 1)?;
        let mut ptr = self.own(entry, entry.depth, entry.score)?;
        entry.score = ptr.score();
        for below in (level..entry.depth).rev() {
            let index = leaf / entry.span(below) % entry.fanout();
            let old = self.source.disk.edit(ptr, |block| tree::child(block, index))?;
            let child = self.own(entry, below, old)?;
            if child.score() != old {
                self.point(ptr, index, child.score())?;
            }
            ptr = child;
        }
        Ok(ptr)
    }

    fn point(&self, parent: Ptr, index: u64, to: Score) -> Result<()> {
        self.source.disk.edit(parent, |block| block.as_chunks_mut().0[index as usize] = to.0)
    }

    /// Replaces the pointer to the block at `level` that covers `leaf` with what `make` returns for it.
    /// Returns the old pointer, which the caller must release.
    pub fn replace(
        &self,
        entry: &mut Entry,
        level: u8,
        leaf: u64,
        make: impl FnOnce(Score) -> Result<Score>,
    ) -> Result<Score> {
        self.deepen(entry, leaf + 1)?;
        if level == entry.depth {
            let new = make(entry.score)?;
            return Ok(std::mem::replace(&mut entry.score, new));
        }
        let parent = self.touch(entry, level + 1, leaf)?;
        let index = leaf / entry.span(level) % entry.fanout();
        let old = self.source.disk.edit(parent, |block| tree::child(block, index))?;
        self.point(parent, index, make(old)?)?;
        Ok(old)
    }

    /// Sets a whole leaf of a file that has the disk's block size. A leaf of zeros is a hole, here as in
    /// Venti. Returns the change in the number of leaves that are not holes.
    pub fn put_leaf(&self, entry: &mut Entry, leaf: u64, data: &[u8]) -> Result<i64> {
        if BlockType::DATA.truncate(data).is_empty() {
            return Ok(-(self.punch(entry, leaf..leaf + 1)? as i64));
        }
        let disk = &self.source.disk;
        let mut in_place = false;
        let old = self.replace(entry, 0, leaf, |old| match Ptr::of(old) {
            Some(ptr) if disk.begin_change(ptr, self.lifetime)? => {
                in_place = true;
                disk.edit(ptr, |block| block.copy_from_slice(data)).map(|()| old)
            }
            _ => Ok(self
                .allocate(data, NewBlock { hot: false, ..self.new_block(BlockType::DATA) })?
                .score()),
        })?;
        if !in_place {
            self.release(old);
        }
        Ok(old.is_zero().into())
    }

    /// Writes into a leaf of the open batch where it lies. False if it is no such leaf, or might become a hole.
    pub fn overwrite(&self, entry: &mut Entry, leaf: u64, at: usize, part: &[u8]) -> Result<bool> {
        let disk = &self.source.disk;
        match Ptr::of(tree::pointer(self.source, entry, 0, leaf)?) {
            Some(ptr) if part.iter().any(|&byte| byte != 0) && disk.is_open(ptr, self.lifetime) => {
                let ptr = self.touch(entry, 0, leaf)?;
                disk.edit(ptr, |block| block[at..][..part.len()].copy_from_slice(part))?;
                Ok(true)
            }
            _ => Ok(false),
        }
    }

    /// Makes holes of leaves that have one parent, and of pointer blocks that are then empty. Returns
    /// the number of leaves that were not holes before.
    pub fn punch(&self, entry: &mut Entry, leaves: std::ops::Range<u64>) -> Result<u64> {
        let mut old = tree::leaf_scores(self.source, entry, leaves.clone())?;
        old.retain(|score| !score.is_zero());
        if old.is_empty() {
            return Ok(0);
        }
        if entry.depth == 0 {
            entry.score = Score::ZERO;
        } else {
            let parent = self.touch(entry, 1, leaves.start)?;
            for leaf in leaves.clone() {
                self.point(parent, leaf % entry.fanout(), Score::ZERO)?;
            }
        }
        for &score in old.iter() {
            self.release(score);
        }
        for level in 1..=entry.depth {
            let ptr = self.touch(entry, level, leaves.start)?;
            if !self
                .source
                .disk
                .edit(ptr, |block| tree::children(entry, block).all(|s| s.is_zero()))?
            {
                break;
            }
            self.release(self.replace(entry, level, leaves.start, |_| Ok(Score::ZERO))?);
        }
        Ok(old.len() as u64)
    }

    pub fn release(&self, score: Score) {
        // A block that a repair takes out of one snapshot may be in others too. It is freed with them.
        if let Some(ptr) = Ptr::of(score).filter(|_| !matches!(self.lifetime, Lifetime::Frozen(_)))
        {
            self.source.disk.release(ptr);
        }
    }

    /// Releases a block of `entry`'s tree at `level` and those below it, but not what entries point to.
    pub fn release_tree(&self, entry: &Entry, level: u8, score: Score) {
        let Some(ptr) = Ptr::of(score) else { return };
        if level > 0 {
            match self.source.disk.read(ptr, entry.kind(level)) {
                Ok(block) => tree::children(entry, &block)
                    .for_each(|s| self.release_tree(entry, level - 1, s)),
                Err(error) => {
                    tracing::warn!("{error}; `flchk --repair` will free the blocks below it")
                }
            }
        }
        self.release(score);
    }

    pub fn release_stream(&self, entry: &Entry) {
        self.release_tree(entry, entry.depth, entry.score);
    }

    /// Releases a bounded part of a stream that is being deleted. False if what is left is small.
    pub fn release_some(&self, entry: &mut Entry) -> Result<bool> {
        let mut level = entry.depth;
        let mut leaf = 0;
        let mut score = entry.score;
        while let Some(ptr) = Ptr::of(score).filter(|_| level > 1) {
            let Ok(block) = self.source.disk.read(ptr, entry.kind(level)) else { break };
            let Some((index, child)) =
                (0..).zip(tree::children(entry, &block)).find(|c| is_local(c.1))
            else {
                break;
            };
            level -= 1;
            leaf += index * entry.span(level);
            score = child;
        }
        if level == entry.depth {
            return Ok(false);
        }
        let old = self.replace(entry, level, leaf, |_| Ok(Score::ZERO))?;
        self.release_tree(entry, level, old);
        Ok(true)
    }
}

/// Lets the code that writes trees to Venti write them to the disk. They are released again unless
/// [`DiskWriter::keep`] says that they have been attached, which must be before the batch is cut.
pub struct DiskWriter<'a> {
    cow: CowWriter<'a>,
    blocks: Vec<Ptr>,
}

impl<'a> DiskWriter<'a> {
    pub fn new(cow: CowWriter<'a>) -> DiskWriter<'a> {
        DiskWriter { cow, blocks: Vec::new() }
    }

    pub fn stream(&mut self, bytes: &[u8]) -> vacfs::error::Result<Entry> {
        let shape = Entry::empty(false, self.cow.source.disk.block_size());
        Ok(ventistore::builder::put_stream(self, shape, bytes)?)
    }

    pub fn keep(mut self) {
        self.blocks.clear();
    }
}

impl Drop for DiskWriter<'_> {
    fn drop(&mut self) {
        for ptr in self.blocks.iter() {
            self.cow.release(ptr.score());
        }
    }
}

impl Writer for DiskWriter<'_> {
    fn write(&mut self, kind: BlockType, data: &[u8]) -> ventistore::Result<Score> {
        let size = self.cow.source.disk.block_size();
        let ptr = match kind.level() {
            _ if data.len() > size => Err(Error::invalid("a block is larger than the disk's")),
            0 => self.cow.allocate(data, self.cow.new_block(kind)),
            _ => self.cow.allocate_pointers(
                data,
                (size / Score::LEN) as u64,
                self.cow.new_block(kind),
            ),
        };
        let ptr = ptr?;
        self.blocks.push(ptr);
        Ok(ptr.score())
    }

    fn sync(&mut self) -> ventistore::Result<()> {
        Ok(())
    }
}
