//! Finds the copies of a mount in other mount namespaces, such as those of containers.
//!
//! A new namespace starts with a copy of every mount. An unmount here may leave that copy in place, and the
//! kernel then keeps the file system open. Only the processes that `/proc` shows to this user are seen.

use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, StatxFlags, statx};

use super::table::{self, Mounted};

/// A process, by its number.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Process(pub i32);

fn namespace(process: &Path) -> Option<PathBuf> {
    process.join("ns/mnt").read_link().ok()
}

impl Process {
    /// All that `/proc` shows.
    pub(super) fn all() -> impl Iterator<Item = Process> {
        let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok().map(Process))
    }

    /// Its directory in `/proc`.
    pub(super) fn dir(self) -> PathBuf {
        format!("/proc/{}", self.0).into()
    }

    /// Whether it is known to be in our own mount namespace.
    pub fn is_in_our_namespace(self) -> bool {
        namespace(&self.dir()).is_some_and(|its| Some(its) == namespace(Path::new("/proc/self")))
    }

    /// Whether `mount` or a copy of it is in its namespace.
    pub fn sees(self, mount: &Mounted) -> bool {
        let mounts = table::of_process(&self.dir()).unwrap_or_default();
        mounts.iter().any(|other| mount.is_same_file_system(other))
    }

    /// Whether it is in a directory of `mount`, or has one of its files open or mapped.
    pub fn uses(self, mount: &Mounted) -> bool {
        let dir = self.dir();
        let open = dir.join("fd").read_dir().into_iter().flatten().flatten().map(|fd| fd.path());
        // The flag keeps a file system that does not answer from holding us up.
        let is_in_mount = |link: PathBuf| {
            statx(CWD, link, AtFlags::STATX_DONT_SYNC, StatxFlags::empty()).is_ok_and(|found| {
                format!("{}:{}", found.stx_dev_major, found.stx_dev_minor) == mount.device
            })
        };
        let maps_mount = |line: &str| {
            let device = line.split(' ').nth(3).and_then(|device| device.split_once(':'));
            let number = |hex| u32::from_str_radix(hex, 16).unwrap_or_default();
            device.is_some_and(|(major, minor)| {
                format!("{}:{}", number(major), number(minor)) == mount.device
            })
        };
        ["cwd", "root"].map(|link| dir.join(link)).into_iter().chain(open).any(is_in_mount)
            || std::fs::read(dir.join("maps"))
                .is_ok_and(|maps| String::from_utf8_lossy(&maps).lines().any(maps_mount))
    }
}

impl fmt::Display for Process {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let name = std::fs::read(self.dir().join("comm")).unwrap_or_default();
        write!(out, "process {} ({})", self.0, crate::text::escape(name.trim_ascii_end()))
    }
}

/// The processes that see `mount`, and are not known to be in our own namespace.
pub fn elsewhere(mount: &Mounted) -> Vec<Process> {
    let mut has_copy = HashMap::from([(namespace(Path::new("/proc/self")), false)]);
    Process::all()
        .filter(|process| match namespace(&process.dir()) {
            None => process.sees(mount),
            known => *has_copy.entry(known).or_insert_with(|| process.sees(mount)),
        })
        .collect()
}
