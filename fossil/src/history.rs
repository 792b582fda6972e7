//! The versions of one path, told apart by their pointers and scores. No content is read.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use vacfs::format::{DirContext, Item, Kind, Time};
use ventistore::Score;

use crate::engine::Engine;
use crate::error::{Errno, Error, Result};
use crate::frozen::Frozen;
use crate::ignore::Filter;
use crate::path::in_active;
use crate::rights::{Caller, SEARCH, denied};
use crate::timeline::{Moment, When, moments};

/// Archives are searched side by side, to overlap the round trips to Venti.
const THREADS: usize = 16;

/// A line of `fossil history`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FileVersion {
    /// Where it was first seen, from the mount's root.
    pub path: Vec<u8>,
    /// When that snapshot or archive was taken.
    pub time: i64,
    /// The file's time of modification.
    pub modified: i64,
    /// In bytes; 0 for a directory.
    pub size: u64,
    /// Whether it is a directory.
    pub is_dir: bool,
    /// Whether `/active` has this version now.
    pub current: bool,
}

/// A path as it was at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PastPath {
    /// The snapshot or archive.
    pub moment: Moment,
    /// The path in it, from the mount's root.
    pub path: Vec<u8>,
    /// What is there, if anything is.
    pub version: Option<FileVersion>,
}

/// Two files that share a fingerprint of any kind count as one version.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Fingerprint {
    Blocks(Kind, u64, [Option<Score>; 2]),
    /// Key, size and times. Eviction and archiving change pointers, but never these.
    Unchanged(u64, u64, Time, Time),
    /// What `stat` shows. It stands in for the blocks if those would tell the caller too much.
    Visible(Kind, u64, Time),
}

/// What one tree has to say of a path.
enum Presence {
    /// Nothing: the tree was taken of another directory, leaves the path out, or has been dropped.
    Unknown,
    Denied,
    Absent,
    Present(FileVersion, Vec<Fingerprint>),
}

/// `/active`, as the moment after all others.
pub fn present(engine: &Engine) -> Moment {
    let time = engine.clock.now().secs;
    Moment { path: in_active(b""), time, archive: false, origin: Vec::new(), name: None }
}

fn look_in(engine: &Engine, caller: &Caller, moment: &Moment, wanted: &[u8]) -> Result<Presence> {
    let Some((inside, path)) = moment.inside(wanted).zip(moment.path_of(wanted)) else {
        return Ok(Presence::Unknown);
    };
    let Ok(frozen) = Frozen::new(engine, &moment.path) else { return Ok(Presence::Unknown) };
    let is_left_out =
        |item: &Item| moment.archive && item.record.no_archive && item.data().size == 0;
    let mut item = frozen.top.clone();
    let mut context = DirContext::top(&frozen.top)?;
    let mut key = 0;
    for (at, name) in inside.iter().enumerate() {
        if !item.record.is_dir() {
            return Ok(Presence::Absent);
        } else if !caller.may(engine, &item, SEARCH)? {
            return Ok(Presence::Denied);
        } else if is_left_out(&item) {
            return Ok(Presence::Unknown);
        } else if at > 0 {
            context = context.enter(&item)?;
        }
        let Some(record) = context.dir.find_record(&*engine.source, name)? else {
            return Ok(Presence::Absent);
        };
        key = context.key(&record).0;
        item = engine.reader.load(&context, record)?;
    }
    if is_left_out(&item) {
        return Ok(Presence::Unknown);
    }
    let record = &item.record;
    let is_dir = item.record.is_dir();
    let size = if is_dir { 0 } else { item.data().size };
    let score = |at: usize| {
        item.streams[at].map(|stream| engine.disk().score_of(stream.score).unwrap_or(stream.score))
    };
    // The blocks of a directory change with all that is below it, however private.
    let is_private = caller.user().is_some() && (is_dir || !caller.may_read(engine, &item)?);
    let mut fingerprints = vec![match is_private {
        true => Fingerprint::Visible(record.kind, size, record.mtime),
        false => Fingerprint::Blocks(record.kind, size, [score(0), score(1)]),
    }];
    fingerprints.extend((record.unix && !is_dir).then_some(Fingerprint::Unchanged(
        key,
        size,
        record.mtime,
        record.ctime,
    )));
    let current = frozen.info.is_none();
    let modified = record.mtime.secs;
    let version = FileVersion { path, time: moment.time, modified, size, is_dir, current };
    Ok(Presence::Present(version, fingerprints))
}

/// Whether `past` is in a snapshot whose rules leave it out of archives. The rules may be private, so only the
/// owner is told.
fn is_ignored(engine: &Engine, caller: &Caller, past: &PastPath) -> Result<bool> {
    if past.moment.archive || past.version.is_none() || caller.user().is_some() {
        return Ok(false);
    }
    let frozen = Frozen::new(engine, &past.path)?;
    Ok(Filter::along(engine, &frozen.top, &frozen.inside)?.left_out.is_some())
}

/// Where `path`, which is in `/active` or in the past, was at the moment `when`.
pub fn locate(engine: &Engine, caller: &Caller, path: &[u8], when: &When) -> Result<PastPath> {
    let wanted = caller.origin(&Frozen::new(engine, path)?, path)?;
    let all = moments(engine, caller)?;
    let is_meant = |moment: &&Moment| match when {
        When::Latest => true,
        When::Time(time) => moment.time <= *time,
        When::Name(name) => moment.is_called(name),
    };
    let mut newest = None;
    for moment in all.iter().rev().filter(is_meant) {
        let Some(path) = moment.path_of(&wanted) else { continue };
        if moment.archive && newest.is_some() && *when != When::Latest {
            continue;
        }
        let presence = look_in(engine, caller, moment, &wanted);
        let version = match presence.map_err(|error| error.at(&moment.path))? {
            Presence::Unknown => continue,
            Presence::Denied if *when == When::Latest => continue,
            Presence::Denied if newest.is_some() => break,
            Presence::Denied => return Err(denied(&path)),
            Presence::Absent => None,
            Presence::Present(version, _) => Some(version),
        };
        let found = PastPath { moment: moment.clone(), path, version };
        match (when, &newest) {
            (When::Latest, _) if found.version.is_none() => {}
            // An archive also lacks what the rules leave out. Only a snapshot can tell that from a deletion.
            (When::Time(_), _) if moment.archive && found.version.is_none() => {}
            (When::Time(_), Some(_)) if !is_ignored(engine, caller, &found)? => break,
            _ => return Ok(found),
        }
        newest.get_or_insert(found);
    }
    newest.ok_or_else(|| {
        let shown = |time: i64| engine.clock.local(time).format("%Y-%m-%d %H:%M:%S");
        let path = String::from_utf8_lossy(&in_active(&wanted)).into_owned();
        Error::invalid(match (when, all.first(), all.iter().rfind(is_meant)) {
            (_, None, _) => {
                "there are no snapshots or archives yet; `fossil snap` takes one".into()
            }
            (When::Time(time), Some(oldest), None) => format!(
                "no snapshot or archive is as old as {}; the oldest is of {}",
                shown(*time),
                shown(oldest.time)
            ),
            (When::Name(name), _, None) => format!(
                "{:?} is neither a time nor the name of a snapshot; `fossil snaps` lists them",
                String::from_utf8_lossy(name)
            ),
            (When::Name(_), _, Some(named)) => {
                format!("{} leaves out {path}", String::from_utf8_lossy(&named.path))
            }
            _ => format!("{path} is in no such snapshot or archive, or in none that you may read"),
        })
    })
}

/// Each distinct version of `path`, oldest first, and what could not be searched.
pub fn history(
    engine: &Engine,
    caller: &Caller,
    path: &[u8],
) -> Result<(Vec<FileVersion>, Vec<String>)> {
    let origin = caller.origin(&Frozen::new(engine, path)?, path)?;
    let mut trees = moments(engine, caller)?;
    trees.push(present(engine));
    let search = |trees: &[Moment]| -> Vec<_> {
        let look = |tree: &Moment| {
            look_in(engine, caller, tree, &origin).map_err(|error| error.at(&tree.path))
        };
        trees.iter().map(look).collect()
    };
    let found: Vec<_> = std::thread::scope(|scope| {
        let parts = trees.chunks(trees.len().div_ceil(THREADS));
        let threads: Vec<_> = parts.map(|part| scope.spawn(|| search(part))).collect();
        threads
            .into_iter()
            .flat_map(|thread| thread.join().unwrap_or(vec![Err(Errno::EIO.into())]))
            .collect()
    });

    let mut versions = Vec::<FileVersion>::new();
    let mut known = HashMap::new();
    let mut failures = Vec::new();
    let mut is_denied = false;
    for one in found {
        match one {
            Ok(Presence::Unknown | Presence::Absent) => {}
            Ok(Presence::Denied) => is_denied = true,
            Ok(Presence::Present(version, fingerprints)) => {
                let at = fingerprints
                    .iter()
                    .find_map(|fingerprint| known.get(fingerprint).copied())
                    .unwrap_or(versions.len());
                known.extend(fingerprints.into_iter().map(|fingerprint| (fingerprint, at)));
                match versions.get_mut(at) {
                    Some(first) => first.current |= version.current,
                    None => versions.push(version),
                }
            }
            Err(error) => failures.push(error.to_string()),
        }
    }
    failures.dedup();
    if versions.is_empty() && failures.is_empty() {
        if is_denied {
            return Err(denied(&in_active(&origin)));
        }
        let origin = String::from_utf8_lossy(&origin);
        return Err(Error::invalid(format!(
            "/active/{origin} is in no snapshot or archive, and does not exist now; `fossil find` searches by name"
        )));
    }
    Ok((versions, failures))
}
