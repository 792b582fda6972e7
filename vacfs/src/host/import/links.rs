//! Hard links. All names of a file get one qid and one content. A file that has names outside the
//! archive also gets a record in the link table, with the corrected link count.
//!
//! A file is *pending* from its first name until its last. There can be any number of those, so
//! their records spill to a temporary file.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;

use ventistore::Writer;
use ventistore::entry::Entry;

use super::ImportContext;
use crate::error::{Error, Result};
use crate::format::record::part;
use crate::format::{Dir, DirWriter, Item, Qid, Record};
use crate::host::sys::FileId;

/// This many bytes of pending files' records stay in memory.
const IN_MEMORY: usize = 4 << 20;

/// Where a pending file's entries and record are kept, and how many of its names have been seen.
#[derive(Clone, Copy)]
struct PendingFile {
    at: u64,
    len: u32,
    names: u32,
}

#[derive(Default)]
pub(super) struct HardLinks {
    block_size: usize,
    pending: HashMap<FileId, PendingFile>,
    spilled: Option<File>,
    /// The length of the temporary file. The bytes of `recent` come after those.
    spilled_len: u64,
    recent: Vec<u8>,
    /// The link tables of archives within this one, each with the number to add to its keys.
    nested_tables: Vec<(Dir, u64)>,
}

fn spill_failed(cause: std::io::Error) -> Error {
    ventistore::Error::io("cannot note hard links in a temporary file (set $TMPDIR)", cause).into()
}

impl HardLinks {
    pub fn new(block_size: usize) -> HardLinks {
        HardLinks { block_size, ..HardLinks::default() }
    }

    pub fn first_name(&mut self, id: FileId, item: &Item) -> Result<()> {
        let start = self.recent.len();
        for at in [part::DATA, part::XATTRS] {
            self.recent.extend(item.streams[at].map_or([0; Entry::LEN], |entry| entry.encode()));
        }
        self.recent.extend(item.record.encode());
        debug_assert!(!self.pending.contains_key(&id), "a file has one first name");
        let at = self.spilled_len + start as u64;
        let len = (self.recent.len() - start) as u32;
        self.pending.insert(id, PendingFile { at, len, names: 1 });
        if self.recent.len() >= IN_MEMORY {
            let file =
                self.spilled.take().map_or_else(tempfile::tempfile, Ok).map_err(spill_failed)?;
            self.spilled
                .insert(file)
                .write_all_at(&self.recent, self.spilled_len)
                .map_err(spill_failed)?;
            self.spilled_len += self.recent.len() as u64;
            self.recent.clear();
        }
        Ok(())
    }

    /// The file as it was stored under an earlier name, if it was.
    pub fn another_name(&mut self, id: FileId) -> Result<Option<Item>> {
        let Some(pending) = self.pending.get_mut(&id) else { return Ok(None) };
        pending.names += 1;
        let pending = *pending;
        let item = self.load_pending(pending)?;
        if pending.names >= item.record.nlink {
            self.pending.remove(&id);
        }
        Ok(Some(item))
    }

    fn load_pending(&self, PendingFile { at, len, .. }: PendingFile) -> Result<Item> {
        let mut bytes = vec![0; len as usize];
        match &self.spilled {
            Some(file) if at < self.spilled_len => {
                file.read_exact_at(&mut bytes, at).map_err(spill_failed)?;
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

    /// Includes the link table of a nested archive, whose keys grow by `shift` in this one.
    pub fn add_table(&mut self, table: Option<Dir>, shift: u64) {
        self.nested_tables.extend(table.map(|table| (table, shift)));
    }

    /// Writes the link table. A file's key in it is its qid plus `offset`.
    pub fn finish(
        mut self,
        context: ImportContext,
        out: &mut dyn Writer,
        offset: u64,
    ) -> Result<Dir> {
        let ImportContext { job, reader, .. } = context;
        let mut table = DirWriter::new(self.block_size);
        for (old, shift) in &self.nested_tables {
            for record in reader.index(old)?.records(reader.blocks(), old) {
                let mut item = Item::load(reader.blocks(), &old.entries, record?)?;
                let key = str::from_utf8(&item.record.name).ok();
                let key = key.and_then(|key| u64::from_str_radix(key, 16).ok());
                let key = key.map(|key| Qid(key.wrapping_add(*shift)));
                if let Some(key) = key.filter(|&key| !job.thinning.drops_link(key)) {
                    item.record.name = key.table_name();
                    table.add(out, item)?;
                }
            }
        }
        let mut rest: Vec<PendingFile> = std::mem::take(&mut self.pending).into_values().collect();
        rest.sort_unstable_by_key(|pending| pending.at);
        for pending in rest {
            let mut item = self.load_pending(pending)?;
            item.record.name = Qid(item.record.qid.0 + offset).table_name();
            item.record.nlink = pending.names;
            table.add(out, item)?;
        }
        table.finish(out, Record::default())?.dir()
    }
}
