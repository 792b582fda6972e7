//! Edits: several changes to names and records that happen together or not at all.

use hashbrown::HashMap;
use vacfs::format::context::inner_offset;
use vacfs::format::{Item, Qid, Record};
use vacfs::volume::Ino;

use super::plan::{DirChange, Planner};
use super::{Live, RecordLocation, STUB, top};
use crate::disk::Priority;
use crate::error::Result;

#[derive(Default)]
pub struct Edit {
    changes: Vec<DirChange>,
    /// Records that change where they are.
    updates: Vec<(Ino, Item)>,
    /// The position of each update, once there are too many to search.
    positions: HashMap<Ino, usize>,
}

impl Edit {
    /// Stores `item` in `dir`, in place of the record in slot `old` if there is one.
    pub fn put(&mut self, dir: Ino, old: Option<u32>, item: Item, node: Option<Ino>) {
        self.changes.push(DirChange { dir, old, new: Some(item), node });
    }

    /// Stores `item` where `ino` is. The edit must have no other change to it.
    pub fn set(&mut self, ino: Ino, item: Item) {
        self.updates.push((ino, item));
    }

    fn position(&mut self, ino: Ino) -> Option<usize> {
        if self.updates.len() < 16 {
            return self.updates.iter().position(|(updated, _)| *updated == ino);
        }
        for at in self.positions.len()..self.updates.len() {
            self.positions.insert(self.updates[at].0, at);
        }
        self.positions.get(&ino).copied()
    }

    pub fn remove(&mut self, dir: Ino, slot: u32) {
        self.changes.push(DirChange { dir, old: Some(slot), new: None, node: None });
    }
}

/// What stands beside a name of a file that is in the link table.
pub fn stub(record: Record) -> Item {
    Item::file(Record { linked: true, inline_xattrs: Vec::new(), ..record }, STUB)
}

impl Live {
    /// The item of `ino`, to be stored back where it is by [`Live::finish`].
    pub fn update<'a>(&mut self, edit: &'a mut Edit, ino: Ino) -> Result<&'a mut Item> {
        let at = match edit.position(ino) {
            Some(at) => at,
            None => {
                edit.updates.push((ino, self.item(ino)?));
                edit.updates.len() - 1
            }
        };
        Ok(&mut edit.updates[at].1)
    }

    /// Records in `dir` that the name `gone` has left it and the name `come` has joined it.
    pub(super) fn note_names(
        &mut self,
        edit: &mut Edit,
        dir: Ino,
        gone: Option<&Record>,
        come: Option<&Record>,
    ) -> Result<()> {
        let now = self.now();
        let record = &mut self.update(edit, dir)?.record;
        record.mtime = now;
        record.ctime = now;
        let is_dir = |record: Option<&Record>| i32::from(record.is_some_and(Record::is_dir));
        if record.nlink > 1 {
            record.nlink = record.nlink.saturating_add_signed(is_dir(come) - is_dir(gone)).max(2);
        }
        self.update_special_count(
            edit,
            dir,
            gone.map_or(0, Record::special_names),
            come.map_or(0, Record::special_names),
        )
    }

    /// Says that a child of `dir` has `new` special names in place of `old`: see [`Record::special_names`].
    /// The counts of `dir` and of all directories above it follow.
    pub(super) fn update_special_count(
        &mut self,
        edit: &mut Edit,
        dir: Ino,
        old: u64,
        new: u64,
    ) -> Result<()> {
        if old == new || dir == Ino::ROOT || self.inodes.is_catalog(dir) {
            return Ok(());
        }
        for ino in self.inodes.ancestors(dir).filter(|&ino| ino != top::ORPHANS).collect::<Vec<_>>()
        {
            let special = &mut self.update(edit, ino)?.record.special_below;
            *special = special.saturating_add(new).saturating_sub(old);
        }
        Ok(())
    }

    /// Renumbers a record that leaves `from` for `to`, so that it and all below it keep their keys.
    pub(super) fn renumber(&self, record: &mut Record, from: Ino, to: Ino) -> Result<()> {
        let old = self.inodes.dir(from)?.offset;
        let new = self.inodes.dir(to)?.offset;
        if old != new {
            let inside = inner_offset(old, record);
            record.qid = Qid(record.qid.0.wrapping_add(old).wrapping_sub(new));
            if record.is_dir() {
                let drift = inside.wrapping_sub(inner_offset(new, record));
                let space = record.qid_space.get_or_insert_default();
                space.offset = space.offset.wrapping_add(drift);
            }
        }
        Ok(())
    }

    /// Carries out an edit. Returns the slot of each record that it put, in order, and 0 for a removal.
    pub fn finish(&mut self, edit: Edit, priority: Priority) -> Result<Vec<u32>> {
        let Edit { mut changes, updates, .. } = edit;
        for (ino, item) in updates {
            let RecordLocation { dir, slot } = self.inodes.location(ino)?;
            changes.push(DirChange { dir, old: Some(slot), new: Some(item), node: Some(ino) });
        }
        let mut planner = Planner::default();
        for change in changes {
            planner.plan(self, change, priority)?;
        }
        planner.apply(self)
    }
}
