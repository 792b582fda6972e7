//! The store that a recovery starts from: one that is on this machine, or one that is made from a remote.

use std::collections::HashSet;
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;
use ventistore::admin::{FoundRoot, Inspector, Scope};
use ventistore::{Score, backup};

use super::Args;
use crate::common::Usage;

/// How the names of the directories start that a store is fetched into.
const FETCHING: &str = "recovering-";

pub struct Store {
    /// Where it is, or is to be.
    dir: PathBuf,
    /// Where it is until then, if it has just come from the remote. So no later run takes it for a current one.
    fetched: Option<Staging>,
    pub roots: Vec<FoundRoot>,
}

/// A temporary directory. Its lock tells it from those that interrupted runs have left.
struct Staging {
    dir: TempDir,
    _lock: File,
}

impl Staging {
    /// Makes one in `home`, and removes those that nobody uses.
    fn new(home: &Path) -> Result<Staging> {
        // No other run may see the new directory before it is locked.
        let turn = File::open(home)?;
        turn.lock()?;
        for entry in home.read_dir()?.flatten() {
            if entry.file_name().as_encoded_bytes().starts_with(FETCHING.as_bytes())
                && File::open(entry.path()).is_ok_and(|dir| dir.try_lock().is_ok())
            {
                // Whatever stays only takes room, and the next run tries again.
                let _ = std::fs::remove_dir_all(entry.path());
            }
        }
        let dir = TempDir::with_prefix_in(FETCHING, home)?;
        let lock = File::open(dir.path())?;
        lock.lock()?;
        Ok(Staging { dir, _lock: lock })
    }
}

fn roots(dir: &Path) -> Result<Vec<FoundRoot>> {
    let (roots, missed) = Inspector::open(dir, Scope::WithRemote)?.roots()?;
    for error in &missed {
        eprintln!("fossil: warning: a part of the store could not be searched: {error}");
    }
    Ok(roots)
}

/// A free place for the store of a `--look`. It replaces the store of an earlier one, unless that is being read.
fn place_for_look(home: &Path, id: &str) -> Result<PathBuf> {
    let mut dir = home.join(format!("look-{id}"));
    for number in 2.. {
        if !backup::is_served(&dir) {
            break;
        }
        dir = home.join(format!("look-{id}-{number}"));
    }
    if dir.exists() {
        std::fs::remove_dir_all(&dir)?;
    }
    Ok(dir)
}

impl Store {
    fn at(dir: PathBuf) -> Result<Store> {
        Ok(Store { roots: roots(&dir)?, dir, fetched: None })
    }

    pub fn find(args: &Args) -> Result<Store> {
        let given = args.source.to_string_lossy();
        if given.contains("://") {
            return Store::fetch(args, given.trim_end_matches('/'));
        } else if !backup::is_store(&args.source) {
            let url = format!("file://{}", std::path::absolute(&args.source)?.display());
            return Store::fetch(args, url.trim_end_matches('/'));
        } else if args.access.is_given() {
            return Err(Usage(format!(
                "{given} is a store, which needs no passphrase, key or provider"
            ))
            .into());
        }
        Store::at(args.source.canonicalize()?)
    }

    fn fetch(args: &Args, url: &str) -> Result<Store> {
        let destination = args.access.look(url)?;
        let (Some(protection), Some(id)) = (destination.protection(), destination.short_id())
        else {
            let drive = if url.starts_with("file:") { ", and that a drive is mounted" } else { "" };
            bail!("there is no store and no copy of one at {url}; check the name{drive}");
        };
        if !args.look {
            eprintln!(
                "This machine will take over {url}, and no other can then upload there. `--look` only shows the files."
            );
        }
        let secret = args.access.secret(url, protection)?;
        let home = ventistore::dirs::home()?;
        ventistore::dirs::make_private_dir(&home)?;
        let staging = Staging::new(&home)?;
        destination.attach(staging.dir.path(), secret)?;
        let roots = roots(staging.dir.path())?;
        if args.look {
            return Ok(Store { dir: place_for_look(&home, &id)?, fetched: Some(staging), roots });
        }
        // A store that is there already is never replaced.
        let mut dir = home.join("venti");
        for number in 1.. {
            if !dir.exists() || std::fs::remove_dir(&dir).is_ok() {
                break;
            } else if let Some(present) = Store::if_current(&dir, url, &roots) {
                return Ok(present);
            }
            dir = home.join(format!("venti-{id}-{number}"));
        }
        Ok(Store { dir, fetched: Some(staging), roots })
    }

    /// The store in `dir`, if it has the remote `url` and all of that remote's `roots`.
    fn if_current(dir: &Path, url: &str, roots: &[FoundRoot]) -> Option<Store> {
        backup::remembered(dir).ok()?.filter(|known| known.url == url)?;
        let present = Store::at(dir.into()).ok()?;
        let has: HashSet<Score> = present.roots.iter().map(|root| root.score).collect();
        let is_current = |root: &FoundRoot| root.released.is_some() || has.contains(&root.score);
        roots.iter().all(is_current).then_some(present)
    }

    /// Puts it in its place, and returns that.
    pub fn keep(self) -> Result<PathBuf> {
        if let Some(fetched) = self.fetched {
            std::fs::rename(fetched.dir.path(), &self.dir)
                .with_context(|| format!("cannot make {}", self.dir.display()))?;
            File::open(self.dir.join(".."))?.sync_all()?;
        }
        Ok(self.dir)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_removes_what_an_interrupted_one_left_and_not_what_another_is_fetching() {
        let home = TempDir::new().unwrap();
        let abandoned = home.path().join(format!("{FETCHING}old"));
        std::fs::create_dir_all(abandoned.join("arenas")).unwrap();
        let first = Staging::new(home.path()).unwrap();
        assert!(!abandoned.exists());
        let second = Staging::new(home.path()).unwrap();
        assert!(first.dir.path().exists() && second.dir.path().exists());
    }
}
