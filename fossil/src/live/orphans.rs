//! Files with no name. They are on the disk like any other, so a crash leaks none of their blocks, and
//! they are freed a bounded step at a time.

use vacfs::error::{Errno, Result};
use vacfs::format::record::part;
use vacfs::format::{Item, Record, Xattrs};
use vacfs::volume::{Ino, Stat};

use super::edit::Edit;
use super::{Home, Live, Notice, top};
use crate::disk::{Claim, is_local};
use crate::pen::Draft;

/// The section that marks an orphan as being built, where others are being deleted.
pub(super) const STAGED: u8 = 0x85;
/// How many names, or pointer blocks, one step gives up.
const STEP: usize = 32;

pub(super) fn orphaned(mut item: Item) -> Item {
    item.record.name = format!("{:016x}", fastrand::u64(..)).into_bytes();
    item.record.linked = false;
    item
}

impl Live {
    /// Whether `dir` has been deleted, or is in a tree that has. Programs may still be in it, and must not
    /// be allowed to leave work there.
    pub fn is_deleted(&mut self, dir: Ino) -> Result<bool> {
        let orphan = self.ancestry(dir).find(|&ino| self.parent(ino) == top::ORPHANS);
        match orphan {
            Some(orphan) => Ok(self.item(orphan)?.record.section(STAGED).is_none()),
            None => Ok(false),
        }
    }

    pub(super) fn add_orphan(&mut self, item: Item) -> Result<Stat> {
        self.add(top::ORPHANS, orphaned(item), false, Claim::Grow)
    }

    /// Adds a file that is being copied, and leaves the times of `dir` alone. With no `dir` it is staged:
    /// an orphan to be filled and then published, which is freed if it is released before that.
    pub fn add_copy(&mut self, dir: Option<Ino>, mut item: Item, xattrs: &Xattrs) -> Result<Stat> {
        let source = self.source.clone();
        let mut draft = Draft::new(self.pen(&source, top::ORPHANS, Claim::Grow)?);
        item.set_xattrs(xattrs, |bytes| draft.stream(bytes))?;
        item.record.set_section(STAGED, dir.is_none().then(Vec::new));
        let stat = match dir {
            Some(dir) => self.add(dir, item, false, Claim::Grow),
            None => self.add_orphan(item),
        }?;
        draft.keep();
        Ok(stat)
    }

    /// Gives `dir` the contents and metadata of the staged directory, and the reverse. Programs that are
    /// in `dir` stay there.
    pub fn swap_contents(&mut self, staged: Ino, dir: Ino) -> Result<()> {
        let mut names = Vec::new();
        for ino in [staged, dir] {
            let (index, blocks, streams) = self.index(ino)?;
            // The kernel is told of the names that can be read; no others can be in its cache.
            names.extend(index.records(blocks, &streams).flatten().map(|record| record.name));
        }
        let mut edit = Edit::default();
        let items = [self.item(dir)?, self.item(staged)?];
        self.reweigh(
            &mut edit,
            self.parent(dir),
            items[0].record.special_names(),
            items[1].record.special_names(),
        )?;
        for (at, ino, other) in [(0, dir, staged), (1, staged, dir)] {
            let own = &items[at].record;
            let mut item = items[1 - at].clone();
            item.record = Record {
                name: own.name.clone(),
                qid: own.qid,
                snapshot: false,
                tree: false,
                ..item.record
            };
            item.record.sections.clear();
            item.set_dir(items[at].dir()?);
            let above = self.folders.get(&self.parent(ino)).map_or(0, |parent| parent.offset);
            item.record.qid_space.get_or_insert_default().offset =
                self.folder(other)?.offset.wrapping_sub(above);
            edit.set(ino, item);
        }
        // Records first, which can fail and keep the streams where they are, then the streams.
        let source = self.source.clone();
        for ino in [staged, dir] {
            self.touch_way(ino, self.pen(&source, ino, Claim::Grow)?)?;
        }
        self.finish(edit, Claim::Grow)?;
        self.trade_streams(staged, dir).map_err(|error| self.ruin(error))?;
        self.notices.extend(names.into_iter().map(|name| Notice::Name(dir, name)));
        self.notices.push(Notice::File(dir));
        Ok(())
    }

    fn trade_streams(&mut self, a: Ino, b: Ino) -> Result<()> {
        let of = |ino| self.folder(ino).map(|folder| (folder.dir, folder.offset));
        for (ino, (streams, offset)) in [(a, of(b)?), (b, of(a)?)] {
            self.with_streams(ino, |own| {
                // The record beside them names the generations that were there.
                let generations = (own.entries.generation, own.meta.generation);
                *own = streams;
                (own.entries.generation, own.meta.generation) = generations;
                Ok(())
            })?;
            self.folder_mut(ino)?.offset = offset;
            self.indexes.pop(&ino);
        }
        let other = |dir: Ino| if dir == a { b } else { a };
        let children: Vec<_> =
            self.at_home.extract_if(|home, _| home.dir == a || home.dir == b).collect();
        for &(home, ino) in &children {
            let home = Home { dir: other(home.dir), ..home };
            self.at_home.insert(home, ino);
            self.nodes.get_mut(&ino).ok_or(Errno::ESTALE)?.home = home;
            self.hold(home.dir);
        }
        children.into_iter().for_each(|(home, _)| self.release(home.dir, 1));
        Ok(())
    }

    /// Dooms what the last mount left behind.
    pub fn doom_orphans(&mut self) -> Result<()> {
        let (index, blocks, streams) = self.index(top::ORPHANS)?;
        self.doomed =
            index.records(blocks, &streams).flatten().map(|record| record.slot()).collect();
        Ok(())
    }

    pub fn has_doomed(&self) -> bool {
        !self.doomed.is_empty()
    }

    /// Frees some of a doomed orphan. After a failure, the orphan is left for the next mount unless the
    /// cause may pass.
    pub fn reap(&mut self) -> Result<()> {
        let Some(slot) = self.doomed.pop_back() else { return Ok(()) };
        let result = self.reap_slot(slot);
        let passing = |error: &vacfs::error::Error| !error.is_damage();
        if result.as_ref().map_or_else(passing, |more| *more) {
            self.doomed.push_front(slot);
        }
        result.map(drop)
    }

    /// Whether there is more to do.
    fn reap_slot(&mut self, slot: u32) -> Result<bool> {
        let home = Home { dir: top::ORPHANS, slot };
        if self.at_home.contains_key(&home) {
            return Ok(false);
        }
        let source = self.source.clone();
        let record = self.record(home)?;
        let pen = self.pen(&source, top::ORPHANS, Claim::Shrink)?;
        let item = self.load(top::ORPHANS, record)?;
        // Below a directory that is all in Venti there is no block to free, but there may be links to count.
        let deep =
            item.record.is_dir() && (is_local(item.data().score) || item.record.special_below > 0);
        if deep {
            let more = self.with(top::ORPHANS, item.record, |live, stat| live.evacuate(stat.ino));
            // Letting go of it has doomed it a second time.
            self.doomed.pop_back_if(|last| *last == slot);
            if more? {
                return Ok(true);
            }
        }
        let mut item = self.record(home).and_then(|record| self.load(top::ORPHANS, record))?;
        if !item.record.is_dir() && item.data().depth > 1 {
            self.touch_way(top::ORPHANS, pen)?;
            self.touch_slots(top::ORPHANS, pen, &[slot])?;
            let mut data = item.data();
            let more = (0..STEP)
                .try_fold(true, |more, _| if more { pen.shed(&mut data) } else { Ok(false) });
            self.put_entry(top::ORPHANS, slot, Some(data)).map_err(|error| self.ruin(error))?;
            item.streams[part::DATA] = Some(data);
            if more? {
                return Ok(true);
            }
        }
        let mut edit = Edit::default();
        edit.remove(top::ORPHANS, slot);
        self.finish(edit, Claim::Upkeep)?;
        item.parts().for_each(|(_, stream)| pen.release_stream(&stream));
        Ok(false)
    }

    /// Makes orphans of some of a doomed directory's children. False if it had none.
    fn evacuate(&mut self, dir: Ino) -> Result<bool> {
        let children = self.page(dir, 0, STEP)?;
        let any = !children.is_empty();
        children.into_iter().try_for_each(|child| self.detach(dir, child, Claim::Shrink))?;
        Ok(any)
    }
}
