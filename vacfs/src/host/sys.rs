//! The host's files, reached by descriptor and one name at a time: no path is too long, and a
//! symbolic link is never followed by accident.

use std::collections::VecDeque;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use rustix::fs::{AtFlags, Mode, OFlags, Statx, StatxFlags};
use rustix::io::Errno as Raw;

use crate::error::{Errno, Error, Result};
use crate::format::Xattrs;

/// How many directories of a [`Descent`] stay open.
const OPEN_LEVELS: usize = 64;

impl From<Raw> for Error {
    fn from(errno: Raw) -> Error {
        Error::Errno(Errno::from_raw(errno.raw_os_error()))
    }
}

/// The errno in an error of the standard library.
pub(super) fn errno(error: std::io::Error) -> Error {
    error.raw_os_error().map_or(Errno::EIO, Errno::from_raw).into()
}

/// Opens what `name` itself is.
pub(super) fn open(dir: BorrowedFd, name: &[u8], flags: OFlags) -> Result<File, Raw> {
    let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    rustix::fs::openat(dir, name, flags, Mode::RUSR | Mode::WUSR).map(File::from)
}

/// The status of what `name` itself is, or of `at` if the name is empty.
pub(super) fn stat(at: impl AsFd, name: &[u8]) -> Result<Statx, Raw> {
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH;
    rustix::fs::statx(at, name, flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME)
}

/// Tells a file from all others, and from a later one that gets its inode number.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct FileId {
    device: (u32, u32),
    inode: u64,
    born: (u32, u32),
}

impl FileId {
    pub fn of(stat: &Statx) -> FileId {
        FileId {
            device: (stat.stx_dev_major, stat.stx_dev_minor),
            inode: stat.stx_ino,
            born: (stat.stx_btime.tv_sec as u32, stat.stx_btime.tv_nsec),
        }
    }

    /// The birth time is left out: overlayfs changes it when a directory is first written.
    pub fn same_place(self, other: FileId) -> bool {
        (self.device, self.inode) == (other.device, other.inode)
    }
}

/// A path to exactly the file that an `O_PATH` descriptor holds, for the calls that refuse those.
pub(super) fn proc_path(file: &File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

/// The extended attributes of `file`. `by_path` is for one that was opened with `O_PATH`.
pub(super) fn xattrs(file: &File, by_path: bool, room: &mut [u8]) -> Result<Xattrs> {
    let path = by_path.then(|| proc_path(file));
    let listed = match &path {
        Some(path) => rustix::fs::listxattr(path, &mut *room),
        None => rustix::fs::flistxattr(file, &mut *room),
    };
    let names = match listed {
        Err(Raw::NOTSUP | Raw::NOSYS) => Vec::new(),
        len => room[..len?].to_vec(),
    };
    let mut all = Xattrs::default();
    for name in names.split(|&b| b == 0).filter(|name| !name.is_empty()) {
        let got = match &path {
            Some(path) => rustix::fs::getxattr(path, name, &mut *room),
            None => rustix::fs::fgetxattr(file, name, &mut *room),
        };
        if got != Err(Raw::NODATA) {
            all.0.insert(name.to_vec(), room[..got?].to_vec());
        }
    }
    Ok(all)
}

/// The directories from a starting point down to the current one. Only the last few are kept open;
/// the others are found again through `..`, and checked to be the same.
pub(super) struct Descent {
    start: File,
    closed: Vec<FileId>,
    open: VecDeque<File>,
}

impl Descent {
    pub fn new(start: File) -> Descent {
        Descent { start, closed: Vec::new(), open: VecDeque::new() }
    }

    pub fn here(&self) -> BorrowedFd<'_> {
        self.open.back().unwrap_or(&self.start).as_fd()
    }

    pub fn push(&mut self, dir: File) -> Result<()> {
        if self.open.len() == OPEN_LEVELS {
            self.closed.push(FileId::of(&stat(&self.open[0], b"")?));
            self.open.pop_front();
        }
        self.open.push_back(dir);
        Ok(())
    }

    /// Goes up, and returns the directory that was left.
    pub fn pop(&mut self) -> Result<File> {
        let left = self.open.pop_back().ok_or(Errno::EINVAL)?;
        if let Some(expected) = self.closed.pop_if(|_| self.open.is_empty()) {
            let parent = open(left.as_fd(), b"..", OFlags::DIRECTORY)?;
            if !FileId::of(&stat(&parent, b"")?).same_place(expected) {
                return Err(Error::invalid("a directory was moved while it was in use; try again"));
            }
            self.open.push_back(parent);
        }
        Ok(left)
    }
}
