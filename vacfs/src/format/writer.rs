//! Writing a directory to Venti.

use ventistore::Writer;
use ventistore::builder::{self, Builder};
use ventistore::entry::Entry;

use super::item::{Dir, Item};
use super::metablock::{self, MetaBlock};
use super::record::Record;
use crate::error::{Error, Result};

/// Metadata blocks are never smaller, so that any record of ours fits.
pub const MIN_META_BLOCK: usize = 1024;

/// Writes one directory, a child at a time. The children's streams must be in Venti already.
pub struct DirWriter {
    shape: Dir,
    entries: Vec<(u32, [u8; Entry::LEN])>,
    next_slot: u32,
    meta: Builder,
    records: Vec<Vec<u8>>,
    room: usize,
    special_below: u64,
    subdirs: u32,
}

impl DirWriter {
    /// An empty directory with blocks of `block_size` bytes.
    pub fn new(block_size: usize) -> DirWriter {
        DirWriter::keeping_slots(block_size, 0)
    }

    /// For a new version of a directory that had `slots` slots: see [`DirWriter::put_back`].
    pub fn keeping_slots(block_size: usize, slots: u32) -> DirWriter {
        let meta = Entry::empty(false, block_size.max(MIN_META_BLOCK));
        DirWriter {
            shape: Dir { entries: Entry::empty(true, block_size), meta },
            entries: Vec::new(),
            next_slot: slots,
            meta: Builder::new(meta),
            records: Vec::new(),
            room: metablock::capacity(meta.dsize.into()),
            special_below: 0,
            subdirs: 0,
        }
    }

    /// Adds a child under new slots. The caller must ensure that names are valid and not repeated.
    pub fn add(&mut self, out: &mut dyn Writer, mut child: Item) -> Result<()> {
        child.record.slots = Default::default();
        self.put_back(out, child)
    }

    /// Adds a child under the slots that it had, so that a listing under way is not disturbed.
    pub fn put_back(&mut self, out: &mut dyn Writer, mut child: Item) -> Result<()> {
        self.attach(&mut child);
        let record = child.record.encode();
        if metablock::cost(record.len()) > self.room {
            self.end_block(out)?;
        }
        self.room = self.room.checked_sub(metablock::cost(record.len())).ok_or_else(|| {
            Error::invalid(format!(
                "the metadata of \"{}\" is too large",
                child.record.name.escape_ascii()
            ))
        })?;
        self.records.push(record);
        self.special_below = self.special_below.saturating_add(child.record.special_names());
        self.subdirs += u32::from(child.record.is_dir());
        Ok(())
    }

    /// Stores an item's entries without its record.
    pub(super) fn attach(&mut self, item: &mut Item) {
        item.assign_slots(|| {
            self.next_slot = self.next_slot.saturating_add(1);
            self.next_slot - 1
        });
        self.entries.extend(item.parts().map(|(slot, entry)| (slot, entry.encode())));
    }

    fn end_block(&mut self, out: &mut dyn Writer) -> Result<()> {
        if !self.records.is_empty() {
            let block = MetaBlock { records: self.records.iter().map(Vec::as_slice).collect() };
            self.meta.push(out, &block.encode())?;
        }
        self.records.clear();
        self.room = metablock::capacity(self.shape.meta.dsize.into());
        Ok(())
    }

    /// Writes what is left. Returns the directory under `record`, whose counts it corrects.
    pub fn finish(mut self, out: &mut dyn Writer, mut record: Record) -> Result<Item> {
        self.end_block(out)?;
        let meta_size = self.meta.leaves() * u64::from(self.shape.meta.dsize);
        let meta = self.meta.finish(out, meta_size)?;

        let shape = self.shape.entries;
        let per_leaf = self.shape.entries.slots_per_leaf();
        let leaf_of = |slot: u32| u64::from(slot) / per_leaf;
        let mut builder = Builder::new(shape);
        self.entries.sort_unstable_by_key(|(slot, _)| *slot);
        for group in self.entries.chunk_by(|a, b| leaf_of(a.0) == leaf_of(b.0)) {
            let mut leaf = Vec::new();
            for (slot, entry) in group {
                leaf.resize((u64::from(*slot) % per_leaf) as usize * Entry::LEN, 0);
                leaf.extend(entry);
            }
            builder.skip_to(out, leaf_of(group[0].0))?;
            builder.push(out, &leaf)?;
        }
        let slots = self.entries.last().map_or(0, |(slot, _)| u64::from(*slot) + 1);
        let entries = builder.finish(out, shape.size_for_slots(slots))?;

        record.special_below = self.special_below;
        record.nlink = self.subdirs.saturating_add(2);
        Ok(Item::directory(record, Dir { entries, meta }))
    }

    /// As [`DirWriter::finish`], for an `item` whose other streams stay as they are.
    pub fn finish_item(self, out: &mut dyn Writer, item: Item) -> Result<Item> {
        let Item { record, streams } = item;
        let written = self.finish(out, record)?;
        let dir = written.dir()?;
        let mut item = Item { streams, ..written };
        item.set_dir(dir);
        Ok(item)
    }

    pub(super) fn shape(&self) -> Dir {
        self.shape
    }
}

/// Writes one record as a metadata stream of its own.
pub(super) fn write_single_record(
    out: &mut dyn Writer,
    shape: Entry,
    record: &Record,
) -> Result<Entry> {
    let mut block = MetaBlock { records: vec![&record.encode()] }.encode();
    if block.len() > shape.dsize.into() {
        return Err(Error::invalid("the metadata of the top directory is too large"));
    }
    block.resize(shape.dsize.into(), 0);
    Ok(builder::put_stream(out, shape, &block)?)
}
