//! `fossil diff`: what differs between two files or trees.

use std::path::PathBuf;

use anyhow::Result;
use fossil::control::{Call, call};

use super::{paths, show};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  fossil diff ~/fs/snapshot/2026/0131/1500
  fossil diff ~/fs/archive/2026/0130/src ~/fs/archive/2026/0131/src")]
pub struct Args {
    /// The earlier directory
    from: PathBuf,
    /// The later one [default: the same place in /active]
    to: Option<PathBuf>,
}

pub fn run(args: Args, json: bool) -> Result<()> {
    let (mount, from) = paths::place(&args.from, None)?;
    let to = paths::also_in(&mount, args.to.as_deref())?;
    show::diff(&call::<Vec<_>>(&mount, &Call::Diff(from, to))?, json)
}
