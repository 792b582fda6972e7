//! Finds the mounts of fossil and vacfs in the kernel's table of mounts.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};

use nix::errno::Errno;

/// One of fossil's or vacfs's mounts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mounted {
    /// `major:minor`, which all bind mounts of it share.
    pub device: String,
    /// The directory of the file system that is mounted here: `/`, except in a bind mount.
    pub root: PathBuf,
    /// The mount point.
    pub point: PathBuf,
    /// `fossil` or `vacfs`.
    pub program: String,
    /// The disk, or the score.
    pub source: PathBuf,
    /// The user who mounted it.
    pub owner: u32,
}

impl Mounted {
    /// All its present mount points, topmost first. A rename or a bind mount may have changed them.
    pub(super) fn points(&self) -> std::io::Result<Vec<PathBuf>> {
        Ok(self.all_of_it()?.into_iter().map(|mount| mount.point).collect())
    }

    /// All present mounts of the same file system, topmost first.
    pub fn all_of_it(&self) -> std::io::Result<Vec<Mounted>> {
        Ok(all()?.into_iter().rev().filter(|other| self.is_same_file_system(other)).collect())
    }

    pub(super) fn is_same_file_system(&self, other: &Mounted) -> bool {
        (&other.device, &other.source) == (&self.device, &self.source)
    }

    /// Whether its daemon has gone.
    pub fn is_dead(&self) -> bool {
        // Unlike stat, statfs is never answered from the kernel's cache.
        matches!(nix::sys::statfs::statfs(&self.point), Err(Errno::ENOTCONN | Errno::ECONNABORTED))
    }
}

/// All mounts of fossil and vacfs, the topmost last.
pub fn all() -> std::io::Result<Vec<Mounted>> {
    of_process(Path::new("/proc/self"))
}

/// As [`all`], in the namespace of the process whose directory in `/proc` is `process`.
pub(super) fn of_process(process: &Path) -> std::io::Result<Vec<Mounted>> {
    Ok(std::fs::read(process.join("mountinfo"))?.split(|&b| b == b'\n').filter_map(parse).collect())
}

/// The mount that the absolute `path` lies in.
pub fn around(path: &Path) -> std::io::Result<Option<Mounted>> {
    let holding = all()?.into_iter().filter(|mount| path.starts_with(&mount.point));
    Ok(holding.max_by_key(|mount| mount.point.components().count()))
}

/// Makes `path` absolute, and follows symbolic links in as much of it as can be reached. So it also
/// works on a dead mount, on another user's mount, and for a file that has been deleted.
pub fn resolve(path: &Path) -> std::io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    let known = path.ancestors().find_map(|start| Some((start, start.canonicalize().ok()?)));
    let Some((start, mut resolved)) = known else { return Ok(path) };
    for component in path.components().skip(start.components().count()) {
        match component {
            Component::ParentDir => drop(resolved.pop()),
            other => resolved.push(other),
        }
    }
    Ok(resolved)
}

fn parse(line: &[u8]) -> Option<Mounted> {
    let fields: Vec<&[u8]> = line.split(|&b| b == b' ').collect();
    let dash = fields.iter().position(|field| *field == b"-")?;
    let text = |at: usize| std::str::from_utf8(fields.get(at)?).ok();
    let path = |at: usize| Some(PathBuf::from(OsString::from_vec(unescape(fields.get(at)?))));
    let program =
        text(dash + 1)?.strip_prefix("fuse.").filter(|p| ["fossil", "vacfs"].contains(p))?;
    let owner = text(dash + 3)?.split(',').find_map(|option| option.strip_prefix("user_id="))?;
    Some(Mounted {
        device: text(2)?.into(),
        root: path(3)?,
        point: path(4)?,
        program: program.into(),
        source: path(dash + 2)?,
        owner: owner.parse().ok()?,
    })
}

/// The kernel writes awkward bytes as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    while let [first, rest @ ..] = field {
        field = rest;
        out.push(match (first, rest) {
            (b'\\', [a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', more @ ..]) => {
                field = more;
                (a & 7) << 6 | (b & 7) << 3 | c & 7
            }
            _ => *first,
        });
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_our_lines_and_no_others() {
        let ours =
            br"40 1 0:45 / /mnt/my\040fs rw shared:1 - fuse.fossil /d\134k rw,user_id=7,group_id=7";
        let mount = parse(ours).unwrap();
        assert_eq!(mount.point, Path::new("/mnt/my fs"));
        assert_eq!(mount.source, Path::new(r"/d\k"));
        assert_eq!((&mount.device[..], mount.owner), ("0:45", 7));
        assert_eq!(parse(b"41 1 0:46 / /mnt rw - fuse.sshfs host: rw,user_id=7"), None);
    }
}
