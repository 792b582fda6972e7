//! A short cut for the file that was changed last. Programs create a file, write it, and then set its
//! owner, mode and times, and finding its record again would be most of the work of each call.
//!
//! It is forgotten whenever any record or entry is written another way, and at the end of a round, so
//! its two blocks are always touched and its places in them right.

use std::ops::Range;

use vacfs::error::Result;
use vacfs::format::{Item, metablock};
use vacfs::volume::Ino;
use ventistore::entry::Entry;

use super::{Home, Live, top};
use crate::disk::Ptr;

pub struct Recent {
    pub ino: Ino,
    pub item: Item,
    record: (Ptr, Range<usize>),
    entry: (Ptr, Range<usize>),
}

impl Live {
    /// To be called right after a file's `item` has been stored.
    pub(super) fn remember(&mut self, ino: Ino, item: Item) {
        let find = |live: &mut Live| -> Result<Option<Recent>> {
            let Home { dir, slot } = live.home(ino)?;
            let (index, _, streams) = live.index(dir)?;
            let number = index.block_of(slot)?;
            let per_leaf = streams.entries.slots_per_leaf();
            let meta = live.open_leaf(&streams.meta, number.into())?;
            let leaf = live.open_leaf(&streams.entries, u64::from(slot) / per_leaf)?;
            let span = live
                .source
                .disk
                .edit(meta, |block| metablock::find(block, |_, found| found == slot))??;
            let at = (u64::from(slot) % per_leaf) as usize * Entry::LEN;
            Ok(span.map(|span| Recent {
                ino,
                item,
                record: (meta, span),
                entry: (leaf, at..at + Entry::LEN),
            }))
        };
        self.recent = find(self).ok().flatten();
    }

    pub(super) fn is_recent(&self, ino: Ino) -> bool {
        self.recent.as_ref().is_some_and(|recent| recent.ino == ino)
            && self.source.disk.failure().is_none()
    }

    /// Stores the recent file's `item`, which differs in no stream but its content, and in no weight.
    /// Gives it back if its record has another length.
    pub(super) fn store_recent(&mut self, item: Item) -> Result<Option<Item>> {
        let bytes = item.record.encode();
        let Some(recent) =
            self.recent.as_mut().filter(|recent| recent.record.1.len() == bytes.len())
        else {
            return Ok(Some(item));
        };
        let ino = recent.ino;
        let disk = &self.source.disk;
        let put = |(ptr, span): (Ptr, Range<usize>), bytes: &[u8]| {
            disk.edit(ptr, |block| block[span].copy_from_slice(bytes))
        };
        let stored = put(recent.record.clone(), &bytes)
            .and_then(|()| put(recent.entry.clone(), &item.data().encode()));
        recent.item = item;
        stored.map_err(|error| self.ruin(error))?;
        if self.parent(ino) != top::ORPHANS {
            self.state.snapshots.needed = true;
            self.state.archives.needed = true;
        }
        Ok(None)
    }
}
