//! The versions of one path, told apart by their pointers and scores. No content is read.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use vacfs::error::{Errno, Error, Result};
use vacfs::format::{DirContext, Kind, Time};
use ventistore::Score;

use super::Fs;
use super::past::names;

/// Archives are searched side by side, to overlap the round trips to Venti.
const THREADS: usize = 16;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Version {
    /// Where it was first seen, from the mount's root.
    pub path: Vec<u8>,
    /// When that snapshot or archive was taken.
    pub time: i64,
    pub modified: i64,
    pub size: u64,
    pub is_dir: bool,
    /// Whether `/active` has this version now.
    pub current: bool,
}

/// Two files that share a mark of either kind have the same content.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Mark {
    Blocks(Kind, u64, [Option<Score>; 2]),
    /// Key, size and times. Eviction and archiving change pointers, but never these.
    Unchanged(u64, u64, Time, Time),
}

impl Fs {
    fn sight(
        &self,
        tree: &[u8],
        time: i64,
        wanted: &[&[u8]],
    ) -> Result<Option<(Version, Vec<Mark>)>> {
        // The snapshot may have been dropped meanwhile.
        let Ok(frozen) = self.freeze(tree) else { return Ok(None) };
        let origin = frozen.origin();
        let Some(inside) = wanted.strip_prefix(&names(&origin)[..]) else { return Ok(None) };
        let mut item = frozen.top.clone();
        let mut place = DirContext::top(&frozen.top)?;
        let mut key = 0;
        for (at, name) in inside.iter().enumerate() {
            if !item.record.is_dir() {
                return Ok(None);
            } else if at > 0 {
                place = place.enter(&item)?;
            }
            let Some(record) = place.dir.find_record(&*self.source, name)? else { return Ok(None) };
            key = place.key(&record).0;
            item = self.reader.load(&place, record)?;
        }
        let record = &item.record;
        let is_dir = item.record.is_dir();
        let size = if is_dir { 0 } else { item.data().size };
        let score = |at: usize| {
            item.streams[at]
                .map(|stream| self.disk().score_of(stream.score).unwrap_or(stream.score))
        };
        let mut marks = vec![Mark::Blocks(record.kind, size, [score(0), score(1)])];
        marks.extend((record.unix && !is_dir).then_some(Mark::Unchanged(
            key,
            size,
            record.mtime,
            record.ctime,
        )));
        let path = [&[tree], inside].concat().join(&b'/');
        let current = frozen.info.is_none();
        Ok(Some((
            Version { path, time, modified: record.mtime.secs, size, is_dir, current },
            marks,
        )))
    }

    /// Each distinct version of `path`, oldest first, and what could not be searched.
    pub fn history(&self, path: &[u8]) -> Result<(Vec<Version>, Vec<String>)> {
        let origin = self.freeze(path)?.origin();
        let wanted = names(&origin);
        let mut trees: Vec<_> =
            self.listings()?.into_iter().map(|listing| (listing.path, listing.time)).collect();
        trees.push((b"/active".into(), self.clock.now().secs));
        let search = |trees: &[(Vec<u8>, i64)]| -> Vec<_> {
            trees
                .iter()
                .map(|(tree, time)| {
                    self.sight(tree, *time, &wanted).map_err(|error| error.at(tree))
                })
                .collect()
        };
        let sightings: Vec<_> = std::thread::scope(|scope| {
            let parts = trees.chunks(trees.len().div_ceil(THREADS));
            let threads: Vec<_> = parts.map(|part| scope.spawn(|| search(part))).collect();
            threads
                .into_iter()
                .flat_map(|thread| thread.join().unwrap_or(vec![Err(Errno::EIO.into())]))
                .collect()
        });

        let mut versions = Vec::<Version>::new();
        let mut known = HashMap::new();
        let mut failures = Vec::new();
        for sighting in sightings.into_iter().filter_map(Result::transpose) {
            match sighting {
                Ok((version, marks)) => {
                    let at = marks
                        .iter()
                        .find_map(|mark| known.get(mark).copied())
                        .unwrap_or(versions.len());
                    known.extend(marks.into_iter().map(|mark| (mark, at)));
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
}
