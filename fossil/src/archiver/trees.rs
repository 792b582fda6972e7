//! The directories that an archive cannot take as they are: those with hard links below them, or with
//! something that is left out. They are written anew, and so stay on the disk.
//!
//! Each name of a linked file gets a full copy of its record and entry, for readers that know no link
//! table. The archive's table only corrects the counts of files that have names elsewhere.
//!
//! A file with a damaged block is left out and named, so that it does not keep all others from being archived.

use std::collections::BTreeMap;

use vacfs::format::record::part;
use vacfs::format::{DirContext, DirWriter, Item, Qid, Record};

use super::blocks::{Copier, CopyError};
use crate::error::{Error, Result};
use crate::ignore::Selection;
use crate::live::pins::join;

/// Linked files that have not been seen under all their names yet, with the number seen.
type Links = BTreeMap<Qid, (Item, u32)>;

impl Copier<'_> {
    /// What `selection` takes of the tree under `top`, as it is in Venti.
    pub fn tree(&mut self, top: Item, selection: &Selection) -> Result<Item> {
        let mut bare = top.clone();
        bare.set_links(None);
        if let Selection::AsInBase(base) = selection {
            return self.as_in_base(bare, selection, base);
        }
        if top.record.special_names() == 0
            && matches!(selection, Selection::Whole)
            && let Some(copy) = self.whole(&bare)?
        {
            return Ok(copy);
        }
        let (children, top) = self.open_tree(top, selection)?;
        let mut top = children.finish_item(self, top)?;
        if self.damaged.is_empty() { selection } else { &Selection::Whole }.stamp(&mut top)?;
        Ok(top)
    }

    /// The children of `top`, and `top` with its other streams in Venti.
    pub fn open_tree(&mut self, top: Item, selection: &Selection) -> Result<(DirWriter, Item)> {
        let mut links = Links::new();
        let (children, mut top) =
            self.open(b"", &DirContext::top(&top)?, top, selection, &mut links)?;
        let mut table = DirWriter::new(self.engine.disk().block_size());
        for (key, (mut item, names)) in links {
            item.record = Record { name: key.table_name(), qid: key, nlink: names, ..item.record };
            table.add(self, item)?;
        }
        top.set_links(Some(table.finish(self, Record::default())?.dir()?));
        Ok((children, top))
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
        links: &mut Links,
    ) -> Result<(DirWriter, Item)> {
        let reader = &self.engine.reader;
        let block_size = self.engine.disk().block_size();
        let slots = context.dir.entries.slots().try_into().unwrap_or(u32::MAX);
        let mut children = DirWriter::keeping_slots(block_size, slots);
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
                    child => children.put_back(self, child?)?,
                }
            }
        }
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
        selection.stamp(&mut copy)?;
        Ok(copy)
    }

    fn child(
        &mut self,
        path: &[u8],
        context: &DirContext,
        record: Record,
        selection: &Selection,
        links: &mut Links,
    ) -> Result<Item> {
        let key = context.key(&record);
        let item = self.engine.reader.load(context, record)?;
        if let Selection::AsInBase(base) = selection {
            return self.as_in_base(item, selection, base);
        }
        let plain = matches!(selection, Selection::Whole)
            && (!item.record.is_dir() || item.record.special_names() == 0);
        let Some(copy) = plain.then(|| self.whole(&item)).transpose()?.flatten() else {
            let damaged = self.damaged.len();
            let (children, item) =
                self.open(path, &context.enter(&item)?, item, selection, links)?;
            let mut copy = children.finish_item(self, item)?;
            // A copy that lacks a damaged file must not be used again.
            if self.damaged.len() == damaged { selection } else { &Selection::Whole }
                .stamp(&mut copy)?;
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
