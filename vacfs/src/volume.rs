//! What a mount asks of a file system. Implementations are tested without a kernel.
//!
//! Permissions are the kernel's business and are not checked here. Inside [`ventistore::nowait::scope`]
//! any call may fail with `WouldBlock`; it can then be repeated with the same outcome as if it ran once.

use crate::error::{Errno, Result};
use crate::format::{Item, Kind, Record, Time, Xattrs};

/// An inode number, which is also the handle on a file between `lookup` and `forget`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Ino = Ino(1);
    /// Set in the numbers of files in trees that never change, and above all other bits in use.
    pub const FROZEN: u64 = 1 << 62;

    pub fn is_frozen(self) -> bool {
        self.0 & Ino::FROZEN != 0
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stat {
    pub ino: Ino,
    pub kind: Kind,
    pub perm: u16,
    pub uid: u32,
    pub gid: u32,
    pub nlink: u32,
    pub device: (u32, u32),
    pub size: u64,
    /// The bytes that are not holes, in whole blocks.
    pub used: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
}

impl Stat {
    pub fn of(ino: Ino, item: &Item) -> Stat {
        let record = &item.record;
        let data = item.data();
        let leaves = record.leaves.unwrap_or(data.leaves()).min(data.leaves());
        // A directory's stored size depends on its past, and would differ between copies.
        let (size, used) = match record.kind {
            Kind::File | Kind::Symlink => (data.size, leaves * u64::from(data.dsize)),
            Kind::Directory => (4096, 4096),
            _ => (0, 0),
        };
        Stat {
            ino,
            kind: record.kind,
            perm: record.perm,
            uid: record.uid,
            gid: record.gid,
            nlink: record.nlink,
            device: record.device,
            size,
            used,
            atime: record.atime,
            mtime: record.mtime,
            ctime: record.ctime,
        }
    }
}

/// One name of a listing.
#[derive(Clone, Debug)]
pub struct ListEntry {
    pub name: Vec<u8>,
    pub kind: Kind,
    /// Where the listing goes on after this name.
    pub next: u64,
    /// Counts as a look-up. `None` if the file is damaged.
    pub stat: Option<Stat>,
}

impl ListEntry {
    /// Lists `record` with the outcome of looking it up. Damage to one file does not hide the others.
    pub fn new(record: Record, look_up: impl FnOnce(Record) -> Result<Stat>) -> Result<ListEntry> {
        let name = record.name.clone();
        let kind = record.kind;
        let next = u64::from(record.slot()) + 1;
        match look_up(record) {
            Ok(stat) => Ok(ListEntry { name, kind: stat.kind, next, stat: Some(stat) }),
            Err(error) if error.is_damage() => Ok(ListEntry { name, kind, next, stat: None }),
            Err(error) => Err(error),
        }
    }

    /// Lists as many of `records` as can be: an error waits until it is the first thing to report.
    pub fn page(
        records: Vec<Record>,
        mut look_up: impl FnMut(Record) -> Result<Stat>,
    ) -> Result<Vec<ListEntry>> {
        let mut page = Vec::with_capacity(records.len());
        for record in records {
            match ListEntry::new(record, &mut look_up) {
                Ok(listed) => page.push(listed),
                Err(error) if page.is_empty() => return Err(error),
                Err(_) => break,
            }
        }
        Ok(page)
    }
}

#[derive(Clone, Debug, Default)]
pub struct NewFile {
    pub kind: Kind,
    pub perm: u16,
    pub umask: u16,
    pub uid: u32,
    pub gid: u32,
    pub device: (u32, u32),
    /// For a symbolic link.
    pub target: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetTime {
    Now,
    At(Time),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SetAttr {
    pub perm: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<SetTime>,
    pub mtime: Option<SetTime>,
    /// Clears setuid, and setgid where it means that.
    pub drop_privileges: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrChange<'a> {
    Set(&'a [u8]),
    Create(&'a [u8]),
    Replace(&'a [u8]),
    Remove,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    pub block_size: u32,
    pub blocks: u64,
    pub free: u64,
}

fn read_only<T>() -> Result<T> {
    Err(Errno::EROFS.into())
}

pub trait Volume: Send + Sync + 'static {
    /// A file that is found stays known until it is forgotten as many times as it was looked up.
    fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Option<Stat>>;
    fn forget(&self, ino: Ino, lookups: u64);
    fn stat(&self, ino: Ino) -> Result<Stat>;
    fn parent(&self, dir: Ino) -> Ino;
    /// The path from the mount's root, as far as it is known. For messages.
    fn describe(&self, ino: Ino) -> String;
    /// Up to `max` names from position `from`, which starts at 0. None means the end.
    fn list(&self, dir: Ino, from: u64, max: usize) -> Result<Vec<ListEntry>>;
    fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Vec<u8>>;
    fn read_link(&self, ino: Ino) -> Result<Vec<u8>>;
    /// The start of the next hole, or of the next data.
    fn seek(&self, ino: Ino, offset: u64, hole: bool) -> Result<u64>;
    fn xattrs(&self, ino: Ino) -> Result<Xattrs>;

    fn space(&self) -> Space {
        Space { block_size: 8192, ..Space::default() }
    }

    /// Whether the file may be opened for writing. It never waits.
    fn writable(&self, _ino: Ino) -> Result<()> {
        read_only()
    }

    /// Counts as a look-up.
    fn create(&self, _dir: Ino, _name: &[u8], _new: &NewFile) -> Result<Stat> {
        read_only()
    }

    /// Makes a file with no name. Counts as a look-up.
    fn create_unnamed(&self, _dir: Ino, _new: &NewFile) -> Result<Stat> {
        read_only()
    }

    /// Counts as a look-up.
    fn link(&self, _ino: Ino, _dir: Ino, _name: &[u8]) -> Result<Stat> {
        read_only()
    }

    fn remove(&self, _dir: Ino, _name: &[u8], _is_dir: bool) -> Result<()> {
        read_only()
    }

    fn rename(&self, _from: (Ino, &[u8]), _to: (Ino, &[u8]), _how: Rename) -> Result<()> {
        read_only()
    }

    fn change(&self, _ino: Ino, _change: &SetAttr) -> Result<Stat> {
        read_only()
    }

    /// Writes all of `data`. After an error, some of it may have been written.
    fn write(&self, _ino: Ino, _offset: u64, _data: &[u8]) -> Result<()> {
        read_only()
    }

    /// `fallocate`: makes the range read as zeros if `zero`, and lie within the file if `extend`.
    fn allocate(
        &self,
        _ino: Ino,
        _range: std::ops::Range<u64>,
        _zero: bool,
        _extend: bool,
    ) -> Result<()> {
        read_only()
    }

    /// `keep_setgid` is false if setting an ACL must clear that bit.
    fn change_xattr(
        &self,
        _ino: Ino,
        _name: &[u8],
        _change: XattrChange,
        _keep_setgid: bool,
    ) -> Result<()> {
        read_only()
    }

    /// Returns once all changes so far are durable.
    fn sync(&self) -> Result<()> {
        Ok(())
    }
}

/// [`Volume::seek`] in a data stream.
pub fn seek(
    blocks: &dyn ventistore::tree::Blocks,
    data: &ventistore::entry::Entry,
    offset: u64,
    hole: bool,
) -> Result<u64> {
    use ventistore::tree::{next_data, next_hole};
    if offset >= data.size {
        return Err(Errno::ENXIO.into());
    }
    let dsize = u64::from(data.dsize);
    match if hole { next_hole } else { next_data }(blocks, data, offset / dsize)? {
        Some(leaf) => Ok(offset.max(leaf * dsize)),
        None if hole => Ok(data.size),
        None => Err(Errno::ENXIO.into()),
    }
}
