//! `fossil restore`: putting a file or tree from the past back.

use std::path::{Path, PathBuf};

use anyhow::Result;
use fossil::Restored;
use fossil::control::{Call, call};
use serde_json::json;

use super::{paths, show};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  fossil restore ~/fs/archive/2026/0131/thesis
  fossil restore ~/fs/snapshot/2026/0131/1500/notes.txt ~/fs/active/notes.old")]
pub struct Args {
    /// What to restore, under /snapshot or /archive
    from: PathBuf,
    /// The path that it is to have, or with a last slash the directory to put it in [default: where it was]
    to: Option<PathBuf>,
    /// Replace what is there, after taking a snapshot
    #[arg(short, long)]
    force: bool,
}

pub fn run(args: Args, json: bool) -> Result<()> {
    restore(&args.from, args.to.as_deref(), args.force, json)
}

fn restore(from: &Path, to: Option<&Path>, force: bool, json: bool) -> Result<()> {
    // As with cp, a file goes into a directory, and not in its place. So does anything, after a slash.
    let is_dir = |path: &Path| path.symlink_metadata().is_ok_and(|found| found.is_dir());
    let into = |to: &&Path| {
        to.as_os_str().as_encoded_bytes().ends_with(b"/") || is_dir(to) && !is_dir(from)
    };
    let inside = to.filter(into).zip(from.file_name()).map(|(dir, name)| dir.join(name));
    let (mount, from) = paths::place(from, None)?;
    let to = paths::also_in(&mount, inside.as_deref().or(to))?;
    let Restored { path, snapshot, unarchived } = call(&mount, &Call::Restore { from, to, force })?;
    if unarchived > 0 {
        eprintln!(
            "fossil: warning: {unarchived} directories marked user.fossil.noarchive are empty, as they are in the archive"
        );
    }
    let snapshot =
        snapshot.map(|snapshot| paths::openable(&mount, &snapshot).display().to_string());
    if json {
        return show::json(&show::in_mount(json!({ "snapshot": snapshot }), &mount, &path));
    }
    for snapshot in snapshot.iter() {
        eprintln!("What was there is kept in {snapshot}, until you drop that");
    }
    show::path(&paths::openable(&mount, &path))
}
