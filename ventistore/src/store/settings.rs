//! What a store remembers about itself.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::arena::{self, Id};
use super::dir::{StoreDir, StoreDirs};
use super::frame::{self, Magic};
use crate::codec::Put;
use crate::{Error, Result};

const NAME: &str = "settings";
const MAGIC: &Magic = b"Vset";
/// The key file that a store keeps in its own directory, if its remote has a passphrase.
pub(crate) const OWN_KEY_FILE: &str = "remote.key";
const DEFAULT_GRACE: u64 = 7 * 24 * 3600;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    pub id: Id,
    /// An arena is sealed once it has this many bytes.
    pub arena_size: u64,
    pub index_memory: Option<u64>,
    pub local_size: Option<u64>,
    /// The URL of the remote copy.
    pub remote: Option<String>,
    /// The S3 endpoint, if it is not Amazon's.
    pub endpoint: Option<String>,
    pub key_file: Option<PathBuf>,
    /// A value derived from the key, which shows whether a key file is the right one.
    pub key_check: Option<String>,
    /// The seconds within which synced blocks should be in the remote.
    pub remote_lag: u32,
    /// The Venti of which this store is only a cache.
    pub upstream: Option<String>,
    // Format 1 has none of the following.
    /// The store's format, if it is not 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub format: Option<u8>,
    /// The seconds for which a release can be undone, if not the default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub grace: Option<u64>,
    /// Whether the store collects by itself. If this is not set, only the default store does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub auto_gc: Option<bool>,
    /// The bucket's region, if the user gave one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub region: Option<String>,
    /// The profile in `~/.aws` that has the credentials, if the user named one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub profile: Option<String>,
    /// Whether objects are created without `If-None-Match`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub single_writer: bool,
}

/// Whether a store is being created by this start of the server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    New,
    Existing,
}

impl Settings {
    pub fn new(id: Id) -> Settings {
        Settings {
            id,
            arena_size: arena::DEFAULT_SIZE,
            index_memory: None,
            local_size: None,
            remote: None,
            endpoint: None,
            key_file: None,
            key_check: None,
            remote_lag: 60,
            upstream: None,
            format: None,
            grace: None,
            auto_gc: None,
            region: None,
            profile: None,
            single_writer: false,
        }
    }

    pub fn grace(&self) -> u64 {
        self.grace.unwrap_or(DEFAULT_GRACE)
    }

    /// The size at which an arena is sealed. Several must fit in the local size.
    pub fn full_arena(&self) -> u64 {
        let size = self.arena_size.min(self.local_size.unwrap_or(u64::MAX) / 4);
        size.clamp(arena::MIN_SIZE, arena::DEFAULT_SIZE)
    }

    pub fn decode(bytes: &[u8]) -> Result<Option<Settings>> {
        let parse = |json: &[u8]| {
            serde_json::from_slice(json).map_err(|why| frame::newer(format!("a setting ({why})")))
        };
        let body = frame::body_up_to(frame::NEWEST, bytes, MAGIC, 0)?;
        let settings: Option<Settings> = body.map(|body| parse(body.rest())).transpose()?;
        match settings.as_ref().and_then(|settings| settings.format) {
            Some(format) if format > frame::NEWEST => {
                Err(frame::newer(format!("format version {format}")))
            }
            _ => Ok(settings),
        }
    }

    /// The stored settings. If their file is missing, the default settings with the identity found
    /// in the arenas. `None` if there are no arenas either.
    pub fn load(dirs: &StoreDirs) -> Result<Option<Settings>> {
        let Some(bytes) = dirs.top.read_small(NAME)? else {
            super::remote::refuse_as_a_store(dirs.top.path())?;
            return Ok(arena::owner(&*dirs.arenas)?.map(Settings::new));
        };
        let damaged = || {
            Error::Damaged(format!(
                "{} is damaged: delete it, and run `venti serve` once with the store's options",
                dirs.top.path().join(NAME).display()
            ))
        };
        let mut settings = Settings::decode(&bytes)?.ok_or_else(damaged)?;
        // That file moves with the store.
        let own_key = dirs.top.path().join(OWN_KEY_FILE);
        if settings
            .key_file
            .as_ref()
            .is_some_and(|path| path.ends_with(OWN_KEY_FILE) && !path.exists())
            && own_key.exists()
        {
            settings.key_file = Some(own_key);
        }
        Ok(Some(settings))
    }

    /// Fails if the settings file is missing. Going on with the defaults could end uploads without
    /// anyone noticing.
    pub fn require_file(dirs: &StoreDirs) -> Result<()> {
        dirs.top.read_small(NAME)?.map(drop).ok_or_else(|| {
            Error::Invalid(format!(
                "{} is gone: run `venti serve` once with the store's options, if it had any",
                dirs.top.path().join(NAME).display()
            ))
        })
    }

    /// Like [`Settings::load`], for tools that must not make a store.
    pub fn of_existing(dirs: &StoreDirs) -> Result<Settings> {
        let dir = dirs.top.path().display();
        Settings::load(dirs)?.ok_or_else(|| Error::Invalid(format!("{dir} is no Venti store")))
    }

    pub fn save(&self, top: &(dyn StoreDir + 'static)) -> Result<()> {
        let json = serde_json::to_vec(self).map_err(|why| Error::Invalid(why.to_string()))?;
        let bytes = frame::encode_as(self.format.unwrap_or(1), MAGIC, 0, |body| body.put(&json));
        if top.read_small(NAME)?.as_ref() == Some(&bytes) {
            return Ok(());
        }
        top.publish(NAME, |file| file.write(0, &[&bytes]).map_err(top.error_for(NAME)))
    }
}
