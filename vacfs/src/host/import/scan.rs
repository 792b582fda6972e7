//! The walk over the host's files, in order of name. It opens them and starts their reads.

use std::fs::File;
use std::io::Seek;
use std::num::NonZeroU64;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{Advice, CWD, OFlags, Statx, StatxTimestamp};
use rustix::io::Errno as Raw;

use super::Context;
use crate::error::{Errno, Error, Result};
use crate::format::record::{is_valid_name, part};
use crate::format::{DirContext, Item, Kind, Record, Time, Xattrs};
use crate::host::pipeline::{BATCH_BYTES, Feed};
use crate::host::sys::{self, Descent, FileId};
use crate::host::{MAX_DEPTH, extend_path};
use crate::text::escape;

/// The section with the inode number that a file had. It keeps `-q` from taking one file for another
/// of the same size and times, as when two directories have swapped names.
const ORIGIN: u8 = 0x90;

pub(super) enum Event {
    /// The directory whose contents are the whole archive.
    Top(Box<Found>),
    Enter(Box<Found>),
    Leave,
    File(Box<Found>),
}

pub(super) struct Found {
    /// For messages.
    pub path: Vec<u8>,
    pub item: Item,
    pub xattrs: Option<Xattrs>,
    pub id: FileId,
    pub content: Content,
}

pub(super) enum Content {
    /// The item has its streams, from the old archive.
    Known,
    Bytes(Vec<u8>),
    Open(Opened),
}

pub(super) struct Opened {
    pub file: File,
    pub size: u64,
    /// Whether it pays to ask where the holes are.
    pub sparse: bool,
    /// The same path's content in the old archive.
    pub old: Option<ventistore::entry::Entry>,
    /// Whether the metadata says that it has not changed since.
    pub unchanged: bool,
    /// What a change while it is being read would alter. A device has nothing of the kind.
    pub stamp: Option<(u64, Time)>,
}

pub(super) fn stamp(stat: &Statx) -> (u64, Time) {
    (stat.stx_size, time(stat.stx_mtime))
}

fn time(stamp: StatxTimestamp) -> Time {
    Time::new(stamp.tv_sec, stamp.tv_nsec)
}

struct Level {
    /// The names still to come, last first.
    names: Vec<Box<[u8]>>,
    old: Option<DirContext>,
    path_len: usize,
}

struct Scan<'a> {
    context: Context<'a>,
    feed: &'a mut Feed<Event>,
    dirs: Descent,
    levels: Vec<Level>,
    path: Vec<u8>,
    store: Option<FileId>,
    room: Vec<u8>,
}

pub(super) fn run(context: Context, old: Option<DirContext>, feed: &mut Feed<Event>) -> Result<()> {
    let job = context.job;
    let store = job.store.as_ref().and_then(|store| File::open(store).ok());
    let mut scan = Scan {
        context,
        feed,
        dirs: Descent::new(sys::open(CWD, b"/", OFlags::PATH)?),
        levels: Vec::new(),
        path: Vec::new(),
        store: store.and_then(|store| sys::stat(store, b"").ok()).map(|stat| FileId::of(&stat)),
        room: vec![0; 64 << 10],
    };
    for path in &job.images {
        scan.path = path.as_os_str().as_bytes().to_vec();
        let found = scan.image(path, old);
        scan.attempt(found)?.map(|found| scan.feed.send(Event::File(found), 0)).transpose()?;
    }
    job.paths.iter().try_for_each(|path| scan.argument(path.as_os_str().as_bytes(), old))
}

/// `path` without repeated or final slashes and `.` elements. The current directory is empty.
pub(super) fn clean(path: &[u8]) -> Vec<u8> {
    let mut clean = if path.starts_with(b"/") { b"/".to_vec() } else { Vec::new() };
    for name in path.split(|&b| b == b'/').filter(|name| !matches!(*name, b"" | b".")) {
        extend_path(&mut clean, name);
    }
    clean
}

fn last_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&b| b == b'/').next().unwrap_or_default()
}

impl Scan<'_> {
    /// Reports what went wrong with one file. Only the loss of Venti ends the walk.
    fn attempt<T>(&self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(error @ Error::Store(ventistore::Error::Unreachable(_))) => Err(error),
            Err(error) => {
                self.context.report.fail(&self.path, error);
                Ok(None)
            }
            Ok(value) => Ok(Some(value)),
        }
    }

    fn argument(&mut self, given: &[u8], old: Option<DirContext>) -> Result<()> {
        self.path = clean(given);
        let name = last_name(&self.path).to_vec();
        if given.is_empty() {
            self.context.report.fail(b"\"\"", "an empty path names no file");
        } else if matches!(&name[..], b"" | b"..") {
            let opened = self.directory(CWD, given, b"/");
            let Some((top, dir, names)) = self.attempt(opened)? else { return Ok(()) };
            let job = self.context.job;
            if job.paths.len() + job.images.len() == 1 {
                self.feed.send(Event::Top(top), 0)?;
            }
            self.dirs.push(dir)?;
            self.levels.push(Level { names, old, path_len: self.path.len() });
            return self.walk(false);
        } else {
            self.visit(given, &name, old)?;
        }
        self.walk(true)
    }

    /// Goes through the directories that are open. `named` says whether the first is in the archive.
    fn walk(&mut self, named: bool) -> Result<()> {
        while let Some(level) = self.levels.last_mut() {
            self.path.truncate(level.path_len);
            if let Some(name) = level.names.pop() {
                let old = level.old;
                extend_path(&mut self.path, &name);
                self.visit(&name, &name, old)?;
                continue;
            }
            self.levels.pop();
            self.dirs.pop().map_err(|error| error.at(&self.path))?;
            if named || !self.levels.is_empty() {
                self.feed.send(Event::Leave, 0)?;
            }
        }
        Ok(())
    }

    /// Handles the file that is `local` to the current directory, and is to be called `name`.
    fn visit(&mut self, local: &[u8], name: &[u8], old: Option<DirContext>) -> Result<()> {
        if !self.context.job.rules.admit(&self.path) {
            return Ok(());
        }
        let stat = sys::stat(self.here(), local).map_err(Error::from).and_then(|stat| {
            if is_valid_name(name) { Ok(stat) } else { Err(Errno::ENAMETOOLONG.into()) }
        });
        let Some(stat) = self.attempt(stat)? else { return Ok(()) };
        let before = self.old_version(old, name)?;
        if Kind::from_mode(stat.stx_mode.into()) != Kind::Directory {
            let found = self.file(local, name, &stat, before);
            let Some(found) = self.attempt(found)? else { return Ok(()) };
            let mut ahead = 0;
            if let Content::Open(Opened { file, size: size @ 1.., .. }) = &found.content {
                ahead = BATCH_BYTES.min(*size);
                let _ = rustix::fs::fadvise(file, 0, NonZeroU64::new(ahead), Advice::WillNeed);
            }
            return self.feed.send(Event::File(found), ahead);
        }
        if !self.levels.is_empty() && self.store == Some(FileId::of(&stat)) {
            let path = escape(&self.path);
            self.context.report.warn(format_args!("{path}: left out: it is the store itself"));
            return Ok(());
        }
        let opened = match self.levels.len() {
            MAX_DEPTH.. => Err(Error::invalid(format!("more than {MAX_DEPTH} directories deep"))),
            _ => open_directory(self.here(), local).and_then(|dir| self.list(dir, name)),
        };
        let Some((found, dir, names)) = self.attempt(opened)? else { return Ok(()) };
        let old = old.zip(before).and_then(|(place, before)| place.enter(&before).ok());
        self.dirs.push(dir)?;
        self.levels.push(Level { names, old, path_len: self.path.len() });
        self.feed.send(Event::Enter(found), 0)
    }

    fn here(&self) -> BorrowedFd<'_> {
        if self.levels.is_empty() { CWD } else { self.dirs.here() }
    }

    /// Damage to the old archive costs only the saving that it would have brought.
    fn old_version(&self, old: Option<DirContext>, name: &[u8]) -> Result<Option<Item>> {
        match old.map_or(Ok(None), |place| self.context.reader.lookup(&place, name)) {
            Err(error) if error.is_damage() => Ok(None),
            other => other,
        }
    }

    fn directory(&mut self, at: BorrowedFd, local: &[u8], name: &[u8]) -> Result<Listing> {
        self.list(open_directory(at, local)?, name)
    }

    fn list(&mut self, dir: File, name: &[u8]) -> Result<Listing> {
        let mut names: Vec<Box<[u8]>> = Vec::new();
        for entry in rustix::fs::Dir::new(dir.try_clone().map_err(sys::errno)?)? {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            names.extend((name != b"." && name != b"..").then(|| Box::from(name)));
        }
        names.sort_unstable_by(|a, b| b.cmp(a));
        names.dedup();
        let mut found = self.found(name, &sys::stat(&dir, b"")?, Content::Known);
        found.xattrs = self.xattrs(&dir, false)?;
        Ok((found, dir, names))
    }

    /// A file is worth having even if its attributes cannot be read.
    fn xattrs(&mut self, file: &File, by_path: bool) -> Result<Option<Xattrs>> {
        let all = sys::xattrs(file, by_path, &mut self.room);
        self.attempt(all.map_err(|e| Error::invalid(format!("cannot read its attributes: {e}"))))
    }

    fn found(&self, name: &[u8], stat: &Statx, content: Content) -> Box<Found> {
        let kind = Kind::from_mode(stat.stx_mode.into());
        let perm = stat.stx_mode & 0o7777;
        let mut record =
            Record::new(name, kind, perm, stat.stx_uid, stat.stx_gid, time(stat.stx_mtime));
        record.atime = time(stat.stx_atime);
        record.ctime = time(stat.stx_ctime);
        if kind != Kind::Directory {
            record.nlink = stat.stx_nlink.max(1);
            record.linked = stat.stx_nlink > 1;
        }
        if kind.is_device() {
            record.device = (stat.stx_rdev_major, stat.stx_rdev_minor);
        }
        if kind == Kind::File {
            record.set_section(ORIGIN, Some(stat.stx_ino.to_be_bytes().into()));
        }
        let item = Item { record, ..Item::default() };
        Box::new(Found {
            path: self.path.clone(),
            item,
            xattrs: None,
            id: FileId::of(stat),
            content,
        })
    }

    fn file(
        &mut self,
        local: &[u8],
        name: &[u8],
        stat: &Statx,
        old: Option<Item>,
    ) -> Result<Box<Found>> {
        let mut found = self.found(name, stat, Content::Known);
        let job = self.context.job;
        let kind = found.item.record.kind;
        let old = old.filter(|old| self.comparable(old));
        let same = |found: &Found, size: u64| {
            let marks = |r: &Record| (r.kind, r.mtime, r.ctime, r.section(ORIGIN).map(Vec::from));
            old.as_ref().filter(|old| {
                old.data().size == size && marks(&old.record) == marks(&found.item.record)
            })
        };
        if let Some(old) = same(&found, stat.stx_size)
            && job.quick
            && !(job.merge && name.ends_with(b".vac"))
        {
            found.item.set_data(old.data());
            found.item.streams[part::XATTRS] = old.streams[part::XATTRS];
            found.item.record.inline_xattrs = old.record.inline_xattrs.clone();
            found.item.record.leaves = old.record.leaves;
            return Ok(found);
        }

        let file = match kind {
            Kind::File => open_gently(self.here(), local, OFlags::NONBLOCK | OFlags::NOCTTY)?,
            _ => sys::open(self.here(), local, OFlags::PATH)?,
        };
        // Reading a link may change its access time, so that comes before the look at the times.
        let target =
            (kind == Kind::Symlink).then(|| rustix::fs::readlinkat(&file, c"", Vec::new()));
        let stat = sys::stat(&file, b"")?;
        let mut found = self.found(name, &stat, Content::Known);
        if found.item.record.kind != kind {
            return Err(Error::invalid("it was replaced while it was being read"));
        }
        found.xattrs = self.xattrs(&file, kind != Kind::File)?;
        found.content = match target {
            Some(target) => Content::Bytes(target?.into_bytes()),
            None if kind.is_device() => Content::Bytes(found.item.record.device_text()),
            None if kind != Kind::File => Content::Bytes(Vec::new()),
            None => Content::Open(Opened {
                file,
                size: stat.stx_size,
                sparse: stat.stx_blocks.saturating_mul(512) < stat.stx_size,
                unchanged: same(&found, stat.stx_size).is_some(),
                old: old.map(|old| old.data()),
                stamp: Some(stamp(&stat)),
            }),
        };
        Ok(found)
    }

    fn comparable(&self, old: &Item) -> bool {
        old.record.kind == Kind::File
            && usize::from(old.data().dsize) == self.context.job.block_size
    }

    fn image(&mut self, path: &Path, old: Option<DirContext>) -> Result<Box<Found>> {
        let flags = OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let mut file = File::from(rustix::fs::open(path, flags, rustix::fs::Mode::empty())?);
        let stat = sys::stat(file.as_fd(), b"")?;
        let name = last_name(&self.path);
        let kind = Kind::from_mode(stat.stx_mode.into());
        if !matches!(kind, Kind::File | Kind::BlockDevice) || !is_valid_name(name) {
            return Err(Error::invalid(
                "--image takes a block device or a file; -i takes a stream",
            ));
        }
        let size = file.seek(std::io::SeekFrom::End(0)).map_err(sys::errno)?;
        let old = self.old_version(old, name)?.filter(|old| self.comparable(old));
        let old = old.map(|old| old.data());
        let sparse = kind == Kind::File;
        let stamp = sparse.then(|| stamp(&stat));
        let content = Content::Open(Opened { file, size, sparse, old, unchanged: false, stamp });
        let mut found = self.found(name, &stat, content);
        let when = if sparse { time(stat.stx_mtime) } else { Time::now() };
        let Record { perm, uid, gid, .. } = found.item.record;
        found.item.record = Record::new(name, Kind::File, perm & 0o666, uid, gid, when);
        Ok(found)
    }
}

type Listing = (Box<Found>, File, Vec<Box<[u8]>>);

fn open_directory(at: BorrowedFd, name: &[u8]) -> Result<File> {
    open_gently(at, name, OFlags::DIRECTORY)
}

/// Opens for reading, without touching the access time where we may ask for that.
fn open_gently(at: BorrowedFd, name: &[u8], flags: OFlags) -> Result<File> {
    match sys::open(at, name, flags | OFlags::NOATIME) {
        Err(Raw::PERM) => Ok(sys::open(at, name, flags)?),
        other => Ok(other?),
    }
}
