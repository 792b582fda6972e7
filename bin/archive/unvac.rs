//! `unvac`'s command line.

use std::ffi::OsString;
use std::io::{BufWriter, IsTerminal, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::process::ExitCode;

use indicatif::ProgressBar;
use vacfs::host::DayChoice;
use vacfs::host::export::{Export, Target, output_failed};
use ventistore::Client;

use super::VentiArg;
use super::listing::{Listing, Style, write_days};
use super::report::{StderrReport, unless_output_closed};
use crate::common::{Usage, progress};

/// List or extract the files of a vac archive
#[derive(clap::Parser)]
#[command(
    name = "unvac",
    after_help = "Files are restored with their permissions, times, attributes, holes and hard links, and \
by root with their owners. They replace files of the same name.

Examples:
  unvac -tv home.vac
  unvac -C /tmp/restored home.vac me/notes me/.profile
  unvac --days nightly.vac
  unvac --day 2026-01-31 --glob '*.odt' nightly.vac
  unvac --day latest -C /tmp/restored fossil.score    # the newest archive, without the history
  unvac -c vac:64daefaecc4df4b5cb48a368b361ef56012a4f46 shop.sql | psql shop"
)]
pub(super) struct Args {
    #[command(flatten)]
    venti: VentiArg,
    /// Extract into DIR, which is created if need be [default: .]
    #[arg(short = 'C', long, value_name = "DIR")]
    directory: Option<PathBuf>,
    /// List the days of an archive that vac -a or fossil made
    #[arg(long, conflicts_with_all = ["day", "glob", "paths", "directory", "stdout", "diff"])]
    days: bool,
    /// Take one day as the whole archive: latest, 2026-01-31, or a name that --days prints
    #[arg(long, value_name = "DAY")]
    day: Option<DayChoice>,
    /// Take only what matches PATTERN, in gitignore's syntax
    #[arg(long, value_name = "PATTERN")]
    glob: Vec<OsString>,
    /// Write the files' contents to standard output
    #[arg(short = 'c', long, conflicts_with_all = ["diff", "json"])]
    stdout: bool,
    /// Take blocks from the files being replaced, where they match, instead of from Venti
    #[arg(short, long)]
    diff: bool,
    /// List the files instead of extracting them
    #[arg(short = 't', long)]
    list: bool,
    /// Restore the files' times; this is the default
    #[arg(short = 'T', long, overrides_with = "no_times")]
    times: bool,
    /// Leave the files with the time of their extraction
    #[arg(long)]
    no_times: bool,
    /// Name each file on standard error; with -t, list metadata too
    #[arg(short, long)]
    verbose: bool,
    /// List the files as JSON
    #[arg(long)]
    json: bool,
    /// vac: and 40 hex digits, or a file that holds them
    score: OsString,
    /// Files and directories in the archive [default: all]
    #[arg(value_name = "PATH")]
    paths: Vec<OsString>,
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut job = Export {
        day: args.day.clone(),
        paths: args.paths.iter().cloned().map(OsString::into_vec).collect(),
        ..Export::new(ventistore::text::score_arg(&args.score)?)
    };
    for pattern in &args.glob {
        job.globs.add(pattern.as_bytes()).map_err(Usage)?;
    }
    let venti = Client::new(args.venti.addr()?);
    let listing = args.list || args.json || args.days;
    let quiet = listing || args.stdout && std::io::stdout().is_terminal();
    let bar = if quiet { ProgressBar::hidden() } else { progress(None) };
    let report = StderrReport::new("unvac", args.verbose && !listing, bar);
    let mut out = BufWriter::new(std::io::stdout().lock());
    if listing || args.stdout {
        let flags = [
            ("-C", args.directory.is_some()),
            ("-c", listing && args.stdout),
            ("-d", args.diff),
            ("-T", args.times),
            ("--no-times", args.no_times),
        ];
        report.warn_of_unused(&flags, if listing { "on a listing" } else { "with -c" });
    }
    let style = match (args.json, args.verbose) {
        (true, _) => Style::Json,
        (_, true) => Style::Long,
        _ => Style::of_paths(),
    };
    let done = if args.days {
        write_days(&mut out, style, &job.days(venti)?).map_err(output_failed)
    } else if listing {
        let mut listing = Listing::new(style, &mut out);
        job.list(venti, style.link_targets(), &report, |file| {
            listing.add(file).map_err(output_failed)
        })
        .and_then(|()| listing.finish().map_err(output_failed))
    } else if args.stdout {
        job.concatenate(venti, &mut out, &report)
    } else {
        let dir = args.directory.unwrap_or_else(|| ".".into());
        let target = Target { dir, diff: args.diff, times: !args.no_times };
        job.extract(venti, &target, &report)
    };
    let done = done.and_then(|()| out.flush().map_err(output_failed));
    unless_output_closed(done.map(|()| report.finish()))
}
