//! `flchk`: checks a disk.

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use fossil::SystemClock;
use fossil::image::{self, Image};
use fossil::{CheckDepth, Finding, Report};
use fossil::{Fs, Options};
use ventistore::BlockType;

use crate::fossil::{show, values};

const MEMORY: usize = 256 << 20;

/// Check a fossil disk that is not mounted, and the blocks that it has in Venti
///
/// A crash needs no check. This is for damage: it names the paths that are affected, and exits with 1 if
/// there are any. It writes nothing without --repair.
#[derive(clap::Parser)]
#[command(
    name = "flchk",
    after_help = "Examples:
  flchk
  flchk -f work.disk
  flchk --repair work.disk
  flchk --repair --venti-lost -h /mnt/new/store work.disk"
)]
pub struct Args {
    /// Leave out the blocks in Venti
    #[arg(short, long)]
    fast: bool,
    /// Use Venti's copy of damaged blocks, keep what can be read of the rest, and say what is dropped
    #[arg(long)]
    repair: bool,
    /// The disk's Venti is gone for good: drop all that only it had, and use this new one from now on
    #[arg(long, requires = "repair", conflicts_with = "fast")]
    venti_lost: bool,
    /// The Venti [default: the one that the disk remembers]; also -h ADDR
    #[arg(long, value_name = "ADDR")]
    venti: Option<String>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    /// A file or a block device [default: main.disk in $FOSSIL_HOME]
    disk: Option<PathBuf>,
}

/// The whole program.
pub fn main() -> ExitCode {
    crate::common::main(run)
}

fn run(args: Args) -> Result<ExitCode> {
    let image = Image::open(&image::locate(args.disk.as_deref())?, args.repair)?;
    let state = image::peek(&image.path)?;
    let venti = values::venti_of(args.venti.as_deref(), &image.path, &state)?;
    // Even a fast repair needs Venti, for its copies of damaged blocks.
    let needed = state.needs_venti && (args.repair || !args.fast);
    let client = venti.client().filter(|_| needed);
    let open = || {
        let options = Options {
            venti: client.clone(),
            clock: Arc::new(SystemClock),
            memory: MEMORY,
            read_only: !args.repair,
        };
        Fs::open(image.device(), &image.name(), options)
    };
    // With the wrong Venti, all that is archived would look lost.
    match &client {
        Some(new) if args.venti_lost => {
            // A write makes a store that is not there yet, and shows that it takes writes.
            let mut writer = new.writer();
            writer.write(BlockType::DATA, b"fossil").and_then(|_| writer.sync())?;
        }
        Some(_) => {
            let advice = if args.repair { "" } else { "; -f checks the disk alone" };
            open()?.check_venti().map_err(|error| anyhow!("{error}{advice}"))?;
        }
        None => {}
    }
    let depth = match &client {
        _ if args.venti_lost => CheckDepth::ReplacedVenti,
        Some(_) if !args.fast => CheckDepth::Venti,
        _ => CheckDepth::Disk,
    };
    anyhow::ensure!(
        client.is_some() || !needed || !args.repair,
        "the disk has archives, so a repair needs their Venti, or with --venti-lost a new one; give it with -h"
    );
    let mut report =
        if args.repair { fossil::repair(open, depth) } else { fossil::check(&open()?, depth) }?;
    // Whoever says `-h none` knows that Venti is left out.
    if state.needs_venti && venti.0.is_none() && args.venti.is_none() {
        let what = "it needs a Venti for its archives and evicted files, and names none; give it with -h, and to `fossil mount` with --venti";
        report.problems.push(Finding { path: image.name(), what: what.into() });
    }
    if args.venti_lost {
        let address = venti.text()?;
        open()?.configure(|settings| {
            settings.venti = address;
            settings.venti_is_default = venti.is_default();
        })?;
    }
    if args.json { show::json(&report) } else { print(&report, args.repair) }?;
    Ok(if report.problems.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn print(report: &Report, repaired: bool) -> Result<()> {
    let Report { files, local_blocks, venti_blocks, problems, repairs, .. } = report;
    for (before, findings) in [("repaired: ", repairs), ("", problems)] {
        for Finding { path, what } in findings.iter() {
            show::line(&format!("{before}{path}: {what}"), b"")?;
        }
    }
    let verdict = match problems.len() {
        0 => "no problems".into(),
        count if repaired => format!("{count} problem(s) remain"),
        count => format!("{count} problem(s); `flchk --repair` mends what it can"),
    };
    show::line(
        &format!(
            "checked {files} files, {local_blocks} local blocks and {venti_blocks} in Venti: {verdict}"
        ),
        b"",
    )
}
