//! `unvac`: an archive into files, a listing, or one stream.
//!
//! One thread walks the archive and starts to fetch contents ([`walk`]); another writes them. Nothing
//! in the archive is trusted.

mod content;
mod expansion;
mod extract;
mod metadata;
mod walk;

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use ventistore::{Score, Venti};

use super::pipeline;
use super::report::{Observer, Report};
use crate::error::{Errno, Error, Result};
use crate::format::{Archive, Item, Kind, Reader};
use extract::Extract;
use walk::Event;

const CACHE: usize = 40 << 20;

pub struct Job {
    pub score: Score,
    /// What to take from the archive. None means all.
    pub paths: Vec<Vec<u8>>,
}

pub struct Target {
    pub dir: PathBuf,
    /// Whether to take matching blocks from the files being replaced.
    pub diff: bool,
    pub times: bool,
}

/// Whether a listing reads the targets of symbolic links, which costs a block for each.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LinkTargets {
    /// Read them.
    Read,
    /// Leave [`ListedFile::target`] empty.
    Skip,
}

/// One file of a listing.
pub struct ListedFile<'a> {
    /// The path from the top of the archive.
    pub path: &'a [u8],
    /// The file's record and streams.
    pub item: &'a Item,
    /// The target of a symbolic link, if it was asked for and could be read.
    pub target: Option<&'a [u8]>,
}

/// What both threads work from.
#[derive(Clone, Copy)]
struct Context<'a> {
    reader: &'a Reader,
    report: &'a Report<'a>,
}

impl Context<'_> {
    /// Reports what went wrong with one file, and passes on what would go wrong with all the rest.
    fn attempt<T>(&self, path: &[u8], outcome: Result<T>) -> Result<Option<T>> {
        use ventistore::Error::{Io, Unreachable};
        match outcome {
            Ok(value) => Ok(Some(value)),
            Err(error @ Error::Store(Io { .. })) => Err(error),
            Err(error) => {
                self.report.fail(path, &error);
                match error {
                    Error::Store(Unreachable(_))
                    | Error::Errno(Errno::ENOSPC | Errno::EDQUOT | Errno::EROFS) => {
                        Err(Error::invalid("stopped there, with the rest not done"))
                    }
                    _ => Ok(None),
                }
            }
        }
    }
}

/// The error for a failed write of a listing or of concatenated contents.
pub fn output_failed(cause: std::io::Error) -> Error {
    ventistore::Error::io("cannot write to standard output", cause).into()
}

impl Job {
    fn open(&self, venti: Arc<dyn Venti>) -> Result<(Reader, Item)> {
        let reader = Reader::cached(venti, CACHE);
        let top = Archive::open(reader.blocks(), self.score)?.top;
        Ok((reader, top))
    }

    pub fn extract(
        &self,
        venti: Arc<dyn Venti>,
        target: &Target,
        observer: &dyn Observer,
    ) -> Result<()> {
        let (reader, top) = self.open(venti)?;
        let context = Context { reader: &reader, report: &Report::new(observer) };
        let mut extract = Extract::new(context, target)?;
        let walk = |feed: &mut _| walk::run(context, &top, &self.paths, !target.diff, feed);
        pipeline::run(walk, |event| extract.take(event))?;
        extract.finish(self.paths.is_empty().then_some(&top))
    }

    /// Calls `each` for every selected file, with a directory before the files in it.
    pub fn list(
        &self,
        venti: Arc<dyn Venti>,
        targets: LinkTargets,
        observer: &dyn Observer,
        mut each: impl FnMut(ListedFile) -> Result<()>,
    ) -> Result<()> {
        let (reader, top) = self.open(venti)?;
        let context = Context { reader: &reader, report: &Report::new(observer) };
        let walk = |feed: &mut _| walk::run(context, &top, &self.paths, false, feed);
        pipeline::run(walk, |event| match event {
            Event::Enter(found) | Event::File(found) if found.wanted => {
                let mut target = None;
                if found.item.record.kind == Kind::Symlink && targets == LinkTargets::Read {
                    target = context.attempt(&found.path, found.item.target(reader.blocks()))?;
                }
                each(ListedFile { path: &found.path, item: &found.item, target: target.as_deref() })
            }
            _ => Ok(()),
        })
    }

    /// Writes the contents of all plain files to `out`.
    pub fn concatenate(
        &self,
        venti: Arc<dyn Venti>,
        out: &mut dyn Write,
        observer: &dyn Observer,
    ) -> Result<()> {
        let (reader, top) = self.open(venti)?;
        let context = Context { reader: &reader, report: &Report::new(observer) };
        let mut buffer = Vec::new();
        let walk = |feed: &mut _| walk::run(context, &top, &self.paths, true, feed);
        pipeline::run(walk, |event| match event {
            Event::File(found) if found.item.record.kind == Kind::File => {
                context.report.visit(&found.path, Kind::File);
                let sent = content::to_stream(context, &found.item.data(), out, &mut buffer);
                context.attempt(&found.path, sent).map(drop)
            }
            _ => Ok(()),
        })
    }
}
