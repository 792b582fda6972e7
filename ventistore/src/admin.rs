//! Serving a store and looking after it: the operations behind the `venti` program.

use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::atomic::AtomicBool;

use crate::addr::AddrKind;
use crate::autostart::HOOKS;
use crate::control::{Answer, Command, HexScore};
use crate::default_client::Client;
use crate::store::dir::StoreDirs;
use crate::store::lock::Lock;
use crate::store::remote::cipher::MasterKey;
use crate::store::settings::Settings;
use crate::store::{Store, Tuning, arena};
use crate::{Addr, Result, Score};

pub use crate::control::{CollectOptions, CollectProgress, CollectReport, CollectStep};
pub use crate::proto::{Access, SyncTarget};
pub use crate::server::{DEFAULT_CONNECTIONS, RunningServer, ServerOptions, Until};
pub use crate::store::check::{Prefer, Problem, Report};
pub use crate::store::configure::{Limit, SettingsChange};
pub use crate::store::inspector::{FoundHold, FoundRoot, Inspector, RemoteStats, Scope, Stats};
pub use crate::tls::add_client;

/// The sizes at which a store can be told to seal its arenas.
pub const ARENA_SIZES: RangeInclusive<u64> = arena::MIN_SIZE..=arena::DEFAULT_SIZE;

/// The address of the store in `dir`, an absolute path that need not be UTF-8.
pub fn store_addr(dir: &Path) -> Addr {
    Addr(AddrKind::Store(dir.into()))
}

/// Locks the store in `dir`, creating it if it is missing, applies `change` and starts to serve.
pub fn serve(
    dir: &Path,
    options: &ServerOptions,
    change: &SettingsChange,
) -> Result<RunningServer> {
    let configure = |dirs: &_, settings: &mut _, origin| change.apply(dirs, settings, origin);
    RunningServer::start(dir, Lock::take(dir)?, options, HOOKS, configure)
}

/// Waits until all blocks that the server has taken, from any client, have reached `target`.
pub fn sync(client: &Client, target: SyncTarget) -> Result<()> {
    client.pipeline().sync_to(target)
}

/// Undoes the release of `roots`. Like the next two, it needs a client of the store's directory.
pub fn unrelease(client: &Client, roots: &[Score]) -> Result<()> {
    client.pool().order(&Command::Unrelease(HexScore::list(roots)))
}

/// Declares that the store's holds are complete, although its record of them was damaged.
pub fn trust_holds(client: &Client) -> Result<()> {
    client.pool().order(&Command::TrustHolds)
}

/// Has the server run a collection, and waits for it. It goes on if the caller dies.
pub fn collect(
    client: &Client,
    options: CollectOptions,
    progress: impl Fn(CollectProgress),
) -> Result<CollectReport> {
    let pool = client.pool();
    let number = match pool.command(&Command::StartCollection(options))? {
        Answer::Started(number) => number,
        other => return Err(pool.unexpected(other)),
    };
    loop {
        match pool.command(&Command::PollCollection(number))? {
            Answer::Running(state) => progress(state),
            Answer::Collected(report) => return Ok(report),
            other => return Err(pool.unexpected(other)),
        }
    }
}

/// Creates a file with a new key for encrypting a remote copy. It never replaces a file.
pub fn create_key_file(path: &Path) -> Result<()> {
    crate::tls::write_secret(path, &MasterKey::generate()?)
}

/// A store that is locked so that its index can be rebuilt.
pub struct IndexRebuild {
    dirs: StoreDirs,
    settings: Settings,
    _lock: Lock,
}

impl IndexRebuild {
    /// Locks the store in `dir`. Fails if there is no store, or if it is being served.
    pub fn prepare(dir: &Path) -> Result<IndexRebuild> {
        // Taking the lock would create a missing store, so look for one first.
        Settings::of_existing(&StoreDirs::at(dir))?;
        let lock = Lock::take(dir)?;
        let dirs = StoreDirs::at(dir);
        Settings::require_file(&dirs)?;
        let settings = Settings::of_existing(&dirs)?;
        Ok(IndexRebuild { dirs, settings, _lock: lock })
    }

    /// Deletes the index and builds it again from the arenas. Returns the number of blocks.
    pub fn run(self) -> Result<u64> {
        let tuning = Tuning { rebuild_index: true, ..Tuning::default() };
        let store = Store::open(self.dirs, self.settings, tuning)?;
        store.checkpoint()?;
        store.index.merge(&AtomicBool::new(false))?;
        Ok(store.index.totals().0)
    }
}
