//! Changing a file's owner, permissions, times and extended attributes.

use vacfs::format::record::part;
use vacfs::format::{Item, Xattrs};
use vacfs::volume::{Ino, SetAttr, SetTime, Stat, XattrChange};

use super::Live;
use super::acl::{ACCESS, Acl};
use super::edit::Edit;
use crate::cow::DiskWriter;
use crate::disk::Priority;
use crate::error::{Errno, Result};

/// Linux's limits on one value, and on the list of a file's names.
const MAX_XATTR: usize = 64 << 10;

impl Live {
    /// Applies all of `change` but the size.
    pub fn change(&mut self, ino: Ino, change: &SetAttr) -> Result<Stat> {
        let mut item = self.changeable(ino, Priority::Metadata)?;
        let now = self.now();
        let record = &mut item.record;
        record.perm &= !change.clear_perm;
        if change.uid.is_some() || change.gid.is_some() {
            record.set_owner(change.uid.unwrap_or(record.uid), change.gid.unwrap_or(record.gid));
        }
        for (time, when) in [(&mut record.atime, change.atime), (&mut record.mtime, change.mtime)] {
            match when {
                Some(SetTime::Now) => *time = now,
                Some(SetTime::At(given)) => *time = given,
                None => {}
            }
        }
        let mut xattrs = None;
        if let Some(perm) = change.perm {
            record.perm = perm;
            let mut all = item.xattrs(&*self.source)?;
            if let Some(stored) = all.0.get_mut(ACCESS) {
                let mut acl = Acl::decode(stored)?;
                acl.set_perm(perm);
                *stored = acl.encode();
                xattrs = Some(all);
            }
        }
        self.store(ino, item, xattrs.as_ref(), Priority::Metadata)
    }

    pub fn change_xattr(
        &mut self,
        ino: Ino,
        name: &[u8],
        change: XattrChange,
        keep_setgid: bool,
    ) -> Result<()> {
        let priority =
            if change == XattrChange::Remove { Priority::Metadata } else { Priority::Write };
        let mut all = self.item(ino)?.xattrs(&*self.source)?;
        let value = match (change, all.0.remove(name)) {
            (XattrChange::Create(_), Some(_)) => return Err(Errno::EEXIST.into()),
            (XattrChange::Remove, None) if name.starts_with(b"system.posix_acl_") => return Ok(()),
            (XattrChange::Replace(_) | XattrChange::Remove, None) => {
                return Err(Errno::ENODATA.into());
            }
            (XattrChange::Remove, Some(_)) => None,
            (
                XattrChange::Set(value) | XattrChange::Create(value) | XattrChange::Replace(value),
                _,
            ) => Some(value),
        };
        let namespaces: [&[u8]; 4] = [b"user.", b"trusted.", b"security.", b"system.posix_acl_"];
        if value.is_some() && !namespaces.iter().any(|space| name.starts_with(space)) {
            return Err(Errno::EOPNOTSUPP.into());
        }
        if name.len() > 255 || value.is_some_and(|value| value.len() > MAX_XATTR) {
            return Err(Errno::E2BIG.into());
        }
        all.0.extend(value.map(|value| (name.to_vec(), value.to_vec())));
        if all.list().len() > MAX_XATTR {
            return Err(Errno::ENOSPC.into());
        }
        let mut item = self.changeable(ino, priority)?;
        if let Some(value) = value.filter(|_| name == ACCESS) {
            let mut acl = Acl::decode(value)?;
            let special = item.record.perm & if keep_setgid { 0o7000 } else { 0o5000 };
            item.record.perm = special | acl.perm();
            if acl.is_trivial() {
                all.0.remove(ACCESS);
            }
        }
        self.store(ino, item, Some(&all), priority).map(drop)
    }

    fn store(
        &mut self,
        ino: Ino,
        mut item: Item,
        xattrs: Option<&Xattrs>,
        priority: Priority,
    ) -> Result<Stat> {
        let source = self.source.clone();
        let parent = self.inodes.parent(ino);
        let mut edit = Edit::default();
        let cow = self.cow(&source, parent, priority)?;
        let mut out = DiskWriter::new(cow);
        let mut old_stream = None;
        if let Some(all) = xattrs {
            let old_count = item.record.special_names();
            old_stream = item.streams[part::XATTRS];
            item.set_xattrs(all, |bytes| out.stream(bytes))?;
            self.update_special_count(&mut edit, parent, old_count, item.record.special_names())?;
        }
        item.record.ctime = self.now();
        let stat = self.stat_of(ino, &item);
        let left = if xattrs.is_none() && self.is_last_changed(ino) {
            self.store_last_changed(item)?
        } else {
            Some(item)
        };
        if let Some(item) = left {
            let plain = (xattrs.is_none() && !item.record.is_dir()).then(|| item.clone());
            edit.set(ino, item);
            self.finish(edit, priority)?;
            if let Some(item) = plain {
                self.remember(ino, item);
            }
        }
        out.keep();
        if let Some(stream) = old_stream {
            cow.release_stream(&stream);
        }
        Ok(stat)
    }
}
