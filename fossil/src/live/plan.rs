//! Putting records and entries into directories, all or nothing.
//!
//! Planning a change touches every block that it needs, and may fail. Applying the plans then only rewrites
//! blocks in memory, and cannot.

use hashbrown::{HashMap, HashSet};
use vacfs::format::item::MAX_META_BLOCKS;
use vacfs::format::metablock::{self, MetaBlock};
use vacfs::format::{Dir, Item, Record};
use vacfs::volume::Ino;

use super::{Live, RecordLocation, top};
use crate::cow::CowWriter;
use crate::disk::Priority;
use crate::error::{Errno, Result};

/// One change to a directory: an addition, a replacement or a removal.
pub struct DirChange {
    pub dir: Ino,
    /// The slot of the record that goes.
    pub old: Option<u32>,
    pub new: Option<Item>,
    /// The node that moves to the new record.
    pub node: Option<Ino>,
}

struct Plan {
    dir: Ino,
    /// Each with the number of its block.
    old: Option<(Record, u32)>,
    new: Option<(Item, u32)>,
    node: Option<Ino>,
}

/// Changes that have been planned, and will be applied together.
#[derive(Default)]
pub struct Planner {
    plans: Vec<Plan>,
    /// The free slots that the plans will take, by directory.
    slots: HashSet<(Ino, u32)>,
    /// The bytes that the plans will add to each block of records.
    growth: HashMap<(Ino, u32), usize>,
}

impl Planner {
    /// Touches all that `change` needs.
    pub fn plan(&mut self, live: &mut Live, change: DirChange, priority: Priority) -> Result<()> {
        let DirChange { dir, old, mut new, node } = change;
        live.source.disk.check_writable()?;
        if dir == Ino::ROOT {
            if let Some(item) = &mut new {
                item.assign_slots(|| 0);
            }
            self.plans.push(Plan { dir, old: None, new: new.zip(old), node });
            return Ok(());
        }
        let source = live.source.clone();
        let cow = live.cow(&source, dir, priority)?;
        live.touch_ancestors(dir, cow)?;

        let (index, blocks, streams) = live.index(dir)?;
        let old = match old {
            Some(slot) => Some((index.record(blocks, &streams, slot)?, index.block_of(slot)?)),
            None => None,
        };
        let mut slots: Vec<u32> = old.iter().flat_map(|old| old.0.slots).flatten().collect();
        if let Some(item) = &mut new {
            let mut free = index.free_slots().filter(|&slot| !self.slots.contains(&(dir, slot)));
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
            drop(free);
            self.slots.extend(slots[kept..].iter().map(|&slot| (dir, slot)));
        }
        live.touch_slots(dir, cow, &slots)?;
        if let Some((_, number)) = old {
            live.with_streams(dir, |streams| cow.touch(&mut streams.meta, 0, number.into()))?;
        }
        let new = match new {
            Some(item) => {
                let len = item.record.encode().len();
                let (number, growth) = self.find_room(live, dir, cow, len, old.as_ref())?;
                if growth > 0 {
                    *self.growth.entry((dir, number)).or_default() += growth;
                }
                Some((item, number))
            }
            None => None,
        };
        self.plans.push(Plan { dir, old, new, node });
        Ok(())
    }

    /// Replaces the item of the last plan with one whose record has the same length and slots.
    pub fn amend(&mut self, item: Item) {
        if let Some((planned, _)) = self.plans.last_mut().and_then(|plan| plan.new.as_mut()) {
            debug_assert_eq!(planned.record.slots, item.record.slots);
            *planned = item;
        }
    }

    /// Touches a block with room for a record of `len` bytes. Returns it and the room taken.
    fn find_room(
        &self,
        live: &mut Live,
        dir: Ino,
        cow: CowWriter,
        len: usize,
        old: Option<&(Record, u32)>,
    ) -> Result<(u32, usize)> {
        let (index, blocks, streams) = live.index(dir)?;
        let size = usize::from(streams.meta.dsize);
        let count = streams.meta_blocks()?;
        let cost = metablock::cost(len);
        if cost > metablock::capacity(size) {
            return Err(Errno::E2BIG.into());
        }
        let has_room = |number: u32, needed: usize| -> Result<bool> {
            let block = streams.meta_block(blocks, number)?;
            let promised = self.growth.get(&(dir, number)).unwrap_or(&0);
            Ok(metablock::room(&block, size)? >= needed + promised)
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
        live.with_streams(dir, |Dir { meta, .. }| {
            let ptr = cow.touch(meta, 0, chosen.into())?;
            if chosen == count {
                meta.size = u64::from(count + 1) * size as u64;
                let empty = MetaBlock::default().encode();
                cow.source.disk.edit(ptr, |block| block[..empty.len()].copy_from_slice(&empty))?;
            }
            Ok((chosen, cost))
        })
    }

    /// Returns the slot of each new record.
    pub fn apply(self, live: &mut Live) -> Result<Vec<u32>> {
        let plans = self.plans;
        let mut left = Vec::new();
        live.last_changed = None;
        for ino in plans.iter().filter_map(|plan| plan.node) {
            left.push(live.inodes.begin_move(ino)?);
        }
        let emptied: Vec<Ino> =
            plans.iter().filter(|plan| plan.new.is_none()).map(|plan| plan.dir).collect();
        let slots: Result<Vec<u32>> = plans.into_iter().map(|plan| plan.apply(live)).collect();
        let slots = slots.map_err(|error| live.poison(error))?;
        // The orphans are emptied by nearly every delete, so their blocks go only when the batch is cut.
        for dir in emptied.into_iter().filter(|&dir| dir != top::ORPHANS) {
            live.clear_if_empty(dir).map_err(|error| live.poison(error))?;
        }
        for dir in left {
            live.release(dir, 1);
        }
        Ok(slots)
    }
}

impl Plan {
    fn apply(self, live: &mut Live) -> Result<u32> {
        let Plan { dir, old, mut new, node } = self;
        if let (Some((item, _)), Some(state)) =
            (&mut new, node.and_then(|ino| live.inodes.dir(ino).ok()))
        {
            // Planning may have moved a directory's streams since its item was read.
            item.set_dir(state.streams);
        }
        let changed = if dir == Ino::ROOT { node } else { Some(dir) };
        if changed.is_some_and(|ino| ino != top::ORPHANS && !live.inodes.is_catalog(ino)) {
            live.state.snapshots.changed = true;
            live.state.archives.changed = true;
        }
        live.catalog_version += u64::from(changed.is_some_and(|ino| live.inodes.is_catalog(ino)));
        let slot = match &new {
            Some((item, slot)) if dir == Ino::ROOT => {
                live.state.tops[*slot as usize] = item.clone();
                live.unsaved = true;
                *slot
            }
            _ => {
                rewrite(live, dir, old.as_ref(), new.as_ref())?;
                new.as_ref().map_or(0, |new| new.0.record.slot())
            }
        };
        if let (Some(ino), Some((item, _))) = (node, &new) {
            live.inodes.end_move(ino, RecordLocation { dir, slot }, &item.record)?;
        }
        Ok(slot)
    }
}

fn rewrite(
    live: &mut Live,
    dir: Ino,
    old: Option<&(Record, u32)>,
    new: Option<&(Item, u32)>,
) -> Result<()> {
    let new_slots = new.map_or(Default::default(), |new| new.0.record.slots);
    for slot in
        old.iter().flat_map(|old| old.0.slots).filter(|slot| !new_slots.contains(slot)).flatten()
    {
        live.put_entry(dir, slot, None)?;
    }
    for (slot, entry) in new.iter().flat_map(|new| new.0.parts()) {
        live.put_entry(dir, slot, Some(entry))?;
    }
    let bytes = new.map(|new| new.0.record.encode());
    match (old, new) {
        (Some((old, from)), Some((new, to))) if from == to => {
            rewrite_block(live, dir, *to, Some(old), bytes.as_deref())?;
            if old.name == new.record.name && old.slots == new_slots {
                return Ok(());
            }
        }
        _ => {
            old.map_or(Ok(()), |old| rewrite_block(live, dir, old.1, Some(&old.0), None))?;
            new.map_or(Ok(()), |new| rewrite_block(live, dir, new.1, None, bytes.as_deref()))?;
        }
    }
    let index = live.index(dir)?.0;
    if let Some((record, _)) = old {
        index.remove(record);
    }
    if let Some((item, number)) = new {
        index.add(&item.record, *number);
    }
    Ok(())
}

fn rewrite_block(
    live: &mut Live,
    dir: Ino,
    number: u32,
    old: Option<&Record>,
    new: Option<&[u8]>,
) -> Result<()> {
    let meta = live.inodes.dir(dir)?.streams.meta;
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
        Ok(Some(metablock::splice(block, size, old.map(Record::slot), new)?))
    };
    if let Some(room) = live.source.disk.edit(live.open_leaf(&meta, number.into())?, rewrite)?? {
        live.index(dir)?.0.set_room(number, room);
    }
    Ok(())
}
