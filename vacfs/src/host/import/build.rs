//! Turning what the walk finds into directories in Venti, children before parents.

use std::collections::HashSet;

use ventistore::{BlockType, Writer};

use super::content::{ContentWriter, StoredStream};
use super::links::HardLinks;
use super::scan::{self, Content, Event, HostFile, OpenFile};
use super::{ImportContext, nested};
use crate::error::{Error, Result};
use crate::format::{Archive, Dir, DirContext, DirWriter, Item, Kind, Qid, Time};
use crate::host::sys;

/// A score file is not longer than this, even in UTF-16 and with blank lines.
const MAX_SCORE_FILE: usize = 1024;

struct DirFrame {
    children: DirWriter,
    item: Item,
    /// The names so far. They are kept only where two could clash: with several paths, or when
    /// merging.
    names: Option<HashSet<Vec<u8>>>,
}

pub(super) struct TreeWriter<'a, 'b> {
    context: ImportContext<'a>,
    contents: &'b mut ContentWriter<'a>,
    pub links: HardLinks,
    top: DirFrame,
    /// Whether the top is a directory of the host. Otherwise its record is made up.
    top_is_from_host: bool,
    frames: Vec<DirFrame>,
    /// How deep the walk is inside a directory that was left out.
    skipped_depth: usize,
    last_qid: u64,
    /// What the directories above this tree add to its qids.
    offset: u64,
    /// The name under which standard input is stored.
    input: Option<Vec<u8>>,
    empty: bool,
}

impl<'a, 'b> TreeWriter<'a, 'b> {
    pub fn new(
        context: ImportContext<'a>,
        contents: &'b mut ContentWriter<'a>,
        offset: u64,
    ) -> Self {
        let job = context.job;
        let mut record = super::own_record(b"/", Kind::Directory, 0o755, Time::default());
        record.qid = Qid(1);
        let top = DirFrame {
            children: DirWriter::new(job.block_size),
            item: Item { record, ..Item::default() },
            names: (job.merge || job.paths.len() + job.images.len() > 1).then(HashSet::new),
        };
        TreeWriter {
            context,
            contents,
            links: HardLinks::new(job.block_size),
            top,
            top_is_from_host: false,
            frames: Vec::new(),
            skipped_depth: 0,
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
        self.contents.stats.files += 1;
        self.add(item)
    }

    pub fn handle(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Enter(_) if self.skipped_depth > 0 => self.skipped_depth += 1,
            Event::Leave if self.skipped_depth > 0 => self.skipped_depth -= 1,
            _ if self.skipped_depth > 0 => {}
            Event::Top(mut host_file) => {
                self.store_xattrs(&mut host_file)?;
                host_file.item.record.qid = self.top.item.record.qid;
                self.top.item = host_file.item;
                self.top_is_from_host = true;
            }
            Event::Enter(host_file)
                if !self.claim_name(&host_file.item.record.name, &host_file.path) =>
            {
                self.skipped_depth = 1;
            }
            Event::Enter(mut host_file) => {
                self.context.report.visit(&host_file.path, Kind::Directory);
                self.store_xattrs(&mut host_file)?;
                self.align_qid();
                host_file.item.record.qid = self.next_qid();
                let job = self.context.job;
                let children = DirWriter::new(job.block_size);
                let names = job.merge.then(HashSet::new);
                self.frames.push(DirFrame { children, item: host_file.item, names });
                self.contents.stats.directories += 1;
            }
            Event::Leave => {
                let Some(DirFrame { children, item, .. }) = self.frames.pop() else {
                    return Ok(());
                };
                let item = children.finish_item(self.contents, item)?;
                self.align_qid();
                self.add(item)?;
            }
            Event::File(host_file) => self.file(*host_file)?,
        }
        Ok(())
    }

    fn next_qid(&mut self) -> Qid {
        self.last_qid += 1;
        Qid(self.last_qid)
    }

    /// Leaves a gap before and after each directory's qids. So a new file seldom renumbers other
    /// directories, and their blocks stay the ones that Venti already has.
    fn align_qid(&mut self) {
        let step = 1 << (18 - 3 * self.frames.len().min(4));
        self.last_qid = self.last_qid.next_multiple_of(step);
    }

    /// Reserves `name` in the current directory. If it is taken, reports that and returns false.
    fn claim_name(&mut self, name: &[u8], path: &[u8]) -> bool {
        let is_input = self.frames.is_empty() && self.input.as_deref() == Some(name);
        let names = &mut self.frames.last_mut().unwrap_or(&mut self.top).names;
        let free = !is_input && names.as_mut().is_none_or(|names| names.insert(name.to_vec()));
        if !free {
            let why = "left out: the archive has another file of that name in the same directory";
            self.context.report.fail(path, why);
        }
        free
    }

    fn add(&mut self, child: Item) -> Result<()> {
        if !self.top_is_from_host && self.frames.is_empty() {
            // A made-up top gets the time of its newest child. With the time of the run, the same
            // files would get a new score each time.
            let top = &mut self.top.item.record;
            let newest = top.mtime.max(child.record.mtime);
            top.atime = newest;
            top.mtime = newest;
            top.ctime = newest;
        }
        self.empty = false;
        self.frames.last_mut().unwrap_or(&mut self.top).children.add(self.contents, child)
    }

    /// Reports an error that concerns one file only, and returns `None`. Other errors are passed
    /// on.
    fn report_failure<T>(&self, path: &[u8], outcome: Result<T>) -> Result<Option<T>> {
        use ventistore::Error::{Collision, Invalid};
        match outcome {
            Err(error @ (Error::Errno(_) | Error::Store(Collision(_) | Invalid(_)))) => {
                self.context.report.fail(path, error);
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    fn store_xattrs(&mut self, host_file: &mut HostFile) -> Result<()> {
        let Some(all) = host_file.xattrs.take().filter(|all| !all.0.is_empty()) else {
            return Ok(());
        };
        let stored = match host_file
            .item
            .set_xattrs(&all, |bytes| Ok(self.contents.bytes(bytes)?.data))
        {
            Err(Error::Errno(_)) => Err(Error::invalid("its attributes, over 1 MiB, are left out")),
            other => other,
        };
        self.report_failure(&host_file.path, stored).map(drop)
    }

    fn file(&mut self, mut host_file: HostFile) -> Result<()> {
        if self.context.job.merge && self.merge(&host_file)? {
            return Ok(());
        }
        if !self.claim_name(&host_file.item.record.name, &host_file.path) {
            return Ok(());
        }
        self.context.report.visit(&host_file.path, host_file.item.record.kind);
        let linked = host_file.item.record.linked;
        if linked && let Some(mut item) = self.links.another_name(host_file.id)? {
            item.record.name = host_file.item.record.name;
            self.contents.stats.files += 1;
            return self.add(item);
        }
        let stored = match &host_file.content {
            Content::Reused => {
                self.contents.stats.unchanged += 1;
                Ok(StoredStream {
                    data: host_file.item.data(),
                    leaves: host_file.item.record.leaves.unwrap_or_default(),
                })
            }
            Content::Bytes(bytes) => self.contents.bytes(bytes),
            Content::Open(open_file) if open_file.size == 0 => {
                self.contents.unsized_file(open_file, &host_file.item.record.name)
            }
            Content::Open(open_file) => self.contents.file(open_file),
        };
        let Some(StoredStream { data, leaves }) = self.report_failure(&host_file.path, stored)?
        else {
            return Ok(());
        };
        if let Content::Open(OpenFile { file, stamp: Some(before), .. }) = &host_file.content
            && sys::stat(file, b"").is_ok_and(|now| scan::stamp(&now) != *before)
        {
            let why = "it changed while it was being read; the archive may mix old and new bytes";
            self.context.report.fail(&host_file.path, why);
        }
        self.store_xattrs(&mut host_file)?;
        let mut item = host_file.item;
        item.set_data(data);
        item.record.leaves = Some(leaves);
        item.record.qid = self.next_qid();
        if linked {
            self.links.first_name(host_file.id, &item)?;
        }
        self.contents.stats.files += 1;
        self.add(item)
    }

    /// If `host_file` holds the score of an archive, adds that archive's contents in its place and
    /// returns true.
    fn merge(&mut self, host_file: &HostFile) -> Result<bool> {
        let Content::Open(open_file) = &host_file.content else { return Ok(false) };
        if !host_file.item.record.name.ends_with(b".vac") || open_file.size > MAX_SCORE_FILE as u64
        {
            return Ok(false);
        }
        let Ok(score) = ventistore::text::score_arg(sys::proc_path(&open_file.file).as_ref())
        else {
            return Ok(false);
        };
        let reader = self.context.reader;
        let report = self.context.report;
        let opened = Archive::open(reader.blocks(), score).and_then(|archive| {
            let dir_context = DirContext::top(&archive.top)?;
            let index = reader.index(&dir_context.dir)?;
            index.check()?;
            let next = nested::qids_after(reader, &archive.top, self.last_qid + self.offset)?;
            Ok((dir_context, index, next - self.offset))
        });
        let (dir_context, index, last_qid) = match opened {
            Err(error @ Error::Store(ventistore::Error::Unreachable(_))) => return Err(error),
            Err(error) => {
                report.fail(&host_file.path, format_args!("stored as it is, not merged: {error}"));
                return Ok(false);
            }
            Ok(opened) => opened,
        };
        report.visit(&host_file.path, host_file.item.record.kind);
        self.contents.build_on(score, BlockType::ROOT);
        let shift = self.last_qid + 1;
        self.last_qid = last_qid;
        self.links.add_table(dir_context.links, shift + self.offset);
        for record in index.records(reader.blocks(), &dir_context.dir) {
            let record = record?;
            let path = [&host_file.path[..], b": ", &record.name].concat();
            match reader.load(&dir_context, record) {
                Err(error) if error.is_damage() => report.fail(&path, error),
                Ok(child) if !self.claim_name(&child.record.name, &path) => {}
                child => {
                    self.add(nested::shifted(child?, dir_context.offset.wrapping_add(shift)))?
                }
            }
        }
        Ok(true)
    }

    /// Returns the top directory's children, its item, the link table, and the largest qid.
    pub fn finish(self) -> Result<(DirWriter, Item, Dir, u64)> {
        debug_assert!(
            self.frames.is_empty() && self.skipped_depth == 0,
            "every directory was left"
        );
        let table = self.links.finish(self.context, self.contents, self.offset)?;
        Ok((self.top.children, self.top.item, table, self.last_qid))
    }
}
