//! `vac`'s command line.

use std::ffi::OsString;
use std::io::{BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use vacfs::format::Kind;
use vacfs::format::record::is_valid_name;
use vacfs::host::Observer;
use vacfs::host::export::output_failed;
use vacfs::host::import::{Base, Import, Stats, Thinning};
use vacfs::retention::Policy;
use vacfs::text::escape;
use ventistore::text::show_size;
use ventistore::{Client, MAX_BLOCK, Score, Venti};

use super::VentiArg;
use super::listing::{Style, write_path};
use super::releases::Releases;
use super::report::{StderrReport, unless_output_closed};
use super::score_file::{ScoreFile, score_in};
use super::selection::Selection;
use crate::common::{Usage, progress};

/// Store files in Venti, and print the score that brings them back
#[derive(clap::Parser)]
#[command(
    name = "vac",
    after_help = "A pattern of --ignore works as in a .gitignore file inside each PATH. \
A pattern of -e must match a file's whole path, as it follows from the PATH given: \
* and ? match neither a slash nor a leading dot, [a-z] and [~a-z] are classes, and ... matches anything.

Examples:
  vac -f home.vac /home/me
  vac -n --ignore .env --ignore-file src/.gitignore src
  vac -q -a nightly.vac --retain 14d,8w,24m --exclude-caches --one-file-system /home
  vac -e '.../target' -e '....o' src
  pg_dump shop | vac -i shop.sql
  vac --image /dev/sdb1"
)]
pub(super) struct Args {
    #[command(flatten)]
    venti: VentiArg,
    /// Add the files under yyyy/mmdd to the archive whose score is in FILE, and update FILE
    #[arg(short, long, value_name = "FILE", conflicts_with_all = ["diff", "file"])]
    archive: Option<PathBuf>,
    /// With -a, drop all days but that many dailies, weeklies, monthlies and yearlies: 14d,8w,24m,10y
    #[arg(long, value_name = "POLICY", requires = "archive", conflicts_with_all = ["diff", "file"], value_parser = policy)]
    retain: Option<Policy>,
    /// The size of blocks, from 512 to 56k
    #[arg(short, long, value_name = "BSIZE", default_value = "8k", value_parser = block_size)]
    block_size: usize,
    /// Do not send blocks that the archive OLD has in the same place
    #[arg(short, long, value_name = "OLD")]
    diff: Option<OsString>,
    /// Put the score in FILE instead of printing it
    #[arg(short, long, value_name = "FILE")]
    file: Option<PathBuf>,
    /// Store standard input as a file called NAME
    #[arg(short = 'i', long, value_name = "NAME")]
    stdin: Option<OsString>,
    /// Store the contents of a device or file as one plain file
    #[arg(long, value_name = "DEVICE_OR_FILE")]
    image: Vec<PathBuf>,
    /// Replace each file named *.vac by the contents of the archive that it names
    #[arg(short, long)]
    merge: bool,
    /// With -a or -d, do not read files whose size, times and inode number are unchanged
    #[arg(short, long)]
    quick: bool,
    /// Send every block, in spite of -a, -d and -q. That heals the ones that Venti has lost
    #[arg(long)]
    full: bool,
    /// Store and drop nothing; list what would be stored, and say what would be left out or dropped
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Print statistics on standard error
    #[arg(short, long)]
    stats: bool,
    /// Name each file on standard error
    #[arg(short, long)]
    verbose: bool,
    /// Print the score and the statistics as JSON
    #[arg(long)]
    json: bool,
    /// Files and directories, stored under their last names; `.`, `..` and `/` give their contents
    #[arg(value_name = "PATH", required_unless_present_any = ["stdin", "image"])]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    selection: Selection,
}

fn block_size(text: &str) -> Result<usize, String> {
    let size = usize::try_from(ventistore::text::parse_size(text)?).ok();
    size.filter(|size| (512..=MAX_BLOCK).contains(size)).ok_or("give 512 to 56k".into())
}

fn policy(text: &str) -> Result<Policy, String> {
    let policy: Policy = text.parse()?;
    if policy.hours > 0 {
        return Err("vac keeps no time of day; give days, weeks, months and years".into());
    }
    Ok(policy)
}

pub(super) fn run(args: Args) -> Result<ExitCode> {
    if args.stdin.as_ref().is_some_and(|name| !is_valid_name(name.as_bytes())) {
        return Err(Usage("-i takes a file name of up to 255 bytes, with no slash".into()).into());
    }
    let (rules, filter) = (args.selection.rules()?, args.selection.filter()?);
    let addr = args.venti.addr()?;
    let score_file = args.score_file()?;
    let report = match args.dry_run {
        true => StderrReport::new("vac", false, ProgressBar::hidden()).naming_what_is_left_out(),
        false => StderrReport::new("vac", args.verbose, progress(None)),
    };
    if args.archive.is_none() && args.diff.is_none() {
        report.warn_of_unused(&[("-q", args.quick)], "without -a or -d");
    }
    let venti: Arc<dyn Venti> = Client::new(addr.clone());
    let base = args.base(&report)?;
    let job = Import {
        base,
        thinning: args.thinning(base, &venti, &report)?,
        block_size: args.block_size,
        merge: args.merge,
        quick: args.quick,
        full: args.full,
        store: addr.local_path().map(Path::to_path_buf),
        images: args.image.clone(),
        rules,
        filter,
        ..Import::new(args.paths.clone())
    };
    if args.dry_run {
        return unless_output_closed(args.preview(&job, &report).map(|()| report.finish()));
    }
    let releases = match (&score_file, base) {
        (Some(file), Base::Dump(old, _)) => Some((Releases::load(file, old, &*venti)?, old)),
        _ => None,
    };
    let mut stdin = std::io::stdin().lock();
    let input = args.stdin.as_ref().map(|name| (name.as_bytes(), &mut stdin as _));
    let (score, stats) = job.run(venti.clone(), input, &report)?;
    let status = report.finish();
    if let Some(file) = &score_file {
        let failed = || format!("{} (it is vac:{score})", cannot_write(&file.path));
        if let Some((releases, old)) = releases {
            let _lock = file.lock_unchanged(old).with_context(failed)?;
            let roots = &job.thinning.roots;
            releases
                .prepare(roots, score)
                .and_then(|()| file.replace(score))
                .with_context(failed)?;
            if args.verbose || args.stats {
                name_dropped_days(&job, "dropped", &report);
            }
            releases.finish(roots, &*venti, &report)?;
        } else {
            file.replace(score).with_context(failed)?;
        }
    }
    args.print(score, &stats, &job, report.failures())?;
    Ok(status)
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write the score to {}", path.display())
}

fn dropped_days(job: &Import) -> Vec<&str> {
    job.thinning.dropped.iter().map(|day| &day.name[..]).collect()
}

fn name_dropped_days(job: &Import, verb: &str, report: &StderrReport) {
    dropped_days(job).iter().for_each(|day| report.warn(&format_args!("{verb} {day}")));
}

impl Args {
    fn score_file(&self) -> Result<Option<ScoreFile>> {
        let Some(path) = self.archive.as_ref().or(self.file.as_ref()) else { return Ok(None) };
        let file = ScoreFile::new(path).context(cannot_write(path))?;
        if self.file.is_some() {
            file.check_replaceable().context(cannot_write(path))?;
        }
        if self.retain.is_some() && file.is_stream() {
            return Err(Usage("--retain needs the FILE of -a to be a plain file".into()).into());
        }
        Ok(Some(file))
    }

    /// If the old days cannot be read, that is a failure, but today's is still added.
    fn thinning(
        &self,
        base: Base,
        venti: &Arc<dyn Venti>,
        report: &StderrReport,
    ) -> Result<Thinning> {
        let (Base::Dump(Some(old), today), Some(policy)) = (base, self.retain) else {
            return Ok(Thinning::default());
        };
        venti.ping()?;
        Ok(Thinning::plan(venti.clone(), old, today, policy, report).unwrap_or_else(|error| {
            report.fail(b"--retain", &format_args!("no day is dropped: {error}"));
            Thinning::default()
        }))
    }

    /// Does the work of `--dry-run`.
    fn preview(&self, job: &Import, report: &StderrReport) -> vacfs::error::Result<()> {
        let mut out = BufWriter::new(std::io::stdout().lock());
        let style = Style::of_paths();
        let mut paths = Vec::new();
        let mut list = |path: &[u8], kind| {
            if self.json {
                paths.push(escape(path));
                return Ok(());
            }
            write_path(&mut out, style, path, kind).map_err(output_failed)
        };
        self.stdin.iter().try_for_each(|name| list(name.as_bytes(), Kind::File))?;
        let Stats { files, directories, read, .. } = job.dry_run(report, list)?;
        let files = files + u64::from(self.stdin.is_some());
        if self.json {
            let summary = serde_json::json!({
                "paths": paths, "files": files, "directories": directories, "bytes": read,
                "dropped": dropped_days(job), "failures": report.failures(),
            });
            writeln!(out, "{summary}").map_err(output_failed)?;
        }
        out.flush().map_err(output_failed)?;
        name_dropped_days(job, "would drop", report);
        let size = show_size(read);
        report.warn(&format_args!(
            "would store {files} files of {size}, and {directories} directories"
        ));
        Ok(())
    }

    fn base(&self, report: &StderrReport) -> Result<Base> {
        if let Some(path) = &self.archive {
            return Ok(Base::Dump(score_in(path)?, chrono::Local::now().date_naive()));
        }
        let Some(old) = &self.diff else { return Ok(Base::None) };
        match ventistore::text::score_arg(old) {
            // The first run of `vac -d last.vac -f last.vac`.
            Err(_) if !old.as_bytes().starts_with(b"vac:") && !Path::new(old).try_exists()? => {
                report.warn(&format_args!("{} does not exist; storing everything", old.display()));
                Ok(Base::None)
            }
            score => Ok(Base::Diff(score?)),
        }
    }

    fn print(
        &self,
        score: Score,
        stats: &Stats,
        job: &Import,
        failures: u64,
    ) -> std::io::Result<()> {
        let Stats { files, directories, unchanged, read, sent } = *stats;
        if self.stats {
            let read = show_size(read);
            let sent = show_size(sent);
            writeln!(
                std::io::stderr(),
                "{files} files ({unchanged} not read again), {directories} directories\n\
                 {read} read, {sent} of it sent to Venti"
            )?;
        }
        if self.json {
            let mut report = serde_json::json!({
                "score": format!("vac:{score}"), "files": files, "directories": directories,
                "unchanged": unchanged, "bytes_read": read, "bytes_sent": sent, "failures": failures,
            });
            if self.retain.is_some() {
                report["dropped"] = dropped_days(job).into();
            }
            writeln!(std::io::stdout(), "{report}")?;
        } else if self.archive.is_none() && self.file.is_none() {
            writeln!(std::io::stdout(), "vac:{score}")?;
        }
        Ok(())
    }
}
