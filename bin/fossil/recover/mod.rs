//! `fossil recover`: from a remote or a store to a mounted file system.

mod store;

use std::io::{IsTerminal, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use fossil::image::{self, Image};
use fossil::recovery::{FileSystem, file_systems};
use fossil::{FormatOptions, InitialArchive, Layout, Settings};
use ventistore::text::{parse_size, printable};
use ventistore::{Client, admin, backup};

use super::mount::DEFAULT_BLOCK_SIZE;
use super::values::OrNone;
use super::{remote, show};
use store::Store;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  fossil recover s3://bucket/laptop ~/fs
  fossil recover /media/usb/laptop ~/fs --passphrase-file passphrase.txt
  fossil recover --look s3://bucket/laptop /tmp/past
  fossil recover ~/.local/share/fossil/venti ~/fs --from desk

Afterwards this machine uploads to the remote, and the old one no longer can. To try out a copy, use --look.")]
pub struct Args {
    /// The remote, as s3://BUCKET/PREFIX, file:///PATH or its directory; or the directory of a store
    #[arg(value_name = "URL|DIR")]
    source: PathBuf,
    /// The mount point, which is created if need be
    #[arg(value_name = "MNT")]
    point: PathBuf,
    /// Which file system, if there are several: its name, or the start of its identity
    #[arg(long, value_name = "NAME")]
    from: Option<String>,
    /// The new disk, which must not exist [default: main.disk in $FOSSIL_HOME]
    #[arg(long, value_name = "FILE")]
    disk: Option<PathBuf>,
    /// Its size [default: 64G, sparse]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// Only mount the newest archive read-only. It makes no disk, and leaves the remote to the machine that has it
    #[arg(long, conflicts_with_all = ["disk", "size"])]
    look: bool,
    #[command(flatten)]
    access: remote::Access,
}

fn describe(system: &FileSystem) -> String {
    let name = if system.name.is_empty() { "(no name)".into() } else { printable(&system.name) };
    format!("{name}  {}  last archived {}", system.id, show::time(system.roots[0].1 as i64))
}

/// The file system that the user means.
fn choose(all: Vec<FileSystem>, from: Option<&str>) -> Result<FileSystem> {
    let is_meant = |system: &&FileSystem| {
        from.is_none_or(|from| {
            system.name == from || from.len() >= 4 && system.id.starts_with(from)
        })
    };
    let meant: Vec<&FileSystem> = all.iter().filter(is_meant).collect();
    let list = |systems: &[&FileSystem]| -> String {
        (1..)
            .zip(systems)
            .map(|(number, system)| format!("\n  {number}. {}", describe(system)))
            .collect()
    };
    match (&meant[..], from) {
        ([only], _) => return Ok((*only).clone()),
        ([], Some(from)) if !all.is_empty() => {
            bail!(
                "there is no file system called {from}, but there are these:{}",
                list(&Vec::from_iter(&all))
            )
        }
        ([], _) => {
            bail!("the store has no archive of a file system; `venti roots` lists what it has")
        }
        _ if !std::io::stdin().is_terminal() => {
            bail!(
                "there are several file systems; choose one with --from and its name or identity:{}",
                list(&meant)
            )
        }
        _ => {}
    }
    eprint!(
        "There are several file systems:{}\nWhich one? Give its number or name: ",
        list(&meant)
    );
    std::io::stderr().flush()?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    let answer = answer.trim();
    match answer.parse::<usize>().ok().and_then(|number| meant.get(number.checked_sub(1)?)) {
        Some(&system) => Ok(system.clone()),
        None if answer.is_empty() => bail!("none was chosen; nothing was recovered"),
        None => choose(all.clone(), Some(answer)),
    }
}

/// Mounts the newest archive of `system` with `vacfs`.
fn look(dir: &Path, system: &FileSystem, point: &Path) -> anyhow::Error {
    let beside = std::env::current_exe().map(|fossil| fossil.with_file_name("vacfs")).ok();
    let mut vacfs =
        std::process::Command::new(beside.filter(|path| path.exists()).unwrap_or("vacfs".into()));
    eprintln!("Showing {}. `fossil unmount {}` ends that.", describe(system), point.display());
    vacfs.arg("-h").arg(dir).arg(format!("vac:{}", system.roots[0].0)).arg("--").arg(point);
    anyhow::Error::from(vacfs.exec()).context("cannot run vacfs")
}

/// The newest archive of `system` that can be read.
fn newest(dir: &Path, system: &FileSystem) -> Result<InitialArchive> {
    let client = Client::new(admin::store_addr(dir));
    for &(score, time) in &system.roots {
        match InitialArchive::fetch(client.clone(), score) {
            Err(
                error @ (fossil::Error::Damaged(_)
                | fossil::Error::Lost(_)
                | fossil::Error::Invalid(_)),
            ) => {
                eprintln!(
                    "fossil: warning: the archive of {} cannot be read: {error}",
                    show::time(time as i64)
                );
            }
            outcome => return Ok(outcome?),
        }
    }
    bail!(
        "no archive of {} can be read; `venti check {}` says what is damaged",
        system.name,
        dir.display()
    )
}

pub fn run(args: Args) -> Result<std::process::ExitCode> {
    let disk = image::locate(args.disk.as_deref())?;
    if disk.symlink_metadata().is_ok() && !args.look {
        bail!(
            "the disk {} exists, and is never overwritten; give a new one with --disk, or mount this one",
            disk.display()
        );
    }
    let layout = Layout::new(DEFAULT_BLOCK_SIZE)?;
    let size = args.size.unwrap_or_else(|| image::default_size(&disk));
    layout.blocks_in(size)?;
    vacfs::mount::prepare(&args.point, &[("disk", &disk)])?;

    let store = Store::find(&args)?;
    let system = choose(file_systems(&store.roots), args.from.as_deref())?;
    let dir = store.keep()?;
    if args.look {
        return Err(look(&dir, &system, &args.point));
    }
    let mut origin = newest(&dir, &system)?;
    origin.fetch = true;
    let when = origin.newest();
    let venti = OrNone(Some(admin::store_addr(&dir)));
    let had_settings = origin.settings.is_some();
    let settings = origin
        .settings
        .clone()
        .unwrap_or(Settings { label: system.name.clone(), ..Settings::default() });
    let settings =
        Settings { venti: venti.text()?, venti_is_default: venti.is_default(), ..settings };
    drop(Image::create(&disk, FormatOptions { layout, size, settings, origin: Some(origin) })?);

    let name =
        if system.name.is_empty() { "the file system".into() } else { printable(&system.name) };
    let as_of =
        when.map_or(String::new(), |(time, _)| format!(" as it was at {}", show::time(time)));
    eprintln!(
        "Recovered {name}{as_of}. The files can be used at once, and are fetched in the background."
    );
    if when.is_some_and(|(_, incomplete)| incomplete) {
        eprintln!(
            "fossil: warning: that archive lacks files that were damaged; `fossil find --deleted` finds earlier versions"
        );
    }
    if !had_settings {
        eprintln!(
            "fossil: note: that archive does not have its schedule, so the usual one applies; see `fossil snaptime`"
        );
    }
    if let Some(remote) = backup::remembered(&dir)? {
        eprintln!("This machine uploads to {} from now on. No other may.", remote.url);
        eprintln!(
            "What you forget stays there until `venti gc {}`, as the old machine might still need it.",
            dir.display()
        );
    }
    // A daemon has to start from a process with one thread.
    let mut mount = std::process::Command::new(std::env::current_exe()?);
    mount.arg0("fossil").args(["mount", "--disk"]).arg(&disk).arg("--").arg(&args.point);
    Err(mount.exec()).with_context(|| {
        format!("the disk is ready; run `fossil mount --disk {} MNT`", disk.display())
    })
}
