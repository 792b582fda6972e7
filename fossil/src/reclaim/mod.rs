//! The reclaimer: makes room on the disk.
//!
//! It has three means, and uses each only when those before it are not enough. It evicts what is archived. It
//! archives early, and evicts that as it goes. It drops automatic snapshots. The first two run in the background,
//! before the disk is full. The last is only for a call that would otherwise fail.

mod archivable;
mod evict;
mod forward;
mod thin;
mod throttle;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use ventistore::{interrupt, nowait};

use self::archivable::archivable;
use self::evict::{Evictor, VENTI_LIMIT};
use self::thin::Candidate;
use self::throttle::Allowances;
use crate::archiver::Archiver;
use crate::disk::DiskUsage;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::live::catalog::Snapshot;
use crate::live::{Live, top};
use crate::snapshots::{self, SnapRequest};
use crate::state::WhenFull;

/// A call gives up after room has been made for it this many times with no archive under way. It then needs more
/// at once than there can be.
const MAX_ROUNDS: usize = 100;
/// The blocks that a call may need for directories and pointers, beyond those that it asked for.
const MARGIN: u64 = 32;
/// How often a waiting call looks whether there is room.
const POLL: Duration = Duration::from_millis(10);
/// For how long it is believed that an early archive would free too little.
const FUTILE_FOR: Duration = Duration::from_secs(10);

/// The seconds between early archives while one has failed for good.
const RETRY_AFTER_DAMAGE: u64 = 3600;

/// How far the reclaimer may go for a call.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effort {
    Evict,
    Archive,
    DropSnapshots,
}

/// Whether an archive is being written that will let more be evicted.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Archiving {
    UnderWay,
    No,
}

#[derive(Default)]
struct Attempts {
    evictor: Evictor,
    /// The running time, and the count of unarchived blocks, when an early archive was last found futile.
    futile_archive: Option<(Duration, u64)>,
}

pub struct Reclaimer {
    engine: Arc<Engine>,
    archiver: Arc<Archiver>,
    /// Held while room is made, but not while the archiver is waited for.
    attempts: Mutex<Attempts>,
    /// Whether the background is making room, or will as the archiver goes on.
    working: AtomicBool,
    /// Whether the last call that needed room did not get it.
    starved: AtomicBool,
    /// When each of the calls that wait for room began to, by the running time.
    waiting_since: Mutex<Vec<Duration>>,
    allowances: Allowances,
}

/// The least that is worth an early archive, or a snapshot.
fn worthwhile(usage: &DiskUsage) -> u64 {
    (usage.capacity() / 64).clamp(MARGIN, 1 << 15)
}

/// Counts a call among those that wait for room, until this is dropped.
struct Waiting<'a>(&'a Mutex<Vec<Duration>>, Duration);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let mut all = self.0.lock();
        if let Some(at) = all.iter().position(|since| *since == self.1) {
            all.swap_remove(at);
        }
    }
}

impl Reclaimer {
    pub fn new(engine: Arc<Engine>, archiver: Arc<Archiver>) -> Reclaimer {
        Reclaimer {
            engine,
            archiver,
            attempts: Mutex::default(),
            working: AtomicBool::new(false),
            starved: AtomicBool::new(false),
            waiting_since: Mutex::default(),
            allowances: Allowances::new(),
        }
    }

    fn usage(&self) -> DiskUsage {
        self.engine.disk().usage()
    }

    fn start_waiting(&self) -> Waiting<'_> {
        let now = self.engine.clock.running();
        self.waiting_since.lock().push(now);
        Waiting(&self.waiting_since, now)
    }

    /// Whether the last call that needed room did not get it.
    pub fn is_starved(&self) -> bool {
        self.starved.load(Ordering::Relaxed)
    }

    /// As [`Engine::modify`], for a change that waits while room is made for it.
    pub fn with_room<T>(
        &self,
        effort: Effort,
        mut call: impl FnMut(&mut Live) -> Result<T>,
    ) -> Result<T> {
        let mut rounds = 0;
        loop {
            let result = self.engine.modify(&mut call);
            let Err(Error::Full { blocks, .. }) = result else { return result };
            let steps = self.archiver.steps();
            let used = self.usage().used;
            // A call that may reach into the reserve can get by with less than it asked for.
            let made = self.make_room(blocks + MARGIN, effort)?;
            let helped = made || self.usage().used < used;
            // An archive that fails again and again makes steps too, and frees what its last try took.
            let is_failing = !made && !self.archiver.failures().is_empty();
            rounds = if self.archiver.steps() == steps || is_failing { rounds + 1 } else { 0 };
            if !helped || rounds >= if is_failing { 2 } else { MAX_ROUNDS } {
                return result;
            }
        }
    }

    /// Waits until `needed` blocks are available. False if they cannot be.
    pub fn make_room(&self, needed: u64, effort: Effort) -> Result<bool> {
        let _waiting = self.start_waiting();
        while self.usage().available < needed {
            interrupt::check()?;
            let Some(mut attempts) = self.attempts.try_lock_for(POLL) else { continue };
            let steps = self.archiver.steps();
            let outcome = self.try_for(&mut attempts, needed, effort);
            drop(attempts);
            let outcome = outcome.and_then(|archiving| match archiving {
                Archiving::UnderWay => self.archiver.await_step(steps).map(|()| archiving),
                Archiving::No => Ok(archiving),
            });
            match outcome {
                Ok(Archiving::UnderWay) => {}
                Ok(Archiving::No) => break,
                Err(Error::Interrupted) => return Err(Error::Interrupted),
                Err(error) => {
                    tracing::warn!("cannot make room on the disk: {error}");
                    break;
                }
            }
        }
        let made = self.usage().available >= needed;
        self.starved.store(!made, Ordering::Relaxed);
        Ok(made)
    }

    /// Does all that can be done now for a call that needs room.
    fn try_for(&self, attempts: &mut Attempts, needed: u64, effort: Effort) -> Result<Archiving> {
        let engine = &self.engine;
        let short = || self.usage().available < needed;
        engine.reap_and_commit()?;
        let mut with_venti = || {
            if !short() || engine.source.venti().is_none() {
                return Ok(Archiving::No);
            }

            let goal = (needed + needed / 4).max(self.usage().high_watermark());
            match attempts.evictor.evict(engine, goal) {
                Ok(()) | Err(Error::Full { .. }) => {}
                Err(error) => return Err(error),
            }
            // A call that would fail is worth another look.
            attempts.futile_archive = None;
            if short()
                && effort >= Effort::Archive
                && self.archive_early(attempts)? == Archiving::UnderWay
            {
                return Ok(Archiving::UnderWay);
            }
            if short() {
                attempts.evictor.exhaust(engine, needed)?;
            }
            Ok(Archiving::No)
        };
        let outcome = with_venti();
        let give_up = match &outcome {
            Ok(archiving) => *archiving == Archiving::UnderWay,
            Err(Error::Interrupted) => true,
            // History is not given up for room that will be there when Venti is back.
            Err(_) => attempts.evictor.potential(engine) >= worthwhile(&self.usage()),
        };
        if !give_up && short() && effort == Effort::DropSnapshots {
            self.drop_snapshots(needed)?;
        }
        outcome
    }

    /// Makes room ahead of need, if the disk is short of it. The daemon calls this when the disk wakes it.
    pub fn work_ahead(&self) -> Result<()> {
        let usage = self.usage();
        let short = usage.unused() < usage.low_watermark();
        // Once it has begun, it goes on to the high watermark.
        let going_on =
            self.working.load(Ordering::Relaxed) && usage.unused() < usage.high_watermark();
        let outcome = if (short || going_on)
            && self.engine.source.venti().is_some()
            && self.engine.may_write().is_ok()
        {
            self.working.store(true, Ordering::Relaxed);
            self.try_ahead(&mut self.attempts.lock())
        } else {
            Ok(Archiving::No)
        };
        // Nobody is to be held up for an archive that is not getting anywhere.
        let working =
            matches!(outcome, Ok(Archiving::UnderWay)) && self.archiver.failure().is_none();
        self.working.store(working, Ordering::Relaxed);
        outcome.map(drop)
    }

    /// Makes sure that the cache can grow without replacing its own blocks, as far as eviction allows.
    pub fn make_room_for_cache(&self) -> Result<()> {
        let usage = self.usage();
        if usage.unused() >= usage.low_watermark() {
            return Ok(());
        }
        self.attempts.lock().evictor.evict(&self.engine, usage.high_watermark())
    }

    fn try_ahead(&self, attempts: &mut Attempts) -> Result<Archiving> {
        attempts.evictor.evict(&self.engine, self.usage().high_watermark())?;
        let usage = self.usage();
        if usage.available >= usage.low_watermark() {
            self.starved.store(false, Ordering::Relaxed);
            return Ok(if self.archiver.has_work()? { Archiving::UnderWay } else { Archiving::No });
        }
        self.archive_early(attempts)
    }

    /// Queues an archive, if that is allowed and would let a worthwhile amount be evicted.
    fn archive_early(&self, attempts: &mut Attempts) -> Result<Archiving> {
        let engine = &self.engine;
        if engine.state(|state| state.settings.when_full) == WhenFull::Fail {
            return Ok(Archiving::No);
        }
        if self.archiver.has_work()? {
            if self.archiver.progress().is_none() {
                engine.probe_venti(VENTI_LIMIT)?;
            }
            return Ok(Archiving::UnderWay);
        }
        let usage = self.usage();
        let enough = worthwhile(&usage);
        let now = engine.clock.running();
        let futile = |(time, unarchived): (Duration, u64)| {
            now < time + FUTILE_FOR && usage.unarchived.abs_diff(unarchived) < enough / 2
        };
        if usage.unarchived < enough || attempts.futile_archive.is_some_and(futile) {
            return Ok(Archiving::No);
        }
        // Deleted files that are about to be freed may be all that is short.
        engine.reap_and_commit()?;
        if self.usage().available >= usage.low_watermark().max(usage.available + enough) {
            return Ok(Archiving::No);
        }
        // A job that is left in the queue has failed on a damaged block, and the next one may well do so too.
        let since_last =
            engine.clock.now().secs.abs_diff(engine.state(|state| state.early_archives.time));
        let stuck = !engine.list(top::QUEUE)?.is_empty() && since_last < RETRY_AFTER_DAMAGE;
        if stuck || archivable(engine, &self.archiver.left_out(), enough)? < enough {
            attempts.futile_archive = Some((now, usage.unarchived));
            return Ok(Archiving::No);
        }
        engine.probe_venti(VENTI_LIMIT)?;
        tracing::warn!("the disk is nearly full; archiving early");
        self.archiver.queue(&SnapRequest {
            archive: true,
            automatic: true,
            ..SnapRequest::default()
        })?;
        engine.update_state(|state| state.early_archives.add(1, engine.clock.now().secs));
        Ok(Archiving::UnderWay)
    }

    /// Drops automatic snapshots, if that makes `needed` blocks available and frees a worthwhile amount.
    fn drop_snapshots(&self, needed: u64) -> Result<()> {
        let engine = &*self.engine;
        let usage = self.usage();
        let goal = worthwhile(&usage).max(needed.saturating_sub(usage.available));
        // A program that copies from a snapshot reads nothing while it waits for room.
        let since =
            self.waiting_since.lock().iter().copied().min().unwrap_or(engine.clock.running());
        let mut all = engine.list(top::SNAPSHOT)?;
        all.retain(|snapshot| snapshot.info.automatic);
        let candidate = |snapshot: &Snapshot| Candidate {
            time: snapshot.info.time,
            epoch: snapshot
                .info
                .epoch
                .filter(|_| !snapshots::is_being_read(engine, snapshot, since)),
        };
        let candidates: Vec<_> = all.iter().map(candidate).collect();
        let chosen = thin::choose(&candidates, goal, |epochs| {
            engine.disk().holds(|holds| holds.held_only_by(epochs))
        });
        for snapshot in chosen.iter().map(|&at| &all[at]) {
            // The loss is counted in the same batch, so that a crash cannot hide it.
            engine.modify(|live| {
                if !snapshots::is_being_read(engine, snapshot, since)
                    && snapshots::drop_within(engine, live, snapshot)?
                {
                    tracing::warn!(
                        "the disk is full; dropping {}",
                        String::from_utf8_lossy(&snapshot.path())
                    );
                    let now = live.now().secs;
                    live.state.dropped.add(1, now);
                }
                Ok(())
            })?;
        }
        engine.reap_and_commit()
    }

    /// Holds up a large writer while room is being made and little is left. Others can then still have that.
    pub fn throttle(&self, bytes: usize) -> Result<()> {
        let blocks = bytes.div_ceil(self.engine.disk().block_size()) as u64;
        let must_wait = || {
            self.working.load(Ordering::Relaxed) && {
                let usage = self.usage();
                usage.available < usage.low_watermark().min(usage.low_watermark() / 2 + blocks)
            }
        };
        if !must_wait() {
            return Ok(());
        }
        nowait::may_wait()?;
        if interrupt::caller().is_none_or(|process| self.allowances.spend(process, bytes as u64)) {
            return Ok(());
        }
        let _waiting = self.start_waiting();
        while must_wait() {
            interrupt::check()?;
            std::thread::sleep(POLL);
        }
        Ok(())
    }

    /// About the most blocks that could be made available with `effort`.
    pub fn potential(&self, effort: Effort) -> u64 {
        let usage = self.usage();
        let has_venti = self.engine.source.venti().is_some();
        let archives = effort >= Effort::Archive
            && self.engine.state(|state| state.settings.when_full) == WhenFull::Archive;
        let evictable = usage.archived
            + self.engine.disk().count_held_archived()
            + if archives { usage.unarchived } else { 0 };
        usage.available + if has_venti { evictable } else { 0 }
    }

    /// Returns once no eviction is under way that began before the call.
    pub fn barrier(&self) {
        drop(self.attempts.lock());
    }

    /// Runs `work` while no block is evicted or forwarded.
    pub fn exclusively<T>(&self, work: impl FnOnce() -> T) -> T {
        let _attempts = self.attempts.lock();
        work()
    }

    /// See [`forward::free_unreachable`]. The caller holds the history lock.
    pub fn free_unreachable(&self) -> Result<u64> {
        self.engine.reap_and_commit()?;
        self.exclusively(|| forward::free_unreachable(&self.engine))
    }

    /// Frees what no snapshot leads to any more, empties the cache, and overwrites all free blocks. False if some
    /// blocks had to stay for a reader. The caller holds the history lock.
    pub fn wipe(&self) -> Result<bool> {
        let disk = self.engine.disk();
        let stayed = self.free_unreachable()?;
        disk.shrink_cache(crate::disk::Tick::LATEST, u64::MAX);
        self.engine.commit()?;
        disk.trim(0);
        disk.wipe_free_blocks()?;
        Ok(stayed == 0)
    }

    fn lock_for_command(&self) -> Result<MutexGuard<'_, Attempts>> {
        self.engine.may_write()?;
        self.engine.check_venti()?;
        self.engine.commit()?;
        Ok(self.attempts.lock())
    }

    /// Drops the local copy of all that is archived and not pinned, or of `only` one file or tree. Returns the
    /// number of blocks given up.
    pub fn evict(&self, only: Option<&[u8]>) -> Result<u64> {
        let mut attempts = self.lock_for_command()?;
        // Whoever evicts no longer wants a recovery to fetch everything.
        self.engine.note_state(|state| state.unfinished.fetch = false);
        let outcome = match only {
            Some(path) => attempts.evictor.evict_only(&self.engine, path),
            None => attempts.evictor.evict_all(&self.engine),
        };
        drop(attempts);
        let released = outcome.map_err(|error| match error {
            Error::Full { .. } => Error::invalid(format!(
                "{error}; evicting needs a little room, so run `fossil snapclean` first"
            )),
            other => other,
        })?;
        self.engine.reap_and_commit()?;
        Ok(released)
    }
}
