//! `fossil history`: the versions of one path.

use std::path::PathBuf;

use anyhow::Result;
use fossil::FileVersion;
use fossil::control::{Call, call};

use super::{paths, show};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  fossil history notes.txt")]
pub struct Args {
    /// The file, in /active or in the past
    path: PathBuf,
}

/// False if some snapshot or archive could not be searched.
pub fn run(args: Args, json: bool) -> Result<bool> {
    let (mount, inside) = paths::place(&args.path, None)?;
    let (versions, failures): (Vec<FileVersion>, Vec<String>) =
        call(&mount, &Call::History(inside))?;
    show::history(&mount, &versions, json)?;
    for failure in failures.iter() {
        eprintln!("fossil: some versions may be missing: {failure}");
    }
    Ok(failures.is_empty())
}
