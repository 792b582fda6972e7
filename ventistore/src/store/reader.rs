//! Reads the log, from local arenas or the remote copy, with a cache of decoded records and
//! read-ahead.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use super::arena::{self, Directory, Id, Position, SEAL_LEN, Scan, Seal, Summary};
use super::dir::{StoreDir, StoreFile};
use super::frame;
use super::record::{self, Group};
use crate::lru::ByteLru;
use crate::{Error, Result};

const OPEN_FILES: NonZeroUsize = NonZeroUsize::new(128).unwrap();
/// A reader that moves forward by less than this is taken to be sequential.
const SEQUENTIAL_GAP: u32 = 1 << 20;
const READ_AHEAD: u32 = 8 << 20;
/// For how long a cached record counts as proof that the stored one is sound.
const VERIFIED_FOR: Duration = Duration::from_secs(1);

/// How many reads of a remote [`ArenaReader::map_reads`] has under way.
const READS_AT_ONCE: usize = 16;

/// Somewhere that an arena can be read from.
pub(crate) trait ArenaSource: Send + Sync {
    /// `None` if the arena is not here.
    fn size(&self, arena: u32) -> Result<Option<u64>>;

    /// Reads `len` bytes, or as many as there are. `None` if the arena is not here.
    fn read(&self, from: Position, len: usize) -> Result<Option<Vec<u8>>>;

    /// The same, with zeros in the place of what is known to be damaged, instead of an error.
    fn salvage(&self, from: Position, len: usize) -> Result<Option<Vec<u8>>> {
        self.read(from, len)
    }

    /// The stored record at `at`, which may be damaged. `None` if the arena is not here.
    fn record(&self, at: Position, freshness: Freshness) -> Result<Option<Vec<u8>>>;

    /// Whether [`ArenaSource::hint`] would do anything just now.
    fn takes_hints(&self) -> bool {
        false
    }

    /// Says that the record at `at` will soon be wanted.
    fn hint(&self, _at: Position) {}
}

/// Like [`StoreFile::read_up_to`], but a page that the disk cannot read comes back as zeros. The
/// records in it then fail their checksums, and the others can still be used.
pub(super) fn read_around_errors(
    file: &dyn StoreFile,
    from: u64,
    len: usize,
) -> io::Result<Vec<u8>> {
    match file.read_up_to(from, len) {
        Err(cause) if cause.raw_os_error() == Some(libc::EIO) => {}
        outcome => return outcome,
    }
    let mut bytes = vec![0; file.size()?.saturating_sub(from).min(len as u64) as usize];
    let (first, rest) =
        bytes.split_at_mut_checked((4096 - from % 4096) as usize).unwrap_or_default();
    let mut at = from;
    for page in [first].into_iter().chain(rest.chunks_mut(4096)) {
        if file.read(at, page).is_err() {
            page.fill(0);
        }
        at += page.len() as u64;
    }
    Ok(bytes)
}

struct ArenaFile {
    file: Arc<dyn StoreFile>,
    last_read: AtomicU32,
    hinted: AtomicU32,
}

pub(crate) struct LocalArenas {
    dir: Arc<dyn StoreDir>,
    open: Mutex<LruCache<u32, Arc<ArenaFile>>>,
}

impl LocalArenas {
    fn with<T>(
        &self,
        arena: u32,
        work: impl FnOnce(&ArenaFile) -> io::Result<T>,
    ) -> Result<Option<T>> {
        let open = self
            .open
            .lock()
            .try_get_or_insert(arena, || {
                let file = self.dir.open(&arena::name(arena))?;
                Ok(Arc::new(ArenaFile { file, last_read: u32::MAX.into(), hinted: 0.into() }))
            })
            .cloned();
        match open.and_then(|open| work(&open)) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            outcome => outcome.map(Some).map_err(|e| self.dir.error_for(&arena::name(arena))(e)),
        }
    }

    /// Replaces the stored arena with a repaired one, or a stub.
    pub fn replace(&self, arena: u32, parts: &[&[u8]]) -> Result<()> {
        let name = arena::name(arena);
        self.dir.publish(&name, |file| file.write(0, parts).map_err(self.dir.error_for(&name)))?;
        self.open.lock().pop(&arena);
        Ok(())
    }

    pub fn remove(&self, arena: u32) -> Result<()> {
        let name = arena::name(arena);
        self.dir.remove(&name).map_err(self.dir.error_for(&name))?;
        self.open.lock().pop(&arena);
        Ok(())
    }
}

impl ArenaSource for LocalArenas {
    fn size(&self, arena: u32) -> Result<Option<u64>> {
        self.with(arena, |open| open.file.size())
    }

    fn read(&self, from: Position, len: usize) -> Result<Option<Vec<u8>>> {
        self.with(from.arena, |open| read_around_errors(&*open.file, from.offset.into(), len))
    }

    fn record(&self, at: Position, freshness: Freshness) -> Result<Option<Vec<u8>>> {
        let read = |len| match freshness {
            Freshness::Alone => self.read(at, len),
            _ => self.stream(at, len),
        };
        let Some(head) = read(frame::HEAD)? else { return Ok(None) };
        read(frame::length(&head, record::MAGIC).unwrap_or(0).min(record::MAX_LEN))
    }
}

impl LocalArenas {
    /// Like [`ArenaSource::read`], for a reader that may go on to what follows.
    pub fn stream(&self, from: Position, len: usize) -> Result<Option<Vec<u8>>> {
        self.with(from.arena, |open| {
            let at = from.offset;
            let last = open.last_read.swap(from.offset, Relaxed);
            if at > last && at - last < SEQUENTIAL_GAP {
                let hinted = open.hinted.load(Relaxed);
                let until = at.saturating_add(READ_AHEAD);
                let start = if (at..=until).contains(&hinted) { hinted } else { at };
                if until - start >= READ_AHEAD / 4 {
                    open.hinted.store(until, Relaxed);
                    open.file.read_ahead(start.into(), (until - start).into());
                }
            }
            read_around_errors(&*open.file, at.into(), len)
        })
    }
}

/// How old a cached record may be for a caller.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Freshness {
    /// Any cached copy will do.
    Any,
    /// Like `Any`, for a client's read. That must be answered before a slow download is over.
    Prompt,
    /// A copy older than [`VERIFIED_FOR`] is read again, to notice damage since then. This is for writes,
    /// which can heal a damaged record.
    Verified,
    /// Like `Any`, and nothing but the record is fetched. This is for marking.
    Alone,
}

pub(crate) struct ArenaReader {
    pub id: Id,
    pub local: LocalArenas,
    remote: Option<Arc<dyn ArenaSource>>,
    /// Decoded records, and when each was read or written.
    cache: Mutex<ByteLru<Position, (Arc<Group>, Instant)>>,
}

impl ArenaReader {
    pub fn new(
        id: Id,
        dir: Arc<dyn StoreDir>,
        remote: Option<Arc<dyn ArenaSource>>,
        budget: usize,
    ) -> ArenaReader {
        let local = LocalArenas { dir, open: Mutex::new(LruCache::new(OPEN_FILES)) };
        let cache = Mutex::new(ByteLru::new(budget));
        ArenaReader { id, local, remote, cache }
    }

    /// The local copy, then the remote one.
    pub fn sources(&self) -> impl Iterator<Item = &dyn ArenaSource> {
        [&self.local as &dyn ArenaSource].into_iter().chain(self.remote.as_deref())
    }

    /// The blocks of the record at `position`, or `None` if no source has its arena.
    pub fn group(&self, position: Position, freshness: Freshness) -> Result<Option<Arc<Group>>> {
        if let Some((group, since)) = self.cache.lock().get(&position)
            && (freshness != Freshness::Verified || since.elapsed() < VERIFIED_FOR)
        {
            return Ok(Some(group.clone()));
        }
        let mut present = false;
        for source in self.sources() {
            let stored = match source.record(position, freshness) {
                Ok(Some(stored)) => stored,
                // The local record may be damaged while the remote is out of reach. A writer goes
                // on to report damage, because it has the bytes and can heal the block. A reader
                // gets the remote's error, because the block may not be lost.
                Err(error) if !present || freshness != Freshness::Verified => return Err(error),
                _ => continue,
            };
            present = true;
            if let Some(group) = Group::unpack(stored, self.id.seed_at(position))? {
                let group = Arc::new(group);
                self.remember(position, group.clone());
                return Ok(Some(group));
            }
        }
        if present {
            Err(Error::Damaged(format!("the record in {position} is damaged")))
        } else {
            Ok(None)
        }
    }

    /// Whether the remote is being read, and has room for more.
    pub fn takes_hints(&self) -> bool {
        self.remote.as_ref().is_some_and(|remote| remote.takes_hints())
    }

    /// Starts to download a record that will soon be wanted, if only the remote has it.
    pub fn hint(&self, position: Position) {
        let is_cached = self.cache.lock().get(&position).is_some();
        if let (Some(remote), false, Ok(None)) =
            (&self.remote, is_cached, self.local.size(position.arena))
        {
            remote.hint(position);
        }
    }

    pub fn clear_cache(&self) {
        self.cache.lock().clear();
    }

    pub fn remember(&self, position: Position, group: Arc<Group>) {
        let bytes = group.memory();
        self.cache.lock().insert(position, (group, Instant::now()), bytes);
    }

    /// Calls `read` for each of `items`, and yields the outcomes in order. With a remote, several calls are made at
    /// once, as each mostly waits.
    pub fn map_reads<'a, T: Sync, U: Send + 'a>(
        &self,
        items: &'a [T],
        read: impl Fn(&T) -> U + Sync + 'a,
    ) -> impl Iterator<Item = U> + 'a {
        let at_once = if self.remote.is_some() { READS_AT_ONCE } else { 1 };
        items.chunks(at_once).flat_map(move |group| {
            let read = &read;
            std::thread::scope(|scope| {
                let start =
                    |item| std::thread::Builder::new().spawn_scoped(scope, move || read(item));
                let others: Vec<_> = group[1..].iter().map(|item| (item, start(item))).collect();
                let mut outcomes = vec![read(&group[0])];
                outcomes.extend(others.into_iter().map(|(item, thread)| match thread {
                    Ok(thread) => {
                        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
                    }
                    Err(_) => read(item),
                }));
                outcomes
            })
        })
    }

    /// A directory with at least the records of an arena from `from` on. For a sealed arena this
    /// reads the stored directory, and otherwise it scans the records. `None` if no source has the
    /// arena.
    pub fn directory(&self, from: Position) -> Result<Option<Directory>> {
        for (nth, source) in self.sources().enumerate() {
            let Some(size) = source.size(from.arena)? else { continue };
            let last = size.min(arena::MAX_LEN as u64).saturating_sub(SEAL_LEN as u64) as u32;
            let last = Position { offset: last, ..from };
            let end = source.salvage(last, SEAL_LEN)?.unwrap_or_default();
            if let Some(seal) = Seal::ending(&end, self.id, last)? {
                let position = Position { offset: seal.directory, ..from };
                let stored = source.salvage(position, arena::MAX_LEN)?.unwrap_or_default();
                if let Some(directory) = Directory::decode(&stored, self.id, position)? {
                    return Ok(Some(directory));
                }
            }
            let is_local = nth == 0;
            if is_local && size <= arena::MAX_LEN as u64 {
                let read = |at, len| source.read(at, len).map(Option::unwrap_or_default);
                let first = Position { offset: from.offset.max(arena::HEADER_LEN), ..from };
                let empty = Summary::of(&[], Directory::default());
                if let Some(summary) = empty.with_records(self.id, first, size as u32, read)? {
                    return Ok(Some(summary.directory));
                }
            }
            if let Some(bytes) = source.salvage(from, arena::MAX_LEN)? {
                return Ok(Some(Scan::of(&bytes, self.id, from)?.directory()));
            }
        }
        Ok(None)
    }
}
