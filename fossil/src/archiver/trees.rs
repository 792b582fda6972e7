//! The directories that an archive cannot take as they are: those with hard links below them, or with
//! something that is left out. They are written anew, and so stay on the disk.
//!
//! Each name of a linked file gets a full copy of its record and entry, for readers that know no link
//! table.
//!
//! A file with a damaged block is left out and named, so that it does not keep all others from being archived.

use vacfs::format::record::part;
use vacfs::format::{DirContext, DirWriter, Item, Record};

use super::blocks::{Copier, CopyError};
use super::link_table::{Counted, KeptNames};
use crate::error::{Error, Result};
use crate::ignore::Selection;
use crate::live::pins::join;

impl Copier<'_> {
    /// What `selection` takes of the tree under `top`, as it is in Venti.
    pub fn tree(&mut self, top: Item, selection: &Selection, kept: &KeptNames) -> Result<Item> {
        let mut bare = top.clone();
        bare.set_links(None);
        if let Selection::AsInBase(base) = selection {
            let mut copy = self.as_in_base(bare, selection, base)?;
            copy.set_links(base.links());
            return Ok(copy);
        }
        if top.record.special_names() == 0
            && matches!(selection, Selection::Whole)
            && let Some(copy) = self.whole(&bare)?
        {
            return Ok(copy);
        }
        let flaws = self.flaws();
        let (children, top) = self.open_tree(top, selection, kept)?;
        let mut top = children.finish_item(self, top)?;
        self.stamp(&mut top, selection, flaws);
        Ok(top)
    }

    /// The children of `top`, and `top` with its other streams in Venti.
    pub fn open_tree(
        &mut self,
        top: Item,
        selection: &Selection,
        kept: &KeptNames,
    ) -> Result<(DirWriter, Item)> {
        let mut links = Counted::new();
        let (children, mut top) =
            self.open(b"", &DirContext::top(&top)?, top, selection, &mut links)?;
        top.set_links(self.link_table(links, kept)?);
        Ok((children, top))
    }

    /// Counts the reasons for the next archive to look at a directory again.
    fn flaws(&self) -> usize {
        self.damaged.len() + self.with_lone_links.len()
    }

    /// Stamps `copy`, unless there have come to be more than those `flaws` since it was begun.
    fn stamp(&self, copy: &mut Item, selection: &Selection, flaws: usize) {
        if self.flaws() == flaws { selection } else { &Selection::Whole }.stamp(copy);
    }

    /// `item` with its streams from part `first` on copied block by block, unless they hold a stub.
    fn verbatim(&mut self, item: &Item, first: usize) -> Result<Option<Item>> {
        let mut copy = item.clone();
        for stream in copy.streams[first..].iter_mut().flatten() {
            *stream = match self.stream(*stream) {
                Ok(stream) => stream,
                Err(CopyError::Stub | CopyError::Collides) => return Ok(None),
                Err(CopyError::Failed(error)) => return Err(error),
            };
        }
        Ok(Some(copy))
    }

    /// As [`Copier::verbatim`], but `None` too for a directory with damage somewhere below it.
    fn whole(&mut self, item: &Item) -> Result<Option<Item>> {
        match self.verbatim(item, 0) {
            Err(error) if item.record.is_dir() && self.is_real_damage(&error) => Ok(None),
            other => other,
        }
    }

    fn open(
        &mut self,
        path: &[u8],
        context: &DirContext,
        mut item: Item,
        selection: &Selection,
        links: &mut Counted,
    ) -> Result<(DirWriter, Item)> {
        let reader = &self.engine.reader;
        let block_size = self.engine.disk().block_size();
        let slots = context.dir.entries.slots().try_into().unwrap_or(u32::MAX);
        let mut children = DirWriter::keeping_slots(block_size, slots);
        let mut has_lone_link = false;
        if !item.record.no_archive {
            for record in reader.index(&context.dir)?.records(reader.blocks(), &context.dir) {
                let record = record?;
                let selection = selection.of(&record.name);
                let path = join(path, &record.name);
                let child = match selection {
                    Selection::Nothing => continue,
                    Selection::Unreadable(error) => Err(error.clone()),
                    _ => crate::deeper(|| self.child(&path, context, record, selection, links)),
                };
                match child {
                    Err(error) if self.is_real_damage(&error) => self.damaged.push((path, error)),
                    child => {
                        let child = child?;
                        has_lone_link |= child.record.linked && child.record.nlink == 1;
                        children.put_back(self, child)?;
                    }
                }
            }
        }
        self.with_lone_links.extend(has_lone_link.then(|| path.to_vec()));
        item.set_links(None);
        Ok((children, self.with_xattrs(&item)?))
    }

    /// `item` with its attributes in Venti.
    fn with_xattrs(&mut self, item: &Item) -> Result<Item> {
        self.verbatim(item, part::XATTRS)?
            .ok_or_else(|| Error::damaged("attributes have the entry of a hard link"))
    }

    /// The directory `item`, with the contents of `base`.
    fn as_in_base(&mut self, item: Item, selection: &Selection, base: &Item) -> Result<Item> {
        let mut copy = self.with_xattrs(&item)?;
        copy.set_dir(base.dir()?);
        copy.record.special_below = base.record.special_below;
        copy.record.nlink = base.record.nlink;
        selection.stamp(&mut copy);
        Ok(copy)
    }

    fn child(
        &mut self,
        path: &[u8],
        context: &DirContext,
        record: Record,
        selection: &Selection,
        links: &mut Counted,
    ) -> Result<Item> {
        let key = context.key(&record);
        let item = self.engine.reader.load(context, record)?;
        if let Selection::AsInBase(base) = selection {
            return self.as_in_base(item, selection, base);
        }
        let plain = matches!(selection, Selection::Whole)
            && (!item.record.is_dir() || item.record.special_names() == 0);
        let Some(copy) = plain.then(|| self.whole(&item)).transpose()?.flatten() else {
            let flaws = self.flaws();
            let (children, item) =
                self.open(path, &context.enter(&item)?, item, selection, links)?;
            let mut copy = children.finish_item(self, item)?;
            self.stamp(&mut copy, selection, flaws);
            return Ok(copy);
        };
        if copy.record.linked {
            let seen = &mut links.entry(key).or_insert_with(|| (copy.clone(), 0)).1;
            *seen += 1;
            if *seen == copy.record.nlink {
                links.remove(&key);
            }
        }
        Ok(copy)
    }
}
