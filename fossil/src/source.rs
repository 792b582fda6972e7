//! Blocks by pointer: from the disk, from its cache, or from Venti.
//!
//! A local block that has been forwarded, or that is damaged and archived, is fetched by its score. A block from
//! Venti that holds what looks like a local pointer is refused, so that no archive can reach into the disk.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use ventistore::cache::Cache;
use ventistore::entry::Entry;
use ventistore::retention::Retention;
use ventistore::tree::{self, Block, Blocks};
use ventistore::{BlockType, ReadDone, Result, Score, Venti, Writer};

use crate::access::Access;
use crate::disk::{BlockAddr, Disk, Ptr, Reuse, is_local, is_remote};
use crate::error::Error;

/// How many damaged blocks are remembered for `fossil status`.
const MAX_NOTED: usize = 10_000;

pub struct BlockSource {
    pub disk: Disk,
    remote: Option<Cache>,
    damaged: Mutex<BTreeSet<BlockAddr>>,
}

/// The pointers in a block, holes included.
pub fn pointers(kind: BlockType, block: &[u8]) -> Vec<Score> {
    if kind.level() > 0 {
        return block.as_chunks().0.iter().map(|bytes| Score(*bytes)).collect();
    }
    let slots = if kind == BlockType::DIR { block.len().div_ceil(Entry::LEN) } else { 0 };
    (0..slots).filter_map(|slot| Some(Entry::decode(block, slot).ok()??.score)).collect()
}

/// A cache over `venti` that lets no local pointer through.
pub fn filtered_cache(venti: Arc<dyn Venti>, memory: usize) -> Cache {
    Cache::new(Arc::new(PointerFilter(venti)), memory)
}

impl BlockSource {
    pub fn new(disk: Disk, venti: Option<Arc<dyn Venti>>, memory: usize) -> BlockSource {
        BlockSource {
            disk,
            remote: venti.map(|venti| filtered_cache(venti, memory)),
            damaged: Mutex::default(),
        }
    }

    pub fn venti(&self) -> Option<&Arc<dyn Venti>> {
        self.remote.as_ref().map(Cache::venti)
    }

    /// How many damaged blocks have been met since the mount.
    pub fn damaged_blocks(&self) -> usize {
        self.damaged.lock().len()
    }

    /// Says that a block which was damaged is sound again.
    pub fn note_healed(&self, addr: BlockAddr) {
        self.damaged.lock().remove(&addr);
    }

    fn remote(&self) -> Result<&Cache> {
        self.remote.as_ref().ok_or_else(|| {
            ventistore::Error::Unreachable(
                "the data is in Venti, and none is set; give --venti".into(),
            )
        })
    }
}

/// What a block is read as.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Content {
    /// The kernel keeps it in memory, so we need not.
    FileData,
    Other,
}

impl BlockSource {
    /// The block with this score, from the cache or else from Venti.
    fn by_score(&self, score: Score, kind: BlockType, content: Content) -> Result<Block> {
        if score.is_zero() {
            return Ok(Block::default());
        }
        let access = Access::current();
        let reuse = match access {
            Access::Check => return self.remote()?.get(score, kind),
            Access::Copy => Reuse::Unlikely,
            Access::Scan if content == Content::FileData => Reuse::Unlikely,
            _ => Reuse::Likely,
        };
        if let Some(block) = self.disk.read_cached(score, kind, reuse, content == Content::Other) {
            return Ok(block);
        }
        // A shared block may have been passed over only because reading it means waiting.
        if ventistore::nowait::avoids_disk() && self.disk.is_cached(score, kind, Reuse::Unlikely) {
            return Err(ventistore::Error::WouldBlock(vec![(score, kind)]));
        }
        let block = self.remote()?.get(score, kind)?;
        if access != Access::Copy {
            self.disk.cache(score, kind, &block, reuse);
        }
        Ok(block)
    }

    fn read(&self, score: Score, kind: BlockType, content: Content) -> Result<Block> {
        let Some(ptr) = Ptr::of(score) else { return self.by_score(score, kind, content) };
        let error = match self.disk.read(ptr, kind) {
            Ok(block) => {
                if Access::current() == Access::Read {
                    self.disk.note_use(ptr);
                }
                return Ok(block);
            }
            Err(Error::WouldBlock(_)) => {
                return Err(ventistore::Error::WouldBlock(vec![(score, kind)]));
            }
            Err(error) => ventistore::Error::from(error),
        };
        // The label is looked at first: a block is entered in the table before its label goes.
        let label = self.disk.label(ptr);
        if let Some(forward) = self.disk.forwarded(ptr).filter(|forward| forward.kind == kind) {
            return self.by_score(forward.score, kind, content);
        }
        // With no label to match, the pointer may just be stale: the reader will look again.
        let Ok(label) = label else { return Err(error) };
        let mut damaged = self.damaged.lock();
        if damaged.len() < MAX_NOTED && damaged.insert(ptr.addr) {
            let remedy =
                if label.score.is_some() { "using Venti's copy" } else { "it is not archived" };
            tracing::error!("{error}; {remedy}; run flchk");
        }
        drop(damaged);
        match label
            .score
            .filter(|score| label.kind == kind && (score.is_zero() || self.remote.is_some()))
        {
            Some(score) => self.by_score(score, kind, content),
            None => Err(error),
        }
    }

    /// Notes that a block is in use, without reading it. False if it is neither local nor cached.
    pub fn note_use(&self, score: Score, kind: BlockType) -> bool {
        let score = self.disk.resolve(score);
        match Ptr::of(score) {
            Some(ptr) => {
                self.disk.note_use(ptr);
                true
            }
            None => score.is_zero() || self.disk.is_cached(score, kind, Reuse::Likely),
        }
    }
}

impl Blocks for BlockSource {
    fn get(&self, score: Score, kind: BlockType) -> Result<Block> {
        self.read(score, kind, Content::Other)
    }

    fn prefetch(&self, scores: &[Score], kind: BlockType) {
        let Some(cache) = &self.remote else { return };
        let checking = Access::current() == Access::Check;
        let absent = |&score: &Score| {
            is_remote(score) && (checking || !self.disk.is_cached(score, kind, Reuse::Unlikely))
        };
        let remote: Vec<Score> =
            scores.iter().map(|&score| self.disk.resolve(score)).filter(absent).collect();
        if !remote.is_empty() {
            cache.prefetch(&remote, kind);
        }
    }

    fn is_stored(&self, score: Score, kind: BlockType) -> bool {
        let score = self.disk.resolve(score);
        !is_remote(score) || self.disk.is_cached(score, kind, Reuse::Unlikely)
    }

    fn fill(&self, scores: &[Score], size: usize, out: &mut [u8]) -> Result<()> {
        let mut rest: Vec<usize> = if size == self.disk.block_size() {
            let ptrs = match Access::current() {
                Access::Check => scores.iter().map(|&score| Ptr::of(score)).collect(),
                _ => self.disk.local_leaves(scores),
            };
            self.disk.read_data(&ptrs, Access::current().local_reuse(), out)
        } else {
            (0..scores.len()).collect()
        };
        rest.retain(|&at| !scores[at].is_zero());
        self.prefetch(&rest.iter().map(|&at| scores[at]).collect::<Vec<_>>(), BlockType::DATA);
        // Blocks arrive in order, so one wait for the last is mostly the only one.
        if let Some(&last) = rest.last().filter(|_| rest.len() > 1) {
            let access =
                if Access::current() == Access::Check { Access::Check } else { Access::Copy };
            access.scope(|| self.read(scores[last], BlockType::DATA, Content::FileData))?;
        }
        for at in rest {
            let block = self.read(scores[at], BlockType::DATA, Content::FileData)?;
            tree::copy_leaf(scores[at], &block, &mut out[at * size..][..size])?;
        }
        Ok(())
    }
}

struct PointerFilter(Arc<dyn Venti>);

fn refuse_local_pointers(score: Score, kind: BlockType, block: Vec<u8>) -> Result<Vec<u8>> {
    if kind != BlockType::DATA && pointers(kind, &block).into_iter().any(is_local) {
        return Err(ventistore::Error::damaged(format!(
            "block {score} holds a pointer that is no score"
        )));
    }
    Ok(block)
}

impl Venti for PointerFilter {
    fn read_later(&self, score: Score, kind: BlockType, done: ReadDone) {
        let filtered_cache = move |read: Result<Vec<u8>>| {
            done(read.and_then(|b| refuse_local_pointers(score, kind, b)))
        };
        self.0.read_later(score, kind, Box::new(filtered_cache));
    }

    fn read(&self, score: Score, kind: BlockType) -> Result<Vec<u8>> {
        refuse_local_pointers(score, kind, self.0.read(score, kind)?)
    }

    fn writer(&self) -> Box<dyn Writer> {
        self.0.writer()
    }

    fn ping(&self) -> Result<()> {
        self.0.ping()
    }

    fn trouble(&self) -> Option<String> {
        self.0.trouble()
    }

    fn retention(&self) -> Result<Option<&dyn Retention>> {
        self.0.retention()
    }
}
