//! Unix sockets, at paths of any length.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

/// The socket in a store's directory.
pub(crate) const NAME: &str = "socket";
/// A socket address has room for 107 bytes and a NUL.
const MAX_ADDRESS: usize = 107;

/// Who may connect to a Unix socket.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Allowed {
    OwnerAndRoot,
    /// Whoever the permissions of the socket's file let in.
    ByPermissions,
}

/// A path to a socket that is short enough for a socket address. It is valid until this value is
/// dropped.
pub(crate) struct ShortPath {
    path: PathBuf,
    _parent: Option<File>,
}

impl ShortPath {
    pub fn to(path: &Path) -> io::Result<ShortPath> {
        match (path.parent(), path.file_name()) {
            (Some(parent), Some(name)) if path.as_os_str().len() > MAX_ADDRESS => {
                let parent = File::open(parent)?;
                let path =
                    Path::new("/proc/self/fd").join(parent.as_raw_fd().to_string()).join(name);
                Ok(ShortPath { path, _parent: Some(parent) })
            }
            _ => Ok(ShortPath { path: path.into(), _parent: None }),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

/// Listens at `path`. A socket that a dead server left there is removed first.
pub(crate) fn bind(path: &Path, allowed: Allowed) -> io::Result<UnixListener> {
    let short = ShortPath::to(path)?;
    if path.symlink_metadata().is_ok_and(|about| about.file_type().is_socket())
        && UnixStream::connect(short.path())
            .is_err_and(|e| e.kind() == io::ErrorKind::ConnectionRefused)
    {
        std::fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(short.path())?;
    if allowed == Allowed::OwnerAndRoot {
        std::fs::set_permissions(path, Permissions::from_mode(0o600))?;
    }
    listener.set_nonblocking(true)?;
    Ok(listener)
}
