//! The differences between two trees. Blocks with equal pointers or scores are not looked into, so the
//! cost follows the change, even within one large directory.

use std::collections::{BTreeSet, HashMap};

use serde::{Deserialize, Serialize};
use vacfs::format::metablock::MetaBlock;
use vacfs::format::{Dir, DirContext, Item, Record};
use ventistore::entry::Entry;
use ventistore::{Score, tree};

use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::frozen::Frozen;

/// With more changed blocks than this, a directory's names are matched through its index.
const FEW: usize = 256;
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

/// A file, and the place inside it if it is a directory.
type Side = (Item, DirContext);
/// The records of one name, before and after.
type Pair = [Option<Record>; 2];
/// Takes a leaf's number, and says whether to stop.
type Visit<'a> = &'a mut dyn FnMut(u64) -> Result<bool>;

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
    let after = match engine.reader.walk(&new.top, &new.inside).map_err(Error::from) {
        Err(Error::Errno(_)) if to.is_none() => None,
        other => Some(other.map_err(|error| error.at(to.unwrap_or(&usual)))?),
    };
    let mut differ = Differ { engine, found: Vec::new() };
    differ.files(b"", Some(old.open(from)?), after)?;
    differ.found.sort();
    Ok(differ.found)
}

fn alike(a: &Entry, b: &Entry) -> bool {
    (a.dsize, a.fanout()) == (b.dsize, b.fanout())
}

impl Differ<'_> {
    fn same(&self, a: Score, b: Score) -> bool {
        let disk = self.engine.disk();
        a == b || disk.score_of(a).is_some_and(|score| disk.score_of(b) == Some(score))
    }

    fn same_stream(&self, a: &Entry, b: &Entry) -> bool {
        Entry { score: b.score, ..*a } == *b && self.same(a.score, b.score)
    }

    /// Visits each leaf that two streams of one shape may differ in. True if `visit` stopped it.
    fn any_leaf(&self, a: &Entry, b: &Entry, visit: Visit) -> Result<bool> {
        let blocks = &*self.engine.source;
        let level = a.depth.min(b.depth);
        let mut from = 0;
        if self.same_stream(a, b) {
            return Ok(false);
        }
        let next = |from| {
            Ok::<_, Error>(
                tree::next_data(blocks, a, from)?
                    .into_iter()
                    .chain(tree::next_data(blocks, b, from)?)
                    .min(),
            )
        };
        while let Some(leaf) = next(from)? {
            let first = leaf - leaf % a.span(level);
            let scores =
                [tree::pointer(blocks, a, level, first)?, tree::pointer(blocks, b, level, first)?];
            if self.any_leaf_under(a, scores, level, first, visit)? {
                return Ok(true);
            }
            from = first.saturating_add(a.span(level));
        }
        Ok(false)
    }

    fn any_leaf_under(
        &self,
        shape: &Entry,
        [a, b]: [Score; 2],
        level: u8,
        first: u64,
        visit: Visit,
    ) -> Result<bool> {
        if self.same(a, b) {
            return Ok(false);
        } else if level == 0 {
            return visit(first);
        }
        let read = |score| tree::block(&*self.engine.source, shape, level, score);
        let blocks = [read(a)?, read(b)?];
        for index in 0..shape.fanout() {
            let start = first.saturating_add(index.saturating_mul(shape.span(level - 1)));
            let children = blocks.each_ref().map(|block| tree::child(block, index));
            if self.any_leaf_under(shape, children, level - 1, start, visit)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The leaves that two streams may differ in, if they are few.
    fn changed_leaves(&self, a: &Entry, b: &Entry) -> Result<Option<BTreeSet<u64>>> {
        let mut leaves = BTreeSet::new();
        let many = !alike(a, b)
            || self.any_leaf(a, b, &mut |leaf| Ok(leaves.insert(leaf) && leaves.len() > FEW))?;
        Ok((!many).then_some(leaves))
    }

    fn content_differs(&self, a: &Entry, b: &Entry) -> Result<bool> {
        let blocks = &*self.engine.source;
        let differs = |offset, len| {
            Ok(tree::read(blocks, a, offset, len)? != tree::read(blocks, b, offset, len)?)
        };
        if a.size != b.size {
            return Ok(true);
        } else if alike(a, b) {
            return self.any_leaf(a, b, &mut |leaf| {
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

    fn files(&mut self, path: &[u8], a: Option<Side>, b: Option<Side>) -> Result<()> {
        let shown = if path.is_empty() { b"." } else { path };
        let how = match (&a, &b) {
            (None, _) => Some(ChangeKind::Added),
            (_, None) => Some(ChangeKind::Removed),
            (Some(a), Some(b)) => self.how(&a.0, &b.0).map_err(|error| error.at(shown))?,
        };
        let is_dir = b.as_ref().or(a.as_ref()).is_some_and(|side| side.0.record.is_dir());
        self.found.extend(how.map(|how| Difference { path: shown.to_vec(), how, is_dir }));
        let marked = [&a, &b].into_iter().flatten().any(|side| side.0.record.special_below > 0);
        match [a, b].map(|side| side.filter(|side| side.0.record.is_dir()).map(|side| side.1)) {
            [None, None] => Ok(()),
            contexts => crate::deeper(|| self.directories(path, &contexts, marked)),
        }
    }

    fn pair(&mut self, dir: &[u8], contexts: &[Option<DirContext>; 2], pair: Pair) -> Result<()> {
        let name = pair.iter().flatten().next().map_or(&[][..], |record| &record.name);
        let path = if dir.is_empty() { name.to_vec() } else { [dir, name].join(&b'/') };
        let side = |record: Option<Record>, context: Option<DirContext>| -> Result<Option<Side>> {
            let Some((record, context)) = record.zip(context) else { return Ok(None) };
            let item =
                self.engine.reader.load(&context, record).map_err(|error| error.at(&path))?;
            let inside = if item.record.is_dir() { context.enter(&item)? } else { context };
            Ok(Some((item, inside)))
        };
        let [a, b] = pair;
        let a = side(a, contexts[0])?;
        let b = side(b, contexts[1])?;
        self.files(&path, a, b)
    }

    fn directories(
        &mut self,
        path: &[u8],
        contexts: &[Option<DirContext>; 2],
        marked: bool,
    ) -> Result<()> {
        let engine = self.engine;
        let blocks = &*self.engine.source;
        if let [Some(a), Some(b)] = contexts {
            // A linked file changes in the link table, and leaves its directories as they were.
            let same = |(a, b): (Dir, Dir)| {
                self.same_stream(&a.entries, &b.entries) && self.same_stream(&a.meta, &b.meta)
            };
            let same_links = a.links.zip(b.links).map_or(a.links == b.links, same);
            if (!marked || same_links)
                && let Some(pairs) = self.changed_names(&a.dir, &b.dir)?
            {
                return pairs.into_values().try_for_each(|pair| self.pair(path, contexts, pair));
            }
        }
        let index = |at: usize| {
            contexts[at]
                .map(|context| engine.reader.index(&context.dir).map(|index| (index, context.dir)))
                .transpose()
        };
        let indexes = [index(0)?, index(1)?];
        for (at, (index, dir)) in
            indexes.iter().enumerate().filter_map(|(at, side)| Some((at, side.as_ref()?)))
        {
            for record in index.records(blocks, dir) {
                let record = record?;
                let other = indexes[1 - at]
                    .as_ref()
                    .map(|(index, dir)| index.lookup(blocks, dir, &record.name));
                match (at, other.transpose()?.flatten()) {
                    (0, other) => self.pair(path, contexts, [Some(record), other])?,
                    (_, None) => self.pair(path, contexts, [None, Some(record)])?,
                    (_, Some(_)) => {}
                }
            }
        }
        Ok(())
    }

    /// The names that may differ, if they lie in a few blocks.
    fn changed_names(&self, a: &Dir, b: &Dir) -> Result<Option<HashMap<Vec<u8>, Pair>>> {
        let blocks = &*self.engine.source;
        let per_leaf = a.entries.slots_per_leaf();
        let changed = self
            .changed_leaves(&a.meta, &b.meta)?
            .zip(self.changed_leaves(&a.entries, &b.entries)?);
        let Some((meta, entries)) = changed else { return Ok(None) };
        let mut slots = BTreeSet::new();
        for slot in
            entries.iter().filter_map(|leaf| u32::try_from(leaf.checked_mul(per_leaf)?).ok())
        {
            for slot in slot..slot.saturating_add(per_leaf as u32) {
                let old = tree::entry_at(blocks, &a.entries, slot)?;
                let new = tree::entry_at(blocks, &b.entries, slot)?;
                if !old.zip(new).map_or(old == new, |(old, new)| self.same_stream(&old, &new)) {
                    slots.insert(slot);
                }
            }
        }
        let records = |dir: &Dir, number: u64| -> Result<Vec<Record>> {
            if number >= dir.meta_blocks()?.into() {
                return Ok(Vec::new());
            }
            MetaBlock::decode(&dir.meta_block(blocks, number as u32)?)?
                .records
                .into_iter()
                .map(|bytes| Ok(Record::decode(bytes)?))
                .collect()
        };
        let mut pairs: HashMap<_, Pair> = HashMap::new();
        for (side, dir) in [a, b].into_iter().enumerate() {
            for &number in &meta {
                for record in records(dir, number)? {
                    for slot in record.slots.iter().flatten() {
                        slots.remove(slot);
                    }
                    let name = record.name.clone();
                    pairs.entry(name).or_default()[side] = Some(record);
                }
            }
        }
        // A change deep in a subdirectory shows in its entries, and not in its record.
        for number in (0..a.meta_blocks()?.into()).filter(|number| !meta.contains(number)) {
            if slots.is_empty() {
                break;
            }
            for record in records(a, number)? {
                if record.slots.iter().flatten().filter(|slot| slots.remove(slot)).count() > 0 {
                    pairs.insert(record.name.clone(), [Some(record.clone()), Some(record)]);
                }
            }
        }
        Ok(Some(pairs))
    }
}
