//! System calls on the host's files. Each call takes an open directory and one name in it, so no
//! path is too long, and a symbolic link is never followed by accident.
//!
//! This is the only module that uses rustix. It does so for `statx`, extended attributes and directory
//! listings.

use std::collections::VecDeque;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::fcntl::{AT_FDCWD, OFlag, PosixFadviseAdvice, openat, posix_fadvise};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::stat::{FchmodatFlags, Mode, fchmodat};
use rustix::fs::{AtFlags, StatxFlags, XattrFlags};
pub(super) use rustix::fs::{Statx, StatxTimestamp};

use crate::error::{Errno, Error, Result};
use crate::format::{Kind, Xattrs};

/// The most directories of a [`DirStack`] that stay open.
const OPEN_LEVELS: usize = 64;
/// The descriptors that are left for all else: the standard streams, Venti's connections, temporary files.
const RESERVED_FILES: u64 = 32;

/// How many files may be held open for the sake of speed. Directories get a quarter of them, and files
/// that are read ahead get half.
pub(super) fn spare_files() -> usize {
    let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| soft);
    limit.saturating_sub(RESERVED_FILES).try_into().unwrap_or(usize::MAX)
}

fn from_rustix(errno: rustix::io::Errno) -> Errno {
    Errno::from_raw(errno.raw_os_error())
}

/// The errno in an error of the standard library.
pub(super) fn errno(error: std::io::Error) -> Error {
    error.raw_os_error().map_or(Errno::EIO, Errno::from_raw).into()
}

/// Opens `name` in `dir`, without following a symbolic link.
pub(super) fn open(dir: BorrowedFd, name: &[u8], flags: OFlag) -> Result<File, Errno> {
    let flags = flags | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
    openat(dir, name, flags, Mode::S_IRUSR | Mode::S_IWUSR).map(File::from)
}

/// Opens for reading. The access time is left unchanged if we have the right to ask for that.
pub(super) fn open_without_atime(at: BorrowedFd, name: &[u8], flags: OFlag) -> Result<File> {
    match open(at, name, flags | OFlag::O_NOATIME) {
        Err(Errno::EPERM) => Ok(open(at, name, flags)?),
        other => Ok(other?),
    }
}

/// The status of `name` in `at`, without following a symbolic link. An empty name means `at`
/// itself.
pub(super) fn stat(at: impl AsFd, name: &[u8]) -> Result<Statx, Errno> {
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH;
    rustix::fs::statx(at, name, flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME)
        .map_err(from_rustix)
}

/// Identifies the file system that a file is on.
pub(super) fn device(stat: &Statx) -> (u32, u32) {
    (stat.stx_dev_major, stat.stx_dev_minor)
}

/// Identifies a file. The birth time tells it from a later file that gets the same inode number.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct FileId {
    pub device: (u32, u32),
    inode: u64,
    birth_time: (u32, u32),
}

impl FileId {
    pub fn of(stat: &Statx) -> FileId {
        FileId {
            device: device(stat),
            inode: stat.stx_ino,
            birth_time: (stat.stx_btime.tv_sec as u32, stat.stx_btime.tv_nsec),
        }
    }

    /// The birth time is left out: overlayfs changes it when a directory is first written.
    pub fn same_inode(self, other: FileId) -> bool {
        (self.device, self.inode) == (other.device, other.inode)
    }
}

/// A path to exactly the file that a descriptor holds. It is for calls that refuse `O_PATH`
/// descriptors.
pub(super) fn proc_path(file: &File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

/// The path through which a file of this `kind` must be reached. Plain files and directories need none.
/// All others are opened with `O_PATH`, because really opening them could block or have effects.
pub(super) fn path_if_special(file: &File, kind: Kind) -> Option<String> {
    (!matches!(kind, Kind::File | Kind::Directory)).then(|| proc_path(file))
}

/// The extended attributes of `file`, which is of this `kind`.
pub(super) fn xattrs(file: &File, kind: Kind, buffer: &mut [u8]) -> Result<Xattrs> {
    let path = path_if_special(file, kind);
    let listed = match &path {
        Some(path) => rustix::fs::listxattr(path, &mut *buffer),
        None => rustix::fs::flistxattr(file, &mut *buffer),
    };
    let names = match listed.map_err(from_rustix) {
        Err(Errno::EOPNOTSUPP | Errno::ENOSYS) => Vec::new(),
        len => buffer[..len?].to_vec(),
    };
    let mut all = Xattrs::default();
    for name in names.split(|&b| b == 0).filter(|name| !name.is_empty()) {
        let got = match &path {
            Some(path) => rustix::fs::getxattr(path, name, &mut *buffer),
            None => rustix::fs::fgetxattr(file, name, &mut *buffer),
        };
        let got = got.map_err(from_rustix);
        if got != Err(Errno::ENODATA) {
            all.0.insert(name.to_vec(), buffer[..got?].to_vec());
        }
    }
    Ok(all)
}

/// Sets the permissions of the file at a [`proc_path`].
pub(super) fn chmod(path: &str, mode: Mode) -> Result<(), Errno> {
    fchmodat(AT_FDCWD, path, mode, FchmodatFlags::FollowSymlink)
}

/// Sets one extended attribute of `file`, which is of this `kind`.
pub(super) fn set_xattr(file: &File, kind: Kind, name: &[u8], value: &[u8]) -> Result<(), Errno> {
    match path_if_special(file, kind) {
        Some(path) => rustix::fs::setxattr(path, name, value, XattrFlags::empty()),
        None => rustix::fs::fsetxattr(file, name, value, XattrFlags::empty()),
    }
    .map_err(from_rustix)
}

/// Removes one extended attribute of `file`, which is of this `kind`.
pub(super) fn remove_xattr(file: &File, kind: Kind, name: &str) -> Result<(), Errno> {
    match path_if_special(file, kind) {
        Some(path) => rustix::fs::removexattr(path, name),
        None => rustix::fs::fremovexattr(file, name),
    }
    .map_err(from_rustix)
}

/// Whether the directory `dir` has the extended attribute `name`.
pub(super) fn has_xattr(dir: &File, name: &str) -> bool {
    rustix::fs::fgetxattr(dir, name, &mut [0u8; 0][..]).is_ok()
}

/// The names in a directory that has not been read yet, without `.` and `..`.
pub(super) fn read_dir(dir: &File) -> Result<impl Iterator<Item = Result<Box<[u8]>, Errno>>> {
    let entries = rustix::fs::Dir::new(dir.try_clone().map_err(errno)?).map_err(from_rustix)?;
    let names = entries.map(|entry| Ok(entry.map_err(from_rustix)?.file_name().to_bytes().into()));
    Ok(names.filter(|name: &Result<Box<[u8]>, Errno>| !matches!(name.as_deref(), Ok(b"." | b".."))))
}

/// Asks the kernel to start reading `len` bytes of a file, from `offset`. A refusal only costs time.
pub(super) fn will_need(file: &File, offset: u64, len: u64) {
    let _ = posix_fadvise(file, offset as i64, len as i64, PosixFadviseAdvice::POSIX_FADV_WILLNEED);
}

/// The directories from a starting point down to the current one. Only the last few are kept open;
/// the others are found again through `..`, and checked to be the same.
pub(super) struct DirStack {
    start: File,
    closed: Vec<FileId>,
    open: VecDeque<File>,
    max_open: usize,
}

impl DirStack {
    pub fn new(start: File) -> DirStack {
        let max_open = (spare_files() / 4).clamp(2, OPEN_LEVELS);
        DirStack { start, closed: Vec::new(), open: VecDeque::new(), max_open }
    }

    pub fn here(&self) -> BorrowedFd<'_> {
        self.open.back().unwrap_or(&self.start).as_fd()
    }

    pub fn push(&mut self, dir: File) -> Result<()> {
        if self.open.len() == self.max_open {
            self.closed.push(FileId::of(&stat(&self.open[0], b"")?));
            self.open.pop_front();
        }
        self.open.push_back(dir);
        debug_assert!(self.open.len() <= self.max_open);
        Ok(())
    }

    /// Goes up, and returns the directory that was left.
    pub fn pop(&mut self) -> Result<File> {
        let left = self.open.pop_back().ok_or(Errno::EINVAL)?;
        if let Some(expected) = self.closed.pop_if(|_| self.open.is_empty()) {
            let parent = open(left.as_fd(), b"..", OFlag::O_DIRECTORY)?;
            if !FileId::of(&stat(&parent, b"")?).same_inode(expected) {
                return Err(Error::invalid("a directory was moved while it was in use; try again"));
            }
            self.open.push_back(parent);
        }
        Ok(left)
    }
}
