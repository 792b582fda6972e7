//! `vac`'s command line, and its score files.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result};
use tempfile::NamedTempFile;
use ventistore::cli::{self, Usage};
use ventistore::text::show_size;
use ventistore::{Client, MAX_BLOCK, Score};

use super::{Base, Job, Rules, Stats};
use crate::format::record::is_valid_name;
use crate::tools::VentiArg;
use crate::tools::report::Report;

/// Store files in Venti, and print the score that brings them back
#[derive(clap::Parser)]
#[command(
    name = "vac",
    after_help = "A pattern must match a file's whole path, as it follows from the PATH given. \
* and ? match neither a slash nor a leading dot, [a-z] and [~a-z] are classes, and ... matches anything.

Examples:
  vac -f home.vac /home/me
  vac -q -a nightly.vac -e '.../target' -e '....o' src
  pg_dump shop | vac -i shop.sql
  vac --image /dev/sdb1"
)]
pub(in crate::tools) struct Args {
    #[command(flatten)]
    venti: VentiArg,
    /// Add the files under yyyy/mmdd to the archive whose score is in FILE, and update FILE
    #[arg(short, long, value_name = "FILE", conflicts_with_all = ["diff", "file"])]
    archive: Option<PathBuf>,
    /// The size of blocks, from 512 to 56k
    #[arg(short, long, value_name = "BSIZE", default_value = "8k", value_parser = block_size)]
    block_size: usize,
    /// Do not send blocks that the archive OLD has in the same place
    #[arg(short, long, value_name = "OLD")]
    diff: Option<OsString>,
    /// Leave out what matches PATTERN
    #[arg(short, long, value_name = "PATTERN")]
    exclude: Vec<OsString>,
    /// Read lines of `include PATTERN` and `exclude PATTERN`; the first match decides
    #[arg(short = 'x', long, value_name = "FILE")]
    exclude_file: Vec<OsString>,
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
}

fn block_size(text: &str) -> Result<usize, String> {
    let size = usize::try_from(ventistore::text::parse_size(text)?).ok();
    size.filter(|size| (512..=MAX_BLOCK).contains(size)).ok_or("give 512 to 56k".into())
}

/// The arguments, and where each `-e` and `-x` stood among them: their order decides.
pub(in crate::tools) struct Ordered(Args, [Vec<usize>; 2]);

impl clap::Parser for Ordered {}

impl clap::CommandFactory for Ordered {
    fn command() -> clap::Command {
        Args::command()
    }

    fn command_for_update() -> clap::Command {
        Args::command_for_update()
    }
}

impl clap::FromArgMatches for Ordered {
    fn from_arg_matches(matches: &clap::ArgMatches) -> Result<Ordered, clap::Error> {
        let places = |id| matches.indices_of(id).into_iter().flatten().collect();
        Ok(Ordered(Args::from_arg_matches(matches)?, ["exclude", "exclude_file"].map(places)))
    }

    fn update_from_arg_matches(&mut self, matches: &clap::ArgMatches) -> Result<(), clap::Error> {
        Ordered::from_arg_matches(matches).map(|new| *self = new)
    }
}

pub(in crate::tools) fn run(Ordered(args, places): Ordered) -> Result<ExitCode> {
    if args.stdin.as_ref().is_some_and(|name| !is_valid_name(name.as_bytes())) {
        return Err(Usage("-i takes a file name of up to 255 bytes, with no slash".into()).into());
    }
    let rules = args.rules(places)?;
    let addr = args.venti.addr()?;
    let destination = args.archive.as_ref().or(args.file.as_ref());
    let cannot_write = |path: &Path| format!("cannot write the score to {}", path.display());
    let score_file =
        destination.map(|path| ScoreFile::new(path).context(cannot_write(path))).transpose()?;
    let report = Report::new("vac", args.verbose, cli::progress(None));
    let job = Job {
        base: args.base(&report)?,
        block_size: args.block_size,
        merge: args.merge,
        quick: args.quick,
        full: args.full,
        store: addr.local_path().map(Path::to_path_buf),
        images: args.image.clone(),
        rules,
        ..Job::new(args.paths.clone())
    };
    let mut stdin = std::io::stdin().lock();
    let input = args.stdin.as_ref().map(|name| (name.as_bytes(), &mut stdin as _));
    let (score, stats) = job.run(Client::new(addr), input, &report)?;
    for pattern in job.rules.surprises() {
        report.warn(format_args!(
            "{pattern:?} excluded nothing; patterns match whole paths, so \".../{pattern}\" may be meant"
        ));
    }
    let status = report.finish();
    if let Some(file) = score_file {
        let failed = || format!("{} (it is vac:{score})", cannot_write(&file.path));
        let extended = if let Base::Dump(old, _) = job.base { Some(old) } else { None };
        file.replace(score, extended).with_context(failed)?;
    }
    args.print(score, &stats, report.failures())?;
    Ok(status)
}

impl Args {
    fn rules(&self, [patterns, files]: [Vec<usize>; 2]) -> Result<Rules> {
        let patterns = patterns.into_iter().zip(&self.exclude).map(|(at, e)| (at, false, e));
        let files = files.into_iter().zip(&self.exclude_file).map(|(at, x)| (at, true, x));
        let mut rules = Rules::default();
        for (_, is_file, arg) in patterns.chain(files).collect::<BTreeSet<_>>() {
            if is_file {
                let located = |why| anyhow::anyhow!("{}: {why}", arg.display());
                rules.read(&ventistore::text::read_text(Path::new(arg))?).map_err(located)?;
            } else {
                rules.exclude(arg.as_bytes()).map_err(Usage)?;
            }
        }
        Ok(rules)
    }

    fn base(&self, report: &Report) -> Result<Base> {
        if let Some(path) = &self.archive {
            return Ok(Base::Dump(score_in(path)?, chrono::Local::now().date_naive()));
        }
        let Some(old) = &self.diff else { return Ok(Base::None) };
        match ventistore::text::score_arg(old) {
            // The first run of `vac -d last.vac -f last.vac`.
            Err(_) if !old.as_bytes().starts_with(b"vac:") && !Path::new(old).try_exists()? => {
                report.warn(format_args!("{} does not exist; storing everything", old.display()));
                Ok(Base::None)
            }
            score => Ok(Base::Diff(score?)),
        }
    }

    fn print(&self, score: Score, stats: &Stats, failures: u64) -> std::io::Result<()> {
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
            let report = serde_json::json!({
                "score": format!("vac:{score}"), "files": files, "directories": directories,
                "unchanged": unchanged, "bytes_read": read, "bytes_sent": sent, "failures": failures,
            });
            writeln!(std::io::stdout(), "{report}")?;
        } else if self.archive.is_none() && self.file.is_none() {
            writeln!(std::io::stdout(), "vac:{score}")?;
        }
        Ok(())
    }
}

/// The score in a file that may be missing or empty.
fn score_in(path: &Path) -> Result<Option<Score>> {
    match path.metadata() {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
        Ok(found) if found.len() == 0 => Ok(None),
        _ => Ok(Some(ventistore::text::score_arg(Path::new(".").join(path).as_os_str())?)),
    }
}

/// A file that holds the old score or the new one, whenever the power goes.
struct ScoreFile {
    path: PathBuf,
}

impl ScoreFile {
    /// Fails now, rather than after hours of work, if the file cannot be replaced.
    fn new(path: &Path) -> Result<ScoreFile> {
        let mut file = ScoreFile { path: path.into() };
        if file.is_stream() {
            return Ok(file);
        }
        file.path = crate::mount::table::resolve(path)?;
        anyhow::ensure!(!file.path.is_dir(), "it is a directory");
        file.draft()?;
        Ok(file)
    }

    fn is_stream(&self) -> bool {
        // These name a descriptor, and the file behind one is not ours to replace.
        let descriptors = ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc/self/fd"];
        descriptors.iter().any(|start| self.path.starts_with(start))
            || self.path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir())
    }

    fn dir(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    fn draft(&self) -> std::io::Result<NamedTempFile> {
        tempfile::Builder::new().prefix(".vac-").tempfile_in(self.dir())
    }

    /// `extended` is what the file must still hold, if the new archive continues that one.
    fn replace(&self, score: Score, extended: Option<Option<Score>>) -> Result<()> {
        let line = format!("vac:{score}\n");
        if self.is_stream() {
            let mut stream = std::fs::File::options().append(true).open(&self.path)?;
            return Ok(stream.write_all(line.as_bytes())?);
        }
        let mut draft = self.draft()?;
        if let Ok(old) = self.path.metadata() {
            // Only root can give a file away, and then it should.
            let _ = std::os::unix::fs::fchown(draft.as_file(), Some(old.uid()), Some(old.gid()));
            draft.as_file().set_permissions(PermissionsExt::from_mode(old.mode() & 0o777))?;
        }
        draft.write_all(line.as_bytes())?;
        draft.as_file().sync_all()?;
        let dir = std::fs::File::open(self.dir())?;
        if let Some(old) = extended {
            // The wait is bounded because a script may hold this very lock around us.
            let busy = || matches!(dir.try_lock(), Err(std::fs::TryLockError::WouldBlock));
            (0..100).take_while(|_| busy()).for_each(|_| sleep(Duration::from_millis(20)));
            anyhow::ensure!(score_in(&self.path)? == old, "another vac added to it; run again");
        }
        draft.persist(&self.path)?;
        Ok(dir.sync_all()?)
    }
}
