//! The remote copy of a store, in a bucket or a directory.
//!
//! The object `store` says which store it is a copy of. `arenas/N` is a sealed arena. Until an
//! arena is sealed, it is uploaded in pieces: `tails/N/OFFSET` is the piece that starts at that
//! offset. [`layout`] says how a sealed arena can stay in its pieces.

pub(crate) mod attach;
mod bit_flip;
pub(crate) mod bucket;
pub(crate) mod cipher;
mod directory;
mod erase;
mod fetch;
mod identity;
mod layout;
mod link;
pub(crate) mod location;
mod pace;
pub(crate) mod passphrase;
mod profile;
mod receipts;
mod repair;
mod s3;
mod salvage;
mod send;
mod source;
mod tail;
pub(super) mod trouble;
pub(super) mod upload;
mod windows;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::watch;

use super::arena::{self, Id, Position};
use super::settings::Settings;
use crate::lru::ByteLru;
use crate::{Error, Result};
use bucket::Bucket;
use cipher::{Cipher, MasterKey};
pub(crate) use identity::RemoteIdentity;
use layout::Layout;
use link::Link;
use location::Location;
use source::Outage;
use windows::Windows;

/// Objects are read back in ranges of this size.
const READ_BACK_CHUNK: u64 = 8 << 20;
const CACHED_LAYOUT_BYTES: usize = 4 << 20;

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
    layouts: Mutex<ByteLru<u32, Arc<Layout>>>,
    windows: Mutex<Windows>,
    outage: Mutex<Option<Outage>>,
    reads_stopped: watch::Sender<bool>,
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
            layouts: Mutex::new(ByteLru::new(CACHED_LAYOUT_BYTES)),
            windows: Mutex::default(),
            outage: Mutex::default(),
            reads_stopped: watch::Sender::default(),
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

    /// A small object as it is stored.
    fn seal(&self, name: &str, clear: Vec<u8>) -> Result<Vec<u8>> {
        match &self.cipher {
            Some(cipher) => cipher.object(name, clear.len() as u64)?.seal(0, &clear),
            None => Ok(clear),
        }
    }

    fn damaged(&self, name: &str) -> Error {
        Error::Damaged(format!("{}/{name} is damaged, or was tampered with", self.url))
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
