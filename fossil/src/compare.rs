//! Finding where two frozen trees may differ. Blocks with equal pointers or scores are not looked into, so the
//! cost follows the change, even within one large file or directory.

use std::collections::{BTreeMap, BTreeSet};

use vacfs::format::metablock::MetaBlock;
use vacfs::format::{Dir, Record};
use ventistore::entry::Entry;
use ventistore::{Score, tree};

use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::walk::Located;

/// With more changed blocks than this, a directory's names are matched through its index.
const FEW: usize = 256;

/// The records of one name, before and after.
type Pair = [Option<Record>; 2];
/// Takes a leaf's number, and says whether to stop.
type LeafVisitor<'a> = &'a mut dyn FnMut(u64) -> Result<bool>;

/// Takes a name and its records.
type NameVisitor<'a> = &'a mut dyn FnMut(&[u8], Pair) -> Result<()>;

/// Which names of hard-linked files count as perhaps different.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Links {
    /// All, unless the two trees have the same link table.
    ByTable,
    All,
    /// None, for a caller that looks at names alone.
    Ignored,
}

/// Whether two streams are cut into blocks in the same way.
pub fn alike(a: &Entry, b: &Entry) -> bool {
    (a.dsize, a.fanout()) == (b.dsize, b.fanout())
}

pub struct Comparer<'a>(pub &'a Engine);

impl Comparer<'_> {
    fn same(&self, a: Score, b: Score) -> bool {
        let disk = self.0.disk();
        a == b || disk.score_of(a).is_some_and(|score| disk.score_of(b) == Some(score))
    }

    /// Whether two streams are known to be equal, without reading them.
    pub fn same_stream(&self, a: &Entry, b: &Entry) -> bool {
        Entry { score: b.score, ..*a } == *b && self.same(a.score, b.score)
    }

    /// The same for two directories.
    pub fn same_dir(&self, a: &Dir, b: &Dir) -> bool {
        self.same_stream(&a.entries, &b.entries) && self.same_stream(&a.meta, &b.meta)
    }

    /// Visits each leaf that two streams of one shape may differ in. True if `visit` stopped it.
    pub fn any_leaf(&self, a: &Entry, b: &Entry, visit: LeafVisitor) -> Result<bool> {
        let blocks = &*self.0.source;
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
        visit: LeafVisitor,
    ) -> Result<bool> {
        if self.same(a, b) {
            return Ok(false);
        } else if level == 0 {
            return visit(first);
        }
        let read = |score| tree::block(&*self.0.source, shape, level, score);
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

    /// The names that may differ, if they lie in a few blocks.
    fn changed_names(&self, a: &Dir, b: &Dir) -> Result<Option<BTreeMap<Vec<u8>, Pair>>> {
        let blocks = &*self.0.source;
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
        let mut pairs: BTreeMap<_, Pair> = BTreeMap::new();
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

    /// Visits each name that may differ between two directories. One that is `None` counts as empty.
    pub fn names(
        &self,
        dirs: [Option<&Located>; 2],
        links: Links,
        visit: NameVisitor,
    ) -> Result<()> {
        let blocks = &*self.0.source;
        if let [Some(a), Some(b)] = dirs {
            // A linked file changes in the link table, and leaves its directories as they were.
            let plain = a.item.record.special_below == 0 && b.item.record.special_below == 0;
            let same = |(a, b): (Dir, Dir)| self.same_dir(&a, &b);
            let tables = [a.context.links, b.context.links];
            let same_links = links == Links::ByTable
                && tables[0].zip(tables[1]).map_or(tables[0] == tables[1], same);
            if (plain || same_links || links == Links::Ignored)
                && let Some(pairs) = self.changed_names(&a.context.dir, &b.context.dir)?
            {
                return pairs.into_iter().try_for_each(|(name, pair)| visit(&name, pair));
            }
        }
        let index = |dir: Option<&Located>| {
            dir.map(|dir| {
                self.0.reader.index(&dir.context.dir).map(|index| (index, dir.context.dir))
            })
            .transpose()
        };
        let indexes = [index(dirs[0])?, index(dirs[1])?];
        for (at, (index, dir)) in
            indexes.iter().enumerate().filter_map(|(at, side)| Some((at, side.as_ref()?)))
        {
            for record in index.records(blocks, dir) {
                let record = record?;
                let name = record.name.clone();
                let other =
                    indexes[1 - at].as_ref().map(|(index, dir)| index.lookup(blocks, dir, &name));
                match (at, other.transpose()?.flatten()) {
                    (0, other) => visit(&name, [Some(record), other])?,
                    (_, None) => visit(&name, [None, Some(record)])?,
                    (_, Some(_)) => {}
                }
            }
        }
        Ok(())
    }
}
