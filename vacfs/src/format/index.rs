//! The index of a directory: which block holds each name. It lives in memory only.
//!
//! Names are listed in the order of their slots, which do not change while the name exists, so a
//! listing can be resumed whatever was added or removed meanwhile. Building the index is also the check
//! of a directory: bad or repeated names and unreadable blocks are left out and noted as its flaw.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::LazyLock;

use hashbrown::HashTable;
use rangemap::RangeSet;
use ventistore::Score;
use ventistore::tree::{self, Block, Blocks};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::item::Dir;
use super::metablock::{self, MetaBlock};
use super::record::{MAX_NAME, Record, is_valid_name};
use crate::error::{Error, Result};

/// A block with this much room is offered for new records.
const ROOMY: usize = 1000;
/// A directory with this many flaws is not read further.
const MAX_FLAWS: u32 = 1000;

static SEED: LazyLock<u64> = LazyLock::new(|| fastrand::u64(..));

#[derive(Default)]
pub struct Index {
    /// The block of each name, by its slot.
    blocks: BTreeMap<u32, u32>,
    /// The hash of each name, and its slot.
    names: HashTable<(u32, u32)>,
    /// The slots of all parts.
    taken: RangeSet<u64>,
    roomy: RangeSet<u32>,
    scanned: u32,
    complete: bool,
    flaw: Option<Error>,
    flaws: u32,
}

/// What one pass over a directory has come by.
#[derive(Default)]
struct Met {
    /// The first leaf under each block, by its score and level.
    blocks: HashMap<(Score, u8), u32>,
    empty: RangeSet<u32>,
}

fn hash(name: &[u8]) -> u32 {
    xxh3_64_with_seed(name, *SEED) as u32
}

fn spread(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Index {
    pub fn of(blocks: &dyn Blocks, dir: &Dir) -> Result<Index> {
        let mut index = Index::default();
        index.complete(blocks, dir)?;
        Ok(index)
    }

    /// Reads what has not been read yet. After an error, a further call goes on from there.
    pub fn complete(&mut self, blocks: &dyn Blocks, dir: &Dir) -> Result<()> {
        let mut met = Met::default();
        while !self.complete && self.scanned < dir.meta_blocks()? && self.flaws < MAX_FLAWS {
            let step = self.skip(blocks, dir, &mut met).and_then(|skipped| match skipped {
                0 => self.scan(blocks, dir, &mut met).map(|()| 1),
                skipped => Ok(skipped),
            });
            match step {
                Err(error) if error.is_damage() => {
                    self.note(error);
                    self.scanned += 1;
                }
                step => self.scanned += step?,
            }
        }
        self.complete = true;
        Ok(())
    }

    /// Passes over a hole, or over a pointer block that has come before, so that the work follows the
    /// blocks that exist and not the size that is claimed. Returns how many blocks that was.
    fn skip(&mut self, blocks: &dyn Blocks, dir: &Dir, met: &mut Met) -> Result<u32> {
        let meta = &dir.meta;
        let at = self.scanned;
        let left = u64::from(dir.meta_blocks()? - at);
        let starts_here = |level: &u8| u64::from(at).is_multiple_of(meta.span(*level));
        for level in (0..=meta.depth).rev().filter(starts_here) {
            let score = tree::pointer(blocks, meta, level, at.into())?;
            let count = meta.span(level).min(left) as u32;
            if !score.is_zero() {
                let first = *met.blocks.entry((score, level)).or_insert(at);
                if first == at {
                    continue;
                }
                if met.empty.gaps(&(first..first + count)).next().is_some() {
                    self.note(Error::damaged("a directory has the same block of names twice"));
                    return Ok(count);
                }
            }
            met.empty.insert(at..at + count);
            self.roomy.insert(at..at + count);
            return Ok(count);
        }
        Ok(0)
    }

    fn scan(&mut self, blocks: &dyn Blocks, dir: &Dir, met: &mut Met) -> Result<()> {
        let number = self.scanned;
        let block = dir.scan_block(blocks, number)?;
        let decoded = MetaBlock::decode(&block)?;
        if decoded.records.is_empty() {
            met.empty.insert(number..number + 1);
        }
        // A slot leads to the first record of the block that claims it, be that one good or bad.
        let mut claimed = HashSet::with_capacity(decoded.records.len());
        for bytes in &decoded.records {
            let first_claim = claimed.insert(Record::peek(bytes)?.1);
            let record = match Record::decode(bytes) {
                Ok(record) => record,
                Err(error) => {
                    self.note(error);
                    continue;
                }
            };
            // A scan that was cut short comes by its first records again.
            if first_claim && self.blocks.get(&record.slot()) == Some(&number) {
                continue;
            }
            let slots = || record.slots.iter().flatten();
            let shared = |slot: &u32| {
                self.taken.contains(&u64::from(*slot)) || slots().filter(|s| *s == slot).count() > 1
            };
            let fault = if !is_valid_name(&record.name) {
                "is not a valid name"
            } else if self.find(blocks, dir, &record.name)?.is_some() {
                "is in its directory twice"
            } else if !first_claim || slots().any(shared) {
                "shares an entry with something else"
            } else {
                self.add(&record, number);
                continue;
            };
            let name = &record.name[..record.name.len().min(MAX_NAME)];
            self.note(Error::damaged(format!("\"{}\" {fault}", name.escape_ascii())));
        }
        self.set_room(number, metablock::room(&block, dir.meta.dsize.into())?);
        Ok(())
    }

    fn note(&mut self, flaw: Error) {
        self.flaws += 1;
        self.flaw.get_or_insert(flaw);
    }

    /// Fails if anything had to be left out.
    pub fn check(&self) -> Result<()> {
        self.flaw.clone().map_or(Ok(()), Err)
    }

    pub fn len(&self) -> usize {
        self.blocks.len()
    }

    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    /// About how much memory the index takes.
    pub fn bytes(&self) -> usize {
        640 + self.len() * 40
    }

    fn candidates(&self, name: &[u8]) -> impl Iterator<Item = u32> {
        let hash = hash(name);
        self.names.iter_hash(spread(hash)).filter(move |found| found.0 == hash).map(|found| found.1)
    }

    fn find(&self, blocks: &dyn Blocks, dir: &Dir, name: &[u8]) -> Result<Option<Record>> {
        for slot in self.candidates(name) {
            let record = self.record(blocks, dir, slot)?;
            if record.name == name {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }

    /// The record of `name`. In a flawed directory, a name that is not found may be lost, and is an error.
    pub fn lookup(&self, blocks: &dyn Blocks, dir: &Dir, name: &[u8]) -> Result<Option<Record>> {
        match self.find(blocks, dir, name)? {
            None => self.check().map(|()| None),
            found => Ok(found),
        }
    }

    pub fn block_of(&self, slot: u32) -> Result<u32> {
        self.blocks.get(&slot).copied().ok_or_else(|| no_record(slot))
    }

    pub fn record(&self, blocks: &dyn Blocks, dir: &Dir, slot: u32) -> Result<Record> {
        decode_slot(&dir.meta_block(blocks, self.block_of(slot)?)?, slot)
    }

    /// Up to `max` records from slot `from` on. The flaw, if any, comes in place of the empty last page.
    pub fn page(
        &self,
        blocks: &dyn Blocks,
        dir: &Dir,
        from: u64,
        max: usize,
    ) -> Result<Vec<Record>> {
        let mut records = Vec::new();
        let mut held: Option<(u32, Block)> = None;
        let rest = u32::try_from(from).into_iter().flat_map(|from| self.blocks.range(from..));
        for (&slot, &number) in rest.take(max) {
            let block = match held.take() {
                Some((same, block)) if same == number => block,
                _ => dir.meta_block(blocks, number)?,
            };
            records.push(decode_slot(&block, slot)?);
            held = Some((number, block));
        }
        if records.is_empty() {
            self.check()?;
        }
        Ok(records)
    }

    /// Every record in turn. An error, such as the flaw, is the last thing that it yields.
    pub fn records<'a>(
        &'a self,
        blocks: &'a dyn Blocks,
        dir: &'a Dir,
    ) -> impl Iterator<Item = Result<Record>> + 'a {
        let mut from = Some(0);
        let pages = std::iter::from_fn(move || match self.page(blocks, dir, from.take()?, 256) {
            Ok(page) => {
                from = Some(u64::from(page.last()?.slot()) + 1);
                Some(page.into_iter().map(Ok).collect())
            }
            Err(error) => Some(vec![Err(error)]),
        });
        pages.flatten()
    }

    /// Notes that `record` is now in block `number`.
    pub fn add(&mut self, record: &Record, number: u32) {
        let hash = hash(&record.name);
        self.names.insert_unique(spread(hash), (hash, record.slot()), |found| spread(found.0));
        self.blocks.insert(record.slot(), number);
        for &slot in record.slots.iter().flatten() {
            self.taken.insert(slot.into()..u64::from(slot) + 1);
        }
    }

    pub fn remove(&mut self, record: &Record) {
        let key = (hash(&record.name), record.slot());
        if let Ok(found) = self.names.find_entry(spread(key.0), |found| *found == key) {
            found.remove();
        }
        self.blocks.remove(&record.slot());
        for &slot in record.slots.iter().flatten() {
            self.taken.remove(slot.into()..u64::from(slot) + 1);
        }
    }

    /// The slots that no name uses, lowest first.
    pub fn free_slots(&self) -> impl Iterator<Item = u32> {
        static ALL: std::ops::Range<u64> = 0..1 << 32;
        self.taken.gaps(&ALL).flatten().map(|slot| slot as u32)
    }

    pub fn set_room(&mut self, number: u32, room: usize) {
        if room >= ROOMY {
            self.roomy.insert(number..number + 1);
        } else {
            self.roomy.remove(number..number + 1);
        }
    }

    /// Blocks that have room for a record of ordinary size, lowest first.
    pub fn roomy_blocks(&self) -> impl Iterator<Item = u32> {
        self.roomy.iter().flat_map(Clone::clone)
    }
}

fn decode_slot(block: &[u8], slot: u32) -> Result<Record> {
    let span = metablock::find(block, |_, found| found == slot)?.ok_or_else(|| no_record(slot))?;
    Record::decode(&block[span])
}

fn no_record(slot: u32) -> Error {
    Error::damaged(format!("the record for entry {slot} of a directory is missing"))
}
