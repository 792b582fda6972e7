//! From the paths that people give to a mount and a place in it, and back.

use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use fossil::control::{self, Call, Entrances};
use nix::unistd::Uid;
use serde::de::DeserializeOwned;
use vacfs::mount::table::{self, Mounted};

use super::layout;

fn around(path: &Path) -> Result<Option<Mounted>> {
    table::around(path).context("cannot read /proc/self/mountinfo")
}

/// The mount around `path`; with none given, the one around the working directory, else the user's only
/// one. It may be a `vacfs`.
pub fn any_mount(path: Option<&Path>) -> Result<Mounted> {
    if let Some(path) = path {
        // Inside a mount, any mistyped word would otherwise name that mount.
        if path.symlink_metadata().is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound)
        {
            bail!(
                "{} does not exist; the argument MNT is a path inside a mount, and --help lists the flags",
                path.display()
            );
        }
        let found = around(&table::resolve(path)?)?;
        return found.with_context(|| {
            format!(
                "{} is not in a fossil mount; `findmnt -t fuse.fossil` lists them",
                path.display()
            )
        });
    }
    if let Some(mount) =
        std::env::current_dir().ok().map(|here| around(&here)).transpose()?.flatten()
    {
        return Ok(mount);
    }
    let mut own = table::all()?;
    own.retain(|mount| mount.program == "fossil" && mount.owner == Uid::effective().as_raw());
    match &own[..] {
        [] => bail!("you have no fossil mounted; `fossil mount DIR` mounts one"),
        [first, rest @ ..] if rest.iter().all(|other| other.device == first.device) => {
            Ok(first.clone())
        }
        _ => {
            let points: Vec<_> =
                own.iter().map(|mount| mount.point.display().to_string()).collect();
            bail!("you have several mounts; name one of {}", points.join(", "))
        }
    }
}

fn fossil_only(mount: Mounted) -> Result<Mounted> {
    if mount.program != "fossil" {
        bail!(
            "{} is a vacfs mount, which only shows one archive; name a fossil mount",
            mount.point.display()
        );
    }
    Ok(mount)
}

pub fn mount(path: Option<&Path>) -> Result<Mounted> {
    fossil_only(any_mount(path)?)
}

fn starts_at_a_top(path: &Path) -> bool {
    fossil::top_names().iter().any(|top| path.starts_with(Path::new("/").join(top)))
}

/// The mount that `path` is in, and the path from its root. The last name is not followed if it is a
/// link, and need not exist. A path that is in no mount may be from the root of `usual` already.
pub fn place(path: &Path, usual: Option<&Mounted>) -> Result<(Mounted, Vec<u8>)> {
    let absolute = std::path::absolute(path)?;
    let unfollowed = absolute
        .parent()
        .zip(absolute.file_name())
        .map(|(dir, name)| table::resolve(dir).map(|dir| dir.join(name)));
    for resolved in unfollowed.into_iter().chain([table::resolve(path)]) {
        let resolved = resolved?;
        if let Some(mount) = around(&resolved)? {
            let inside = layout::own_path(&mount, &resolved).unwrap_or_default();
            let inside = follow_shortcut(&mount, inside);
            return Ok((fossil_only(mount)?, inside));
        }
    }
    if !starts_at_a_top(path) {
        bail!("{} is not in a fossil mount", path.display());
    }
    let mount = usual.cloned().map_or_else(|| mount(None), Ok)?;
    let inside = follow_shortcut(&mount, path.as_os_str().as_bytes().to_vec());
    Ok((mount, inside))
}

/// A path from the mount's root, with a link such as `/snapshot/latest` at its start replaced by its target.
fn follow_shortcut(mount: &Mounted, inside: Vec<u8>) -> Vec<u8> {
    let path = Path::new("/").join(OsStr::from_bytes(&inside));
    let link: PathBuf = path.components().take(3).collect();
    let followed = || {
        let top = link
            .parent()
            .filter(|top| [Path::new("/snapshot"), Path::new("/archive")].contains(top))?;
        let target = openable(mount, link.as_os_str().as_bytes()).read_link().ok()?;
        let rest = path.components().skip(3);
        Some(top.components().chain(target.components()).chain(rest).collect::<PathBuf>())
    };
    followed().map_or(inside, |path| path.into_os_string().into_vec())
}

/// Whether a path from the mount's root is `/active`, or lies in it.
pub fn is_active(inside: &[u8]) -> bool {
    Path::new("/").join(OsStr::from_bytes(inside)).starts_with("/active")
}

/// Whether this user can run all commands on `mount`.
pub fn is_own(mount: &Mounted) -> bool {
    [0, mount.owner].contains(&Uid::effective().as_raw())
}

/// Makes one of the calls that any user of `mount` may make.
pub fn ask<T: DeserializeOwned>(mount: &Mounted, call: &Call) -> Result<T> {
    let entrances =
        Entrances { active: openable(mount, b"/active"), snapshot: openable(mount, b"/snapshot") };
    control::call_as_user(mount, &entrances, call)
}

/// Warns if the argument MNT lies below the directory `top`, so that it looks like a choice of files.
pub fn warn_if_part(path: Option<&Path>, top: &str, advice: &str) {
    let Some(path) = path.filter(|path| *path != Path::new(".")) else { return };
    let Ok((_, inside)) = place(path, None) else { return };
    let below = Path::new(OsStr::from_bytes(&inside)).strip_prefix(Path::new("/").join(top));
    if below.is_ok_and(|below| below != Path::new("")) {
        eprintln!(
            "fossil: warning: {} only names the mount, and this applies to all of it; {advice}",
            path.display()
        );
    }
}

/// A second path, which must be in the same mount as the first.
pub fn also_in(mount: &Mounted, path: Option<&Path>) -> Result<Option<Vec<u8>>> {
    let Some(path) = path else { return Ok(None) };
    let (other, inside) = place(path, Some(mount))?;
    if other.device != mount.device {
        bail!(
            "{} is not in {}; both paths must be in one mount",
            path.display(),
            mount.point.display()
        );
    }
    Ok(Some(inside))
}

/// A path that is named from the mount's root, or with the mount point before it.
pub fn rooted(mount: &Mounted, path: &Path) -> Vec<u8> {
    let prefixed =
        table::resolve(path).ok().and_then(|absolute| layout::own_path(mount, &absolute));
    let prefixed =
        prefixed.filter(|_| path.is_absolute() || !starts_at_a_top(&Path::new("/").join(path)));
    prefixed
        .filter(|inside| starts_at_a_top(Path::new(OsStr::from_bytes(inside))))
        .unwrap_or_else(|| path.as_os_str().as_bytes().to_vec())
}

/// As [`rooted`], for something that exists.
pub fn rooted_source(mount: &Mounted, path: &Path) -> Vec<u8> {
    follow_shortcut(mount, rooted(mount, path))
}

/// A path from the mount's root as one that can be opened.
pub fn openable(mount: &Mounted, inside: &[u8]) -> PathBuf {
    let below = |mount: &Mounted| layout::host_path(mount, inside);
    // A bind mount of `/active` does not show the past, but another mount of the same disk may.
    let elsewhere =
        || table::all().ok()?.iter().filter(|other| other.device == mount.device).find_map(below);
    below(mount).or_else(elsewhere).unwrap_or_else(|| OsStr::from_bytes(inside).into())
}
