//! Creating the files.
//!
//! Every call names one file in an open directory and follows no link, and no existing file is ever
//! opened for writing: so nothing outside the target changes. A file that exists is replaced by a
//! rename, once the new one is whole. A file that fails is removed.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno as Raw;
use xxhash_rust::xxh3::xxh3_128;

use super::metadata::{self, Dresser};
use super::walk::{Event, Found};
use super::{Context, Target, content};
use crate::error::{Error, Result};
use crate::format::{Item, Kind};
use crate::host::sys::{self, Descent};

struct Level {
    /// What the directory is to become when it is left. None leaves it as it is.
    item: Option<Item>,
    path_len: usize,
    hands_down_acls: bool,
    /// It existed, or its parent hands down ACLs.
    stale_acls: bool,
}

pub(super) struct Extract<'a> {
    context: Context<'a>,
    dresser: Dresser<'a>,
    target: &'a Target,
    top: Level,
    created: bool,
    dirs: Descent,
    levels: Vec<Level>,
    /// The path of the directory that was entered last.
    path: Vec<u8>,
    /// How deep the walk is inside a directory that could not be made.
    skipping: usize,
    links: Links,
    /// The name of a file that is not whole yet.
    draft: Vec<u8>,
    buffer: Vec<u8>,
}

impl<'a> Extract<'a> {
    pub fn new(context: Context<'a>, target: &'a Target) -> Result<Extract<'a>> {
        let created = !target.dir.exists();
        let failed =
            |e| ventistore::Error::io(format!("cannot extract into {}", target.dir.display()), e);
        let dir = std::fs::create_dir_all(&target.dir).and_then(|()| File::open(&target.dir));
        let dir = dir.map_err(failed)?;
        let hands_down_acls = metadata::hands_down_acls(&dir);
        let draft = format!(".unvac-{:016x}", fastrand::u64(..));
        let links = Links {
            top: dir.try_clone().map_err(failed)?,
            name: format!("{draft}-links"),
            dir: None,
        };
        Ok(Extract {
            context,
            dresser: Dresser {
                context,
                root: nix::unistd::geteuid().is_root(),
                times: target.times,
            },
            target,
            top: Level { item: None, path_len: 0, hands_down_acls, stale_acls: true },
            created,
            dirs: Descent::new(dir),
            levels: Vec::new(),
            path: Vec::new(),
            skipping: 0,
            links,
            draft: draft.into_bytes(),
            buffer: Vec::new(),
        })
    }

    pub fn take(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Enter(_) if self.skipping > 0 => self.skipping += 1,
            Event::Leave if self.skipping > 0 => self.skipping -= 1,
            _ if self.skipping > 0 => {}
            Event::Enter(found) => {
                self.context.report.visit(&found.path, Kind::Directory);
                let entered = self.enter(&found);
                self.skipping = usize::from(self.context.attempt(&found.path, entered)?.is_none());
                if self.skipping == 0 {
                    self.path = found.path;
                }
            }
            Event::Leave => {
                let Some(level) = self.levels.pop() else { return Ok(()) };
                self.path.truncate(level.path_len);
                let dir = self.dirs.pop().map_err(|error| error.at(&self.path))?;
                if let Some(item) = &level.item {
                    self.dresser.dress(&dir, &self.path, item, level.stale_acls)?;
                }
            }
            Event::File(found) => {
                self.context.report.visit(&found.path, found.item.record.kind);
                let made = self.file(&found);
                self.context.attempt(&found.path, made)?;
            }
        }
        Ok(())
    }

    /// A target that had to be created becomes like the archive's `top`.
    pub fn finish(self, top: Option<&Item>) -> Result<()> {
        let dir = self.links.top.try_clone().map_err(sys::errno)?;
        drop(self.links);
        // Plan 9 makes up a read-only top.
        match top.filter(|top| self.created && top.record.unix) {
            Some(top) => self.dresser.dress(&dir, b"", top, true),
            None => Ok(()),
        }
    }

    fn hands_down_acls(&self) -> bool {
        self.levels.last().unwrap_or(&self.top).hands_down_acls
    }

    fn enter(&mut self, found: &Found) -> Result<()> {
        let here = self.dirs.here();
        let name = &found.item.record.name[..];
        let existed = match rustix::fs::mkdirat(here, name, Mode::RWXU) {
            Ok(()) => false,
            Err(Raw::EXIST) => {
                let old = sys::open(here, name, OFlags::PATH)?;
                let mode = u32::from(sys::stat(&old, b"")?.stx_mode);
                let is_dir = Kind::from_mode(mode) == Kind::Directory;
                if !is_dir {
                    rustix::fs::unlinkat(here, name, AtFlags::empty())?;
                    rustix::fs::mkdirat(here, name, Mode::RWXU)?;
                } else if mode & 0o700 != 0o700 {
                    // An earlier extraction may have left it read-only.
                    let _ =
                        rustix::fs::chmod(sys::proc_path(&old), Mode::from_raw_mode(mode | 0o700));
                    return self.descend(found, true, true);
                }
                is_dir
            }
            Err(errno) => return Err(errno.into()),
        };
        self.descend(found, existed, found.wanted || !existed)
    }

    fn descend(&mut self, found: &Found, existed: bool, dress: bool) -> Result<()> {
        let dir = sys::open(self.dirs.here(), &found.item.record.name, OFlags::DIRECTORY)?;
        let stale_acls = existed || self.hands_down_acls();
        let hands_down_acls = stale_acls && metadata::hands_down_acls(&dir);
        self.dirs.push(dir)?;
        let item = dress.then(|| found.item.clone());
        let path_len = found.path.len();
        self.levels.push(Level { item, path_len, hands_down_acls, stale_acls });
        Ok(())
    }

    fn file(&mut self, found: &Found) -> Result<()> {
        let record = &found.item.record;
        let here = self.dirs.here();
        let name = &record.name[..];
        let key = (record.linked && record.nlink > 1).then(|| Links::key(found));
        let cannot_link = |errno| {
            let cause = Error::from(errno);
            self.context
                .report
                .fail(&found.path, format_args!("cannot keep its hard links: {cause}"));
        };
        if let Some((dir, key)) = self.links.dir.as_ref().zip(key.as_ref()) {
            let link = |to: &[u8]| rustix::fs::linkat(dir, key, here, to, AtFlags::empty());
            match link(name) {
                Ok(()) => return Ok(()),
                Err(Raw::NOENT) => {}
                Err(Raw::EXIST) => {
                    link(&self.draft)?;
                    let renamed = rustix::fs::renameat(here, &self.draft[..], here, name);
                    // Renaming one name of a file over another leaves both.
                    let _ = rustix::fs::unlinkat(here, &self.draft[..], AtFlags::empty());
                    return Ok(renamed?);
                }
                Err(errno) => cannot_link(errno),
            }
        }

        // A file that takes more than one write gets its name last, in case we are interrupted.
        let direct =
            (found.item.data().size <= content::CHUNK).then(|| self.create(name, &found.item));
        let (file, made) = match direct {
            None | Some(Err(Error::Errno(nix::errno::Errno::EEXIST))) => {
                (self.create(&self.draft, &found.item)?, &self.draft[..])
            }
            Some(file) => (file?, name),
        };
        let mut buffer = std::mem::take(&mut self.buffer);
        let done = self.complete(file, found, made != name, &mut buffer);
        self.buffer = buffer;
        if done.is_err() {
            let _ = rustix::fs::unlinkat(here, made, AtFlags::empty());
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
                return Ok(sys::open(here, name, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?);
            }
            Kind::Symlink => {
                rustix::fs::symlinkat(item.target(self.context.reader.blocks())?, here, name)?;
                return Ok(sys::open(here, name, OFlags::PATH)?);
            }
            Kind::Fifo => FileType::Fifo,
            Kind::Socket => FileType::Socket,
            Kind::CharDevice => FileType::CharacterDevice,
            Kind::BlockDevice => FileType::BlockDevice,
        };
        let device = rustix::fs::makedev(record.device.0, record.device.1);
        rustix::fs::mknodat(here, name, kind, Mode::empty(), device)?;
        Ok(sys::open(here, name, OFlags::PATH)?)
    }

    fn complete(
        &self,
        file: File,
        found: &Found,
        is_draft: bool,
        buffer: &mut Vec<u8>,
    ) -> Result<()> {
        let here = self.dirs.here();
        let item = &found.item;
        let name = &item.record.name[..];
        if item.record.kind == Kind::File {
            let local = (self.target.diff && is_draft).then(|| open_plain(here, name)).flatten();
            content::to_file(self.context, &item.data(), (&file, local.as_ref()), buffer)?;
        }
        self.dresser.dress(&file, &found.path, item, self.hands_down_acls())?;
        // Some file systems say only now that they are full.
        nix::unistd::close(file)?;
        if is_draft {
            rustix::fs::renameat(here, &self.draft[..], here, name)?;
        }
        Ok(())
    }
}

fn open_plain(dir: BorrowedFd, name: &[u8]) -> Option<File> {
    let plain = Kind::from_mode(sys::stat(dir, name).ok()?.stx_mode.into()) == Kind::File;
    plain.then(|| sys::open(dir, name, OFlags::NONBLOCK).ok())?
}

/// One more name for each hard-linked file, in a directory that lasts until the end. Later names are
/// linked from there, which takes no memory and no way back into finished directories.
struct Links {
    top: File,
    name: String,
    dir: Option<File>,
}

impl Links {
    /// An archive may give one qid to different files, which then stay different.
    fn key(found: &Found) -> String {
        let item = &found.item;
        let identity = found.identity.to_be_bytes();
        let all = [&identity[..], &item.data().encode(), &[item.record.kind as u8]].concat();
        format!("{:032x}", xxh3_128(&all))
    }

    fn keep(&mut self, key: &str, here: BorrowedFd, name: &[u8]) -> Result<(), Raw> {
        let dir = match self.dir.take() {
            Some(dir) => dir,
            None => {
                rustix::fs::mkdirat(&self.top, &self.name, Mode::RWXU)?;
                sys::open(self.top.as_fd(), self.name.as_bytes(), OFlags::DIRECTORY)?
            }
        };
        match rustix::fs::linkat(here, name, &*self.dir.insert(dir), key, AtFlags::empty()) {
            Err(Raw::EXIST) => Ok(()),
            other => other,
        }
    }
}

impl Drop for Links {
    fn drop(&mut self) {
        let Some(dir) = &self.dir else { return };
        for entry in rustix::fs::Dir::read_from(dir).into_iter().flatten().map_while(Result::ok) {
            let _ = rustix::fs::unlinkat(dir, entry.file_name(), AtFlags::empty());
        }
        let _ = rustix::fs::unlinkat(&self.top, &self.name, AtFlags::REMOVEDIR);
    }
}
