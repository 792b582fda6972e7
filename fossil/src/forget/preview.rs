//! Saying what would be forgotten, and what else has the same files.

use std::collections::BTreeSet;

use hashbrown::{HashMap, HashSet};
use serde::{Deserialize, Serialize};
use vacfs::format::{Dir, Kind, Qid};
use vacfs::text::escape;
use ventistore::builder::Builder;
use ventistore::entry::Entry;
use ventistore::{BlockType, Score, Writer, tree};

use super::target::{Fate, ForgetTarget, Selected};
use crate::access::Access;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::frozen::{self, Frozen};
use crate::ignore::{Filter, if_exists};
use crate::live::pins::join;
use crate::live::top;
use crate::path::in_active;
use crate::walk::Located;

/// Whether a path that is forgotten is still in `/active`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum InActive {
    /// It is not.
    #[default]
    No,
    /// It is, and the next archive will have it.
    Archived,
    /// It is, but it is left out of archives.
    LeftOut,
}

/// What forgetting would do. Paths are from the mount's root.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ForgetPreview {
    /// The archives and snapshots that go.
    pub dropped: Vec<Vec<u8>>,
    /// Those that lose the path.
    pub changed: Vec<Vec<u8>>,
    /// Whether the newest archive is among those that go.
    pub drops_newest: bool,
    /// How many different versions of files are at or below the path.
    pub files: u64,
    /// Their bytes.
    pub size: u64,
    /// Whether the path is still in `/active`.
    pub in_active: InActive,
    /// Other paths that have, or had, one of those files, or the same content. Each is named as in `/active`.
    pub copies: Vec<Vec<u8>>,
    /// What could not be searched for such paths.
    pub failures: Vec<String>,
}

/// Computes scores, and stores nothing.
struct Hasher;

impl Writer for Hasher {
    fn write(&mut self, _: BlockType, data: &[u8]) -> ventistore::Result<Score> {
        Ok(Score::of(data))
    }

    fn sync(&mut self) -> ventistore::Result<()> {
        Ok(())
    }
}

/// Finds the files that are to be forgotten, and then others like them.
struct Search<'a> {
    engine: &'a Engine,
    /// The keys of the files, and their versions by size.
    keys: HashSet<Qid>,
    versions: HashMap<u64, Vec<Entry>>,
    /// The scores of the contents that have been needed, by their pointers.
    scores: HashMap<Score, Score>,
    /// The directories that have been searched, each with its path and its link table.
    searched: HashSet<(u64, Dir, Option<Dir>)>,
    failures: Vec<String>,
}

impl Search<'_> {
    /// The score that the content has, or would have, in Venti.
    fn score(&mut self, data: &Entry) -> Result<Score> {
        let known = self.engine.disk().score_of(data.score);
        if let Some(score) = known.or(self.scores.get(&data.score).copied()) {
            return Ok(score);
        }
        let blocks = &*self.engine.source;
        let mut builder = Builder::new(*data);
        let mut next = 0;
        while let Some(leaf) = tree::next_data(blocks, data, next)? {
            builder.skip_to(&mut Hasher, leaf)?;
            let bytes = tree::read(blocks, data, leaf * u64::from(data.dsize), data.dsize.into())?;
            builder.push(&mut Hasher, &bytes)?;
            next = leaf + 1;
        }
        let score = builder.finish(&mut Hasher, data.size)?.score;
        self.scores.insert(data.score, score);
        Ok(score)
    }

    /// Calls `visit` for each file at or below `at` that has not been met at the same path before. Damage is noted.
    fn files(
        &mut self,
        path: &[u8],
        at: &Located,
        visit: &mut impl FnMut(&mut Self, &[u8], &Located) -> Result<()>,
    ) -> Result<()> {
        let engine = self.engine;
        let dir = at.context.dir;
        let links = at.context.links.filter(|_| at.item.record.special_below > 0);
        let mut search = |this: &mut Self| {
            if !at.item.record.is_dir() {
                return visit(this, path, at);
            }
            if !this.searched.insert((xxhash_rust::xxh3::xxh3_64(path), dir, links)) {
                return Ok(());
            }
            for record in engine.reader.index(&dir)?.records(&*engine.source, &dir) {
                let child = Located::load(engine, &at.context, record?)?;
                crate::deeper(|| this.files(&join(path, &child.item.record.name), &child, visit))?;
            }
            Ok::<_, Error>(())
        };
        match search(self) {
            Err(error) if error.is_damage() => {
                self.failures.push(error.at(&in_active(path)).to_string());
                Ok(())
            }
            other => other,
        }
    }

    fn note(&mut self, file: &Located) -> Result<()> {
        let data = file.item.data();
        self.keys.insert(file.context.key(&file.item.record));
        let score = self.engine.disk().score_of(data.score).unwrap_or(data.score);
        let versions = self.versions.entry(data.size).or_default();
        if !versions.iter().any(|other| other.score == score) {
            versions.push(Entry { score, ..data });
        }
        Ok(())
    }

    /// The scores of the versions, by size. Only the sizes that another file has are worked out.
    fn is_like(
        &mut self,
        file: &Located,
        by_size: &mut HashMap<u64, HashSet<Score>>,
    ) -> Result<bool> {
        let data = file.item.data();
        if self.keys.contains(&file.context.key(&file.item.record)) {
            return Ok(true);
        }
        if file.item.record.kind != Kind::File
            || data.size == 0
            || !self.versions.contains_key(&data.size)
        {
            return Ok(false);
        }
        if !by_size.contains_key(&data.size) {
            let versions = self.versions[&data.size].clone();
            by_size.insert(
                data.size,
                versions.iter().map(|data| self.score(data)).collect::<Result<_>>()?,
            );
        }
        Ok(by_size[&data.size].contains(&self.score(&data)?))
    }
}

/// Whether `path` is in the tree `active`, and whether it is left out of archives there.
pub fn in_active_tree(engine: &Engine, active: &Frozen, path: &[u8]) -> Result<InActive> {
    if if_exists(Located::find(engine, &active.top, path))?.is_none() {
        return Ok(InActive::No);
    }
    let left_out = Filter::along(engine, &active.top, path)?.left_out.is_some();
    Ok(if left_out { InActive::LeftOut } else { InActive::Archived })
}

/// Says what [`super::Forgetter::forget`] would do, and changes nothing.
pub fn preview(engine: &Engine, target: &ForgetTarget) -> Result<ForgetPreview> {
    let _history = engine.history.read();
    let selected = target.select(engine)?;
    let (listed, _pins) = frozen::pinned(engine, &[top::ARCHIVE, top::SNAPSHOT])?;
    let newest = listed
        .iter()
        .rfind(|one| one.top == top::ARCHIVE && !one.info.pending)
        .map(|one| one.qid());
    let mut preview = ForgetPreview::default();
    let mut search = Search {
        engine,
        keys: HashSet::new(),
        versions: HashMap::new(),
        scores: HashMap::new(),
        searched: HashSet::new(),
        failures: Vec::new(),
    };
    let mut note = |search: &mut Search, _: &[u8], file: &Located| search.note(file);
    for snapshot in &listed {
        let origin = &snapshot.info.origin;
        match selected.fate(engine, snapshot)? {
            Fate::Kept => {}
            Fate::Dropped => {
                preview.dropped.push(snapshot.path());
                preview.drops_newest |= newest == Some(snapshot.qid());
                if let Selected::Path(_) = selected {
                    search.files(
                        origin,
                        &Located::find(engine, &snapshot.item, b"")?,
                        &mut note,
                    )?;
                }
            }
            Fate::Loses(inside, found) => {
                preview.changed.push(snapshot.path());
                search.files(&join(origin, &inside), &found, &mut note)?;
            }
        }
    }
    let Selected::Path(path) = &selected else { return Ok(preview) };
    // The root of a queued archive will have all of `/active`, even if the archive is of one directory.
    let (jobs, _job_pins) = frozen::pinned(engine, &[top::QUEUE])?;
    let mut is_queued = false;
    for job in &jobs {
        if let Fate::Loses(inside, found) = selected.fate(engine, job)? {
            is_queued = true;
            search.files(&inside, &found, &mut note)?;
        }
    }
    let active = Frozen::new(engine, b"/active")?;
    preview.in_active = in_active_tree(engine, &active, path)?;
    // The disk may still hold Venti's copy of what was left out only after its archives had gone.
    if preview.dropped.len() + preview.changed.len() == 0
        && !is_queued
        && preview.in_active != InActive::LeftOut
        && !super::archives::any_root_has(engine, path)?
    {
        return Err(Error::invalid(format!(
            "no snapshot or archive has {}; check the path, or run `fossil forget --deleted` to wipe what has only been deleted",
            escape(&in_active(path))
        )));
    }
    for (size, versions) in &search.versions {
        preview.files += versions.len() as u64;
        preview.size = preview.size.saturating_add(size.saturating_mul(versions.len() as u64));
    }

    let mut copies = BTreeSet::new();
    let mut by_size = HashMap::new();
    let below = join(path, b"");
    let mut compare = |search: &mut Search, at: &[u8], file: &Located| {
        if at != path && !at.starts_with(&below) && search.is_like(file, &mut by_size)? {
            copies.insert(in_active(at));
        }
        Ok(())
    };
    let trees =
        listed.iter().map(|one| (&one.info.origin[..], &one.item)).chain([(&b""[..], &active.top)]);
    for (origin, top) in trees {
        let top = Located::find(engine, top, b"")?;
        Access::Copy.scope(|| search.files(origin, &top, &mut compare))?;
    }
    Ok(ForgetPreview { copies: copies.into_iter().collect(), failures: search.failures, ..preview })
}
