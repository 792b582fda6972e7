//! `fossil snap`: taking a snapshot or an archive.

use std::io::{ErrorKind, IsTerminal};
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Result, bail};
use fossil::control::{Call, call};
use fossil::{Progress, SnapRequest, Status};
use serde_json::json;
use vacfs::mount::table::Mounted;

use super::{paths, safety, show, when};
use crate::common;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  fossil snap
  fossil snap -a > work.vac
  fossil snap --name before-upgrade
  fossil snap -a -s /snapshot/2026/0131/1500 -d /archive/2026/0131")]
pub struct Args {
    /// Any path inside the mount
    #[arg(value_name = "MNT")]
    path: Option<PathBuf>,
    /// Archive to Venti, and wait until it has synced
    #[arg(short, long)]
    archive: bool,
    /// The directory to take, from the mount's root [default: /active]
    #[arg(short, long, value_name = "SRC")]
    source: Option<PathBuf>,
    /// Its path, from the mount's root [default: by the date]
    #[arg(short, long, value_name = "DST")]
    destination: Option<PathBuf>,
    /// A name for it, which --at takes, and which becomes a link in /snapshot or /archive
    #[arg(long, value_parser = when::name, conflicts_with = "destination")]
    name: Option<String>,
    /// Only queue the archive, and print its path
    #[arg(long, requires = "archive")]
    no_wait: bool,
    /// Also wait until the second copy has the archive
    #[arg(long, requires = "archive", conflicts_with = "no_wait")]
    wait_remote: bool,
}

pub fn run(args: Args, json: bool) -> Result<()> {
    if let Some(path) = &args.path
        && path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound)
    {
        let path = path.display();
        bail!(
            "{path} does not exist; give a path inside the mount, or name the snapshot with --name"
        );
    }
    let mount = paths::mount(args.path.as_deref())?;
    let source = args.source.map(|path| paths::rooted_source(&mount, &path));
    let destination = args.destination.map(|path| paths::rooted(&mount, &path));
    let name = args.name.map(String::into_bytes);
    let request = SnapRequest { archive: args.archive, automatic: false, source, destination };
    let wait = args.archive && !args.no_wait;
    let (done, waiting) = mpsc::channel::<()>();
    let (path, score): (Vec<u8>, Option<String>) = std::thread::scope(|scope| {
        if wait && std::io::stderr().is_terminal() {
            scope.spawn(|| follow_progress(&mount, waiting));
        }
        let _ends_the_bar = done;
        call(&mount, &Call::Snap { request, wait, name })
    })?;
    match score {
        _ if json => show::json(&show::in_mount(json!({ "score": score }), &mount, &path)),
        Some(score) => show::line(&score, b""),
        None => show::path(&paths::openable(&mount, &path)),
    }?;
    if args.wait_remote {
        safety::wait_for_remote(&mount)?;
    }
    if wait {
        let status: Status = call(&mount, &Call::Status)?;
        let incomplete = status
            .attention
            .iter()
            .filter(|what| what.starts_with("the last archive is incomplete"));
        for line in incomplete.map(|what| format!("warning: {what}")).chain(safety::behind(&status))
        {
            eprintln!("fossil: {line}");
        }
    }
    Ok(())
}

fn follow_progress(mount: &Mounted, waiting: mpsc::Receiver<()>) {
    let bar =
        common::progress(Some(0)).with_message("waiting for Venti; it stays queued if you leave");
    while waiting.recv_timeout(Duration::from_millis(200)) == Err(mpsc::RecvTimeoutError::Timeout) {
        if let Ok(Some(Progress { path, bytes, total, .. })) = call(mount, &Call::Progress) {
            bar.set_length(total);
            bar.set_position(bytes);
            bar.set_message(path);
        }
        bar.tick();
    }
    bar.finish_and_clear();
}
