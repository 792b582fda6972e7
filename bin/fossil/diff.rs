//! `fossil diff`: what differs between two files or trees.

use std::path::PathBuf;

use anyhow::Result;
use fossil::control::Call;
use fossil::{Comparison, DiffRequest, Difference, When};

use super::{patch, paths, show, when};
use crate::common::Usage;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  fossil diff .                          what has changed here since the last snapshot
  fossil diff -p --at yesterday notes.txt
  fossil diff ~/fs/snapshot/2026/0131/1500
  fossil diff ~/fs/archive/2026/0130/src ~/fs/archive/2026/0131/src")]
pub struct Args {
    /// The earlier file or directory. Given alone or with --at, one in /active stands for its copy in the past
    from: PathBuf,
    /// The later one [default: the same place in /active]
    to: Option<PathBuf>,
    #[arg(long, value_name = "WHEN", value_parser = when::parse, help = when::HELP)]
    at: Option<When>,
    /// Print a patch, which `patch -p1` and `git apply` accept
    #[arg(short, long)]
    patch: bool,
}

/// Lists `differences` of the file or tree at `path`. A file goes by its name.
pub fn list(mut differences: Vec<Difference>, path: &[u8], json: bool) -> Result<()> {
    if let [only @ Difference { is_dir: false, .. }] = &mut differences[..]
        && only.path == b"."
        && !json
    {
        only.path = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default().to_vec();
    }
    show::diff(&differences, json)
}

/// False if a file could not be read for the patch.
pub fn run(args: Args, json: bool) -> Result<bool> {
    if args.patch && json {
        return Err(Usage("a patch is text; leave out -p or --json".into()).into());
    }
    let (mount, given) = paths::place(&args.from, None)?;
    let to = paths::also_in(&mount, args.to.as_deref())?;
    let past = match (&to, args.at) {
        (Some(_), None) => None,
        (_, at) => when::locate(&mount, &given, at)?,
    };
    if let Some(past) = &past {
        eprintln!("Comparing with {}.", when::describe(&mount, past));
    }
    let from_may_lack = past.is_some();
    let from = past.map_or(given, |past| past.path);
    let request = DiffRequest { from: from.clone(), to, from_may_lack };
    let Comparison { to, differences } = paths::ask(&mount, &Call::Diff(request))?;
    if args.patch {
        let sides = [&from, &to].map(|inside| paths::openable(&mount, inside));
        return patch::print(&sides, &differences);
    }
    list(differences, &to, json).map(|()| true)
}
