//! The store: a log of append-only arenas, and an index that can be made again from it.
//!
//! `docs/store-format.md` has the byte layouts and the order of writes.
//!
//! Lock order: a key's stripe, the index's `merging`, the log's `appender`, its `flushing`, and
//! then any one of the short-lived locks. The intake's lock is released around all of these.

pub(crate) mod arena;
pub(crate) mod folder;
mod frame;
pub(crate) mod index;
mod intake;
pub(crate) mod lock;
mod log;
pub(crate) mod mark;
pub(crate) mod record;
pub(crate) mod settings;
pub(crate) mod shelf;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::SystemTime;

use parking_lot::{Condvar, Mutex};

use crate::proto::COLLISION;
use crate::{BlockType, Error, Result, Score};
use folder::Folders;
use index::Index;
use intake::Intake;
use log::Log;
use mark::{Mark, Marker};
use record::{Group, Key, Packed};
use settings::Settings;
use shelf::Shelf;

/// Seconds since 1970.
pub(crate) fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}

/// How a store is run, where that is not remembered.
#[derive(Clone, Copy)]
pub(crate) struct Tuning {
    /// Bytes of decoded records to keep.
    pub cache: usize,
    pub checkpoint_blocks: u64,
    pub hash: fn(&[u8]) -> Score,
}

impl Default for Tuning {
    fn default() -> Tuning {
        Tuning { cache: 48 << 20, checkpoint_blocks: 128 << 10, hash: Score::of }
    }
}

/// The record that a run of requests last used. The next request is likely to want it too.
#[derive(Default)]
pub(crate) struct Cursor(Option<Arc<Group>>);

#[derive(Default)]
pub(crate) struct Counters {
    pub flushes: AtomicU64,
    pub healed: AtomicU64,
    pub collisions: AtomicU64,
    pub damaged_reads: AtomicU64,
}

pub(crate) struct Store {
    pub settings: Settings,
    pub folders: Folders,
    pub index: Index,
    pub counters: Counters,
    hash: fn(&[u8]) -> Score,
    shelf: Arc<Shelf>,
    marker: Arc<Marker>,
    log: Log,
    intake: Intake,
    /// One is held from the search for a block until it is added, so no collision slips between.
    stripes: [Mutex<()>; 256],
    /// Whether a merge is wanted or under way.
    merging: (Mutex<bool>, Condvar),
    stopping: AtomicBool,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Store {
    /// Opens a store whose lock is held, and recovers it. It starts no thread.
    pub fn open(folders: Folders, settings: Settings, tuning: Tuning) -> Result<Store> {
        let id = settings.id;
        settings.save(&*folders.top)?;
        let found = Mark::load(&*folders.top, id)?;
        let marker = Arc::new(Marker::new(&*folders.top, id, found));
        let shelf = Arc::new(Shelf::new(id, folders.arenas.clone(), None, tuning.cache));
        let (memory, blocks) = (settings.index_memory, tuning.checkpoint_blocks);
        let index = Index::open(folders.index.clone(), shelf.clone(), memory, blocks)?;

        let local = arena::list(&*folders.arenas)?;
        if local.is_empty() && found.is_none() {
            marker.update(|_| ());
            marker.flush();
        }
        let known = (index.covered(), found.map(|mark| mark.synced));
        let last =
            local.last().copied().unwrap_or(0).max(known.0.arena).max(marker.get().synced.arena);
        let shape = (id, settings.arena_size.min(arena::USUAL_SIZE));
        let log = Log::open(folders.arenas.clone(), shape, marker.clone(), last, known)?;
        if let Err(error) = log.resume() {
            tracing::warn!("{error}");
        }
        index.catch_up(log.end())?;
        Ok(Store {
            settings,
            folders,
            index,
            counters: Counters::default(),
            hash: tuning.hash,
            shelf,
            marker,
            log,
            intake: Intake::default(),
            stripes: [const { Mutex::new(()) }; 256],
            merging: (Mutex::new(true), Condvar::new()),
            stopping: AtomicBool::new(false),
            threads: Mutex::default(),
        })
    }

    /// Starts the threads that pack and merge. [`Store::close`] ends them.
    pub fn start(self: &Arc<Store>) -> Result<()> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        for _ in 0..cores.min(8) {
            self.spawn("venti-pack", |store| store.intake.serve(&|g, p| store.commit(g, p)))?;
        }
        self.spawn("venti-merge", Store::keep_merging)
    }

    fn spawn(self: &Arc<Store>, name: &str, work: fn(&Store)) -> Result<()> {
        let store = self.clone();
        let thread = std::thread::Builder::new().name(name.into()).spawn(move || work(&store));
        self.threads
            .lock()
            .push(thread.map_err(|cause| Error::io("cannot start a thread", cause))?);
        Ok(())
    }

    fn keep_merging(&self) {
        let (wanted, changed) = &self.merging;
        let mut wanted = wanted.lock();
        while !self.stopping.load(Relaxed) {
            let merge = || self.index.merge(&self.stopping);
            let merged = parking_lot::MutexGuard::unlocked(&mut wanted, merge);
            if let (Err(error), false) = (&merged, self.stopping.load(Relaxed)) {
                tracing::warn!("cannot merge the index: {error}");
            }
            *wanted = merged.is_ok() && self.index.wants_merge();
            changed.wait_while(&mut wanted, |wanted| !*wanted && !self.stopping.load(Relaxed));
        }
    }

    /// Whether there is work in the background that an idle server should stay for.
    pub fn is_busy(&self) -> bool {
        *self.merging.0.lock()
    }

    pub fn mark(&self) -> Mark {
        self.marker.get()
    }

    /// Why writes are being refused, if they are.
    pub fn trouble(&self) -> Option<Error> {
        self.log.broken().or_else(|| self.intake.failure())
    }

    pub fn score(&self, data: &[u8]) -> Score {
        (self.hash)(data)
    }

    /// Calls `with` on a block, if the store has it.
    pub fn read<T>(
        &self,
        key: Key,
        cursor: &mut Cursor,
        with: impl FnMut(&[u8]) -> T,
    ) -> Result<Option<T>> {
        self.find(key, cursor, false, with).inspect_err(|error| {
            if matches!(error, Error::Damaged(_)) {
                self.counters.damaged_reads.fetch_add(1, Relaxed);
                tracing::error!("{error}");
            }
        })
    }

    fn find<T>(
        &self,
        key: Key,
        cursor: &mut Cursor,
        fresh: bool,
        mut with: impl FnMut(&[u8]) -> T,
    ) -> Result<Option<T>> {
        let at_hand = cursor.0.as_ref().and_then(|group| group.find(key)).map(&mut with);
        if let Some(found) = at_hand.or_else(|| self.intake.find(key, &mut with)) {
            return Ok(Some(found));
        }
        let mut failure = None;
        for place in self.index.find(key)? {
            match self.shelf.group(place, fresh) {
                Ok(Some(group)) => {
                    if let Some(found) = group.find(key).map(&mut with) {
                        cursor.0 = Some(group);
                        return Ok(Some(found));
                    }
                }
                Ok(None) if self.settings.upstream.is_some() => {}
                Ok(None) => {
                    let name = arena::name(place.arena);
                    failure.get_or_insert(Error::Damaged(format!("arena {name} is missing")));
                }
                Err(error @ Error::Damaged(_)) => _ = failure.get_or_insert(error),
                Err(error) => failure = Some(error),
            }
        }
        failure.map_or(Ok(None), Err)
    }

    /// Takes a block, unless the same bytes are there. It is safe only after [`Store::sync`].
    pub fn write(&self, key: Key, data: &[u8], cursor: &mut Cursor) -> Result<()> {
        let _stripe = self.stripes[usize::from(key.score.0[0])].lock();
        // `Some(false)`: other bytes with this score. `None`: bytes that lost their score.
        let compare = |stored: &[u8]| match stored == data {
            true => Some(true),
            false => (self.score(stored) == key.score).then_some(false),
        };
        match self.find(key, cursor, true, compare) {
            Ok(None) => return self.intake.add(key, data, &|g, p| self.commit(g, p)),
            Ok(Some(Some(true))) => {
                self.marker.count(|mark| {
                    mark.duplicate_blocks += 1;
                    mark.duplicate_bytes += data.len() as u64;
                });
                return Ok(());
            }
            Ok(Some(Some(false))) => {
                self.counters.collisions.fetch_add(1, Relaxed);
                tracing::warn!("refused a block whose score belongs to other bytes");
                return Err(Error::Refused(format!("{COLLISION}: {}", key.score)));
            }
            Ok(Some(None)) => cursor.0 = None,
            Err(Error::Damaged(what)) => tracing::warn!("{what}; storing one of its blocks again"),
            Err(error) => return Err(error),
        }
        // The cache may still hold the record from before its damage; the new copy is found first.
        self.intake.add(key, data, &|g, p| self.commit(g, p))?;
        self.counters.healed.fetch_add(1, Relaxed);
        Ok(())
    }

    /// The intake calls this for one group at a time.
    fn commit(&self, group: &Arc<Group>, packed: Packed) -> Result<()> {
        if self.index.wants_checkpoint() {
            self.checkpoint()?;
        }
        let place = self.log.append(packed, group.table(), now())?;
        self.index.insert(place, group.table());
        Ok(())
    }

    fn checkpoint(&self) -> Result<()> {
        let end = self.log.end();
        self.flush()?;
        self.index.checkpoint(end)?;
        *self.merging.0.lock() = true;
        self.merging.1.notify_all();
        Ok(())
    }

    fn flush(&self) -> Result<()> {
        self.counters.flushes.fetch_add(self.log.flush()?.into(), Relaxed);
        Ok(())
    }

    /// Returns once every block taken so far is on the disk.
    pub fn sync(&self) -> Result<()> {
        self.intake.drain(&|group, packed| self.commit(group, packed))?;
        self.flush()
    }

    /// Syncs, ends the threads, and saves the index so that the next start has nothing to do.
    /// No other call may be under way.
    pub fn close(&self) -> Result<()> {
        let synced = self.sync();
        self.stopping.store(true, Relaxed);
        self.intake.stop();
        drop(self.merging.0.lock());
        self.merging.1.notify_all();
        for thread in std::mem::take(&mut *self.threads.lock()) {
            let _ = thread.join();
        }
        self.marker.update(|_| ());
        if let Err(error) = self.checkpoint() {
            tracing::warn!("cannot save the index: {error}");
        }
        synced
    }
}

impl Key {
    pub fn new(score: Score, kind: BlockType) -> Key {
        Key { score, kind: kind.wire() }
    }
}
