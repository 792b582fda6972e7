//! Who a command comes from, and what they may see.
//!
//! The kernel checks the calls on a mount, but a command reads the trees past it. So for a user who does not own
//! the mount, the checks of the kernel are made here. What such a user is told depends only on what they could
//! read through the mount.

use nix::unistd::{Gid, Uid};
use vacfs::format::{DirContext, Item, Record, Xattrs};
use ventistore::tree::Blocks;

use crate::engine::Engine;
use crate::error::{Errno, Error, Result};
use crate::frozen::Frozen;
use crate::live::acl::{self, Acl, Class};
use crate::path::names;
use crate::walk::Located;

pub const READ: u16 = 4;
pub const WRITE: u16 = 2;
pub const SEARCH: u16 = 1;
const SETID: u16 = 0o6000;

/// The identity of a process that is not root.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Caller {
    /// Root, or the user who made the mount and can read its disk anyway.
    Owner,
    Other(User),
}

impl User {
    /// Who this process runs as, unless that is root.
    pub fn of_process() -> Option<User> {
        let groups = nix::unistd::getgroups().unwrap_or_default();
        (!Uid::effective().is_root()).then(|| User {
            uid: Uid::effective().as_raw(),
            gid: Gid::effective().as_raw(),
            groups: groups.into_iter().map(Gid::as_raw).collect(),
        })
    }

    fn is_in(&self, gid: u32) -> bool {
        self.gid == gid || self.groups.contains(&gid)
    }

    /// Whether the permissions and the ACL of `item` grant all of `wanted`.
    pub fn may(&self, blocks: &dyn Blocks, item: &Item, wanted: u16) -> Result<bool> {
        let Record { perm, uid, gid, .. } = item.record;
        let grants = |bits: u16| bits & wanted == wanted;
        if uid == self.uid {
            return Ok(grants(perm >> 6));
        }
        let xattrs = item.xattrs(blocks)?;
        // Linux does not look at an ACL whose mask is empty.
        let Some(acl) = xattrs.0.get(acl::ACCESS).filter(|_| perm & 0o070 != 0) else {
            return Ok(grants(if self.is_in(gid) { perm >> 3 } else { perm }));
        };
        let Ok(acl) = Acl::decode(acl) else { return Ok(false) };
        let mask = perm >> 3;
        let mut by_group = None;
        for (class, bits) in acl.rules() {
            let group = match class {
                Class::User(uid) if uid == self.uid => return Ok(grants(bits & mask)),
                Class::Group(gid) => gid,
                Class::OwningGroup => gid,
                _ => continue,
            };
            if self.is_in(group) {
                *by_group.get_or_insert(false) |= grants(bits & mask);
            }
        }
        Ok(by_group.unwrap_or(grants(perm)))
    }

    /// Makes `record` that of a copy by this user, as `cp -a` does.
    pub fn adopt(&self, record: &mut Record) {
        let gid = if self.is_in(record.gid) { record.gid } else { self.gid };
        if (record.uid, record.gid) != (self.uid, gid) {
            record.perm &= !SETID;
            record.set_owner(self.uid, gid);
        }
    }
}

/// Whether an attribute can be set without privileges.
pub fn is_unprivileged(name: &[u8]) -> bool {
    name.starts_with(b"user.") || name.starts_with(b"system.posix_acl_")
}

pub fn denied(path: &[u8]) -> Error {
    Error::from(Errno::EACCES).at(path)
}

impl Caller {
    /// The user whose rights must be checked, if any must.
    pub fn user(&self) -> Option<&User> {
        match self {
            Caller::Owner => None,
            Caller::Other(user) => Some(user),
        }
    }

    pub fn may(&self, engine: &Engine, item: &Item, wanted: u16) -> Result<bool> {
        self.user().map_or(Ok(true), |user| user.may(&*engine.source, item, wanted))
    }

    /// Whether the caller may read a file's content, or a directory's names together with their metadata.
    pub fn may_read(&self, engine: &Engine, item: &Item) -> Result<bool> {
        use vacfs::format::Kind;
        match item.record.kind {
            Kind::Directory => self.may(engine, item, READ | SEARCH),
            Kind::File => self.may(engine, item, READ),
            // All there is to these can be had with lstat and readlink.
            _ => Ok(true),
        }
    }

    /// Whether the caller owns `record`, or needs not.
    pub fn owns(&self, record: &Record) -> bool {
        self.user().is_none_or(|user| user.uid == record.uid)
    }

    /// The extended attributes of `item` that the caller may read.
    pub fn xattrs(&self, engine: &Engine, item: &Item) -> Result<Xattrs> {
        let mut xattrs = item.xattrs(&*engine.source)?;
        if self.user().is_some() {
            let readable = self.may(engine, item, READ)?;
            xattrs.0.retain(|name, _| {
                !name.starts_with(b"trusted.") && (readable || !name.starts_with(b"user."))
            });
        }
        Ok(xattrs)
    }

    /// As [`Located::find`]. It fails with `EACCES` at a directory that the caller may not search.
    pub fn find(&self, engine: &Engine, top: &Item, path: &[u8]) -> Result<Located> {
        let mut at = Located { item: top.clone(), context: DirContext::top(top)? };
        for name in names(path) {
            let dir = at.item.dir()?;
            if !self.may(engine, &at.item, SEARCH)? {
                return Err(Errno::EACCES.into());
            }
            let record = engine.reader.index(&dir)?.lookup(&*engine.source, &dir, name)?;
            at = Located::load(engine, &at.context, record.ok_or(Errno::ENOENT)?)?;
        }
        Ok(at)
    }

    /// Whether the caller may be told that a snapshot was taken of the directory `origin`. The names on the way
    /// there may be private.
    pub fn may_know_origin(&self, top: &Record, origin: &[u8]) -> bool {
        origin.is_empty() || self.owns(top)
    }

    /// [`Frozen::origin`] of what was asked for as `path`.
    pub fn origin(&self, frozen: &Frozen, path: &[u8]) -> Result<Vec<u8>> {
        match &frozen.info {
            Some(info) if !self.may_know_origin(&frozen.top.record, &info.origin) => {
                Err(denied(path))
            }
            _ => Ok(frozen.origin()),
        }
    }
}
