//! `fossil diff`: the differences between two trees, path by path.

use serde::{Deserialize, Serialize};
use vacfs::format::{Item, Record};
use ventistore::entry::Entry;
use ventistore::tree;

use crate::compare::{Comparer, Links, alike};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::frozen::Frozen;
use crate::live::pins::join;
use crate::walk::Located;

const PIECE: usize = 1 << 20;

/// How a path differs between two trees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ChangeKind {
    /// Only the later tree has it.
    Added,
    /// Only the earlier tree has it.
    Removed,
    /// Its content or its kind differs.
    Changed,
    /// Only its owner, permissions, time or attributes differ.
    Metadata,
}

/// A line of `fossil diff`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Difference {
    /// From the directories that were compared; `.` for themselves.
    pub path: Vec<u8>,
    /// How it differs.
    pub how: ChangeKind,
    /// Whether it is a directory.
    pub is_dir: bool,
}

struct Differ<'a> {
    engine: &'a Engine,
    found: Vec<Difference>,
}

/// Sorted by path. `to` defaults to the same place in `/active`. Paths are from the mount's root.
pub fn diff(engine: &Engine, from: &[u8], to: Option<&[u8]>) -> Result<Vec<Difference>> {
    let old = Frozen::new(engine, from)?;
    if old.info.is_none() && to.is_none() {
        return Err(Error::invalid(
            "that is in /active itself; name a directory under /snapshot or /archive, or give two",
        ));
    }
    let usual = [&b"/active/"[..], &old.origin()].concat();
    let new = Frozen::new(engine, to.unwrap_or(&usual))?;
    let after = match Located::find(engine, &new.top, &new.inside) {
        Err(Error::Errno(_)) if to.is_none() => None,
        other => Some(other.map_err(|error| error.at(to.unwrap_or(&usual)))?),
    };
    let mut differ = Differ { engine, found: Vec::new() };
    differ.files(b"", Some(old.open(from)?), after)?;
    differ.found.sort();
    Ok(differ.found)
}

impl Differ<'_> {
    fn content_differs(&self, a: &Entry, b: &Entry) -> Result<bool> {
        let blocks = &*self.engine.source;
        let differs = |offset, len| {
            Ok(tree::read(blocks, a, offset, len)? != tree::read(blocks, b, offset, len)?)
        };
        if a.size != b.size {
            return Ok(true);
        } else if alike(a, b) {
            return Comparer(self.engine).any_leaf(a, b, &mut |leaf| {
                differs(leaf.saturating_mul(a.dsize.into()), a.dsize.into())
            });
        }
        let next = |entry: &Entry, from: u64| match vacfs::volume::seek(blocks, entry, from, false)
            .map_err(Error::from)
        {
            Err(Error::Errno(_)) => Ok(entry.size),
            other => other,
        };
        let mut offset = 0;
        while offset < a.size {
            offset = next(a, offset)?.min(next(b, offset)?);
            if differs(offset, PIECE)? {
                return Ok(true);
            }
            offset += PIECE as u64;
        }
        Ok(false)
    }

    fn how(&self, a: &Item, b: &Item) -> Result<Option<ChangeKind>> {
        if a.record.kind != b.record.kind
            || !a.record.is_dir() && self.content_differs(&a.data(), &b.data())?
        {
            return Ok(Some(ChangeKind::Changed));
        }
        // A directory's time is left out, as it only repeats that names came or went.
        let of = |r: &Record| (r.perm, r.uid, r.gid, r.device, (!r.is_dir()).then_some(r.mtime));
        let differs = of(&a.record) != of(&b.record)
            || a.xattrs(&*self.engine.source)? != b.xattrs(&*self.engine.source)?;
        Ok(differs.then_some(ChangeKind::Metadata))
    }

    fn files(&mut self, path: &[u8], a: Option<Located>, b: Option<Located>) -> Result<()> {
        let shown = if path.is_empty() { b"." } else { path };
        let how = match (&a, &b) {
            (None, _) => Some(ChangeKind::Added),
            (_, None) => Some(ChangeKind::Removed),
            (Some(a), Some(b)) => self.how(&a.item, &b.item).map_err(|error| error.at(shown))?,
        };
        let is_dir = b.as_ref().or(a.as_ref()).is_some_and(|side| side.item.record.is_dir());
        self.found.extend(how.map(|how| Difference { path: shown.to_vec(), how, is_dir }));
        let dirs = [&a, &b].map(|side| side.as_ref().filter(|side| side.item.record.is_dir()));
        let engine = self.engine;
        Comparer(engine).names(dirs, Links::ByTable, &mut |name, [a, b]| {
            let path = join(path, name);
            let load = |record: Option<Record>, dir: Option<&Located>| {
                let side = record
                    .zip(dir)
                    .map(|(record, dir)| Located::load(engine, &dir.context, record));
                side.transpose().map_err(|error| error.at(&path))
            };
            crate::deeper(|| self.files(&path, load(a, dirs[0])?, load(b, dirs[1])?))
        })
    }
}
