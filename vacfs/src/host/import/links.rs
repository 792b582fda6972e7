//! Hard links: one qid and one content for all names of a file, and a link table for the files whose
//! names are not all in the archive.
//!
//! Any number of files may wait for their other names, so they wait in a temporary file.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;

use ventistore::Writer;
use ventistore::entry::Entry;

use crate::error::{Error, Result};
use crate::format::record::part;
use crate::format::{Dir, DirWriter, Item, Qid, Reader, Record};
use crate::host::sys::FileId;

/// So many bytes of waiting files stay in memory.
const IN_MEMORY: usize = 4 << 20;

#[derive(Clone, Copy)]
struct Waiting {
    at: u64,
    len: u32,
    names: u32,
}

#[derive(Default)]
pub(super) struct Links {
    block_size: usize,
    waiting: HashMap<FileId, Waiting>,
    spilled: Option<File>,
    /// The length of that file, which `recent` continues.
    spilled_len: u64,
    recent: Vec<u8>,
    /// The tables of archives within this one, and what is added to their keys.
    adopted: Vec<(Dir, u64)>,
}

fn trouble(cause: std::io::Error) -> Error {
    ventistore::Error::io("cannot note hard links in a temporary file (set $TMPDIR)", cause).into()
}

impl Links {
    pub fn new(block_size: usize) -> Links {
        Links { block_size, ..Links::default() }
    }

    pub fn first_name(&mut self, id: FileId, item: &Item) -> Result<()> {
        let start = self.recent.len();
        for at in [part::DATA, part::XATTRS] {
            self.recent.extend(item.streams[at].map_or([0; Entry::LEN], |entry| entry.encode()));
        }
        self.recent.extend(item.record.encode());
        let at = self.spilled_len + start as u64;
        let len = (self.recent.len() - start) as u32;
        self.waiting.insert(id, Waiting { at, len, names: 1 });
        if self.recent.len() >= IN_MEMORY {
            let file = self.spilled.take().map_or_else(tempfile::tempfile, Ok).map_err(trouble)?;
            self.spilled
                .insert(file)
                .write_all_at(&self.recent, self.spilled_len)
                .map_err(trouble)?;
            self.spilled_len += self.recent.len() as u64;
            self.recent.clear();
        }
        Ok(())
    }

    /// The file as it was stored under an earlier name, if it was.
    pub fn another_name(&mut self, id: FileId) -> Result<Option<Item>> {
        let Some(waiting) = self.waiting.get_mut(&id) else { return Ok(None) };
        waiting.names += 1;
        let waiting = *waiting;
        let item = self.recall(waiting)?;
        if waiting.names >= item.record.nlink {
            self.waiting.remove(&id);
        }
        Ok(Some(item))
    }

    fn recall(&self, Waiting { at, len, .. }: Waiting) -> Result<Item> {
        let mut bytes = vec![0; len as usize];
        match &self.spilled {
            Some(file) if at < self.spilled_len => {
                file.read_exact_at(&mut bytes, at).map_err(trouble)?;
            }
            _ => bytes
                .copy_from_slice(&self.recent[(at - self.spilled_len) as usize..][..len as usize]),
        }
        let mut item =
            Item { record: Record::decode(&bytes[2 * Entry::LEN..])?, ..Item::default() };
        item.streams[part::DATA] = Entry::decode(&bytes, 0)?;
        item.streams[part::XATTRS] = Entry::decode(&bytes, 1)?;
        Ok(item)
    }

    /// Takes over the table of an archive whose keys grow by `shift` in this one.
    pub fn adopt(&mut self, table: Option<Dir>, shift: u64) {
        self.adopted.extend(table.map(|table| (table, shift)));
    }

    /// Writes the table. A file's key is its qid and `offset`.
    pub fn finish(mut self, reader: &Reader, out: &mut dyn Writer, offset: u64) -> Result<Dir> {
        let mut table = DirWriter::new(self.block_size);
        for (old, shift) in &self.adopted {
            for record in reader.index(old)?.records(reader.blocks(), old) {
                let mut item = Item::load(reader.blocks(), &old.entries, record?)?;
                let key = str::from_utf8(&item.record.name).ok();
                if let Some(key) = key.and_then(|key| u64::from_str_radix(key, 16).ok()) {
                    item.record.name = Qid(key.wrapping_add(*shift)).table_name();
                    table.add(out, item)?;
                }
            }
        }
        let mut rest: Vec<Waiting> = std::mem::take(&mut self.waiting).into_values().collect();
        rest.sort_unstable_by_key(|waiting| waiting.at);
        for waiting in rest {
            let mut item = self.recall(waiting)?;
            item.record.name = Qid(item.record.qid.0 + offset).table_name();
            item.record.nlink = waiting.names;
            table.add(out, item)?;
        }
        table.finish(out, Record::default())?.dir()
    }
}
