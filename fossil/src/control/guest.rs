//! Commands from a user who does not own the mount.
//!
//! Anyone can connect to an abstract socket, even if the mount is closed to them or lies in a directory that they
//! cannot enter. So such a user passes open descriptors of `/active` and `/snapshot`, which prove that the
//! kernel lets them in.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use anyhow::Context;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, getsockopt, recvmsg, sendmsg, sockopt,
};
use parking_lot::Mutex;
use rustix::fs::{AtFlags, OFlags, StatVfsMountFlags, StatxFlags};
use vacfs::mount::table::Mounted;
use vacfs::volume::Ino;

use super::Call;
use crate::live::top;
use crate::rights::User;

/// The most descriptors that Linux passes in one message.
const MAX_DESCRIPTORS: usize = 253;
const MAX_GROUPS: usize = 65_536;
/// How many commands of one user are served at a time.
const MAX_COMMANDS: usize = 32;

static COMMANDS: Mutex<BTreeMap<u32, usize>> = Mutex::new(BTreeMap::new());

/// The paths by which a user reaches a mount.
pub struct Entrances {
    /// Its `/active`.
    pub active: PathBuf,
    /// Its `/snapshot`.
    pub snapshot: PathBuf,
}

impl Entrances {
    pub(super) fn prove(&self, stream: &UnixStream) -> anyhow::Result<()> {
        let open = |path: &PathBuf, flags| {
            let opened =
                File::options().read(true).custom_flags(libc::O_DIRECTORY | flags).open(path);
            opened.with_context(|| format!("cannot open {}", path.display()))
        };
        let dirs = [open(&self.active, libc::O_PATH)?, open(&self.snapshot, 0)?];
        let descriptors = dirs.each_ref().map(File::as_raw_fd);
        let rights = [ControlMessage::ScmRights(&descriptors)];
        sendmsg::<()>(
            stream.as_raw_fd(),
            &[IoSlice::new(&[0])],
            &rights,
            MsgFlags::MSG_NOSIGNAL,
            None,
        )
        .context("cannot reach the daemon")?;
        Ok(())
    }
}

/// Counts one command of a user for as long as it lives.
pub struct Turn(u32);

impl Turn {
    /// `None` if the user has too many commands running.
    pub fn take(uid: u32) -> Option<Turn> {
        let mut commands = COMMANDS.lock();
        let count = commands.entry(uid).or_default();
        (*count < MAX_COMMANDS).then(|| {
            *count += 1;
            Turn(uid)
        })
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        COMMANDS.lock().entry(self.0).and_modify(|count| *count -= 1);
    }
}

/// The identity that the other end had when it connected.
pub fn identity(stream: &UnixStream) -> io::Result<User> {
    let peer = getsockopt(stream, sockopt::PeerCredentials)?;
    let mut groups = vec![0; MAX_GROUPS];
    let mut len = size_of_val::<[u32]>(&groups) as libc::socklen_t;
    let buffer = groups.as_mut_ptr().cast();
    // SAFETY: the kernel writes at most `len` bytes, which `groups` has, and any bytes are valid numbers.
    let status = unsafe {
        libc::getsockopt(
            stream.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERGROUPS,
            buffer,
            &mut len,
        )
    };
    nix::errno::Errno::result(status)?;
    Ok(User {
        uid: peer.uid(),
        gid: peer.gid(),
        groups: groups[..len as usize / size_of::<u32>()].to_vec(),
    })
}

/// The descriptors that [`Entrances::prove`] sent.
pub fn receive_proof(stream: &UnixStream) -> io::Result<Vec<OwnedFd>> {
    let mut byte = [0];
    let mut data = [IoSliceMut::new(&mut byte)];
    let mut space = nix::cmsg_space!([RawFd; MAX_DESCRIPTORS]);
    let message =
        recvmsg::<()>(stream.as_raw_fd(), &mut data, Some(&mut space), MsgFlags::MSG_CMSG_CLOEXEC)?;
    let mut received = Vec::new();
    for control in message.cmsgs()? {
        if let ControlMessageOwned::ScmRights(descriptors) = control {
            // SAFETY: the kernel has just made these descriptors, and nothing else knows of them.
            received
                .extend(descriptors.into_iter().map(|raw| unsafe { OwnedFd::from_raw_fd(raw) }));
        }
    }
    Ok(received)
}

/// Why a user with this `proof` may not make `call`, if they may not.
pub fn refusal(mount: &Mounted, proof: &[OwnedFd], call: &Call) -> Option<&'static str> {
    let number = |dir: &OwnedFd| {
        // The descriptor may be of a file system that never answers.
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let stat = rustix::fs::statx(dir, "", flags, StatxFlags::INO).ok()?;
        (format!("{}:{}", stat.stx_dev_major, stat.stx_dev_minor) == mount.device)
            .then_some(Ino(stat.stx_ino))
    };
    let is_open =
        |dir| rustix::fs::fcntl_getfl(dir).is_ok_and(|flags| !flags.contains(OFlags::PATH));
    let is_writable = |dir| {
        rustix::fs::fstatvfs(dir).is_ok_and(|fs| !fs.f_flag.contains(StatVfsMountFlags::RDONLY))
    };
    let active = match proof {
        [active, snapshot]
            if matches!(number(active), Some(top::ACTIVE | Ino::ROOT))
                && number(snapshot) == Some(top::SNAPSHOT)
                && is_open(snapshot) =>
        {
            active
        }
        _ => return Some("the mount is not open to you"),
    };
    match call {
        Call::Restore(_) if !is_writable(active) => Some("the mount is read-only"),
        Call::Restore(_)
        | Call::PreviewRestore(_)
        | Call::Diff(_)
        | Call::Find(_)
        | Call::History(_)
        | Call::Locate(..)
        | Call::Moments => None,
        _ => Some("only the mount's owner and root can do that"),
    }
}
