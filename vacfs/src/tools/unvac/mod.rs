//! `unvac`: an archive into files, a listing, or one stream.
//!
//! One thread walks the archive and starts to fetch contents ([`walk`]); another writes them. Nothing
//! in the archive is trusted.

pub(super) mod args;
mod content;
mod extract;
mod list;
mod metadata;
mod walk;
mod weigh;

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use ventistore::{Score, Venti};

use super::feed;
use super::report::Report;
use crate::error::{Errno, Error, Result};
use crate::format::{Archive, Item, Kind, Reader};
use extract::Extract;
pub use list::Style;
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

/// What both threads work from.
#[derive(Clone, Copy)]
struct Context<'a> {
    reader: &'a Reader,
    report: &'a Report,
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

fn output_failed(cause: std::io::Error) -> Error {
    ventistore::Error::io("cannot write to standard output", cause).into()
}

impl Job {
    fn open(&self, venti: Arc<dyn Venti>) -> Result<(Reader, Item)> {
        let reader = super::reader(venti, CACHE);
        let top = Archive::open(reader.blocks(), self.score)?.top;
        Ok((reader, top))
    }

    pub fn extract(&self, venti: Arc<dyn Venti>, target: &Target, report: &Report) -> Result<()> {
        let (reader, top) = self.open(venti)?;
        let context = Context { reader: &reader, report };
        let mut extract = Extract::new(context, target)?;
        let walk = |feed: &mut _| walk::run(context, &top, &self.paths, !target.diff, feed);
        feed::run(walk, |event| extract.take(event))?;
        extract.finish(self.paths.is_empty().then_some(&top))
    }

    pub fn list(
        &self,
        venti: Arc<dyn Venti>,
        style: Style,
        out: &mut dyn Write,
        report: &Report,
    ) -> Result<()> {
        let (reader, top) = self.open(venti)?;
        let context = Context { reader: &reader, report };
        let mut listing = list::Listing::new(context, style, out);
        let walk = |feed: &mut _| walk::run(context, &top, &self.paths, false, feed);
        feed::run(walk, |event| match event {
            Event::Enter(found) | Event::File(found) if found.wanted => listing.add(&found),
            _ => Ok(()),
        })?;
        listing.finish()
    }

    /// Writes the contents of all plain files to `out`.
    pub fn concatenate(
        &self,
        venti: Arc<dyn Venti>,
        out: &mut dyn Write,
        report: &Report,
    ) -> Result<()> {
        let (reader, top) = self.open(venti)?;
        let context = Context { reader: &reader, report };
        let mut buffer = Vec::new();
        let walk = |feed: &mut _| walk::run(context, &top, &self.paths, true, feed);
        feed::run(walk, |event| match event {
            Event::File(found) if found.item.record.kind == Kind::File => {
                report.visit(&found.path, false);
                let sent = content::to_stream(context, &found.item.data(), out, &mut buffer);
                context.attempt(&found.path, sent).map(drop)
            }
            _ => Ok(()),
        })
    }
}
