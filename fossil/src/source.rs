//! Blocks by pointer, from the disk or from Venti.
//!
//! A damaged local block that is archived is fetched from Venti instead. A block from Venti that holds
//! what looks like a local pointer is refused, so that no archive can reach into the disk.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use ventistore::cache::Cache;
use ventistore::entry::Entry;
use ventistore::tree::{self, Block, Blocks};
use ventistore::{BlockType, ReadDone, Result, Score, Venti, Writer};

use crate::disk::{BlockAddr, Disk, Ptr, is_local};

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

    fn remote(&self) -> Result<&Cache> {
        self.remote.as_ref().ok_or_else(|| {
            ventistore::Error::Unreachable(
                "the data is in Venti, and none is set; give --venti".into(),
            )
        })
    }
}

impl Blocks for BlockSource {
    fn get(&self, score: Score, kind: BlockType) -> Result<Block> {
        let Some(ptr) = Ptr::of(score) else { return self.remote()?.get(score, kind) };
        let error = match self.disk.read(ptr, kind) {
            Ok(block) => return Ok(block),
            Err(error) => ventistore::Error::from(error),
        };
        // With no label to match, the pointer may just be stale: the reader will look again.
        let Ok(label) = self.disk.label(ptr) else { return Err(error) };
        let mut damaged = self.damaged.lock();
        if damaged.len() < MAX_NOTED && damaged.insert(ptr.addr) {
            let remedy =
                if label.score.is_some() { "using Venti's copy" } else { "it is not archived" };
            tracing::error!("{error}; {remedy}; run flchk");
        }
        drop(damaged);
        match (label.score.filter(|_| label.kind == kind), &self.remote) {
            (Some(Score::ZERO), _) => Ok(Block::default()),
            (Some(score), Some(remote)) => remote.get(score, kind),
            _ => Err(error),
        }
    }

    fn prefetch(&self, scores: &[Score], kind: BlockType) {
        let remote: Vec<Score> = scores.iter().copied().filter(|&score| !is_local(score)).collect();
        if let Some(cache) = self.remote.as_ref().filter(|_| !remote.is_empty()) {
            cache.prefetch(&remote, kind);
        }
    }

    fn fill(&self, scores: &[Score], size: usize, out: &mut [u8]) -> Result<()> {
        self.prefetch(scores, BlockType::DATA);
        let rest = if size == self.disk.block_size() {
            self.disk
                .read_data(&scores.iter().map(|&score| Ptr::of(score)).collect::<Vec<_>>(), out)
        } else {
            (0..scores.len()).collect()
        };
        for at in rest.into_iter().rev().filter(|&at| !scores[at].is_zero()) {
            let block = self.get(scores[at], BlockType::DATA)?;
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
}
