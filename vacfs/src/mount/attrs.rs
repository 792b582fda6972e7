//! File attributes as FUSE spells them.

use std::time::{Duration, UNIX_EPOCH};

use fuser::{FileAttr, FileType, INodeNo, TimeOrNow};

use crate::format::Kind;
use crate::volume::{SetTime, Stat};

/// How long the kernel may cache names and attributes. We notify it of changes that it did not ask
/// for.
pub(super) const TTL: Duration = Duration::from_secs(24 * 3600);
/// Programs size their buffers by this, and each of their writes is a round trip.
const PREFERRED_IO_SIZE: u32 = 128 << 10;

pub(super) fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

pub(super) fn attr(stat: &Stat) -> FileAttr {
    let (major, minor) = stat.device;
    FileAttr {
        ino: INodeNo(stat.ino.0),
        size: stat.size,
        blocks: stat.used.div_ceil(512),
        atime: stat.atime.into(),
        mtime: stat.mtime.into(),
        ctime: stat.ctime.into(),
        crtime: UNIX_EPOCH,
        kind: file_type(stat.kind),
        perm: stat.perm,
        nlink: stat.nlink,
        uid: stat.uid,
        gid: stat.gid,
        rdev: minor & 0xff | (major & 0xfff) << 8 | (minor & !0xff) << 12,
        blksize: if stat.kind == Kind::File { PREFERRED_IO_SIZE } else { 4096 },
        flags: 0,
    }
}

/// The major and minor number in the kernel's 32-bit device number.
pub(super) fn device(rdev: u32) -> (u32, u32) {
    (rdev >> 8 & 0xfff, rdev & 0xff | rdev >> 12 & !0xff)
}

pub(super) fn set_time(time: TimeOrNow) -> SetTime {
    match time {
        TimeOrNow::Now => SetTime::Now,
        TimeOrNow::SpecificTime(time) => SetTime::At(time.into()),
    }
}
