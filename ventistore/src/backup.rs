//! Giving a store a second copy, and bringing a store back from one. The store must not be in use.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::autostart::HOOKS;
use crate::server::{RunningServer, ServerOptions};
use crate::store::arena::Id;
use crate::store::configure::SettingsChange;
use crate::store::dir::StoreDirs;
use crate::store::lock::Lock;
use crate::store::remote::Remote;
use crate::store::remote::cipher::MasterKey;
use crate::store::remote::passphrase::{self, Contents};
use crate::store::settings::{OWN_KEY_FILE, Settings};
use crate::text::read_text;
use crate::{Error, Result};

/// How a remote is protected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protection {
    /// It is not encrypted.
    None,
    /// Only a key file opens it.
    KeyFile,
    /// A passphrase opens it, and so does its key file.
    Passphrase,
}

/// What opens a remote, or is to.
pub enum Secret {
    /// Nothing, or the key that the store has already.
    None,
    /// A file from `venti keygen`.
    KeyFile(PathBuf),
    /// It wraps a random key, which the store keeps in its directory.
    Passphrase(String),
}

/// A remote that has been looked at.
pub struct Destination {
    change: SettingsChange,
    url: String,
    contents: Option<Contents>,
}

/// What a store remembers of its remote.
pub struct Remembered {
    /// The remote's URL.
    pub url: String,
    /// Whether the copy is encrypted.
    pub encrypted: bool,
}

fn settings_of(dir: &Path) -> Result<Option<Settings>> {
    if dir.is_dir() { Settings::load(&StoreDirs::at(dir)) } else { Ok(None) }
}

/// Whether there is a store in `dir`.
pub fn is_store(dir: &Path) -> bool {
    settings_of(dir).is_ok_and(|settings| settings.is_some())
}

/// Whether a process is serving the store in `dir`, or changing it.
pub fn is_served(dir: &Path) -> bool {
    crate::store::lock::is_held(dir)
}

/// Whether a key has been made in `dir` for a passphrase.
pub fn has_own_key(dir: &Path) -> bool {
    dir.join(OWN_KEY_FILE).exists()
}

/// The remote of the store in `dir`, if there is such a store and it has one.
pub fn remembered(dir: &Path) -> Result<Option<Remembered>> {
    let of = |settings: Settings| {
        Some(Remembered { url: settings.remote?, encrypted: settings.key_check.is_some() })
    };
    Ok(settings_of(dir)?.and_then(of))
}

fn remote_of(settings: &Settings) -> Result<Arc<Remote>> {
    Remote::of(settings)?.ok_or_else(|| Error::Invalid("the store has no remote".into()))
}

impl Destination {
    /// Looks at the remote that `change` names. It creates nothing.
    pub fn look(change: SettingsChange) -> Result<Destination> {
        let mut settings = Settings::new(Id::random()?);
        let url = change.remote.as_deref().unwrap_or_default().trim_end_matches('/').to_string();
        change.location(&url, None)?.save_in(&mut settings);
        let missing = url
            .strip_prefix("file://")
            .is_some_and(|dir| dir.starts_with('/') && !Path::new(dir).exists());
        let contents = if missing { None } else { remote_of(&settings)?.contents()? };
        Ok(Destination { change, url, contents })
    }

    /// How the copy there is protected. `None` if there is no copy.
    pub fn protection(&self) -> Option<Protection> {
        self.contents.as_ref().map(|contents| match contents {
            Contents { key_check: None, .. } => Protection::None,
            Contents { wrapped_key: None, .. } => Protection::KeyFile,
            _ => Protection::Passphrase,
        })
    }

    /// The first digits of the identity of the store whose copy is there.
    pub fn short_id(&self) -> Option<String> {
        self.contents.as_ref().map(|contents| hex::encode(&contents.id.0[..4]))
    }

    /// Whether the key in the file at `path` opens the copy there.
    fn opens_with(&self, path: &Path) -> Result<bool> {
        let Some(Contents { id, key_check, .. }) = &self.contents else { return Ok(false) };
        Ok(Some(MasterKey::load(path)?.for_store(*id).check()?) == *key_check)
    }

    /// Whether it is the copy of the store in `dir`, or of one whose setting up there was interrupted.
    pub fn is_copy_of(&self, dir: &Path) -> Result<bool> {
        Ok(match (settings_of(dir)?, &self.contents) {
            (Some(settings), Some(contents)) => settings.id == contents.id,
            _ => self.opens_with(&dir.join(OWN_KEY_FILE)).unwrap_or(false),
        })
    }

    /// The key that `passphrase` opens, if the copy there has one.
    fn unwrap(&self, passphrase: &str) -> Result<Option<String>> {
        let Some(object) =
            self.contents.as_ref().and_then(|contents| contents.wrapped_key.as_ref())
        else {
            return Ok(None);
        };
        let wrong = || Error::Refused(format!("that is not the passphrase of {}", self.url));
        passphrase::unwrap(object, passphrase)?.ok_or_else(wrong).map(Some)
    }

    /// Makes it the remote of the store in `dir`. If there is no store there, one is made: empty, or else from the
    /// copy. An existing store is uploaded by its next server.
    pub fn attach(mut self, dir: &Path, secret: Secret) -> Result<()> {
        // A wrong secret is refused before anything is made.
        let unwrapped = match &secret {
            Secret::Passphrase(passphrase) => self.unwrap(passphrase)?,
            Secret::KeyFile(path)
                if self.protection().is_some_and(|is| is != Protection::None)
                    && !self.opens_with(path)? =>
            {
                return Err(Error::Refused(format!(
                    "{} is not the key of {}",
                    path.display(),
                    self.url
                )));
            }
            _ => None,
        };
        let lock = Lock::take(dir).map_err(|error| match error {
            Error::Refused(_) => Error::Refused(format!(
                "the store {} is in use; unmount the other disks that use it, or stop its server",
                dir.display()
            )),
            other => other,
        })?;
        let own_key = dir.join(OWN_KEY_FILE);
        self.change.key_file = match &secret {
            Secret::None => None,
            Secret::KeyFile(path) => Some(path.clone()),
            Secret::Passphrase(_) => {
                Some(self.key_file_for(dir, unwrapped.as_deref())?.unwrap_or(own_key))
            }
        };
        let configure = |dirs: &_, settings: &mut Settings, origin| {
            self.change.apply(dirs, settings, origin)?;
            // The store remembers the remote only after this, so nothing is uploaded that could not be recovered.
            match (&secret, &settings.key_file) {
                (Secret::Passphrase(passphrase), Some(path)) if unwrapped.is_none() => {
                    remote_of(settings)?.set_passphrase(&read_text(path)?, passphrase)
                }
                _ => Ok(()),
            }
        };
        RunningServer::start(dir, lock, &ServerOptions::default(), HOOKS, configure)?.stop()
    }

    /// Makes sure that the store has a key file for a passphrase. Returns its path, unless it is the store's own.
    fn key_file_for(&self, dir: &Path, unwrapped: Option<&str>) -> Result<Option<PathBuf>> {
        let own_key = dir.join(OWN_KEY_FILE);
        let present =
            settings_of(dir)?.and_then(|settings| settings.key_file).filter(|path| path.exists());
        if unwrapped.is_none() && present.is_some() {
            return Ok(present);
        }
        let stored = own_key.exists().then(|| read_text(&own_key)).transpose()?;
        match (stored, unwrapped) {
            (None, _) => crate::tls::write_secret(
                &own_key,
                &unwrapped.map_or_else(MasterKey::generate, |key| Ok(key.into()))?,
            )?,
            (Some(stored), Some(key)) if stored != key => {
                return Err(Error::Refused(format!(
                    "{} is the key of another remote; move it away",
                    own_key.display()
                )));
            }
            _ => {}
        }
        Ok(None)
    }
}

/// Gives the remote of the store in `dir` a new passphrase. The store may be in use.
pub fn set_passphrase(dir: &Path, passphrase: &str) -> Result<()> {
    let settings = Settings::of_existing(&StoreDirs::at(dir))?;
    let remote = remote_of(&settings)?;
    let plain =
        || Error::Invalid(format!("{} is not encrypted, so it can have no passphrase", remote.url));
    let key = read_text(settings.key_file.as_deref().ok_or_else(plain)?)?;
    remote.set_passphrase(&key, passphrase)
}
