//! Stores the host's files as an archive. This is the work of `vac`.
//!
//! One thread walks the tree and starts the disk's reads (`scan`). Another reads, hashes and sends
//! (`build`). The result depends on the files alone, so an unchanged tree gives the same score.

mod build;
mod content;
mod exclude;
mod filter;
mod links;
mod nested;
mod scan;
mod thinning;

use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;

use chrono::NaiveDate;
use ventistore::{BlockType, Score, Venti, Writer};

use super::pipeline;
use super::report::{Observer, Report};
use crate::error::{Error, Result};
use crate::format::archive::RootInfo;
use crate::format::{Archive, DirContext, Item, Kind, Reader, Record, Time};
use build::TreeWriter;
use content::ContentWriter;
pub use exclude::Rules;
pub use filter::{Filter, IgnoreFiles};
use nested::Dump;
use scan::{Content, Event};
pub use thinning::{Thinning, lineage};

const CACHE: usize = 24 << 20;
/// How often the files are read before giving up. A pass is repeated when Venti reports a new SHA-1
/// collision, and the next pass avoids all collisions known so far.
const MAX_PASSES: usize = 4;

/// The archive that a new one starts from.
#[derive(Clone, Copy)]
pub enum Base {
    /// There is none.
    None,
    /// An archive that probably has many of the same blocks, which need not be sent (`vac -d`).
    Diff(Score),
    /// An archive of days, to which the files are added under this date (`vac -a`). The score is
    /// `None` for the first day.
    Dump(Option<Score>, NaiveDate),
}

/// What to store, and how.
pub struct Import {
    /// Files and directories. Each is stored under its last name; `.`, `..` and `/` give their
    /// contents.
    pub paths: Vec<PathBuf>,
    /// Makes each of the paths give its contents, as `.` does. They must all be directories.
    pub contents_only: bool,
    /// Block devices or files whose contents are each stored as one plain file.
    pub images: Vec<PathBuf>,
    /// The old archive, if any.
    pub base: Base,
    /// The size of data blocks, in bytes.
    pub block_size: usize,
    /// The days that a [`Base::Dump`] drops. It must have been planned for that same archive.
    pub thinning: Thinning,
    /// Plan 9's patterns for what to leave out.
    pub rules: Rules,
    /// What else to leave out.
    pub filter: Filter,
    /// Replaces each `*.vac` file by the contents of the archive that it names.
    pub merge: bool,
    /// Does not read files whose size, times and inode number are as in the old archive.
    pub quick: bool,
    /// Sends every block, even those that the old archive has.
    pub full: bool,
    /// The directory of the store being written. It is left out if it lies within the paths.
    pub store: Option<PathBuf>,
    /// The hash function of the Venti's scores. Tests use a weak one to make collisions.
    pub hash: fn(&[u8]) -> Score,
}

/// The totals of one import.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    /// Names stored, other than directories.
    pub files: u64,
    /// Directories stored.
    pub directories: u64,
    /// Files that [`Import::quick`] did not read.
    pub unchanged: u64,
    /// Bytes of content that were read.
    pub read: u64,
    /// Those of them that were neither zeros nor in the old archive.
    pub sent: u64,
}

/// What both threads work from.
#[derive(Clone, Copy)]
struct ImportContext<'a> {
    job: &'a Import,
    reader: &'a Reader,
    report: &'a Report<'a>,
}

impl Import {
    /// Stores `paths` in 8 KiB blocks, with no old archive and no exclusions.
    pub fn new(paths: Vec<PathBuf>) -> Import {
        Import {
            paths,
            contents_only: false,
            images: Vec::new(),
            base: Base::None,
            block_size: 8192,
            thinning: Thinning::default(),
            rules: Rules::default(),
            filter: Filter::default(),
            merge: false,
            quick: false,
            full: false,
            store: None,
            hash: Score::of,
        }
    }

    /// Stores the files. If there is an `input`, all that it yields is stored too, as a file with
    /// the name beside it. Venti has synced the archive when its score is returned.
    pub fn run(
        &self,
        venti: Arc<dyn Venti>,
        input: Option<(&[u8], &mut dyn Read)>,
        observer: &dyn Observer,
    ) -> Result<(Score, Stats)> {
        venti.ping()?;
        let report = &Report::new(observer);
        let reader = Reader::cached(venti.clone(), CACHE);
        let context = ImportContext { job: self, reader: &reader, report };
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
        let mut contents = ContentWriter::new(context, venti);
        if let Base::Diff(root) | Base::Dump(Some(root), _) = self.base {
            contents.build_on(root, BlockType::ROOT);
        }
        let input = input.map(|(name, from)| contents.input(name, from)).transpose()?;
        let before = contents.stats;
        for _ in 0..MAX_PASSES {
            contents.stats = before;
            let score = context.write_archive(
                &mut contents,
                input.clone(),
                old.filter(|_| !self.full),
                dump.as_ref(),
            )?;
            if contents.sync_for_collisions()?.is_empty() {
                self.warn_of_patterns(report);
                return Ok((score, contents.stats));
            }
            report.warn("Venti met a SHA-1 collision; reading the files again to store them apart");
        }
        Err(Error::invalid("Venti keeps meeting new SHA-1 collisions; try another size with -b"))
    }

    /// Calls `each` with the path and the kind of every file that [`Import::run`] would store. It
    /// needs no Venti. [`Stats::read`] is the sum of the plain files' sizes.
    pub fn dry_run(
        &self,
        observer: &dyn Observer,
        mut each: impl FnMut(&[u8], Kind) -> Result<()>,
    ) -> Result<Stats> {
        let report = &Report::new(observer);
        let mut stats = Stats::default();
        let scan = |events: &mut _| scan::run(self, report, None, None, events);
        pipeline::run(scan, |event| match event {
            Event::Top(_) | Event::Leave => Ok(()),
            Event::Enter(host_file) => {
                stats.directories += 1;
                each(&host_file.path, Kind::Directory)
            }
            Event::File(host_file) => {
                stats.files += 1;
                if let Content::Open(open_file) = &host_file.content {
                    stats.read = stats.read.saturating_add(open_file.size);
                }
                each(&host_file.path, host_file.item.record.kind)
            }
        })?;
        self.warn_of_patterns(report);
        Ok(stats)
    }

    fn warn_of_patterns(&self, report: &Report) {
        self.rules.warnings().for_each(|text| report.warn(text));
        for pattern in self.filter.globs.unmatched() {
            report.warn(format_args!(
                "\"{pattern}\" matched nothing; a pattern with a slash in it starts inside each PATH"
            ));
        }
    }

    /// The comment in the root, which `venti roots` shows.
    fn title(&self) -> String {
        let paths = self.paths.iter().chain(&self.images).map(|path| {
            let absolute = std::path::absolute(path).unwrap_or_else(|_| path.clone());
            format!(" {}", crate::text::escape(absolute.as_os_str().as_encoded_bytes()))
        });
        format!("vac{}", paths.collect::<String>())
    }
}

impl<'a> ImportContext<'a> {
    fn write_archive(
        self,
        contents: &mut ContentWriter<'a>,
        input: Option<Item>,
        old: Option<DirContext>,
        dump: Option<&Dump>,
    ) -> Result<Score> {
        let failures = self.report.failures();
        let mut build = TreeWriter::new(self, contents, dump.map_or(0, |dump| dump.offset));
        if let Some(dump) = dump {
            build.links.add_table(dump.links(), 0);
        }
        if let Some(item) = input {
            build.input(item)?;
        }
        let scan =
            |events: &mut _| scan::run(self.job, self.report, Some(self.reader), old, events);
        pipeline::run(scan, |event| build.handle(event))?;
        if build.is_empty() && self.report.failures() > failures {
            return Err(Error::invalid("nothing could be read, so there is no archive"));
        }
        let (mut children, mut top, table, mut max_qid) = build.finish()?;
        if let Some(dump) = dump {
            (children, top) = dump.add_day(self, contents, (children, top), max_qid)?;
            max_qid += dump.offset;
        }
        top.set_links(Some(table));
        let prev = dump.and_then(|dump| dump.prev(&self.job.thinning));
        let info = RootInfo { name: self.job.title(), prev, max_qid };
        Archive::write(contents, children, top, info)
    }
}

/// The record of a file that exists only in the archive, and belongs to whoever makes it.
fn own_record(name: &[u8], kind: Kind, perm: u16, time: Time) -> Record {
    let uid = nix::unistd::geteuid().as_raw();
    let gid = nix::unistd::getegid().as_raw();
    Record::new(name, kind, perm, uid, gid, time)
}
