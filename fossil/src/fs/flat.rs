//! The file system as a mount in the flat layout sees it.

use std::ops::Range;
use std::sync::Arc;

use vacfs::error::{Errno, Result};
use vacfs::format::Xattrs;
use vacfs::volume::{Ino, ListEntry, NewFile, Rename, SetAttr, Space, Stat, Volume, XattrChange};

use super::Fs;
use crate::live::top;
use crate::mount_layout::{MountLayout, own_top_name};

/// The number that `.fossil` is shown with. It is the file system's own root, without `active`.
const PAST: Ino = top::ACTIVE;

/// A file system in the layout [`MountLayout::Flat`].
pub struct Flat(pub Arc<Fs>);

fn own(ino: Ino) -> Ino {
    MountLayout::Flat.swap(ino)
}

fn shown(stat: Stat) -> Stat {
    let nlink = stat.nlink - u32::from(stat.ino == Ino::ROOT);
    Stat { ino: MountLayout::Flat.swap(stat.ino), nlink, ..stat }
}

/// The own directory and name for a change of `name` in `dir`. `.fossil` itself cannot be changed.
fn own_place((dir, name): (Ino, &[u8])) -> Result<(Ino, &[u8])> {
    let name = if dir == Ino::ROOT { own_top_name(name).ok_or(Errno::EROFS)? } else { name };
    Ok((own(dir), name))
}

// A method that is left out would get the trait's default, and not the file system's.
#[deny(clippy::missing_trait_methods)]
impl Volume for Flat {
    fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Option<Stat>> {
        match own_place((dir, name)) {
            Ok((Ino::ROOT, b"active")) => Ok(None),
            Ok((dir, name)) => Ok(self.0.lookup(dir, name)?.map(shown)),
            Err(_) => self.stat(PAST).map(Some),
        }
    }

    fn forget(&self, ino: Ino, lookups: u64) {
        if ino != PAST && ino != Ino::ROOT {
            self.0.forget(ino, lookups);
        }
    }

    fn stat(&self, ino: Ino) -> Result<Stat> {
        self.0.stat(own(ino)).map(shown)
    }

    fn parent(&self, dir: Ino) -> Ino {
        if dir == PAST || dir == Ino::ROOT {
            Ino::ROOT
        } else {
            MountLayout::Flat.swap(self.0.parent(dir))
        }
    }

    fn describe(&self, ino: Ino) -> String {
        self.0.describe(own(ino))
    }

    fn path(&self, dir: Ino) -> Option<Vec<u8>> {
        Some(MountLayout::Flat.shown_path(&self.0.path(own(dir))?))
    }

    fn list(&self, dir: Ino, from: u64, max: usize) -> Result<Vec<ListEntry>> {
        // `active` is the first name in the file system's own root.
        let from = if dir == PAST { from.max(1) } else { from };
        let mut page = self.0.list(own(dir), from, max)?;
        if dir == Ino::ROOT {
            for entry in &mut page {
                entry.name = MountLayout::Flat.shown_name(top::ACTIVE, &entry.name).into_owned();
            }
        }
        Ok(page)
    }

    fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Vec<u8>> {
        self.0.read(own(ino), offset, len)
    }

    fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.0.read_link(own(ino))
    }

    fn seek(&self, ino: Ino, offset: u64, hole: bool) -> Result<u64> {
        self.0.seek(own(ino), offset, hole)
    }

    fn xattrs(&self, ino: Ino) -> Result<Xattrs> {
        self.0.xattrs(own(ino))
    }

    fn space(&self) -> Space {
        self.0.space()
    }

    fn opened(&self, ino: Ino) {
        self.0.opened(own(ino));
    }

    fn closed(&self, ino: Ino) {
        self.0.closed(own(ino));
    }

    fn writable(&self, ino: Ino) -> Result<()> {
        self.0.writable(own(ino))
    }

    fn create(&self, dir: Ino, name: &[u8], new: &NewFile) -> Result<Stat> {
        let (dir, name) = own_place((dir, name))?;
        self.0.create(dir, name, new)
    }

    fn create_unnamed(&self, dir: Ino, new: &NewFile) -> Result<Stat> {
        self.0.create_unnamed(own(dir), new)
    }

    fn link(&self, ino: Ino, dir: Ino, name: &[u8]) -> Result<Stat> {
        let (dir, name) = own_place((dir, name))?;
        self.0.link(own(ino), dir, name)
    }

    fn remove(&self, dir: Ino, name: &[u8], is_dir: bool) -> Result<()> {
        let (dir, name) = own_place((dir, name))?;
        self.0.remove(dir, name, is_dir)
    }

    fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), how: Rename) -> Result<()> {
        self.0.rename(own_place(from)?, own_place(to)?, how)
    }

    fn rename_with_whiteout(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        how: Rename,
        whiteout: &NewFile,
    ) -> Result<()> {
        self.0.rename_with_whiteout(own_place(from)?, own_place(to)?, how, whiteout)
    }

    fn change(&self, ino: Ino, change: &SetAttr) -> Result<Stat> {
        self.0.change(own(ino), change).map(shown)
    }

    fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        self.0.write(own(ino), offset, data)
    }

    fn copy(&self, from: (Ino, u64), to: (Ino, u64), len: u64) -> Result<u64> {
        self.0.copy((own(from.0), from.1), (own(to.0), to.1), len)
    }

    fn allocate(&self, ino: Ino, range: Range<u64>, zero: bool, extend: bool) -> Result<()> {
        self.0.allocate(own(ino), range, zero, extend)
    }

    fn change_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        change: XattrChange,
        keep_setgid: bool,
    ) -> Result<()> {
        self.0.change_xattr(own(ino), name, change, keep_setgid)
    }

    fn sync(&self) -> Result<()> {
        self.0.sync()
    }
}
