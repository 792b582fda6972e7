//! Translates FUSE requests into calls on a [`Volume`], and nothing else.
//!
//! Locks, `copy_file_range` and permission checks are left to the kernel, which does them itself for
//! a file system that declines.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation,
    INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr,
    ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::attrs::{self, TRUST, attr};
use super::dispatch::{Dispatch, Outcome};
use super::handles::Handles;
use super::replies::{DOTS, attributes, bytes, done, entry, fill, sized, written};
use crate::format::Kind;
use crate::format::record::MAX_NAME;
use crate::volume::{Ino, NewFile, Rename, SetAttr, Stat, Volume, XattrChange};

const MAX_TRANSFER: u32 = 1 << 20;
/// Larger reads are the kernel's read-ahead, and are served side by side.
const SMALL_READ: u32 = 128 << 10;
/// The size of a listing's entry with a short name.
const LISTED_SIZE: usize = 160;

pub(super) struct Fuse<V> {
    pub(super) dispatch: Dispatch<V>,
    pub(super) handles: Arc<Handles>,
    /// Whether the kernel itself refuses to open files for writing.
    pub(super) read_only: bool,
    pub(super) capabilities: InitFlags,
}

fn new_file(kind: Kind, mode: u32, umask: u32, owner: Owner) -> NewFile {
    let perm = (mode & 0o7777) as u16;
    let umask = (umask & 0o777) as u16;
    NewFile { kind, perm, umask, uid: owner.uid, gid: owner.gid, ..NewFile::default() }
}

/// Whether the caller of a request may keep a file's setgid bit.
fn keeps_setgid(request: (u32, u32, u32), gid: u32) -> bool {
    let (uid, own_gid, pid) = request;
    let status = || std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let member = |groups: &str| groups.split_whitespace().any(|group| group.parse() == Ok(gid));
    uid == 0
        || own_gid == gid
        || status().lines().filter_map(|l| l.strip_prefix("Groups:")).any(member)
}

impl<V: Volume> Fuse<V> {
    fn make(&self, dir: INodeNo, name: &OsStr, new: NewFile, reply: ReplyEntry) {
        let dir = Ino(dir.0);
        let name = name.as_bytes().to_vec();
        self.dispatch.serve(dir, move |v| v.create(dir, &name, &new), entry(reply));
    }

    fn remove(&self, dir: INodeNo, name: &OsStr, is_dir: bool, reply: ReplyEmpty) {
        let dir = Ino(dir.0);
        let name = name.as_bytes().to_vec();
        self.dispatch.serve(dir, move |v| v.remove(dir, &name, is_dir), done(reply));
    }

    /// Whether the kernel is Linux 6.12 or later. Earlier ones may leave the rest of a file's last page
    /// unzeroed when they are handed its content.
    fn takes_content(&self) -> bool {
        self.capabilities.contains(InitFlags::FUSE_ALLOW_IDMAP)
    }

    fn opened(&self, flags: i32, reply: ReplyCreate) -> impl FnOnce(&V, Outcome<Stat>) + use<V> {
        let handles = self.handles.clone();
        move |_, outcome| match outcome {
            Ok(stat) => {
                let (handle, _) = handles.open(stat.ino, flags);
                reply.created(
                    &TRUST,
                    &attr(&stat),
                    Generation(0),
                    handle,
                    FopenFlags::FOPEN_KEEP_CACHE,
                );
            }
            Err(errno) => reply.error(errno),
        }
    }
}

impl<V: Volume> Filesystem for Fuse<V> {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let needed =
            InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_POSIX_ACL | InitFlags::FUSE_DONT_MASK;
        let wanted = InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_ASYNC_DIO;
        self.capabilities = config.capabilities();
        config.add_capabilities(needed | wanted & self.capabilities).map_err(|missing| {
            std::io::Error::other(format!(
                "this kernel's FUSE lacks {missing:?}; Linux 5.11 has all"
            ))
        })?;
        // These fail only for values out of range. With no limit on background requests, they stay in
        // order with all others, which `Mappings::flush` relies on.
        let _ = config.set_max_write(MAX_TRANSFER);
        let _ = config.set_max_background(u16::MAX);
        Ok(())
    }

    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let dir = Ino(dir.0);
        let name = name.as_bytes().to_vec();
        // Inode 0 says that the name is absent, and lets the kernel remember that.
        self.dispatch.serve(
            dir,
            move |v| Ok(v.lookup(dir, &name)?.unwrap_or_default()),
            entry(reply),
        );
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.handles.preload.forget(Ino(ino.0));
        ventistore::nowait::scope(|| self.dispatch.volume.forget(Ino(ino.0), lookups));
        self.dispatch.linger_on();
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let ino = Ino(ino.0);
        self.dispatch.serve(ino, move |v| v.stat(ino), attributes(reply));
    }

    fn statx(
        &self,
        _: &Request,
        _: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: fuser::StatxMask,
        reply: fuser::ReplyStatx,
    ) {
        reply.error(Errno::ENOSYS);
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let ino = Ino(ino.0);
        let perm = mode.map(|mode| (mode & 0o7777) as u16);
        let atime = atime.map(attrs::when);
        let mtime = mtime.map(attrs::when);
        let change = SetAttr { perm, uid, gid, size, atime, mtime, drop_privileges };
        let resizing = size.map(|_| self.handles.clone());
        resizing.iter().for_each(|handles| _ = handles.preload.enter(ino));
        let answer = move |volume: &V, outcome| {
            resizing.iter().for_each(|handles| handles.preload.leave(ino));
            attributes(reply)(volume, outcome);
        };
        self.dispatch.serve(ino, move |v| v.change(ino, &change), answer);
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let ino = Ino(ino.0);
        self.dispatch.serve(ino, move |v| v.read_link(ino), bytes(reply));
    }

    fn mknod(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = new_file(Kind::from_mode(mode), mode, umask, owner);
        self.make(dir, name, NewFile { device: attrs::device(rdev), ..new }, reply);
    }

    fn mkdir(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(dir, name, new_file(Kind::Directory, mode, umask, owner), reply);
    }

    fn symlink(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let target = target.as_os_str().as_bytes().to_vec();
        self.make(dir, name, NewFile { target, ..new_file(Kind::Symlink, 0o777, 0, owner) }, reply);
    }

    fn create(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let dir = Ino(dir.0);
        let name = name.as_bytes().to_vec();
        let new = new_file(Kind::File, mode, umask, owner);
        self.dispatch.serve(dir, move |v| v.create(dir, &name, &new), self.opened(flags, reply));
    }

    fn tmpfile(
        &self,
        _: &Request,
        dir: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let dir = Ino(dir.0);
        let new = new_file(Kind::File, mode, umask, owner);
        // The kernel takes one from the count of links that it is told.
        let call = move |v: &V| Ok(Stat { nlink: 1, ..v.create_unnamed(dir, &new)? });
        self.dispatch.serve(dir, call, self.opened(flags, reply));
    }

    fn unlink(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(dir, name, false, reply);
    }

    fn rmdir(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(dir, name, true, reply);
    }

    fn rename(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        new_dir: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let how = match flags.bits() {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let dir = Ino(dir.0);
        let name = name.as_bytes().to_vec();
        let new_dir = Ino(new_dir.0);
        let new_name = new_name.as_bytes().to_vec();
        self.dispatch.serve(
            dir,
            move |v| v.rename((dir, &name), (new_dir, &new_name), how),
            done(reply),
        );
    }

    fn link(&self, _: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let ino = Ino(ino.0);
        let dir = Ino(dir.0);
        let name = name.as_bytes().to_vec();
        self.dispatch.serve(ino, move |v| v.link(ino, dir, &name), entry(reply));
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.read_only && self.capabilities.contains(InitFlags::FUSE_NO_OPEN_SUPPORT) {
            return reply.error(Errno::ENOSYS);
        }
        let ino = Ino(ino.0);
        let volume = &*self.dispatch.volume;
        if flags.0 & libc::O_ACCMODE != libc::O_RDONLY
            && let Err(error) = volume.writable(ino)
        {
            return reply.error(Errno::from_i32(error.errno() as i32));
        }
        let (handle, wanted) = self.handles.open(ino, flags.0);
        if wanted && self.takes_content() {
            self.handles.hand_over(volume, ino);
        }
        reply.opened(handle, FopenFlags::FOPEN_KEEP_CACHE);
        self.dispatch.linger();
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.handles.close(Ino(ino.0), handle);
        reply.ok();
        self.dispatch.linger();
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let ino = Ino(ino.0);
        let call = move |v: &V| v.read(ino, offset, len as usize);
        if len <= SMALL_READ {
            self.dispatch.serve(ino, call, bytes(reply));
        } else {
            self.dispatch.later(ino, call, bytes(reply));
        }
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let ino = Ino(ino.0);
        let len = data.len();
        let handles = self.handles.clone();
        let mapped = how.contains(WriteFlags::FUSE_WRITE_CACHE);
        if mapped {
            handles.mappings.page_written();
        }
        let write = move |volume: &V, data: &[u8]| {
            if how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                handles.drop_privileges(volume, ino)?;
            }
            volume.write(ino, offset, data)
        };
        if let Some(outcome) = self.dispatch.try_now(ino, |v| write(v, data)) {
            written(reply, len, outcome);
            return self.dispatch.linger();
        }
        if mapped {
            self.handles.mappings.pages_deferred();
        }
        let data = data.to_vec();
        let mappings = self.handles.mappings.clone();
        self.dispatch.later(
            ino,
            move |v| write(v, &data),
            move |_, outcome| {
                if mapped {
                    mappings.pages_done();
                }
                written(reply, len, outcome);
            },
        );
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.dispatch.later(Ino(ino.0), V::sync, done(reply));
    }

    fn fsyncdir(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.dispatch.later(Ino(ino.0), V::sync, done(reply));
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.capabilities.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT) {
            return reply.error(Errno::ENOSYS);
        }
        reply.opened(FileHandle(0), FopenFlags::empty());
    }

    fn readdirplus(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        from: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let dir = Ino(dir.0);
        let max = reply.remaining_capacity() / LISTED_SIZE + 1;
        let call = move |v: &V| v.list(dir, from.saturating_sub(DOTS), max);
        self.dispatch.serve(dir, call, move |volume, outcome| match outcome {
            Ok(page) => {
                fill(volume, dir, from, page, &mut reply);
                reply.ok();
            }
            Err(errno) => reply.error(errno),
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let crate::volume::Space { block_size, blocks, free } = self.dispatch.volume.space();
        // There is no table of inodes: a block holds the records of about this many empty files.
        let files = u64::from(block_size) / 256;
        reply.statfs(
            blocks,
            free,
            free,
            blocks * files,
            free * files,
            block_size,
            MAX_NAME as u32,
            block_size,
        );
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let ino = Ino(ino.0);
        let name = name.as_bytes().to_vec();
        let call =
            move |v: &V| Ok(v.xattrs(ino)?.0.remove(&name).ok_or(crate::error::Errno::ENODATA)?);
        self.dispatch.serve(ino, call, sized(reply, room));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let ino = Ino(ino.0);
        let root = request.uid() == Some(0);
        let call = move |v: &V| {
            let mut all = v.xattrs(ino)?;
            all.0.retain(|name, _| root || !name.starts_with(b"trusted."));
            Ok(all.list())
        };
        self.dispatch.serve(ino, call, sized(reply, room));
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let ino = Ino(ino.0);
        let name = name.as_bytes().to_vec();
        let value = value.to_vec();
        let caller =
            (request.uid().unwrap_or(u32::MAX), request.gid().unwrap_or(u32::MAX), request.pid());
        let call = move |v: &V| {
            let change = match flags {
                libc::XATTR_CREATE => XattrChange::Create(&value),
                libc::XATTR_REPLACE => XattrChange::Replace(&value),
                _ => XattrChange::Set(&value),
            };
            let stat = v.stat(ino)?;
            v.change_xattr(
                ino,
                &name,
                change,
                stat.perm & 0o2000 == 0 || keeps_setgid(caller, stat.gid),
            )
        };
        self.dispatch.serve(ino, call, done(reply));
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let ino = Ino(ino.0);
        let name = name.as_bytes().to_vec();
        self.dispatch.serve(
            ino,
            move |v| v.change_xattr(ino, &name, XattrChange::Remove, true),
            done(reply),
        );
    }

    fn fallocate(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let zeroing = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
        if mode & !(zeroing | libc::FALLOC_FL_KEEP_SIZE) != 0 {
            return reply.error(Errno::ENOTSUP);
        }
        let ino = Ino(ino.0);
        let zero = mode & zeroing != 0;
        let extend = mode & libc::FALLOC_FL_KEEP_SIZE == 0;
        let call = move |v: &V| v.allocate(ino, offset..offset.saturating_add(len), zero, extend);
        self.dispatch.serve(ino, call, done(reply));
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let ino = Ino(ino.0);
        let hole = whence == libc::SEEK_HOLE;
        self.dispatch.serve(
            ino,
            move |v| v.seek(ino, offset as u64, hole),
            |_, outcome| match outcome {
                Ok(found) => reply.offset(found as i64),
                Err(errno) => reply.error(errno),
            },
        );
    }

    /// Many programs ask of each file that they open whether it is a terminal.
    fn ioctl(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: fuser::IoctlFlags,
        _: u32,
        _: &[u8],
        _: u32,
        reply: fuser::ReplyIoctl,
    ) {
        reply.error(Errno::ENOTTY);
        self.dispatch.linger();
    }

    fn copy_file_range(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        _: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        reply.error(Errno::ENOSYS);
    }
}
