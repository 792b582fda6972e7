//! `fossil mount` and `fossil unmount`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::Parser;
use fossil::Error;
use fossil::FormatOptions;
use fossil::Layout;
use fossil::SystemClock;
use fossil::control::{self, Call, Connection, Reschedule};
use fossil::image::{self, Image};
use fossil::{Daemon, VENTI_PATIENCE};
use fossil::{Flat, Fs, MountLayout, Options};
use fossil::{Settings, WhenFull};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use vacfs::mount::namespaces::{self, Process};
use vacfs::mount::table::{self, Mounted};
use vacfs::mount::{self, Mount};
use vacfs::volume::{Ino, Volume};
use ventistore::text::parse_size;

use super::paths;
use super::values::{self, OrNone};
use crate::background;
use crate::common::{self, Usage};

pub const DEFAULT_BLOCK_SIZE: usize = 8192;
const DEFAULT_MEMORY: u64 = 224 << 20;
const MIN_MEMORY: u64 = 16 << 20;
/// How long a Venti that has just been named gets to answer.
const NEW_VENTI_PATIENCE: Duration = Duration::from_secs(8);
/// How long `unmount` waits for a daemon with nothing left to commit.
const END_PATIENCE: Duration = Duration::from_secs(30);
/// Flags that `-o` takes as `name=value`, for /etc/fstab.
const AS_OPTIONS: [&str; 11] = [
    "size",
    "venti",
    "memory",
    "snap-every",
    "archive-at",
    "keep",
    "when-full",
    "retain",
    "retain-snapshots",
    "exclude-caches",
    "layout",
];

#[derive(Parser)]
pub struct Args {
    /// The mount point, which is created if need be
    #[arg(value_name = "MNT")]
    point: PathBuf,
    /// The disk, a file or a block device; a missing file is made [default: main.disk in $FOSSIL_HOME]
    #[arg(long, value_name = "FILE")]
    disk: Option<PathBuf>,
    /// The size of a new disk, or a larger size for this one [default: 64G, sparse]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// The Venti, or none for snapshots without archives; also -h ADDR. The disk remembers it
    #[arg(long, value_name = "ADDR|none")]
    venti: Option<String>,
    /// Stay in the foreground, and log to standard error
    #[arg(short, long)]
    foreground: bool,
    /// Mount options: ro, suid, dev, noexec, sync, allow_other, allow_root
    #[arg(short, long, value_name = "OPT,...", value_delimiter = ',')]
    options: Vec<String>,
    /// The bound on caches and unwritten data [default: 224M]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,
    /// How often to take a snapshot, if anything changed [at first: 1h]
    #[arg(long, value_name = "1h|none", value_parser = values::interval)]
    snap_every: Option<OrNone<u64>>,
    /// The local time of the daily archive [at first: 04:00]
    #[arg(long, value_name = "04:00|none", value_parser = values::time_of_day)]
    archive_at: Option<OrNone<u16>>,
    /// How long automatic snapshots stay [at first: 7d]
    #[arg(long, value_name = "7d|forever", value_parser = values::interval)]
    keep: Option<OrNone<u64>>,
    /// What to do when the disk is full of data that is not archived [at first: archive]
    #[arg(long, value_name = "archive|fail")]
    when_full: Option<WhenFullArg>,
    /// Where the files and their past appear. The disk remembers it [at first: tree]
    #[arg(long, value_name = "tree|flat")]
    layout: Option<LayoutArg>,
    #[command(flatten)]
    retention: super::retention::Flags,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum WhenFullArg {
    /// Archive early and evict; large writers slow down meanwhile
    Archive,
    /// Fail writes with ENOSPC
    Fail,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LayoutArg {
    /// MNT has active, snapshot and archive
    Tree,
    /// MNT has the files; the past is in MNT/.fossil, which is not listed
    Flat,
}

/// What mount.fuse3 passes.
#[derive(Parser)]
#[command(name = "fossil")]
pub struct FstabArgs {
    disk: PathBuf,
    point: PathBuf,
    #[arg(short, value_delimiter = ',')]
    options: Vec<String>,
}

pub fn run_for_fstab(args: FstabArgs) -> Result<ExitCode> {
    if image::mounted_at(&image::locate(Some(&args.disk))?) == Some(table::resolve(&args.point)?) {
        return Ok(ExitCode::SUCCESS);
    }
    let mut words = vec!["fossil".into(), "--disk".into(), args.disk.into_os_string()];
    for option in args.options {
        let flag = option.split_once('=').map(|(name, value)| (name.replace('_', "-"), value));
        words.push(match (flag.filter(|flag| AS_OPTIONS.contains(&&flag.0[..])), &option[..]) {
            (Some((name, value)), _) => format!("--{name}={value}").into(),
            // mount.fuse3 adds these two unasked.
            (None, "suid" | "dev") => continue,
            (None, "allow_suid" | "allow_dev") => option.replace("allow_", "-o").into(),
            (None, _) => format!("--options={option}").into(),
        });
    }
    words.extend(["--".into(), args.point.into_os_string()]);
    run(Args::try_parse_from(words)
        .map_err(|error| Usage(error.to_string().lines().take(1).collect()))?)
}

pub fn run(args: Args) -> Result<ExitCode> {
    let mut options = mount::Options::default();
    args.options.iter().try_for_each(|option| options.set(option)).map_err(Usage)?;
    let memory = args.memory.unwrap_or(DEFAULT_MEMORY);
    if memory < MIN_MEMORY {
        return Err(Usage(format!(
            "--memory must be at least {}",
            ventistore::text::show_size(MIN_MEMORY)
        ))
        .into());
    }
    let starting = background::start(args.foreground)?;
    let signals = mount::catch_signals()?;
    // A thread that panics may leave the trees half changed, and the disk has no need of a clean end.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        tracing::error!("{panic}");
        report(panic);
        std::process::abort();
    }));

    let path = image::locate(args.disk.as_deref())?;
    let writing = !options.read_only;
    let existing =
        (!writing || path.try_exists()?).then(|| Image::open(&path, writing)).transpose()?;
    let remembered = existing
        .as_ref()
        .map(|_| image::peek(&path))
        .transpose()?
        .map(|state| state.settings.venti);
    let venti = values::venti(args.venti.as_deref(), remembered.as_deref().unwrap_or_default())?;
    let address = venti.text()?;
    let client = venti.client();
    let store = venti.0.as_ref().and_then(|addr| addr.local_path()).map(|store| ("store", store));
    let point = mount::prepare(&args.point, &[&[("disk", &*path)], store.as_slice()].concat())?;
    let image = match existing {
        Some(image) => image,
        None => {
            client.as_ref().map_or(Ok(()), |venti| venti.ping())?;
            let layout = Layout::new(DEFAULT_BLOCK_SIZE)?;
            let size = args.size.unwrap_or_else(|| image::default_size(&path));
            Image::create(
                &path,
                FormatOptions { layout, size, settings: Settings::default(), origin: None },
            )?
        }
    };
    if args.foreground || common::log_to_file(&image.beside("log")).is_err() {
        common::log_to_stderr();
    }

    let settings = Options {
        venti: client,
        clock: Arc::new(SystemClock),
        memory: memory as usize,
        read_only: !writing,
    };
    let fs = Arc::new(Fs::open(image.device(), &image.name(), settings)?);
    if venti.0.is_some() {
        check_venti(&fs, &address, remembered.as_ref() == Some(&address))?;
    } else if fs.last().is_some() {
        eprintln!("fossil: warning: with no Venti, archives and evicted files cannot be read");
    }
    if writing {
        if let Some(size) = args.size {
            if !image.is_device() && size < image.file.metadata()?.len() {
                eprintln!(
                    "fossil: warning: --size has no effect: {} is larger already, and cannot shrink",
                    image.name()
                );
            }
            image.extend(size)?;
            fs.grow()?;
        }
        fs.configure(|settings| args.configure(settings, &address))?;
    } else {
        for flag in args.changes_to_the_disk() {
            eprintln!("fossil: warning: --{flag} has no effect with -o ro");
        }
    }
    fs.name_venti(address);
    if let Some(layout) = args.layout() {
        fs.use_layout(layout);
    }
    let Settings { schedule, when_full, .. } = fs.settings();
    if writing
        && venti.0.is_some()
        && schedule.archive_at.is_none()
        && when_full == WhenFull::Archive
    {
        eprintln!(
            "fossil: note: there are no daily archives, but it still archives early when the disk is nearly full; --when-full fail stops that too"
        );
    }

    if std::fs::read_dir(&point).is_ok_and(|mut names| names.next().is_some()) {
        eprintln!(
            "fossil: warning: the files in {} are hidden until it is unmounted",
            point.display()
        );
    }
    let mount = mount_in_layout(&fs, &image.name(), &point, &options)?;
    let daemon =
        Daemon::start(fs, image, &mount).inspect_err(|_| drop(mount::unmount(&point, true)))?;
    tracing::info!("mounted {} at {}", path.display(), point.display());
    let served = starting.ready().map_err(Into::into).and_then(|()| mount.wait(signals));
    let ended = daemon.stop().map_err(Into::into).and(served);
    match &ended {
        Ok(()) => tracing::info!("unmounted {}", point.display()),
        Err(error) => tracing::error!("unmounting {}: {error:#}", point.display()),
    }
    ended.map(|()| ExitCode::SUCCESS)
}

fn mount_in_layout(
    fs: &Arc<Fs>,
    disk: &str,
    point: &Path,
    options: &mount::Options,
) -> Result<Mount> {
    if fs.settings().layout == MountLayout::Tree {
        return Mount::new(fs.clone(), "fossil", disk, point, options);
    }
    let flat = Arc::new(Flat(fs.clone()));
    // A note is no reason to wait for Venti.
    if let Ok(Some(file)) = ventistore::nowait::scope(|| flat.lookup(Ino::ROOT, b".fossil_")) {
        flat.forget(file.ino, 1);
        eprintln!(
            "fossil: note: {0}/.fossil has the past, so your own .fossil appears as {0}/.fossil_",
            point.display()
        );
    }
    Mount::new(flat, "fossil", disk, point, options)
}

impl Args {
    fn layout(&self) -> Option<MountLayout> {
        self.layout.map(|layout| match layout {
            LayoutArg::Tree => MountLayout::Tree,
            LayoutArg::Flat => MountLayout::Flat,
        })
    }

    /// The names of the flags that were given and that would change the disk.
    fn changes_to_the_disk(&self) -> impl Iterator<Item = &'static str> {
        let retention = self.retention.add_to(Reschedule::default());
        let flags = [
            self.size.map(|_| "size"),
            self.snap_every.map(|_| "snap-every"),
            self.archive_at.map(|_| "archive-at"),
            self.keep.map(|_| "keep"),
            self.when_full.map(|_| "when-full"),
            retention.retain.map(|_| "retain"),
            retention.retain_snapshots.map(|_| "retain-snapshots"),
            retention.exclude_caches.map(|_| "exclude-caches"),
        ];
        flags.into_iter().flatten()
    }

    fn configure(&self, settings: &mut Settings, venti: &str) {
        self.retention
            .add_to(reschedule(self.snap_every, self.archive_at, self.keep))
            .apply(&mut settings.schedule);
        match self.when_full {
            Some(WhenFullArg::Archive) => settings.when_full = WhenFull::Archive,
            Some(WhenFullArg::Fail) => settings.when_full = WhenFull::Fail,
            None => {}
        }
        settings.layout = self.layout().unwrap_or(settings.layout);
        settings.venti = venti.into();
    }
}

pub fn reschedule(
    every: Option<OrNone<u64>>,
    at: Option<OrNone<u16>>,
    keep: Option<OrNone<u64>>,
) -> Reschedule {
    Reschedule {
        snap_every: every.map(|v| v.0),
        archive_at: at.map(|v| v.0),
        keep: keep.map(|v| v.0),
        ..Reschedule::default()
    }
}

/// A `known` Venti may be away. A new one that does not answer is more likely a mistake.
fn check_venti(fs: &Fs, address: &str, known: bool) -> Result<()> {
    match fs.probe_venti(if known { VENTI_PATIENCE } else { NEW_VENTI_PATIENCE }) {
        Ok(()) => Ok(()),
        Err(error @ Error::Invalid(_)) => bail!("{address}: {error}"),
        Err(error) if known => {
            eprintln!(
                "fossil: warning: {address}: {error}; archives wait for it, and what is evicted cannot be read"
            );
            Ok(())
        }
        Err(error) => bail!("cannot use the Venti at {address}: {error}"),
    }
}

pub fn unmount(path: Option<&Path>) -> Result<()> {
    let mount = paths::any_mount(path)?;
    // This process must not be what keeps the mount busy.
    std::env::set_current_dir("/")?;
    if mount.program != "fossil" {
        return mount::unmount(&mount.point, false);
    }
    let Some(end) = Connection::open(&mount)? else {
        anyhow::ensure!(
            mount.is_dead(),
            "the daemon of {0} does not answer; try `umount {0}`",
            mount.point.display()
        );
        eprintln!(
            "fossil: the daemon of {} had died; the disk is as its last commit left it",
            mount.point.display()
        );
        return mount::unmount(&mount.point, true);
    };
    let daemon = end.daemon().map(Process);
    if daemon.is_some_and(Process::is_in_our_namespace) && mount.all_of_it()?.len() == 1 {
        check_unused(&mount, &namespaces::elsewhere(&mount))?;
    }
    end.call::<()>(&Call::AwaitEnd)?;
    // A disk that has failed must still be unmounted, and the failure then reported.
    let synced = control::call::<()>(&mount, &Call::Sync);
    mount::unmount(&mount.point, false)?;
    if let Some(other) = mount.all_of_it()?.last() {
        eprintln!("fossil: the disk is still mounted at {}", other.point.display());
        return synced;
    }
    if let Some(daemon) = daemon {
        if daemon.sees(&mount) {
            eprintln!("fossil: the disk is still mounted in the namespace of its daemon, {daemon}");
            return synced;
        }
        end_copies(&mount, daemon)?;
    }
    end.answer(Some(END_PATIENCE))
}

/// Fails if one of `others`, which are in other mount namespaces, uses `mount`.
fn check_unused(mount: &Mounted, others: &[Process]) -> Result<()> {
    match others.iter().find(|other| other.uses(mount)) {
        Some(user) => bail!(
            "{} is in use by {user}, in another mount namespace; end that first",
            mount.point.display()
        ),
        None => Ok(()),
    }
}

/// Ends the daemon of a mount that is left only in other namespaces, where it would keep the disk locked.
fn end_copies(mount: &Mounted, daemon: Process) -> Result<()> {
    let others = namespaces::elsewhere(mount);
    let Some(other) = others.first() else { return Ok(()) };
    check_unused(mount, &others).with_context(|| {
        format!("it is unmounted here, but the disk stays locked until `kill {}`", daemon.0)
    })?;
    eprintln!(
        "fossil: note: {other} has an unused copy of the mount in its namespace, which stops working now"
    );
    // This fails if the daemon has ended by itself meanwhile.
    let _ = kill(Pid::from_raw(daemon.0), Signal::SIGTERM);
    Ok(())
}
