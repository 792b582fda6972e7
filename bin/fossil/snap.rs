//! `fossil snap`: taking a snapshot or an archive.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::Result;
use fossil::control::{Call, call};
use fossil::{Progress, SnapRequest};
use serde_json::json;
use vacfs::mount::table::Mounted;

use super::{paths, show};
use crate::common;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  fossil snap
  fossil snap -a > work.vac
  fossil snap -d /snapshot/before-upgrade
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
    /// Its name, from the mount's root [default: by the date]
    #[arg(short, long, value_name = "DST")]
    destination: Option<PathBuf>,
    /// Only queue the archive, and print its path
    #[arg(long, requires = "archive")]
    no_wait: bool,
}

pub fn run(args: Args, json: bool) -> Result<()> {
    let mount = paths::mount(args.path.as_deref())?;
    let [source, destination] =
        [args.source, args.destination].map(|path| path.map(|path| paths::rooted(&mount, &path)));
    let request = SnapRequest { archive: args.archive, automatic: false, source, destination };
    let wait = args.archive && !args.no_wait;
    let (done, waiting) = mpsc::channel::<()>();
    let (path, score): (Vec<u8>, Option<String>) = std::thread::scope(|scope| {
        if wait && std::io::stderr().is_terminal() {
            scope.spawn(|| follow_progress(&mount, waiting));
        }
        let _ends_the_bar = done;
        call(&mount, &Call::Snap { request, wait })
    })?;
    match score {
        _ if json => show::json(&show::in_mount(json!({ "score": score }), &mount, &path)),
        Some(score) => show::line(&score, b""),
        None => show::path(&paths::openable(&mount, &path)),
    }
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
