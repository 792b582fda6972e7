//! The trees that change: `/active`, the catalog of snapshots and archives, and three hidden ones.
//!
//! The blocks hold all the facts. A node in memory only says where a file's record is. Everything here runs
//! under one lock, and never waits: a call that lacks space, or a block from Venti, fails with nothing
//! changed, and [`crate::engine::Engine`] repeats it. Between calls the trees are consistent.

pub mod acl;
mod attrs;
pub mod catalog;
mod changes;
mod content;
mod directory;
mod edit;
mod evict;
mod fetch;
mod inodes;
mod last_changed;
pub mod listing;
mod names;
mod orphans;
pub mod pins;
mod plan;
mod reblock;
pub mod roots;
pub mod swap;

use std::collections::VecDeque;
use std::sync::Arc;

use lru::LruCache;
use vacfs::format::record::MAX_NAME;
use vacfs::format::{Dir, Index, Item, Qid, Record, Time};
use vacfs::volume::{Change, Ino, Stat};
use ventistore::entry::Entry;
use ventistore::tree::Blocks;
use ventistore::{Score, nowait};

use crate::clock::Clock;
use crate::cow::{CowWriter, Purpose};
use crate::disk::{Batch, Epoch, Lifetime, Priority};
use crate::error::{Errno, Error, Result};
use crate::source::BlockSource;
use crate::state::{State, TOPS};
use inodes::InodeTable;

pub use inodes::RecordLocation;

#[cfg(any(test, feature = "fuzz"))]
pub use acl::Acl;
pub use content::Content;
pub use edit::stub;
pub use evict::{Cutoff, Eviction};

/// How many blocks of a directory are indexed under one hold of the lock.
const INDEX_STEP: u32 = 32;
/// More than any call holds directories.
const RELEASED_INDEXES: usize = 4;

/// The tops of the trees. Their records are in the superblock, in this order.
pub mod top {
    use vacfs::volume::Ino;

    pub const ACTIVE: Ino = Ino(2);
    pub const ARCHIVE: Ino = Ino(3);
    pub const SNAPSHOT: Ino = Ino(4);
    /// The live records of `/active`'s hard-linked files.
    pub const LINKS: Ino = Ino(5);
    /// Files with no name: deleted but open, being built, or waiting to be freed.
    pub const ORPHANS: Ino = Ino(6);
    /// `/active` as it was when each unfinished archive was asked for.
    pub const QUEUE: Ino = Ino(7);

    pub const ALL: [Ino; crate::state::TOPS] = [ACTIVE, ARCHIVE, SNAPSHOT, LINKS, ORPHANS, QUEUE];
    pub const NAMES: [&str; crate::state::TOPS] =
        ["active", "archive", "snapshot", "links", "orphans", "queue"];
    /// The first of them are the mount's root directory.
    pub const VISIBLE: usize = 3;

    pub fn index(top: Ino) -> usize {
        (top.0 - ACTIVE.0) as usize
    }
}

/// The entry beside the name of a file that is in the link table. It is of the wrong kind for a file, so
/// a reader that misses the table gets an error and never an empty file.
pub const STUB: Entry = Entry {
    generation: u32::MAX,
    psize: 260,
    dsize: 280,
    dir: true,
    depth: 0,
    size: 0,
    score: Score::ZERO,
};

/// Whether a change sets the times of the files and directories that it concerns.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Times {
    Update,
    /// For copies, which keep the times of their originals.
    Keep,
}

/// A name or a file that has changed without a system call, so that the kernel must drop its cached copy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Invalidation {
    Name(Ino, Vec<u8>),
    File(Ino),
    /// A file's attributes, and of its content only these bytes.
    Bytes(Ino, std::ops::Range<u64>),
    /// What a restore did, with the file that has lost its only name if that is in use. It comes before the others.
    Restored(Change, Option<Ino>),
}

pub struct Live {
    source: Arc<BlockSource>,
    clock: Arc<dyn Clock>,
    pub state: State,
    /// Whether `state` has changed in a way that is worth a commit of its own.
    pub unsaved: bool,
    /// Set before the last commit, so that no change is acknowledged and then left out of it.
    pub closing: bool,
    pub inodes: InodeTable,
    pub pins: pins::Pins,
    indexes: LruCache<Ino, Index>,
    /// The indexes of the last large directories whose nodes went. A call that is repeated, or one step of freeing a
    /// directory after another, would otherwise start on each of them again.
    released_indexes: VecDeque<(Dir, Index)>,
    index_budget: usize,
    calls: u64,
    /// Counts the rounds. A round ends when the blocks that were touched can no longer be changed in place.
    round: u64,
    /// Raised with each change to the catalog.
    catalog_version: u64,
    last_changed: Option<last_changed::LastChanged>,
    /// The slots of orphans that nobody has open.
    to_free: VecDeque<u32>,
    pub invalidations: Vec<Invalidation>,
}

impl Live {
    pub fn new(
        source: Arc<BlockSource>,
        clock: Arc<dyn Clock>,
        state: State,
        index_budget: usize,
    ) -> Result<Live> {
        Ok(Live {
            inodes: InodeTable::new(&state.tops)?,
            pins: Default::default(),
            source,
            clock,
            state,
            unsaved: false,
            closing: false,
            indexes: LruCache::unbounded(),
            released_indexes: VecDeque::new(),
            index_budget,
            calls: 0,
            round: 1,
            catalog_version: 0,
            last_changed: None,
            to_free: VecDeque::new(),
            invalidations: Vec::new(),
        })
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }

    fn cow<'a>(
        &self,
        source: &'a BlockSource,
        dir: Ino,
        priority: Priority,
    ) -> Result<CowWriter<'a>> {
        let lifetime =
            if dir == Ino::ROOT { Lifetime::Active } else { self.inodes.dir(dir)?.lifetime };
        Ok(CowWriter { source, lifetime, priority, purpose: Purpose::Change })
    }

    /// Ends the open batch.
    pub fn cut(&mut self) -> Batch {
        // Orphans that cannot be read keep their blocks.
        let _ = self.clear_if_empty(top::ORPHANS);
        self.inodes.assert_consistent();
        self.unsaved = false;
        self.next_round();
        self.source.disk.cut(self.state.encode())
    }

    /// Says that the open batch has been cut, or the epoch ended.
    fn next_round(&mut self) {
        self.round += 1;
        self.last_changed = None;
    }

    /// To be called between calls: keeps the indexes within their budget.
    pub fn trim_indexes(&mut self) {
        self.calls += 1;
        if self.calls.is_multiple_of(4096) {
            let mut bytes: usize = self.indexes.iter().map(|(_, index)| index.bytes()).sum();
            // Those that were in use lately stay, however large they are.
            while self.released_indexes.len() > 1
                && bytes
                    + self.released_indexes.iter().map(|(_, index)| index.bytes()).sum::<usize>()
                    > self.index_budget
            {
                self.released_indexes.pop_back();
            }
            while bytes > self.index_budget && self.indexes.len() > 8 {
                bytes -= self.indexes.pop_lru().map_or(0, |(_, index)| index.bytes());
            }
        }
    }

    pub fn new_qid(&mut self) -> Qid {
        self.state.next_qid += 1;
        Qid(self.state.next_qid - 1)
    }

    fn index(&mut self, dir: Ino) -> Result<(&mut Index, &dyn Blocks, Dir)> {
        let streams = self.inodes.dir(dir)?.streams;
        let index = self.indexes.get_or_insert_mut(dir, || {
            let kept = self.released_indexes.iter().position(|(of, _)| *of == streams);
            kept.and_then(|at| self.released_indexes.remove(at))
                .map(|(_, index)| index)
                .unwrap_or_default()
        });
        // These two are always on the disk, and their callers count on not having to wait for them.
        let at_once = dir == top::ORPHANS || self.inodes.is_catalog(dir);
        while !index.read_some(
            &*self.source,
            &streams,
            if at_once { u32::MAX } else { INDEX_STEP },
        )? {
            nowait::may_wait()?;
        }
        Ok((index, &*self.source, streams))
    }

    fn record(&mut self, location: RecordLocation) -> Result<Record> {
        let (index, blocks, dir) = self.index(location.dir)?;
        Ok(index.record(blocks, &dir, location.slot)?)
    }

    pub fn find(&mut self, dir: Ino, name: &[u8]) -> Result<Option<Record>> {
        if name.len() > MAX_NAME {
            return Err(Errno::ENAMETOOLONG.into());
        }
        let (index, blocks, dir) = self.index(dir)?;
        Ok(index.lookup(blocks, &dir, name)?)
    }

    pub fn page(&mut self, dir: Ino, from: u64, max: usize) -> Result<Vec<Record>> {
        let (index, blocks, dir) = self.index(dir)?;
        Ok(index.page(blocks, &dir, from, max)?)
    }

    /// `record` with its entries, as they stand in `dir`.
    pub fn load(&self, dir: Ino, record: Record) -> Result<Item> {
        Ok(Item::load(&*self.source, &self.inodes.dir(dir)?.streams.entries, record)?)
    }

    pub fn item(&mut self, ino: Ino) -> Result<Item> {
        if let Some(last_changed) =
            self.last_changed.as_ref().filter(|last_changed| last_changed.ino == ino)
        {
            return Ok(last_changed.item.clone());
        }
        match self.inodes.location(ino)? {
            RecordLocation { dir: Ino::ROOT, slot } => Ok(self.state.tops[slot as usize].clone()),
            location => self.record(location).and_then(|record| self.load(location.dir, record)),
        }
    }

    pub fn stat(&mut self, ino: Ino) -> Result<Stat> {
        if ino == Ino::ROOT {
            let like = self.stat(top::SNAPSHOT)?;
            return Ok(Stat {
                ino,
                nlink: 2 + top::VISIBLE as u32,
                mtime: like.atime,
                ctime: like.atime,
                ..like
            });
        }
        let item = self.item(ino)?;
        Ok(self.stat_of(ino, &item))
    }

    fn stat_of(&self, ino: Ino, item: &Item) -> Stat {
        let deleted = self.inodes.parent(ino) == top::ORPHANS;
        Stat { nlink: if deleted { 0 } else { item.record.nlink }, ..Stat::of(ino, item) }
    }

    /// Looks up the file that `record` names in `dir`.
    pub fn look_up(&mut self, dir: Ino, record: Record) -> Result<Stat> {
        let key = self.inodes.key(dir, &record)?;
        let name = RecordLocation { dir, slot: record.slot() };
        let linked = record.linked;
        let known = if linked { self.inodes.linked(key) } else { self.inodes.at(name) };
        let (ino, item) = match known {
            Some(ino) if linked => (ino, self.item(ino)?),
            Some(ino) => (ino, self.load(dir, record)?),
            None => {
                let live = if linked { self.find(top::LINKS, &key.table_name())? } else { None };
                let (dir, record) = live.map_or((dir, record), |live| (top::LINKS, live));
                let item = self.load(dir, record)?;
                (self.inodes.add(dir, key, &item)?, item)
            }
        };
        if linked {
            self.inodes.note_name(key, ino, name);
        }
        self.inodes.hold(ino);
        Ok(self.stat_of(ino, &item))
    }

    /// Gives up references. An orphan that loses its last one is queued to be freed.
    pub fn release(&mut self, ino: Ino, refs: u64) {
        self.inodes.release(ino, refs, |ino, location, streams| {
            self.last_changed.take_if(|last| last.ino == ino);
            let large = streams.filter(|dir| dir.meta.leaves() > INDEX_STEP.into());
            if let Some(kept) = large.zip(self.indexes.pop(&ino)) {
                self.released_indexes.truncate(RELEASED_INDEXES - 1);
                self.released_indexes.push_front(kept);
            }
            if location.dir == top::ORPHANS {
                self.to_free.push_back(location.slot);
            }
        });
    }

    /// `/active` as a tree of its own, in an epoch that this call ends and pins. The caller unpins it.
    pub fn freeze(&mut self) -> Result<(Item, Epoch)> {
        let mut item = self.item(top::ACTIVE)?;
        item.set_links(Some(self.inodes.dir(top::LINKS)?.streams));
        item.record.tree = true;
        let epoch = self.source.disk.freeze()?;
        self.next_round();
        Ok((item, epoch))
    }

    /// Stops all writing after a step that cannot fail has failed. The trees in memory may be half changed,
    /// so they must never be committed.
    fn poison(&self, error: Error) -> Error {
        self.source
            .disk
            .fail(format!("a change could not be completed ({error}); mount the disk again"))
    }

    /// Runs `work` with the file that `record` names in `dir` held.
    pub fn with<T>(
        &mut self,
        dir: Ino,
        record: Record,
        work: impl FnOnce(&mut Live, Stat) -> Result<T>,
    ) -> Result<T> {
        let stat = self.look_up(dir, record)?;
        let result = work(self, stat);
        self.release(stat.ino, 1);
        result
    }

    /// For messages. A hard-linked file is named by one of its names, if any is known.
    pub fn path(&mut self, ino: Ino) -> String {
        String::from_utf8_lossy(&self.exact_path(ino)).into_owned()
    }

    /// As [`Live::path`], in the bytes of the names.
    pub fn exact_path(&mut self, ino: Ino) -> Vec<u8> {
        let mut names = Vec::new();
        let mut at = ino;
        while let Ok(node) = self.inodes.node(at) {
            let seen = self.inodes.known_names(node.key).first();
            let location =
                *seen.filter(|_| node.location.dir == top::LINKS).unwrap_or(&node.location);
            names.push(match location.dir {
                Ino::ROOT => top::NAMES[location.slot as usize % TOPS].into(),
                _ => self.record(location).map_or(b"?".into(), |record| record.name),
            });
            at = location.dir;
        }
        names.iter().rev().flat_map(|name| [b"/", &name[..]]).flatten().copied().collect()
    }
}
