//! `fossil diff`: the differences between two trees, path by path.

use std::cell::OnceCell;

use serde::{Deserialize, Serialize};
use vacfs::format::{Item, Record};
use ventistore::entry::Entry;
use ventistore::tree;

use crate::compare::{Comparer, Links, alike};
use crate::disk::Epoch;
use crate::engine::Engine;
use crate::error::{Errno, Error, Result};
use crate::frozen::Frozen;
use crate::links::ChangedLinks;
use crate::live::pins::join;
use crate::path::in_active;
use crate::rights::{Caller, denied};
use crate::stamps::{self, Stamp, fingerprint};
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

/// What to compare. Paths are from the mount's root.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DiffRequest {
    /// The earlier file or tree.
    pub from: Vec<u8>,
    /// The later one, if not the same place in `/active`. That place need not exist.
    pub to: Option<Vec<u8>>,
    /// Whether `from` need not exist either.
    pub from_may_lack: bool,
}

/// The answer of `fossil diff`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Comparison {
    /// The later file or tree, from the mount's root.
    pub to: Vec<u8>,
    /// Sorted by path.
    pub differences: Vec<Difference>,
}

struct Differ<'a> {
    engine: &'a Engine,
    caller: &'a Caller,
    /// The epoch of the earlier tree, if that is an archive of which the other is a later version.
    archived_in: Option<Epoch>,
    changed_links: OnceCell<ChangedLinks>,
    found: Vec<Difference>,
}

/// What `frozen` was asked for as `path`, if that exists. The caller must be allowed to read it.
pub fn open_if_there(
    engine: &Engine,
    caller: &Caller,
    frozen: &Frozen,
    path: &[u8],
) -> Result<Option<Located>> {
    match caller.find(engine, &frozen.top, &frozen.inside) {
        Err(Error::Errno(Errno::ENOENT | Errno::ENOTDIR)) => Ok(None),
        Err(error) => Err(error.at(path)),
        Ok(found) if caller.may_read(engine, &found.item)? => Ok(Some(found)),
        Ok(_) => Err(denied(path)),
    }
}

pub fn diff(engine: &Engine, caller: &Caller, request: &DiffRequest) -> Result<Comparison> {
    let DiffRequest { from, to: given, from_may_lack } = request;
    let old = Frozen::new(engine, from)?;
    let to = match given {
        Some(to) => to.clone(),
        None => in_active(&caller.origin(&old, from)?),
    };
    let new = Frozen::new(engine, &to)?;
    let before = open_if_there(engine, caller, &old, from)?;
    let after = open_if_there(engine, caller, &new, &to)?;
    if after.is_none() && (given.is_some() || before.is_none() && *from_may_lack) {
        return Err(Error::from(Errno::ENOENT).at(&to));
    } else if before.is_none() && !from_may_lack {
        return Err(Error::from(Errno::ENOENT).at(from));
    }
    let archived_in = stamps::epoch(engine, &old.top).filter(|&then| new.epoch() >= Some(then));
    Ok(Comparison {
        to,
        differences: Differ { archived_in, ..Differ::new(engine, caller) }.run(before, after)?,
    })
}

/// Sorted by path. What lies in a directory that the caller may not read is left out.
pub fn differences(
    engine: &Engine,
    caller: &Caller,
    before: Option<Located>,
    after: Option<Located>,
) -> Result<Vec<Difference>> {
    Differ::new(engine, caller).run(before, after)
}

impl<'a> Differ<'a> {
    fn new(engine: &'a Engine, caller: &'a Caller) -> Differ<'a> {
        Differ {
            engine,
            caller,
            archived_in: None,
            changed_links: OnceCell::new(),
            found: Vec::new(),
        }
    }

    fn run(mut self, before: Option<Located>, after: Option<Located>) -> Result<Vec<Difference>> {
        self.files(b"", before, after)?;
        self.found.sort();
        Ok(self.found)
    }

    /// Which hard-linked files need a look in two directories. `None` if nothing in them does.
    fn links_to_compare(&self, a: &Located, b: &Located) -> Option<Links> {
        if b.item.record.special_below == 0 || a.context.offset != b.context.offset {
            return Some(Links::ByTable);
        }
        let engine = self.engine;
        let changed = || {
            self.changed_links.get_or_init(|| match self.archived_in {
                Some(epoch) => ChangedLinks::since(engine, b.context.links, epoch),
                None => ChangedLinks::between(engine, [a.context.links, b.context.links]),
            })
        };
        let is_copy = || Stamp::Complete.fits(&a.item, || fingerprint(engine, &b.context));
        match self.archived_in {
            Some(_) if is_copy() && !changed().concerns(engine, b) => None,
            None if !changed().concerns(engine, b) => Some(Links::Ignored),
            _ => Some(Links::ByTable),
        }
    }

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

    fn may_read(&self, item: &Item) -> Result<bool> {
        self.caller.may_read(self.engine, item)
    }

    fn how(&self, a: &Item, b: &Item) -> Result<Option<ChangeKind>> {
        let content_differs = || match self.may_read(a)? && self.may_read(b)? {
            true => self.content_differs(&a.data(), &b.data()),
            false => Ok(a.data().size != b.data().size),
        };
        if a.record.kind != b.record.kind || !a.record.is_dir() && content_differs()? {
            return Ok(Some(ChangeKind::Changed));
        }
        // A directory's time is left out, as it only repeats that names came or went.
        let of = |r: &Record| (r.perm, r.uid, r.gid, r.device, (!r.is_dir()).then_some(r.mtime));
        let xattrs = |item| self.caller.xattrs(self.engine, item);
        let differs = of(&a.record) != of(&b.record) || xattrs(a)? != xattrs(b)?;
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
        for dir in dirs.into_iter().flatten() {
            if !self.may_read(&dir.item)? {
                return Ok(());
            }
        }
        let engine = self.engine;
        let links = match dirs {
            [Some(a), Some(b)] => self.links_to_compare(a, b),
            _ => Some(Links::ByTable),
        };
        let Some(links) = links else { return Ok(()) };
        Comparer(engine).names(dirs, links, &mut |name, [a, b]| {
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
