//! `vac`'s command line.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use vacfs::format::record::is_valid_name;
use vacfs::host::Observer;
use vacfs::host::import::{Base, Import, Rules, Stats};
use ventistore::text::show_size;
use ventistore::{Client, MAX_BLOCK, Score};

use super::VentiArg;
use super::report::StderrReport;
use super::score_file::{Expected, ScoreFile, score_in};
use crate::common::{Usage, progress};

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
pub(super) struct Args {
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

/// An `-e` or an `-x`.
enum Exclusion {
    Pattern(OsString),
    File(OsString),
}

/// The arguments, with the `-e` and `-x` options in the order given. The first match decides.
pub(super) struct OrderedArgs(Args, Vec<Exclusion>);

impl clap::Parser for OrderedArgs {}

impl clap::CommandFactory for OrderedArgs {
    fn command() -> clap::Command {
        Args::command()
    }

    fn command_for_update() -> clap::Command {
        Args::command_for_update()
    }
}

impl clap::FromArgMatches for OrderedArgs {
    fn from_arg_matches(matches: &clap::ArgMatches) -> Result<OrderedArgs, clap::Error> {
        let args = Args::from_arg_matches(matches)?;
        let positions = |id| matches.indices_of(id).into_iter().flatten();
        let patterns = args.exclude.iter().cloned().map(Exclusion::Pattern);
        let files = args.exclude_file.iter().cloned().map(Exclusion::File);
        let mut by_position: BTreeMap<_, _> = positions("exclude").zip(patterns).collect();
        by_position.extend(positions("exclude_file").zip(files));
        Ok(OrderedArgs(args, by_position.into_values().collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &clap::ArgMatches) -> Result<(), clap::Error> {
        OrderedArgs::from_arg_matches(matches).map(|new| *self = new)
    }
}

pub(super) fn run(OrderedArgs(args, exclusions): OrderedArgs) -> Result<ExitCode> {
    if args.stdin.as_ref().is_some_and(|name| !is_valid_name(name.as_bytes())) {
        return Err(Usage("-i takes a file name of up to 255 bytes, with no slash".into()).into());
    }
    let rules = rules(&exclusions)?;
    let addr = args.venti.addr()?;
    let destination = args.archive.as_ref().or(args.file.as_ref());
    let cannot_write = |path: &Path| format!("cannot write the score to {}", path.display());
    let score_file =
        destination.map(|path| ScoreFile::new(path).context(cannot_write(path))).transpose()?;
    let report = StderrReport::new("vac", args.verbose, progress(None));
    let job = Import {
        base: args.base(&report)?,
        block_size: args.block_size,
        merge: args.merge,
        quick: args.quick,
        full: args.full,
        store: addr.local_path().map(Path::to_path_buf),
        images: args.image.clone(),
        rules,
        ..Import::new(args.paths.clone())
    };
    let mut stdin = std::io::stdin().lock();
    let input = args.stdin.as_ref().map(|name| (name.as_bytes(), &mut stdin as _));
    let (score, stats) = job.run(Client::new(addr), input, &report)?;
    for pattern in job.rules.unused_bare_patterns() {
        report.warn(&format_args!(
            "{pattern:?} excluded nothing; patterns match whole paths, so \".../{pattern}\" may be meant"
        ));
    }
    let status = report.finish();
    if let Some(file) = score_file {
        let failed = || format!("{} (it is vac:{score})", cannot_write(&file.path));
        let expected = if let Base::Dump(old, _) = job.base {
            Expected::Still(old)
        } else {
            Expected::Anything
        };
        file.replace(score, expected).with_context(failed)?;
    }
    args.print(score, &stats, report.failures())?;
    Ok(status)
}

fn rules(exclusions: &[Exclusion]) -> Result<Rules> {
    let mut rules = Rules::default();
    for exclusion in exclusions {
        match exclusion {
            Exclusion::Pattern(pattern) => rules.exclude(pattern.as_bytes()).map_err(Usage)?,
            Exclusion::File(path) => {
                let located = |why| anyhow::anyhow!("{}: {why}", path.display());
                rules.read(&ventistore::text::read_text(Path::new(path))?).map_err(located)?;
            }
        }
    }
    Ok(rules)
}

impl Args {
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
