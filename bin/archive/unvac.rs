//! `unvac`'s command line.

use std::ffi::OsString;
use std::io::{BufWriter, IsTerminal, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::process::ExitCode;

use indicatif::ProgressBar;
use vacfs::host::export::{Export, Target, output_failed};
use ventistore::Client;

use super::VentiArg;
use super::listing::{Listing, Style};
use super::report::StderrReport;
use crate::common::progress;

/// List or extract the files of a vac archive
#[derive(clap::Parser)]
#[command(
    name = "unvac",
    after_help = "Files are restored with their permissions, times, attributes, holes and hard links, and \
by root with their owners. They replace files of the same name.

Examples:
  unvac -tv home.vac
  unvac -C /tmp/restored home.vac me/notes me/.profile
  unvac -c vac:64daefaecc4df4b5cb48a368b361ef56012a4f46 shop.sql | psql shop"
)]
pub(super) struct Args {
    #[command(flatten)]
    venti: VentiArg,
    /// Extract into DIR, which is created if need be
    #[arg(short = 'C', long, value_name = "DIR", default_value = ".")]
    directory: PathBuf,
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
    let paths = args.paths.into_iter().map(OsString::into_vec).collect();
    let job = Export { score: ventistore::text::score_arg(&args.score)?, paths };
    let venti = Client::new(args.venti.addr()?);
    let listing = args.list || args.json;
    let terminal = std::io::stdout().is_terminal();
    let quiet = listing || args.stdout && terminal;
    let bar = if quiet { ProgressBar::hidden() } else { progress(None) };
    let report = StderrReport::new("unvac", args.verbose && !listing, bar);
    let mut out = BufWriter::new(std::io::stdout().lock());
    let done = if listing {
        let style = match (args.json, args.verbose) {
            (true, _) => Style::Json,
            (_, true) => Style::Long,
            _ if terminal => Style::Escaped,
            _ => Style::Names,
        };
        let mut listing = Listing::new(style, &mut out);
        job.list(venti, style.link_targets(), &report, |file| {
            listing.add(file).map_err(output_failed)
        })
        .and_then(|()| listing.finish().map_err(output_failed))
    } else if args.stdout {
        job.concatenate(venti, &mut out, &report)
    } else {
        let target = Target { dir: args.directory, diff: args.diff, times: !args.no_times };
        job.extract(venti, &target, &report)
    };
    match done.and_then(|()| out.flush().map_err(output_failed)) {
        Err(vacfs::error::Error::Store(ventistore::Error::Io { cause, .. }))
            if cause.kind() == std::io::ErrorKind::BrokenPipe =>
        {
            Ok(ExitCode::FAILURE)
        }
        done => Ok(done.map(|()| report.finish())?),
    }
}
