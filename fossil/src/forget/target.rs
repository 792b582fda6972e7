//! What is to be forgotten, and which snapshots and archives that touches.

use serde::{Deserialize, Serialize};
use vacfs::ignore::{CACHEDIR_TAG, IGNORE_FILE};
use vacfs::text::escape;

use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::frozen::Frozen;
use crate::ignore::if_exists;
use crate::live::catalog::Snapshot;
use crate::live::top;
use crate::path::{names, split};
use crate::snapshots;
use crate::walk::Located;

/// What to forget. Paths are from the mount's root.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ForgetTarget {
    /// These archives.
    Archives(Vec<Vec<u8>>),
    /// One file or tree, from every archive and snapshot.
    Path(Vec<u8>),
    /// The archives that [`crate::Schedule::retain`] does not keep.
    Expired,
    /// Nothing more than what has been deleted or dropped already.
    Deleted,
}

/// What happens to one snapshot or archive.
#[derive(Clone)]
pub enum Fate {
    Kept,
    Dropped,
    /// It loses what is at this path from its top.
    Loses(Vec<u8>, Box<Located>),
}

/// A target that has been looked up.
pub enum Selected {
    Archives(Vec<Snapshot>),
    /// From the top of `/active`.
    Path(Vec<u8>),
}

impl ForgetTarget {
    pub(super) fn select(&self, engine: &Engine) -> Result<Selected> {
        let archives = engine.list(top::ARCHIVE)?;
        match self {
            ForgetTarget::Deleted => Ok(Selected::Archives(Vec::new())),
            ForgetTarget::Archives(paths) => paths
                .iter()
                .map(|path| archive_at(&archives, path))
                .collect::<Result<_>>()
                .map(Selected::Archives),
            ForgetTarget::Expired => {
                let (policy, trusted) =
                    engine.state(|state| (state.settings.schedule.retain, state.trusted_time));
                let policy = policy.ok_or_else(|| {
                    Error::invalid("archives are kept for ever; `fossil snaptime --retain POLICY` says which to keep")
                })?;
                let now = trusted.now(engine.clock.now().secs);
                let mut expired = snapshots::not_retained(engine, archives, now, policy);
                expired
                    .retain(|one| !snapshots::is_being_read(engine, one, engine.clock.running()));
                Ok(Selected::Archives(expired))
            }
            ForgetTarget::Path(path) => {
                let inside = match split(path)? {
                    (top::ACTIVE, names) => names.join(&b'/'),
                    _ => Frozen::new(engine, path)?.origin(),
                };
                if inside.is_empty() {
                    return Err(Error::invalid(format!(
                        "{} is a whole tree; give a path below it, or leave out --path to forget whole archives",
                        escape(path)
                    )));
                }
                Ok(Selected::Path(inside))
            }
        }
    }
}

fn archive_at(archives: &[Snapshot], path: &[u8]) -> Result<Snapshot> {
    let asked = names(path);
    let found = archives.iter().find(|archive| asked.starts_with(&names(&archive.path())));
    let advice = match (found, split(path).map(|(top, _)| top)) {
        (Some(archive), _) if names(&archive.path()) == asked => return Ok(archive.clone()),
        (Some(_), _) | (_, Ok(top::ACTIVE)) => "--path removes a file or tree from all archives",
        (_, Ok(top::SNAPSHOT)) => {
            "`fossil snapclean --only` drops a snapshot, and --path removes a file from all"
        }
        _ => "`fossil snaps` lists them",
    };
    Err(Error::invalid(format!("{} is not an archive; {advice}", escape(path))))
}

impl Selected {
    /// The caller keeps the blocks of `snapshot` from being freed.
    pub fn fate(&self, engine: &Engine, snapshot: &Snapshot) -> Result<Fate> {
        let path = match self {
            Selected::Path(path) => names(path),
            Selected::Archives(all) => {
                let named = snapshot.top == top::ARCHIVE
                    && all.iter().any(|one| one.qid() == snapshot.qid());
                return Ok(if named { Fate::Dropped } else { Fate::Kept });
            }
        };
        let origin = names(&snapshot.info.origin);
        if origin.starts_with(&path) {
            return Ok(Fate::Dropped);
        }
        let Some(inside) = path.strip_prefix(&origin[..]).map(|rest| rest.join(&b'/')) else {
            return Ok(Fate::Kept);
        };
        let found = if_exists(Located::find(engine, &snapshot.item, &inside));
        let found = found.map_err(|error| error.at(&snapshot.path()))?;
        let is_rule = path.last().is_some_and(|&name| name == IGNORE_FILE || name == CACHEDIR_TAG);
        if is_rule && snapshot.info.pending && found.is_some() {
            return Err(Error::invalid(format!(
                "without {}, a queued archive would take what that leaves out; wait until it is finished, or drop it with `fossil snapclean --only`",
                escape(&inside)
            )));
        }
        Ok(found.map_or(Fate::Kept, |found| Fate::Loses(inside, found.into())))
    }
}
