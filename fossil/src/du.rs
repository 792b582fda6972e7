//! `fossil du`: which paths take the space, now and in the archives.
//!
//! The archives are compared in order, each with the one before. What is new in one is counted for its path, unless
//! the same content has been counted under any path. The sizes are those of the files, before compression.

use std::collections::BTreeMap;

use hashbrown::HashSet;
use serde::{Deserialize, Serialize};
use vacfs::format::Item;
use vacfs::text::escape;
use ventistore::entry::Entry;
use ventistore::{interrupt, tree};

use crate::compare::{Comparer, Links, alike};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::frozen::Frozen;
use crate::ignore::if_exists;
use crate::live::pins::join;
use crate::live::top;
use crate::path::{in_active, names};
use crate::walk::{Located, Next};

/// Which paths get a line.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Breakdown {
    /// Those down to this many levels below the one asked for, each with all below it.
    Depth(usize),
    /// This many of the largest files, at any depth.
    Files(usize),
}

/// A line of `fossil du`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PathUsage {
    /// From the mount's root.
    pub path: Vec<u8>,
    /// Whether files have been counted below it.
    pub is_dir: bool,
    /// Its bytes in `/active`. `None` if it is no longer there.
    pub now: Option<u64>,
    /// The bytes of all its versions in the archives.
    pub archived: u64,
}

/// The answer to `fossil du`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Usage {
    /// All at the path that was asked for.
    pub total: PathUsage,
    /// Its parts, those that take most in the archives first.
    pub parts: Vec<PathUsage>,
    /// What could not be read, and so is not counted.
    pub failures: Vec<String>,
}

/// The bytes of a file that are not holes.
fn stored_size(item: &Item) -> u64 {
    let data = item.data();
    item.record
        .leaves
        .map_or(data.size, |leaves| leaves.saturating_mul(data.dsize.into()).min(data.size))
}

/// Counts what is new in one tree after another.
pub struct Tally<'a> {
    engine: &'a Engine,
    /// Parts of the scores of the contents and directories that have been counted.
    seen: HashSet<u64>,
    /// The version that [`Tally::new_bytes`] was last given.
    previous: Option<Located>,
    failures: Vec<String>,
}

type Count<'a> = &'a mut dyn FnMut(&[u8], u64);

impl<'a> Tally<'a> {
    pub fn new(engine: &'a Engine) -> Tally<'a> {
        Tally { engine, seen: HashSet::new(), previous: None, failures: Vec::new() }
    }

    /// The bytes of the tree under `top` that the one under `before` lacks.
    pub fn between(engine: &Engine, before: Option<&Item>, top: &Item) -> Result<u64> {
        let mut tally = Tally::new(engine);
        tally.previous = before.map(|before| Located::find(engine, before, b"")).transpose()?;
        tally.new_bytes(b"", &Located::find(engine, top, b"")?)
    }

    /// The bytes of `version`, which is at `path`, that earlier versions lack.
    pub fn new_bytes(&mut self, path: &[u8], version: &Located) -> Result<u64> {
        let mut total = 0u64;
        let before = self.previous.replace(version.clone());
        self.compare(path, before.as_ref(), version, &mut |_, bytes| {
            total = total.saturating_add(bytes)
        })?;
        self.failures.pop().map_or(Ok(total), |why| Err(Error::damaged(why)))
    }

    fn is_new(&mut self, stream: &Entry) -> bool {
        self.seen.insert(xxhash_rust::xxh3::xxh3_64(&stream.score.0))
    }

    fn compare(
        &mut self,
        path: &[u8],
        before: Option<&Located>,
        now: &Located,
        count: Count,
    ) -> Result<()> {
        interrupt::check()?;
        let before = before.filter(|before| before.item.record.kind == now.item.record.kind);
        let outcome = if now.item.record.is_dir() {
            crate::deeper(|| self.directory(path, before, now, count))
        } else {
            self.file(before.map(|before| &before.item), &now.item).map(|bytes| count(path, bytes))
        };
        match outcome {
            Err(error) if error.is_damage() => {
                self.failures.push(error.at(&in_active(path)).to_string());
                Ok(())
            }
            other => other,
        }
    }

    fn directory(
        &mut self,
        path: &[u8],
        before: Option<&Located>,
        now: &Located,
        count: Count,
    ) -> Result<()> {
        let engine = self.engine;
        // A directory that has been moved has nothing new.
        if !self.is_new(&now.context.dir.entries) & !self.is_new(&now.context.dir.meta) {
            return Ok(());
        }
        Comparer(engine).names([before, Some(now)], Links::ByTable, &mut |name, [old, new]| {
            let Some(new) = new else { return Ok(()) };
            let old =
                before.zip(old).map(|(dir, record)| Located::load(engine, &dir.context, record));
            let new = Located::load(engine, &now.context, new)?;
            self.compare(&join(path, name), old.transpose()?.as_ref(), &new, count)
        })
    }

    fn file(&mut self, before: Option<&Item>, now: &Item) -> Result<u64> {
        let data = now.data();
        if !self.is_new(&data) {
            return Ok(0);
        }
        let Some(old) = before.map(Item::data).filter(|old| alike(old, &data)) else {
            return Ok(stored_size(now));
        };
        let dsize = u64::from(data.dsize);
        let mut bytes = 0;
        Comparer(self.engine).any_leaf(&old, &data, &mut |leaf| {
            if leaf < data.leaves()
                && !tree::pointer(&*self.engine.source, &data, 0, leaf)?.is_zero()
            {
                bytes += dsize.min(data.size - leaf * dsize);
            }
            Ok(false)
        })?;
        Ok(bytes)
    }
}

/// The lines of a listing.
struct Lines {
    /// How many names the path that was asked for has.
    above: usize,
    breakdown: Breakdown,
    total: PathUsage,
    parts: BTreeMap<Vec<u8>, PathUsage>,
}

impl Lines {
    /// Makes `change` to each line that the file or directory at `path` belongs to.
    fn each(&mut self, path: &[u8], is_dir: bool, change: impl Fn(&mut PathUsage)) {
        let names = names(path);
        let depths = match self.breakdown {
            Breakdown::Depth(depth) => {
                self.above + 1..=names.len().min(self.above.saturating_add(depth))
            }
            Breakdown::Files(_) => names.len() + usize::from(is_dir)..=names.len(),
        };
        change(&mut self.total);
        self.total.is_dir |= is_dir || names.len() > self.above;
        for depth in depths {
            let line = self.parts.entry(names[..depth].join(&b'/')).or_default();
            line.is_dir |= is_dir || depth < names.len();
            change(line);
        }
    }
}

/// What takes the space at and below `path`, which is from the mount's root.
pub fn usage(engine: &Engine, path: &[u8], breakdown: Breakdown) -> Result<Usage> {
    let asked = Frozen::new(engine, path)?.origin();
    let asked_names = names(&asked);
    let mut lines = Lines {
        above: asked_names.len(),
        breakdown,
        total: PathUsage::default(),
        parts: BTreeMap::new(),
    };
    let mut tally = Tally::new(engine);
    let mut found = false;
    let mut previous: BTreeMap<Vec<u8>, Located> = BTreeMap::new();
    for archive in engine.list(top::ARCHIVE)?.iter().filter(|one| !one.info.pending) {
        let origin = names(&archive.info.origin);
        let (at, inside) = match asked_names.strip_prefix(&origin[..]) {
            Some(rest) => (&asked, rest.join(&b'/')),
            None if origin.starts_with(&asked_names) => (&archive.info.origin, Vec::new()),
            None => continue,
        };
        match if_exists(Located::find(engine, &archive.item, &inside)) {
            Ok(None) => {}
            Ok(Some(version)) => {
                found = true;
                tally.compare(at, previous.get(at), &version, &mut |path, bytes| {
                    lines.each(path, false, |line| {
                        line.archived = line.archived.saturating_add(bytes)
                    });
                })?;
                previous.insert(at.clone(), version);
            }
            Err(error) if error.is_damage() => {
                tally.failures.push(error.at(&archive.path()).to_string())
            }
            Err(error) => return Err(error),
        }
    }

    let active = Frozen::new(engine, b"/active")?;
    let present = if_exists(Located::find(engine, &active.top, &asked))?;
    if !found && present.is_none() {
        return Err(Error::invalid(format!(
            "{} is not in /active or in any archive",
            escape(path)
        )));
    }
    let mut links = HashSet::new();
    let walked = present.map(|present| {
        present.walk(engine, &asked, &mut |visit| {
            let is_dir = visit.item.record.is_dir();
            let counts = !is_dir && visit.link.is_none_or(|key| links.insert(key));
            let bytes = if counts { stored_size(visit.item) } else { 0 };
            lines.each(visit.path, is_dir, |line| {
                line.now = Some(line.now.unwrap_or(0).saturating_add(bytes))
            });
            Ok(Next::Enter)
        })
    });
    match walked.transpose() {
        Err(error) if error.is_damage() => tally.failures.push(error.at(path).to_string()),
        other => drop(other?),
    }

    let named = |(path, line): (Vec<u8>, PathUsage)| PathUsage { path: in_active(&path), ..line };
    let mut parts: Vec<PathUsage> = lines.parts.into_iter().map(named).collect();
    parts.sort_by_key(|line| std::cmp::Reverse((line.archived, line.now)));
    if let Breakdown::Files(most) = breakdown {
        parts.truncate(most);
    }
    Ok(Usage { total: named((asked, lines.total)), parts, failures: tally.failures })
}
