//! The remote copy of a store, in a bucket or a directory.
//!
//! The object `store` says which store it is a copy of. `arenas/N` is a sealed arena. Until an
//! arena is sealed, it is uploaded in pieces: `tails/N/OFFSET` is the piece that starts at that
//! offset.

pub(crate) mod attach;
pub(crate) mod bucket;
pub(crate) mod cipher;
mod directory;
mod erase;
mod identity;
mod link;
pub(crate) mod location;
mod profile;
mod repair;
mod s3;
mod salvage;
mod tail;
pub(super) mod trouble;
pub(super) mod upload;

use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::arena::{self, Id, Position};
use super::reader::ArenaSource;
use super::settings::Settings;
use crate::codec::Put;
use crate::{Error, Result};
use bucket::{Bucket, wait};
use cipher::{Cipher, MasterKey};
pub(crate) use identity::RemoteIdentity;
use link::Link;
use location::Location;

/// Arenas are fetched and cached in windows, which are aligned ranges of this size.
const WINDOW: u64 = 1 << 20;
/// Objects are read back in ranges of this size.
const READ_BACK_CHUNK: u64 = 8 << 20;
const CACHED_WINDOWS: NonZeroUsize = NonZeroUsize::new(48).unwrap();
const READ_AHEAD: u64 = 8;
const CACHED_SIZES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// A read fails after this long, which is before its client would give up on the server. The fetch
/// goes on in the background.
const READ_LIMIT: Duration = Duration::from_secs(9);

/// Fails if `dir` holds a remote copy. That looks much like a store, but serving it would ruin it.
pub(super) fn refuse_as_a_store(dir: &Path) -> Result<()> {
    if !dir.join(identity::NAME).is_file() && !dir.join("tails").is_dir() {
        return Ok(());
    }
    let dir = std::path::absolute(dir).unwrap_or(dir.into());
    Err(Error::Invalid(format!(
        "{0} is no Venti store. If it is the remote copy of one, bring that back with \
         `venti serve NEW_DIR --remote file://{0}`",
        dir.display()
    )))
}

fn arena_object(number: u32) -> String {
    format!("arenas/{}", arena::name(number))
}

fn tail_dir(number: u32) -> String {
    format!("tails/{}", arena::name(number))
}

fn tail_object(start: Position) -> String {
    format!("{}/{}", tail_dir(start.arena), arena::name(start.offset))
}

type Window = Arc<OnceCell<Arc<Vec<u8>>>>;

/// Access to a store's remote copy. All lengths and ranges here are those of the unencrypted bytes.
pub(crate) struct Remote {
    pub url: String,
    location: Location,
    id: Id,
    key_check: Option<String>,
    /// The format that the remote was last seen to have, or 0.
    format: AtomicU8,
    cipher: Option<Cipher>,
    bucket: Mutex<Option<Arc<Bucket>>>,
    link: Arc<Link>,
    sizes: Mutex<LruCache<u32, u64>>,
    windows: Mutex<LruCache<(u32, u64), Window>>,
}

impl Remote {
    /// The remote that a store remembers, if any. This checks the key, and stays off the network.
    pub fn of(settings: &Settings) -> Result<Option<Arc<Remote>>> {
        let Some(location) = Location::of(settings) else { return Ok(None) };
        let secret = settings.key_file.as_deref().map(MasterKey::load).transpose()?;
        let cipher = secret.map(|secret| secret.for_store(settings.id));
        let key_check = cipher.as_ref().map(Cipher::check).transpose()?;
        compare_keys(&location.url, &settings.key_check, &key_check)?;
        Ok(Some(Arc::new(Remote {
            url: location.url.clone(),
            location,
            id: settings.id,
            key_check,
            format: AtomicU8::new(0),
            cipher,
            bucket: Mutex::default(),
            link: Arc::default(),
            sizes: Mutex::new(LruCache::new(CACHED_SIZES)),
            windows: Mutex::new(LruCache::new(CACHED_WINDOWS)),
        })))
    }

    fn bucket(&self) -> Result<Arc<Bucket>> {
        let mut bucket = self.bucket.lock();
        if let Some(bucket) = &*bucket {
            return Ok(bucket.clone());
        }
        let opened = Bucket::open(&self.location, self.link.clone())?;
        Ok(bucket.insert(Arc::new(opened)).clone())
    }

    /// Makes the next request read the credentials again, which may have been mended meanwhile.
    fn reconnect(&self) {
        *self.bucket.lock() = None;
    }

    pub fn requests(&self) -> u64 {
        self.link.requests.load(Relaxed)
    }

    fn clear_len(&self, stored: u64) -> u64 {
        if self.cipher.is_some() { cipher::clear_len(stored) } else { stored }
    }

    async fn len(&self, name: &str) -> Result<Option<u64>> {
        match self.bucket()?.size(name).await?.map(|stored| self.clear_len(stored)) {
            Some(len) if len > arena::MAX_LEN as u64 => Err(self.damaged(name)),
            len => Ok(len),
        }
    }

    /// Reads `range` of an object of `len` bytes.
    async fn fetch(&self, name: &str, len: u64, range: Range<u64>) -> Result<Vec<u8>> {
        match &self.cipher {
            None if range.is_empty() => Ok(Vec::new()),
            None => self.bucket()?.read(name, range).await,
            Some(cipher) => {
                let key = cipher.object(name, len)?;
                let stored = self.bucket()?.read(name, key.stored(&range)).await?;
                key.open(&range, stored).ok_or_else(|| self.damaged(name))
            }
        }
    }

    fn damaged(&self, name: &str) -> Error {
        Error::Damaged(format!("{}/{name} is damaged, or was tampered with", self.url))
    }

    async fn arena_len(&self, number: u32) -> Result<Option<u64>> {
        if let Some(&len) = self.sizes.lock().get(&number) {
            return Ok(Some(len));
        }
        let Some(len) = self.len(&arena_object(number)).await? else {
            return self.confirm().await.map(|_| None);
        };
        self.sizes.lock().put(number, len);
        Ok(Some(len))
    }

    /// Drops what is cached of an arena.
    fn forget(&self, number: u32) {
        self.sizes.lock().pop(&number);
        let mut windows = self.windows.lock();
        for index in 0..=arena::MAX_LEN as u64 / WINDOW {
            windows.pop(&(number, index));
        }
    }

    /// Starts to fetch a window of an arena, unless that is done or under way.
    fn window(
        self: &Arc<Remote>,
        number: u32,
        len: u64,
        index: u64,
    ) -> tokio::task::JoinHandle<Result<Arc<Vec<u8>>>> {
        let window = self.windows.lock().get_or_insert((number, index), Window::default).clone();
        let this = self.clone();
        let range = index * WINDOW..len.min((index + 1) * WINDOW);
        tokio::spawn(async move {
            let fetch = async || this.fetch(&arena_object(number), len, range).await.map(Arc::new);
            window.get_or_try_init(fetch).await.cloned()
        })
    }

    async fn read_through_cache(
        self: Arc<Remote>,
        from: Position,
        wanted: usize,
    ) -> Result<Option<Vec<u8>>> {
        let Some(len) = self.arena_len(from.arena).await? else {
            return self.in_tail(from, wanted).await;
        };
        let mut out = Vec::new();
        let mut at = u64::from(from.offset);
        let end = len.min(at + wanted as u64);
        while at < end {
            let index = at / WINDOW;
            let within = (at % WINDOW) as usize;
            let known = |index| self.windows.lock().contains(&(from.arena, index));
            let window = self.window(from.arena, len, index);
            if index.checked_sub(1).is_some_and(known) {
                let ahead =
                    (index + 1..=index + READ_AHEAD).filter(|&n| n * WINDOW < len && !known(n));
                for next in ahead {
                    drop(self.window(from.arena, len, next));
                }
            }
            let window = window.await.map_err(Error::damaged)??;
            let taken = (window.len() - within).min((end - at) as usize);
            out.put(&window[within..within + taken]);
            at += taken as u64;
        }
        Ok(Some(out))
    }

    /// The bytes that [`ArenaSource::stream`] would give, if they lie within one cached window.
    fn read_if_cached(&self, from: Position, len: usize) -> Option<Vec<u8>> {
        let index = u64::from(from.offset) / WINDOW;
        let within = from.offset as usize % WINDOW as usize;
        let window = self.windows.lock().get(&(from.arena, index))?.get()?.clone();
        window.get(within..within + len).map(<[u8]>::to_vec)
    }
}

fn compare_keys(url: &str, wanted: &Option<String>, given: &Option<String>) -> Result<()> {
    let why = match (wanted, given) {
        _ if wanted == given => return Ok(()),
        (Some(_), None) => "is encrypted: give its key with --key-file",
        (Some(_), Some(_)) => "is encrypted with another key than this",
        (None, _) => "is not encrypted: leave out --key-file, or give a new, empty remote",
    };
    Err(Error::Refused(format!("the remote {url} {why}")))
}

impl ArenaSource for Arc<Remote> {
    fn size(&self, arena: u32) -> Result<Option<u64>> {
        let this = self.clone();
        wait(async move { this.arena_len(arena).await })
    }

    fn read(&self, from: Position, wanted: usize) -> Result<Option<Vec<u8>>> {
        let this = self.clone();
        wait(async move {
            let Some(len) = this.arena_len(from.arena).await? else { return Ok(None) };
            let range = u64::from(from.offset)..len.min(u64::from(from.offset) + wanted as u64);
            if range.is_empty() {
                return Ok(Some(Vec::new()));
            }
            this.fetch(&arena_object(from.arena), len, range).await.map(Some)
        })
    }

    fn stream(&self, from: Position, len: usize) -> Result<Option<Vec<u8>>> {
        // This shortcut starts no read-ahead. A sequential reader still triggers that, with each
        // record that crosses from one window into the next.
        if let Some(bytes) = self.read_if_cached(from, len) {
            return Ok(Some(bytes));
        }
        let read = self.clone().read_through_cache(from, len);
        let url = self.url.clone();
        let late = move |_| Error::Unreachable(format!("remote {url}: no answer in time"));
        wait(async move { tokio::time::timeout(READ_LIMIT, read).await.map_err(late)? })
    }
}
