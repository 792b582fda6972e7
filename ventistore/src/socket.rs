//! Unix sockets, at paths of any length.

use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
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

/// The name in Linux's abstract namespace of the store whose directory is `dir`. The directory keeps
/// its numbers for as long as its server has it open.
fn abstract_name(dir: &Metadata) -> String {
    format!("venti/{}/{}", dir.dev(), dir.ino())
}

/// That name as tokio takes it.
pub(crate) fn abstract_path(dir: &Metadata) -> String {
    format!("\0{}", abstract_name(dir))
}

/// Listens for the clients of the store in `dir`: on its socket, or in the abstract namespace if the
/// file system cannot make one, as exFAT cannot. The caller must check each peer's user.
pub(crate) fn bind_in_store(dir: &Path) -> io::Result<UnixListener> {
    let path = dir.join(NAME);
    // Some file systems make an empty file when they are asked for a socket.
    let remove_leftover = || {
        if path.symlink_metadata().is_ok_and(|about| about.is_file() && about.len() == 0) {
            let _ = std::fs::remove_file(&path);
        }
    };
    remove_leftover();
    let cannot =
        [libc::EPERM, libc::EIO, libc::EOPNOTSUPP, libc::ENOSYS, libc::EINVAL, libc::ENOSPC];
    match bind(&path, Allowed::OwnerAndRoot) {
        Err(cause) if cause.raw_os_error().is_some_and(|errno| cannot.contains(&errno)) => {}
        outcome => return outcome,
    }
    remove_leftover();
    let addr = SocketAddr::from_abstract_name(abstract_name(&dir.metadata()?))?;
    let listener = UnixListener::bind_addr(&addr)?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}
