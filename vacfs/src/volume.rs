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
    /// The root of the mount.
    pub const ROOT: Ino = Ino(1);
    /// This bit is set in the numbers of files in trees that never change. No higher bit is in use.
    pub const FROZEN: u64 = 1 << 62;

    /// Whether the file is in a tree that never changes.
    pub fn is_frozen(self) -> bool {
        self.0 & Ino::FROZEN != 0
    }
}

/// A file's attributes, as `stat` reports them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stat {
    /// The inode number.
    pub ino: Ino,
    /// The type of the file.
    pub kind: Kind,
    /// Permissions, with setuid, setgid and sticky.
    pub perm: u16,
    /// The owning user.
    pub uid: u32,
    /// The owning group.
    pub gid: u32,
    /// The link count.
    pub nlink: u32,
    /// A device's major and minor number.
    pub device: (u32, u32),
    /// The length in bytes.
    pub size: u64,
    /// The bytes that are not holes, in whole blocks.
    pub used: u64,
    /// The time of the last access.
    pub atime: Time,
    /// The time of the last change of content.
    pub mtime: Time,
    /// The time of the last change of content or metadata.
    pub ctime: Time,
}

impl Stat {
    /// The attributes of `item`, under the number `ino`.
    pub fn of(ino: Ino, item: &Item) -> Stat {
        let record = &item.record;
        let data = item.data();
        let leaves = record.leaves.unwrap_or(data.leaves()).min(data.leaves());
        // A directory's stored size depends on its history and would differ between copies, so a
        // constant is shown.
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
    /// The name within the directory.
    pub name: Vec<u8>,
    /// The type of the file, which is known even if the file is damaged.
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

    /// Lists `records` up to the first error. The error is returned only if it is about the first
    /// record; otherwise the caller meets it when it asks for the next page.
    pub fn page(
        records: Vec<Record>,
        mut look_up: impl FnMut(Record) -> Result<Stat>,
    ) -> Result<Vec<ListEntry>> {
        let mut page = Vec::with_capacity(records.len());
        for record in records {
            match ListEntry::new(record, &mut look_up) {
                Ok(entry) => page.push(entry),
                Err(error) if page.is_empty() => return Err(error),
                Err(_) => break,
            }
        }
        Ok(page)
    }
}

/// What a file is created with.
#[derive(Clone, Debug, Default)]
pub struct NewFile {
    /// The type of the file.
    pub kind: Kind,
    /// The permissions asked for, before the umask or a default ACL applies.
    pub perm: u16,
    /// The caller's umask.
    pub umask: u16,
    /// The caller's user.
    pub uid: u32,
    /// The caller's group.
    pub gid: u32,
    /// A device's major and minor number.
    pub device: (u32, u32),
    /// A symbolic link's target.
    pub target: Vec<u8>,
}

/// A new value for one of a file's times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetTime {
    /// The time of the call.
    Now,
    /// The given time.
    At(Time),
}

/// Changes to a file's attributes. `None` leaves an attribute as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SetAttr {
    /// New permissions.
    pub perm: Option<u16>,
    /// A new owning user.
    pub uid: Option<u32>,
    /// A new owning group.
    pub gid: Option<u32>,
    /// A new length, as for `truncate`.
    pub size: Option<u64>,
    /// A new time of access.
    pub atime: Option<SetTime>,
    /// A new time of modification.
    pub mtime: Option<SetTime>,
    /// Permission bits to clear, before any other change: setuid, setgid or both.
    pub clear_perm: u16,
}

/// What a rename does if the new name exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    /// It replaces that file.
    Replace,
    /// It fails with EEXIST.
    NoReplace,
    /// It swaps the two files, which must both exist.
    Exchange,
}

/// A change to one extended attribute.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrChange<'a> {
    /// Sets the value, whether or not the attribute exists.
    Set(&'a [u8]),
    /// Sets the value of an attribute that must not exist.
    Create(&'a [u8]),
    /// Sets the value of an attribute that must exist.
    Replace(&'a [u8]),
    /// Removes the attribute.
    Remove,
}

/// A change that no system call made, and that programs which watch `dir` should hear of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    /// The directory.
    pub dir: Ino,
    /// The name in it.
    pub name: Vec<u8>,
    /// What happened.
    pub kind: ChangeKind,
}

/// What happened in a [`Change`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChangeKind {
    /// The name has come, has gone, or has passed to another file.
    Name {
        /// The type of the file that had it.
        old: Option<Kind>,
    },
    /// The file's content has changed.
    Content,
    /// Only its owner, permissions, times or attributes have.
    Metadata,
}

/// The size of a file system, as `statfs` reports it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    /// The bytes in a block.
    pub block_size: u32,
    /// All blocks.
    pub blocks: u64,
    /// The blocks that are free.
    pub free: u64,
}

fn read_only<T>() -> Result<T> {
    Err(Errno::EROFS.into())
}

/// A file system that can be mounted. By default, the methods that change it fail with EROFS.
pub trait Volume: Send + Sync + 'static {
    /// Finds `name` in `dir`. A file that is found stays known until it is forgotten as many times
    /// as it was looked up.
    fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Option<Stat>>;
    /// Takes back this many look-ups of a file.
    fn forget(&self, ino: Ino, lookups: u64);
    /// A file's attributes.
    fn stat(&self, ino: Ino) -> Result<Stat>;
    /// The directory that holds `dir`.
    fn parent(&self, dir: Ino) -> Ino;
    /// The path from the mount's root, as far as it is known. For messages.
    fn describe(&self, ino: Ino) -> String;
    /// Up to `max` names from position `from`, which starts at 0. An empty result is the end.
    fn list(&self, dir: Ino, from: u64, max: usize) -> Result<Vec<ListEntry>>;
    /// Up to `len` bytes from `offset`. There are fewer only at the end of the file.
    fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Vec<u8>>;
    /// A symbolic link's target.
    fn read_link(&self, ino: Ino) -> Result<Vec<u8>>;
    /// The start of the next hole, or of the next data.
    fn seek(&self, ino: Ino, offset: u64, hole: bool) -> Result<u64>;
    /// All extended attributes of a file.
    fn xattrs(&self, ino: Ino) -> Result<Xattrs>;

    /// The exact path of a directory from the mount's root. It is `None` if the directory is not in use, or
    /// never changes.
    fn path(&self, _dir: Ino) -> Option<Vec<u8>> {
        None
    }

    /// The size of the file system, and how much is free.
    fn space(&self) -> Space {
        Space { block_size: 8192, ..Space::default() }
    }

    /// Says that a file which existed has been opened. It must not wait.
    fn opened(&self, _ino: Ino) {}

    /// Says that an open file has been closed for the last time. It must not wait.
    fn closed(&self, _ino: Ino) {}

    /// Whether the file may be opened for writing. It never waits.
    fn writable(&self, _ino: Ino) -> Result<()> {
        read_only()
    }

    /// Makes a file of any kind. Counts as a look-up.
    fn create(&self, _dir: Ino, _name: &[u8], _new: &NewFile) -> Result<Stat> {
        read_only()
    }

    /// Makes a file with no name. Counts as a look-up.
    fn create_unnamed(&self, _dir: Ino, _new: &NewFile) -> Result<Stat> {
        read_only()
    }

    /// Gives a file another name. Counts as a look-up.
    fn link(&self, _ino: Ino, _dir: Ino, _name: &[u8]) -> Result<Stat> {
        read_only()
    }

    /// `rmdir` if `is_dir`, and otherwise `unlink`.
    fn remove(&self, _dir: Ino, _name: &[u8], _is_dir: bool) -> Result<()> {
        read_only()
    }

    /// Moves a file. Each side is a directory and a name in it.
    fn rename(&self, _from: (Ino, &[u8]), _to: (Ino, &[u8]), _how: Rename) -> Result<()> {
        read_only()
    }

    /// As [`Volume::rename`], and in the same step makes the file `whiteout` under the old name.
    /// `how` is not [`Rename::Exchange`].
    fn rename_with_whiteout(
        &self,
        _from: (Ino, &[u8]),
        _to: (Ino, &[u8]),
        _how: Rename,
        _whiteout: &NewFile,
    ) -> Result<()> {
        read_only()
    }

    /// Changes a file's attributes, and returns the new ones.
    fn change(&self, _ino: Ino, _change: &SetAttr) -> Result<Stat> {
        read_only()
    }

    /// Writes all of `data`. After an error, some of it may have been written.
    fn write(&self, _ino: Ino, _offset: u64, _data: &[u8]) -> Result<()> {
        read_only()
    }

    /// Copies up to `len` bytes, and returns how many. Each side is a file and an offset in it.
    fn copy(&self, _from: (Ino, u64), _to: (Ino, u64), _len: u64) -> Result<u64> {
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

    /// Changes one extended attribute. `keep_setgid` is false if setting an ACL must clear that
    /// bit.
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
