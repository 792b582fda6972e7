//! Finds names that the host's file system takes for another name, as when it ignores letter case.

use std::cell::RefCell;
use std::collections::HashSet;
use std::os::fd::BorrowedFd;

use nix::fcntl::OFlag;
use xxhash_rust::xxh3::xxh3_64;

use crate::error::{Errno, Error, Result};
use crate::host::sys;

/// Hashes of the names that one directory lists. It is read only once a name turns out to be taken.
#[derive(Default)]
pub(super) struct Spellings(RefCell<HashSet<u64>>);

impl Spellings {
    /// Fails if `name` leads to a file that `dir` lists under another name.
    pub fn check(&self, dir: BorrowedFd, name: &[u8]) -> Result<()> {
        let mut listed = self.0.borrow_mut();
        let hash = xxh3_64(name);
        if listed.contains(&hash) || sys::stat(dir, name).err() == Some(Errno::ENOENT) {
            return Ok(());
        }
        // The file may have been made since the directory was last read.
        for other in sys::read_dir(&sys::open(dir, b".", OFlag::O_DIRECTORY)?)? {
            listed.insert(xxh3_64(&other?));
        }
        if listed.contains(&hash) {
            return Ok(());
        }
        Err(Error::invalid(
            "not extracted: this file system takes its name for another that is already there, \
             as by ignoring letter case; extract it by itself into another directory",
        ))
    }
}
