//! `vac`: files into an archive.
//!
//! One thread walks the tree and starts the disk's reads ([`scan`]); another reads, hashes and sends
//! ([`build`]). The result depends on the files alone, so an unchanged tree gives the same score.

mod build;
mod content;
mod exclude;
mod links;
mod nested;
mod scan;

use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;

use chrono::NaiveDate;
use ventistore::{Score, Venti};

use super::pipeline;
use super::report::{Observer, Report};
use crate::error::{Error, Result};
use crate::format::archive::RootInfo;
use crate::format::{Archive, DirContext, Item, Kind, Reader, Record, Time};
use build::Build;
use content::Sink;
pub use exclude::Rules;
use nested::Dump;

const CACHE: usize = 24 << 20;
/// Each pass over the files knows of the collisions that the ones before it met.
const MAX_PASSES: usize = 4;

/// The archive that a new one starts from.
#[derive(Clone, Copy)]
pub enum Base {
    None,
    /// One that has many of the same blocks.
    Diff(Score),
    /// One that gets another day, if there is one yet.
    Dump(Option<Score>, NaiveDate),
}

pub struct Job {
    pub paths: Vec<PathBuf>,
    pub images: Vec<PathBuf>,
    pub base: Base,
    pub block_size: usize,
    pub rules: Rules,
    pub merge: bool,
    pub quick: bool,
    /// Takes nothing over from the old archive.
    pub full: bool,
    /// The store being written, which is left out where it lies within the paths.
    pub store: Option<PathBuf>,
    /// The hash behind the Venti's scores, which tests weaken.
    pub hash: fn(&[u8]) -> Score,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    pub files: u64,
    pub directories: u64,
    /// Files that `-q` did not read.
    pub unchanged: u64,
    /// Bytes of content, and those of them that were neither zeros nor in the old archive.
    pub read: u64,
    pub sent: u64,
}

/// What both threads work from.
#[derive(Clone, Copy)]
struct Context<'a> {
    job: &'a Job,
    reader: &'a Reader,
    report: &'a Report<'a>,
}

impl Job {
    pub fn new(paths: Vec<PathBuf>) -> Job {
        Job {
            paths,
            images: Vec::new(),
            base: Base::None,
            block_size: 8192,
            rules: Rules::default(),
            merge: false,
            quick: false,
            full: false,
            store: None,
            hash: Score::of,
        }
    }

    /// Stores the files, and `input` under its name. Venti has synced the score that is returned.
    pub fn run(
        &self,
        venti: Arc<dyn Venti>,
        input: Option<(&[u8], &mut dyn Read)>,
        observer: &dyn Observer,
    ) -> Result<(Score, Stats)> {
        venti.ping()?;
        let report = &Report::new(observer);
        let reader = Reader::cached(venti.clone(), CACHE);
        let context = Context { job: self, reader: &reader, report };
        let (dump, old) = match self.base {
            Base::None => (None, None),
            Base::Diff(score) => {
                (None, Some(DirContext::top(&Archive::open(reader.blocks(), score)?.top)?))
            }
            Base::Dump(score, date) => {
                let dump = Dump::open(&reader, score, date)?;
                let latest = dump.latest;
                (Some(dump), latest)
            }
        };
        let mut sink = Sink::new(context, venti);
        let input = input.map(|(name, from)| sink.input(name, from)).transpose()?;
        let before = sink.stats;
        for _ in 0..MAX_PASSES {
            sink.stats = before;
            let score = context.pass(
                &mut sink,
                input.clone(),
                old.filter(|_| !self.full),
                dump.as_ref(),
            )?;
            if sink.settle()?.is_empty() {
                return Ok((score, sink.stats));
            }
            report.warn("Venti met a SHA-1 collision; reading the files again to store them apart");
        }
        Err(Error::invalid("Venti keeps meeting new SHA-1 collisions; try another size with -b"))
    }

    /// What `venti roots` shows.
    fn title(&self) -> String {
        let paths = self.paths.iter().chain(&self.images).map(|path| {
            let whole = std::path::absolute(path).unwrap_or_else(|_| path.clone());
            format!(" {}", crate::text::escape(whole.as_os_str().as_encoded_bytes()))
        });
        format!("vac{}", paths.collect::<String>())
    }
}

impl<'a> Context<'a> {
    fn pass(
        self,
        sink: &mut Sink<'a>,
        input: Option<Item>,
        old: Option<DirContext>,
        dump: Option<&Dump>,
    ) -> Result<Score> {
        let failures = self.report.failures();
        let mut build = Build::new(self, sink, dump.map_or(0, |dump| dump.offset));
        if let Some(dump) = dump {
            build.links.adopt(dump.links(), 0);
        }
        input.map(|item| build.input(item)).transpose()?;
        pipeline::run(|feed| scan::run(self, old, feed), |event| build.take(event))?;
        if build.is_empty() && self.report.failures() > failures {
            return Err(Error::invalid("nothing could be read, so there is no archive"));
        }
        let (mut children, mut top, table, mut max_qid) = build.finish()?;
        if let Some(dump) = dump {
            (children, top) = dump.add_day(self, sink, (children, top), max_qid)?;
            max_qid += dump.offset;
        }
        top.set_links(Some(table));
        let heading =
            RootInfo { name: self.job.title(), prev: dump.and_then(Dump::score), max_qid };
        Archive::write(sink, children, top, heading)
    }
}

/// The record of a file that exists only in the archive, and belongs to whoever makes it.
fn own_record(name: &[u8], kind: Kind, perm: u16, time: Time) -> Record {
    let uid = nix::unistd::geteuid().as_raw();
    let gid = nix::unistd::getegid().as_raw();
    Record::new(name, kind, perm, uid, gid, time)
}
