//! Turns an archive into host files, a listing, or one stream. This is the work of `unvac`.
//!
//! One thread walks the archive and starts to fetch contents (`walk`). Another writes them. Nothing
//! in the archive is trusted.

mod content;
mod expansion;
mod extract;
mod metadata;
mod spelling;
mod walk;

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use ventistore::{Score, Venti};

use super::pipeline;
use super::report::{Observer, Report};
use crate::error::{Errno, Error, Result};
use crate::format::{Archive, Item, Kind, Reader};
use extract::Extractor;
use walk::{Contents, Event, Role};

const CACHE: usize = 40 << 20;

/// An archive, and the files to take from it.
pub struct Export {
    /// The archive's root.
    pub score: Score,
    /// Files and directories in the archive. An empty list means all.
    pub paths: Vec<Vec<u8>>,
}

/// Where and how files are extracted.
pub struct Target {
    /// The directory to extract into, which is created if need be.
    pub dir: PathBuf,
    /// Whether to take matching blocks from the files being replaced.
    pub diff: bool,
    /// Whether to restore the times of access and modification.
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
struct ExportContext<'a> {
    reader: &'a Reader,
    report: &'a Report<'a>,
}

impl ExportContext<'_> {
    /// Reports an error that concerns one file only, and returns `None`. An error that would also
    /// hit all other files, such as a full disk, ends the work.
    fn report_failure<T>(&self, path: &[u8], outcome: Result<T>) -> Result<Option<T>> {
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

impl Export {
    fn open(&self, venti: Arc<dyn Venti>) -> Result<(Reader, Item)> {
        let reader = Reader::cached(venti, CACHE);
        let top = Archive::open(reader.blocks(), self.score)?.top;
        Ok((reader, top))
    }

    /// Creates the selected files under `target`.
    pub fn extract(
        &self,
        venti: Arc<dyn Venti>,
        target: &Target,
        observer: &dyn Observer,
    ) -> Result<()> {
        let (reader, top) = self.open(venti)?;
        let context = ExportContext { reader: &reader, report: &Report::new(observer) };
        let contents = if target.diff { Contents::Skip } else { Contents::Prefetch };
        let mut extract = Extractor::new(context, target)?;
        let walk = |events: &mut _| walk::run(context, &top, &self.paths, contents, events);
        pipeline::run(walk, |event| extract.handle(event))?;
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
        let context = ExportContext { reader: &reader, report: &Report::new(observer) };
        let walk = |events: &mut _| walk::run(context, &top, &self.paths, Contents::Skip, events);
        pipeline::run(walk, |event| match event {
            Event::Enter(archived) | Event::File(archived) if archived.role == Role::Selected => {
                let mut target = None;
                if archived.item.record.kind == Kind::Symlink && targets == LinkTargets::Read {
                    target = context
                        .report_failure(&archived.path, archived.item.target(reader.blocks()))?;
                }
                each(ListedFile {
                    path: &archived.path,
                    item: &archived.item,
                    target: target.as_deref(),
                })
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
        let context = ExportContext { reader: &reader, report: &Report::new(observer) };
        let mut buffer = Vec::new();
        let walk =
            |events: &mut _| walk::run(context, &top, &self.paths, Contents::Prefetch, events);
        pipeline::run(walk, |event| match event {
            Event::File(archived) if archived.item.record.kind == Kind::File => {
                context.report.visit(&archived.path, Kind::File);
                let sent = content::to_stream(context, &archived.item.data(), out, &mut buffer);
                context.report_failure(&archived.path, sent).map(drop)
            }
            _ => Ok(()),
        })
    }
}
