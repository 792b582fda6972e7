//! Creates the extracted files.
//!
//! Nothing outside the target changes: every call names one file in an open directory and follows
//! no link, and no existing file is opened for writing. An existing file is replaced by a rename,
//! once the new one is complete. A file that fails is removed.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};

use nix::fcntl::{AtFlags, OFlag, renameat};
use nix::sys::stat::{Mode, SFlag, makedev, mkdirat, mknodat};
use nix::unistd::UnlinkatFlags::{NoRemoveDir, RemoveDir};
use nix::unistd::{linkat, symlinkat, unlinkat};
use xxhash_rust::xxh3::xxh3_128;

use super::metadata::{self, Acls, MetadataRestorer};
use super::spelling::Spellings;
use super::walk::{ArchivedFile, Event, Role};
use super::{ExportContext, Target, content};
use crate::error::{Errno, Error, Result};
use crate::format::{Item, Kind};
use crate::host::sys::{self, DirStack};

struct DirFrame {
    /// The metadata that the directory gets when it is left. With `None` it keeps what it has.
    item: Option<Item>,
    path_len: usize,
    has_default_acl: bool,
    acls: Acls,
    spellings: Spellings,
}

/// How a directory that is being extracted into came to be there.
#[derive(Clone, Copy, PartialEq, Eq)]
enum DirOrigin {
    Created,
    /// It was there. Its metadata is restored only if the directory itself was selected.
    Existing,
    /// It was there, and we changed its permissions. So its metadata is always restored.
    MadeWritable,
}

/// The name under which a file is written.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Naming {
    Final,
    /// It is renamed once it is complete.
    Temporary,
}

pub(super) struct Extractor<'a> {
    context: ExportContext<'a>,
    restorer: MetadataRestorer<'a>,
    target: &'a Target,
    top: DirFrame,
    created: bool,
    dirs: DirStack,
    frames: Vec<DirFrame>,
    /// The path of the directory that was entered last.
    path: Vec<u8>,
    /// How deep the walk is inside a directory that could not be made.
    skipped_depth: usize,
    links: HardLinkDir,
    /// The name that a file has until it is complete.
    temp_name: Vec<u8>,
    buffer: Vec<u8>,
}

impl<'a> Extractor<'a> {
    pub fn new(context: ExportContext<'a>, target: &'a Target) -> Result<Extractor<'a>> {
        let created = !target.dir.exists();
        let failed =
            |e| ventistore::Error::io(format!("cannot extract into {}", target.dir.display()), e);
        let dir = std::fs::create_dir_all(&target.dir).and_then(|()| File::open(&target.dir));
        let dir = dir.map_err(failed)?;
        let has_default_acl = metadata::has_default_acl(&dir);
        let temp_name = format!(".unvac-{:016x}", fastrand::u64(..));
        let links = HardLinkDir {
            top: dir.try_clone().map_err(failed)?,
            name: format!("{temp_name}-links"),
            dir: None,
        };
        Ok(Extractor {
            context,
            restorer: MetadataRestorer {
                context,
                is_root: nix::unistd::geteuid().is_root(),
                times: target.times,
            },
            target,
            top: DirFrame {
                item: None,
                path_len: 0,
                has_default_acl,
                acls: Acls::MaybeStale,
                spellings: Spellings::default(),
            },
            created,
            dirs: DirStack::new(dir),
            frames: Vec::new(),
            path: Vec::new(),
            skipped_depth: 0,
            links,
            temp_name: temp_name.into_bytes(),
            buffer: Vec::new(),
        })
    }

    pub fn handle(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Enter(_) if self.skipped_depth > 0 => self.skipped_depth += 1,
            Event::Leave if self.skipped_depth > 0 => self.skipped_depth -= 1,
            _ if self.skipped_depth > 0 => {}
            Event::Enter(archived) => {
                self.context.report.visit(&archived.path, Kind::Directory);
                let entered = self.enter(&archived);
                self.skipped_depth =
                    usize::from(self.context.report_failure(&archived.path, entered)?.is_none());
                if self.skipped_depth == 0 {
                    self.path = archived.path;
                }
            }
            Event::Leave => {
                let Some(frame) = self.frames.pop() else { return Ok(()) };
                self.path.truncate(frame.path_len);
                let dir = self.dirs.pop().map_err(|error| error.at(&self.path))?;
                if let Some(item) = &frame.item {
                    self.restorer.restore(&dir, &self.path, item, frame.acls)?;
                }
            }
            Event::File(archived) => {
                self.context.report.visit(&archived.path, archived.item.record.kind);
                let made = self.file(&archived);
                self.context.report_failure(&archived.path, made)?;
            }
        }
        Ok(())
    }

    /// Removes the temporary hard links. If the target directory had to be created, it gets the
    /// metadata of the archive's `top`.
    pub fn finish(self, top: Option<&Item>) -> Result<()> {
        debug_assert!(
            self.frames.is_empty() && self.skipped_depth == 0,
            "every directory was left"
        );
        let dir = self.links.top.try_clone().map_err(sys::errno)?;
        drop(self.links);
        // Plan 9's vac invents a read-only top, whose metadata is not worth restoring.
        match top.filter(|top| self.created && top.record.unix) {
            Some(top) => self.restorer.restore(&dir, b"", top, Acls::MaybeStale),
            None => Ok(()),
        }
    }

    fn acls_of_new_files(&self) -> Acls {
        let parent = self.frames.last().unwrap_or(&self.top);
        if parent.has_default_acl { Acls::MaybeStale } else { Acls::Absent }
    }

    /// Fails if `name` is taken in the current directory by a file with another name.
    fn check_spelling(&self, name: &[u8]) -> Result<()> {
        self.frames.last().unwrap_or(&self.top).spellings.check(self.dirs.here(), name)
    }

    fn enter(&mut self, archived: &ArchivedFile) -> Result<()> {
        let here = self.dirs.here();
        let name = &archived.item.record.name[..];
        let origin = match mkdirat(here, name, Mode::S_IRWXU) {
            Ok(()) => DirOrigin::Created,
            Err(Errno::EEXIST) => {
                self.check_spelling(name)?;
                let old = sys::open(here, name, OFlag::O_PATH)?;
                let mode = u32::from(sys::stat(&old, b"")?.stx_mode);
                if Kind::from_mode(mode) != Kind::Directory {
                    unlinkat(here, name, NoRemoveDir)?;
                    mkdirat(here, name, Mode::S_IRWXU)?;
                    DirOrigin::Created
                } else if mode & 0o700 != 0o700 {
                    // An earlier extraction may have left it read-only.
                    let _ =
                        sys::chmod(&sys::proc_path(&old), Mode::from_bits_truncate(mode | 0o700));
                    DirOrigin::MadeWritable
                } else {
                    DirOrigin::Existing
                }
            }
            Err(errno) => return Err(errno.into()),
        };
        self.descend(archived, origin)
    }

    fn descend(&mut self, archived: &ArchivedFile, origin: DirOrigin) -> Result<()> {
        let dir = sys::open(self.dirs.here(), &archived.item.record.name, OFlag::O_DIRECTORY)?;
        let acls = match origin {
            DirOrigin::Created => self.acls_of_new_files(),
            DirOrigin::Existing | DirOrigin::MadeWritable => Acls::MaybeStale,
        };
        let has_default_acl = acls == Acls::MaybeStale && metadata::has_default_acl(&dir);
        self.dirs.push(dir)?;
        let item = (archived.role == Role::Selected || origin != DirOrigin::Existing)
            .then(|| archived.item.clone());
        let path_len = archived.path.len();
        self.frames.push(DirFrame {
            item,
            path_len,
            has_default_acl,
            acls,
            spellings: Spellings::default(),
        });
        Ok(())
    }

    fn file(&mut self, archived: &ArchivedFile) -> Result<()> {
        let record = &archived.item.record;
        let here = self.dirs.here();
        let name = &record.name[..];
        let key = (record.linked && record.nlink > 1).then(|| HardLinkDir::key(archived));
        let cannot_link = |errno| {
            let cause = Error::from(errno);
            self.context
                .report
                .fail(&archived.path, format_args!("cannot keep its hard links: {cause}"));
        };
        if let Some((dir, key)) = self.links.dir.as_ref().zip(key.as_ref()) {
            let link = |to: &[u8]| linkat(dir, key.as_bytes(), here, to, AtFlags::empty());
            match link(name) {
                Ok(()) => return Ok(()),
                Err(Errno::ENOENT) => {}
                Err(Errno::EEXIST) => {
                    self.check_spelling(name)?;
                    link(&self.temp_name)?;
                    let renamed = renameat(here, &self.temp_name[..], here, name);
                    // If both are names of the same file, the rename does nothing and leaves the
                    // temporary one.
                    let _ = unlinkat(here, &self.temp_name[..], NoRemoveDir);
                    return Ok(renamed?);
                }
                Err(errno) => cannot_link(errno),
            }
        }

        // A file that takes more than one write gets its name last, in case we are interrupted.
        let small = archived.item.data().size <= content::CHUNK;
        let (file, naming) = match small.then(|| self.create(name, &archived.item)) {
            None | Some(Err(Error::Errno(Errno::EEXIST))) => {
                self.check_spelling(name)?;
                (self.create(&self.temp_name, &archived.item)?, Naming::Temporary)
            }
            Some(file) => (file?, Naming::Final),
        };
        let mut buffer = std::mem::take(&mut self.buffer);
        let done = self.complete(file, archived, naming, &mut buffer);
        self.buffer = buffer;
        if done.is_err() {
            let made = if naming == Naming::Final { name } else { &self.temp_name };
            let _ = unlinkat(here, made, NoRemoveDir);
            return done;
        }
        if let Some(Err(errno)) = key.map(|key| self.links.keep(&key, here, name)) {
            cannot_link(errno);
        }
        Ok(())
    }

    fn create(&self, name: &[u8], item: &Item) -> Result<File> {
        let here = self.dirs.here();
        let record = &item.record;
        let kind = match record.kind {
            Kind::File | Kind::Directory => {
                return Ok(sys::open(
                    here,
                    name,
                    OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL,
                )?);
            }
            Kind::Symlink => {
                symlinkat(&item.target(self.context.reader.blocks())?[..], here, name)?;
                return Ok(sys::open(here, name, OFlag::O_PATH)?);
            }
            Kind::Fifo => SFlag::S_IFIFO,
            Kind::Socket => SFlag::S_IFSOCK,
            Kind::CharDevice => SFlag::S_IFCHR,
            Kind::BlockDevice => SFlag::S_IFBLK,
        };
        let device = makedev(record.device.0.into(), record.device.1.into());
        mknodat(here, name, kind, Mode::empty(), device)?;
        Ok(sys::open(here, name, OFlag::O_PATH)?)
    }

    fn complete(
        &self,
        file: File,
        archived: &ArchivedFile,
        naming: Naming,
        buffer: &mut Vec<u8>,
    ) -> Result<()> {
        let here = self.dirs.here();
        let item = &archived.item;
        let name = &item.record.name[..];
        if item.record.kind == Kind::File {
            let local = (self.target.diff && naming == Naming::Temporary)
                .then(|| open_plain(here, name))
                .flatten();
            content::to_file(self.context, &item.data(), &file, local.as_ref(), buffer)?;
        }
        self.restorer.restore(&file, &archived.path, item, self.acls_of_new_files())?;
        // Some file systems report a full disk only on close.
        nix::unistd::close(file)?;
        if naming == Naming::Temporary {
            renameat(here, &self.temp_name[..], here, name)?;
        }
        Ok(())
    }
}

fn open_plain(dir: BorrowedFd, name: &[u8]) -> Option<File> {
    let plain = Kind::from_mode(sys::stat(dir, name).ok()?.stx_mode.into()) == Kind::File;
    plain.then(|| sys::open(dir, name, OFlag::O_NONBLOCK).ok())?
}

/// A temporary directory with one extra name for each hard-linked file. A file's later names are
/// linked from there. That needs no table in memory, and no access to directories that are
/// finished.
struct HardLinkDir {
    top: File,
    name: String,
    dir: Option<File>,
}

impl HardLinkDir {
    /// The file's name in that directory. It depends on the content too, so that different files
    /// stay different even if an archive gives them one qid.
    fn key(archived: &ArchivedFile) -> String {
        let item = &archived.item;
        let identity = archived.identity.to_be_bytes();
        let all = [&identity[..], &item.data().encode(), &[item.record.kind as u8]].concat();
        format!("{:032x}", xxh3_128(&all))
    }

    fn keep(&mut self, key: &str, here: BorrowedFd, name: &[u8]) -> Result<(), Errno> {
        let dir = match self.dir.take() {
            Some(dir) => dir,
            None => {
                mkdirat(&self.top, &self.name[..], Mode::S_IRWXU)?;
                sys::open(self.top.as_fd(), self.name.as_bytes(), OFlag::O_DIRECTORY)?
            }
        };
        match linkat(here, name, &*self.dir.insert(dir), key.as_bytes(), AtFlags::empty()) {
            Err(Errno::EEXIST) => Ok(()),
            other => other,
        }
    }
}

impl Drop for HardLinkDir {
    fn drop(&mut self) {
        let Some(dir) = &self.dir else { return };
        for name in sys::read_dir(dir).into_iter().flatten().map_while(Result::ok) {
            let _ = unlinkat(dir, &name[..], NoRemoveDir);
        }
        let _ = unlinkat(&self.top, &self.name[..], RemoveDir);
    }
}
