//! A directory together with what it inherits from the directories above it.
//!
//! A *tree* is the unit within which qids identify files: `/active`, a snapshot, or an archive. Its
//! top may carry a *link table*, which has one record for each hard-linked file. That record
//! overrides the copies that are stored beside the file's names.

use ventistore::tree::Blocks;
use xxhash_rust::xxh3::xxh3_64;

use super::Index;
use super::item::{Dir, Item};
use super::record::{Qid, Record};
use crate::error::Result;

/// Hashes a qid to 62 bits. Ranges of numbers that start at such hashes are very unlikely to
/// overlap.
pub fn hash_qid(qid: Qid) -> u64 {
    xxh3_64(&qid.0.to_be_bytes()) >> 2
}

/// The offset that is added to the qids inside directory `record`, given the `offset` that applies
/// to `record` itself. A copy of another tree within a tree gets a range of its own.
pub fn inner_offset(offset: u64, record: &Record) -> u64 {
    let own = record.qid_space.map_or(0, |space| space.offset);
    let nested = record.snapshot || record.tree;
    let nested_offset = if nested { hash_qid(Qid(offset.wrapping_add(record.qid.0))) } else { 0 };
    offset.wrapping_add(own).wrapping_add(nested_offset)
}

/// A directory, and what is needed to identify and load the files in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DirContext {
    /// The directory's streams.
    pub dir: Dir,
    /// Added to a child's qid to give its key in this tree.
    pub offset: u64,
    /// Tells this tree from all others. It is 0 above the snapshots of an archive.
    pub tree: u64,
    /// The link table of the tree.
    pub links: Option<Dir>,
}

impl DirContext {
    /// The context inside `top`, which is the top of a snapshot or of an archive.
    pub fn top(top: &Item) -> Result<DirContext> {
        let record = &top.record;
        Ok(DirContext {
            dir: top.dir()?,
            offset: record.qid_space.map_or(0, |space| space.offset),
            tree: if record.snapshot || record.tree { hash_qid(record.qid) | 1 } else { 0 },
            links: top.links(),
        })
    }

    /// The context inside the subdirectory `child`.
    pub fn enter(&self, child: &Item) -> Result<DirContext> {
        let record = &child.record;
        if self.tree == 0 && (record.snapshot || record.tree) {
            return Ok(DirContext {
                tree: hash_qid(self.key(record)) | 1,
                ..DirContext::top(child)?
            });
        }
        Ok(DirContext { dir: child.dir()?, offset: inner_offset(self.offset, record), ..*self })
    }

    /// What identifies a child within the tree.
    pub fn key(&self, child: &Record) -> Qid {
        Qid(self.offset.wrapping_add(child.qid.0))
    }

    /// What identifies a child among all trees. All names of a file give the same.
    pub fn identity(&self, child: &Record) -> u64 {
        self.tree.wrapping_add(self.key(child).0)
    }

    /// The file that `record` names, with the link table applied. `table` gives the table's index.
    pub fn load<T: AsRef<Index>>(
        &self,
        blocks: &dyn Blocks,
        record: Record,
        table: impl FnOnce(&Dir) -> Result<T>,
    ) -> Result<Item> {
        if let Some(links) = self.links.as_ref().filter(|_| record.linked) {
            let name = self.key(&record).table_name();
            let current = table(links)?.as_ref().lookup(blocks, links, &name)?;
            if let Some(current) = current.filter(|current| !current.is_dir()) {
                let mut item = Item::load(blocks, &links.entries, current)?;
                let Record { name, slots, qid, .. } = record;
                item.record = Record { name, slots, qid, linked: true, ..item.record };
                return Ok(item);
            }
        }
        Item::load(blocks, &self.dir.entries, record)
    }
}
