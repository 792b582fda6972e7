//! Records: the DirEntry beside each name.
//!
//! Versions 7 to 9 are read and 9 is written, always with the Unix section, so that changing times,
//! counts or permissions never changes a record's length. Unknown sections are kept.

use ventistore::codec::{Fields, Put};

use super::owners::{self, OwnerKind};
use super::time::Time;
use super::xattrs::MAX_INLINE;
use crate::error::{Error, Result};

/// The longest name of a file.
pub const MAX_NAME: usize = 255;

const MAGIC: u32 = 0x1c4d_9072;
const VERSION: u16 = 9;

const QID_SPACE: u8 = 3;
const LAST_OF_PLAN_9: u8 = 4;
const UNIX: u8 = 0x80;
const INLINE_XATTRS: u8 = 0x81;
const XATTR_SLOT: u8 = 0x82;
const LINK_SLOTS: u8 = 0x83;

// Plan 9's mode bits.
const STICKY: u32 = 1 << 9;
const SETUID: u32 = 1 << 10;
const SETGID: u32 = 1 << 11;
const SYMLINK: u32 = 1 << 14;
const DIRECTORY: u32 = 1 << 15;
const SNAPSHOT: u32 = 1 << 20;
const DEVICE: u32 = 1 << 21;
const FIFO: u32 = 1 << 22;
const UNDERSTOOD: u32 = 0o7777 | SYMLINK | DIRECTORY | SNAPSHOT | DEVICE | FIFO;
const SPECIAL_BITS: [(u32, u16); 3] = [(STICKY, 0o1000), (SETGID, 0o2000), (SETUID, 0o4000)];

// The Unix section's flags.
const SOCKET: u8 = 1;
const BLOCK_DEVICE: u8 = 2;
const LINKED: u8 = 4;
const NO_ARCHIVE: u8 = 8;
const TREE: u8 = 16;

/// Positions in [`Record::slots`] and [`super::Item::streams`].
pub mod part {
    /// A file's content, or the entries of a directory's children.
    pub const DATA: usize = 0;
    /// The records of a directory's children.
    pub const META: usize = 1;
    /// Extended attributes too large for the record.
    pub const XATTRS: usize = 2;
    /// The entries of a tree's link table.
    pub const LINK_ENTRIES: usize = 3;
    /// The records of a tree's link table.
    pub const LINK_META: usize = 4;
    /// The number of parts.
    pub const COUNT: usize = 5;
}

/// A file's serial number. All names of a file share it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Qid(pub u64);

impl Qid {
    /// The name of this file's record in a link table.
    pub fn table_name(self) -> Vec<u8> {
        format!("{:016x}", self.0).into_bytes()
    }
}

/// The type of a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Kind {
    /// A plain file.
    #[default]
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

impl Kind {
    /// The kind in a Unix `st_mode`.
    pub fn from_mode(mode: u32) -> Kind {
        match mode & libc::S_IFMT {
            libc::S_IFDIR => Kind::Directory,
            libc::S_IFLNK => Kind::Symlink,
            libc::S_IFIFO => Kind::Fifo,
            libc::S_IFSOCK => Kind::Socket,
            libc::S_IFCHR => Kind::CharDevice,
            libc::S_IFBLK => Kind::BlockDevice,
            _ => Kind::File,
        }
    }

    /// Whether this is a character or block device.
    pub fn is_device(self) -> bool {
        matches!(self, Kind::CharDevice | Kind::BlockDevice)
    }
}

/// Gives the files below a directory a range of qids that no other file uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct QidSpace {
    /// Added to every qid below.
    pub offset: u64,
    /// No qid below, before the offset, is larger.
    pub max: u64,
}

/// A file's name and metadata, and the slots of its entries. Plan 9 calls it a DirEntry.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    /// The name within the parent directory.
    pub name: Vec<u8>,
    /// Where in the parent's entries each [`part`] is.
    pub slots: [Option<u32>; part::COUNT],
    /// The generations that the entries of the first two parts must have.
    pub generations: [u32; 2],
    /// The file's serial number.
    pub qid: Qid,
    /// For a directory, the range of the qids below it.
    pub qid_space: Option<QidSpace>,
    /// The type of the file.
    pub kind: Kind,
    /// Permissions, with setuid, setgid and sticky where Unix has them.
    pub perm: u16,
    /// The owning user's number.
    pub uid: u32,
    /// The owning group's number.
    pub gid: u32,
    /// The owning user's name.
    pub owner: Vec<u8>,
    /// The owning group's name.
    pub group: Vec<u8>,
    /// The link count. For a directory it is 2 plus the number of subdirectories, or 1 if they were
    /// not counted.
    pub nlink: u32,
    /// Major and minor number.
    pub device: (u32, u32),
    /// The time of the last access.
    pub atime: Time,
    /// The time of the last change of content.
    pub mtime: Time,
    /// The time of the last change of content or metadata.
    pub ctime: Time,
    /// For a file, the number of leaves that are not holes. `None` if they were not counted.
    pub leaves: Option<u64>,
    /// For a directory, the sum of its children's [`Record::special_names`].
    pub special_below: u64,
    /// The file has, or had, other names, and the tree's link table overrides this record.
    pub linked: bool,
    /// fossil leaves this directory's contents out of archives.
    pub no_archive: bool,
    /// Plan 9's mark on the top of a snapshot.
    pub snapshot: bool,
    /// The directory is the top of a tree with its own hard links and inode numbers, but is not a
    /// snapshot.
    pub tree: bool,
    /// The encoded [`super::Xattrs`], if they are small enough to stay in the record.
    pub inline_xattrs: Vec<u8>,
    /// Whether the record had the Unix section. If not, the fields of that section are guesses.
    pub unix: bool,
    /// Plan 9's count of changes.
    pub mcount: u32,
    /// Plan 9's mode bits that Unix lacks.
    pub other_modes: u32,
    /// Sections that this module does not interpret, by type.
    pub sections: Vec<(u8, Vec<u8>)>,
}

impl Record {
    /// The record of a new, empty file. It has no qid and no slots yet.
    pub fn new(name: &[u8], kind: Kind, perm: u16, uid: u32, gid: u32, now: Time) -> Record {
        let mut record = Record {
            name: name.to_vec(),
            kind,
            perm,
            nlink: if kind == Kind::Directory { 2 } else { 1 },
            atime: now,
            mtime: now,
            ctime: now,
            leaves: (kind != Kind::Directory).then_some(0),
            unix: true,
            ..Record::default()
        };
        record.set_owner(uid, gid);
        record
    }

    /// Sets the owners' numbers, and looks up their names.
    pub fn set_owner(&mut self, uid: u32, gid: u32) {
        self.uid = uid;
        self.owner = owners::name(OwnerKind::User, uid);
        self.gid = gid;
        self.group = owners::name(OwnerKind::Group, gid);
    }

    /// Whether this is a directory.
    pub fn is_dir(&self) -> bool {
        self.kind == Kind::Directory
    }

    /// The slot of the first part, which identifies the name within its directory.
    pub fn slot(&self) -> u32 {
        self.slots[part::DATA].unwrap_or_default()
    }

    /// The number of hard-linked names and unarchived directories at and below this name. Where it is
    /// 0, an archive of the subtree is a plain copy of its blocks.
    pub fn special_names(&self) -> u64 {
        self.special_below.saturating_add(u64::from(self.linked) + u64::from(self.no_archive))
    }

    /// The content of a device file. Plan 9 reads the device's numbers from there.
    pub fn device_text(&self) -> Vec<u8> {
        let letter = if self.kind == Kind::BlockDevice { 'b' } else { 'c' };
        format!("{letter} {} {}", self.device.0, self.device.1).into_bytes()
    }

    /// The data of the uninterpreted section of type `kind`.
    pub fn section(&self, kind: u8) -> Option<&[u8]> {
        self.sections.iter().find(|(k, _)| *k == kind).map(|(_, data)| &data[..])
    }

    /// Adds, replaces or removes the uninterpreted section of type `kind`.
    pub fn set_section(&mut self, kind: u8, data: Option<Vec<u8>>) {
        self.sections.retain(|(k, _)| *k != kind);
        self.sections.extend(data.map(|data| (kind, data)));
    }

    /// The name and slot of an encoded record, without the cost of decoding it.
    #[inline]
    pub fn peek(bytes: &[u8]) -> Result<(&[u8], u32)> {
        let mut fields = Fields::new(bytes, "a directory record");
        fields.bytes(6)?;
        Ok((fields.string()?, fields.u32()?))
    }

    /// Parses a record of version 7, 8 or 9.
    pub fn decode(bytes: &[u8]) -> Result<Record> {
        let mut fields = Fields::new(bytes, "a directory record");
        if fields.u32()? != MAGIC {
            return Err(Error::damaged("a directory record has the wrong magic number"));
        }
        let version = fields.u16()?;
        if !(7..=VERSION).contains(&version) {
            return Err(Error::damaged(format!(
                "a directory record has unknown version {version}"
            )));
        }
        let mut record = Record { name: fields.string()?.to_vec(), ..Record::default() };
        let slot = fields.u32()?;
        let mut meta_slot = slot.wrapping_add(1);
        if version == VERSION {
            record.generations[0] = fields.u32()?;
            meta_slot = fields.u32()?;
            record.generations[1] = fields.u32()?;
        }
        record.qid = Qid(fields.u64()?);
        if version == 7 {
            fields.bytes(20)?;
        }
        record.owner = fields.string()?.to_vec();
        record.group = fields.string()?.to_vec();
        fields.string()?;
        record.mtime = Time::new(fields.u32()?.into(), 0);
        record.mcount = fields.u32()?;
        record.ctime = Time::new(fields.u32()?.into(), 0);
        record.atime = Time::new(fields.u32()?.into(), 0);
        record.set_mode(fields.u32()?);
        record.slots[part::DATA] = Some(slot);
        record.slots[part::META] = record.is_dir().then_some(meta_slot);
        while !fields.rest().is_empty() {
            record.decode_section(fields.u8()?, fields.string()?)?;
        }
        if !record.unix {
            record.uid = owners::number(OwnerKind::User, &record.owner);
            record.gid = owners::number(OwnerKind::Group, &record.group);
            record.nlink = 1;
        }
        Ok(record)
    }

    fn set_mode(&mut self, mode: u32) {
        let kinds = [
            (DIRECTORY, Kind::Directory),
            (SYMLINK, Kind::Symlink),
            (DEVICE, Kind::CharDevice),
            (FIFO, Kind::Fifo),
        ];
        self.kind = kinds.iter().find(|(bit, _)| mode & bit != 0).map_or(Kind::File, |k| k.1);
        let special = SPECIAL_BITS.iter().filter(|(bit, _)| mode & bit != 0).map(|(_, unix)| unix);
        self.perm = (mode & 0o777) as u16 | special.sum::<u16>();
        self.snapshot = self.is_dir() && mode & SNAPSHOT != 0;
        self.other_modes = mode & !UNDERSTOOD;
    }

    fn mode(&self) -> u32 {
        let kind = match self.kind {
            Kind::File | Kind::Socket => 0,
            Kind::Directory if self.snapshot => DIRECTORY | SNAPSHOT,
            Kind::Directory => DIRECTORY,
            Kind::Symlink => SYMLINK,
            Kind::Fifo => FIFO,
            Kind::CharDevice | Kind::BlockDevice => DEVICE,
        };
        let special = SPECIAL_BITS.iter().filter(|(_, unix)| self.perm & unix != 0).map(|b| b.0);
        kind | special.sum::<u32>() | u32::from(self.perm & 0o777) | self.other_modes
    }

    fn decode_section(&mut self, kind: u8, data: &[u8]) -> Result<()> {
        let mut fields = Fields::new(data, "a section of a directory record");
        match kind {
            QID_SPACE => {
                self.qid_space = Some(QidSpace { offset: fields.u64()?, max: fields.u64()? });
            }
            0..=LAST_OF_PLAN_9 => {}
            UNIX => self.decode_unix(fields)?,
            INLINE_XATTRS if data.len() > MAX_INLINE => {
                return Err(Error::damaged("a directory record has too many attributes in it"));
            }
            INLINE_XATTRS => self.inline_xattrs = data.to_vec(),
            XATTR_SLOT => self.slots[part::XATTRS] = Some(fields.u32()?),
            LINK_SLOTS => {
                self.slots[part::LINK_ENTRIES] = Some(fields.u32()?);
                self.slots[part::LINK_META] = Some(fields.u32()?);
            }
            _ => self.sections.push((kind, data.to_vec())),
        }
        Ok(())
    }

    fn decode_unix(&mut self, mut fields: Fields) -> Result<()> {
        let flags = fields.u8()?;
        self.kind = match self.kind {
            Kind::File if flags & SOCKET != 0 => Kind::Socket,
            Kind::CharDevice if flags & BLOCK_DEVICE != 0 => Kind::BlockDevice,
            kind => kind,
        };
        self.linked = !self.is_dir() && flags & LINKED != 0;
        self.no_archive = self.is_dir() && flags & NO_ARCHIVE != 0;
        self.tree = self.is_dir() && flags & TREE != 0;
        self.uid = fields.u32()?;
        self.gid = fields.u32()?;
        self.nlink = fields.u32()?.max(1);
        self.device = (fields.u32()?, fields.u32()?);
        for time in [&mut self.atime, &mut self.mtime, &mut self.ctime] {
            *time = Time::new(fields.u64()? as i64, fields.u32()?);
        }
        match fields.u64()? {
            count if self.is_dir() => self.special_below = count,
            leaves => self.leaves = (leaves != u64::MAX).then_some(leaves),
        }
        self.unix = true;
        Ok(())
    }

    /// The record's bytes, in version 9.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(192 + self.name.len());
        out.put_u32(MAGIC);
        out.put_u16(VERSION);
        out.put_string(&self.name);
        for part in [part::DATA, part::META] {
            out.put_u32(self.slots[part].unwrap_or_default());
            out.put_u32(self.generations[part]);
        }
        out.put_u64(self.qid.0);
        for name in [&self.owner, &self.group, &self.owner] {
            out.put_string(&name[..name.len().min(owners::MAX_NAME)]);
        }
        let mtime = self.mtime.clamped();
        let ctime = self.ctime.clamped();
        let atime = self.atime.clamped();
        for field in [mtime, self.mcount, ctime, atime, self.mode()] {
            out.put_u32(field);
        }
        let mut section = |kind: u8, data: &[u8]| {
            out.put_u8(kind);
            out.put_string(data);
        };
        if let Some(QidSpace { offset, max }) = self.qid_space {
            section(QID_SPACE, [offset.to_be_bytes(), max.to_be_bytes()].as_flattened());
        }
        section(UNIX, &self.encode_unix());
        if !self.inline_xattrs.is_empty() {
            section(INLINE_XATTRS, &self.inline_xattrs);
        }
        if let Some(slot) = self.slots[part::XATTRS] {
            section(XATTR_SLOT, &slot.to_be_bytes());
        }
        if let [.., Some(entries), Some(meta)] = self.slots {
            section(LINK_SLOTS, [entries.to_be_bytes(), meta.to_be_bytes()].as_flattened());
        }
        for (kind, data) in &self.sections {
            section(*kind, data);
        }
        out
    }

    fn encode_unix(&self) -> [u8; 65] {
        let flags = [
            (self.kind == Kind::Socket, SOCKET),
            (self.kind == Kind::BlockDevice, BLOCK_DEVICE),
            (self.linked, LINKED),
            (self.no_archive, NO_ARCHIVE),
            (self.tree, TREE),
        ];
        let mut bytes = [0; 65];
        let mut out = &mut bytes[..];
        out.put_u8(flags.iter().filter(|(set, _)| *set).map(|(_, flag)| flag).sum());
        for field in [self.uid, self.gid, self.nlink, self.device.0, self.device.1] {
            out.put_u32(field);
        }
        for time in [self.atime, self.mtime, self.ctime] {
            out.put_u64(time.secs as u64);
            out.put_u32(time.nanos);
        }
        out.put_u64(if self.is_dir() {
            self.special_below
        } else {
            self.leaves.unwrap_or(u64::MAX)
        });
        bytes
    }
}

/// Whether `name` can be one element of a path.
pub fn is_valid_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..")
        && name.len() <= MAX_NAME
        && !name.iter().any(|&b| b == b'/' || b == 0)
}
