//! Trees that never change, by inode number: all of `vacfs`, and fossil's snapshots and archives.
//!
//! A node is only a parent and a slot, so a million cost little, and a tree's top can be replaced by an
//! equal one in other blocks while it is being read. No lock is held while blocks are fetched.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use ventistore::entry::Entry;
use ventistore::tree;

use crate::error::{Errno, Result};
use crate::format::context::hash_qid;
use crate::format::record::MAX_NAME;
use crate::format::{DirContext, Item, Qid, Reader, Record, Xattrs};
use crate::readahead::ReadAhead;
use crate::volume::{self, Ino, ListEntry, Stat, Volume};

const PLACES: NonZeroUsize = NonZeroUsize::new(8192).unwrap();

#[derive(Clone, Copy)]
struct Node {
    /// For a top, its parent outside the view.
    parent: Ino,
    slot: u32,
    linked: bool,
    top: bool,
    /// Look-ups and children.
    refs: u64,
}

struct Nodes {
    all: HashMap<Ino, Node>,
    tops: HashMap<Ino, Item>,
    places: LruCache<Ino, DirContext>,
    /// Raised when a top is replaced, after which what was read from the old one may be gone.
    generation: u64,
}

pub struct View {
    reader: Arc<Reader>,
    nodes: Mutex<Nodes>,
    ahead: ReadAhead,
}

fn number(identity: u64) -> Ino {
    Ino(Ino::FROZEN | identity & (Ino::FROZEN - 1))
}

impl View {
    /// `cache` is the size of the cache that the reader's blocks go through.
    pub fn new(reader: Arc<Reader>, cache: usize) -> View {
        let places = LruCache::new(PLACES);
        let nodes = Nodes { all: HashMap::new(), tops: HashMap::new(), places, generation: 0 };
        View { reader, nodes: Mutex::new(nodes), ahead: ReadAhead::new(cache) }
    }

    /// A view with `top` as the root of the mount, over a cache with room for all read-ahead.
    pub fn of(reader: Arc<Reader>, top: Item) -> View {
        let view = View::new(reader, usize::MAX);
        view.add_top(Ino::ROOT, Ino::ROOT, top);
        view
    }

    /// The inode number of the top with this qid.
    pub fn top_number(qid: Qid) -> Ino {
        number(hash_qid(Qid(!qid.0)))
    }

    /// Looks up `top`, a child of a directory outside the view.
    pub fn attach(&self, parent: Ino, top: Item) -> Stat {
        self.add_top(View::top_number(top.record.qid), parent, top)
    }

    fn add_top(&self, ino: Ino, parent: Ino, top: Item) -> Stat {
        let mut nodes = self.nodes.lock();
        let stat = Stat::of(ino, &top);
        let node = Node { parent, slot: 0, linked: false, top: true, refs: 0 };
        nodes.all.entry(ino).or_insert(node).refs += 1;
        nodes.tops.insert(ino, top);
        stat
    }

    /// Gives the top with this qid new blocks with the same files in the same slots, or ends it.
    pub fn replace(&self, qid: Qid, top: Option<Item>) {
        let mut nodes = self.nodes.lock();
        let ino = View::top_number(qid);
        if nodes.tops.remove(&ino).is_some() {
            nodes.tops.extend(top.map(|top| (ino, top)));
            nodes.places.clear();
            nodes.generation += 1;
        }
    }

    /// Runs `read`, and again if it failed because its tree was replaced under it.
    fn steady<T>(&self, read: impl Fn() -> Result<T>) -> Result<T> {
        loop {
            let generation = self.nodes.lock().generation;
            let result = read();
            if result.is_ok() || self.nodes.lock().generation == generation {
                return result;
            }
        }
    }

    fn node(&self, ino: Ino) -> Result<Node> {
        Ok(*self.nodes.lock().all.get(&ino).ok_or(Errno::ESTALE)?)
    }

    fn place(&self, dir: Ino) -> Result<DirContext> {
        let mut nodes = self.nodes.lock();
        let mut way_down = Vec::new();
        let mut at = dir;
        let mut place = loop {
            if let Some(place) = nodes.places.get(&at) {
                break *place;
            }
            let node = *nodes.all.get(&at).ok_or(Errno::ESTALE)?;
            if node.top {
                break DirContext::top(nodes.tops.get(&at).ok_or(Errno::ESTALE)?)?;
            }
            way_down.push((at, node.slot));
            at = node.parent;
        };
        let generation = nodes.generation;
        drop(nodes);
        for (ino, slot) in way_down.into_iter().rev() {
            place = place.enter(&self.child(&place, slot)?)?;
            let mut nodes = self.nodes.lock();
            if nodes.generation == generation && nodes.all.contains_key(&ino) {
                nodes.places.put(ino, place);
            }
        }
        Ok(place)
    }

    fn child(&self, place: &DirContext, slot: u32) -> Result<Item> {
        let record =
            self.reader.index(&place.dir)?.record(self.reader.blocks(), &place.dir, slot)?;
        self.reader.load(place, record)
    }

    fn item(&self, ino: Ino) -> Result<Item> {
        match self.node(ino)? {
            Node { top: true, .. } => {
                Ok(self.nodes.lock().tops.get(&ino).ok_or(Errno::ESTALE)?.clone())
            }
            Node { parent, slot, .. } => self.child(&self.place(parent)?, slot),
        }
    }

    /// See [`ReadAhead::note_file`].
    fn way(&self, ino: Ino) -> Vec<(Entry, u32)> {
        let nodes = std::iter::successors(self.node(ino).ok(), |node| self.node(node.parent).ok());
        let step = |node: Node| Some((self.place(node.parent).ok()?.dir.entries, node.slot));
        nodes.take_while(|node| !node.top).map_while(step).collect()
    }

    fn admit(&self, parent: Ino, place: &DirContext, record: Record) -> Result<Stat> {
        let slot = record.slot();
        let linked = record.linked;
        let mut ino = number(place.identity(&record));
        let item = self.reader.load(place, record)?;
        let mut nodes = self.nodes.lock();
        while let Some(node) = nodes.all.get_mut(&ino) {
            if !node.top && (node.parent, node.slot) == (parent, slot) || node.linked && linked {
                node.refs += 1;
                return Ok(Stat::of(ino, &item));
            }
            // The archive gives two files one qid.
            ino = number(hash_qid(Qid(ino.0 ^ parent.0.rotate_left(32))).wrapping_add(slot.into()));
        }
        nodes.all.get_mut(&parent).ok_or(Errno::ESTALE)?.refs += 1;
        nodes.all.insert(ino, Node { parent, slot, linked, top: false, refs: 1 });
        Ok(Stat::of(ino, &item))
    }

    /// The parent outside the view, and the path from there.
    pub fn path(&self, mut ino: Ino) -> (Ino, String) {
        let mut names = Vec::new();
        while let Some(node) = self.node(ino).ok().filter(|_| ino != Ino::ROOT) {
            let name = ventistore::nowait::scope(|| {
                if node.top {
                    return Ok(self.item(ino)?.record.name);
                }
                let dir = self.place(node.parent)?.dir;
                self.reader
                    .index(&dir)?
                    .record(self.reader.blocks(), &dir, node.slot)
                    .map(|r| r.name)
            });
            names.push(format!("/{}", String::from_utf8_lossy(&name.unwrap_or(b"?".into()))));
            ino = node.parent;
        }
        (ino, names.into_iter().rev().collect())
    }
}

impl Volume for View {
    fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Option<Stat>> {
        if name.len() > MAX_NAME {
            return Err(Errno::ENAMETOOLONG.into());
        }
        self.steady(|| {
            let place = self.place(dir)?;
            let record =
                self.reader.index(&place.dir)?.lookup(self.reader.blocks(), &place.dir, name)?;
            record.map(|record| self.admit(dir, &place, record)).transpose()
        })
    }

    fn forget(&self, mut ino: Ino, mut lookups: u64) {
        let mut nodes = self.nodes.lock();
        while let Some(node) = nodes.all.get_mut(&ino).filter(|_| ino != Ino::ROOT) {
            node.refs = node.refs.saturating_sub(lookups);
            let Node { refs: 0, parent, top, .. } = *node else { break };
            nodes.all.remove(&ino);
            nodes.places.pop(&ino);
            if top {
                nodes.tops.remove(&ino);
                break;
            }
            ino = parent;
            lookups = 1;
        }
    }

    fn stat(&self, ino: Ino) -> Result<Stat> {
        self.steady(|| Ok(Stat::of(ino, &self.item(ino)?)))
    }

    fn parent(&self, dir: Ino) -> Ino {
        self.node(dir).map_or(dir, |node| node.parent)
    }

    fn describe(&self, ino: Ino) -> String {
        self.path(ino).1
    }

    fn list(&self, dir: Ino, from: u64, max: usize) -> Result<Vec<ListEntry>> {
        self.steady(|| {
            let generation = self.nodes.lock().generation;
            let place = self.place(dir)?;
            let blocks = self.reader.blocks();
            let records = self.reader.index(&place.dir)?.page(blocks, &place.dir, from, max)?;
            let leaf = from / place.dir.entries.slots_per_leaf();
            tree::read_ahead(blocks, &place.dir.entries, leaf..leaf + 8);
            ListEntry::page(records, |record| match self.admit(dir, &place, record) {
                Err(_) if self.nodes.lock().generation != generation => Err(Errno::ESTALE.into()),
                other => other,
            })
        })
    }

    fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Vec<u8>> {
        let blocks = self.reader.blocks();
        self.steady(|| {
            let data = self.item(ino)?.data();
            let read = tree::read(blocks, &data, offset, len);
            if offset == 0 {
                self.ahead.note_file(blocks, data.size, read.is_err(), || self.way(ino));
            }
            self.ahead.note(blocks, ino, &data, offset, len);
            Ok(read?)
        })
    }

    fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.steady(|| self.item(ino)?.target(self.reader.blocks()))
    }

    fn seek(&self, ino: Ino, offset: u64, hole: bool) -> Result<u64> {
        self.steady(|| volume::seek(self.reader.blocks(), &self.item(ino)?.data(), offset, hole))
    }

    fn xattrs(&self, ino: Ino) -> Result<Xattrs> {
        self.steady(|| self.item(ino)?.xattrs(self.reader.blocks()))
    }
}
