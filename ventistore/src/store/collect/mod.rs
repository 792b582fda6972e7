//! Collections: removing the blocks that only released roots reach.
//!
//! 1. *Mark.* Find the blocks that stay, among those that were stored when the collection began.
//!    Clients go on meanwhile, and whatever they rely on is marked too.
//! 2. *Decide.* With the gate closed for a moment, the other blocks all stop counting at once. From
//!    then on nothing can come to rely on them: a client that writes one stores it anew.
//! 3. *Condemn.* Record them in the ledger, as one change. A crash before that brings them all back.
//! 4. *Sweep.* For each arena that has some, copy the other blocks to the end of the log. Once the
//!    copies are synced and uploaded, erase the arena.
//!
//! Only the last step destroys anything, and it goes by the ledger alone.

mod census;
mod mark;
mod schedule;
mod sweep;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::{Mutex, RwLockWriteGuard};

use super::arena::{self, Directory, Position};
use super::keep::{Presence, Touched, root_key};
use super::ledger::{Change, Condemned, Ledger};
use super::{Store, notes, now};
use crate::control::{CollectOptions, CollectProgress, CollectReport, CollectStep};
use crate::{Error, Result};
use mark::Marker;
pub(super) use mark::Verdict;
pub(crate) use schedule::Collector;

/// How long clients may be kept waiting at the gate for one that is slow to pass it.
const GATE_WAIT: Duration = Duration::from_millis(200);
/// A time before this one, the start of 2020, is from a clock that had not been set.
const CLOCK_IS_SET: u64 = 1_577_836_800;

/// The precautions that keep a collection from losing data. Tests take out each in turn, to show
/// that they would notice. Other builds have no way to do so.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Safeguard {
    /// A root stays until its grace period is over.
    Grace,
    /// What is held stays.
    Holds,
    /// Only blocks that are present can be held.
    HoldCheck,
    /// What connected writers have written or build on stays.
    Pins,
    /// What clients rely on during the marking stays.
    Touches,
    /// A block that no root reaches keeps what is below it.
    UnreferencedParents,
    /// Writing a released root undoes the release.
    RewrittenRoots,
    /// A block that points to a removed one is refused.
    ParentCheck,
    /// A condemned block is not taken for a stored one.
    HideCondemned,
    /// A kept block that cannot be read stops the collection.
    StopInDoubt,
    /// Copies are synced before their arena is erased.
    SyncBeforeErasing,
    /// Copies are uploaded before their arena is erased.
    UploadBeforeErasing,
}

/// A collection that is under way.
struct Collection<'a> {
    store: &'a Store,
    progress: &'a dyn Fn(CollectProgress),
}

impl Store {
    pub(super) fn heeds(&self, safeguard: Safeguard) -> bool {
        self.collector.missing_safeguard() != Some(safeguard)
    }

    /// Runs a collection, after finishing an interrupted one. One thread at a time may call this.
    pub fn collect(
        &self,
        options: CollectOptions,
        progress: &dyn Fn(CollectProgress),
    ) -> Result<CollectReport> {
        let outcome = Collection { store: self, progress }.run(options);
        if self.gate.read().is_some() {
            *self.close_gate() = None;
        }
        self.journal.write().verdict = None;
        self.index.reclaim_memory();
        outcome
    }

    fn close_gate(&self) -> RwLockWriteGuard<'_, Touched> {
        loop {
            if let Some(gate) = self.gate.try_write_for(GATE_WAIT) {
                return gate;
            }
            std::thread::sleep(GATE_WAIT);
        }
    }
}

impl Collection<'_> {
    /// Reports progress. Fails if the server is stopping.
    fn advance(&self, step: CollectStep, done: u64, total: u64) -> Result<()> {
        (self.progress)(CollectProgress { step, done, total });
        if self.store.stopping.load(Relaxed) {
            return Err(Error::Refused(
                "the server is stopping; the next collection goes on".into(),
            ));
        }
        Ok(())
    }

    fn directory(&self, number: u32) -> Result<Directory> {
        let missing = || in_doubt(format!("arena {} is missing", arena::name(number)));
        self.store.reader.directory(Position::start_of(number))?.ok_or_else(missing)
    }

    fn run(&self, options: CollectOptions) -> Result<CollectReport> {
        let store = self.store;
        let started = now();
        let journal = store.journal()?;
        if journal.ledger.damaged {
            return Err(Error::damaged(
                "nothing was removed: a record of the store's holds is damaged, so all releases \
                 are undone. Make sure that `venti holds` lists every disk, and then run \
                 `venti holds --trust`",
            ));
        }
        let unfinished = journal.ledger.unfinished() as u64;
        let has_candidates =
            !journal.ledger.released.is_empty() || !journal.ledger.spared.is_empty();
        drop(journal);
        let mut report = CollectReport {
            arenas: unfinished,
            unfinished_arenas: unfinished,
            ..CollectReport::default()
        };
        if unfinished > 0 && options.dry_run {
            return Ok(report);
        }
        report.bytes_freed = self.sweep()?;
        if !has_candidates && !options.unreferenced {
            return Ok(report);
        }

        if !options.dry_run {
            self.date_releases(started)?;
        }
        store.index.lend_memory();
        self.start_listening()?;
        let mut marker = Marker::new(self)?;
        marker.mark(options, started, &mut report)?;
        let verdict = match options.dry_run {
            true => Arc::new(marker.into_verdict()),
            false => self.decide(marker)?,
        };
        report.spared_blocks = verdict.spared_blocks();
        self.condemn(verdict, options, &mut report)?;
        if !options.dry_run {
            report.bytes_freed += self.sweep()?;
        }
        Ok(report)
    }

    /// Starts the grace period of each root that was released while the clock was not set.
    fn date_releases(&self, now: u64) -> Result<()> {
        let is_unset = |time: &u64| *time < CLOCK_IS_SET && now >= CLOCK_IS_SET;
        self.store.amend(|old| {
            let mut ledger = old.released.values().any(is_unset).then(|| Box::new(old.clone()))?;
            for time in ledger.released.values_mut().filter(|time| is_unset(time)) {
                *time = now;
            }
            Some(Change::Snapshot(ledger))
        })
    }

    /// From now on, hears of all that clients rely on. That starts with what writers have pinned.
    fn start_listening(&self) -> Result<()> {
        let store = self.store;
        let mut gate = store.close_gate();
        let mut touched = Vec::new();
        for pins in store.pins.lock().iter().filter_map(|pins| pins.upgrade()) {
            let pins = pins.lock();
            if pins.overflowed {
                return Err(Error::Refused(
                    "nothing was removed: a client is writing more loose blocks than can be \
                     tracked. Try again when it has finished"
                        .into(),
                ));
            }
            touched.extend(pins.digests.iter().filter(|_| store.heeds(Safeguard::Pins)));
        }
        *gate = Some(Mutex::new(touched));
        Ok(())
    }

    /// Marks what clients have touched, until it can close the gate on a moment when that takes no
    /// reading. The blocks that are then unmarked stop counting.
    fn decide(&self, mut marker: Marker) -> Result<Arc<Verdict>> {
        let store = self.store;
        loop {
            marker.keep_touched()?;
            if marker.removes_any() {
                store.begin_forgetting()?;
            }
            let mut gate = store.close_gate();
            let touched = gate.as_mut().map(|touched| std::mem::take(touched.get_mut()));
            let trees = marker.keep_leaves(touched.unwrap_or_default())?;
            if trees.is_empty() {
                let verdict = Arc::new(marker.into_verdict());
                store.journal.write().verdict = Some(verdict.clone());
                *gate = None;
                return Ok(verdict);
            }
            drop(gate);
            marker.keep_all(trees)?;
        }
    }

    /// Counts what the verdict removes and, unless this is a dry run, enters it in the ledger.
    fn condemn(
        &self,
        verdict: Arc<Verdict>,
        options: CollectOptions,
        report: &mut CollectReport,
    ) -> Result<()> {
        let store = self.store;
        let arenas = verdict.arenas()?;
        let mut condemned = BTreeMap::new();
        for (done, &number) in arenas.iter().enumerate() {
            self.advance(CollectStep::Condemning, done as u64, arenas.len() as u64)?;
            if !options.dry_run {
                // The ledger must be recorded in an arena that stays.
                store.log.seal(number)?;
            }
            condemned.insert(number, self.condemn_in(number, &verdict, report)?);
        }
        report.arenas += arenas.len() as u64;
        if options.dry_run {
            return Ok(());
        }
        if arenas.is_empty() {
            // Roots now keep what was spared, and it needs no more automatic collections.
            return store.amend(|old| {
                let is_settled = verdict.spared.is_empty() && !old.spared.is_empty();
                let settled = || Ledger { spared: BTreeSet::new(), ..old.clone() };
                is_settled.then(|| Change::Snapshot(Box::new(settled())))
            });
        }

        let removed = verdict.any_removed()?;
        // With the gate closed, no root is written between the look at it and the change.
        let released: Vec<_> = store.journal()?.ledger.released.keys().copied().collect();
        let is_gone = |root| Ok::<_, Error>(store.presence(root_key(root))? != Presence::Present);
        let gate = store.close_gate();
        let mut gone = Vec::new();
        for root in released {
            gone.extend(is_gone(root)?.then_some(root));
        }
        store.amend(|old| {
            let mut ledger = Box::new(old.clone());
            for root in gone {
                ledger.note_forgotten(root, store.digest(root_key(root)));
            }
            if ledger.forgotten.is_empty() {
                // Some removed block must be known, to tell later whether the index was rebuilt.
                ledger.forgotten.extend(removed);
            }
            ledger.spared = verdict.spared.clone();
            ledger.condemned = condemned;
            Some(Change::Snapshot(ledger))
        })?;
        store.journal.write().verdict = None;
        drop(gate);
        store.sync()
    }

    /// The blocks that go from an arena.
    fn condemn_in(
        &self,
        number: u32,
        verdict: &Verdict,
        report: &mut CollectReport,
    ) -> Result<Condemned> {
        let directory = self.directory(number)?;
        let mut condemned = Condemned::default();
        if self.store.heeds(Safeguard::StopInDoubt) {
            verdict.require_listed(number, &directory)?;
        }
        let mut records = directory.records().peekable();
        while let Some(record) = records.next() {
            let position = Position { arena: number, offset: record.offset };
            let mut rows = Vec::new();
            let mut live = 0;
            for (key, len) in record.table.rows() {
                let goes = verdict.removes(position, self.store.digest(key))?;
                rows.push(goes);
                if goes {
                    report.roots += u64::from(key.is_root());
                    report.blocks += 1;
                    report.bytes += len as u64;
                } else if key.kind != notes::KIND {
                    live += len as u64;
                }
            }
            let plain = record.table.bytes().max(1) as u64;
            let stored = records.peek().map(|next| next.offset.saturating_sub(record.offset));
            condemned.live_bytes += live * stored.map_or(plain, u64::from) / plain;
            condemned.add(record.offset, &rows);
        }
        Ok(condemned)
    }
}

/// The error for damage that leaves it unclear what must stay.
fn in_doubt(what: impl std::fmt::Display) -> Error {
    Error::Damaged(format!(
        "the collection has stopped, so that nothing kept is lost: {what}. Run `venti scrub`, and \
         write the lost blocks again or forget what needs them"
    ))
}
