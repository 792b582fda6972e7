//! Turns an archive into host files, a listing, or one stream. This is the work of `unvac`.
//!
//! One thread walks the archive and starts to fetch contents (`walk`). Another writes them. Nothing
//! in the archive is trusted.

mod content;
mod expansion;
mod extract;
mod matching;
mod metadata;
mod spelling;
mod walk;

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use ventistore::{Score, Venti};

use super::report::{Observer, Report};
use super::{Day, DayChoice, Globs, days, pipeline};
use crate::error::{Errno, Error, Result};
use crate::format::{Archive, DirContext, Item, Kind, Reader};
use extract::Extractor;
use walk::{Contents, Event, Role};

const CACHE: usize = 40 << 20;

/// An archive, and the files to take from it.
pub struct Export {
    /// The archive's root.
    pub score: Score,
    /// The day that takes the place of the archive's top, if any.
    pub day: Option<DayChoice>,
    /// Files and directories below the top. An empty list means all.
    pub paths: Vec<Vec<u8>>,
    /// If there are any, only what they match among those files is taken.
    pub globs: Globs,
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
    /// All files of the archive `score`.
    pub fn new(score: Score) -> Export {
        Export { score, day: None, paths: Vec::new(), globs: Globs::default() }
    }

    /// The days of an archive that `vac -a` or fossil made, in the order of taking.
    pub fn days(&self, venti: Arc<dyn Venti>) -> Result<Vec<Day>> {
        self.read_days(&Reader::cached(venti, CACHE))
    }

    fn read_days(&self, reader: &Reader) -> Result<Vec<Day>> {
        let top = DirContext::top(&Archive::open(reader.blocks(), self.score)?.top)?;
        let mut found = days::list(reader, &top)?;
        if found.is_empty()
            && let Some(archive) = reader.lookup(&top, b"archive")?
            && archive.record.is_dir()
        {
            found = days::list(reader, &top.enter(&archive)?)?;
        }
        if found.is_empty() {
            let why = "only `vac -a` and fossil make archives of days";
            return Err(Error::invalid(format!("vac:{} has no days: {why}", self.score)));
        }
        Ok(found)
    }

    /// Returns the directory that counts as the top, and the context inside it.
    fn open(&self, venti: Arc<dyn Venti>) -> Result<(Reader, Item, DirContext)> {
        let reader = Reader::cached(venti, CACHE);
        if let Some(choice) = &self.day {
            let missing =
                || Error::invalid("the archive has no such day; `unvac --days` lists them");
            let day = choice.find(self.read_days(&reader)?).ok_or_else(missing)?;
            return Ok((reader, day.item, day.inside));
        }
        let top = Archive::open(reader.blocks(), self.score)?.top;
        let inside = DirContext::top(&top)?;
        Ok((reader, top, inside))
    }

    /// Creates the selected files under `target`.
    pub fn extract(
        &self,
        venti: Arc<dyn Venti>,
        target: &Target,
        observer: &dyn Observer,
    ) -> Result<()> {
        let (reader, top, inside) = self.open(venti)?;
        let context = ExportContext { reader: &reader, report: &Report::new(observer) };
        let contents = if target.diff { Contents::Skip } else { Contents::Prefetch };
        let mut extract = Extractor::new(context, target)?;
        let walk = |events: &mut _| walk::run(context, self, inside, contents, events);
        pipeline::run(walk, |event| extract.handle(event))?;
        extract.finish((self.paths.is_empty() && self.globs.is_empty()).then_some(&top))
    }

    /// Calls `each` for every selected file, with a directory before the files in it.
    pub fn list(
        &self,
        venti: Arc<dyn Venti>,
        targets: LinkTargets,
        observer: &dyn Observer,
        mut each: impl FnMut(ListedFile) -> Result<()>,
    ) -> Result<()> {
        let (reader, _, inside) = self.open(venti)?;
        let context = ExportContext { reader: &reader, report: &Report::new(observer) };
        let walk = |events: &mut _| walk::run(context, self, inside, Contents::Skip, events);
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
        let (reader, _, inside) = self.open(venti)?;
        let context = ExportContext { reader: &reader, report: &Report::new(observer) };
        let mut buffer = Vec::new();
        let walk = |events: &mut _| walk::run(context, self, inside, Contents::Prefetch, events);
        pipeline::run(walk, |event| match event {
            Event::File(archived) if archived.item.record.kind == Kind::File => {
                context.report.visit(&archived.path, Kind::File);
                let sent = content::to_stream(context, &archived.item.data(), out, &mut buffer);
                context.report_failure(&archived.path, sent).map(drop)
            }
            Event::File(archived) if self.paths.contains(&archived.path) => {
                context
                    .report
                    .warn_about(&archived.path, "nothing is written: it is not a plain file");
                Ok(())
            }
            _ => Ok(()),
        })
    }
}
