//! The versions of one path, told apart by their pointers and scores. No content is read.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use vacfs::format::{DirContext, Kind, Time};
use ventistore::Score;

use crate::engine::Engine;
use crate::error::{Errno, Error, Result};
use crate::frozen::Frozen;
use crate::path::names;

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

/// Two files that share a fingerprint of either kind have the same content.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Fingerprint {
    Blocks(Kind, u64, [Option<Score>; 2]),
    /// Key, size and times. Eviction and archiving change pointers, but never these.
    Unchanged(u64, u64, Time, Time),
}

fn find_in(
    engine: &Engine,
    tree: &[u8],
    time: i64,
    wanted: &[&[u8]],
) -> Result<Option<(FileVersion, Vec<Fingerprint>)>> {
    // The snapshot may have been dropped meanwhile.
    let Ok(frozen) = Frozen::new(engine, tree) else { return Ok(None) };
    let origin = frozen.origin();
    let Some(inside) = wanted.strip_prefix(&names(&origin)[..]) else { return Ok(None) };
    let mut item = frozen.top.clone();
    let mut context = DirContext::top(&frozen.top)?;
    let mut key = 0;
    for (at, name) in inside.iter().enumerate() {
        if !item.record.is_dir() {
            return Ok(None);
        } else if at > 0 {
            context = context.enter(&item)?;
        }
        let Some(record) = context.dir.find_record(&*engine.source, name)? else { return Ok(None) };
        key = context.key(&record).0;
        item = engine.reader.load(&context, record)?;
    }
    let record = &item.record;
    let is_dir = item.record.is_dir();
    let size = if is_dir { 0 } else { item.data().size };
    let score = |at: usize| {
        item.streams[at].map(|stream| engine.disk().score_of(stream.score).unwrap_or(stream.score))
    };
    let mut fingerprints = vec![Fingerprint::Blocks(record.kind, size, [score(0), score(1)])];
    fingerprints.extend((record.unix && !is_dir).then_some(Fingerprint::Unchanged(
        key,
        size,
        record.mtime,
        record.ctime,
    )));
    let path = [&[tree], inside].concat().join(&b'/');
    let current = frozen.info.is_none();
    Ok(Some((
        FileVersion { path, time, modified: record.mtime.secs, size, is_dir, current },
        fingerprints,
    )))
}

/// Each distinct version of `path`, oldest first, and what could not be searched.
pub fn history(engine: &Engine, path: &[u8]) -> Result<(Vec<FileVersion>, Vec<String>)> {
    let origin = Frozen::new(engine, path)?.origin();
    let wanted = names(&origin);
    let mut trees: Vec<_> = crate::snapshots::listings(engine)?
        .into_iter()
        .map(|listing| (listing.path, listing.time))
        .collect();
    trees.push((b"/active".into(), engine.clock.now().secs));
    let search = |trees: &[(Vec<u8>, i64)]| -> Vec<_> {
        trees
            .iter()
            .map(|(tree, time)| {
                find_in(engine, tree, *time, &wanted).map_err(|error| error.at(tree))
            })
            .collect()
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
    for one in found.into_iter().filter_map(Result::transpose) {
        match one {
            Ok((version, fingerprints)) => {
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
        let origin = String::from_utf8_lossy(&origin);
        return Err(Error::invalid(format!(
            "/active/{origin} is in no snapshot or archive, and does not exist now"
        )));
    }
    Ok((versions, failures))
}
