//! The file or block device that holds a disk: finding it, locking it, and making it.

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use vacfs::mount::table;
use ventistore::Score;
use ventistore::device::Device;

use crate::clock::SystemClock;
use crate::disk::Disk;
use crate::format::{FormatOptions, format};
use crate::host_device::HostDevice;
use crate::state::{Settings, State};

/// The size of a new disk. The file is sparse, so it takes only what is stored.
pub const DEFAULT_SIZE: u64 = 64 << 30;
/// The largest default size on a file system without holes, where a disk takes its full size at once.
const DEFAULT_DENSE_SIZE: u64 = 2 << 30;
/// The cache leaves this much of the host free, or a tenth if that is less.
const HOST_RESERVE: u64 = 4 << 30;
/// A daemon that has just been unmounted holds the lock until its last commit is done.
const LOCK_PATIENCE: Duration = Duration::from_secs(10);

/// An open, locked disk file or block device.
pub struct Image {
    /// Its absolute path.
    pub path: PathBuf,
    /// The open file.
    pub file: Arc<File>,
}

/// The absolute path of the disk that was named, or of the default one.
pub fn locate(named: Option<&Path>) -> Result<PathBuf> {
    let path = named.map_or_else(
        || ventistore::dirs::home().map(|home| home.join("main.disk")),
        |path| Ok(path.into()),
    )?;
    table::resolve(&path).with_context(|| format!("cannot use {} as a disk", path.display()))
}

/// The size for a new disk at `path`. Without holes it is at most a quarter of the free space, which
/// leaves room for a store beside it.
pub fn default_size(path: &Path) -> u64 {
    let free_without_holes = || {
        let probe =
            tempfile::tempfile_in(path.ancestors().skip(1).find(|dir| dir.exists())?).ok()?;
        probe.set_len(1 << 20).ok()?;
        let host = nix::sys::statvfs::fstatvfs(&probe).ok()?;
        (host.blocks() > 0 && is_dense(&probe))
            .then(|| host.blocks_available().saturating_mul(host.fragment_size()))
    };
    let whole_mib = |size: u64| size >> 20 << 20;
    free_without_holes().map_or(DEFAULT_SIZE, |free| whole_mib(free / 4).min(DEFAULT_DENSE_SIZE))
}

/// Whether a file already takes its full size from its host.
fn is_dense(file: &File) -> bool {
    file.metadata().is_ok_and(|about| about.blocks() * 512 >= about.len())
}

/// Where the disk at `path` is mounted, if its daemon is alive.
pub fn mounted_at(path: &Path) -> Option<PathBuf> {
    let alive = |mount: &table::Mounted| !mount.is_dead();
    table::all()
        .ok()?
        .into_iter()
        .filter(|mount| mount.source == path)
        .find(alive)
        .map(|mount| mount.point)
}

/// What the newest superblock of a disk says.
pub struct DiskSummary {
    /// The disk's settings.
    pub settings: Settings,
    /// Its identity in hex digits, once it has one.
    pub id: Option<String>,
    /// The score of the last archive.
    pub last: Option<Score>,
    /// Whether the disk relies on a Venti for some of its blocks.
    pub needs_venti: bool,
}

/// Reads the newest superblock, whether or not the disk is mounted.
pub fn peek(path: &Path) -> Result<DiskSummary> {
    let file = Image::open_file(path, false)?;
    let State { settings, identity, last, witness, .. } =
        State::decode(&Disk::peek(Arc::new(file), &path.display().to_string())?.1.state)?;
    Ok(DiskSummary {
        settings,
        id: (identity.id != 0).then(|| format!("{:016x}", identity.id)),
        last: last.map(|(score, _)| score),
        needs_venti: last.is_some() || witness.is_some(),
    })
}

impl Image {
    fn open_file(path: &Path, write: bool) -> Result<File> {
        let kind = path
            .metadata()
            .with_context(|| format!("cannot open the disk {}", path.display()))?
            .file_type();
        if !kind.is_file() && !kind.is_block_device() {
            bail!("{} is not a fossil disk: a disk is a file or a block device", path.display());
        }
        // For a block device, this keeps out the kernel's own file systems.
        let exclusive = if write && kind.is_block_device() { libc::O_EXCL } else { 0 };
        let file = File::options().read(true).write(write).custom_flags(exclusive).open(path);
        file.with_context(|| format!("cannot open the disk {}", path.display()))
    }

    /// Opens and locks it. To `write` needs it alone; readers can share it.
    pub fn open(path: &Path, write: bool) -> Result<Image> {
        let start = Instant::now();
        loop {
            let busy = |error: &anyhow::Error| {
                error.downcast_ref::<std::io::Error>().and_then(|e| e.raw_os_error())
                    == Some(libc::EBUSY)
            };
            match Image::open_file(path, write) {
                Err(error) if busy(&error) => {}
                Err(error) => return Err(error),
                Ok(file) => match if write { file.try_lock() } else { file.try_lock_shared() } {
                    Ok(()) => return Ok(Image { path: path.into(), file: Arc::new(file) }),
                    Err(TryLockError::WouldBlock) => {}
                    Err(TryLockError::Error(error)) => {
                        bail!("cannot lock the disk {}: {error}", path.display())
                    }
                },
            }
            if let Some(point) = mounted_at(path) {
                bail!(
                    "the disk {} is already mounted at {1}; run `fossil unmount {1}` first",
                    path.display(),
                    point.display()
                );
            } else if start.elapsed() > LOCK_PATIENCE {
                bail!(
                    "the disk {0} is in use by another program; `fuser -v {0}` shows which",
                    path.display()
                );
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// Makes a disk where there is nothing. It appears whole or not at all.
    pub fn create(path: &Path, format_options: FormatOptions) -> Result<Image> {
        let dir = path.parent().unwrap_or(Path::new("/"));
        let failed = || format!("cannot create the disk {}", path.display());
        format_options.layout.blocks_in(format_options.size)?;
        ventistore::dirs::make_private_dir(dir)?;
        let draft =
            tempfile::Builder::new().prefix(".new-disk-").tempfile_in(dir).with_context(failed)?;
        let image = Image { path: path.into(), file: Arc::new(draft.as_file().try_clone()?) };
        image.file.lock().with_context(failed)?;
        image.format(format_options)?;
        name_draft(draft, dir, path).with_context(failed)?;
        File::open(dir).and_then(|dir| dir.sync_all()).with_context(failed)?;
        Ok(image)
    }

    /// The device to open the disk on. Its flushes fail once the file has been deleted.
    pub fn device(&self) -> Arc<dyn Device> {
        Arc::new(HostDevice::new(self.file.clone(), !self.is_device()))
    }

    /// Its path, for messages.
    pub fn name(&self) -> String {
        self.path.display().to_string()
    }

    /// Whether it is a block device.
    pub fn is_device(&self) -> bool {
        self.file.metadata().is_ok_and(|metadata| !metadata.is_file())
    }

    /// Makes it a new disk, which erases all that it holds.
    pub fn format(&self, format_options: FormatOptions) -> Result<()> {
        format_options.layout.blocks_in(format_options.size)?;
        // A size that the host refuses must be refused before anything is erased.
        self.extend(format_options.size)?;
        if !self.is_device() {
            self.file.set_len(0).with_context(|| format!("cannot erase {}", self.name()))?;
            self.extend(format_options.size)?;
        }
        Ok(format(self.file.clone(), &self.name(), format_options, Arc::new(SystemClock))?)
    }

    /// Makes it at least `size` bytes long, durably.
    pub fn extend(&self, size: u64) -> Result<()> {
        let now = self.file.size()?;
        if size > now && self.is_device() {
            bail!(
                "the device {} has only {}; enlarge it first",
                self.name(),
                ventistore::text::show_size(now)
            );
        } else if size > now {
            let extended = self.file.set_len(size).and_then(|()| self.file.sync_all());
            extended.with_context(|| {
                format!("cannot make {} {} long", self.name(), ventistore::text::show_size(size))
            })?;
        }
        Ok(())
    }

    /// The path of a file that goes with the disk: beside it, or for a device in the state directory.
    pub fn beside(&self, extension: &str) -> PathBuf {
        let home = ventistore::dirs::home()
            .ok()
            .filter(|home| self.is_device() && ventistore::dirs::make_private_dir(home).is_ok());
        home.zip(self.path.file_name())
            .map_or(self.path.clone(), |(home, name)| home.join(name))
            .with_added_extension(extension)
    }

    /// Tells whether the file system that holds the disk has space to spare for the cache. The default store
    /// is on it too, and must not be starved.
    pub(crate) fn host_has_room(&self) -> impl Fn() -> bool + Send + Sync + use<> {
        let file = self.file.clone();
        let is_device = self.is_device();
        move || {
            is_device
                || is_dense(&file)
                || nix::sys::statvfs::fstatvfs(&*file).is_ok_and(|host| {
                    let bytes = |blocks: u64| blocks.saturating_mul(host.fragment_size());
                    bytes(host.blocks_available()) > (bytes(host.blocks()) / 10).min(HOST_RESERVE)
                })
        }
    }

    pub(crate) fn release(&self) {
        // The end of the process would release it anyway, only later.
        let _ = self.file.unlock();
    }
}

/// Renames a new disk to `path` in `dir`, unless something is there.
fn name_draft(draft: tempfile::NamedTempFile, dir: &Path, path: &Path) -> io::Result<()> {
    let draft = match draft.persist_noclobber(path) {
        Ok(_) => return Ok(()),
        Err(failure) if failure.error.kind() == io::ErrorKind::AlreadyExists => {
            return Err(failure.error);
        }
        Err(failure) => failure.file,
    };
    // That takes a flag or a hard link, and exFAT through FUSE has neither. A lock does instead.
    let dir = File::open(dir)?;
    dir.lock()?;
    if path.symlink_metadata().is_ok() {
        return Err(io::ErrorKind::AlreadyExists.into());
    }
    draft.persist(path).map(drop).map_err(|failure| failure.error)
}
