//! Walks the host's files in order of name, opens them, and asks the kernel to start reading them.

use std::fs::File;
use std::io::Seek;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::fcntl::{AT_FDCWD, OFlag, readlinkat};
use nix::sys::stat::Mode;
use ventistore::entry::Entry;

use super::Import;
use super::filter::Selector;
use crate::error::{Errno, Error, Result};
use crate::format::record::{is_valid_name, part};
use crate::format::{DirContext, Item, Kind, Reader, Record, Time, Xattrs};
use crate::host::lookahead::{self, Lookahead, Wanted};
use crate::host::pipeline::{BATCH_BYTES, BatchSender};
use crate::host::report::Report;
use crate::host::sys::{self, DirStack, FileId, Statx, StatxTimestamp, open_without_atime};
use crate::host::{MAX_DEPTH, extend_path};

/// The section with the inode number that a file had. It keeps `-q` from taking one file for another
/// of the same size and times, as when two directories have swapped names.
const INODE_SECTION: u8 = 0x90;

pub(super) enum Event {
    /// The directory whose contents are the whole archive.
    Top(Box<HostFile>),
    Enter(Box<HostFile>),
    Leave,
    File(Box<HostFile>),
}

pub(super) struct HostFile {
    /// For messages.
    pub path: Vec<u8>,
    pub item: Item,
    pub xattrs: Option<Xattrs>,
    pub id: FileId,
    pub content: Content,
}

pub(super) enum Content {
    /// Nothing is to be read: the item has its streams from the old archive, or is a directory.
    Reused,
    Bytes(Vec<u8>),
    Open(OpenFile),
}

pub(super) struct OpenFile {
    pub file: File,
    pub size: u64,
    /// Whether the file may have holes, so that it is worth asking where they are.
    pub sparse: bool,
    /// The same path's content in the old archive.
    pub old: Option<OldContent>,
    /// The size and the time of modification at opening, which reveal a change during the read. A
    /// device has none.
    pub stamp: Option<(u64, Time)>,
}

/// A file's content in the old archive.
#[derive(Clone, Copy)]
pub(super) enum OldContent {
    /// The file's size, times and inode number are as they were then.
    Unchanged(Entry),
    MaybeChanged(Entry),
}

impl OldContent {
    pub fn data(self) -> Entry {
        let (OldContent::Unchanged(data) | OldContent::MaybeChanged(data)) = self;
        data
    }
}

/// How a path that the user gave goes into the archive.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Argument {
    /// Under its last name.
    Named,
    /// Only its contents do, as for `.`, `..` and `/`.
    Contents,
}

pub(super) fn stamp(stat: &Statx) -> (u64, Time) {
    (stat.stx_size, time(stat.stx_mtime))
}

fn time(stamp: StatxTimestamp) -> Time {
    Time::new(stamp.tv_sec, stamp.tv_nsec)
}

struct DirFrame {
    /// The names still to come, last first.
    names: Vec<Box<[u8]>>,
    old: Option<DirContext>,
    path_len: usize,
}

struct Scan<'a> {
    job: &'a Import,
    report: &'a Report<'a>,
    /// Reads the old archive. A dry run has none, and reads no contents either.
    reader: Option<&'a Reader>,
    lookahead: Option<Lookahead>,
    selector: Selector<'a>,
    events: &'a mut BatchSender<Event>,
    dirs: DirStack,
    frames: Vec<DirFrame>,
    path: Vec<u8>,
    store: Option<FileId>,
    buffer: Vec<u8>,
}

pub(super) fn run(
    job: &Import,
    report: &Report,
    reader: Option<&Reader>,
    old: Option<DirContext>,
    events: &mut BatchSender<Event>,
) -> Result<()> {
    let store = job.store.as_ref().and_then(|store| File::open(store).ok());
    std::thread::scope(|scope| {
        let mut scan = Scan {
            job,
            report,
            reader,
            lookahead: reader
                .zip(old)
                .map(|(reader, old)| Lookahead::start(scope, reader, old, Wanted::Directories)),
            selector: Selector::new(&job.filter, report),
            events,
            dirs: DirStack::new(sys::open(AT_FDCWD, b"/", OFlag::O_PATH)?),
            frames: Vec::new(),
            path: Vec::new(),
            store: store.and_then(|store| sys::stat(store, b"").ok()).map(|stat| FileId::of(&stat)),
            buffer: vec![0; 64 << 10],
        };
        for path in &job.images {
            scan.path = path.as_os_str().as_bytes().to_vec();
            let host_file = scan.image(path, old);
            if let Some(host_file) = scan.report_failure(host_file)? {
                scan.events.send(Event::File(host_file), 0)?;
            }
        }
        for path in &job.paths {
            scan.argument(path.as_os_str().as_bytes(), old)?;
        }
        Ok(())
    })
}

/// `path` without repeated or final slashes and `.` elements. The current directory is empty.
pub(super) fn clean(path: &[u8]) -> Vec<u8> {
    let mut clean = if path.starts_with(b"/") { b"/".to_vec() } else { Vec::new() };
    for name in path.split(|&b| b == b'/').filter(|name| !matches!(*name, b"" | b".")) {
        extend_path(&mut clean, name);
    }
    clean
}

pub(super) fn last_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&b| b == b'/').next().unwrap_or_default()
}

impl Scan<'_> {
    /// Reports an error against the current path, and returns `None`. Only an unreachable Venti
    /// ends the walk.
    fn report_failure<T>(&self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(error @ Error::Store(ventistore::Error::Unreachable(_))) => Err(error),
            Err(error) => {
                self.report.fail(&self.path, error);
                Ok(None)
            }
            Ok(value) => Ok(Some(value)),
        }
    }

    fn argument(&mut self, given: &[u8], old: Option<DirContext>) -> Result<()> {
        self.path = clean(given);
        let name = last_name(&self.path).to_vec();
        if given.is_empty() {
            self.report.fail(b"\"\"", "an empty path names no file");
        } else if self.job.contents_only || matches!(&name[..], b"" | b"..") {
            let opened = self.directory(AT_FDCWD, given, b"/");
            let Some((top, dir, mut names)) = self.report_failure(opened)? else { return Ok(()) };
            self.selector.enter(&top, &dir, &mut names);
            if self.job.paths.len() + self.job.images.len() == 1 {
                self.events.send(Event::Top(top), 0)?;
            }
            self.dirs.push(dir)?;
            self.frames.push(DirFrame { names, old, path_len: self.path.len() });
            return self.walk(Argument::Contents);
        } else {
            self.visit(given, &name, old)?;
        }
        self.walk(Argument::Named)
    }

    /// Visits all that is below the directories that are open.
    fn walk(&mut self, argument: Argument) -> Result<()> {
        while let Some(frame) = self.frames.last_mut() {
            self.path.truncate(frame.path_len);
            if let Some(name) = frame.names.pop() {
                let old = frame.old;
                extend_path(&mut self.path, &name);
                self.visit(&name, &name, old)?;
                continue;
            }
            self.frames.pop();
            self.selector.leave();
            self.dirs.pop().map_err(|error| error.at(&self.path))?;
            if argument == Argument::Named || !self.frames.is_empty() {
                self.events.send(Event::Leave, 0)?;
            }
        }
        Ok(())
    }

    /// Handles one file. `local` is its path from the current directory, and `name` its name in the
    /// archive.
    fn visit(&mut self, local: &[u8], name: &[u8], old: Option<DirContext>) -> Result<()> {
        if let Some(pattern) = self.job.rules.excluding(&self.path) {
            self.report.leave_out(&self.path, format_args!("it matches \"{pattern}\""));
            return Ok(());
        }
        let stat = sys::stat(self.here(), local).map_err(Error::from).and_then(|stat| {
            if is_valid_name(name) { Ok(stat) } else { Err(Errno::ENAMETOOLONG.into()) }
        });
        // What cannot be examined, such as a dead mount, is no failure if any pattern ignores it.
        let is_dir = stat
            .as_ref()
            .ok()
            .is_none_or(|stat| Kind::from_mode(stat.stx_mode.into()) == Kind::Directory);
        // A project's patterns often match the project's own name, so a sole path is not tested.
        let sole_path = self.frames.is_empty() && self.job.paths.len() == 1;
        if !sole_path && self.selector.ignores(&self.path, is_dir) {
            return Ok(());
        }
        let Some(stat) = self.report_failure(stat)? else { return Ok(()) };
        let before = self.old_version(old, name)?;
        if is_dir {
            let old = old.zip(before).and_then(|(parent, before)| parent.enter(&before).ok());
            self.visit_directory(local, name, &stat, old)
        } else {
            self.visit_file(local, name, &stat, before)
        }
    }

    fn visit_file(
        &mut self,
        local: &[u8],
        name: &[u8],
        stat: &Statx,
        old: Option<Item>,
    ) -> Result<()> {
        let host_file = self.file(local, name, stat, old);
        let Some(host_file) = self.report_failure(host_file)? else { return Ok(()) };
        if self.selector.is_marked(&host_file) {
            return Ok(());
        }
        self.job.rules.note_stored(&self.path);
        let mut ahead = 0;
        if let Content::Open(OpenFile { file, size: size @ 1.., .. }) = &host_file.content
            && self.reader.is_some()
        {
            ahead = BATCH_BYTES.min(*size);
            sys::will_need(file, 0, ahead);
        }
        self.events.send(Event::File(host_file), ahead)
    }

    fn visit_directory(
        &mut self,
        local: &[u8],
        name: &[u8],
        stat: &Statx,
        old: Option<DirContext>,
    ) -> Result<()> {
        if !self.frames.is_empty() && self.store == Some(FileId::of(stat)) {
            self.report.warn_about(&self.path, "left out: it is the store itself");
            return Ok(());
        }
        if self.selector.stops_at(&self.path, stat) {
            self.events.send(Event::Enter(self.describe(name, stat, Content::Reused)), 0)?;
            return self.events.send(Event::Leave, 0);
        }
        if let Some((reader, old)) = self.reader.zip(old) {
            // The look-ahead may be in a directory that has since gone. An error comes up again later.
            if !reader.has_index(&old.dir) {
                let _ = lookahead::prefetch(reader, &old, Wanted::Directories);
            }
            if let Some(lookahead) = &mut self.lookahead {
                lookahead.advance(reader.index(&old.dir).map_or(0, |index| index.len()));
            }
        }
        let opened = match self.frames.len() {
            MAX_DEPTH.. => Err(Error::invalid(format!("more than {MAX_DEPTH} directories deep"))),
            _ => open_directory(self.here(), local).and_then(|dir| self.list(dir, name)),
        };
        let Some((host_file, dir, mut names)) = self.report_failure(opened)? else { return Ok(()) };
        self.job.rules.note_stored(&self.path);
        self.selector.enter(&host_file, &dir, &mut names);
        self.dirs.push(dir)?;
        self.frames.push(DirFrame { names, old, path_len: self.path.len() });
        self.events.send(Event::Enter(host_file), 0)
    }

    fn here(&self) -> BorrowedFd<'_> {
        if self.frames.is_empty() { AT_FDCWD } else { self.dirs.here() }
    }

    /// The file called `name` in the old archive. Damage there counts as absence, so the file is
    /// stored anew.
    fn old_version(&self, old: Option<DirContext>, name: &[u8]) -> Result<Option<Item>> {
        let Some((reader, dir_context)) = self.reader.zip(old) else { return Ok(None) };
        match reader.lookup(&dir_context, name) {
            Err(error) if error.is_damage() => Ok(None),
            other => other,
        }
    }

    fn directory(&mut self, at: BorrowedFd, local: &[u8], name: &[u8]) -> Result<ListedDir> {
        self.list(open_directory(at, local)?, name)
    }

    fn list(&mut self, dir: File, name: &[u8]) -> Result<ListedDir> {
        let mut names = sys::read_dir(&dir)?.collect::<Result<Vec<_>, _>>()?;
        names.sort_unstable_by(|a, b| b.cmp(a));
        names.dedup();
        let mut host_file = self.describe(name, &sys::stat(&dir, b"")?, Content::Reused);
        host_file.xattrs = self.xattrs(&dir, Kind::Directory)?;
        Ok((host_file, dir, names))
    }

    /// Reads a file's extended attributes. A failure is reported, and the file is stored without
    /// them.
    fn xattrs(&mut self, file: &File, kind: Kind) -> Result<Option<Xattrs>> {
        let all = sys::xattrs(file, kind, &mut self.buffer);
        self.report_failure(
            all.map_err(|e| Error::invalid(format!("cannot read its attributes: {e}"))),
        )
    }

    fn describe(&self, name: &[u8], stat: &Statx, content: Content) -> Box<HostFile> {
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
            record.set_section(INODE_SECTION, Some(stat.stx_ino.to_be_bytes().into()));
        }
        let item = Item { record, ..Item::default() };
        Box::new(HostFile {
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
    ) -> Result<Box<HostFile>> {
        let mut host_file = self.describe(name, stat, Content::Reused);
        let job = self.job;
        let kind = host_file.item.record.kind;
        let old = old.filter(|old| self.comparable(old));
        let same = |host_file: &HostFile, size: u64| {
            let signature =
                |r: &Record| (r.kind, r.mtime, r.ctime, r.section(INODE_SECTION).map(Vec::from));
            old.as_ref().filter(|old| {
                old.data().size == size
                    && signature(&old.record) == signature(&host_file.item.record)
            })
        };
        if let Some(old) = same(&host_file, stat.stx_size)
            && job.quick
            // A file whose size says 0 may have content, which can change while its times do not.
            && stat.stx_size > 0
            && !self.may_be_marked(old)
            && !(job.merge && name.ends_with(b".vac"))
        {
            host_file.item.set_data(old.data());
            host_file.item.streams[part::XATTRS] = old.streams[part::XATTRS];
            host_file.item.record.inline_xattrs = old.record.inline_xattrs.clone();
            host_file.item.record.leaves = old.record.leaves;
            return Ok(host_file);
        }

        let file = match kind {
            Kind::File => {
                open_without_atime(self.here(), local, OFlag::O_NONBLOCK | OFlag::O_NOCTTY)?
            }
            _ => sys::open(self.here(), local, OFlag::O_PATH)?,
        };
        // Reading a link may change its access time, so the link is read before its times are.
        let target = (kind == Kind::Symlink).then(|| readlinkat(&file, c""));
        let stat = sys::stat(&file, b"")?;
        let mut host_file = self.describe(name, &stat, Content::Reused);
        if host_file.item.record.kind != kind {
            return Err(Error::invalid("it was replaced while it was being read"));
        }
        host_file.xattrs = self.xattrs(&file, kind)?;
        host_file.content = match target {
            Some(target) => Content::Bytes(target?.into_encoded_bytes()),
            None if kind.is_device() => Content::Bytes(host_file.item.record.device_text()),
            None if kind != Kind::File => Content::Bytes(Vec::new()),
            None => Content::Open(OpenFile {
                file,
                size: stat.stx_size,
                sparse: stat.stx_blocks.saturating_mul(512) < stat.stx_size,
                old: match same(&host_file, stat.stx_size) {
                    Some(old) => Some(OldContent::Unchanged(old.data())),
                    None => old.as_ref().map(|old| OldContent::MaybeChanged(old.data())),
                },
                stamp: Some(stamp(&stat)),
            }),
        };
        Ok(host_file)
    }

    /// Whether a file that is as it was in the old archive has to be looked at for its mark.
    fn may_be_marked(&self, old: &Item) -> bool {
        let filter = &self.job.filter;
        let xattrs =
            self.reader.filter(|_| filter.marked).map(|reader| old.xattrs(reader.blocks()));
        xattrs.is_some_and(|all| all.ok().is_none_or(|all| filter.excludes_marked(&all)))
    }

    fn comparable(&self, old: &Item) -> bool {
        old.record.kind == Kind::File && usize::from(old.data().dsize) == self.job.block_size
    }

    fn image(&mut self, path: &Path, old: Option<DirContext>) -> Result<Box<HostFile>> {
        let flags = OFlag::O_NONBLOCK | OFlag::O_NOCTTY | OFlag::O_CLOEXEC;
        let mut file = File::from(nix::fcntl::open(path, flags, Mode::empty())?);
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
        let old = old.map(|old| OldContent::MaybeChanged(old.data()));
        let sparse = kind == Kind::File;
        let stamp = sparse.then(|| stamp(&stat));
        let content = Content::Open(OpenFile { file, size, sparse, old, stamp });
        let mut host_file = self.describe(name, &stat, content);
        let when = if sparse { time(stat.stx_mtime) } else { Time::now() };
        let Record { perm, uid, gid, .. } = host_file.item.record;
        host_file.item.record = Record::new(name, Kind::File, perm & 0o666, uid, gid, when);
        Ok(host_file)
    }
}

type ListedDir = (Box<HostFile>, File, Vec<Box<[u8]>>);

fn open_directory(at: BorrowedFd, name: &[u8]) -> Result<File> {
    open_without_atime(at, name, OFlag::O_DIRECTORY)
}
