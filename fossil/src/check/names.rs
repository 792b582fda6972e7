//! The pass over names: records, counts of links, and the paths that bad blocks belong to.

use hashbrown::{HashMap, HashSet};
use vacfs::format::record::part;
use vacfs::format::{Dir, DirContext, Item, Qid, Record};
use ventistore::entry::Entry;

use super::blocks::{BlockCheck, Damage};
use super::{CheckDepth, Finding, salvage};
use crate::disk::{Epoch, Lifetime, is_local, is_remote};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::live::catalog::SnapshotInfo;
use crate::live::pins::PathSet;
use crate::live::top;

/// What findings about the list of pins have in place of a path.
pub const PINS: &[u8] = b"(pins)";
/// The same for the list of unlisted roots.
pub const ROOTS: &[u8] = b"(roots to release)";

pub struct NameCheck<'a> {
    engine: &'a Engine,
    pub block_check: BlockCheck<'a>,
    pub findings: Vec<Finding>,
    pub files: u64,
    /// The directories with a finding at or below them.
    pub unsound: HashSet<Dir>,
    sound: HashSet<Dir>,
    /// How many names each linked file of the live trees has. `None` if some could not be counted.
    pub names: Option<HashMap<Qid, u32>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum TreeKind {
    /// Its counts of links and subdirectories must be right.
    Live,
    Frozen,
}

/// Which snapshots hold the blocks of the tree under a record of the catalog. One that is all in Venti has
/// no local blocks, and so no epoch that could be right.
pub fn lifetime_of(record: &Record) -> Lifetime {
    Lifetime::Frozen(SnapshotInfo::of(record).epoch.unwrap_or(Epoch::NEVER))
}

pub fn join(path: &[u8], name: &[u8]) -> Vec<u8> {
    [path, name].join(&b'/')
}

/// The places inside `/active` and among the orphans, which share the link table.
pub fn live_contexts(tops: &[Item]) -> Result<[DirContext; 2]> {
    let links = Some(tops[top::index(top::LINKS)].dir()?);
    let context = |top| {
        Ok::<_, Error>(DirContext { links, tree: 1, ..DirContext::top(&tops[top::index(top)])? })
    };
    Ok([context(top::ACTIVE)?, context(top::ORPHANS)?])
}

impl<'a> NameCheck<'a> {
    pub fn run(engine: &'a Engine, depth: CheckDepth) -> Result<NameCheck<'a>> {
        let block_check = BlockCheck::new(&engine.source, depth != CheckDepth::Disk);

        let mut names_check = NameCheck {
            engine,
            block_check,
            findings: Vec::new(),
            files: 0,
            unsound: HashSet::new(),
            sound: HashSet::new(),
            names: Some(HashMap::new()),
        };
        let tops = engine.state(|state| state.tops.clone());
        let of = |top| &tops[top::index(top)];
        for top in [top::ACTIVE, top::LINKS, top::ORPHANS] {
            for stream in of(top).streams.iter().flatten() {
                names_check.block_check.stream(stream, Lifetime::Active)?;
            }
        }
        let [active, orphans] = live_contexts(&tops)?;
        names_check.directory(b"/active", of(top::ACTIVE), &active, TreeKind::Live)?;
        names_check.directory(b"(deleted files)", of(top::ORPHANS), &orphans, TreeKind::Live)?;
        names_check.table(of(top::LINKS))?;
        for (top, path) in [
            (top::SNAPSHOT, "/snapshot"),
            (top::ARCHIVE, "/archive"),
            (top::QUEUE, "(archive queue)"),
        ] {
            names_check.catalog(path.as_bytes(), of(top))?;
        }
        if let Some(pins) = engine.state(|state| state.pins) {
            let fault = names_check.block_check.stream(&pins, Lifetime::Catalog)?.fault;
            let fault = fault
                .map(|fault| fault.to_string())
                .or_else(|| Some(PathSet::read(&*engine.source, &pins).err()?.to_string()));
            names_check.findings.extend(fault.map(|fault| Finding::new(PINS, fault)));
        }
        if let Some(roots) = engine.state(|state| state.unlisted_roots) {
            let fault = names_check.block_check.stream(&roots, Lifetime::Catalog)?.fault;
            names_check.findings.extend(fault.map(|fault| Finding::new(ROOTS, fault)));
        }
        Ok(names_check)
    }

    fn note(&mut self, path: &[u8], what: impl ToString) {
        self.findings.push(Finding::new(path, what));
    }

    /// Turns damage into a finding, and passes on other errors.
    fn note_damage<T>(
        &mut self,
        path: &[u8],
        result: Result<T, impl Into<Error>>,
    ) -> Result<Option<T>> {
        match result.map_err(Into::into) {
            Err(error) if error.is_damage() => Ok(None).inspect(|_| self.note(path, error)),
            other => other.map(Some),
        }
    }

    fn damage(&self, stream: &Entry) -> Damage {
        self.block_check.damage(stream, stream.depth, stream.score).cloned().unwrap_or_default()
    }

    /// Reports a fault in an item's own streams.
    fn streams(&mut self, path: &[u8], item: &Item) {
        if let Some(fault) = item.streams[..=part::XATTRS]
            .iter()
            .flatten()
            .find_map(|stream| self.damage(stream).fault)
        {
            self.note(path, fault);
        }
    }

    /// Whether an error only says that a block is in Venti, when that is to be left out.
    fn left_out(&self, error: &Error) -> bool {
        !self.block_check.remote && matches!(error, Error::Store(ventistore::Error::Unreachable(_)))
    }

    fn out_of_reach(&self, dir: &Dir) -> bool {
        !self.block_check.remote
            && [dir.entries, dir.meta]
                .iter()
                .any(|stream| is_remote(self.engine.disk().resolve(stream.score)))
    }

    /// Only a repair makes a directory with entries and no names, and goes on to name them.
    fn has_lost_streams(&self, item: &Item, dir: &Dir) -> Result<bool> {
        let salvaged = item.record.unix && dir.meta.size == 0 && is_local(dir.entries.score);
        Ok(salvaged
            && salvage::of_directory(self.engine, dir, CheckDepth::Disk)?
                .iter()
                .any(|one| one.1.size > 0))
    }

    /// Calls `visit` with each record. False if some could not be read.
    fn each(
        &mut self,
        path: &[u8],
        dir: &Dir,
        mut visit: impl FnMut(&mut Self, Record) -> Result<()>,
    ) -> Result<bool> {
        let engine = self.engine;
        let before = self.findings.len();
        let mut all = || -> Result<bool> {
            let index = engine.reader.index(dir)?;
            for record in index.records(&*engine.source, dir) {
                crate::deeper(|| visit(self, record?))?;
            }
            Ok(true)
        };
        let result = all();
        let reported =
            self.findings[..before].last().is_some_and(|last| last.path.as_bytes() == path);
        match result {
            Err(error) if error.is_damage() && reported || self.left_out(&error) => Ok(false),
            other => Ok(self.note_damage(path, other)?.unwrap_or(false)),
        }
    }

    fn directory(
        &mut self,
        path: &[u8],
        item: &Item,
        context: &DirContext,
        tree: TreeKind,
    ) -> Result<()> {
        let before = self.findings.len();
        let live = tree == TreeKind::Live;
        let record = &item.record;
        self.streams(path, item);
        let mut special = 0u64;
        let mut subdirs = 0u32;
        let mut complete = false;
        if !live && record.special_below == 0 && self.sound.contains(&context.dir) {
            return Ok(());
        } else if !self.out_of_reach(&context.dir) {
            complete = self.each(path, &context.dir, |names_check, child| {
                special = special.saturating_add(child.special_names());
                subdirs += u32::from(child.is_dir());
                names_check.child(&join(path, &child.name), context, child, tree)
            })?;
        }
        if self.findings.len() == before
            && let Some(fault) = self.damage(&context.dir.entries).below
        {
            self.note(path, fault);
        }
        if complete && self.findings.len() == before && self.has_lost_streams(item, &context.dir)? {
            self.note(path, "it holds files that have no name");
            complete = false;
        }
        if live && !complete && (record.special_below > 0 || self.findings.len() > before) {
            self.names = None;
        }
        let counted = live && complete && record.unix && path.starts_with(b"/");
        if counted
            && (record.special_below != special
                || record.nlink > 1 && record.nlink != subdirs.saturating_add(2))
        {
            self.note(path, "the directory's counts of subdirectories or hard links are wrong");
        }
        if self.findings.len() == before { &mut self.sound } else { &mut self.unsound }
            .insert(context.dir);
        Ok(())
    }

    fn child(
        &mut self,
        path: &[u8],
        context: &DirContext,
        record: Record,
        tree: TreeKind,
    ) -> Result<()> {
        let live = tree == TreeKind::Live;
        self.files += 1;
        let key = context.key(&record);
        let linked = record.linked;
        let special = record.special_below;
        let loaded = self.engine.reader.load(context, record).map_err(Error::from);
        if loaded.as_ref().is_err_and(|error| self.left_out(error)) {
            self.names.take_if(|_| live);
            return Ok(());
        }
        let Some(item) = self.note_damage(path, loaded)? else {
            self.names.take_if(|_| live && special > 0);
            return Ok(());
        };
        if let Some(names) = self.names.as_mut().filter(|_| live && linked) {
            *names.entry(key).or_default() += 1;
        }
        if item.record.is_dir() {
            return self.directory(path, &item, &context.enter(&item)?, tree);
        }
        self.streams(path, &item);
        Ok(())
    }

    fn table(&mut self, table: &Item) -> Result<()> {
        let path = b"(link table)";
        let dir = table.dir()?;
        let before = self.findings.len();
        self.streams(path, table);
        self.each(path, &dir, |names_check, record| {
            let names = names_check
                .names
                .as_ref()
                .map(|names| names.get(&record.qid).copied().unwrap_or(0));
            if let Some(names) = names.filter(|&names| names != record.nlink) {
                names_check.note(
                    path,
                    format!(
                        "file {} has {names} name(s), but counts {}",
                        record.qid.0, record.nlink
                    ),
                );
            }
            Ok(())
        })?;
        if self.findings.len() > before || self.damage(&dir.entries).below.is_some() {
            self.unsound.insert(dir);
        }
        Ok(())
    }

    fn catalog(&mut self, path: &[u8], parent: &Item) -> Result<()> {
        let dir = parent.dir()?;
        let before = self.findings.len();
        for stream in &[dir.entries, dir.meta] {
            self.block_check.stream(stream, Lifetime::Catalog)?;
        }
        self.streams(path, parent);
        self.each(path, &dir, |names_check, record| {
            let path = join(path, &record.name);
            let loaded = Item::load(&*names_check.engine.source, &dir.entries, record);
            match names_check.note_damage(&path, loaded)? {
                Some(item) if item.record.snapshot => names_check.snapshot(&path, &item),
                Some(item) => names_check.catalog(&path, &item),
                None => Ok(()),
            }
        })?;
        if self.findings.len() > before {
            self.unsound.insert(dir);
        }
        Ok(())
    }

    fn snapshot(&mut self, path: &[u8], item: &Item) -> Result<()> {
        for stream in item.streams.iter().flatten() {
            self.block_check.stream(stream, lifetime_of(&item.record))?;
        }
        let before = self.findings.len();
        self.directory(path, item, &DirContext::top(item)?, TreeKind::Frozen)?;
        if let Some(table) = item.links() {
            let fault = [table.entries, table.meta]
                .iter()
                .map(|s| self.damage(s))
                .find_map(|v| v.fault.or(v.below));
            if let Some(fault) = fault {
                self.unsound.insert(table);
                if self.findings.len() == before {
                    self.note(path, format!("in its link table: {fault}"));
                }
            }
        }
        Ok(())
    }
}
