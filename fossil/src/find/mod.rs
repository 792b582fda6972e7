//! Searching the present and all of the past by name.
//!
//! Only the newest tree is walked whole. Each other is compared with the one after it, and gives the names that
//! the later one lacks. What the two share is passed over, so the past costs what changed in it.

mod pattern;

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use vacfs::format::{Dir, Kind, Record};

use self::pattern::{Pattern, fold};
use crate::compare::{Comparer, Links};
use crate::engine::Engine;
use crate::error::{Errno, Error, Result};
use crate::frozen::Frozen;
use crate::history::present;
use crate::live::pins::join;
use crate::path::{in_active, names};
use crate::rights::{Caller, denied};
use crate::timeline::{Moment, moments};
use crate::walk::Located;

/// Trees are compared side by side, to overlap the round trips to Venti.
const THREADS: usize = 8;

/// How much of a directory is searched.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Depth {
    /// All below it. The results are sorted by path.
    #[default]
    Tree,
    /// Its own names. The results are sorted as a file manager does, with directories first.
    Names,
}

/// Which of the matches are wanted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Wanted {
    /// All.
    #[default]
    All,
    /// Those that are gone.
    Deleted,
    /// Those that are still there.
    Existing,
}

/// What to look for. Paths are from the mount's root.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Search {
    /// A glob, or else part of a name in any letter case.
    pub pattern: Vec<u8>,
    /// The directory to look in, by any of its paths, past or present.
    pub path: Vec<u8>,
    /// How far below it.
    pub depth: Depth,
    /// The snapshot or archive to take for the present. Later ones are then left out.
    pub until: Option<Vec<u8>>,
    /// Which matches count.
    pub wanted: Wanted,
    /// How many of those to pass over.
    pub skip: usize,
    /// How many to return at most.
    pub limit: Option<usize>,
}

/// The type of a file, as far as listings tell types apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FileKind {
    /// A plain file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A pipe, a socket or a device.
    Special,
}

/// A path that matches, as it was last seen.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Found {
    /// In `/active`, from the mount's root.
    pub path: Vec<u8>,
    /// Where it was last seen, from the mount's root.
    pub copy: Vec<u8>,
    /// When that was.
    pub seen: i64,
    /// Whether it is gone.
    pub deleted: bool,
    /// Its type.
    pub kind: FileKind,
    /// In bytes; 0 for a directory.
    pub size: u64,
    /// Its time of modification.
    pub modified: i64,
}

/// The answer to a [`Search`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Matches {
    /// The part that was asked for.
    pub found: Vec<Found>,
    /// How many matches are still there, wanted or not.
    pub existing: usize,
    /// How many are gone, wanted or not.
    pub deleted: usize,
    /// What could not be searched.
    pub failures: Vec<String>,
}

/// A match in one tree.
struct Sighting {
    /// The tree's position, from the newest.
    tree: usize,
    kind: FileKind,
    size: u64,
    modified: i64,
}

/// Where the search of one tree starts.
struct Start {
    /// Within `/active`.
    path: Vec<u8>,
    dir: Located,
}

struct Finder<'a> {
    engine: &'a Engine,
    caller: &'a Caller,
    search: &'a Search,
    pattern: Pattern,
    /// The directory to look in, within `/active`.
    scope: Vec<u8>,
    /// Newest first.
    trees: Vec<(Moment, Frozen<'a>)>,
    /// The directories that are known to have no match below them, under whatever name they turn up again.
    without_match: Mutex<HashSet<Dir>>,
}

/// The search of one tree.
struct Pass<'a> {
    finder: &'a Finder<'a>,
    tree: usize,
    sightings: Vec<(Vec<u8>, Sighting)>,
    failures: Vec<String>,
}

pub fn find(engine: &Engine, caller: &Caller, search: &Search) -> Result<Matches> {
    let scope = caller.origin(&Frozen::new(engine, &search.path)?, &search.path)?;
    let mut all = moments(engine, caller)?;
    all.push(present(engine));
    if let Some(until) = &search.until {
        let at = all.iter().position(|moment| moment.path == *until);
        all.truncate(at.ok_or_else(|| Error::from(Errno::ENOENT).at(until))? + 1);
    }
    let mut trees = Vec::new();
    for moment in all.into_iter().rev() {
        match Frozen::new(engine, &moment.path) {
            Ok(frozen) => trees.push((moment, frozen)),
            // It has been dropped meanwhile.
            Err(Error::Invalid(_)) if !trees.is_empty() => {}
            Err(error) => return Err(error),
        }
    }
    let pattern = Pattern::new(&search.pattern);
    let without_match = Mutex::default();
    Finder { engine, caller, search, pattern, scope, trees, without_match }.run()
}

impl Finder<'_> {
    fn run(&self) -> Result<Matches> {
        let next = AtomicUsize::new(0);
        let passes = Mutex::new(Vec::new());
        std::thread::scope(|scope| {
            for _ in 0..THREADS.min(self.trees.len()) {
                scope.spawn(|| {
                    let tree = || Some(next.fetch_add(1, Ordering::Relaxed));
                    for tree in std::iter::from_fn(tree).take_while(|&at| at < self.trees.len()) {
                        let mut pass = Pass {
                            finder: self,
                            tree,
                            sightings: Vec::new(),
                            failures: Vec::new(),
                        };
                        let outcome = pass.run();
                        passes.lock().push((pass, outcome));
                    }
                });
            }
        });
        let mut passes = passes.into_inner();
        passes.sort_by_key(|(pass, _)| pass.tree);

        let mut latest = HashMap::new();
        let mut failures = Vec::new();
        let mut is_known = false;
        let mut is_denied = false;
        for (pass, outcome) in passes {
            failures.extend(pass.failures);
            for (path, sighting) in pass.sightings {
                latest.entry(path).or_insert(sighting);
            }
            match outcome {
                Ok(()) => is_known = true,
                Err(Error::Errno(Errno::EACCES)) => is_denied = true,
                Err(Error::Errno(Errno::ENOENT | Errno::ENOTDIR)) => {}
                Err(error) => failures.push(error.at(&self.trees[pass.tree].0.path).to_string()),
            }
        }
        failures.dedup();
        if !is_known && failures.is_empty() {
            let scope = in_active(&self.scope);
            let shown = String::from_utf8_lossy(&scope);
            let unknown = || Error::invalid(format!("{shown} is no directory, and never was one"));
            return Err(if is_denied { denied(&scope) } else { unknown() });
        }
        Ok(self.answer(latest.into_iter().collect(), failures))
    }

    fn answer(&self, mut all: Vec<(Vec<u8>, Sighting)>, failures: Vec<String>) -> Matches {
        let existing = all.iter().filter(|(_, sighting)| sighting.tree == 0).count();
        let deleted = all.len() - existing;
        all.retain(|(_, sighting)| match self.search.wanted {
            Wanted::All => true,
            Wanted::Deleted => sighting.tree > 0,
            Wanted::Existing => sighting.tree == 0,
        });
        all.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        if self.search.depth == Depth::Names {
            all.sort_by_cached_key(|(path, one)| (one.kind != FileKind::Directory, fold(path)));
        }
        let found = |(path, sighting): (Vec<u8>, Sighting)| {
            let Sighting { tree, kind, size, modified } = sighting;
            let moment = &self.trees[tree].0;
            let copy = moment.path_of(&path).unwrap_or_default();
            let path = in_active(&path);
            Found { path, copy, seen: moment.time, deleted: tree > 0, kind, size, modified }
        };
        let page =
            all.into_iter().skip(self.search.skip).take(self.search.limit.unwrap_or(usize::MAX));
        Matches { found: page.map(found).collect(), existing, deleted, failures }
    }

    fn start(&self, tree: usize) -> Result<Start> {
        let (moment, frozen) = &self.trees[tree];
        let is_below = self.search.depth == Depth::Tree
            && names(&moment.origin).starts_with(&names(&self.scope));
        let (path, inside) = match moment.inside(&self.scope) {
            Some(inside) => (self.scope.clone(), inside.join(&b'/')),
            None if is_below => (moment.origin.clone(), Vec::new()),
            None => return Err(Errno::ENOENT.into()),
        };
        let dir = self.caller.find(self.engine, &frozen.top, &inside)?;
        dir.item.dir()?;
        match self.caller.may_read(self.engine, &dir.item)? {
            true => Ok(Start { path, dir }),
            false => Err(Errno::EACCES.into()),
        }
    }

    /// What `record` names in `dir`, if that is a directory which the caller may read.
    fn enter(&self, dir: &Located, record: Record) -> Result<Option<Located>> {
        if !record.is_dir() {
            return Ok(None);
        }
        let inner = Located::load(self.engine, &dir.context, record)?;
        Ok(self.caller.may_read(self.engine, &inner.item)?.then_some(inner))
    }
}

impl Pass<'_> {
    fn run(&mut self) -> Result<()> {
        let finder = self.finder;
        let Start { path, dir } = finder.start(self.tree)?;
        let origin = |tree: usize| &finder.trees[tree].0.origin;
        let later = (0..self.tree).rev().find(|&later| origin(later) == origin(self.tree));
        let later = later.and_then(|later| finder.start(later).ok());
        self.directory(&path, &dir, later.as_ref().map(|start| &start.dir));
        Ok(())
    }

    /// Notes the matches in and below `dir` that `later` lacks.
    fn directory(&mut self, path: &[u8], dir: &Located, later: Option<&Located>) {
        let finder = self.finder;
        if finder.without_match.lock().contains(&dir.context.dir) {
            return;
        }
        let before = (self.sightings.len(), self.failures.len());
        let comparer = Comparer(finder.engine);
        let compared = comparer.names([Some(dir), later], Links::Ignored, &mut |_, [old, new]| {
            if let Some(old) = old {
                self.name(path, dir, old, later.zip(new));
            }
            Ok(())
        });
        match compared {
            // The fault may be in the later tree.
            Err(error) if error.is_damage() && later.is_some() => self.directory(path, dir, None),
            Err(error) => self.fail(path, error),
            Ok(()) if later.is_some() || finder.pattern.spans_directories() => {}
            Ok(()) if before == (self.sightings.len(), self.failures.len()) => {
                finder.without_match.lock().insert(dir.context.dir);
            }
            Ok(()) => {}
        }
    }

    fn name(
        &mut self,
        above: &[u8],
        dir: &Located,
        record: Record,
        later: Option<(&Located, Record)>,
    ) {
        let finder = self.finder;
        let is_new_match = later.is_none() && finder.pattern.matches(above, &record.name);
        let goes_on = record.is_dir() && finder.search.depth == Depth::Tree;
        if !is_new_match && !goes_on {
            return;
        }
        let path = join(above, &record.name);
        if is_new_match {
            match self.sighting(dir, record.clone()) {
                Ok(sighting) => self.sightings.push((path.clone(), sighting)),
                Err(error) => return self.fail(&path, error),
            }
        }
        if goes_on {
            let later = later.and_then(|(dir, record)| finder.enter(dir, record).ok()?);
            match finder.enter(dir, record) {
                Ok(Some(inner)) => crate::deeper(|| self.directory(&path, &inner, later.as_ref())),
                Ok(None) => {}
                Err(error) => self.fail(&path, error),
            }
        }
    }

    fn sighting(&self, dir: &Located, record: Record) -> Result<Sighting> {
        let item = self.finder.engine.reader.load(&dir.context, record)?;
        let (kind, size) = match item.record.kind {
            Kind::File => (FileKind::File, item.data().size),
            Kind::Symlink => (FileKind::Symlink, item.data().size),
            Kind::Directory => (FileKind::Directory, 0),
            _ => (FileKind::Special, 0),
        };
        Ok(Sighting { tree: self.tree, kind, size, modified: item.record.mtime.secs })
    }

    fn fail(&mut self, path: &[u8], error: Error) {
        let path = self.finder.trees[self.tree].0.path_of(path).unwrap_or_default();
        self.failures.push(error.at(&path).to_string());
    }
}
