//! `fossil history`: the versions of one path.

use std::path::PathBuf;

use anyhow::{Context, Result};
use fossil::control::Call;
use fossil::{FileVersion, PastPath, When};

use super::{paths, show, when};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  fossil history notes.txt
  fossil history --at yesterday notes.txt   only the version that it had then")]
pub struct Args {
    /// The file, in /active or in the past
    path: PathBuf,
    #[arg(long, value_name = "WHEN", value_parser = when::parse, help = when::HELP)]
    at: Option<When>,
}

/// False if some snapshot or archive could not be searched.
pub fn run(args: Args, json: bool) -> Result<bool> {
    let (mount, inside) = paths::place(&args.path, None)?;
    let (versions, failures): (Vec<FileVersion>, Vec<String>) = match args.at {
        None => paths::ask(&mount, &Call::History(inside))?,
        Some(at) => {
            let past: PastPath = paths::ask(&mount, &Call::Locate(inside, at))?;
            let absent =
                || format!("{} is not in {}", args.path.display(), when::describe(&mount, &past));
            (vec![past.version.clone().with_context(absent)?], Vec::new())
        }
    };
    show::history(&mount, &versions, json)?;
    for failure in failures.iter() {
        eprintln!("fossil: some versions may be missing: {failure}");
    }
    Ok(failures.is_empty())
}
