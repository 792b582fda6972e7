//! Changing what files contain.

use std::ops::Range;

use vacfs::format::Item;
use vacfs::volume::Ino;
use ventistore::entry::{Entry, MAX_SIZE};
use ventistore::{Score, tree};

use super::edit::Edit;
use super::plan::{DirChange, Planner};
use super::{Live, RecordLocation, Times, orphans, top};
use crate::cow::CowWriter;
use crate::disk::{Priority, Ptr, is_remote};
use crate::error::{Errno, Error, Result};

/// How many pointer blocks' worth of leaves one call punches.
const STEP: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Zeroing {
    KeepSize,
    /// The file ends where the zeros start.
    Truncate,
}

/// A file's content while it is being changed.
pub struct Content<'a> {
    cow: CowWriter<'a>,
    pub data: Entry,
    leaves: i64,
}

impl Content<'_> {
    fn dsize(&self) -> u64 {
        self.data.dsize.into()
    }

    /// Changes part of one leaf.
    fn patch(&mut self, leaf: u64, change: impl FnOnce(&mut [u8])) -> Result<()> {
        let score = tree::pointer(self.cow.source, &self.data, 0, leaf)?;
        let mut block = vec![0; self.dsize() as usize];
        tree::Blocks::fill(self.cow.source, &[score], block.len(), &mut block)?;
        change(&mut block);
        self.leaves += self.cow.put_leaf(&mut self.data, leaf, &block)?;
        Ok(())
    }

    pub fn extend(&mut self, size: u64) -> Result<()> {
        let leaves = size.div_ceil(self.dsize());
        self.cow.deepen(&mut self.data, leaves)?;
        self.data.size = self.data.size.max(size);
        Ok(())
    }

    pub fn write(&mut self, mut offset: u64, mut bytes: &[u8]) -> Result<()> {
        let dsize = self.dsize();
        // A write that has no room must fail before it has changed anything.
        self.cow.source.disk.ensure(bytes.len() as u64 / dsize * 21 / 20 + 8, self.cow.priority)?;
        while !bytes.is_empty() {
            let leaf = offset / dsize;
            let within = (offset % dsize) as usize;
            let (part, rest) = bytes.split_at(bytes.len().min(dsize as usize - within));
            if part.len() as u64 == dsize {
                self.leaves += self.cow.put_leaf(&mut self.data, leaf, part)?;
            } else if !self.cow.overwrite(&mut self.data, leaf, within, part)? {
                self.patch(leaf, |block| block[within..][..part.len()].copy_from_slice(part))?;
            }
            offset += part.len() as u64;
            bytes = rest;
            self.extend(offset)?;
        }
        Ok(())
    }

    /// Deepens the tree to at least `depth`.
    pub fn deepen(&mut self, depth: u8) -> Result<()> {
        let leaves = self.data.span(depth);
        self.cow.deepen(&mut self.data, leaves)
    }

    /// Fills a hole at `level` with a tree that is in Venti. The count of leaves is left to the caller.
    pub fn put_score(&mut self, level: u8, leaf: u64, score: Score) -> Result<()> {
        debug_assert!(is_remote(score));
        self.cow.replace(&mut self.data, level, leaf, |_| Ok(score)).map(drop)
    }

    /// Sets whole leaves from `first` on to holes, or to blocks that are in Venti.
    pub fn put_leaves(&mut self, first: u64, scores: &[Score]) -> Result<()> {
        self.cow
            .source
            .disk
            .ensure(scores.len() as u64 / self.data.fanout() + 8, self.cow.priority)?;
        for (leaf, &score) in (first..).zip(scores) {
            if score.is_zero() {
                self.leaves -= self.cow.punch(&mut self.data, leaf..leaf + 1)? as i64;
            } else {
                debug_assert!(is_remote(score));
                let old = self.cow.replace(&mut self.data, 0, leaf, |_| Ok(score))?;
                self.cow.release(old);
                self.leaves += i64::from(old.is_zero());
            }
            self.extend((leaf + 1) * self.dsize())?;
        }
        Ok(())
    }

    /// Fills the hole at `leaf` with `original`, a block of a snapshot, if that can be reopened. Otherwise it
    /// gets a copy of `bytes`, which are that block's. The count of leaves is left to the caller.
    pub fn put_original(&mut self, leaf: u64, original: Ptr, bytes: &[u8]) -> Result<()> {
        let source = self.cow.source;
        // An earlier try of the same call may have come this far.
        if !tree::pointer(source, &self.data, 0, leaf)?.is_zero() {
            return Ok(());
        }
        let mut reopened = false;
        self.cow.replace(&mut self.data, 0, leaf, |hole| {
            reopened = source.disk.reopen(original)?;
            Ok(if reopened { original.score() } else { hole })
        })?;
        if !reopened {
            self.cow.put_leaf(&mut self.data, leaf, bytes)?;
        }
        Ok(())
    }

    /// Makes the pointers to these leaves changeable in place.
    pub(super) fn touch_pointers(&mut self, leaves: &[u64]) -> Result<()> {
        for &leaf in leaves {
            self.cow.touch(&mut self.data, 1, leaf)?;
        }
        Ok(())
    }

    /// The last leaf in `leaves` that is not a hole.
    fn last_data(&self, leaves: Range<u64>) -> Result<Option<u64>> {
        let next = |from| {
            tree::next_data(self.cow.source, &self.data, from)
                .map(|at| at.filter(|at| leaves.contains(at)))
        };
        let (Some(mut found), mut end) = (next(leaves.start)?, leaves.end) else { return Ok(None) };
        let mut probe = end - 1;
        while found + 1 < end {
            match next(probe)? {
                Some(later) => found = later,
                None => end = probe,
            }
            probe = (found + end).div_ceil(2);
        }
        Ok(Some(found))
    }

    /// Zeroes `range` from its end, a bounded amount at a time. Returns where the zeros start so far.
    fn zero(&mut self, range: Range<u64>, how: Zeroing) -> Result<u64> {
        let dsize = self.dsize();
        let fanout = self.data.fanout();
        let mut end =
            if range.end >= self.data.size { self.data.leaves() * dsize } else { range.end };
        if !range.start.is_multiple_of(dsize) {
            // This leaf comes last, and is the likeliest to be out of reach: better to fail now.
            tree::leaf(self.cow.source, &self.data, range.start / dsize)?;
        }
        let mut steps = 0..STEP;
        while end > range.start && steps.next().is_some() {
            let leaf = (end - 1) / dsize;
            let first_whole = range.start.div_ceil(dsize);
            if !end.is_multiple_of(dsize) || leaf < first_whole {
                let start = range.start.max(leaf * dsize);
                self.patch(leaf, |block| {
                    block[(start % dsize) as usize..=((end - 1) % dsize) as usize].fill(0)
                })?;
                end = start;
            } else if let Some(last) = self.last_data(first_whole..leaf + 1)? {
                let first = first_whole.max(last / fanout * fanout);
                self.leaves -= self.cow.punch(&mut self.data, first..last + 1)? as i64;
                end = first * dsize;
            } else {
                end = first_whole * dsize;
            }
            if how == Zeroing::Truncate {
                self.data.size = self.data.size.min(end);
            }
        }
        Ok(end.max(range.start))
    }
}

impl Live {
    /// The item of a file that is about to change. A linked file is first moved to the link table.
    pub(super) fn changeable(&mut self, ino: Ino, priority: Priority) -> Result<Item> {
        let item = self.item(ino)?;
        if item.record.linked && self.inodes.parent(ino) != top::LINKS {
            self.enter_table(ino, priority)?;
            return self.item(ino);
        }
        Ok(item)
    }

    fn non_directory(&mut self, ino: Ino, priority: Priority) -> Result<Item> {
        let item = self.changeable(ino, priority)?;
        if item.record.is_dir() { Err(Errno::EISDIR.into()) } else { Ok(item) }
    }

    /// Whether a file has the disk's block size, and so can be changed as it is.
    pub fn native(&self, data: &Entry) -> bool {
        let shape = Entry::empty(false, self.source.disk.block_size());
        data.dsize == shape.dsize && data.fanout() == shape.fanout() && data.psize <= shape.dsize
    }

    fn emptied(&self, data: &Entry) -> Entry {
        Entry { generation: data.generation, ..Entry::empty(false, self.source.disk.block_size()) }
    }

    /// Runs `change` on a file's content, and stores as much as it did.
    pub fn with_content<T>(
        &mut self,
        ino: Ino,
        priority: Priority,
        times: Times,
        change: impl FnOnce(&mut Content) -> Result<T>,
    ) -> Result<T> {
        let source = self.source.clone();
        let item = self.non_directory(ino, priority)?;
        let RecordLocation { dir, slot } = self.inodes.location(ino)?;
        let mut data = item.data();
        if data.size == 0 && data.score.is_zero() {
            data = self.emptied(&data);
        } else if !self.native(&data) {
            return Err(Error::NeedsReblock(ino));
        }
        let mut item = item;
        let mut plan = None;
        if !self.is_last_changed(ino) {
            let change =
                DirChange { dir, old: Some(slot), new: Some(item.clone()), node: Some(ino) };
            plan.insert(Planner::default()).plan(self, change, priority)?;
        }
        let mut content = Content { cow: self.cow(&source, dir, priority)?, data, leaves: 0 };
        let result = change(&mut content);
        if result.is_err() && content.data == data && content.leaves == 0 {
            return result;
        }
        item.set_data(content.data);
        item.record.leaves =
            item.record.leaves.map(|count| count.saturating_add_signed(content.leaves));
        if times == Times::Update {
            item.record.mtime = self.now();
            item.record.ctime = item.record.mtime;
        }
        if let Some(mut plan) = plan {
            plan.amend(item.clone());
            plan.apply(self)?;
            self.remember(ino, item);
        } else if self.store_last_changed(item)?.is_some() {
            return Err(self.poison(Error::damaged("a record has changed its length")));
        }
        result
    }

    pub fn write(&mut self, ino: Ino, offset: u64, bytes: &[u8]) -> Result<()> {
        if offset.saturating_add(bytes.len() as u64) > MAX_SIZE {
            return Err(Errno::EFBIG.into());
        }
        self.with_content(ino, Priority::Write, Times::Update, |content| {
            content.write(offset, bytes)
        })
    }

    /// Moves the end of a file towards `size`. True once it is there.
    pub fn resize(&mut self, ino: Ino, size: u64) -> Result<bool> {
        if size > MAX_SIZE {
            return Err(Errno::EFBIG.into());
        }
        let old = self.item(ino)?.data().size;
        if size == 0 {
            return self.empty(ino).map(|()| true);
        }
        if size >= old {
            return self
                .with_content(ino, Priority::Write, Times::Update, |content| content.extend(size))
                .map(|()| true);
        }
        self.with_content(ino, Priority::Delete, Times::Update, |content| {
            Ok(content.zero(size..u64::MAX, Zeroing::Truncate)? == size)
        })
    }

    /// Cuts a file to nothing at once, however long it is and without Venti.
    fn empty(&mut self, ino: Ino) -> Result<()> {
        let old = self.non_directory(ino, Priority::Delete)?;
        let now = self.now();
        let mut item = old.clone();
        item.set_data(self.emptied(&old.data()));
        item.record.leaves = Some(0);
        item.record.mtime = now;
        item.record.ctime = now;
        let mut edit = Edit::default();
        let long = old.data().depth > 1;
        if long {
            edit.put(
                top::ORPHANS,
                None,
                orphans::orphaned(Item::file(old.record.clone(), old.data())),
                None,
            );
        }
        edit.set(ino, item);
        let slots = self.finish(edit, Priority::Delete)?;
        if long {
            self.to_free.push_back(slots[0]);
        } else {
            self.cow(&self.source, self.inodes.parent(ino), Priority::Delete)?
                .release_stream(&old.data());
        }
        Ok(())
    }

    /// Zeroes some of the end of `range`. Returns the end of what is left to do.
    pub fn punch(&mut self, ino: Ino, range: Range<u64>) -> Result<u64> {
        self.with_content(ino, Priority::Delete, Times::Update, |content| {
            content.zero(range, Zeroing::KeepSize)
        })
    }
}
