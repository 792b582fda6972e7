//! A short cut to the file that was changed last. Programs create a file, write it, and then set its owner,
//! mode and times. Finding its record again would be most of the work of each of those calls.
//!
//! The short cut is dropped when any record or entry is written in another way, and at the end of a round. So
//! while it exists, its two blocks can be changed in place, and its positions in them are right.

use std::ops::Range;

use vacfs::format::{Item, metablock};
use vacfs::volume::Ino;
use ventistore::entry::Entry;

use super::{Live, RecordLocation, top};
use crate::disk::Ptr;
use crate::error::Result;

pub struct LastChanged {
    pub ino: Ino,
    pub item: Item,
    record: (Ptr, Range<usize>),
    entry: (Ptr, Range<usize>),
}

impl Live {
    /// To be called right after a file's `item` has been stored.
    pub(super) fn remember(&mut self, ino: Ino, item: Item) {
        let find = |live: &mut Live| -> Result<Option<LastChanged>> {
            let RecordLocation { dir, slot } = live.inodes.location(ino)?;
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
            Ok(span.map(|span| LastChanged {
                ino,
                item,
                record: (meta, span),
                entry: (leaf, at..at + Entry::LEN),
            }))
        };
        self.last_changed = find(self).ok().flatten();
    }

    pub(super) fn is_last_changed(&self, ino: Ino) -> bool {
        self.last_changed.as_ref().is_some_and(|last| last.ino == ino)
            && self.source.disk.check_writable().is_ok()
    }

    /// Stores the `item` of the file that was changed last. Its other streams and its count of special
    /// names must be as before. Gives it back if its record has another length.
    pub(super) fn store_last_changed(&mut self, item: Item) -> Result<Option<Item>> {
        let bytes = item.record.encode();
        let Some(last_changed) =
            self.last_changed.as_mut().filter(|last| last.record.1.len() == bytes.len())
        else {
            return Ok(Some(item));
        };
        let ino = last_changed.ino;
        let disk = &self.source.disk;
        let put = |(ptr, span): (Ptr, Range<usize>), bytes: &[u8]| {
            disk.edit(ptr, |block| block[span].copy_from_slice(bytes))
        };
        let stored = put(last_changed.record.clone(), &bytes)
            .and_then(|()| put(last_changed.entry.clone(), &item.data().encode()));
        last_changed.item = item;
        stored.map_err(|error| self.poison(error))?;
        if self.inodes.parent(ino) != top::ORPHANS {
            self.state.snapshots.changed = true;
            self.state.archives.changed = true;
        }
        Ok(None)
    }
}
