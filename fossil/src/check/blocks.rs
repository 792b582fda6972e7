//! The pass over blocks: each is read once, and held against its label or its score.

use std::sync::Arc;

use fixedbitset::FixedBitSet;
use hashbrown::{HashMap, HashSet};
use vacfs::error::{Error, Result};
use ventistore::entry::Entry;
use ventistore::tree::{self, Block, Blocks};
use ventistore::{BlockType, Score};

use crate::disk::{Addr, Epoch, Life, Ptr};
use crate::source::Source;

/// What is wrong at or below a block.
#[derive(Clone, Default)]
pub struct Verdict {
    /// The block itself is bad.
    pub bad: bool,
    /// The first fault in this block's own stream.
    pub fault: Option<Arc<str>>,
    /// The first fault in the streams that its entries lead to.
    pub below: Option<Arc<str>>,
}

pub struct Survey<'a> {
    source: &'a Source,
    pub remote: bool,
    owned: FixedBitSet,
    reached: FixedBitSet,
    /// Blocks in Venti that others hang from, once they have been found sound.
    sound: HashSet<(Score, BlockType)>,
    verdicts: HashMap<(Score, BlockType), Verdict>,
    pub local_blocks: u64,
    pub venti_blocks: u64,
    pub venti_faults: u64,
}

impl<'a> Survey<'a> {
    pub fn new(source: &'a Source, remote: bool) -> Survey<'a> {
        let (owned, reached, sound, verdicts) = Default::default();
        Survey {
            source,
            remote,
            owned,
            reached,
            sound,
            verdicts,
            local_blocks: 0,
            venti_blocks: 0,
            venti_faults: 0,
        }
    }

    /// Whether a live tree points to the block.
    pub fn owns(&self, addr: Addr) -> bool {
        self.owned.contains(addr.0 as usize)
    }

    pub fn reached(&self, addr: Addr) -> bool {
        self.reached.contains(addr.0 as usize)
    }

    pub fn verdict(&self, entry: &Entry, level: u8, score: Score) -> Option<&Verdict> {
        self.verdicts.get(&(score, entry.kind(level)))
    }

    /// Checks a stream, and unless it is of the spine, all that its entries lead to. Live trees come first.
    pub fn stream(&mut self, entry: &Entry, life: Life) -> Result<Verdict> {
        self.block(entry, entry.depth, entry.score, life)
    }

    fn block(&mut self, entry: &Entry, level: u8, score: Score, life: Life) -> Result<Verdict> {
        let key = (score, entry.kind(level));
        let ptr = Ptr::of(score);
        if let Some(verdict) = self.verdicts.get(&key) {
            return Ok(verdict.clone());
        }
        if ptr.is_none() && (score.is_zero() || !self.remote || self.sound.contains(&key)) {
            return Ok(Verdict::default());
        }
        let read = match ptr {
            Some(ptr) => self.local(ptr, key.1, life),
            None => {
                self.venti_blocks += 1;
                tree::block(self.source, entry, level, score).map(Some).map_err(Error::from)
            }
        };
        let verdict = match read {
            Ok(None) => Verdict::default(),
            Ok(Some(block)) => crate::deeper(|| self.children(entry, level, &block, life))?,
            Err(error) if error.is_damage() => {
                self.venti_faults += u64::from(ptr.is_none());
                Verdict { bad: true, fault: Some(error.to_string().into()), below: None }
            }
            Err(error) => return Err(error),
        };
        if verdict.fault.is_some() || verdict.below.is_some() {
            self.verdicts.insert(key, verdict.clone());
        } else if ptr.is_none() && key.1 != BlockType::DATA {
            self.sound.insert(key);
        }
        Ok(verdict)
    }

    /// The block, unless it has been found sound before.
    fn local(&mut self, ptr: Ptr, kind: BlockType, life: Life) -> Result<Option<Block>> {
        let at = ptr.addr.0 as usize;
        let disk = &self.source.disk;
        let seen = self.reached(ptr.addr);
        if at < disk.space(|space| space.blocks()) as usize {
            self.reached.grow_and_insert(at);
        }
        let label = disk.label(ptr)?;
        let until = label.closed.map_or(Epoch::NEVER, |closed| closed.epoch);
        let fault = match life {
            Life::Frozen(epoch) if !(label.epoch..until).contains(&epoch) => {
                "is not of its snapshot's epoch"
            }
            Life::Frozen(_) => "",
            _ if label.closed.is_some() => "is in use, but closed",
            _ if (life == Life::Spine) != (label.epoch == Epoch::NEVER) => "has the wrong epoch",
            _ if self.owns(ptr.addr) => "has two parents",
            _ => {
                self.owned.grow_and_insert(at);
                ""
            }
        };
        if !fault.is_empty() {
            return Err(Error::damaged(format!("{} {fault}", ptr.addr)));
        }
        self.local_blocks += u64::from(!seen);
        (!seen).then(|| disk.read(ptr, kind)).transpose()
    }

    fn children(&mut self, entry: &Entry, level: u8, block: &[u8], life: Life) -> Result<Verdict> {
        let mut verdict = Verdict::default();
        if level > 0 {
            let children: Vec<Score> = tree::children(entry, block).collect();
            if self.remote {
                self.source.prefetch(&children, entry.kind(level - 1));
            }
            let mut before = Score::ZERO;
            for child in children {
                // A run of equal leaves in Venti needs reading once.
                if std::mem::replace(&mut before, child) != child || Ptr::of(child).is_some() {
                    let Verdict { fault, below, .. } = self.block(entry, level - 1, child, life)?;
                    verdict.fault = verdict.fault.or(fault);
                    verdict.below = verdict.below.or(below);
                }
            }
        } else if entry.dir && life != Life::Spine {
            // An entry that cannot be decoded is reported under the name that has it.
            let slots = 0..entry.slots_per_leaf() as usize;
            let children: Vec<Entry> =
                slots.filter_map(|slot| Entry::decode(block, slot).ok()?).collect();
            for child in children.iter().filter(|_| self.remote) {
                self.source.prefetch(&[child.score], child.kind(child.depth));
            }
            for child in children {
                let Verdict { fault, below, .. } = self.stream(&child, life)?;
                verdict.below = verdict.below.or(fault).or(below);
            }
        }
        Ok(verdict)
    }
}
