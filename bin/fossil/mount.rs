//! `fossil mount`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Parser;
use fossil::Error;
use fossil::FormatOptions;
use fossil::Layout;
use fossil::SystemClock;
use fossil::control::Reschedule;
use fossil::image::{self, DiskSummary, Image};
use fossil::{Daemon, VENTI_PATIENCE};
use fossil::{Flat, Fs, MountLayout, Options};
use fossil::{Settings, WhenFull};
use vacfs::mount::table;
use vacfs::mount::{self, Mount};
use vacfs::volume::{Ino, Volume};
use ventistore::Addr;
use ventistore::text::parse_size;

use super::alert::Notifier;
use super::remote;
use super::values::{self, OrNone};
use crate::background;
use crate::common::{self, Usage};

pub const DEFAULT_BLOCK_SIZE: usize = 8192;
const DEFAULT_MEMORY: u64 = 224 << 20;
const MIN_MEMORY: u64 = 16 << 20;
/// How long a Venti that has just been named gets to answer.
const NEW_VENTI_PATIENCE: Duration = Duration::from_secs(8);
/// Flags that `-o` takes as `name=value`, for /etc/fstab.
const AS_OPTIONS: &[&str] = &[
    "label",
    "notify",
    "remote",
    "passphrase-file",
    "key-file",
    "endpoint",
    "profile",
    "region",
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
    /// Mount options: ro, suid, dev, noexec, sync, writeback, allow_other, allow_root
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
    /// The name by which `fossil recover` lists this file system [at first: the host's]
    #[arg(long, value_name = "NAME", value_parser = values::label)]
    label: Option<String>,
    /// A shell command that gets a message when something needs attention, and when it is mended. It is remembered [at first: desktop]
    #[arg(long, value_name = "COMMAND|desktop|none")]
    notify: Option<String>,
    #[command(flatten)]
    retention: super::retention::Flags,
    #[command(flatten)]
    remote: remote::Flags,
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
    let path = image::locate(args.disk.as_deref())?;
    let writing = !options.read_only;
    if args.remote.is_given() {
        args.set_up_remote(&path, writing)?;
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

    let existing = open_if_there(&path, writing)?;
    let summary = existing.as_ref().map(|_| image::peek(&path)).transpose()?;
    let venti = args.venti(&path, summary.as_ref())?;
    let remembered = summary.map(|summary| summary.settings.venti);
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
        fs.configure(|settings| {
            args.configure(settings);
            settings.venti = address.clone();
            settings.venti_is_default = venti.is_default();
        })?;
    } else {
        for flag in args.changes_to_the_disk() {
            eprintln!("fossil: warning: --{flag} has no effect with -o ro");
        }
    }
    fs.name_venti(address);
    if options.writeback {
        fs.use_writeback_cache();
    }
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
    let notifier = match image::peek(&path)?.id.filter(|_| writing) {
        Some(id) => Notifier::choose(args.notify.as_deref(), &id)?,
        None => Notifier::Nobody,
    };
    let shown = point.clone();
    let alert = move |alert| notifier.tell(&shown, &alert);
    let mount = mount_in_layout(&fs, &image.name(), &point, &options)?;
    let daemon = Daemon::start(fs, image, &mount, alert)
        .inspect_err(|_| drop(mount::unmount(&point, true)))?;
    tracing::info!("mounted {} at {}", path.display(), point.display());
    let served = starting.ready().map_err(Into::into).and_then(|()| mount.wait(signals));
    let ended = daemon.stop().map_err(Into::into).and(served);
    match &ended {
        Ok(()) => tracing::info!("unmounted {}", point.display()),
        Err(error) => tracing::error!("unmounting {}: {error:#}", point.display()),
    }
    ended.map(|()| ExitCode::SUCCESS)
}

/// `None` if the disk is to be made.
fn open_if_there(path: &Path, writing: bool) -> Result<Option<Image>> {
    (!writing || path.try_exists()?).then(|| Image::open(path, writing)).transpose()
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
    /// The Venti of the disk at `path`, which is new if there is no `summary`.
    fn venti(&self, path: &Path, summary: Option<&DiskSummary>) -> Result<OrNone<Addr>> {
        match summary {
            Some(summary) => values::venti_of(self.venti.as_deref(), path, summary),
            None => values::venti(self.venti.as_deref(), ""),
        }
    }

    /// Gives the disk's store its remote. This comes before the daemon starts, as it may ask on the terminal.
    fn set_up_remote(&self, path: &Path, writing: bool) -> Result<()> {
        let summary = open_if_there(path, writing)?.map(|_| image::peek(path)).transpose()?;
        let venti = self.venti(path, summary.as_ref())?;
        let needs_venti = summary.is_some_and(|summary| summary.needs_venti);
        if let Some((dir, url)) = self.remote.pending(venti.0.as_ref())? {
            mount::prepare(&self.point, &[("disk", path), ("store", dir)])?;
            if let Some(copy) = url.strip_prefix("file://") {
                mount::prepare(&self.point, &[("remote", Path::new(copy))])?;
            }
            background::in_child(|| self.remote.set_up(dir, url, needs_venti))?;
        }
        Ok(())
    }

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
            self.label.as_ref().map(|_| "label"),
            self.notify.as_ref().map(|_| "notify"),
            retention.retain.map(|_| "retain"),
            retention.retain_snapshots.map(|_| "retain-snapshots"),
            retention.exclude_caches.map(|_| "exclude-caches"),
        ];
        flags.into_iter().flatten()
    }

    fn configure(&self, settings: &mut Settings) {
        self.retention
            .add_to(reschedule(self.snap_every, self.archive_at, self.keep))
            .apply(&mut settings.schedule);
        match self.when_full {
            Some(WhenFullArg::Archive) => settings.when_full = WhenFull::Archive,
            Some(WhenFullArg::Fail) => settings.when_full = WhenFull::Fail,
            None => {}
        }
        settings.layout = self.layout().unwrap_or(settings.layout);
        if let Some(label) = &self.label {
            settings.label = label.clone();
        }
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
