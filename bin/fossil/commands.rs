//! The subcommands of `fossil`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use fossil::Status;
use fossil::control::{Call, call};
use fossil::image;
use serde_json::json;
use vacfs::mount::table::Mounted;
use ventistore::text::{parse_size, show_size};

use super::values::{self, OrNone};
use super::{
    diff, find, forget, history, mount, paths, recover, remote, restore, retention, safety, show,
    snap, tiers, ui, unmount, usage,
};

/// A file system that remembers: work in /active, and find its past in /snapshot and /archive
#[derive(clap::Parser)]
#[command(
    name = "fossil",
    after_help = "Examples:
  fossil mount ~/fs                      mount the default disk and store
  fossil snap                            take a snapshot
  fossil snap -a                         archive to Venti, and print the score
  fossil find notes                      search the present and the past by name
  fossil history ~/fs/active/notes.txt   list a file's versions
  fossil restore --at 2h notes.txt old   bring back the one of two hours ago, as `old`

MNT may be any path inside a mount. Left out, it is the mount around the working directory, else your only one."
)]
pub struct Args {
    /// Print listings and reports as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Args)]
struct Which {
    /// Any path inside the mount
    #[arg(value_name = "MNT")]
    path: Option<PathBuf>,
}

impl Which {
    fn mount(&self) -> Result<Mounted> {
        paths::mount(self.path.as_deref())
    }
}

#[derive(clap::Subcommand)]
enum Command {
    /// Mount a disk, making it if it does not exist
    #[command(after_help = "Examples:
  fossil mount ~/fs
  fossil mount ~/fs --remote s3://bucket/laptop
  fossil mount /mnt/fs --disk /var/lib/work.disk --size 500G --venti backup.example
  fossil mount /mnt/fs --venti none --snap-every 10m --keep 2d")]
    Mount(Box<mount::Args>),
    /// Bring a file system back from its second copy, and mount it
    Recover(recover::Args),
    /// Unmount, and return once all is durable and the disk is released
    #[command(alias = "umount", after_help = "Example:\n  fossil unmount ~/fs")]
    Unmount(Which),
    /// Make all changes durable now
    #[command(after_help = "Example:\n  fossil sync ~/fs")]
    Sync(Which),
    /// Take a snapshot and print its path, or with -a archive and print the score
    Snap(snap::Args),
    /// List snapshots and archives, with the space that each holds and its score
    #[command(after_help = "Example:\n  fossil snaps --json")]
    Snaps(Which),
    /// Drop snapshots; `fossil forget` removes archives
    #[command(after_help = "Examples:
  fossil snapclean                   drop the automatic snapshots that have expired
  fossil snapclean --older-than 2d   drop manual ones too
  fossil snapclean --older-than 0    drop them all
  fossil snapclean --only ~/fs/snapshot/before-upgrade")]
    Snapclean {
        #[command(flatten)]
        which: Which,
        /// Drop every snapshot of at least this age, such as 12h or 7d
        #[arg(long, value_name = "AGE", value_parser = values::age)]
        older_than: Option<u64>,
        /// Drop this one snapshot, or an archive that is not finished
        #[arg(long, value_name = "PATH", conflicts_with_all = ["older_than", "path"])]
        only: Option<PathBuf>,
    },
    /// Show or change the schedule, which the disk remembers
    #[command(after_help = "Examples:
  fossil snaptime -s 15m -a 23:30 -t 14d
  fossil snaptime --retain 14d,8w,24m,10y")]
    Snaptime {
        #[command(flatten)]
        which: Which,
        /// The local time of the daily archive, or none
        #[arg(short, long, value_name = "TIME", value_parser = values::time_of_day)]
        archive_at: Option<OrNone<u16>>,
        /// How often to take a snapshot, or none
        #[arg(short, long, value_name = "INTERVAL", value_parser = values::interval)]
        snap_every: Option<OrNone<u64>>,
        /// How long automatic snapshots stay, or forever
        #[arg(short = 't', long, value_name = "AGE", value_parser = values::interval)]
        keep: Option<OrNone<u64>>,
        #[command(flatten)]
        retention: retention::Flags,
    },
    /// Show space, archives and Venti's health; exit with 1 if something needs attention
    #[command(after_help = "Example:\n  fossil status --json")]
    Status {
        #[command(flatten)]
        which: Which,
        /// End the report of snapshots that were dropped for room
        #[arg(long)]
        dismiss: bool,
    },
    /// Print the last archive's score
    #[command(after_help = "Example:\n  fossil last ~/.local/share/fossil/main.disk")]
    Last {
        /// A path inside a mount, or a disk
        #[arg(value_name = "MNT|DISK")]
        path: Option<PathBuf>,
    },
    /// Print a score for one archived directory
    #[command(after_help = "Example:\n  fossil vac ~/fs/archive/2026/0131/thesis")]
    Vac {
        /// A directory under /archive
        path: PathBuf,
    },
    /// Search the present and all snapshots and archives by name
    Find(find::Args),
    /// List the versions of a file, deleted or not: when modified, size, and where to open it
    History(history::Args),
    /// List what was added, removed or changed between two files or directories
    Diff(diff::Args),
    /// Put a file or tree from the past back in /active
    Restore(restore::Args),
    /// Browse, search and restore in a web browser
    Ui(ui::Args),
    /// Bring files and trees onto the disk, so that they can be read without Venti
    #[command(after_help = "Examples:
  fossil fetch ~/fs/active/thesis
  fossil fetch ~/fs/archive/2026/0131/photos")]
    Fetch {
        /// What to fetch, in /active or in the past
        #[arg(value_name = "PATH", required = true)]
        paths: Vec<PathBuf>,
    },
    /// Fetch files and trees, and keep them on the disk; with no PATH, list the pins
    #[command(after_help = "Examples:
  fossil pin ~/fs/active/thesis      new files in it are pinned too
  fossil pin                         list the pins
  fossil pin ~/fs                    list the pins of this mount")]
    Pin {
        /// What to pin, in /active
        #[arg(value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
    /// Let pinned files leave the disk again
    #[command(after_help = "Example:\n  fossil unpin ~/fs/active/thesis")]
    Unpin {
        /// A pinned path, or a directory with pins below it
        #[arg(value_name = "PATH", required = true)]
        paths: Vec<PathBuf>,
    },
    /// Drop the local copy of all that is archived and not pinned
    #[command(after_help = "Examples:
  fossil evict
  fossil evict --only ~/fs/active/videos")]
    Evict {
        #[command(flatten)]
        which: Which,
        /// Evict only this file or tree
        #[arg(long, value_name = "PATH")]
        only: Option<PathBuf>,
    },
    /// List what is left out of archives, and by which rule
    Ignored(usage::IgnoredArgs),
    /// Show which paths take the space, now and in the archives
    Du(usage::DuArgs),
    /// Remove archives, or one path from every archive and snapshot
    Forget(forget::Args),
    /// Check the disk, the store and a share of its remote, and heal each from the others
    Scrub(safety::ScrubArgs),
    /// Change the passphrase of the second copy
    Passphrase(remote::PassphraseArgs),
    /// Make the disk larger
    #[command(after_help = "Example:\n  fossil grow 200G ~/fs")]
    Grow {
        /// The new size. A block device must have been enlarged, and is used whole
        #[arg(value_parser = parse_size)]
        size: u64,
        #[command(flatten)]
        which: Which,
    },
}

pub fn run(Args { json, command }: Args) -> Result<ExitCode> {
    let score = |score: String| {
        if json { show::json(&json!({ "score": score })) } else { show::line(&score, b"") }
    };
    let mut well = true;
    match command {
        Command::Mount(args) => return mount::run(*args),
        Command::Recover(args) => return recover::run(args),
        Command::Unmount(which) => unmount::run(which.path.as_deref())?,
        Command::Sync(which) => call(&which.mount()?, &Call::Sync)?,
        Command::Snap(args) => snap::run(args, json)?,
        Command::Snaps(which) => {
            let mount = which.mount()?;
            show::snaps(&mount, &call::<Vec<_>>(&mount, &Call::Snaps)?, json)?;
        }
        Command::Snapclean { only: Some(path), .. } => {
            let (mount, inside) = paths::place(&path, None)?;
            snapclean(&mount, &Call::DropSnapshot(inside), json)?;
        }
        Command::Snapclean { which, older_than, .. } => {
            let mount = which.mount()?;
            paths::warn_if_part(which.path.as_deref(), "snapshot", "--only drops one snapshot");
            snapclean(&mount, &Call::Snapclean(older_than), json)?
        }
        Command::Snaptime { which, archive_at, snap_every, keep, retention } => {
            let mount = which.mount()?;
            let change = retention.add_to(mount::reschedule(snap_every, archive_at, keep));
            let schedule = call(&mount, &Call::Snaptime(change))?;
            retention.warn(&mount)?;
            if json {
                show::json(&show::schedule_json(&schedule))
            } else {
                show::line(&show::schedule(&schedule), b"")
            }?;
        }
        Command::Status { which, dismiss } => {
            let mount = which.mount()?;
            if dismiss {
                call::<()>(&mount, &Call::Dismiss)?;
            }
            let status: Status = call(&mount, &Call::Status)?;
            show::status(&mount, &status, json)?;
            well = status.attention.is_empty();
        }
        Command::Last { path } => score(
            last(path.as_deref())?
                .context("nothing has been archived yet; run `fossil snap -a`")?,
        )?,
        Command::Vac { path } => {
            let (mount, inside) = paths::place(&path, None)?;
            score(call(&mount, &Call::Vac(inside))?)?;
        }
        Command::Find(args) => well = find::run(args, json)?,
        Command::History(args) => well = history::run(args, json)?,
        Command::Diff(args) => well = diff::run(args, json)?,
        Command::Restore(args) => restore::run(args, json)?,
        Command::Ui(args) => ui::run(args, json)?,
        Command::Fetch { paths } => tiers::fetch(&paths, json)?,
        Command::Pin { paths } => tiers::pin(&paths, json)?,
        Command::Unpin { paths } => tiers::unpin(&paths, json)?,
        Command::Evict { which, only } => {
            if only.is_none() {
                paths::warn_if_part(
                    which.path.as_deref(),
                    "active",
                    "--only evicts one file or tree",
                );
            }
            tiers::evict(which.path.as_deref(), only.as_deref(), json)?
        }
        Command::Ignored(args) => well = usage::ignored(args, json)?,
        Command::Du(args) => well = usage::du(args, json)?,
        Command::Forget(args) => well = forget::run(args, json)?,
        Command::Scrub(args) => well = safety::scrub(args, json)?,
        Command::Passphrase(args) => remote::change_passphrase(args)?,
        Command::Grow { size, which } => match call::<u64>(&which.mount()?, &Call::Grow(size))? {
            bytes if json => show::json(&json!({ "size": bytes }))?,
            bytes => eprintln!("The disk holds {}.", show_size(bytes)),
        },
    }
    Ok(if well { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn snapclean(mount: &Mounted, which: &Call, json: bool) -> Result<()> {
    let dropped: Vec<Vec<u8>> = call(mount, which)?;
    if json {
        return show::json(
            &dropped.iter().map(|path| show::in_mount(json!({}), mount, path)).collect::<Vec<_>>(),
        );
    }
    eprintln!("Dropped {} snapshot(s).", dropped.len());
    Ok(())
}

fn last(path: Option<&Path>) -> Result<Option<String>> {
    let disk = match (paths::mount(path), path) {
        (Ok(mount), _) => return call(&mount, &Call::Last),
        (Err(_), Some(path)) if path.exists() && !path.is_dir() => path.into(),
        (Err(error), Some(_)) => return Err(error),
        (Err(error), None) => {
            let mounted = vacfs::mount::table::all()?.iter().any(|mount| {
                mount.program == "fossil" && mount.owner == nix::unistd::geteuid().as_raw()
            });
            Some(image::locate(None)?).filter(|usual| !mounted && usual.exists()).ok_or(error)?
        }
    };
    Ok(image::peek(&disk)?.last.map(|score| format!("vac:{score}")))
}
