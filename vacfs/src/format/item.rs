//! Items: a record together with the entries that it names, which is all there is to a file.

use ventistore::entry::Entry;
use ventistore::tree::{self, Block, Blocks};

use super::metablock;
use super::record::{Kind, Record, part};
use super::xattrs::{self, Xattrs};
use crate::error::{Errno, Error, Result};

/// The longest target of a symbolic link.
pub const MAX_TARGET: usize = 4095;
/// How many blocks of a directory are fetched ahead of a scan.
const SCAN_AHEAD: u64 = 256;
/// A directory that claims more blocks than this is refused: it would hold 45 million files.
pub const MAX_META_BLOCKS: u64 = 1 << 20;

/// The two streams of a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Dir {
    /// The entries that describe the children's streams.
    pub entries: Entry,
    /// The children's records, in metadata blocks.
    pub meta: Entry,
}

impl Dir {
    /// A directory with no children.
    pub fn empty(block_size: usize) -> Dir {
        Dir { entries: Entry::empty(true, block_size), meta: Entry::empty(false, block_size) }
    }

    /// The number of metadata blocks. More than [`MAX_META_BLOCKS`] is damage.
    pub fn meta_blocks(&self) -> Result<u32> {
        match self.meta.leaves() {
            blocks @ ..=MAX_META_BLOCKS => Ok(blocks as u32),
            blocks => Err(Error::damaged(format!("a directory claims {blocks} blocks of names"))),
        }
    }

    /// Metadata block `number`, at its full length.
    pub fn meta_block(&self, blocks: &dyn Blocks, number: u32) -> Result<Block> {
        let block = tree::leaf(blocks, &self.meta, number.into())?;
        Ok(metablock::extend(block, self.meta.dsize.into()))
    }

    /// As [`Dir::meta_block`], with read-ahead for a caller that reads all blocks in order.
    pub fn scan_block(&self, blocks: &dyn Blocks, number: u32) -> Result<Block> {
        let at = u64::from(number);
        if at.is_multiple_of(SCAN_AHEAD / 2) {
            tree::read_ahead(blocks, &self.meta, at..at + SCAN_AHEAD);
        }
        if at == 0 {
            tree::read_ahead(blocks, &self.entries, 0..4);
        }
        let block = self.meta_block(blocks, number);
        if at == 0 && self.meta.depth > 0 {
            // Reading the first leaf fetched the pointer blocks, which read-ahead needs.
            tree::read_ahead(blocks, &self.meta, 1..SCAN_AHEAD);
        }
        block
    }

    /// The first record with `name`. For a single look-up this is quicker than an index, because it
    /// stops at that record and checks no others.
    pub fn find_record(&self, blocks: &dyn Blocks, name: &[u8]) -> Result<Option<Record>> {
        for number in 0..self.meta_blocks()? {
            let block = self.scan_block(blocks, number)?;
            if let Some(span) = metablock::find(&block, |found, _| found == name)? {
                return Record::decode(&block[span]).map(Some);
            }
        }
        Ok(None)
    }
}

/// A file or directory: its record, and the entries of its streams.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Item {
    /// The name and the metadata.
    pub record: Record,
    /// Indexed by [`part`]. Every item has the first, and a directory also has the second.
    pub streams: [Option<Entry>; part::COUNT],
}

impl Item {
    /// An item of any kind but a directory, with the content `data`.
    pub fn file(record: Record, data: Entry) -> Item {
        Item { record, streams: [Some(data), None, None, None, None] }
    }

    /// A directory with the streams `dir`.
    pub fn directory(record: Record, dir: Dir) -> Item {
        Item { record, streams: [Some(dir.entries), Some(dir.meta), None, None, None] }
    }

    /// Fetches the entries that `record` names from its parent's `entries`.
    pub fn load(blocks: &dyn Blocks, entries: &Entry, record: Record) -> Result<Item> {
        Item::load_with(blocks, record, |_, slot| Ok(tree::entry_at(blocks, entries, slot)?))
    }

    pub(super) fn load_with(
        blocks: &dyn Blocks,
        record: Record,
        entry_at: impl Fn(usize, u32) -> Result<Option<Entry>>,
    ) -> Result<Item> {
        let mut item = Item { record, streams: Default::default() };
        for (at, slot) in item.record.slots.into_iter().enumerate() {
            let Some(slot) = slot else { continue };
            let dir = at == part::LINK_ENTRIES || at == part::DATA && item.record.is_dir();
            let generation = item.record.generations.get(at).copied();
            let fits = |e: &Entry| e.dir == dir && generation.is_none_or(|g| g == e.generation);
            let Some(entry) = entry_at(at, slot)?.filter(fits) else {
                return Err(Error::damaged(format!(
                    "entry {slot} is missing or of the wrong kind"
                )));
            };
            item.streams[at] = Some(entry);
        }
        if item.record.kind.is_device() && !item.record.unix {
            item.parse_device_text(&tree::read(blocks, &item.data(), 0, 64)?);
        }
        Ok(item)
    }

    fn parse_device_text(&mut self, text: &[u8]) {
        let text = String::from_utf8_lossy(text);
        let mut words = text.trim_end_matches('\0').split_whitespace();
        if words.next() == Some("b") {
            self.record.kind = Kind::BlockDevice;
        }
        let mut number = || words.next().and_then(|word| word.parse().ok()).unwrap_or(0);
        self.record.device = (number(), number());
    }

    /// A file's content, or the entries of a directory's children.
    pub fn data(&self) -> Entry {
        self.streams[part::DATA].unwrap_or(Entry::empty(false, 0))
    }

    /// Replaces the stream that [`Item::data`] returns.
    pub fn set_data(&mut self, data: Entry) {
        self.streams[part::DATA] = Some(data);
    }

    /// A directory's streams. Any other kind gives ENOTDIR.
    pub fn dir(&self) -> Result<Dir> {
        match self.streams {
            [Some(entries), Some(meta), ..] => Ok(Dir { entries, meta }),
            _ => Err(Errno::ENOTDIR.into()),
        }
    }

    /// Replaces a directory's streams.
    pub fn set_dir(&mut self, dir: Dir) {
        self.streams[part::DATA] = Some(dir.entries);
        self.streams[part::META] = Some(dir.meta);
    }

    /// The link table, if this is the top of a tree that has one.
    pub fn links(&self) -> Option<Dir> {
        Some(Dir {
            entries: self.streams[part::LINK_ENTRIES]?,
            meta: self.streams[part::LINK_META]?,
        })
    }

    /// Replaces the link table. An empty table is stored as none.
    pub fn set_links(&mut self, table: Option<Dir>) {
        let table = table.filter(|table| table.meta.size > 0);
        self.streams[part::LINK_ENTRIES] = table.map(|table| table.entries);
        self.streams[part::LINK_META] = table.map(|table| table.meta);
    }

    /// Makes the record agree with the streams: parts that are gone lose their slots, and new ones
    /// get theirs from `free_slot`.
    pub fn assign_slots(&mut self, mut free_slot: impl FnMut() -> u32) {
        for (slot, stream) in self.record.slots.iter_mut().zip(&self.streams) {
            *slot = stream.map(|_| slot.unwrap_or_else(&mut free_slot));
        }
        let generation = |at: usize| self.streams[at].map_or(0, |entry| entry.generation);
        self.record.generations = [generation(part::DATA), generation(part::META)];
    }

    /// Each slot with its entry.
    pub fn parts(&self) -> impl Iterator<Item = (u32, Entry)> {
        self.record.slots.into_iter().zip(self.streams).filter_map(|(slot, entry)| slot.zip(entry))
    }

    /// Reads the extended attributes.
    pub fn xattrs(&self, blocks: &dyn Blocks) -> Result<Xattrs> {
        match &self.streams[part::XATTRS] {
            Some(stream) => {
                Xattrs::decode(&tree::read_all(blocks, stream, xattrs::MAX_TOTAL, "an attribute")?)
            }
            None => Xattrs::decode(&self.record.inline_xattrs),
        }
    }

    /// Replaces the extended attributes. `store` makes a stream, if they need one.
    pub fn set_xattrs(
        &mut self,
        all: &Xattrs,
        store: impl FnOnce(&[u8]) -> Result<Entry>,
    ) -> Result<()> {
        let bytes = all.encode();
        (self.streams[part::XATTRS], self.record.inline_xattrs) = match bytes.len() {
            ..=xattrs::MAX_INLINE => (None, bytes),
            len if len <= xattrs::MAX_TOTAL => (Some(store(&bytes)?), Vec::new()),
            _ => return Err(Errno::ENOSPC.into()),
        };
        self.record.no_archive = self.record.is_dir() && all.0.contains_key(xattrs::NO_ARCHIVE);
        Ok(())
    }

    /// What a symbolic link points to.
    pub fn target(&self, blocks: &dyn Blocks) -> Result<Vec<u8>> {
        if self.record.kind != Kind::Symlink {
            return Err(Errno::EINVAL.into());
        }
        let target = tree::read_all(blocks, &self.data(), MAX_TARGET, "a symbolic link")?;
        if target.is_empty() || target.contains(&0) {
            return Err(Error::damaged(
                "the symbolic link's target is damaged (plan9port's vac keeps only 8 bytes of it)",
            ));
        }
        Ok(target)
    }
}
