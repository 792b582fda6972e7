//! Making room on a disk that has run short: evict what is archived, expire the oldest automatic
//! snapshots, and then archive early and do both again. One writer does it while the others wait.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::archiver::Archiver;
use crate::disk::Epoch;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::live::catalog::Snapshot;
use crate::live::{Eviction, Live, Scope, top};
use crate::snapshots::{self, SnapRequest};
use crate::state::WhenFull;

/// An early archive that freed too little is not tried again for this many seconds.
const RETRY_AFTER: u64 = 60;

#[derive(Default)]
struct Attempts {
    /// For the last evictions that went all the way: the archived blocks that stayed, and the epoch held.
    exhausted: [(u64, Option<Epoch>); 2],
    futile_archive: Option<i64>,
}

/// A call gives up after making room this many times, as others are then taking all that it frees.
const MAX_ROUNDS: usize = 100;

pub struct Reclaimer {
    engine: Arc<Engine>,
    archiver: Arc<Archiver>,
    /// Held while room is made.
    attempts: Mutex<Attempts>,
    /// Counts the times that room has been made.
    room_made: AtomicU64,
    /// Whether the last try made too little.
    starved: AtomicBool,
}

impl Reclaimer {
    pub fn new(engine: Arc<Engine>, archiver: Arc<Archiver>) -> Reclaimer {
        Reclaimer {
            engine,
            archiver,
            attempts: Mutex::default(),
            room_made: AtomicU64::new(0),
            starved: AtomicBool::new(false),
        }
    }

    /// Whether the last try made too little room.
    pub fn is_starved(&self) -> bool {
        self.starved.load(Ordering::Relaxed)
    }

    /// As [`Engine::modify`], for a change that waits while room is made for it.
    pub fn with_room<T>(&self, mut call: impl FnMut(&mut Live) -> Result<T>) -> Result<T> {
        let mut rounds = 0..MAX_ROUNDS;
        loop {
            let round = self.room_made.load(Ordering::SeqCst);
            match self.engine.modify(&mut call) {
                Err(error)
                    if error.is_full() && rounds.next().is_some() && self.make_room(round) => {}
                result => return result,
            }
        }
    }

    /// Whether a change is worth another try, that failed when room had been made `round` times.
    fn make_room(&self, round: u64) -> bool {
        let mut attempts = self.attempts.lock();
        if self.room_made.load(Ordering::SeqCst) != round {
            return true;
        }
        let before = self.engine.disk().usage();
        // With the host full, the disk is as large as what it already has.
        let size = before.used + before.available;
        let needed = (size / 16).min(1 << 16).max(before.refused + 32);
        if let Err(error) = self.free_up(&mut attempts, needed) {
            tracing::warn!("cannot make room on the disk: {error}");
        }
        let after = self.engine.disk().usage();
        let freed =
            after.used < before.used || after.available >= needed && before.available < needed;
        self.room_made.fetch_add(freed.into(), Ordering::SeqCst);
        self.starved.store(after.available < needed, Ordering::Relaxed);
        freed
    }

    fn free_up(&self, attempts: &mut Attempts, needed: u64) -> Result<()> {
        let short = || self.engine.disk().usage().available < needed;
        self.engine.reap_and_commit()?;
        self.evict_and_expire(attempts, needed)?;
        let now = self.engine.clock.now().secs;
        let policy = self.engine.state(|state| state.settings.when_full);
        let resting = attempts.futile_archive.is_some_and(|time| now.abs_diff(time) < RETRY_AFTER);
        if !short() || self.engine.source.venti().is_none() || policy == WhenFull::Fail || resting {
            return Ok(());
        }
        self.engine.check_venti()?;
        if !self.engine.list(top::QUEUE)?.is_empty() {
            self.archiver.archive_pending()?;
            self.evict_and_expire(attempts, needed)?;
        }
        if short() && self.engine.state(|state| state.archives.changed) {
            tracing::warn!("the disk is full; archiving early");
            self.archiver.queue(&SnapRequest {
                archive: true,
                automatic: true,
                ..SnapRequest::default()
            })?;
            self.archiver.archive_pending()?;
            self.evict_and_expire(attempts, needed)?;
            attempts.futile_archive = short().then_some(now);
        }
        Ok(())
    }

    fn evict_and_expire(&self, attempts: &mut Attempts, needed: u64) -> Result<()> {
        let short = || self.engine.disk().usage().available < needed;
        self.evict_some(attempts, needed, self.engine.disk().space(|space| space.newest_pin()))?;
        loop {
            let before = self.engine.disk().usage().used;
            let (mut automatic, manual): (Vec<_>, _) = self
                .engine
                .list(top::SNAPSHOT)?
                .into_iter()
                .partition(|snapshot| snapshot.info.automatic);
            self.expire(&mut automatic, needed)?;
            if !short() || automatic.is_empty() {
                return Ok(());
            }
            // What the remaining automatic snapshots share with `/active` is freed by evicting it, and then
            // dropping them.
            let lasting =
                [manual, self.engine.list(top::ARCHIVE)?, self.engine.list(top::QUEUE)?].concat();
            let released = self.evict_some(
                attempts,
                needed,
                lasting.iter().filter_map(|snapshot| snapshot.info.epoch).max(),
            )?;
            if released == 0 && self.engine.disk().usage().used >= before {
                return Ok(());
            }
        }
    }

    /// Drops the oldest of the `automatic` snapshots, while room is short and dropping can make any.
    fn expire(&self, automatic: &mut Vec<Snapshot>, needed: u64) -> Result<()> {
        let freeable = |rest: &[Snapshot]| {
            let epochs: Vec<_> = rest.iter().filter_map(|snapshot| snapshot.info.epoch).collect();
            self.engine.disk().space(|space| space.held_only_by(&epochs))
        };
        while !automatic.is_empty()
            && self.engine.disk().usage().available < needed
            && freeable(automatic) > 0
        {
            let oldest = automatic.remove(0);
            tracing::warn!(
                "the disk is full; dropping {}",
                String::from_utf8_lossy(&oldest.path())
            );
            snapshots::drop_snapshots(&self.engine, &[oldest])?;
        }
        Ok(())
    }

    /// Evicts blocks from after the epoch `held`, if room is short: well more than is needed, so that this is
    /// rare. Returns how many.
    fn evict_some(&self, attempts: &mut Attempts, needed: u64, held: Option<Epoch>) -> Result<u64> {
        let usage = self.engine.disk().usage();
        let mut released = 0;
        let futile = usage.archived == 0 || attempts.exhausted.contains(&(usage.archived, held));
        // Without Venti, evicting would turn data that can be read into data that cannot.
        if usage.available >= needed || futile || self.engine.check_venti().is_err() {
            return Ok(0);
        }
        // Directories go last, as with them every name can be listed without Venti.
        for scope in [Scope::Files, Scope::FilesAndDirectories] {
            let mut eviction = Eviction::new(scope, held);
            let outcome = self.run_eviction(&mut eviction, 6 * needed);
            released += eviction.released;
            match outcome {
                Ok(true) if released >= needed => break,
                Ok(true) if scope == Scope::FilesAndDirectories => {
                    attempts.exhausted =
                        [attempts.exhausted[1], (self.engine.disk().usage().archived, held)]
                }
                Ok(true) => {}
                Err(error) if !error.is_full() => return Err(error),
                _ => break,
            }
        }
        Ok(released)
    }

    /// Evicts until `enough` blocks have been given up, and commits. True if it came to the end first.
    fn run_eviction(&self, eviction: &mut Eviction, enough: u64) -> Result<bool> {
        let mut steps = || {
            while !eviction.is_done() && eviction.released < enough {
                self.engine.modify(|live| eviction.step(live))?;
            }
            Ok(eviction.is_done())
        };
        let outcome = steps();
        eviction.abandon(&mut self.engine.lock());
        self.engine.commit().and(outcome)
    }

    /// Drops the local copy of all that is archived. Returns the number of blocks given up.
    pub fn evict(&self) -> Result<u64> {
        self.engine.may_write()?;
        self.engine.check_venti()?;
        let mut eviction = Eviction::new(Scope::FilesAndDirectories, None);
        self.run_eviction(&mut eviction, u64::MAX).map_err(|error| match error {
            full if full.is_full() => Error::invalid(format!(
                "{full}; snapshots hold what is evicted, so run `fossil snapclean` first"
            )),
            other => other,
        })?;
        self.engine.reap_and_commit()?;
        Ok(eviction.released)
    }
}
