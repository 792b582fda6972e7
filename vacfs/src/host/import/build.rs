//! Turning what the walk finds into directories in Venti, children before parents.

use std::collections::HashSet;

use super::content::Sink;
use super::links::Links;
use super::scan::{self, Content, Event, Found, Opened};
use super::{Context, nested};
use crate::error::{Error, Result};
use crate::format::{Archive, Dir, DirContext, DirWriter, Item, Kind, Qid, Time};
use crate::host::sys;

/// A score file is not longer than this, even in UTF-16 and with blank lines.
const MAX_SCORE_FILE: usize = 1024;

struct Level {
    children: DirWriter,
    item: Item,
    /// The names so far, where they come from more than one source.
    names: Option<HashSet<Vec<u8>>>,
}

pub(super) struct Build<'a, 'b> {
    context: Context<'a>,
    sink: &'b mut Sink<'a>,
    pub links: Links,
    top: Level,
    /// Whether the top is a directory of the host, rather than made up.
    real_top: bool,
    levels: Vec<Level>,
    /// How deep the walk is inside a directory that was left out.
    skipping: usize,
    last_qid: u64,
    /// What the directories above add to our qids.
    offset: u64,
    /// The name of standard input.
    input: Option<Vec<u8>>,
    empty: bool,
}

impl<'a, 'b> Build<'a, 'b> {
    pub fn new(context: Context<'a>, sink: &'b mut Sink<'a>, offset: u64) -> Self {
        let job = context.job;
        let mut record = super::own_record(b"/", Kind::Directory, 0o755, Time::default());
        record.qid = Qid(1);
        let top = Level {
            children: DirWriter::new(job.block_size),
            item: Item { record, ..Item::default() },
            names: (job.merge || job.paths.len() + job.images.len() > 1).then(HashSet::new),
        };
        Build {
            context,
            sink,
            links: Links::new(job.block_size),
            top,
            real_top: false,
            levels: Vec::new(),
            skipping: 0,
            last_qid: 1,
            offset,
            input: None,
            empty: true,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.empty
    }

    pub fn input(&mut self, mut item: Item) -> Result<()> {
        self.context.report.visit(&item.record.name, Kind::File);
        self.input = Some(item.record.name.clone());
        item.record.qid = self.next_qid();
        self.sink.stats.files += 1;
        self.add(item)
    }

    pub fn take(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Enter(_) if self.skipping > 0 => self.skipping += 1,
            Event::Leave if self.skipping > 0 => self.skipping -= 1,
            _ if self.skipping > 0 => {}
            Event::Top(mut found) => {
                self.store_xattrs(&mut found)?;
                found.item.record.qid = self.top.item.record.qid;
                self.top.item = found.item;
                self.real_top = true;
            }
            Event::Enter(found) if !self.claim(&found.item.record.name, &found.path) => {
                self.skipping = 1;
            }
            Event::Enter(mut found) => {
                self.context.report.visit(&found.path, Kind::Directory);
                self.store_xattrs(&mut found)?;
                self.round_qid();
                found.item.record.qid = self.next_qid();
                let job = self.context.job;
                let children = DirWriter::new(job.block_size);
                let names = job.merge.then(HashSet::new);
                self.levels.push(Level { children, item: found.item, names });
                self.sink.stats.directories += 1;
            }
            Event::Leave => {
                let Some(Level { children, item, .. }) = self.levels.pop() else { return Ok(()) };
                let item = children.finish_item(self.sink, item)?;
                self.round_qid();
                self.add(item)?;
            }
            Event::File(found) => self.file(*found)?,
        }
        Ok(())
    }

    fn next_qid(&mut self) -> Qid {
        self.last_qid += 1;
        Qid(self.last_qid)
    }

    /// Leaves a gap around each directory's qids, so that a new file seldom renumbers other
    /// directories, whose blocks Venti then has already.
    fn round_qid(&mut self) {
        let step = 1 << (18 - 3 * self.levels.len().min(4));
        self.last_qid = self.last_qid.next_multiple_of(step);
    }

    /// Whether `name` is still free in the current directory.
    fn claim(&mut self, name: &[u8], path: &[u8]) -> bool {
        let is_input = self.levels.is_empty() && self.input.as_deref() == Some(name);
        let names = &mut self.levels.last_mut().unwrap_or(&mut self.top).names;
        let free = !is_input && names.as_mut().is_none_or(|names| names.insert(name.to_vec()));
        if !free {
            let why = "left out: the archive has another file of that name in the same directory";
            self.context.report.fail(path, why);
        }
        free
    }

    fn add(&mut self, child: Item) -> Result<()> {
        if !self.real_top && self.levels.is_empty() {
            // The time of the run would give the same files a new score each time.
            let top = &mut self.top.item.record;
            let newest = top.mtime.max(child.record.mtime);
            top.atime = newest;
            top.mtime = newest;
            top.ctime = newest;
        }
        self.empty = false;
        self.levels.last_mut().unwrap_or(&mut self.top).children.add(self.sink, child)
    }

    /// Reports a failure that concerns one file only, and passes on the others.
    fn attempt<T>(&self, path: &[u8], outcome: Result<T>) -> Result<Option<T>> {
        use ventistore::Error::{Collision, Invalid};
        match outcome {
            Err(error @ (Error::Errno(_) | Error::Store(Collision(_) | Invalid(_)))) => {
                self.context.report.fail(path, error);
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    fn store_xattrs(&mut self, found: &mut Found) -> Result<()> {
        let Some(all) = found.xattrs.take().filter(|all| !all.0.is_empty()) else { return Ok(()) };
        let stored = match found.item.set_xattrs(&all, |bytes| Ok(self.sink.bytes(bytes)?.0)) {
            Err(Error::Errno(_)) => Err(Error::invalid("its attributes, over 1 MiB, are left out")),
            other => other,
        };
        self.attempt(&found.path, stored).map(drop)
    }

    fn file(&mut self, mut found: Found) -> Result<()> {
        if self.context.job.merge && self.merge(&found)? {
            return Ok(());
        }
        if !self.claim(&found.item.record.name, &found.path) {
            return Ok(());
        }
        self.context.report.visit(&found.path, found.item.record.kind);
        let linked = found.item.record.linked;
        if linked && let Some(mut item) = self.links.another_name(found.id)? {
            item.record.name = found.item.record.name;
            self.sink.stats.files += 1;
            return self.add(item);
        }
        let stored = match &found.content {
            Content::Known => {
                self.sink.stats.unchanged += 1;
                Ok((found.item.data(), found.item.record.leaves.unwrap_or_default()))
            }
            Content::Bytes(bytes) => self.sink.bytes(bytes),
            Content::Open(source) => self.sink.file(source),
        };
        let Some((data, leaves)) = self.attempt(&found.path, stored)? else { return Ok(()) };
        if let Content::Open(Opened { file, stamp: Some(before), .. }) = &found.content
            && sys::stat(file, b"").is_ok_and(|now| scan::stamp(&now) != *before)
        {
            let why = "it changed while it was being read; the archive may mix old and new bytes";
            self.context.report.fail(&found.path, why);
        }
        self.store_xattrs(&mut found)?;
        let mut item = found.item;
        item.set_data(data);
        item.record.leaves = Some(leaves);
        item.record.qid = self.next_qid();
        if linked {
            self.links.first_name(found.id, &item)?;
        }
        self.sink.stats.files += 1;
        self.add(item)
    }

    /// Puts the archive that `found` names in its place, if it names one.
    fn merge(&mut self, found: &Found) -> Result<bool> {
        let Content::Open(source) = &found.content else { return Ok(false) };
        if !found.item.record.name.ends_with(b".vac") || source.size > MAX_SCORE_FILE as u64 {
            return Ok(false);
        }
        let Ok(score) = ventistore::text::score_arg(sys::proc_path(&source.file).as_ref()) else {
            return Ok(false);
        };
        let reader = self.context.reader;
        let report = self.context.report;
        let opened = Archive::open(reader.blocks(), score).and_then(|archive| {
            let place = DirContext::top(&archive.top)?;
            let index = reader.index(&place.dir)?;
            index.check()?;
            let next = nested::qids_after(reader, &archive.top, self.last_qid + self.offset)?;
            Ok((place, index, next - self.offset))
        });
        let (place, index, last_qid) = match opened {
            Err(error @ Error::Store(ventistore::Error::Unreachable(_))) => return Err(error),
            Err(error) => {
                report.fail(&found.path, format_args!("stored as it is, not merged: {error}"));
                return Ok(false);
            }
            Ok(opened) => opened,
        };
        report.visit(&found.path, found.item.record.kind);
        let shift = self.last_qid + 1;
        self.last_qid = last_qid;
        self.links.adopt(place.links, shift + self.offset);
        for record in index.records(reader.blocks(), &place.dir) {
            let record = record?;
            let path = [&found.path[..], b": ", &record.name].concat();
            match reader.load(&place, record) {
                Err(error) if error.is_damage() => report.fail(&path, error),
                Ok(child) if !self.claim(&child.record.name, &path) => {}
                child => self.add(nested::shifted(child?, place.offset.wrapping_add(shift)))?,
            }
        }
        Ok(true)
    }

    /// The top directory's children and the rest of it, the link table, and the largest qid.
    pub fn finish(self) -> Result<(DirWriter, Item, Dir, u64)> {
        let table = self.links.finish(self.context.reader, self.sink, self.offset)?;
        Ok((self.top.children, self.top.item, table, self.last_qid))
    }
}
