//! The store: a log of append-only arenas, and an index that can be made again from it.
//!
//! `docs/store-format.md` has the byte layouts and the order of writes.
//!
//! Locks are taken in this order: `rewriting`, the gate, `writing_root`, a key's stripe, the journal,
//! the index's `merging`, the log's `appender`, the log's `flushing`, the uploader's state, and then
//! any one of the short-lived locks. The write buffer's lock is released before any of these is taken.

mod anchor;
pub(crate) mod arena;
mod background;
pub(crate) mod check;
pub(crate) mod collect;
pub(crate) mod configure;
pub(crate) mod dir;
mod evictor;
pub(crate) mod frame;
pub(crate) mod index;
pub(crate) mod inspector;
mod journal;
pub(crate) mod keep;
pub(crate) mod ledger;
pub(crate) mod lock;
mod log;
mod notes;
mod reader;
pub(crate) mod record;
pub(crate) mod remote;
mod remote_state;
mod scrub;
pub(crate) mod settings;
#[cfg(test)]
pub(crate) mod tests;
pub(crate) mod watermarks;
mod write_buffer;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

use parking_lot::{Condvar, Mutex, RwLock};

use crate::{Error, Result, Score};
use anchor::Displaced;
use arena::Position;
use collect::{Collector, Safeguard};
use dir::StoreDirs;
use evictor::Evictor;
use index::Index;
use journal::Journal;
use keep::{Pins, Touched};
use log::{KnownDurable, Log};
use reader::{ArenaReader, ArenaSource, Freshness};
use record::{Group, Key, PackedRecord};
use remote::{Remote, upload::Uploader};
use settings::Settings;
use watermarks::{WatermarkFile, Watermarks};
use write_buffer::WriteBuffer;

/// Seconds since 1970.
pub(crate) fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}

/// Parameters of an open store that are not saved in its settings.
#[derive(Clone, Copy)]
pub(crate) struct Tuning {
    /// Bytes of decoded records to keep.
    pub cache: usize,
    /// The index's memtable is saved as a run once it has this many entries.
    pub checkpoint_blocks: u64,
    pub rebuild_index: bool,
    pub is_default_store: bool,
    /// No client may write, and so the store does not collect by itself either.
    pub is_read_only: bool,
    pub hash: fn(&[u8]) -> Score,
}

impl Default for Tuning {
    fn default() -> Tuning {
        Tuning {
            cache: 48 << 20,
            checkpoint_blocks: 128 << 10,
            rebuild_index: false,
            is_default_store: false,
            is_read_only: false,
            hash: Score::of,
        }
    }
}

/// The record that a run of requests last used. The next request is likely to want it too.
#[derive(Default)]
pub(crate) struct Cursor(Option<(Position, Arc<Group>)>);

/// What became of a block that was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Written {
    /// The store has these bytes, or will after the next sync.
    Accepted,
    /// The store has other bytes with the same score, and keeps those.
    Collision,
}

/// How a stored block compares with a new one that has the same key.
enum Comparison {
    Equal,
    /// The bytes differ, and both match the score.
    Collision,
    /// The stored bytes no longer match their score.
    Corrupt,
}

#[derive(Default)]
pub(crate) struct Counters {
    pub flushes: AtomicU64,
    pub healed: AtomicU64,
    pub collisions: AtomicU64,
    pub damaged_reads: AtomicU64,
}

pub(crate) struct Store {
    pub settings: Settings,
    pub dirs: StoreDirs,
    pub index: Index,
    pub counters: Counters,
    pub collector: Collector,
    journal: RwLock<Journal>,
    has_format_2: AtomicBool,
    saving_format: Mutex<()>,
    /// See [`keep`].
    gate: RwLock<Touched>,
    /// Held while a root is written, so that only one client counts as the first to write it.
    writing_root: Mutex<()>,
    /// The pins of each connected client.
    pins: Mutex<Vec<Weak<Mutex<Pins>>>>,
    hash: fn(&[u8]) -> Score,
    reader: Arc<ArenaReader>,
    watermark_file: Arc<WatermarkFile>,
    log: Log,
    write_buffer: WriteBuffer,
    uploader: Option<Uploader>,
    evictor: Evictor,
    /// Held while an arena is erased or scrubbed, so that healing never undoes an erasure.
    rewriting: Mutex<()>,
    /// A write holds the lock that its score's first byte picks, from the search for the block
    /// until it is added. So two colliding blocks cannot both be added.
    stripes: [Mutex<()>; 256],
    /// Whether a merge is wanted or under way.
    merging: (Mutex<bool>, Condvar),
    stopping: AtomicBool,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Store {
    /// Opens a store whose lock is held, and recovers it. It starts no thread.
    pub fn open(dirs: StoreDirs, settings: Settings, tuning: Tuning) -> Result<Store> {
        let id = settings.id;
        let remote = Remote::of(&settings)?;
        settings.save(&*dirs.top)?;
        let mut found = Watermarks::load(&*dirs.top, id)?;
        let local = arena::list(&*dirs.arenas)?;
        if local.is_empty() {
            WatermarkFile::replace(&*dirs.top, id, *found.get_or_insert_default())?;
        }
        let watermark_file = Arc::new(WatermarkFile::new(&*dirs.top, id, found));
        let remote_source = remote.clone().map(|remote| Arc::new(remote) as Arc<dyn ArenaSource>);
        let reader =
            Arc::new(ArenaReader::new(id, dirs.arenas.clone(), remote_source, tuning.cache));
        if tuning.rebuild_index {
            index::discard(&*dirs.index)?;
        }
        let index = Index::open(
            dirs.index.clone(),
            reader.clone(),
            settings.index_memory,
            tuning.checkpoint_blocks,
        )?;

        let known = KnownDurable {
            indexed: index.covered(),
            synced: found.map(|watermarks| watermarks.synced),
        };
        let last = local
            .last()
            .copied()
            .unwrap_or(0)
            .max(known.indexed.arena)
            .max(watermark_file.get().synced.arena);
        let log = Log::open(dirs.arenas.clone(), &settings, watermark_file.clone(), last, known)?;
        if let Err(error) = log.resume() {
            tracing::warn!("{error}");
        }
        if remote.is_some() {
            // The uploader sends only what the watermarks show as synced. After a crash they may be
            // behind, and a flush brings them up to date.
            log.flush()?;
        }
        let first = local.first().copied().unwrap_or(last);
        index.first_live_arena.store(if settings.upstream.is_some() { first } else { 0 }, Relaxed);
        index.catch_up(log.end())?;
        let uploader = remote.map(|remote| Uploader::new(remote, &*dirs.top));
        let store = Store {
            collector: Collector::new(
                settings.auto_gc.unwrap_or(tuning.is_default_store) && !tuning.is_read_only,
            ),
            journal: RwLock::default(),
            has_format_2: AtomicBool::new(settings.format.is_some()),
            saving_format: Mutex::default(),
            gate: RwLock::default(),
            writing_root: Mutex::default(),
            pins: Mutex::default(),
            settings,
            dirs,
            index,
            counters: Counters::default(),
            hash: tuning.hash,
            reader,
            watermark_file,
            log,
            write_buffer: WriteBuffer::default(),
            uploader,
            evictor: Evictor::new(first),
            rewriting: Mutex::default(),
            stripes: [const { Mutex::new(()) }; 256],
            merging: (Mutex::new(true), Condvar::new()),
            stopping: AtomicBool::new(false),
            threads: Mutex::default(),
        };
        // Reads work without the ledger, and whatever needs it tries again.
        if let Err(error) = store.journal() {
            tracing::warn!("cannot read the store's holds and releases: {error}");
        }
        Ok(store)
    }

    pub fn watermarks(&self) -> Watermarks {
        self.watermark_file.get()
    }

    /// Why writes are being refused, or uploads are failing.
    pub fn trouble(&self) -> Option<Error> {
        let uploads = || self.uploader.as_ref().and_then(Uploader::trouble);
        self.require_in_place()
            .err()
            .or_else(|| self.log.poison())
            .or_else(|| self.write_buffer.failure())
            .or_else(uploads)
    }

    pub fn remote_requests(&self) -> u64 {
        self.uploader.as_ref().map_or(0, |uploader| uploader.remote.requests())
    }

    /// Whether the store probably has a block. This reads no record, so it can be wrong in rare
    /// cases.
    pub fn may_hold(&self, key: Key) -> bool {
        let kept =
            |position: &Position| position.arena >= self.index.first_live_arena.load(Relaxed);
        self.write_buffer.find(key, |_| ()).is_some()
            || self.index.find(key).is_ok_and(|all| all.iter().any(kept))
    }

    pub fn score(&self, data: &[u8]) -> Score {
        (self.hash)(data)
    }

    /// Whether blocks are being read from the remote, so that [`Store::hint`] is worth calling.
    pub fn takes_hints(&self) -> bool {
        self.reader.takes_hints()
    }

    /// Says that these blocks will soon be read.
    pub fn hint(&self, keys: impl Iterator<Item = Key>) {
        let mut positions: Vec<_> =
            keys.filter_map(|key| self.positions(key).ok()?.first().copied()).collect();
        positions.dedup();
        positions.into_iter().for_each(|position| self.reader.hint(position));
    }

    /// Calls `with` on a block, if the store has it.
    pub fn read<T>(
        &self,
        key: Key,
        cursor: &mut Cursor,
        with: impl FnMut(&[u8]) -> T,
    ) -> Result<Option<T>> {
        self.find(key, cursor, Freshness::Prompt, with).inspect_err(|error| {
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
        freshness: Freshness,
        mut with: impl FnMut(&[u8]) -> T,
    ) -> Result<Option<T>> {
        if let Some((position, group)) = &cursor.0
            && let Some(data) = self.live_block(*position, group, key)?
        {
            return Ok(Some(with(data)));
        }
        if let Some(found) = self.write_buffer.find(key, &mut with) {
            return Ok(Some(found));
        }
        loop {
            let positions = self.positions(key)?;
            let outcome = self.find_in(&positions, key, cursor, freshness, &mut with);
            // A collection may have moved the block meanwhile.
            let moved = |&position: &Position| self.journal.read().ledger.is_retired(position);
            if matches!(outcome, Ok(Some(_))) || !positions.iter().any(moved) {
                return outcome;
            }
        }
    }

    /// The records that may hold a block, the newest first, without those in retired arenas.
    fn positions(&self, key: Key) -> Result<Vec<Position>> {
        let journal = self.journal.read();
        let mut positions = self.index.find(key)?;
        positions.retain(|&position| !journal.ledger.is_retired(position));
        Ok(positions)
    }

    /// A block of the record at `position`, unless it is not there or has been removed.
    fn live_block<'a>(
        &self,
        position: Position,
        group: &'a Group,
        key: Key,
    ) -> Result<Option<&'a [u8]>> {
        let Some((row, data)) = group.locate(key) else { return Ok(None) };
        let journal = self.journal.read();
        let removed = match &journal.verdict {
            Some(verdict) if verdict.removes(position, self.digest(key))? => true,
            _ => journal.ledger.has_removed(position, row),
        };
        Ok((!removed || !self.heeds(Safeguard::HideCondemned)).then_some(data))
    }

    fn find_in<T>(
        &self,
        positions: &[Position],
        key: Key,
        cursor: &mut Cursor,
        freshness: Freshness,
        mut with: impl FnMut(&[u8]) -> T,
    ) -> Result<Option<T>> {
        let mut failure = None;
        for &position in positions {
            match self.reader.group(position, freshness) {
                Ok(Some(group)) => {
                    if let Some(found) = self.live_block(position, &group, key)?.map(&mut with) {
                        cursor.0 = Some((position, group));
                        return Ok(Some(found));
                    }
                }
                Ok(None) if self.settings.upstream.is_some() => {}
                Ok(None) => {
                    let name = arena::name(position.arena);
                    failure.get_or_insert(Error::Damaged(format!("arena {name} is missing")));
                }
                Err(error @ Error::Damaged(_)) => _ = failure.get_or_insert(error),
                Err(error) => failure = Some(error),
            }
        }
        failure.map_or(Ok(None), Err)
    }

    /// Takes a block, unless the same bytes are there. It is safe only after [`Store::sync`].
    pub fn write(&self, key: Key, data: &[u8], cursor: &mut Cursor) -> Result<Written> {
        let _stripe = self.stripes[usize::from(key.score.0[0])].lock();
        let compare = |stored: &[u8]| {
            if stored == data {
                Comparison::Equal
            } else if self.score(stored) == key.score {
                Comparison::Collision
            } else {
                Comparison::Corrupt
            }
        };
        let add = || self.write_buffer.add(key, data, &|group, packed| self.commit(group, packed));
        match self.find(key, cursor, Freshness::Verified, compare) {
            // A copy in cold storage cannot be compared, and would be of no use to the writer.
            Ok(None) | Err(Error::ColdStorage(_)) => return add().map(|()| Written::Accepted),
            Ok(Some(Comparison::Equal)) => {
                self.watermark_file.count(|watermarks| {
                    watermarks.duplicate_blocks += 1;
                    watermarks.duplicate_bytes += data.len() as u64;
                });
                return Ok(Written::Accepted);
            }
            Ok(Some(Comparison::Collision)) => {
                self.counters.collisions.fetch_add(1, Relaxed);
                tracing::warn!("refused a block whose score belongs to other bytes");
                return Ok(Written::Collision);
            }
            Ok(Some(Comparison::Corrupt)) => cursor.0 = None,
            Err(Error::Damaged(what)) => tracing::warn!("{what}; storing one of its blocks again"),
            Err(error) => return Err(error),
        }
        add()?;
        self.counters.healed.fetch_add(1, Relaxed);
        Ok(Written::Accepted)
    }

    /// Appends a group to the log and indexes it. The write buffer calls this for one group at a
    /// time.
    fn commit(&self, group: &Arc<Group>, packed: PackedRecord) -> Result<()> {
        if self.index.wants_checkpoint() {
            self.checkpoint()?;
        }
        self.enforce_local_size()?;
        let costly = packed.is_costly(group);
        let position = self.log.append(packed, group.table(), group.time.unwrap_or_else(now))?;
        if costly {
            // Duplicates of a block tend to arrive soon after it, and each must be compared with
            // it. Caching the group saves decompressing it for that.
            self.reader.remember(position, group.clone());
        }
        self.index.insert(position, group.table());
        if position.offset == arena::HEADER_LEN
            && position.arena > 0
            && let Some(uploader) = &self.uploader
        {
            uploader.schedule(Duration::ZERO);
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
            if let Some(uploader) = &self.uploader {
                uploader.schedule(delay);
            }
        }
        Ok(())
    }

    /// Returns once every block taken so far is on the disk.
    pub fn sync(&self) -> Result<()> {
        self.write_buffer.drain(&|group, packed| self.commit(group, packed))?;
        self.flush()?;
        self.require_in_place()
    }

    /// Fails if arenas that the server relies on have been deleted, moved or replaced under it.
    fn require_in_place(&self) -> Result<()> {
        let path = match self.dirs.arenas.displaced() {
            None => return Ok(()),
            Some(Displaced::Directory) => self.dirs.top.path().to_path_buf(),
            Some(Displaced::Files(names)) => {
                let uploaded =
                    self.uploader.as_ref().map_or(0, |_| self.watermarks().uploaded.arena);
                let is_needed = |name: &&String| arena::number(name).is_some_and(|n| n >= uploaded);
                let Some(name) = names.iter().find(is_needed) else { return Ok(()) };
                self.dirs.arenas.path().join(name)
            }
        };
        Err(Error::Refused(format!(
            "{} was deleted, moved or replaced while its server ran, so nothing can be stored: put \
             it back, or restart the server",
            path.display()
        )))
    }
}
