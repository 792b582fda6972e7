//! Reading the log: open arenas, a cache of decoded records, and read-ahead.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use super::arena::{self, Directory, Id, Position, SEAL_LEN, Scan, Seal};
use super::folder::{Folder, Segment};
use super::frame;
use super::record::{self, Group};
use crate::{Error, Result};

const OPEN_FILES: NonZeroUsize = NonZeroUsize::new(128).unwrap();
/// A reader that moves forward by less than this is taken to be sequential.
const NEAR: u32 = 1 << 20;
const READ_AHEAD: u32 = 8 << 20;
/// For how long a cached record counts as proof that the stored one is sound.
const FRESH: Duration = Duration::from_secs(1);

/// Somewhere that an arena can be read from.
pub(crate) trait Source: Send + Sync {
    /// `None` if the arena is not here.
    fn size(&self, arena: u32) -> Result<Option<u64>>;

    /// Reads `len` bytes, or as many as there are. `None` if the arena is not here.
    fn read(&self, from: Position, len: usize) -> Result<Option<Vec<u8>>>;

    /// The same, for a reader that may go on to what follows.
    fn stream(&self, from: Position, len: usize) -> Result<Option<Vec<u8>>>;
}

/// Like [`Segment::read_up_to`], but what the disk cannot read comes back as zeros, which no checksum passes.
pub(super) fn read_around_errors(file: &dyn Segment, from: u64, len: usize) -> io::Result<Vec<u8>> {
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

struct Open {
    file: Arc<dyn Segment>,
    last_read: AtomicU32,
    hinted: AtomicU32,
}

pub(crate) struct Local {
    folder: Arc<dyn Folder>,
    open: Mutex<LruCache<u32, Arc<Open>>>,
}

impl Local {
    fn with<T>(&self, arena: u32, work: impl FnOnce(&Open) -> io::Result<T>) -> Result<Option<T>> {
        let open = self
            .open
            .lock()
            .try_get_or_insert(arena, || {
                let file = self.folder.open(&arena::name(arena))?;
                Ok(Arc::new(Open { file, last_read: u32::MAX.into(), hinted: 0.into() }))
            })
            .cloned();
        match open.and_then(|open| work(&open)) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            outcome => outcome.map(Some).map_err(|e| self.folder.blame(&arena::name(arena))(e)),
        }
    }

    /// Puts a mended arena in place of the stored one.
    pub fn replace(&self, arena: u32, parts: &[&[u8]]) -> Result<()> {
        let name = arena::name(arena);
        self.folder
            .publish(&name, |file| file.write(0, parts).map_err(self.folder.blame(&name)))?;
        self.open.lock().pop(&arena);
        Ok(())
    }

    pub fn remove(&self, arena: u32) -> Result<()> {
        let name = arena::name(arena);
        self.folder.remove(&name).map_err(self.folder.blame(&name))?;
        self.open.lock().pop(&arena);
        Ok(())
    }
}

impl Source for Local {
    fn size(&self, arena: u32) -> Result<Option<u64>> {
        self.with(arena, |open| open.file.size())
    }

    fn read(&self, from: Position, len: usize) -> Result<Option<Vec<u8>>> {
        self.with(from.arena, |open| read_around_errors(&*open.file, from.offset.into(), len))
    }

    fn stream(&self, from: Position, len: usize) -> Result<Option<Vec<u8>>> {
        self.with(from.arena, |open| {
            let at = from.offset;
            let last = open.last_read.swap(from.offset, Relaxed);
            if at > last && at - last < NEAR {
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

struct Cache {
    groups: LruCache<Position, (Arc<Group>, Instant)>,
    bytes: usize,
}

pub(crate) struct Shelf {
    pub id: Id,
    pub local: Local,
    remote: Option<Arc<dyn Source>>,
    budget: usize,
    cache: Mutex<Cache>,
}

impl Shelf {
    pub fn new(
        id: Id,
        folder: Arc<dyn Folder>,
        remote: Option<Arc<dyn Source>>,
        budget: usize,
    ) -> Shelf {
        let local = Local { folder, open: Mutex::new(LruCache::new(OPEN_FILES)) };
        let cache = Mutex::new(Cache { groups: LruCache::unbounded(), bytes: 0 });
        Shelf { id, local, remote, budget, cache }
    }

    /// The local copy, then the remote one.
    pub fn sources(&self) -> impl Iterator<Item = &dyn Source> {
        [&self.local as &dyn Source].into_iter().chain(self.remote.as_deref())
    }

    /// The record at `place`, or `None` if its arena is nowhere. With `fresh`, a record that has
    /// been in the cache for a while is read again, to show damage that it has come to since.
    pub fn group(&self, place: Position, fresh: bool) -> Result<Option<Arc<Group>>> {
        if let Some((group, since)) = self.cache.lock().groups.get(&place)
            && (!fresh || since.elapsed() < FRESH)
        {
            return Ok(Some(group.clone()));
        }
        let mut present = false;
        for source in self.sources() {
            let head = match source.stream(place, frame::HEAD) {
                Ok(Some(head)) => head,
                // A writer has the bytes and can heal a record. A reader must not take it for lost.
                Err(error) if !present || !fresh => return Err(error),
                _ => continue,
            };
            present = true;
            let len = frame::length(&head, record::MAGIC).unwrap_or(0).min(record::MAX_LEN);
            let stored = source.stream(place, len)?.unwrap_or_default();
            if let Some(group) = Group::unpack(stored, self.id.seed_at(place))? {
                let group = Arc::new(group);
                self.remember(place, group.clone());
                return Ok(Some(group));
            }
        }
        if present {
            Err(Error::Damaged(format!("the record in {place} is damaged")))
        } else {
            Ok(None)
        }
    }

    pub fn remember(&self, place: Position, group: Arc<Group>) {
        let mut cache = self.cache.lock();
        cache.bytes += group.memory();
        let mut old = cache.groups.put(place, (group, Instant::now()));
        loop {
            cache.bytes -= old.map_or(0, |(group, _)| group.memory());
            if cache.bytes <= self.budget {
                return;
            }
            old = cache.groups.pop_lru().map(|(_, old)| old);
        }
    }

    /// What an arena holds from `from` on, and perhaps before. For a sealed arena this reads only
    /// the directory. `None` if the arena is nowhere.
    pub fn directory(&self, from: Position) -> Result<Option<Directory>> {
        for source in self.sources() {
            let Some(size) = source.size(from.arena)? else { continue };
            let last = size.min(arena::MAX_LEN as u64).saturating_sub(SEAL_LEN as u64) as u32;
            let last = Position { offset: last, ..from };
            let end = source.read(last, SEAL_LEN)?.unwrap_or_default();
            if let Some(seal) = Seal::ending(&end, self.id, last)? {
                let place = Position { offset: seal.directory, ..from };
                let stored = source.read(place, arena::MAX_LEN)?.unwrap_or_default();
                if let Some(directory) = Directory::decode(&stored, self.id, place)? {
                    return Ok(Some(directory));
                }
            }
            if let Some(bytes) = source.read(from, arena::MAX_LEN)? {
                return Ok(Some(Scan::of(&bytes, self.id, from)?.directory()));
            }
        }
        Ok(None)
    }
}
