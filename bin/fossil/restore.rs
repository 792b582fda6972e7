//! `fossil restore`: putting a file or tree from the past, or from any archive, into `/active`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use fossil::control::Call;
use fossil::{Destination, RestorePreview, RestoreRequest, Restored, Source, When};
use serde_json::json;
use vacfs::mount::table::Mounted;
use ventistore::Score;
use ventistore::text::score_arg;

use super::{diff, paths, show, when};
use crate::common::Usage;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  fossil restore thesis                          a deleted tree, as it was last seen
  fossil restore --at 2h notes.txt notes.old     an older version, beside the present one
  fossil restore -n --at yesterday .             what going back would change
  fossil restore ~/fs/archive/2026/0131/thesis ./
  fossil restore vac:0123…:thesis ~/fs/active/thesis   from any archive in the Venti")]
pub struct Args {
    /// What to restore: a path in /active, deleted or not, a path in the past, or SCORE[:PATH]
    from: PathBuf,
    /// The path that it is to have, or with a last slash the directory to put it in [default: where it was]
    to: Option<PathBuf>,
    #[arg(long, value_name = "WHEN", value_parser = when::parse, help = when::HELP)]
    at: Option<When>,
    /// Replace what is there, after taking a snapshot
    #[arg(short, long)]
    force: bool,
    /// Only list what would change
    #[arg(short = 'n', long)]
    dry_run: bool,
}

fn is_dir(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|found| found.is_dir())
}

fn ends_with_slash(path: &Path) -> bool {
    path.as_os_str().as_bytes().ends_with(b"/")
}

/// The score and the path in FROM, if it has the form SCORE[:PATH].
fn score_in(args: &Args) -> Result<Option<(Score, &[u8])>> {
    let text = args.from.as_os_str().as_bytes();
    let has_label = text.get(..4).is_some_and(|label| label.eq_ignore_ascii_case(b"vac:"));
    let colon =
        text.iter().enumerate().skip(if has_label { 4 } else { 0 }).find(|(_, b)| **b == b':');
    let (score, path) = colon.map_or((text, &b""[..]), |(at, _)| (&text[..at], &text[at + 1..]));
    let score = Path::new(OsStr::from_bytes(score));
    let is_written_out =
        has_label || score.to_string_lossy().parse::<Score>().is_ok() && args.to.is_some();
    // Whatever is in a mount is a file to restore, even if it holds a score or is named like one.
    let is_in_mount = |path| paths::any_mount(Some(path)).is_ok();
    let is_meant = match is_written_out {
        true => !(args.from.symlink_metadata().is_ok() && is_in_mount(&args.from)),
        false => args.to.is_some() && score.is_file() && !is_in_mount(score),
    };
    Ok(if is_meant { Some((score_arg(score.as_os_str())?, path)) } else { None })
}

fn from_score(args: &Args, score: Score, path: &[u8]) -> Result<(Mounted, Source, Destination)> {
    let usage = |text: &str| Usage(text.into());
    if args.at.is_some() {
        return Err(usage("a score is of one moment; leave out --at").into());
    }
    let to = args
        .to
        .as_deref()
        .ok_or_else(|| usage("give the path in /active to restore the archive to"))?;
    let (mount, to) = if ends_with_slash(to) {
        let nameless = "the top of an archive has no name; give a new path, without the last slash";
        let name = Path::new(OsStr::from_bytes(path)).file_name().ok_or_else(|| usage(nameless))?;
        let (mount, inside) = paths::place(&to.join(name), None)?;
        (mount, Destination::Path(inside))
    } else {
        let (mount, inside) = paths::place(to, None)?;
        (mount, if is_dir(to) { Destination::Directory(inside) } else { Destination::Path(inside) })
    };
    Ok((mount, Source::Score { score: score.0, path: path.to_vec() }, to))
}

fn from_path(args: &Args) -> Result<(Mounted, Source, Destination)> {
    let (mount, mut inside) = paths::place(&args.from, None)?;
    let mut from = args.from.clone();
    if let Some(past) = when::locate(&mount, &inside, args.at.clone())? {
        let moment = when::describe(&mount, &past);
        match (&past.version, &args.at) {
            (Some(_), _) => eprintln!("From {moment}."),
            (None, None | Some(When::Latest)) => {
                bail!(
                    "{} is in no snapshot or archive; `fossil find` searches by name",
                    from.display()
                )
            }
            (None, _) => {
                bail!("{} is not in {moment}; `fossil history` lists its versions", from.display())
            }
        }
        from = paths::openable(&mount, &past.path);
        inside = past.path;
    }
    // As with cp, a file goes into a directory, and not in its place. So does anything, after a slash.
    let goes_into = |to: &&Path| ends_with_slash(to) || is_dir(to) && !is_dir(&from);
    let name = args.from.file_name().or(from.file_name());
    let to = args.to.as_deref();
    let below = to.filter(goes_into).zip(name).map(|(dir, name)| dir.join(name));
    let to = paths::also_in(&mount, below.as_deref().or(to))?;
    Ok((mount, Source::Past(inside), to.map_or(Destination::Origin, Destination::Path)))
}

pub fn run(args: Args, json: bool) -> Result<()> {
    let (mount, from, to) = match score_in(&args)? {
        Some((score, path)) => from_score(&args, score, path)?,
        None => from_path(&args)?,
    };
    let request = RestoreRequest { from, to, force: args.force };
    if args.dry_run {
        let RestorePreview { path, obstacle, differences } =
            paths::ask(&mount, &Call::PreviewRestore(request))?;
        let shown = vacfs::text::escape(paths::openable(&mount, &path).as_os_str().as_bytes());
        match (differences.len(), obstacle.filter(|_| !args.force)) {
            (0, _) => eprintln!("Nothing would change in {shown}."),
            (_, None) => eprintln!("This would change in {shown}:"),
            (_, Some(obstacle)) => eprintln!("{obstacle}. Replacing it would change this:"),
        }
        return diff::list(differences, &path, json);
    }
    let Restored { path, snapshot, unarchived, marks_kept, rules_replaced } =
        paths::ask(&mount, &Call::Restore(request))?;
    let shown =
        |path: &[u8]| vacfs::text::escape(paths::openable(&mount, path).as_os_str().as_bytes());
    for path in &marks_kept {
        eprintln!("fossil: {} keeps its mark user.fossil.noarchive", shown(path));
    }
    for path in &rules_replaced {
        eprintln!(
            "fossil: warning: {} was replaced or removed; `fossil ignored` shows what is left out of archives now",
            shown(path)
        );
    }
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
        let until = if paths::is_own(&mount) { "you drop that" } else { "that expires" };
        eprintln!("What was there is kept in {snapshot}, until {until}");
    }
    show::path(&paths::openable(&mount, &path))
}
