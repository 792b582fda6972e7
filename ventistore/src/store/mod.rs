//! The store: a log of append-only arenas, and an index that can be made again from it.
//!
//! `docs/store-format.md` has the byte layouts and the order of writes.
//!
//! Lock order: a key's stripe, the index's `merging`, the log's `appender`, its `flushing`, the
//! uploader's state, and then any one of the short-lived locks. The intake's lock is released around all of these.

pub(crate) mod arena;
pub(crate) mod check;
pub(crate) mod folder;
pub(crate) mod frame;
pub(crate) mod index;
mod intake;
pub(crate) mod lock;
mod log;
pub(crate) mod mark;
pub(crate) mod record;
pub(crate) mod remote;
mod room;
pub(crate) mod settings;
mod shelf;
pub(crate) mod survey;
#[cfg(test)]
pub(crate) mod tests;
mod upkeep;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

use parking_lot::{Condvar, Mutex};

use crate::proto::COLLISION;
use crate::{BlockType, Error, Result, Score};
use folder::Folders;
use index::Index;
use intake::Intake;
use log::Log;
use mark::{Mark, Marker};
use record::{Group, Key, Packed};
use remote::{Remote, upload::Uploader};
use room::Room;
use settings::Settings;
use shelf::{Shelf, Source};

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
    pub rebuild_index: bool,
    pub hash: fn(&[u8]) -> Score,
}

impl Default for Tuning {
    fn default() -> Tuning {
        Tuning {
            cache: 48 << 20,
            checkpoint_blocks: 128 << 10,
            rebuild_index: false,
            hash: Score::of,
        }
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
    uploader: Option<Uploader>,
    room: Room,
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
        let remote = Remote::of(&settings)?;
        settings.save(&*folders.top)?;
        let mut found = Mark::load(&*folders.top, id)?;
        let local = arena::list(&*folders.arenas)?;
        if local.is_empty() {
            Marker::replace(&*folders.top, id, *found.get_or_insert_default())?;
        }
        let marker = Arc::new(Marker::new(&*folders.top, id, found));
        let far = remote.clone().map(|remote| Arc::new(remote) as Arc<dyn Source>);
        let shelf = Arc::new(Shelf::new(id, folders.arenas.clone(), far, tuning.cache));
        if tuning.rebuild_index {
            index::discard(&*folders.index)?;
        }
        let memory = settings.index_memory;
        let blocks = tuning.checkpoint_blocks;
        let index = Index::open(folders.index.clone(), shelf.clone(), memory, blocks)?;

        let known = (index.covered(), found.map(|mark| mark.synced));
        let last =
            local.last().copied().unwrap_or(0).max(known.0.arena).max(marker.get().synced.arena);
        let shape = (id, settings.full_arena());
        let log = Log::open(folders.arenas.clone(), shape, marker.clone(), last, known)?;
        if let Err(error) = log.resume() {
            tracing::warn!("{error}");
        }
        if remote.is_some() {
            // Uploads go by the mark, which a crash may have left behind.
            log.flush()?;
        }
        let first = local.first().copied().unwrap_or(last);
        index.floor.store(if settings.upstream.is_some() { first } else { 0 }, Relaxed);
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
            uploader: remote.map(Uploader::new),
            room: Room::new(first),
            stripes: [const { Mutex::new(()) }; 256],
            merging: (Mutex::new(true), Condvar::new()),
            stopping: AtomicBool::new(false),
            threads: Mutex::default(),
        })
    }

    pub fn mark(&self) -> Mark {
        self.marker.get()
    }

    /// Why writes are being refused, or uploads are failing.
    pub fn trouble(&self) -> Option<Error> {
        let uploads = || self.uploader.as_ref().and_then(Uploader::trouble);
        self.log.broken().or_else(|| self.intake.failure()).or_else(uploads)
    }

    pub fn remote_requests(&self) -> u64 {
        self.uploader.as_ref().map_or(0, |uploader| uploader.remote.requests.load(Relaxed))
    }

    /// A guess, from the index alone, that is nearly always right.
    pub fn may_hold(&self, key: Key) -> bool {
        let kept = |place: &arena::Position| place.arena >= self.index.floor.load(Relaxed);
        self.intake.find(key, |_| ()).is_some()
            || self.index.find(key).is_ok_and(|all| all.iter().any(kept))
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
        self.intake.add(key, data, &|g, p| self.commit(g, p))?;
        self.counters.healed.fetch_add(1, Relaxed);
        Ok(())
    }

    /// The intake calls this for one group at a time.
    fn commit(&self, group: &Arc<Group>, packed: Packed) -> Result<()> {
        if self.index.wants_checkpoint() {
            self.checkpoint()?;
        }
        self.make_room()?;
        let costly = packed.is_costly(group);
        let place = self.log.append(packed, group.table(), now())?;
        if costly {
            // A block's duplicates tend to follow it closely, and each must be compared with it.
            self.shelf.remember(place, group.clone());
        }
        self.index.insert(place, group.table());
        if place.offset == arena::HEADER_LEN && place.arena > 0 {
            self.uploader.iter().for_each(|uploader| uploader.schedule(Duration::ZERO));
        }
        Ok(())
    }

    /// Saves the index. No record may be committed meanwhile.
    pub fn checkpoint(&self) -> Result<()> {
        let end = self.log.end();
        self.flush()?;
        self.index.checkpoint(end)?;
        *self.merging.0.lock() = true;
        self.merging.1.notify_all();
        Ok(())
    }

    fn flush(&self) -> Result<()> {
        if self.log.flush()? {
            self.counters.flushes.fetch_add(1, Relaxed);
            // The other half of the time is for the upload itself.
            let delay = Duration::from_secs(self.settings.remote_lag.into()) / 2;
            self.uploader.iter().for_each(|uploader| uploader.schedule(delay));
        }
        Ok(())
    }

    /// Returns once every block taken so far is on the disk.
    pub fn sync(&self) -> Result<()> {
        self.intake.drain(&|group, packed| self.commit(group, packed))?;
        self.flush()
    }
}

impl Key {
    pub fn new(score: Score, kind: BlockType) -> Key {
        Key { score, kind: kind.wire() }
    }
}
