//! Serves trees that never change by inode number: all of a `vacfs` mount, and fossil's snapshots
//! and archives.
//!
//! A node holds only its parent and its slot, and no block address. So a million nodes cost little,
//! and a tree's top can be replaced by an equal one in other blocks while it is being read. No lock
//! is held while blocks are fetched.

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
use crate::readahead::{Found, ReadAhead};
use crate::volume::{self, Ino, ListEntry, Stat, Volume};

const CACHED_CONTEXTS: NonZeroUsize = NonZeroUsize::new(8192).unwrap();

#[derive(Clone, Copy)]
struct Node {
    /// For a top, its parent outside the view.
    parent: Ino,
    slot: u32,
    linked: bool,
    top: bool,
    /// The look-ups that the kernel has not forgotten, plus the children that are known.
    refs: u64,
}

struct Nodes {
    all: HashMap<Ino, Node>,
    tops: HashMap<Ino, Item>,
    contexts: LruCache<Ino, DirContext>,
    /// Raised when pointers that were read before may have become stale, as when a top is replaced.
    generation: u64,
}

/// A read-only [`Volume`] made of one or more trees.
pub struct View {
    reader: Arc<Reader>,
    nodes: Mutex<Nodes>,
    ahead: ReadAhead,
}

fn frozen_ino(identity: u64) -> Ino {
    Ino(Ino::FROZEN | identity & (Ino::FROZEN - 1))
}

impl View {
    /// `cache` is the size of the cache that the reader's blocks go through.
    pub fn new(reader: Arc<Reader>, cache: usize) -> View {
        let contexts = LruCache::new(CACHED_CONTEXTS);
        let nodes = Nodes { all: HashMap::new(), tops: HashMap::new(), contexts, generation: 0 };
        View { reader, nodes: Mutex::new(nodes), ahead: ReadAhead::new(cache) }
    }

    /// A view with `top` as the root of the mount. The reader's cache must have room for the
    /// largest read-ahead.
    pub fn of(reader: Arc<Reader>, top: Item) -> View {
        let view = View::new(reader, usize::MAX);
        view.add_top(Ino::ROOT, Ino::ROOT, top);
        view
    }

    /// The inode number of the top with this qid.
    pub fn top_number(qid: Qid) -> Ino {
        frozen_ino(hash_qid(Qid(!qid.0)))
    }

    /// Adds the tree `top` as a child of `parent`, a directory outside the view. Counts as a
    /// look-up.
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

    /// Replaces the top with this qid by one that has the same files in the same slots, in other
    /// blocks. `None` removes the tree, and its files become stale.
    pub fn replace(&self, qid: Qid, top: Option<Item>) {
        let mut nodes = self.nodes.lock();
        let ino = View::top_number(qid);
        if nodes.tops.remove(&ino).is_some() {
            nodes.tops.extend(top.map(|top| (ino, top)));
            nodes.contexts.clear();
            nodes.generation += 1;
        }
    }

    /// Drops all that is remembered from below the tops. Reads that are under way start again if they fail.
    /// This is for when a tree's blocks are about to be found by other pointers than before.
    pub fn forget_pointers(&self) {
        let mut nodes = self.nodes.lock();
        nodes.contexts.clear();
        nodes.generation += 1;
    }

    /// A number that changes whenever pointers that were read before may have become stale.
    pub fn generation(&self) -> u64 {
        self.nodes.lock().generation
    }

    /// The top of the tree that `ino` is in, unless that tree has been removed.
    pub fn top_of(&self, mut ino: Ino) -> Option<Ino> {
        let nodes = self.nodes.lock();
        while let Node { top: false, parent, .. } = nodes.all.get(&ino)? {
            ino = *parent;
        }
        nodes.tops.contains_key(&ino).then_some(ino)
    }

    /// Runs `read`, and runs it again if it failed while a top was being replaced.
    fn retry_if_replaced<T>(&self, read: impl Fn() -> Result<T>) -> Result<T> {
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

    fn context_of(&self, dir: Ino) -> Result<DirContext> {
        let mut nodes = self.nodes.lock();
        let mut uncached = Vec::new();
        let mut at = dir;
        let mut context = loop {
            if let Some(context) = nodes.contexts.get(&at) {
                break *context;
            }
            let node = *nodes.all.get(&at).ok_or(Errno::ESTALE)?;
            if node.top {
                break DirContext::top(nodes.tops.get(&at).ok_or(Errno::ESTALE)?)?;
            }
            uncached.push((at, node.slot));
            at = node.parent;
        };
        let generation = nodes.generation;
        drop(nodes);
        for (ino, slot) in uncached.into_iter().rev() {
            context = context.enter(&self.child(&context, slot)?)?;
            let mut nodes = self.nodes.lock();
            if nodes.generation == generation && nodes.all.contains_key(&ino) {
                nodes.contexts.put(ino, context);
            }
        }
        Ok(context)
    }

    fn child(&self, context: &DirContext, slot: u32) -> Result<Item> {
        let record =
            self.reader.index(&context.dir)?.record(self.reader.blocks(), &context.dir, slot)?;
        self.reader.load(context, record)
    }

    fn item(&self, ino: Ino) -> Result<Item> {
        match self.node(ino)? {
            Node { top: true, .. } => {
                Ok(self.nodes.lock().tops.get(&ino).ok_or(Errno::ESTALE)?.clone())
            }
            Node { parent, slot, .. } => self.child(&self.context_of(parent)?, slot),
        }
    }

    /// The stream with a file's content.
    pub fn data(&self, ino: Ino) -> Result<Entry> {
        self.retry_if_replaced(|| Ok(self.item(ino)?.data()))
    }

    /// The directories above `ino`, in the form that [`ReadAhead::note_file`] takes.
    fn ancestors(&self, ino: Ino) -> Vec<(Entry, u32)> {
        let nodes = std::iter::successors(self.node(ino).ok(), |node| self.node(node.parent).ok());
        let step = |node: Node| Some((self.context_of(node.parent).ok()?.dir.entries, node.slot));
        nodes.take_while(|node| !node.top).map_while(step).collect()
    }

    /// Gives the file that `record` names an inode number, and counts one look-up of it.
    fn register(&self, parent: Ino, context: &DirContext, record: Record) -> Result<Stat> {
        let slot = record.slot();
        let linked = record.linked;
        let mut ino = frozen_ino(context.identity(&record));
        let item = self.reader.load(context, record)?;
        let mut nodes = self.nodes.lock();
        while let Some(node) = nodes.all.get_mut(&ino) {
            if !node.top && (node.parent, node.slot) == (parent, slot) || node.linked && linked {
                node.refs += 1;
                return Ok(Stat::of(ino, &item));
            }
            // The archive gives two files one qid.
            ino = frozen_ino(
                hash_qid(Qid(ino.0 ^ parent.0.rotate_left(32))).wrapping_add(slot.into()),
            );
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
                let dir = self.context_of(node.parent)?.dir;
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
        self.retry_if_replaced(|| {
            let context = self.context_of(dir)?;
            let record = self.reader.index(&context.dir)?.lookup(
                self.reader.blocks(),
                &context.dir,
                name,
            )?;
            record.map(|record| self.register(dir, &context, record)).transpose()
        })
    }

    fn forget(&self, mut ino: Ino, mut lookups: u64) {
        let mut nodes = self.nodes.lock();
        while let Some(node) = nodes.all.get_mut(&ino).filter(|_| ino != Ino::ROOT) {
            node.refs = node.refs.saturating_sub(lookups);
            let Node { refs: 0, parent, top, .. } = *node else { break };
            nodes.all.remove(&ino);
            nodes.contexts.pop(&ino);
            if top {
                nodes.tops.remove(&ino);
                break;
            }
            debug_assert!(nodes.all.contains_key(&parent), "a node keeps its parent known");
            ino = parent;
            lookups = 1;
        }
    }

    fn stat(&self, ino: Ino) -> Result<Stat> {
        self.retry_if_replaced(|| Ok(Stat::of(ino, &self.item(ino)?)))
    }

    fn parent(&self, dir: Ino) -> Ino {
        self.node(dir).map_or(dir, |node| node.parent)
    }

    fn describe(&self, ino: Ino) -> String {
        self.path(ino).1
    }

    fn list(&self, dir: Ino, from: u64, max: usize) -> Result<Vec<ListEntry>> {
        self.retry_if_replaced(|| {
            let generation = self.nodes.lock().generation;
            let context = self.context_of(dir)?;
            let blocks = self.reader.blocks();
            let records = self.reader.index(&context.dir)?.page(blocks, &context.dir, from, max)?;
            let leaf = from / context.dir.entries.slots_per_leaf();
            tree::read_ahead(blocks, &context.dir.entries, leaf..leaf + 8);
            ListEntry::page(records, |record| match self.register(dir, &context, record) {
                Err(_) if self.nodes.lock().generation != generation => Err(Errno::ESTALE.into()),
                other => other,
            })
        })
    }

    fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Vec<u8>> {
        let blocks = self.reader.blocks();
        self.retry_if_replaced(|| {
            let data = self.item(ino)?.data();
            let is_stored = |first| blocks.is_stored(first, data.kind(0));
            let is_local =
                (offset == 0).then(|| tree::pointer(blocks, &data, 0, 0).is_ok_and(is_stored));
            let read = tree::read(blocks, &data, offset, len);
            if let Some(is_local) = is_local {
                let found = Found::of(is_local, read.is_ok());
                self.ahead.note_file(blocks, data.size, found, || self.ancestors(ino));
            }
            self.ahead.note(blocks, ino, &data, offset, len);
            Ok(read?)
        })
    }

    fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.retry_if_replaced(|| self.item(ino)?.target(self.reader.blocks()))
    }

    fn seek(&self, ino: Ino, offset: u64, hole: bool) -> Result<u64> {
        self.retry_if_replaced(|| {
            volume::seek(self.reader.blocks(), &self.item(ino)?.data(), offset, hole)
        })
    }

    fn xattrs(&self, ino: Ino) -> Result<Xattrs> {
        self.retry_if_replaced(|| self.item(ino)?.xattrs(self.reader.blocks()))
    }
}
