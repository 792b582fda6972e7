//! Between the host's paths and the file system's own, which start with `/active`, `/snapshot` or `/archive`
//! in every layout.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use fossil::{MountLayout, control};
use vacfs::mount::table::Mounted;

/// The answer is kept, because a listing needs it for each line.
fn of(mount: &Mounted) -> MountLayout {
    static BY_DEVICE: Mutex<BTreeMap<String, MountLayout>> = Mutex::new(BTreeMap::new());
    let mut known = BY_DEVICE.lock().unwrap_or_else(PoisonError::into_inner);
    *known.entry(mount.device.clone()).or_insert_with(|| control::layout(mount))
}

/// The own path of the host's path `absolute`, if that is below the mount point.
pub fn own_path(mount: &Mounted, absolute: &Path) -> Option<Vec<u8>> {
    let shown = mount.root.join(absolute.strip_prefix(&mount.point).ok()?);
    Some(of(mount).own_path(shown.as_os_str().as_bytes()))
}

/// The host's path for the own path `own`, if this mount shows it. A bind mount shows only a part.
pub fn host_path(mount: &Mounted, own: &[u8]) -> Option<PathBuf> {
    let shown = PathBuf::from(OsString::from_vec(of(mount).shown_path(own)));
    Some(mount.point.join(shown.strip_prefix(&mount.root).ok()?))
}
