//! Working out what an archive takes of a tree, at a cost that follows what has changed.
//!
//! An earlier archive, the *base*, says what need not be looked at. It has nothing that its rules leave out. So
//! where the rules are still the same, all that is equal to the base can be taken whole.
//!
//! A directory that had to be written anew is not equal to its copy in the base. That copy's record has a *stamp*
//! instead: a hash of the original, of the rules, and of the copy. If the stamp still fits, the copy is used again.

use hashbrown::{HashMap, HashSet};
use vacfs::format::{Dir, Item, Record};
use vacfs::ignore::{IGNORE_FILE, Rules};
use ventistore::tree::Blocks;
use ventistore::{Score, interrupt};
use xxhash_rust::xxh3::Xxh3;

use super::{Filter, Reason, child, rule_text};
use crate::compare::{Comparer, Links};
use crate::disk::Ptr;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::live::pins::join;
use crate::walk::Located;

/// The section of a directory's record that has its stamp.
const STAMP: u8 = 0x88;

/// What an archive takes of one file or directory.
pub enum Selection {
    Whole,
    Nothing,
    /// Nothing, because a block is damaged that may have had rules in it.
    Unreadable(Error),
    /// The directory's contents are those of this one in the base.
    AsInBase(Box<Item>),
    /// The directory is written anew.
    Rewritten {
        /// The names that are not taken whole.
        children: HashMap<Vec<u8>, Selection>,
        /// What its stamp is made from. `None` if a change in the link table could outdate the copy.
        original: Option<u128>,
    },
}

fn stamp(original: u128, copy: &Dir) -> Vec<u8> {
    let mut hash = Xxh3::new();
    for part in [&original.to_be_bytes()[..], &copy.entries.encode(), &copy.meta.encode()] {
        hash.update(part);
    }
    hash.digest128().to_be_bytes().into()
}

impl Selection {
    fn unreadable(error: Error) -> Result<Selection> {
        if matches!(error, Error::Damaged(_)) {
            Ok(Selection::Unreadable(error))
        } else {
            Err(error)
        }
    }

    /// What is taken of the child called `name`.
    pub fn of(&self, name: &[u8]) -> &Selection {
        match self {
            Selection::Rewritten { children, .. } => {
                children.get(name).unwrap_or(&Selection::Whole)
            }
            _ => &Selection::Whole,
        }
    }

    /// Whether some names may be left out, other than those in marked directories.
    pub fn omits(&self) -> bool {
        match self {
            Selection::Whole => false,
            Selection::Nothing | Selection::Unreadable(_) | Selection::AsInBase(_) => true,
            Selection::Rewritten { children, .. } => {
                children.values().any(|child| crate::deeper(|| child.omits()))
            }
        }
    }

    /// Gives `copy`, which has been written by this selection, its stamp.
    pub fn stamp(&self, copy: &mut Item) -> Result<()> {
        let new = match self {
            Selection::Rewritten { original: Some(original), .. } => {
                Some(stamp(*original, &copy.dir()?))
            }
            Selection::AsInBase(base) => base.record.section(STAMP).map(<[u8]>::to_vec),
            _ => None,
        };
        copy.record.set_section(STAMP, new);
        Ok(())
    }
}

/// A directory of the base.
#[derive(Clone, Copy)]
struct Base<'a> {
    dir: &'a Located,
    /// Whether the rules from above it were the same as they are now.
    same_rules: bool,
}

struct Selector<'a> {
    engine: &'a Engine,
    disk_id: u64,
    /// Directories that are taken whole where no rule comes from above. A tree may have one at many places.
    whole: HashSet<Dir>,
    /// How many hard-linked files have been looked at.
    links: u64,
    /// Whether no rule file has been met, and nothing that is left out.
    plain: bool,
}

/// What an archive takes of one tree.
pub struct Selected {
    pub selection: Selection,
    /// Whether there are no rules and no marks in the part that is not as in the base.
    pub plain: bool,
}

/// What an archive takes of the tree under `top`. That lies at `origin` in `/active`, where `filter` is around it.
pub fn select(
    engine: &Engine,
    top: &Item,
    origin: &[u8],
    filter: &Filter,
    base: Option<&Item>,
) -> Result<Selected> {
    let disk_id = engine.state(|state| state.identity.id);
    let mut selector = Selector { engine, disk_id, whole: HashSet::new(), links: 0, plain: true };
    let base = base.map(|base| Located::find(engine, base, b"")).transpose()?;
    let base = base.as_ref().map(|dir| Base { dir, same_rules: true });
    let selection = selector.directory(origin, &Located::find(engine, top, b"")?, base, filter)?;
    Ok(Selected { plain: selector.plain && !selection.omits(), selection })
}

/// Whether trying again later may help.
fn is_transient(error: &Error) -> bool {
    matches!(error, Error::Interrupted | Error::Store(ventistore::Error::Unreachable(_)))
}

/// `None` if the base cannot be read, in which case the archive does without it.
fn from_base<T>(read: Result<T>) -> Result<Option<T>> {
    match read {
        Err(error) if !is_transient(&error) => Ok(None),
        other => other.map(Some),
    }
}

impl Selector<'_> {
    /// A hash that is the same for two directories only if they, and the rules around them, are.
    fn original(&self, path: &[u8], dir: &Dir, filter: &Filter) -> u128 {
        let disk = self.engine.disk();
        let mut hash = Xxh3::with_seed(self.disk_id);
        hash.update(&filter.hash_at(path).to_be_bytes());
        for stream in [dir.entries, dir.meta] {
            let score = disk.score_of(stream.score).unwrap_or(stream.score);
            hash.update(&ventistore::entry::Entry { score, ..stream }.encode());
            // An address and a tag can come again, but not in the same commit.
            let label = Ptr::of(score).and_then(|ptr| disk.label(ptr).ok());
            hash.update(&label.map_or(0, |label| label.commit).to_be_bytes());
        }
        hash.digest128()
    }

    fn in_venti(&self, dir: &Dir) -> Option<[Score; 2]> {
        let disk = self.engine.disk();
        Some([disk.score_of(dir.entries.score)?, disk.score_of(dir.meta.score)?])
    }

    /// Whether the base says all about `dir`, with no block of either being read.
    fn known(&self, path: &[u8], dir: &Located, base: Base, filter: &Filter) -> Option<Selection> {
        let now = &dir.context.dir;
        let then = &base.dir.context.dir;
        if base.same_rules
            && dir.item.record.special_below == 0
            && Comparer(self.engine).same_dir(now, then)
        {
            return Some(Selection::Whole);
        }
        let found = base.dir.item.record.section(STAMP)?;
        (found == stamp(self.original(path, now, filter), then))
            .then(|| Selection::AsInBase(base.dir.item.clone().into()))
    }

    fn directory(
        &mut self,
        path: &[u8],
        dir: &Located,
        base: Option<Base>,
        filter: &Filter,
    ) -> Result<Selection> {
        interrupt::check()?;
        let streams = &dir.context.dir;
        let plain = filter.innermost.is_none() && dir.item.record.special_below == 0;
        self.plain &= !dir.item.record.no_archive;
        if dir.item.record.no_archive || plain && self.whole.contains(streams) {
            return Ok(Selection::Whole);
        }
        if let Some(known) = base.and_then(|base| self.known(path, dir, base, filter)) {
            return Ok(known);
        }
        let links = self.links;
        let children = match self.children(path, dir, base, filter) {
            // Venti had it, so leaving it as it is gives away nothing new.
            Err(error) if !is_transient(&error) && self.in_venti(streams).is_some() => {
                tracing::warn!("{}; it is archived as it is", error.at(path));
                self.plain = false;
                HashMap::new()
            }
            other => other?,
        };
        if children.is_empty() && dir.item.record.special_below == 0 {
            if plain && Ptr::of(streams.meta.score).is_none() {
                self.whole.insert(*streams);
            }
            return Ok(Selection::Whole);
        }
        let original = (self.links == links).then(|| self.original(path, streams, filter));
        Ok(Selection::Rewritten { children, original })
    }

    /// The names in `dir` that need a look, each with its record in the base.
    fn candidates(
        &self,
        dir: &Located,
        base: Option<Base>,
    ) -> Result<Vec<(Record, Option<Record>)>> {
        let engine = self.engine;
        let mut found = Vec::new();
        if let Some(base) = base.filter(|base| base.same_rules)
            && dir.item.record.special_below == 0
        {
            let dirs = [Some(base.dir), Some(dir)];
            let compared = Comparer(engine).names(dirs, Links::ByTable, &mut |_, [then, now]| {
                found.extend(now.map(|now| (now, then)));
                Ok(())
            });
            if from_base(compared)?.is_some() {
                return Ok(found);
            }
            found.clear();
        }
        let streams = &dir.context.dir;
        for record in engine.reader.index(streams)?.records(&*engine.source, streams) {
            let record = record?;
            let lookup = |base: Base| {
                let then = &base.dir.context.dir;
                Ok(engine.reader.index(then)?.lookup(&*engine.source, then, &record.name)?)
            };
            let then = base.filter(|_| record.is_dir()).map(|base| from_base(lookup(base)));
            let then = then.transpose()?.flatten().flatten();
            found.push((record, then));
        }
        Ok(found)
    }

    fn children(
        &mut self,
        path: &[u8],
        dir: &Located,
        mut base: Option<Base>,
        around: &Filter,
    ) -> Result<HashMap<Vec<u8>, Selection>> {
        let engine = self.engine;
        let blocks = &*engine.source;
        let text_in = |dir| rule_text(blocks, child(engine, dir, IGNORE_FILE)?.as_ref());
        let text = text_in(dir)?;
        let filter = around.with_text(path, &text);
        self.plain &= text.is_empty();
        if let Some(base) = base.as_mut().filter(|base| base.same_rules) {
            base.same_rules = from_base(text_in(base.dir))?.as_ref() == Some(&text);
        }
        if !text.is_empty() && base.is_none_or(|base| !base.same_rules) {
            for problem in Rules::parse(&text).problems() {
                tracing::warn!("{}: {problem}", vacfs::text::escape(&join(path, IGNORE_FILE)));
            }
        }

        let mut children = HashMap::new();
        let mut subdirs = Vec::new();
        for (record, then) in self.candidates(dir, base)? {
            let name = record.name.clone();
            let path = join(path, &name);
            if filter.rule_for(&path, record.is_dir()).is_some() {
                children.insert(name, Selection::Nothing);
                continue;
            }
            self.links += u64::from(record.linked);
            let file = Located::load(engine, &dir.context, record)?;
            if !file.item.record.is_dir() {
                let left_out = filter
                    .reason(engine, &path, &file)
                    .map(|reason| reason.map(|_| Selection::Nothing));
                let left_out = left_out.or_else(|error| Selection::unreadable(error).map(Some))?;
                children.extend(left_out.map(|selection| (name, selection)));
                continue;
            }
            let then = base
                .zip(then.filter(Record::is_dir))
                .map(|(base, record)| from_base(Located::load(engine, &base.dir.context, record)));
            let then = then.transpose()?.flatten().filter(|then| !then.item.record.no_archive);
            let inner = base.zip(then.as_ref()).map(|(base, dir)| Base { dir, ..base });
            let marked = file.item.record.no_archive;
            match inner.filter(|_| !marked).and_then(|base| self.known(&path, &file, base, &filter))
            {
                Some(Selection::Whole) => {}
                Some(known) => drop(children.insert(name, known)),
                None => {
                    // One round trip then serves all the subdirectories that have changed.
                    for side in then.iter().chain([&file]).filter(|_| !marked) {
                        for stream in [side.context.dir.entries, side.context.dir.meta] {
                            blocks.prefetch(&[stream.score], stream.kind(stream.depth));
                        }
                    }
                    subdirs.push((path, file, then));
                }
            }
        }
        for (path, file, then) in subdirs {
            let inner = base.zip(then.as_ref()).map(|(base, dir)| Base { dir, ..base });
            let selection = filter.reason(engine, &path, &file).and_then(|reason| match reason {
                Some(Reason::Cache) => Ok(Selection::Nothing),
                _ => crate::deeper(|| self.directory(&path, &file, inner, &filter)),
            });
            let selection = selection.or_else(Selection::unreadable)?;
            if !matches!(selection, Selection::Whole) {
                children.insert(file.item.record.name, selection);
            }
        }
        Ok(children)
    }
}
