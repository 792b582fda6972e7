//! Giving a file its owner, attributes, permissions and times, in the order in which none undoes another.

use std::fs::File;

use rustix::fs::{AtFlags, CWD, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno as Raw;

use super::Context;
use crate::error::{Error, Result};
use crate::format::{Item, Kind, Record, Time};
use crate::host::sys;
use crate::text::escape;

const ACCESS_ACL: &str = "system.posix_acl_access";
const DEFAULT_ACL: &str = "system.posix_acl_default";

/// Whether new files in `dir` get an ACL from it.
pub(super) fn hands_down_acls(dir: &File) -> bool {
    rustix::fs::fgetxattr(dir, DEFAULT_ACL, &mut [0u8; 0][..]).is_ok()
}

#[derive(Clone, Copy)]
pub(super) struct Dresser<'a> {
    pub context: Context<'a>,
    pub root: bool,
    pub times: bool,
}

impl Dresser<'_> {
    /// `file` is open with `O_PATH` unless it is a plain file or a directory. `stale_acls` says that
    /// it may have ACLs that are not the archive's. What fails is reported, and the rest still done.
    pub fn dress(&self, file: &File, path: &[u8], item: &Item, stale_acls: bool) -> Result<()> {
        let record = &item.record;
        let special = !matches!(record.kind, Kind::File | Kind::Directory);
        let by_path = special.then(|| sys::proc_path(file));
        let check = |what: &str, outcome: Result<(), Raw>| {
            let failed =
                |errno| Error::invalid(format!("cannot set {what}: {}", Error::from(errno)));
            self.context.attempt(path, outcome.map_err(failed)).map(drop)
        };

        let (lost_bits, chowned) = self.set_owner(file, record);
        check("its owner", chowned)?;
        for name in [ACCESS_ACL, DEFAULT_ACL].into_iter().filter(|_| stale_acls) {
            // It fails where there is none.
            let _ = match &by_path {
                Some(path) => rustix::fs::removexattr(path, name),
                None => rustix::fs::fremovexattr(file, name),
            };
        }
        let xattrs = self.context.attempt(path, item.xattrs(self.context.reader.blocks()))?;
        // `user.` comes before `system.`, whose ACL may take away the right to set it.
        for (name, value) in xattrs.unwrap_or_default().0.iter().rev() {
            let set = match &by_path {
                Some(path) => rustix::fs::setxattr(path, &name[..], value, XattrFlags::empty()),
                None => rustix::fs::fsetxattr(file, &name[..], value, XattrFlags::empty()),
            };
            check(&format!("the attribute {}", escape(name)), set)?;
        }
        let mode = Mode::from_raw_mode((record.perm & !lost_bits).into());
        match &by_path {
            _ if record.kind == Kind::Symlink => {}
            Some(path) => check("its permissions", rustix::fs::chmod(path, mode))?,
            None => check("its permissions", rustix::fs::fchmod(file, mode))?,
        }
        let spec = |time: Time| Timespec { tv_sec: time.secs, tv_nsec: time.nanos.into() };
        let times =
            Timestamps { last_access: spec(record.atime), last_modification: spec(record.mtime) };
        match &by_path {
            _ if !self.times => Ok(()),
            Some(path) => {
                check("its times", rustix::fs::utimensat(CWD, path, &times, AtFlags::empty()))
            }
            None => check("its times", rustix::fs::futimens(file, &times)),
        }
    }

    /// Only root is expected to succeed. Also returns the setuid and setgid bits that must go, because
    /// they would give the rights of someone other than the archive says.
    fn set_owner(&self, file: &File, record: &Record) -> (u16, Result<(), Raw>) {
        // The largest number means "leave it as it is".
        let uid = (record.uid != u32::MAX).then(|| Uid::from_raw(record.uid));
        let gid = (record.gid != u32::MAX).then(|| Gid::from_raw(record.gid));
        let chown = |uid, gid| rustix::fs::chownat(file, c"", uid, gid, AtFlags::EMPTY_PATH);
        let both = chown(uid, gid);
        let (has_user, has_group) = match both {
            Ok(()) => (uid.is_some(), gid.is_some()),
            Err(_) => (
                chown(uid, None).is_ok() && uid.is_some(),
                chown(None, gid).is_ok() && gid.is_some(),
            ),
        };
        let lost = if has_user { 0 } else { 0o4000 } | if has_group { 0 } else { 0o2000 };
        (if record.is_dir() { 0 } else { lost }, if self.root { both } else { Ok(()) })
    }
}
