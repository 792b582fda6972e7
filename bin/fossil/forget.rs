//! `fossil forget`.

use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use fossil::control::{Call, call};
use fossil::{ForgetPreview, ForgetTarget, Forgotten, InActive, Released, Status};
use serde_json::{Value, json};
use vacfs::mount::table::Mounted;
use vacfs::text::escape;
use ventistore::text::show_size;

use super::{paths, show};

/// How many paths of one kind are named in a message. JSON has them all.
const NAMED: usize = 20;

#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("what").required(true),
    after_help = "Examples:
  fossil forget ~/fs/archive/2026/0131         remove one archive
  fossil forget -n --path ~/fs/active/.env     see what removing a file from all history would do
  fossil forget --path ~/fs/active/.env        do it

The bytes leave the store when it is next collected; see `venti gc --help`."
)]
pub struct Args {
    /// Whole archives, by their paths in the mount
    #[arg(value_name = "ARCHIVE", group = "what")]
    archives: Vec<PathBuf>,
    /// Remove this file or tree from every archive and snapshot; it need not exist any more
    #[arg(long, group = "what")]
    path: Option<PathBuf>,
    /// Remove now the archives that `snaptime --retain` does not keep
    #[arg(long, value_name = "MNT", group = "what", num_args = 0..=1)]
    expired: Option<Option<PathBuf>>,
    /// Remove nothing more, but wipe from the disk what has been deleted or dropped
    #[arg(long, value_name = "MNT", group = "what", num_args = 0..=1)]
    deleted: Option<Option<PathBuf>>,
    /// Do not ask
    #[arg(short, long)]
    yes: bool,
    /// Only show what would be removed
    #[arg(short = 'n', long, conflicts_with = "yes")]
    dry_run: bool,
}

impl Args {
    fn target(&self) -> Result<(Mounted, ForgetTarget)> {
        if let Some(path) = &self.path {
            return paths::place(path, None)
                .map(|(mount, inside)| (mount, ForgetTarget::Path(inside)));
        }
        for (given, target) in
            [(&self.expired, ForgetTarget::Expired), (&self.deleted, ForgetTarget::Deleted)]
        {
            if let Some(path) = given {
                return Ok((paths::mount(path.as_deref())?, target));
            }
        }
        let (mount, archives) = super::tiers::in_one_mount(&self.archives)?;
        Ok((mount, ForgetTarget::Archives(archives)))
    }
}

fn shown(mount: &Mounted, inside: &[u8]) -> String {
    escape(paths::openable(mount, inside).as_os_str().as_encoded_bytes())
}

fn name_some(mount: &Mounted, all: &[Vec<u8>], lines: &mut Vec<String>) {
    lines.extend(all.iter().take(NAMED).map(|path| format!("  {}", shown(mount, path))));
    if all.len() > NAMED {
        lines.push(format!("  and {} more, which --json lists", all.len() - NAMED));
    }
}

/// What would happen, in words.
fn describe(mount: &Mounted, asked: Option<&Path>, preview: &ForgetPreview) -> Vec<String> {
    let mut lines = Vec::new();
    if let Some(asked) = asked {
        let archives = preview.changed.iter().filter(|path| path.starts_with(b"/archive/")).count();
        lines.push(format!(
            "This removes {} from {archives} archive(s) and {} snapshot(s): {} version(s) of files, {}.",
            asked.display(),
            preview.changed.len() - archives,
            preview.files,
            show_size(preview.size)
        ));
    }
    if !preview.dropped.is_empty() {
        lines.push(format!("This removes {} in whole:", preview.dropped.len()));
        name_some(mount, &preview.dropped, &mut lines);
    }
    if preview.drops_newest {
        lines.push("That includes the newest archive. What only it has is not backed up until the next one.".into());
    }
    match preview.in_active {
        InActive::No => {}
        InActive::Archived => lines.push(
            "It is still in /active, so the next archive will hold it again, and the store keeps its present content. Delete it first, or list it in .fossilignore.".into(),
        ),
        InActive::LeftOut => lines.push("It stays in /active, and so will be in new snapshots, but not in archives.".into()),
    }
    if !preview.copies.is_empty() {
        lines.push("These paths have, or had, the same file or content. They stay, unless you forget them too:".into());
        name_some(mount, &preview.copies, &mut lines);
    }
    lines.extend(
        preview.failures.iter().map(|why| format!("Not searched for the same content: {why}")),
    );
    lines
}

fn to_json(mount: &Mounted, preview: &ForgetPreview) -> Value {
    let paths = |all: &[Vec<u8>]| -> Value {
        all.iter().map(|path| show::in_mount(json!({}), mount, path)).collect()
    };
    json!({
        "dropped": paths(&preview.dropped),
        "changed": paths(&preview.changed),
        "versions": preview.files,
        "size": preview.size,
        "in_active": preview.in_active,
        "copies": paths(&preview.copies),
        "failures": preview.failures,
    })
}

fn confirm() -> Result<()> {
    if !std::io::stdin().is_terminal() {
        bail!("nothing was forgotten; give -y to go ahead without being asked");
    }
    eprint!("Forget it? [y/N] ");
    std::io::stderr().flush()?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    if !["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) {
        bail!("nothing was forgotten");
    }
    Ok(())
}

/// What has become of the bytes in the store, and what the user can do about them.
fn aftermath(done: &Forgotten, status: &Status) -> Vec<String> {
    let venti = status.venti.as_deref().unwrap_or_default();
    let store = if venti.starts_with('/') { venti } else { "DIR" };
    let list = format!("{}.release", status.disk);
    let mut lines = Vec::new();
    if !done.rescored.is_empty() {
        lines.push(format!(
            "{} archive(s) have new scores; `fossil snaps` shows them.",
            done.rescored.len()
        ));
    }
    lines.extend(match &done.released {
        Released::Nothing => None,
        Released::Done { roots, grace, automatic } => {
            let grace = show::span(*grace);
            let who = if *automatic { "It frees the space by itself" } else { "`venti gc` frees the space" };
            Some(format!(
                "The store still has the bytes, under {roots} released root(s). {who} after {grace}; `venti gc {store} --grace 0` does so now."
            ))
        }
        Released::Forbidden(why) => Some(format!(
            "The store still has the bytes, and did not release the old roots: {why}. Its owner completes the job with `venti forget DIR $(cat {list})` and `venti gc DIR`."
        )),
        Released::Unsupported => Some(format!(
            "The store still has the bytes, and its server cannot remove any. To complete the job, archive once more, drop the snapshots, run `venti copy {venti} NEW $(fossil last)`, mount with --venti NEW, and destroy the old store."
        )),
    });
    if done.unreferenced {
        lines.push(format!(
            "An unfinished archive had it, and may have sent parts of it. No root leads to those, so they go only with `venti gc {store} --unreferenced`."
        ));
    }
    if done.foreign_roots > 0 {
        lines.push(format!(
            "{} old root(s) still have it, and belong to the disk that this one was made from. If that disk is gone, drop its hold (see `venti holds --help`) and run `venti forget {store} $(cat {list})`.",
            done.foreign_roots
        ));
    }
    lines
}

/// False if a part is not done.
pub fn run(args: Args, json: bool) -> Result<bool> {
    let (mount, mut target) = args.target()?;
    let preview: ForgetPreview = call(&mount, &Call::PreviewForget(target.clone()))?;
    let mut object = to_json(&mount, &preview);
    let mut lines = describe(&mount, args.path.as_deref(), &preview);
    let asks = !lines.is_empty() && !args.yes;
    if let ForgetTarget::Expired = target {
        // No more is to go than has been shown.
        target = ForgetTarget::Archives(preview.dropped.clone());
        lines.extend(preview.dropped.is_empty().then(|| "No archive has expired.".into()));
    }
    if args.dry_run || args.expired.is_some() && preview.dropped.is_empty() {
        if json {
            show::json(&object)
        } else {
            lines.iter().try_for_each(|line| show::line(line, b""))
        }?;
        return Ok(true);
    }
    for line in &lines {
        eprintln!("{line}");
    }
    if asks {
        confirm()?;
    }

    let done: Forgotten = call(&mount, &Call::Forget(target))?;
    eprintln!("Forgotten.");
    for line in aftermath(&done, &call(&mount, &Call::Status)?) {
        eprintln!("{line}");
    }
    for what in &done.unfinished {
        eprintln!("fossil: {what}");
    }
    if json {
        let scores = done
            .rescored
            .iter()
            .map(|(path, score)| show::in_mount(json!({ "score": score }), &mount, path));
        object["rescored"] = scores.collect();
        object["released"] =
            matches!(done.released, Released::Nothing | Released::Done { .. }).into();
        object["foreign_roots"] = done.foreign_roots.into();
        object["unreferenced"] = done.unreferenced.into();
        object["unfinished"] = done.unfinished.clone().into();
        show::json(&object)?;
    } else if let Some((_, score)) = done.rescored.last() {
        show::line(score, b"")?;
    }
    Ok(done.unfinished.is_empty())
}
