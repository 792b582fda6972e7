//! Symbolic links in `/snapshot` and `/archive`: `latest`, and one for each name.
//!
//! They can be looked up but are not listed, so globs and walks see each snapshot once. They are stored nowhere.
//! A link's inode number depends on its target, because the kernel caches what a link points to.

use std::collections::HashMap;

use parking_lot::Mutex;
use vacfs::format::Kind;
use vacfs::volume::{Ino, Stat};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::engine::Engine;
use crate::error::Result;
use crate::live::catalog::Snapshot;
use crate::live::top;
use crate::timeline::{LATEST, name_of};

struct Link {
    stat: Stat,
    target: Vec<u8>,
    lookups: u64,
}

/// The links that the kernel knows.
#[derive(Default)]
pub struct Shortcuts(Mutex<HashMap<Ino, Link>>);

impl Shortcuts {
    /// Looks up a `name` that `dir` does not have.
    pub fn look_up(&self, engine: &Engine, dir: Ino, name: &[u8]) -> Result<Option<Stat>> {
        if dir != top::SNAPSHOT && dir != top::ARCHIVE {
            return Ok(None);
        }
        let is_meant = |one: &Snapshot| match name {
            LATEST => one.info.origin.is_empty() && !one.info.pending,
            _ => name_of(one) == Some(name),
        };
        let meant = engine.list(dir)?.into_iter().filter(is_meant);
        let Some(snapshot) = meant.max_by_key(|one| (one.info.time, one.qid())) else {
            return Ok(None);
        };
        let target = snapshot.names().join(&b'/');
        let ino = Ino(Ino::FROZEN | xxh3_64_with_seed(name, snapshot.qid().0) >> 2);
        let size = target.len() as u64;
        let like = engine.access(|live| live.stat(dir))?;
        let stat = Stat { ino, kind: Kind::Symlink, perm: 0o777, nlink: 1, size, used: 0, ..like };
        self.0.lock().entry(ino).or_insert(Link { stat, target, lookups: 0 }).lookups += 1;
        Ok(Some(stat))
    }

    fn get<T>(&self, ino: Ino, part: impl FnOnce(&Link) -> T) -> Option<T> {
        ino.is_frozen().then(|| self.0.lock().get(&ino).map(part))?
    }

    pub fn stat(&self, ino: Ino) -> Option<Stat> {
        self.get(ino, |link| link.stat)
    }

    pub fn target(&self, ino: Ino) -> Option<Vec<u8>> {
        self.get(ino, |link| link.target.clone())
    }

    pub fn forget(&self, ino: Ino, lookups: u64) {
        let mut links = self.0.lock();
        if let Some(link) = links.get_mut(&ino) {
            link.lookups = link.lookups.saturating_sub(lookups);
            if link.lookups == 0 {
                links.remove(&ino);
            }
        }
    }
}
