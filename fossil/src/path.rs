//! Paths from the mount's root, as commands pass them.

use vacfs::volume::Ino;

use crate::error::{Error, Result};
use crate::live::top;

/// The names in a path.
pub fn names(path: &[u8]) -> Vec<&[u8]> {
    path.split(|&b| b == b'/').filter(|name| !matches!(*name, b"" | b".")).collect()
}

/// The path from the mount's root of what is at `inside` in `/active`.
pub fn in_active(inside: &[u8]) -> Vec<u8> {
    [vec![&b"/active"[..]], names(inside)].concat().join(&b'/')
}

/// The top that a path from the mount's root starts with, and the names after it.
pub fn split(path: &[u8]) -> Result<(Ino, Vec<&[u8]>)> {
    let mut names = names(path);
    let at =
        top::NAMES[..top::VISIBLE].iter().position(|top| names.first() == Some(&top.as_bytes()));
    let outside = || {
        Error::invalid(format!(
            "{} is not in /active, /snapshot or /archive",
            String::from_utf8_lossy(path)
        ))
    };
    Ok((top::ALL[at.ok_or_else(outside)?], names.split_off(1)))
}

/// The directories in the root of a mount.
pub fn top_names() -> &'static [&'static str] {
    &top::NAMES[..top::VISIBLE]
}
