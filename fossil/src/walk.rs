//! Walking a frozen tree by its names, and measuring it.

use std::ops::ControlFlow;

use hashbrown::HashSet;
use vacfs::format::{DirContext, Item, Qid, Record};
use ventistore::entry::Entry;

use crate::disk::{is_local, is_remote};
use crate::engine::Engine;
use crate::error::Result;
use crate::live::pins::join;

/// A file or directory that a walk has come to.
pub struct Visit<'a> {
    pub path: &'a [u8],
    pub item: &'a Item,
    /// What identifies it in the tree, if it is hard-linked.
    pub link: Option<Qid>,
}

/// How a walk goes on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Next {
    Enter,
    /// Past what is below this directory.
    Skip,
    Stop,
}

/// A file or directory of a frozen tree.
#[derive(Clone)]
pub struct Located {
    pub item: Item,
    /// The context inside it if it is a directory, and else the one around it.
    pub context: DirContext,
}

impl Located {
    /// What `path` leads to from the `top` of a tree.
    pub fn find(engine: &Engine, top: &Item, path: &[u8]) -> Result<Located> {
        let (item, context) = engine.reader.walk(top, path)?;
        Ok(Located { item, context })
    }

    /// What `record` names in `context`.
    pub fn load(engine: &Engine, context: &DirContext, record: Record) -> Result<Located> {
        let item = engine.reader.load(context, record)?;
        let context = if item.record.is_dir() { context.enter(&item)? } else { *context };
        Ok(Located { item, context })
    }

    /// What identifies it in its tree, if it is hard-linked.
    pub fn link(&self) -> Option<Qid> {
        self.item.record.linked.then(|| self.context.key(&self.item.record))
    }

    /// Calls `visit` for it, and for all below it, parents first. It is at `path`.
    pub fn walk(
        &self,
        engine: &Engine,
        path: &[u8],
        visit: &mut dyn FnMut(Visit) -> Result<Next>,
    ) -> Result<ControlFlow<()>> {
        match visit(Visit { path, item: &self.item, link: self.link() })? {
            Next::Stop => return Ok(ControlFlow::Break(())),
            Next::Enter if self.item.record.is_dir() => {}
            _ => return Ok(ControlFlow::Continue(())),
        }
        let dir = &self.context.dir;
        for record in engine.reader.index(dir)?.records(&*engine.source, dir) {
            let child = Located::load(engine, &self.context, record?)?;
            let path = join(path, &child.item.record.name);
            if crate::deeper(|| child.walk(engine, &path, visit))?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}

/// About how many blocks of `block_size` the streams of one file or directory take.
pub fn blocks_of(item: &Item, block_size: usize) -> u64 {
    let of = |at: usize, stream: &Entry| {
        let leaves =
            item.record.leaves.filter(|_| at == 0).unwrap_or(u64::MAX).min(stream.leaves());
        let leaves = leaves.saturating_mul(stream.dsize.into()).div_ceil(block_size as u64);
        leaves + leaves / stream.fanout() + u64::from(stream.depth)
    };
    item.streams[..3]
        .iter()
        .enumerate()
        .filter_map(|(at, stream)| Some(of(at, stream.as_ref()?)))
        .sum()
}

/// The blocks of some trees. Each file is counted whole, by where its top block is.
#[derive(Default)]
pub struct Measure {
    pub blocks: u64,
    /// Those that are in Venti alone.
    pub remote: u64,
    /// Those that are both local and in Venti.
    pub archived: u64,
    /// The keys of the hard-linked files.
    pub links: HashSet<Qid>,
}

impl Measure {
    /// Counts one file or directory. False if it has been counted under another name.
    pub fn add(&mut self, engine: &Engine, visit: &Visit) -> bool {
        if visit.link.is_some_and(|key| !self.links.insert(key)) {
            return false;
        }
        let disk = engine.disk();
        let blocks = blocks_of(visit.item, disk.block_size());
        let top = disk.resolve(visit.item.data().score);
        self.blocks += blocks;
        if is_remote(top) {
            self.remote += blocks;
        } else if is_local(top) && disk.score_of(top).is_some() {
            self.archived += blocks;
        }
        true
    }
}
