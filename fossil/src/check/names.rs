//! The pass over names: records, counts of links, and the paths that bad blocks belong to.

use hashbrown::{HashMap, HashSet};
use vacfs::error::{Error, Result};
use vacfs::format::record::part;
use vacfs::format::{Dir, DirContext, Item, Qid, Record};
use ventistore::entry::Entry;

use super::blocks::{Survey, Verdict};
use super::{Finding, strays};
use crate::disk::{Epoch, Life, is_local};
use crate::fs::Fs;
use crate::live::spine::Info;
use crate::live::top;

pub struct Walk<'a> {
    fs: &'a Fs,
    pub survey: Survey<'a>,
    pub findings: Vec<Finding>,
    pub files: u64,
    /// The directories with a finding at or below them.
    pub unsound: HashSet<Dir>,
    sound: HashSet<Dir>,
    /// How many names each linked file of the live trees has. `None` if some could not be counted.
    pub names: Option<HashMap<Qid, u32>>,
}

/// Which snapshots hold the blocks of the tree under a record of the spine. One that is all in Venti has
/// no local blocks, and so no epoch that could be right.
pub fn life_of(record: &Record) -> Life {
    Life::Frozen(Info::of(record).epoch.unwrap_or(Epoch::NEVER))
}

pub fn join(path: &[u8], name: &[u8]) -> Vec<u8> {
    [path, name].join(&b'/')
}

/// The places inside `/active` and among the orphans, which share the link table.
pub fn live_places(tops: &[Item]) -> Result<[DirContext; 2]> {
    let links = Some(tops[top::index(top::LINKS)].dir()?);
    let place = |top| {
        Ok::<_, Error>(DirContext { links, tree: 1, ..DirContext::top(&tops[top::index(top)])? })
    };
    Ok([place(top::ACTIVE)?, place(top::ORPHANS)?])
}

impl<'a> Walk<'a> {
    /// Unless `remote`, what is in Venti is left out.
    pub fn run(fs: &'a Fs, remote: bool) -> Result<Walk<'a>> {
        let survey = Survey::new(&fs.source, remote);
        let (findings, unsound, sound) = Default::default();
        let mut walk =
            Walk { fs, survey, findings, files: 0, unsound, sound, names: Some(HashMap::new()) };
        let tops = fs.state(|state| state.tops.clone());
        let of = |top| &tops[top::index(top)];
        for top in [top::ACTIVE, top::LINKS, top::ORPHANS] {
            of(top)
                .streams
                .iter()
                .flatten()
                .try_for_each(|stream| walk.survey.stream(stream, Life::Active).map(drop))?;
        }
        let [active, orphans] = live_places(&tops)?;
        walk.directory(b"/active", of(top::ACTIVE), &active, true)?;
        walk.directory(b"(deleted files)", of(top::ORPHANS), &orphans, true)?;
        walk.table(of(top::LINKS))?;
        for (top, path) in [
            (top::SNAPSHOT, "/snapshot"),
            (top::ARCHIVE, "/archive"),
            (top::QUEUE, "(archive queue)"),
        ] {
            walk.spine(path.as_bytes(), of(top))?;
        }
        Ok(walk)
    }

    fn note(&mut self, path: &[u8], what: impl ToString) {
        self.findings.push(Finding::new(path, what));
    }

    /// Turns damage into a finding, and passes on other errors.
    fn survive<T>(&mut self, path: &[u8], result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error) if error.is_damage() => Ok(None).inspect(|_| self.note(path, error)),
            other => other.map(Some),
        }
    }

    fn verdict(&self, stream: &Entry) -> Verdict {
        self.survey.verdict(stream, stream.depth, stream.score).cloned().unwrap_or_default()
    }

    /// Reports a fault in an item's own streams.
    fn streams(&mut self, path: &[u8], item: &Item) {
        if let Some(fault) = item.streams[..=part::XATTRS]
            .iter()
            .flatten()
            .find_map(|stream| self.verdict(stream).fault)
        {
            self.note(path, fault);
        }
    }

    /// Whether an error only says that a block is in Venti, when that is to be left out.
    fn left_out(&self, error: &Error) -> bool {
        !self.survey.remote && matches!(error, Error::Store(ventistore::Error::Unreachable(_)))
    }

    fn out_of_reach(&self, dir: &Dir) -> bool {
        !self.survey.remote
            && [dir.entries, dir.meta].iter().any(|s| !is_local(s.score) && !s.score.is_zero())
    }

    /// Only a repair makes a directory with entries and no names, and goes on to name them.
    fn has_strays(&self, item: &Item, dir: &Dir) -> Result<bool> {
        let salvaged = item.record.unix && dir.meta.size == 0 && is_local(dir.entries.score);
        Ok(salvaged && strays::of_directory(self.fs, dir, false)?.iter().any(|one| one.1.size > 0))
    }

    /// Calls `visit` with each record. False if some could not be read.
    fn each(
        &mut self,
        path: &[u8],
        dir: &Dir,
        mut visit: impl FnMut(&mut Self, Record) -> Result<()>,
    ) -> Result<bool> {
        let fs = self.fs;
        let before = self.findings.len();
        let mut all = || -> Result<bool> {
            let index = fs.reader.index(dir)?;
            index
                .records(&*fs.source, dir)
                .try_for_each(|record| crate::deeper(|| visit(self, record?)))?;
            Ok(true)
        };
        let result = all();
        let reported =
            self.findings[..before].last().is_some_and(|last| last.path.as_bytes() == path);
        match result {
            Err(error) if error.is_damage() && reported || self.left_out(&error) => Ok(false),
            other => Ok(self.survive(path, other)?.unwrap_or(false)),
        }
    }

    /// `live` says whether the tree is one whose counts must be right.
    fn directory(
        &mut self,
        path: &[u8],
        item: &Item,
        place: &DirContext,
        live: bool,
    ) -> Result<()> {
        let before = self.findings.len();
        let record = &item.record;
        self.streams(path, item);
        let mut marks = 0u64;
        let mut subdirs = 0u32;
        let mut complete = false;
        if !live && record.special_below == 0 && self.sound.contains(&place.dir) {
            return Ok(());
        } else if !self.out_of_reach(&place.dir) {
            complete = self.each(path, &place.dir, |walk, child| {
                marks = marks.saturating_add(child.special_names());
                subdirs = subdirs + u32::from(child.is_dir());
                walk.child(&join(path, &child.name), place, child, live)
            })?;
        }
        if self.findings.len() == before
            && let Some(fault) = self.verdict(&place.dir.entries).below
        {
            self.note(path, fault);
        }
        if complete && self.findings.len() == before && self.has_strays(item, &place.dir)? {
            self.note(path, "it holds files that have no name");
            complete = false;
        }
        if live && !complete && (record.special_below > 0 || self.findings.len() > before) {
            self.names = None;
        }
        let counted = live && complete && record.unix && path.starts_with(b"/");
        if counted
            && (record.special_below != marks
                || record.nlink > 1 && record.nlink != subdirs.saturating_add(2))
        {
            self.note(path, "the directory's counts of subdirectories or hard links are wrong");
        }
        if self.findings.len() == before { &mut self.sound } else { &mut self.unsound }
            .insert(place.dir);
        Ok(())
    }

    fn child(&mut self, path: &[u8], place: &DirContext, record: Record, live: bool) -> Result<()> {
        self.files += 1;
        let key = place.key(&record);
        let linked = record.linked;
        let marks = record.special_below;
        let loaded = self.fs.reader.load(place, record);
        if loaded.as_ref().is_err_and(|error| self.left_out(error)) {
            self.names.take_if(|_| live);
            return Ok(());
        }
        let Some(item) = self.survive(path, loaded)? else {
            self.names.take_if(|_| live && marks > 0);
            return Ok(());
        };
        if let Some(names) = self.names.as_mut().filter(|_| live && linked) {
            *names.entry(key).or_default() += 1;
        }
        if item.record.is_dir() {
            return self.directory(path, &item, &place.enter(&item)?, live);
        }
        self.streams(path, &item);
        Ok(())
    }

    fn table(&mut self, table: &Item) -> Result<()> {
        let path = b"(link table)";
        let dir = table.dir()?;
        let before = self.findings.len();
        self.streams(path, table);
        self.each(path, &dir, |walk, record| {
            let names =
                walk.names.as_ref().map(|names| names.get(&record.qid).copied().unwrap_or(0));
            if let Some(names) = names.filter(|&names| names != record.nlink) {
                walk.note(
                    path,
                    format!(
                        "file {} has {names} name(s), but counts {}",
                        record.qid.0, record.nlink
                    ),
                );
            }
            Ok(())
        })?;
        if self.findings.len() > before || self.verdict(&dir.entries).below.is_some() {
            self.unsound.insert(dir);
        }
        Ok(())
    }

    fn spine(&mut self, path: &[u8], folder: &Item) -> Result<()> {
        let dir = folder.dir()?;
        let before = self.findings.len();
        [dir.entries, dir.meta]
            .iter()
            .try_for_each(|stream| self.survey.stream(stream, Life::Spine).map(drop))?;
        self.streams(path, folder);
        self.each(path, &dir, |walk, record| {
            let path = join(path, &record.name);
            let loaded = Item::load(&*walk.fs.source, &dir.entries, record);
            match walk.survive(&path, loaded)? {
                Some(item) if item.record.snapshot => walk.snapshot(&path, &item),
                Some(item) => walk.spine(&path, &item),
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
            self.survey.stream(stream, life_of(&item.record))?;
        }
        let before = self.findings.len();
        self.directory(path, item, &DirContext::top(item)?, false)?;
        if let Some(table) = item.links() {
            let fault = [table.entries, table.meta]
                .iter()
                .map(|s| self.verdict(s))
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
