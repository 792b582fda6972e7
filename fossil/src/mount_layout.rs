//! Where a mount shows the present and the past.
//!
//! The file system's *own* paths start with `/active`, `/snapshot` or `/archive`, whatever the layout. Commands,
//! the disk and archives use only those. A layout changes only the paths and inode numbers that are *shown*.

use std::borrow::Cow;

use vacfs::volume::Ino;

use crate::live::top;
use crate::path::names;

/// The directory that has the past, in the root of a flat mount.
pub const PAST: &[u8] = b".fossil";

/// How a mount arranges the file system.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MountLayout {
    /// The root has `active`, `snapshot` and `archive`.
    #[default]
    Tree,
    /// The root is `/active`. The other two are in `.fossil`, which is not listed.
    Flat,
}

/// Whether `name` is `.fossil` with any number of underscores after it. At the top of a flat mount, a
/// file with such a name is shown with one more, so that no file is hidden by the past.
fn is_like_past(name: &[u8]) -> bool {
    name.strip_prefix(PAST).is_some_and(|rest| rest.iter().all(|&byte| byte == b'_'))
}

/// The own name of what is shown as `name` in the root of a flat mount. `None` for the past.
pub(crate) fn own_top_name(name: &[u8]) -> Option<&[u8]> {
    if is_like_past(name) { name.strip_suffix(b"_") } else { Some(name) }
}

fn joined(start: &[&[u8]], rest: &[&[u8]]) -> Vec<u8> {
    [b"/", &[start, rest].concat().join(&b'/')[..]].concat()
}

impl MountLayout {
    /// The own path of what is shown at `path`, which is from the mount's root.
    pub fn own_path(self, path: &[u8]) -> Vec<u8> {
        match (self, &names(path)[..]) {
            (MountLayout::Tree, _) => path.to_vec(),
            (MountLayout::Flat, []) => b"/active".to_vec(),
            (MountLayout::Flat, [first, rest @ ..]) => match own_top_name(first) {
                Some(own) => joined(&[b"active", own], rest),
                None => joined(&[], rest),
            },
        }
    }

    /// Where the own `path` is shown, from the mount's root.
    pub fn shown_path(self, path: &[u8]) -> Vec<u8> {
        match (self, &names(path)[..]) {
            (MountLayout::Tree, _) => path.to_vec(),
            (MountLayout::Flat, [b"active"]) => b"/".to_vec(),
            (MountLayout::Flat, [b"active", first, rest @ ..]) => {
                joined(&[&self.shown_name(top::ACTIVE, first)], rest)
            }
            (MountLayout::Flat, past) => joined(&[PAST], past),
        }
    }

    /// How the own `name` in the directory with the own number `dir` is shown.
    pub(crate) fn shown_name(self, dir: Ino, name: &[u8]) -> Cow<'_, [u8]> {
        match self == MountLayout::Flat && dir == top::ACTIVE && is_like_past(name) {
            true => [name, b"_"].concat().into(),
            false => name.into(),
        }
    }

    /// Turns an own inode number into the one that is shown, or the reverse. A flat mount swaps those of
    /// the root and of `/active`.
    pub(crate) fn swap(self, ino: Ino) -> Ino {
        match (self, ino) {
            (MountLayout::Flat, Ino::ROOT) => top::ACTIVE,
            (MountLayout::Flat, top::ACTIVE) => Ino::ROOT,
            _ => ino,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::MountLayout::Flat;

    #[test]
    fn each_own_path_is_shown_in_a_place_of_its_own() {
        for (own, shown) in [
            ("/", "/.fossil"),
            ("/active", "/"),
            ("/active/active/x", "/active/x"),
            ("/active/.fossil/snapshot", "/.fossil_/snapshot"),
            ("/active/.fossil_", "/.fossil__"),
            ("/active/.fossilignore", "/.fossilignore"),
            ("/active/d/.fossil", "/d/.fossil"),
            ("/snapshot/s/.fossil", "/.fossil/snapshot/s/.fossil"),
        ] {
            assert_eq!(Flat.shown_path(own.as_bytes()), shown.as_bytes());
            assert_eq!(Flat.own_path(shown.as_bytes()), own.as_bytes());
        }
    }
}
