//! The snapshots and archives as moments in time, and the names that people give them.
//!
//! A name is the end of a snapshot's path, as in `/snapshot/2026/0131/1500-before-upgrade`. So it needs no place
//! in any format, and the snapshot is where globs over the dates expect it.

use serde::{Deserialize, Serialize};
use vacfs::format::record::is_valid_name;
use vacfs::volume::Ino;

use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::live::catalog::Snapshot;
use crate::live::top;
use crate::path::names;
use crate::rights::Caller;
use crate::snapshots::usual_path;

/// What stands for the newest snapshot, or the newest archive.
pub const LATEST: &[u8] = b"latest";
const MAX_NAME: usize = 200;

/// A snapshot or an archive.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Moment {
    /// From the mount's root.
    pub path: Vec<u8>,
    /// When it was taken, in seconds since 1970.
    pub time: i64,
    /// Whether it is under `/archive`.
    pub archive: bool,
    /// The directory of `/active` that it was taken of. Empty for all of it.
    pub origin: Vec<u8>,
    /// The name that it was given.
    pub name: Option<Vec<u8>>,
}

/// Which moment is meant.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum When {
    /// The newest that has the path in question.
    Latest,
    /// The newest that was taken at or before this time.
    Time(i64),
    /// The one with this name, or with this path below `/snapshot` or `/archive`.
    Name(Vec<u8>),
}

impl Moment {
    /// The names from the top down to `wanted`, a path within `/active`. `None` if that lies outside the tree.
    pub fn inside<'a>(&self, wanted: &'a [u8]) -> Option<Vec<&'a [u8]>> {
        let origin = names(&self.origin);
        let mut wanted = names(wanted);
        wanted.starts_with(&origin).then(|| wanted.split_off(origin.len()))
    }

    /// The path from the mount's root of its copy of `wanted`, which need not exist.
    pub fn path_of(&self, wanted: &[u8]) -> Option<Vec<u8>> {
        Some([vec![&self.path[..]], self.inside(wanted)?].concat().join(&b'/'))
    }

    pub(crate) fn is_called(&self, name: &[u8]) -> bool {
        let path = names(&self.path);
        self.name.as_deref() == Some(name) || path == names(name) || path[1..] == names(name)
    }
}

/// The name in the last part of a snapshot's path.
pub fn name_in(last: &[u8]) -> Option<&[u8]> {
    let (digits, rest) = last.split_at_checked(4)?;
    let dated = digits.iter().all(u8::is_ascii_digit);
    rest.strip_prefix(b"-").filter(|name| dated && check_name(name).is_ok())
}

/// The name of a snapshot that lies where the dates do.
pub fn name_of(snapshot: &Snapshot) -> Option<&[u8]> {
    name_in(&snapshot.item.record.name).filter(|_| !snapshot.above.is_empty())
}

fn check_name(name: &[u8]) -> Result<()> {
    let why = if !is_valid_name(name) || name.len() > MAX_NAME {
        "it must have no slash, and 1 to 200 bytes"
    } else if name == LATEST || name.iter().all(u8::is_ascii_digit) {
        "it would be taken for a time"
    } else {
        return Ok(());
    };
    Err(Error::invalid(format!("{:?} cannot be a name: {why}", String::from_utf8_lossy(name))))
}

/// All moments that the caller may know of, oldest first.
pub fn moments(engine: &Engine, caller: &Caller) -> Result<Vec<Moment>> {
    let mut all = [engine.list(top::ARCHIVE)?, engine.list(top::SNAPSHOT)?].concat();
    all.retain(|one| caller.may_know_origin(&one.item.record, &one.info.origin));
    all.sort_by_key(|one| (one.info.time, one.qid()));
    let moment = |one: Snapshot| Moment {
        path: one.path(),
        time: one.info.time,
        archive: one.top == top::ARCHIVE,
        name: name_of(&one).map(<[u8]>::to_vec),
        origin: one.info.origin,
    };
    Ok(all.into_iter().map(moment).collect())
}

/// The path for a new snapshot below `top` that is to have `name`.
pub fn named_path(engine: &Engine, top: Ino, name: &[u8]) -> Result<Vec<u8>> {
    check_name(name)?;
    if let Some(holder) = moments(engine, &Caller::Owner)?.iter().find(|one| one.is_called(name)) {
        let [name, path] = [name, &holder.path].map(String::from_utf8_lossy);
        let or_drop = if holder.archive { "" } else { ", or drop that with `snapclean --only`" };
        return Err(Error::invalid(format!("{path} is called {name}; give another name{or_drop}")));
    }
    Ok([&usual_path(engine, top, engine.clock.now().secs), &b"-"[..], name].concat())
}
