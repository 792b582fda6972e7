//! Finds the blocks that stay. It takes a few bits for each entry of the index.
//!
//! Blocks are told apart by their digests. If two share one, they stay or go together, and the links
//! of both are followed.

use std::collections::BTreeSet;

use super::census::Census;
use super::{CLOCK_IS_SET, Collection, Safeguard, in_doubt};
use crate::control::{CollectOptions, CollectReport, CollectStep, HexScore};
use crate::store::arena::{Directory, Position};
use crate::store::index::view::{Slot, View};
use crate::store::keep::{Link, links_of, root_key};
use crate::store::ledger::Ledger;
use crate::store::reader::Freshness;
use crate::store::record::Key;
use crate::store::{Store, notes};
use crate::{Error, Result};

/// Progress is reported, and the touched blocks are fetched, after this many steps.
const BATCH: u64 = 4096;

/// A set of slots of the index.
struct Bits(Vec<u64>);

impl Bits {
    fn new(view: &View) -> Bits {
        Bits(vec![0; view.slots().div_ceil(64)])
    }

    fn has(&self, slot: &Slot) -> bool {
        self.0[slot.number / 64] >> (slot.number % 64) & 1 != 0
    }

    fn has_any(&self, slots: &[Slot]) -> bool {
        slots.iter().any(|slot| self.has(slot))
    }

    fn add(&mut self, slots: &[Slot]) {
        for slot in slots {
            self.0[slot.number / 64] |= 1 << (slot.number % 64);
        }
    }
}

/// Which of the blocks that were stored when a collection began are to go.
pub(in crate::store) struct Verdict {
    view: View,
    census: Census,
    /// What a released root reaches, and no kept root does.
    released: Bits,
    /// What may go: that, and unreferenced blocks if they were asked for.
    unwanted: Bits,
    kept: Bits,
    /// The tops of the trees that are both `released` and `kept`. A later collection starts there.
    pub spared: BTreeSet<u64>,
}

impl Verdict {
    fn goes(&self, slot: &Slot) -> bool {
        self.unwanted.has(slot) && !self.kept.has(slot)
    }

    /// Whether the copy of a block in the record at `position` goes.
    pub fn removes(&self, position: Position, digest: u64) -> Result<bool> {
        let slots = self.view.find(digest)?;
        Ok(slots.iter().any(|slot| slot.position == position && self.goes(slot)))
    }

    pub(super) fn spared_blocks(&self) -> u64 {
        let both = self.released.0.iter().zip(&self.kept.0).map(|(a, b)| a & b);
        both.map(|word| u64::from(word.count_ones())).sum()
    }

    /// See [`Census::require_listed`].
    pub(super) fn require_listed(&self, arena: u32, directory: &Directory) -> Result<()> {
        self.census.require_listed(arena, directory, || self.view.clone())
    }

    /// The digest of some block of which every copy goes.
    pub(super) fn any_removed(&self) -> Result<Option<u64>> {
        for entry in self.view.entries() {
            let (digest, slot) = entry?;
            if self.goes(&slot) && self.view.find(digest)?.iter().all(|copy| self.goes(copy)) {
                return Ok(Some(digest));
            }
        }
        Ok(None)
    }

    /// The arenas from which blocks go.
    pub(super) fn arenas(&self) -> Result<BTreeSet<u32>> {
        let mut arenas = BTreeSet::new();
        for entry in self.view.entries() {
            let (_, slot) = entry?;
            arenas.extend(self.goes(&slot).then_some(slot.position.arena));
        }
        Ok(arenas)
    }
}

/// What a walk does about a link to a block that the store does not have.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Holes {
    Stop,
    /// For blocks that are not known to be part of a finished tree.
    Pass,
}

pub(super) struct Marker<'a> {
    collection: &'a Collection<'a>,
    store: &'a Store,
    ledger: Ledger,
    verdict: Verdict,
    /// The blocks that can point to others.
    parents: Bits,
    /// What clients have relied on before the walk came to that.
    touched: Bits,
    steps: u64,
}

impl<'a> Marker<'a> {
    pub fn new(collection: &'a Collection<'a>) -> Result<Marker<'a>> {
        let store = collection.store;
        // The ledger comes first, and is synced, so that the view has all blocks that it names.
        let ledger = store.journal()?.ledger.clone();
        store.sync()?;
        let view = store.index.view(ledger.retired.clone()).loaded()?;
        let [parents, touched, released, unwanted, kept] = [(); 5].map(|()| Bits::new(&view));
        let census = Census::of(&view)?;
        let verdict = Verdict { view, census, released, unwanted, kept, spared: BTreeSet::new() };
        Ok(Marker { collection, store, ledger, verdict, parents, touched, steps: 0 })
    }

    pub fn into_verdict(self) -> Verdict {
        self.verdict
    }

    pub fn removes_any(&self) -> bool {
        let Verdict { unwanted, kept, .. } = &self.verdict;
        unwanted.0.iter().zip(&kept.0).any(|(unwanted, kept)| unwanted & !kept != 0)
    }

    /// Does all the marking but for what clients touch from now on.
    pub fn mark(
        &mut self,
        options: CollectOptions,
        now: u64,
        report: &mut CollectReport,
    ) -> Result<()> {
        let store = self.store;
        let grace = options.grace.unwrap_or(store.settings.grace());
        let is_old = |time: u64| {
            grace == 0
                || time >= CLOCK_IS_SET && time.saturating_add(grace) <= now
                || !store.heeds(Safeguard::Grace)
        };
        let roots = self.list(|time| options.unreferenced && is_old(time))?;

        let mut expired = std::mem::take(&mut self.ledger.spared);
        for root in roots {
            let digest = store.digest(root_key(root));
            let released = self.ledger.released.get(&root).copied();
            if released.is_some_and(is_old) {
                expired.insert(digest);
                continue;
            }
            report.roots_in_grace += u64::from(released.is_some());
            let name = format!("the root {}", crate::Score(root.0));
            self.keep(digest, Holes::Stop).map_err(|error| needed_by(&name, error))?;
        }
        expired.into_iter().try_for_each(|top| self.mark_released(top))?;

        let holds = std::mem::take(&mut self.ledger.holds);
        for hold in holds.iter().filter(|_| store.heeds(Safeguard::Holds)) {
            let name = format!("the hold {:?}", hold.name);
            for &digest in &hold.blocks {
                if self.verdict.view.find(digest)?.is_empty() {
                    return Err(needed_by(&name, Error::damaged("a block is missing")));
                }
                self.keep(digest, Holes::Stop).map_err(|error| needed_by(&name, error))?;
            }
        }

        // Whatever else stays keeps all that is below it.
        self.note_touched()?;
        let view = self.verdict.view.clone();
        for entry in view.entries() {
            let (digest, slot) = entry?;
            let stays = self.parents.has(&slot) && !self.verdict.unwanted.has(&slot);
            let stays = stays && store.heeds(Safeguard::UnreferencedParents);
            if (stays || self.touched.has(&slot)) && !self.verdict.kept.has(&slot) {
                self.keep_all([digest])?;
            }
        }
        Ok(())
    }

    /// Reads every arena's directory, and returns the roots. The blocks of each record for whose time
    /// `may_go` holds become unwanted.
    fn list(&mut self, may_go: impl Fn(u64) -> bool) -> Result<BTreeSet<HexScore>> {
        let mut roots = BTreeSet::new();
        let last = self.verdict.view.last_arena;
        for number in (0..=last).filter(|number| !self.ledger.retired.contains(number)) {
            self.collection.advance(CollectStep::Listing, number.into(), u64::from(last) + 1)?;
            let directory = self.collection.directory(number)?;
            if self.store.heeds(Safeguard::StopInDoubt) {
                self.verdict.require_listed(number, &directory)?;
            }
            for record in directory.records() {
                let position = Position { arena: number, offset: record.offset };
                if !self.verdict.view.covers(position) {
                    break;
                }
                let may_go = may_go(record.time);
                for (key, _) in record.table.rows().filter(|(key, _)| key.kind != notes::KIND) {
                    if !may_go && !key.has_links() {
                        continue;
                    }
                    let mut slots = self.verdict.view.find(self.store.digest(key))?;
                    slots.retain(|slot| slot.position == position);
                    if slots.is_empty() {
                        return Err(in_doubt(format!("the index lacks a block in {position}")));
                    }
                    if key.has_links() {
                        self.parents.add(&slots);
                    }
                    if key.is_root() {
                        roots.insert(HexScore(key.score.0));
                    } else if may_go {
                        self.verdict.unwanted.add(&slots);
                    }
                }
            }
        }
        Ok(roots)
    }

    fn step(&mut self) -> Result<()> {
        if self.steps.is_multiple_of(BATCH) {
            self.collection.advance(CollectStep::Marking, self.steps, self.verdict.view.blocks)?;
        }
        self.steps += 1;
        Ok(())
    }

    fn take_touched(&self) -> Vec<u64> {
        let gate = self.store.gate.read();
        gate.as_ref().map(|touched| std::mem::take(&mut *touched.lock())).unwrap_or_default()
    }

    /// Turns the list of touched blocks into bits, so that it does not grow without end.
    fn note_touched(&mut self) -> Result<()> {
        for digest in self.take_touched() {
            self.touched.add(&self.verdict.view.find(digest)?);
        }
        Ok(())
    }

    pub fn keep_touched(&mut self) -> Result<()> {
        self.keep_all(self.take_touched())
    }

    pub fn keep_all(&mut self, tops: impl IntoIterator<Item = u64>) -> Result<()> {
        let why = |error| needed_by("a writer, or a block that no root reaches,", error);
        tops.into_iter().try_for_each(|top| self.keep(top, Holes::Pass).map_err(why))
    }

    /// Keeps those of `digests` that take no reading, and returns the others.
    pub fn keep_leaves(&mut self, digests: Vec<u64>) -> Result<Vec<u64>> {
        let mut trees = Vec::new();
        for digest in digests {
            let slots = self.verdict.view.find(digest)?;
            if self.verdict.kept.has_any(&slots) {
                continue;
            }
            if self.parents.has_any(&slots) {
                trees.push(digest);
            } else {
                self.verdict.spared.extend(self.verdict.released.has_any(&slots).then_some(digest));
                self.verdict.kept.add(&slots);
            }
        }
        Ok(trees)
    }

    /// Marks a block, and all below it, as kept.
    fn keep(&mut self, top: u64, holes: Holes) -> Result<()> {
        let careful = self.store.heeds(Safeguard::StopInDoubt);
        // With each block goes whether its parent is released too.
        let mut to_visit = vec![(top, self.verdict.view.find(top)?, false)];
        while let Some((digest, slots, below_released)) = to_visit.pop() {
            if slots.is_empty() || self.verdict.kept.has_any(&slots) {
                continue;
            }
            self.step()?;
            if holes == Holes::Stop && self.steps.is_multiple_of(BATCH) {
                self.note_touched()?;
            }
            self.verdict.kept.add(&slots);
            let released = self.verdict.released.has_any(&slots);
            let blocks = match self.read_links(digest, &slots) {
                Err(Error::Damaged(_)) if !careful => continue,
                outcome => outcome?,
            };
            // A released root that stays is still released, and may yet be taken back.
            let is_root = blocks.iter().any(|(key, _)| key.is_root());
            if released && !below_released && !is_root {
                self.verdict.spared.insert(digest);
            }
            for link in blocks.into_iter().flat_map(|(_, links)| links) {
                let mut found = false;
                for digest in link.keys().map(|key| self.store.digest(key)) {
                    let slots = self.verdict.view.find(digest)?;
                    found |= !slots.is_empty();
                    to_visit.push((digest, slots, released));
                }
                if !found && holes == Holes::Stop && careful {
                    return Err(Error::Damaged(format!("the block {} is missing", link.key.score)));
                }
            }
        }
        Ok(())
    }

    /// Marks a block, and all below it, as unwanted, apart from what a kept root reaches.
    fn mark_released(&mut self, top: u64) -> Result<()> {
        let mut to_visit = vec![top];
        while let Some(digest) = to_visit.pop() {
            let slots = self.verdict.view.find(digest)?;
            let Verdict { kept, released, unwanted, .. } = &mut self.verdict;
            if slots.is_empty() || kept.has_any(&slots) || released.has_any(&slots) {
                continue;
            }
            released.add(&slots);
            unwanted.add(&slots);
            self.step()?;
            let blocks = match self.read_links(digest, &slots) {
                // What is below it stays, as unreferenced.
                Err(Error::Damaged(_)) => continue,
                outcome => outcome?,
            };
            let keys = blocks.into_iter().flat_map(|(_, links)| links).flat_map(Link::keys);
            to_visit.extend(keys.map(|key| self.store.digest(key)));
        }
        Ok(())
    }

    /// The blocks with this digest that can point to others, and their links. One sound copy will do.
    fn read_links(&self, digest: u64, slots: &[Slot]) -> Result<Vec<(Key, Vec<Link>)>> {
        let mut blocks = Vec::new();
        let mut damage = None;
        for slot in slots.iter().filter(|slot| self.parents.has(slot)) {
            let unsound = || Error::Damaged(format!("a block in {} is damaged", slot.position));
            let group = match self.store.reader.group(slot.position, Freshness::Alone) {
                Ok(Some(group)) => group,
                Ok(None) | Err(Error::Damaged(_)) => {
                    damage = Some(unsound());
                    continue;
                }
                Err(error) => return Err(error),
            };
            for (key, data) in group.blocks().filter(|(key, _)| self.store.digest(*key) == digest) {
                if self.store.score(data) == key.score {
                    blocks.push((key, links_of(key, data).collect()));
                } else {
                    damage = Some(unsound());
                }
            }
        }
        damage.filter(|_| blocks.is_empty()).map_or(Ok(blocks), Err)
    }
}

fn needed_by(what: &str, error: Error) -> Error {
    match error {
        Error::Damaged(why) => in_doubt(format!("{why}, and {what} needs it")),
        other => other,
    }
}
