//! One file or directory of an open archive.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;
use std::{fmt, io};

use super::{Children, FileReader, Walk, io_error};
use crate::error::{Errno, Result};
use crate::format::{DirContext, Item, Kind, Reader, Record};

/// The type of a [`Node`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FileType {
    /// A plain file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A named pipe.
    Fifo,
    /// A Unix socket.
    Socket,
    /// A character device.
    CharDevice,
    /// A block device.
    BlockDevice,
}

/// A file of any type in an archive, with its metadata. It keeps the archive open.
#[derive(Clone)]
pub struct Node {
    reader: Arc<Reader>,
    path: PathBuf,
    item: Item,
    /// The context inside it, if it is a directory.
    inside: Option<DirContext>,
}

impl Node {
    /// The path from the top of the archive. It is relative, and has no `.` or `..`.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The type of the file.
    pub fn file_type(&self) -> FileType {
        match self.item.record.kind {
            Kind::File => FileType::File,
            Kind::Directory => FileType::Directory,
            Kind::Symlink => FileType::Symlink,
            Kind::Fifo => FileType::Fifo,
            Kind::Socket => FileType::Socket,
            Kind::CharDevice => FileType::CharDevice,
            Kind::BlockDevice => FileType::BlockDevice,
        }
    }

    /// The length in bytes of a plain file, or of a symbolic link's target. It is 0 for other types.
    pub fn size(&self) -> u64 {
        match self.item.record.kind {
            Kind::File | Kind::Symlink => self.item.data().size,
            _ => 0,
        }
    }

    /// The permission bits, with setuid, setgid and sticky, as `chmod` takes them.
    pub fn permissions(&self) -> u32 {
        self.item.record.perm.into()
    }

    /// The number of the owning user.
    pub fn uid(&self) -> u32 {
        self.item.record.uid
    }

    /// The number of the owning group.
    pub fn gid(&self) -> u32 {
        self.item.record.gid
    }

    /// When the content was last changed.
    pub fn modified(&self) -> SystemTime {
        self.item.record.mtime.into()
    }

    /// Opens a plain file for reading. Any other type is an error.
    pub fn open(&self) -> io::Result<FileReader> {
        match self.item.record.kind {
            Kind::File => Ok(FileReader::new(self.reader.clone(), self.item.data())),
            Kind::Directory => Err(Errno::EISDIR.into()),
            _ => Err(Errno::EINVAL.into()),
        }
    }

    /// The target of a symbolic link. Any other type is an error.
    pub fn read_link(&self) -> io::Result<PathBuf> {
        let target = self.item.target(self.reader.blocks()).map_err(io_error)?;
        Ok(OsString::from_vec(target).into())
    }

    /// The files in a directory. Any other type is an error.
    pub fn children(&self) -> io::Result<Children> {
        self.inside().map_err(io_error)?;
        Ok(Children::new(self.clone()))
    }

    /// Every file and directory below this one. There are none if it is not a directory.
    pub fn walk(&self) -> Walk {
        Walk::new(self.children().ok())
    }

    pub(super) fn top(reader: Arc<Reader>, item: Item) -> Result<Node> {
        Ok(Node { reader, path: PathBuf::new(), inside: Some(DirContext::top(&item)?), item })
    }

    fn inside(&self) -> Result<&DirContext> {
        Ok(self.inside.as_ref().ok_or(Errno::ENOTDIR)?)
    }

    pub(super) fn child(&self, name: &[u8]) -> Result<Node> {
        self.child_node(self.reader.lookup(self.inside()?, name)?.ok_or(Errno::ENOENT)?)
    }

    /// Up to `max` of this directory's records, from slot `from` on.
    pub(super) fn records(&self, from: u64, max: usize) -> Result<Vec<Record>> {
        let dir = &self.inside()?.dir;
        let page =
            self.reader.index(dir).and_then(|all| all.page(self.reader.blocks(), dir, from, max));
        page.map_err(|error| error.at(Path::new("/").join(&self.path).as_os_str().as_bytes()))
    }

    /// The child that one of this directory's records names.
    pub(super) fn load(&self, record: Record) -> Result<Node> {
        let path = Path::new("/").join(&self.path).join(OsStr::from_bytes(&record.name));
        let item = self.reader.load(self.inside()?, record);
        self.child_node(item.map_err(|error| error.at(path.as_os_str().as_bytes()))?)
    }

    fn child_node(&self, item: Item) -> Result<Node> {
        let inside = if item.record.is_dir() { Some(self.inside()?.enter(&item)?) } else { None };
        let path = self.path.join(OsStr::from_bytes(&item.record.name));
        Ok(Node { reader: self.reader.clone(), path, item, inside })
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Node")
            .field("path", &self.path)
            .field("file_type", &self.file_type())
            .finish_non_exhaustive()
    }
}
