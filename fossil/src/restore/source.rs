//! What is restored, and where to: a restore's request, and the tree that it reads.

use serde::{Deserialize, Serialize};
use vacfs::format::{Archive, Item};
use ventistore::{BlockType, Score};

use crate::access::Access;
use crate::archiver::ROOT_NAME;
use crate::disk::is_local;
use crate::engine::Engine;
use crate::error::{Errno, Error, Result};
use crate::frozen::Frozen;
use crate::live::top;
use crate::path::{in_active, names, split};
use crate::rights::{Caller, denied};
use crate::walk::Located;

/// What to restore.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Source {
    /// A path under `/snapshot` or `/archive`.
    Past(Vec<u8>),
    /// A path in any archive that the Venti has.
    Score {
        /// The archive's root.
        score: [u8; Score::LEN],
        /// From the archive's top. In a whole file system, `active/` may be left out.
        path: Vec<u8>,
    },
}

/// Where to restore to. Paths are from the mount's root.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Destination {
    /// Where it was.
    Origin,
    /// The path that it is to have.
    Path(Vec<u8>),
    /// A directory that exists. A file goes into it, and a directory in its place.
    Directory(Vec<u8>),
}

/// What `fossil restore` asks for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RestoreRequest {
    /// What to restore.
    pub from: Source,
    /// Where to put it.
    pub to: Destination,
    /// Whether to replace what is there.
    pub force: bool,
}

/// A [`Source`] that is open. It stays readable while this lives.
pub struct Original<'a> {
    /// What messages call it.
    pub shown: Vec<u8>,
    pub top: Item,
    /// The path from `top` to `past`.
    pub inside: Vec<u8>,
    pub past: Located,
    pub keeper: Keeper<'a>,
}

/// What has the blocks of an [`Original`].
pub enum Keeper<'a> {
    Snapshot(Frozen<'a>),
    Archive(Frozen<'a>),
    /// Only Venti, under this root. The disk knows nothing of it.
    Root(Score),
}

impl<'a> Original<'a> {
    pub fn open(engine: &'a Engine, caller: &Caller, source: &Source) -> Result<Original<'a>> {
        match source {
            Source::Past(path) => Original::in_past(engine, caller, path),
            Source::Score { .. } if caller.user().is_some() => Err(Error::invalid(
                "only the mount's owner and root can restore from a score; `unvac` extracts one with your own access to the Venti",
            )),
            Source::Score { score, path } => Original::in_venti(engine, Score(*score), path),
        }
    }

    fn in_past(engine: &'a Engine, caller: &Caller, path: &[u8]) -> Result<Original<'a>> {
        let frozen = Frozen::new(engine, path)?;
        if frozen.info.is_none() {
            return Err(Error::invalid(
                "restore takes a path in /snapshot or /archive; `fossil history` lists them",
            ));
        }
        let past =
            caller.find(engine, &frozen.top, &frozen.inside).map_err(|error| error.at(path))?;
        if !caller.may_read(engine, &past.item)? {
            return Err(denied(path));
        }
        let top = frozen.top.clone();
        let inside = frozen.inside.clone();
        let keeper =
            if split(path)?.0 == top::ARCHIVE { Keeper::Archive } else { Keeper::Snapshot };
        Ok(Original { shown: path.to_vec(), top, inside, past, keeper: keeper(frozen) })
    }

    fn in_venti(engine: &'a Engine, score: Score, path: &[u8]) -> Result<Original<'a>> {
        engine.check_venti()?;
        let not_an_archive =
            || Error::invalid(format!("vac:{score} is not the root of an archive"));
        if is_local(score) {
            return Err(not_an_archive());
        }
        let Archive { root, top } =
            Access::Check.scope(|| Archive::open(&*engine.source, score))?;
        // No archive may reach into the disk. The blocks below the root are checked as they are read.
        if is_local(root.score) {
            return Err(not_an_archive());
        }
        let mut inside = names(path).join(&b'/');
        let shown = [format!("vac:{score}:").as_bytes(), &inside].concat();
        let is_whole = root.name.split(' ').next() == Some(ROOT_NAME)
            && top::NAMES[..top::VISIBLE]
                .iter()
                .all(|name| Located::find(engine, &top, name.as_bytes()).is_ok());
        if is_whole && split(&inside).is_err() {
            inside = in_active(&inside);
        }
        let past = Located::find(engine, &top, &inside).map_err(|error| match error {
            Error::Errno(Errno::ENOENT) => Error::invalid(format!(
                "vac:{score} has no {}; `unvac -t` lists its paths",
                String::from_utf8_lossy(path)
            )),
            other => other.at(&shown),
        })?;
        Ok(Original { shown, top, inside, past, keeper: Keeper::Root(score) })
    }

    /// Where in `/active` it was, from the mount's root.
    pub fn origin(&self, caller: &Caller) -> Result<Vec<u8>> {
        match &self.keeper {
            Keeper::Snapshot(frozen) | Keeper::Archive(frozen) => {
                Ok(in_active(&caller.origin(frozen, &self.shown)?))
            }
            Keeper::Root(_) => Err(Error::invalid("give the path in /active to restore it to")),
        }
    }

    /// The path in `/active` that it is to have, from the mount's root.
    pub fn destination(&self, caller: &Caller, to: &Destination) -> Result<Vec<u8>> {
        let record = &self.past.item.record;
        let asked = match to {
            Destination::Origin => self.origin(caller)?,
            Destination::Directory(dir) if !record.is_dir() => [&dir[..], &record.name].join(&b'/'),
            Destination::Path(path) | Destination::Directory(path) => path.clone(),
        };
        let (top, inside) = split(&asked)?;
        if top != top::ACTIVE || inside.is_empty() && !record.is_dir() {
            return Err(Error::invalid(format!(
                "cannot restore to {}: give a path below /active",
                String::from_utf8_lossy(&asked)
            )));
        }
        Ok(in_active(&inside.join(&b'/')))
    }
}

/// Notes that the disk is about to point to blocks below `root`, which is none of its own archives. The note
/// becomes durable no later than those pointers.
pub fn rely_on(engine: &Engine, root: Score) -> Result<()> {
    // Without a witness, the disk would accept a Venti that has only its archives.
    let mut out = engine.check_venti()?.writer();
    let witness = crate::reliance::write_witness(engine, &mut *out, &[(root, BlockType::ROOT)])?;
    engine.update_state(|state| state.witness = Some(witness));
    Ok(())
}
