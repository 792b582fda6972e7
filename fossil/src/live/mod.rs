//! The trees that change: `/active`, the directories that list its past, and three hidden ones.
//!
//! The blocks are the only truth. A node says no more than where a file's record is, and everything here
//! runs under one lock, without waiting: a call that lacks a block from Venti, or space, fails with
//! nothing changed and is repeated by [`crate::fs::Fs`]. Between calls the trees are consistent.

mod acl;
mod attrs;
mod content;
mod edit;
mod evict;
mod names;
mod orphans;
mod place;
mod reblock;
mod recent;
pub mod spine;

use std::collections::VecDeque;
use std::sync::Arc;

use hashbrown::HashMap;
use lru::LruCache;
use vacfs::error::{Errno, Error, Result};
use vacfs::format::context::{hash_qid, inner_offset};
use vacfs::format::record::MAX_NAME;
use vacfs::format::{Dir, Index, Item, Qid, Record, Time};
use vacfs::volume::{Ino, Stat};
use ventistore::Score;
use ventistore::entry::Entry;
use ventistore::tree::Blocks;

pub use acl::Acl;
pub use edit::stub;
pub use evict::Eviction;

use crate::clock::Clock;
use crate::disk::{Batch, Claim, Life};
use crate::pen::Pen;
use crate::source::Source;
use crate::state::{State, TOPS};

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

/// Smaller inode numbers are the root's and the tops'.
const FIRST_INO: u64 = 16;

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

/// Where a record is. A top's directory is the root, and its slot its place in [`top::ALL`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Home {
    dir: Ino,
    slot: u32,
}

struct Node {
    home: Home,
    /// The qid with the offsets above it.
    key: Qid,
    /// Look-ups and children.
    refs: u64,
}

struct Folder {
    dir: Dir,
    /// The slots of its two entries.
    slots: [u32; 2],
    offset: u64,
    life: Life,
    /// The value of [`Live::round`] when the way to its entries was last touched, tripled, plus one
    /// unless that was only to evict, and one more if the names on the way were fetched.
    touched: u64,
}

/// Something that the kernel may have cached has changed without its asking.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    Name(Ino, Vec<u8>),
    File(Ino),
}

pub struct Live {
    source: Arc<Source>,
    clock: Arc<dyn Clock>,
    pub state: State,
    /// Whether `state` has changed in a way that is worth a commit of its own.
    pub unsaved: bool,
    /// Set before the last commit, so that no change is acknowledged and then left out of it.
    pub closing: bool,
    nodes: HashMap<Ino, Node>,
    at_home: HashMap<Home, Ino>,
    /// The nodes of hard-linked files, by key, with the names that they were last seen under.
    linked: HashMap<Qid, (Ino, Vec<Home>)>,
    folders: HashMap<Ino, Folder>,
    indexes: LruCache<Ino, Index>,
    index_budget: usize,
    calls: u64,
    /// Raised whenever touched blocks stop being changeable.
    round: u64,
    recent: Option<recent::Recent>,
    /// The slots of orphans that nobody has open.
    doomed: VecDeque<u32>,
    /// The file whose block size made the last call fail.
    pub misfit: Option<Ino>,
    pub notices: Vec<Notice>,
}

impl Live {
    pub fn new(
        source: Arc<Source>,
        clock: Arc<dyn Clock>,
        state: State,
        index_budget: usize,
    ) -> Result<Live> {
        let mut live = Live {
            source,
            clock,
            state,
            unsaved: false,
            closing: false,
            nodes: HashMap::new(),
            at_home: HashMap::new(),
            linked: HashMap::new(),
            folders: HashMap::new(),
            indexes: LruCache::unbounded(),
            index_budget,
            calls: 0,
            round: 1,
            recent: None,
            doomed: VecDeque::new(),
            misfit: None,
            notices: Vec::new(),
        };
        for (slot, ino) in (0..).zip(top::ALL) {
            let item = &live.state.tops[slot as usize];
            let spine = [top::ARCHIVE, top::SNAPSHOT, top::QUEUE].contains(&ino);
            let folder = Folder {
                dir: item.dir()?,
                slots: [slot; 2],
                offset: item.record.qid_space.map_or(0, |space| space.offset),
                life: if spine { Life::Spine } else { Life::Active },
                touched: 0,
            };
            let home = Home { dir: Ino::ROOT, slot };
            live.nodes.insert(ino, Node { home, key: item.record.qid, refs: 1 });
            live.folders.insert(ino, folder);
        }
        Ok(live)
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }

    fn pen<'a>(&self, source: &'a Source, dir: Ino, claim: Claim) -> Result<Pen<'a>> {
        let life = if dir == Ino::ROOT { Life::Active } else { self.folder(dir)?.life };
        Ok(Pen { source, life, claim, evicting: false })
    }

    /// Ends the open batch.
    pub fn cut(&mut self) -> Batch {
        // Orphans that cannot be read keep their blocks.
        let _ = self.clear_if_empty(top::ORPHANS);
        self.unsaved = false;
        self.next_round();
        self.source.disk.cut(self.state.encode())
    }

    /// Says that the open batch has been cut, or the epoch ended.
    fn next_round(&mut self) {
        self.round += 1;
        self.recent = None;
    }

    /// To be called between calls: keeps the indexes within their budget.
    pub fn rest(&mut self) {
        self.calls += 1;
        if self.calls.is_multiple_of(4096) {
            let mut bytes: usize = self.indexes.iter().map(|(_, index)| index.bytes()).sum();
            while bytes > self.index_budget && self.indexes.len() > 8 {
                bytes -= self.indexes.pop_lru().map_or(0, |(_, index)| index.bytes());
            }
        }
    }

    pub fn new_qid(&mut self) -> Qid {
        self.state.next_qid += 1;
        Qid(self.state.next_qid - 1)
    }

    fn node(&self, ino: Ino) -> Result<&Node> {
        Ok(self.nodes.get(&ino).ok_or(Errno::ESTALE)?)
    }

    fn home(&self, ino: Ino) -> Result<Home> {
        Ok(self.node(ino)?.home)
    }

    fn folder(&self, dir: Ino) -> Result<&Folder> {
        self.node(dir)?;
        Ok(self.folders.get(&dir).ok_or(Errno::ENOTDIR)?)
    }

    fn folder_mut(&mut self, dir: Ino) -> Result<&mut Folder> {
        Ok(self.folders.get_mut(&dir).ok_or(Errno::ENOTDIR)?)
    }

    /// `ino` and the directories above it, up to a top.
    fn ancestry(&self, ino: Ino) -> impl Iterator<Item = Ino> {
        let up = |at: &Ino| Some(self.nodes.get(at)?.home.dir).filter(|&dir| dir != Ino::ROOT);
        std::iter::successors(Some(ino), up)
    }

    pub fn parent(&self, ino: Ino) -> Ino {
        self.home(ino).map_or(Ino::ROOT, |home| home.dir)
    }

    /// Whether `ino` is one of the directories that list snapshots and archives.
    pub fn is_spine(&self, ino: Ino) -> bool {
        ino == Ino::ROOT || self.folders.get(&ino).is_some_and(|folder| folder.life == Life::Spine)
    }

    fn index(&mut self, dir: Ino) -> Result<(&mut Index, &dyn Blocks, Dir)> {
        let streams = self.folder(dir)?.dir;
        let index = self.indexes.get_or_insert_mut(dir, Index::default);
        index.complete(&*self.source, &streams)?;
        Ok((index, &*self.source, streams))
    }

    fn record(&mut self, home: Home) -> Result<Record> {
        let (index, blocks, dir) = self.index(home.dir)?;
        index.record(blocks, &dir, home.slot)
    }

    pub fn find(&mut self, dir: Ino, name: &[u8]) -> Result<Option<Record>> {
        if name.len() > MAX_NAME {
            return Err(Errno::ENAMETOOLONG.into());
        }
        let (index, blocks, dir) = self.index(dir)?;
        index.lookup(blocks, &dir, name)
    }

    pub fn page(&mut self, dir: Ino, from: u64, max: usize) -> Result<Vec<Record>> {
        let (index, blocks, dir) = self.index(dir)?;
        index.page(blocks, &dir, from, max)
    }

    /// `record` with its entries, as they stand in `dir`.
    pub fn load(&self, dir: Ino, record: Record) -> Result<Item> {
        Item::load(&*self.source, &self.folder(dir)?.dir.entries, record)
    }

    pub fn item(&mut self, ino: Ino) -> Result<Item> {
        if let Some(recent) = self.recent.as_ref().filter(|recent| recent.ino == ino) {
            return Ok(recent.item.clone());
        }
        match self.home(ino)? {
            Home { dir: Ino::ROOT, slot } => Ok(self.state.tops[slot as usize].clone()),
            home => self.record(home).and_then(|record| self.load(home.dir, record)),
        }
    }

    /// The entries of each directory above `ino`, innermost first, with the slot on the way.
    pub fn way(&self, ino: Ino) -> Vec<(Entry, u32)> {
        let homes = self.ancestry(ino).filter_map(|at| self.home(at).ok());
        homes
            .filter_map(|home| Some((self.folders.get(&home.dir)?.dir.entries, home.slot)))
            .collect()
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
        let deleted = self.parent(ino) == top::ORPHANS;
        Stat { nlink: if deleted { 0 } else { item.record.nlink }, ..Stat::of(ino, item) }
    }

    fn key(&self, dir: Ino, record: &Record) -> Result<Qid> {
        Ok(Qid(self.folder(dir)?.offset.wrapping_add(record.qid.0)))
    }

    /// Looks up the file that `record` names in `dir`.
    pub fn admit(&mut self, dir: Ino, record: Record) -> Result<Stat> {
        let key = self.key(dir, &record)?;
        let name = Home { dir, slot: record.slot() };
        let linked = record.linked;
        let known = if linked {
            self.linked.get(&key).map(|known| known.0)
        } else {
            self.at_home.get(&name).copied()
        };
        let (ino, item) = match known {
            Some(ino) if linked => (ino, self.item(ino)?),
            Some(ino) => (ino, self.load(dir, record)?),
            None => {
                let live = if linked { self.find(top::LINKS, &key.table_name())? } else { None };
                let (dir, record) = live.map_or((dir, record), |live| (top::LINKS, live));
                let item = self.load(dir, record)?;
                (self.add_node(dir, key, &item)?, item)
            }
        };
        if linked {
            self.note_name(key, ino, name);
        }
        self.hold(ino);
        Ok(self.stat_of(ino, &item))
    }

    /// Remembers a few names of a linked file, to take it out of the table when only one is left.
    fn note_name(&mut self, key: Qid, ino: Ino, name: Home) {
        let names = &mut self.linked.entry(key).or_insert((ino, Vec::new())).1;
        if !names.contains(&name) && name.dir != top::LINKS {
            names.truncate(3);
            names.insert(0, name);
        }
    }

    /// A node, with no reference yet, for an item that is stored in `dir`.
    fn add_node(&mut self, dir: Ino, key: Qid, item: &Item) -> Result<Ino> {
        let mut ino = Ino(key.0.wrapping_add(FIRST_INO) % Ino::FROZEN);
        // Only a foreign archive gives two files one qid.
        while ino.0 < FIRST_INO || self.nodes.contains_key(&ino) {
            ino = Ino(hash_qid(Qid(ino.0.wrapping_add(self.nodes.len() as u64))));
        }
        let home = Home { dir, slot: item.record.slot() };
        if let Ok(streams) = item.dir() {
            let (above, life) = self.folder(dir).map(|parent| (parent.offset, parent.life))?;
            let slots = folder_slots(&item.record);
            let offset = inner_offset(above, &item.record);
            self.folders.insert(ino, Folder { dir: streams, slots, offset, life, touched: 0 });
        }
        self.nodes.insert(ino, Node { home, key, refs: 0 });
        self.at_home.insert(home, ino);
        self.hold(dir);
        Ok(ino)
    }

    pub fn hold(&mut self, ino: Ino) {
        if let Some(node) = self.nodes.get_mut(&ino) {
            node.refs += 1;
        }
    }

    /// Gives up references. An orphan that loses its last is doomed.
    pub fn release(&mut self, mut ino: Ino, mut refs: u64) {
        while let Some(node) = self.nodes.get_mut(&ino).filter(|node| node.home.dir != Ino::ROOT) {
            node.refs = node.refs.saturating_sub(refs);
            let Node { refs: 0, home, key } = *node else { return };
            self.nodes.remove(&ino);
            self.at_home.remove(&home);
            self.recent.take_if(|recent| recent.ino == ino);
            if self.linked.get(&key).is_some_and(|known| known.0 == ino) {
                self.linked.remove(&key);
            }
            if self.folders.remove(&ino).is_some() {
                self.indexes.pop(&ino);
            }
            if home.dir == top::ORPHANS {
                self.doomed.push_back(home.slot);
            }
            ino = home.dir;
            refs = 1;
        }
    }

    /// Runs `work` with the file that `record` names in `dir` held.
    pub fn with<T>(
        &mut self,
        dir: Ino,
        record: Record,
        work: impl FnOnce(&mut Live, Stat) -> Result<T>,
    ) -> Result<T> {
        let stat = self.admit(dir, record)?;
        let result = work(self, stat);
        self.release(stat.ino, 1);
        result
    }

    /// For messages. A hard-linked file is named by one of its names, if any is known.
    pub fn path(&mut self, ino: Ino) -> String {
        let mut names = Vec::new();
        let mut at = ino;
        while let Ok(node) = self.node(at) {
            let seen = self.linked.get(&node.key).and_then(|known| known.1.first());
            let home = *seen.filter(|_| node.home.dir == top::LINKS).unwrap_or(&node.home);
            names.push(match home.dir {
                Ino::ROOT => top::NAMES[home.slot as usize % TOPS].into(),
                _ => self.record(home).map_or(b"?".into(), |record| record.name),
            });
            at = home.dir;
        }
        names.iter().rev().map(|name| format!("/{}", String::from_utf8_lossy(name))).collect()
    }

    /// Fails the call so that `ino` is given the disk's block size before it is repeated.
    fn misfit<T>(&mut self, ino: Ino) -> Result<T> {
        self.misfit = Some(ino);
        Err(Error::Store(ventistore::Error::WouldBlock(Vec::new())))
    }
}

fn folder_slots(record: &Record) -> [u32; 2] {
    [record.slot(), record.slots[vacfs::format::record::part::META].unwrap_or_default()]
}
