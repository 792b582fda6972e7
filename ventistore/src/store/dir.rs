//! Directories and files behind small traits, so that tests can cut the power under a whole store.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::errno::Errno;
use nix::fcntl::{OFlag, PosixFadviseAdvice, openat, posix_fadvise, renameat};
use nix::sys::stat::{Mode, fstatat};
use nix::unistd::{UnlinkatFlags, unlinkat};

use super::anchor::{Anchor, Displaced};
use crate::device::Device;
use crate::{Error, Result};

/// The suffix of a file that is still being written.
pub(crate) const UNFINISHED: &str = ".new";

/// A device that can grow and shrink.
pub(crate) trait StoreFile: Device {
    fn resize(&self, len: u64) -> io::Result<()>;

    /// Reads `len` bytes, or as many as there are.
    fn read_up_to(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; self.size()?.saturating_sub(offset).min(len as u64) as usize];
        self.read(offset, &mut bytes)?;
        Ok(bytes)
    }

    /// Hints that this range will soon be read.
    fn read_ahead(&self, _offset: u64, _len: u64) {}

    /// Drops what the kernel has cached of the file, so that the next read comes from the disk.
    fn drop_cache(&self) {}
}

/// One of a store's directories. Until [`StoreDir::flush`] returns, a power cut may or may not undo
/// each creation, renaming and removal.
pub(crate) trait StoreDir: Send + Sync {
    fn path(&self) -> &Path;
    fn list(&self) -> io::Result<Vec<String>>;
    fn size(&self, name: &str) -> io::Result<u64>;
    /// Opens a file to read it.
    fn open(&self, name: &str) -> io::Result<Arc<dyn StoreFile>>;
    /// Opens a file to write it as well, and creates it if it is missing.
    fn create(&self, name: &str) -> io::Result<Arc<dyn StoreFile>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn flush(&self) -> io::Result<()>;

    /// Whether it, or files that are open in it, were deleted, moved or replaced by somebody else.
    /// Only the directory of the arenas watches for that.
    fn displaced(&self) -> Option<Displaced> {
        None
    }

    /// How many more bytes its file system takes, if that is known.
    fn free_space(&self) -> Option<u64> {
        None
    }
}

impl dyn StoreDir {
    /// Turns a system error into one that names the file.
    pub fn error_for<'a>(&'a self, name: &'a str) -> impl Fn(io::Error) -> Error + Copy + 'a {
        move |cause| Error::io(self.path().join(name).display(), cause)
    }

    /// The start of a small file, if the file exists.
    pub fn read_small(&self, name: &str) -> Result<Option<Vec<u8>>> {
        match self.open(name).and_then(|file| file.read_up_to(0, 1 << 16)) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            outcome => outcome.map(Some).map_err(self.error_for(name)),
        }
    }

    /// Creates or replaces the file `name` with what `fill` writes, atomically and durably.
    pub fn publish(
        &self,
        name: &str,
        fill: impl FnOnce(&dyn StoreFile) -> Result<()>,
    ) -> Result<()> {
        let draft = format!("{name}{UNFINISHED}");
        let error_for = self.error_for(name);
        let file = self.create(&draft).map_err(error_for)?;
        let filled = file.resize(0).map_err(error_for).and_then(|()| fill(&*file));
        if let Err(error) = filled.and_then(|()| file.flush().map_err(error_for)) {
            let _ = self.remove(&draft);
            return Err(error);
        }
        self.rename(&draft, name).and_then(|()| self.flush()).map_err(error_for)
    }
}

/// The three directories of a store.
#[derive(Clone)]
pub(crate) struct StoreDirs {
    pub top: Arc<dyn StoreDir>,
    pub arenas: Arc<dyn StoreDir>,
    pub index: Arc<dyn StoreDir>,
}

impl StoreDirs {
    pub fn at(dir: &Path) -> StoreDirs {
        let open = |path: PathBuf, anchor| -> Arc<dyn StoreDir> {
            let dir = nix::fcntl::open(&path, DIRECTORY, Mode::empty()).map(File::from);
            Arc::new(HostDir { dir, path, anchor })
        };
        StoreDirs {
            top: open(dir.into(), None),
            arenas: open(dir.join("arenas"), Anchor::new(dir, "arenas")),
            index: open(dir.join("index"), None),
        }
    }
}

const DIRECTORY: OFlag = OFlag::O_DIRECTORY.union(OFlag::O_CLOEXEC);

/// A directory of the host's file system. It is held open, so that a server whose store was deleted
/// cannot touch a new store at the same path.
struct HostDir {
    dir: Result<File, Errno>,
    path: PathBuf,
    anchor: Option<Anchor>,
}

impl HostDir {
    fn fd(&self) -> io::Result<&File> {
        self.dir.as_ref().map_err(|&errno| errno.into())
    }

    fn open_with(&self, name: &str, flags: OFlag) -> io::Result<Arc<dyn StoreFile>> {
        let open_files = self.anchor.as_ref().map(|anchor| anchor.open_files.lock());
        let fd = openat(self.fd()?, name, flags | OFlag::O_CLOEXEC, Mode::S_IRUSR | Mode::S_IWUSR)?;
        let file = Arc::new(File::from(fd));
        if let Some(mut open_files) = open_files {
            open_files.add(name, &file);
        }
        Ok(file)
    }

    /// Does `change`, after which `names` no longer lead to the files that were opened by them.
    fn unlink(
        &self,
        names: &[&str],
        change: impl FnOnce(&File) -> nix::Result<()>,
    ) -> io::Result<()> {
        let open_files = self.anchor.as_ref().map(|anchor| anchor.open_files.lock());
        change(self.fd()?)?;
        if let Some(mut open_files) = open_files {
            names.iter().for_each(|name| open_files.forget(name));
        }
        Ok(())
    }
}

impl StoreDir for HostDir {
    fn path(&self) -> &Path {
        &self.path
    }

    fn list(&self) -> io::Result<Vec<String>> {
        if matches!(self.dir, Err(Errno::ENOENT)) {
            return Ok(Vec::new());
        }
        let mut names = Vec::new();
        for entry in nix::dir::Dir::openat(self.fd()?, ".", DIRECTORY, Mode::empty())? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if !name.starts_with('.') {
                names.push(name);
            }
        }
        Ok(names)
    }

    fn size(&self, name: &str) -> io::Result<u64> {
        Ok(fstatat(self.fd()?, name, nix::fcntl::AtFlags::empty())?.st_size as u64)
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn StoreFile>> {
        self.open_with(name, OFlag::O_RDONLY)
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn StoreFile>> {
        self.open_with(name, OFlag::O_RDWR | OFlag::O_CREAT)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.unlink(&[from, to], |dir| renameat(dir, from, dir, to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.unlink(&[name], |dir| unlinkat(dir, name, UnlinkatFlags::NoRemoveDir))
    }

    fn displaced(&self) -> Option<Displaced> {
        self.anchor.as_ref()?.displaced(self.fd().ok()?)
    }

    fn flush(&self) -> io::Result<()> {
        self.fd()?.sync_all()
    }

    fn free_space(&self) -> Option<u64> {
        let about = nix::sys::statvfs::fstatvfs(self.fd().ok()?).ok()?;
        let blocks = if nix::unistd::geteuid().is_root() {
            about.blocks_free()
        } else {
            about.blocks_available()
        };
        (about.blocks() > 0).then(|| (blocks as u64).saturating_mul(about.fragment_size() as u64))
    }
}

impl StoreFile for File {
    fn resize(&self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }

    /// Reads into uninitialised memory, because zeroing the buffer first would take as long as the
    /// read.
    fn read_up_to(&self, offset: u64, mut len: usize) -> io::Result<Vec<u8>> {
        if len > 1 << 20 {
            len = self.size()?.saturating_sub(offset).min(len as u64) as usize;
        }
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            let at = offset.saturating_add(bytes.len() as u64);
            match read_into_spare(self, at, &mut bytes) {
                Ok(0) => break,
                Ok(_) | Err(Errno::EINTR) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        bytes.truncate(len);
        Ok(bytes)
    }

    fn drop_cache(&self) {
        let _ = posix_fadvise(self, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    }

    fn read_ahead(&self, offset: u64, len: u64) {
        let _ = posix_fadvise(self, offset as _, len as _, PosixFadviseAdvice::POSIX_FADV_WILLNEED);
    }
}

/// Appends what one `pread` yields to `bytes`, within its capacity. Returns how much that was.
fn read_into_spare(file: &File, offset: u64, bytes: &mut Vec<u8>) -> nix::Result<usize> {
    let spare = bytes.spare_capacity_mut();
    // SAFETY: `pread` writes at most `spare.len()` bytes to `spare`, and returns how many it wrote.
    // So the bytes that `set_len` adds are initialised and within the capacity.
    unsafe {
        let read =
            libc::pread(file.as_raw_fd(), spare.as_mut_ptr().cast(), spare.len(), offset as _);
        let count = Errno::result(read)? as usize;
        bytes.set_len(bytes.len() + count);
        Ok(count)
    }
}
