//! The directories in which the programs keep their state.

use std::fs::DirBuilder;
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::{Error, Result};

/// The directory of the default disk and store. It may not exist yet.
pub fn home() -> Result<PathBuf> {
    let var = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let data = || {
        let xdg = var("XDG_DATA_HOME").filter(|path| path.is_absolute());
        xdg.or_else(|| Some(std::env::home_dir()?.join(".local/share")))
    };
    let home = var("FOSSIL_HOME").or_else(|| Some(data()?.join("fossil")));
    let home = home.ok_or_else(|| Error::Invalid("no home directory: set $FOSSIL_HOME".into()))?;
    std::path::absolute(&home).map_err(|cause| Error::io(home.display(), cause))
}

/// Whether `dir` is the store that programs use when they are given no address.
pub(crate) fn is_default_store(dir: &Path) -> bool {
    let default = home().ok().and_then(|home| home.join("venti").canonicalize().ok());
    default.is_some() && default == dir.canonicalize().ok()
}

/// Whether the remote at `url` is a directory on the same device as `dir`. One on a drive that is unplugged is not.
pub fn is_on_the_same_device(url: &str, dir: &Path) -> bool {
    let device = |path: &Path| path.metadata().ok().map(|found| found.dev());
    let remote =
        url.strip_prefix("file://").and_then(|remote| device(&Path::new(remote).join("store")));
    remote.is_some() && remote == device(dir)
}

/// Creates a directory, and its missing parents, for the owner alone. They survive a power cut.
pub fn make_private_dir(path: &Path) -> Result<()> {
    let create = || -> io::Result<()> {
        let path = std::path::absolute(path)?;
        let missing = path.ancestors().take_while(|dir| !dir.exists()).count();
        DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
        // A parent that can be written but not read cannot be flushed by us.
        let parents = path.ancestors().skip(1).take(missing);
        parents.filter_map(|dir| std::fs::File::open(dir).ok()).try_for_each(|dir| dir.sync_all())
    };
    create().map_err(|cause| Error::io(format!("cannot create {}", path.display()), cause))
}
