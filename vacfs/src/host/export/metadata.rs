//! Restores a file's owner, extended attributes, permissions and times. In that order, no step
//! undoes an earlier one.

use std::fs::File;

use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::sys::stat::{Mode, UtimensatFlags, fchmod, futimens, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::{Gid, Uid, fchownat};

use super::ExportContext;
use crate::error::{Errno, Error, Result};
use crate::format::{Item, Kind, Record};
use crate::host::sys;
use crate::text::escape;

const ACCESS_ACL: &str = "system.posix_acl_access";
const DEFAULT_ACL: &str = "system.posix_acl_default";

/// Whether new files in `dir` get an ACL from it.
pub(super) fn has_default_acl(dir: &File) -> bool {
    sys::has_xattr(dir, DEFAULT_ACL)
}

/// The ACLs that a file has before its metadata is restored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Acls {
    Absent,
    /// It may have some that are not the archive's: it existed, or its parent has a default ACL.
    MaybeStale,
}

#[derive(Clone, Copy)]
pub(super) struct MetadataRestorer<'a> {
    pub context: ExportContext<'a>,
    pub is_root: bool,
    pub times: bool,
}

impl MetadataRestorer<'_> {
    /// Gives `file` the metadata of `item`. The file is open with `O_PATH` unless it is a plain
    /// file or a directory. A step that fails is reported, and the other steps are still done.
    pub fn restore(&self, file: &File, path: &[u8], item: &Item, acls: Acls) -> Result<()> {
        let record = &item.record;
        let by_path = sys::path_if_special(file, record.kind);
        let check = |what: &str, outcome: Result<(), Errno>| {
            let failed =
                |errno| Error::invalid(format!("cannot set {what}: {}", Error::from(errno)));
            self.context.report_failure(path, outcome.map_err(failed)).map(drop)
        };

        let (lost_bits, chowned) = self.set_owner(file, record);
        check("its owner", chowned)?;
        for name in [ACCESS_ACL, DEFAULT_ACL].into_iter().filter(|_| acls == Acls::MaybeStale) {
            // This fails if the file has no such ACL, which is fine.
            let _ = sys::remove_xattr(file, record.kind, name);
        }
        let xattrs =
            self.context.report_failure(path, item.xattrs(self.context.reader.blocks()))?;
        // In reverse order `user.` comes before `system.`, whose ACL may take away the right to set
        // attributes.
        for (name, value) in xattrs.unwrap_or_default().0.iter().rev() {
            let set = sys::set_xattr(file, record.kind, name, value);
            check(&format!("the attribute {}", escape(name)), set)?;
        }
        let mode = Mode::from_bits_truncate((record.perm & !lost_bits).into());
        match &by_path {
            _ if record.kind == Kind::Symlink => {}
            Some(path) => check("its permissions", sys::chmod(path, mode))?,
            None => check("its permissions", fchmod(file, mode))?,
        }
        let [atime, mtime] =
            [record.atime, record.mtime].map(|time| TimeSpec::new(time.secs, time.nanos.into()));
        match &by_path {
            _ if !self.times => Ok(()),
            Some(path) => check(
                "its times",
                utimensat(AT_FDCWD, &path[..], &atime, &mtime, UtimensatFlags::FollowSymlink),
            ),
            None => check("its times", futimens(file, &atime, &mtime)),
        }
    }

    /// Sets the owner and the group. A failure counts as an error only for root.
    ///
    /// Also returns the setuid and setgid bits that must be cleared, because the owner or group
    /// could not be set and they would grant someone else's rights.
    fn set_owner(&self, file: &File, record: &Record) -> (u16, Result<(), Errno>) {
        // The largest number means "leave it as it is".
        let uid = (record.uid != u32::MAX).then(|| Uid::from_raw(record.uid));
        let gid = (record.gid != u32::MAX).then(|| Gid::from_raw(record.gid));
        let chown = |uid, gid| fchownat(file, c"", uid, gid, AtFlags::AT_EMPTY_PATH);
        let both = chown(uid, gid);
        let (has_user, has_group) = match both {
            Ok(()) => (uid.is_some(), gid.is_some()),
            Err(_) => (
                chown(uid, None).is_ok() && uid.is_some(),
                chown(None, gid).is_ok() && gid.is_some(),
            ),
        };
        let lost = if has_user { 0 } else { 0o4000 } | if has_group { 0 } else { 0o2000 };
        (if record.is_dir() { 0 } else { lost }, if self.is_root { both } else { Ok(()) })
    }
}
