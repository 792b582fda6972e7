//! `flfmt`: makes a disk.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use fossil::Layout;
use fossil::image::{self, Image};
use fossil::{FormatOptions, InitialArchive};
use fossil::{MAX_LABEL, Settings};
use ventistore::device::Device;
use ventistore::text::parse_size;

use crate::common::Usage;
use crate::fossil::mount::DEFAULT_BLOCK_SIZE;
use crate::fossil::values;

/// Make a fossil disk: empty, or holding an archive, of which nothing is copied
#[derive(clap::Parser)]
#[command(
    name = "flfmt",
    after_help = "Examples:
  flfmt --size 200G -l work work.disk
  flfmt -h backup.example -v vac:64daefaecc4df4b5cb48a368b361ef56012a4f46
  flfmt -y /dev/sdb1"
)]
pub struct Args {
    /// Erase what DISK holds without asking
    #[arg(short, long)]
    yes: bool,
    /// The block size, a multiple of 512 from 1k to 56k [default: 8k]
    #[arg(short, long, value_name = "BSIZE", value_parser = parse_size)]
    block_size: Option<u64>,
    /// A name for the file system, which its archives carry
    #[arg(short, long, default_value = "", hide_default_value = true)]
    label: String,
    /// The size [default: all of a device, or 64G for a sparse file]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// The Venti, which the disk remembers; also -h ADDR
    #[arg(long, value_name = "ADDR")]
    venti: Option<String>,
    /// Start from this archive: a score, or a file that holds one
    #[arg(short = 'v', long = "vac", alias = "score", value_name = "SCORE")]
    score: Option<OsString>,
    /// A file or a block device [default: main.disk in $FOSSIL_HOME]
    disk: Option<PathBuf>,
}

/// The whole program.
pub fn main() -> ExitCode {
    crate::common::main(run)
}

fn run(args: Args) -> Result<ExitCode> {
    let block_size = args.block_size.map_or(DEFAULT_BLOCK_SIZE, |size| size as usize);
    let layout = Layout::new(block_size).map_err(|error| Usage(error.to_string()))?;
    if args.label.len() > MAX_LABEL {
        return Err(Usage(format!("a label has at most {MAX_LABEL} bytes")).into());
    }
    let path = image::locate(args.disk.as_deref())?;
    let score = args.score.as_deref().map(ventistore::text::score_arg).transpose()?;
    let old = path.try_exists()?.then(|| Image::open(&path, true)).transpose()?;
    let was = image::peek(&path).ok();

    let mut settings = Settings { label: args.label, ..Settings::default() };
    let remembered =
        was.as_ref().map(|state| &state.settings.venti[..]).filter(|&venti| venti != "none");
    let mut origin = None;
    if args.venti.is_some() || score.is_some() {
        let venti = match was.as_ref().filter(|_| remembered.is_some()) {
            Some(was) => values::venti_of(args.venti.as_deref(), &path, was)?,
            None => values::venti(args.venti.as_deref(), "")?,
        };
        settings.venti = venti.text()?;
        settings.venti_is_default = venti.is_default();
        let fetch = |score| {
            InitialArchive::fetch(venti.client().context("-v needs a Venti")?, score)
                .context(settings.venti.clone())
        };
        origin = score.map(fetch).transpose()?;
        for origin in origin.iter() {
            eprintln!("{}", origin.summary());
        }
    }

    let device_size =
        old.as_ref().filter(|old| old.is_device()).map(|old| old.file.size()).transpose()?;
    let format_options = FormatOptions {
        layout,
        size: args.size.or(device_size).unwrap_or_else(|| image::default_size(&path)),
        settings,
        origin,
    };
    let Some(old) = old else {
        return Image::create(&path, format_options).map(|_| ExitCode::SUCCESS);
    };
    if old.file.size()? > 0 && !args.yes {
        confirm(&format!(
            "{} {}",
            old.name(),
            if was.is_some() { "holds a fossil file system" } else { "is not empty" }
        ))?;
    }
    old.format(format_options).map(|()| ExitCode::SUCCESS)
}

fn confirm(fact: &str) -> Result<()> {
    if !std::io::stdin().is_terminal() {
        bail!("{fact}; give -y to erase it");
    }
    eprint!("{fact}. Erase it? [y/N] ");
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    if !["y", "yes"].contains(&&answer.trim().to_lowercase()[..]) {
        bail!("nothing was changed");
    }
    Ok(())
}
