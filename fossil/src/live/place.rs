//! Putting records and entries into directories, all or nothing.
//!
//! Planning touches every block that a set of changes needs, and may fail. Applying the plans then only
//! rewrites blocks in memory.

use vacfs::error::{Errno, Error, Result};
use vacfs::format::item::MAX_META_BLOCKS;
use vacfs::format::metablock::{self, MetaBlock};
use vacfs::format::writer::MIN_META_BLOCK;
use vacfs::format::{Dir, Item, Record};
use vacfs::volume::Ino;
use ventistore::entry::Entry;
use ventistore::tree;

use super::{Home, Live, folder_slots, top};
use crate::disk::{Claim, Life, Ptr};
use crate::pen::Pen;

/// One change to a directory: an addition, a replacement or a removal.
pub struct Change {
    pub dir: Ino,
    /// The slot of the record that goes.
    pub old: Option<u32>,
    pub new: Option<Item>,
    /// The node whose home the new record becomes.
    pub node: Option<Ino>,
}

pub struct Plan {
    dir: Ino,
    /// Each with the number of its block.
    old: Option<(Record, u32)>,
    /// Until it is applied, the item may be changed in any way that keeps its record's length and slots.
    pub new: Option<(Item, u32)>,
    node: Option<Ino>,
    /// The room that the new record takes in its block, beyond what the old one gives.
    growth: usize,
}

impl Live {
    pub(super) fn fits(&self, dir: &Dir) -> bool {
        let sizes = [dir.entries.dsize, dir.entries.psize, dir.meta.dsize, dir.meta.psize];
        sizes.iter().all(|&size| usize::from(size) <= self.source.disk.block_size())
            && usize::from(dir.meta.dsize) >= MIN_META_BLOCK
    }

    /// Touches the way to a directory's two entries, so that [`Live::save`] cannot fail.
    pub(super) fn touch_way(&mut self, dir: Ino, pen: Pen) -> Result<()> {
        let adding = matches!(pen.claim, Claim::Grow | Claim::Tidy);
        let mark = self.round * 3 + u64::from(!pen.evicting) + u64::from(adding);
        let untouched = |at: &Ino| self.folders.get(at).is_some_and(|folder| folder.touched < mark);
        let way: Vec<Ino> = self.ancestry(dir).take_while(untouched).collect();
        for ino in way.into_iter().rev() {
            let parent = self.parent(ino);
            let slots = self.folder(ino)?.slots;
            if parent != Ino::ROOT {
                self.touch_slots(parent, pen, &slots)?;
            }
            if adding {
                self.fetch_names(ino, pen)?;
            }
            self.folder_mut(ino)?.touched = mark;
        }
        Ok(())
    }

    /// Changes the streams of a directory whose way is touched, and stores them whatever the outcome.
    pub(super) fn with_streams<T>(
        &mut self,
        dir: Ino,
        change: impl FnOnce(&mut Dir) -> Result<T>,
    ) -> Result<T> {
        let before = self.folder(dir)?.dir;
        let mut streams = before;
        let result = change(&mut streams);
        if streams != before {
            self.folder_mut(dir)?.dir = streams;
            self.save(dir).map_err(|error| self.ruin(error))?;
        }
        result
    }

    pub(super) fn touch_slots(&mut self, dir: Ino, pen: Pen, slots: &[u32]) -> Result<()> {
        if !self.fits(&self.folder(dir)?.dir) {
            return self.misfit(dir);
        }
        self.with_streams(dir, |Dir { entries, .. }| {
            for &slot in slots {
                pen.touch(entries, 0, u64::from(slot) / entries.slots_per_leaf())?;
                entries.size = entries.size.max(entries.size_for_slots(u64::from(slot) + 1));
            }
            Ok(())
        })
    }

    fn save(&mut self, dir: Ino) -> Result<()> {
        let home = self.home(dir)?;
        let folder = self.folder(dir)?;
        let streams = folder.dir;
        let slots = folder.slots;
        if home.dir == Ino::ROOT {
            self.state.tops[home.slot as usize].set_dir(streams);
            self.unsaved = true;
            return Ok(());
        }
        self.put_entry(home.dir, slots[0], Some(streams.entries))?;
        self.put_entry(home.dir, slots[1], Some(streams.meta))
    }

    pub(super) fn open_leaf(&self, stream: &Entry, leaf: u64) -> Result<Ptr> {
        let score = tree::pointer(&*self.source, stream, 0, leaf)?;
        Ptr::of(score).ok_or_else(|| Error::damaged("a block was to be changed, but is not local"))
    }

    /// Writes into a slot that is touched.
    pub(super) fn put_entry(&mut self, dir: Ino, slot: u32, entry: Option<Entry>) -> Result<()> {
        self.recent = None;
        let entries = self.folder(dir)?.dir.entries;
        let slot = u64::from(slot);
        let per_leaf = entries.slots_per_leaf();
        let bytes = entry.map_or([0; Entry::LEN], |entry| entry.encode());
        let put = |block: &mut [u8]| block.as_chunks_mut().0[(slot % per_leaf) as usize] = bytes;
        self.source.disk.edit(self.open_leaf(&entries, slot / per_leaf)?, put)
    }

    /// A step that cannot fail has failed, and the trees in memory may be torn: they are never committed.
    pub(super) fn ruin(&self, error: Error) -> Error {
        let error = Error::damaged(format!(
            "a change could not be completed ({error}); mount the disk again"
        ));
        self.source.disk.fail(error.clone());
        error
    }

    pub(super) fn plan(&mut self, change: Change, claim: Claim, earlier: &[Plan]) -> Result<Plan> {
        let Change { dir, old, mut new, node } = change;
        if let Some(failure) = self.source.disk.failure() {
            return Err(failure);
        }
        if dir == Ino::ROOT {
            new.iter_mut().for_each(|item| item.assign_slots(|| 0));
            return Ok(Plan { dir, old: None, new: new.zip(old), node, growth: 0 });
        }
        let source = self.source.clone();
        let pen = self.pen(&source, dir, claim)?;
        self.touch_way(dir, pen)?;
        let earlier = || earlier.iter().filter(|plan| plan.dir == dir);
        let (index, blocks, streams) = self.index(dir)?;
        let old = match old {
            Some(slot) => Some((index.record(blocks, &streams, slot)?, index.block_of(slot)?)),
            None => None,
        };
        let mut slots: Vec<u32> = old.iter().flat_map(|old| old.0.slots).flatten().collect();
        if let Some(item) = &mut new {
            let promised = |slot: &u32| {
                earlier()
                    .filter_map(|plan| plan.new.as_ref())
                    .any(|new| new.0.record.slots.contains(&Some(*slot)))
            };
            let mut free = index.free_slots().filter(|slot| !promised(slot));
            let kept = slots.len();
            item.record.slots = old.as_ref().map_or(Default::default(), |old| old.0.slots);
            item.assign_slots(|| {
                slots.push(free.next().unwrap_or(u32::MAX));
                slots[slots.len() - 1]
            });
            // The names that a flawed directory has lost may have slots that look free.
            if slots.len() > kept {
                index.check()?;
            }
        }
        self.touch_slots(dir, pen, &slots)?;
        if let Some((_, number)) = old {
            self.with_streams(dir, |streams| pen.touch(&mut streams.meta, 0, number.into()))?;
        }
        let Some(item) = new else { return Ok(Plan { dir, old, new: None, node, growth: 0 }) };
        let promised = |number: u32| {
            let there = |plan: &&Plan| plan.new.as_ref().is_some_and(|new| new.1 == number);
            earlier().filter(there).map(|plan| plan.growth).sum()
        };
        let (number, growth) =
            self.find_room(dir, pen, item.record.encode().len(), old.as_ref(), promised)?;
        Ok(Plan { dir, old, new: Some((item, number)), node, growth })
    }

    /// Touches a block with room for a record of `len` bytes. Returns it and the room taken.
    fn find_room(
        &mut self,
        dir: Ino,
        pen: Pen,
        len: usize,
        old: Option<&(Record, u32)>,
        promised: impl Fn(u32) -> usize,
    ) -> Result<(u32, usize)> {
        let (index, blocks, streams) = self.index(dir)?;
        let size = usize::from(streams.meta.dsize);
        let count = streams.meta_blocks()?;
        let cost = metablock::cost(len);
        if cost > metablock::capacity(size) {
            return Err(Errno::E2BIG.into());
        }
        let has_room = |number: u32, needed: usize| -> Result<bool> {
            let block = streams.meta_block(blocks, number)?;
            Ok(metablock::room(&block, size)? >= needed + promised(number))
        };
        if let Some((old, number)) = old {
            let stored = metablock::find(&streams.meta_block(blocks, *number)?, |_, slot| {
                slot == old.slot()
            })?;
            let growth = len.saturating_sub(stored.map_or(0, |span| span.len()));
            if growth == 0 || has_room(*number, growth)? {
                return Ok((*number, growth));
            }
        }
        let mut chosen = count;
        for number in index.roomy_blocks().take(2).chain(count.checked_sub(1)) {
            if has_room(number, cost)? {
                chosen = number;
                break;
            }
        }
        if u64::from(chosen) >= MAX_META_BLOCKS {
            return Err(Errno::ENOSPC.into());
        }
        self.with_streams(dir, |Dir { meta, .. }| {
            let ptr = pen.touch(meta, 0, chosen.into())?;
            if chosen == count {
                meta.size = u64::from(count + 1) * size as u64;
                let empty = MetaBlock::default().encode();
                pen.source.disk.edit(ptr, |block| block[..empty.len()].copy_from_slice(&empty))?;
            }
            Ok((chosen, cost))
        })
    }

    /// Returns the slot of each new record.
    pub(super) fn apply(&mut self, plans: Vec<Plan>) -> Result<Vec<u32>> {
        let mut left = Vec::new();
        self.recent = None;
        for ino in plans.iter().filter_map(|plan| plan.node) {
            let home = self.home(ino)?;
            self.at_home.remove(&home);
            left.push(home.dir);
        }
        let emptied: Vec<Ino> =
            plans.iter().filter(|plan| plan.new.is_none()).map(|plan| plan.dir).collect();
        let slots: Result<Vec<u32>> = plans.into_iter().map(|plan| self.apply_one(plan)).collect();
        let slots = slots.map_err(|error| self.ruin(error))?;
        // The orphans are emptied by nearly every delete, so their blocks go only when the batch is cut.
        for dir in emptied.into_iter().filter(|&dir| dir != top::ORPHANS) {
            self.clear_if_empty(dir).map_err(|error| self.ruin(error))?;
        }
        left.into_iter().for_each(|dir| self.release(dir, 1));
        Ok(slots)
    }

    fn apply_one(&mut self, plan: Plan) -> Result<u32> {
        let Plan { dir, old, mut new, node, .. } = plan;
        if let (Some((item, _)), Some(folder)) =
            (&mut new, node.and_then(|ino| self.folders.get(&ino)))
        {
            // Planning may have moved a directory's streams since its item was read.
            item.set_dir(folder.dir);
        }
        let changed = if dir == Ino::ROOT { node } else { Some(dir) };
        if changed.is_some_and(|ino| ino != top::ORPHANS && !self.is_spine(ino)) {
            self.state.snapshots.needed = true;
            self.state.archives.needed = true;
        }
        let slot = match &new {
            Some((item, slot)) if dir == Ino::ROOT => {
                self.state.tops[*slot as usize] = item.clone();
                self.unsaved = true;
                *slot
            }
            _ => {
                self.rewrite(dir, old.as_ref(), new.as_ref())?;
                new.as_ref().map_or(0, |new| new.0.record.slot())
            }
        };
        if let (Some(ino), Some((item, _))) = (node, &new) {
            let home = Home { dir, slot };
            self.nodes.get_mut(&ino).ok_or(Errno::ESTALE)?.home = home;
            self.at_home.insert(home, ino);
            self.hold(dir);
            if let Some(folder) = self.folders.get_mut(&ino) {
                folder.slots = folder_slots(&item.record);
            }
        }
        Ok(slot)
    }

    fn rewrite(
        &mut self,
        dir: Ino,
        old: Option<&(Record, u32)>,
        new: Option<&(Item, u32)>,
    ) -> Result<()> {
        let new_slots = new.map_or(Default::default(), |new| new.0.record.slots);
        for slot in old
            .iter()
            .flat_map(|old| old.0.slots)
            .filter(|slot| !new_slots.contains(slot))
            .flatten()
        {
            self.put_entry(dir, slot, None)?;
        }
        for (slot, entry) in new.iter().flat_map(|new| new.0.parts()) {
            self.put_entry(dir, slot, Some(entry))?;
        }
        let bytes = new.map(|new| new.0.record.encode());
        match (old, new) {
            (Some((old, from)), Some((new, to))) if from == to => {
                self.rewrite_block(dir, *to, Some(old), bytes.as_deref())?;
                if old.name == new.record.name && old.slots == new_slots {
                    return Ok(());
                }
            }
            _ => {
                old.map_or(Ok(()), |old| self.rewrite_block(dir, old.1, Some(&old.0), None))?;
                new.map_or(Ok(()), |new| self.rewrite_block(dir, new.1, None, bytes.as_deref()))?;
            }
        }
        let index = self.index(dir)?.0;
        old.iter().for_each(|old| index.remove(&old.0));
        new.iter().for_each(|new| index.add(&new.0.record, new.1));
        Ok(())
    }

    fn rewrite_block(
        &mut self,
        dir: Ino,
        number: u32,
        old: Option<&Record>,
        new: Option<&[u8]>,
    ) -> Result<()> {
        let meta = self.folder(dir)?.dir.meta;
        let size = usize::from(meta.dsize);
        let is_old = |_: &[u8], slot| Some(slot) == old.map(Record::slot);
        let rewrite = |block: &mut [u8]| -> Result<Option<usize>> {
            if let (Some(old), Some(new)) = (old, new)
                && Record::peek(new)?.0 == old.name
                && let Some(span) =
                    metablock::find(block, is_old)?.filter(|span| span.len() == new.len())
            {
                block[span].copy_from_slice(new);
                return Ok(None);
            }
            metablock::splice(block, size, old.map(Record::slot), new).map(Some)
        };
        if let Some(room) =
            self.source.disk.edit(self.open_leaf(&meta, number.into())?, rewrite)??
        {
            self.index(dir)?.0.set_room(number, room);
        }
        Ok(())
    }

    /// A directory gives its blocks back when its last name goes.
    pub(super) fn clear_if_empty(&mut self, dir: Ino) -> Result<()> {
        let index = self.index(dir)?.0;
        if !index.is_empty() || index.check().is_err() || self.folder(dir)?.dir.meta.size == 0 {
            return Ok(());
        }
        self.indexes.pop(&dir);
        let source = self.source.clone();
        let pen =
            Pen { source: &source, life: Life::Active, claim: Claim::Upkeep, evicting: false };
        self.with_streams(dir, |streams| {
            pen.release_stream(&streams.entries);
            pen.release_stream(&streams.meta);
            streams.entries = Entry {
                generation: streams.entries.generation,
                ..Entry::empty(true, source.disk.block_size())
            };
            streams.meta = Entry {
                generation: streams.meta.generation,
                ..Entry::empty(false, source.disk.block_size())
            };
            Ok(())
        })
    }
}
