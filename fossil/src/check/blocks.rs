//! The pass over blocks: each is read once, and checked against its label or its score.

use std::sync::Arc;

use fixedbitset::FixedBitSet;
use hashbrown::{HashMap, HashSet};
use ventistore::entry::Entry;
use ventistore::tree::{self, Block, Blocks};
use ventistore::{BlockType, Score};

use crate::disk::{BlockAddr, Epoch, Lifetime, Ptr};
use crate::error::{Error, Result};
use crate::source::BlockSource;

/// What is wrong at or below a block.
#[derive(Clone, Default)]
pub struct Damage {
    /// The block itself is bad.
    pub bad: bool,
    /// The first fault in this block's own stream.
    pub fault: Option<Arc<str>>,
    /// The first fault in the streams that its entries lead to.
    pub below: Option<Arc<str>>,
}

pub struct BlockCheck<'a> {
    source: &'a BlockSource,
    pub remote: bool,
    owned: FixedBitSet,
    reached: FixedBitSet,
    /// Blocks in Venti that others hang from, once they have been found sound.
    sound: HashSet<(Score, BlockType)>,
    damaged: HashMap<(Score, BlockType), Damage>,
    pub local_blocks: u64,
    pub venti_blocks: u64,
    /// The blocks that Venti lacks, or has only damaged.
    pub lost: Vec<(Score, BlockType)>,
}

impl<'a> BlockCheck<'a> {
    pub fn new(source: &'a BlockSource, remote: bool) -> BlockCheck<'a> {
        BlockCheck {
            source,
            remote,
            owned: FixedBitSet::new(),
            reached: FixedBitSet::new(),
            sound: HashSet::new(),
            damaged: HashMap::new(),
            local_blocks: 0,
            venti_blocks: 0,
            lost: Vec::new(),
        }
    }

    /// Whether a live tree points to the block.
    pub fn owns(&self, addr: BlockAddr) -> bool {
        self.owned.contains(addr.0 as usize)
    }

    pub fn reached(&self, addr: BlockAddr) -> bool {
        self.reached.contains(addr.0 as usize)
    }

    pub fn damage(&self, entry: &Entry, level: u8, score: Score) -> Option<&Damage> {
        self.damaged.get(&(score, entry.kind(level)))
    }

    /// Checks a stream, and unless it is of the catalog, all that its entries lead to. Live trees come first.
    pub fn stream(&mut self, entry: &Entry, lifetime: Lifetime) -> Result<Damage> {
        self.block(entry, entry.depth, entry.score, lifetime)
    }

    fn block(
        &mut self,
        entry: &Entry,
        level: u8,
        score: Score,
        lifetime: Lifetime,
    ) -> Result<Damage> {
        let key = (score, entry.kind(level));
        let ptr = Ptr::of(score);
        if let Some(damage) = self.damaged.get(&key) {
            return Ok(damage.clone());
        }
        if let Some((ptr, forward)) =
            ptr.and_then(|ptr| Some((ptr, self.source.disk.forwarded(ptr)?)))
        {
            let rightly = forward.kind == key.1
                && matches!(lifetime, Lifetime::Frozen(epoch) if forward.epochs.contains(&epoch));
            let fault =
                || format!("{} has left the disk, and is not of this tree", ptr.addr).into();
            let damage = if rightly {
                self.block(entry, level, forward.score, lifetime)?
            } else {
                Damage { bad: true, fault: Some(fault()), below: None }
            };
            if damage.fault.is_some() || damage.below.is_some() {
                self.damaged.insert(key, damage.clone());
            }
            return Ok(damage);
        }
        if ptr.is_none() && (score.is_zero() || !self.remote || self.sound.contains(&key)) {
            return Ok(Damage::default());
        }
        let read = match ptr {
            Some(ptr) => self.local(ptr, key.1, lifetime),
            None => {
                self.venti_blocks += 1;
                tree::block(self.source, entry, level, score).map(Some).map_err(Error::from)
            }
        };
        let damage = match read {
            Ok(None) => Damage::default(),
            Ok(Some(block)) => crate::deeper(|| self.children(entry, level, &block, lifetime))?,
            Err(error) if error.is_damage() => {
                self.lost.extend(ptr.is_none().then_some(key));
                Damage { bad: true, fault: Some(error.to_string().into()), below: None }
            }
            Err(error) => return Err(error),
        };
        if damage.fault.is_some() || damage.below.is_some() {
            self.damaged.insert(key, damage.clone());
        } else if ptr.is_none() && key.1 != BlockType::DATA {
            self.sound.insert(key);
        }
        Ok(damage)
    }

    /// The block, unless it has been found sound before.
    fn local(&mut self, ptr: Ptr, kind: BlockType, lifetime: Lifetime) -> Result<Option<Block>> {
        let at = ptr.addr.0 as usize;
        let disk = &self.source.disk;
        let seen = self.reached(ptr.addr);
        if at < disk.space(|space| space.blocks()) as usize {
            self.reached.grow_and_insert(at);
        }
        let label = disk.label(ptr)?;
        let until = label.closed.map_or(Epoch::NEVER, |closed| closed.epoch);
        let fault = match lifetime {
            Lifetime::Frozen(epoch) if !(label.epoch..until).contains(&epoch) => {
                "is not of its snapshot's epoch"
            }
            Lifetime::Frozen(_) => "",
            _ if label.closed.is_some() => "is in use, but closed",
            _ if (lifetime == Lifetime::Catalog) != (label.epoch == Epoch::NEVER) => {
                "has the wrong epoch"
            }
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

    fn children(
        &mut self,
        entry: &Entry,
        level: u8,
        block: &[u8],
        lifetime: Lifetime,
    ) -> Result<Damage> {
        let mut damage = Damage::default();
        if level > 0 {
            let children: Vec<Score> = tree::children(entry, block).collect();
            if self.remote {
                self.source.prefetch(&children, entry.kind(level - 1));
            }
            let mut before = Score::ZERO;
            for child in children {
                // A run of equal leaves in Venti needs reading once.
                if std::mem::replace(&mut before, child) != child || Ptr::of(child).is_some() {
                    let Damage { fault, below, .. } =
                        self.block(entry, level - 1, child, lifetime)?;
                    damage.fault = damage.fault.or(fault);
                    damage.below = damage.below.or(below);
                }
            }
        } else if entry.dir && lifetime != Lifetime::Catalog {
            // An entry that cannot be decoded is reported under the name that has it.
            let slots = 0..entry.slots_per_leaf() as usize;
            let children: Vec<Entry> =
                slots.filter_map(|slot| Entry::decode(block, slot).ok()?).collect();
            for child in children.iter().filter(|_| self.remote) {
                self.source.prefetch(&[child.score], child.kind(child.depth));
            }
            for child in children {
                let Damage { fault, below, .. } = self.stream(&child, lifetime)?;
                damage.below = damage.below.or(fault).or(below);
            }
        }
        Ok(damage)
    }
}
