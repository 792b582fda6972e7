//! A FUSE daemon that does nothing, behind our own FUSE layer. No file system that asks for the same requests can be faster.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use vacfs::error::{Errno, Result};
use vacfs::format::{Kind, Xattrs};
use vacfs::mount::{self, Mount};
use vacfs::volume::{Ino, ListEntry, NewFile, Stat, Volume};

use crate::files::{append, create};
use crate::new_sandbox;
use crate::table::Table;
use crate::workday::{APPENDS, CREATES};

pub const NAME: &str = "nothing";

/// It has no names, and drops what is written.
#[derive(Default)]
struct Nothing {
    created: AtomicU64,
}

impl Volume for Nothing {
    fn stat(&self, ino: Ino) -> Result<Stat> {
        let kind = if ino == Ino::ROOT { Kind::Directory } else { Kind::File };
        Ok(Stat { ino, kind, perm: 0o755, nlink: 1, ..Stat::default() })
    }

    fn create(&self, _: Ino, _: &[u8], _: &NewFile) -> Result<Stat> {
        self.stat(Ino(2 + self.created.fetch_add(1, Ordering::Relaxed)))
    }

    fn write(&self, _: Ino, _: u64, _: &[u8]) -> Result<()> {
        Ok(())
    }

    fn lookup(&self, _: Ino, _: &[u8]) -> Result<Option<Stat>> {
        Ok(None)
    }

    fn forget(&self, _: Ino, _: u64) {}

    fn parent(&self, _: Ino) -> Ino {
        Ino::ROOT
    }

    fn describe(&self, _: Ino) -> String {
        NAME.into()
    }

    fn list(&self, _: Ino, _: u64, _: usize) -> Result<Vec<ListEntry>> {
        Ok(Vec::new())
    }

    fn read(&self, _: Ino, _: u64, _: usize) -> Result<Vec<u8>> {
        Ok(Vec::new())
    }

    fn read_link(&self, _: Ino) -> Result<Vec<u8>> {
        Err(Errno::EINVAL.into())
    }

    fn seek(&self, _: Ino, _: u64, _: bool) -> Result<u64> {
        Err(Errno::ENXIO.into())
    }

    fn xattrs(&self, _: Ino) -> Result<Xattrs> {
        Ok(Xattrs::default())
    }
}

pub fn measure(table: &Table) {
    let sandbox = new_sandbox();
    let point = mount::prepare(&sandbox.path("m"), &[]).unwrap();
    let _mount =
        Mount::new(Arc::new(Nothing::default()), "vacfs", NAME, &point, &mount::Options::default())
            .unwrap();
    table.time(CREATES, NAME, || create(&point, 0..20_000, b""));
    table.time(APPENDS, NAME, || append(&point.join("log"), 100_000, 200));
    mount::unmount(&point, true).unwrap();
}
