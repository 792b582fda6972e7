//! Telling the programs that watch with inotify of changes that no system call made, as after a restore.
//!
//! FUSE's notices raise no event in a directory. Only system calls do. So a thread of ours *replays* each
//! change with calls on the mount. The FUSE layer knows that thread, and passes none of its changes to the
//! volume: it answers them with *stand-ins*, which are files that do not exist. The kernel holds a
//! directory's lock from our look-up to the end of the call, and may not cache a stand-in. So no other
//! program ever sees one.

use std::ffi::OsStr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::mpsc;

use fuser::Request;
use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, ResolveFlags, Timespec, Timestamps};
use rustix::io::{Errno, Result};

use super::mappings::drop_descriptors;
use super::replies::placeholder;
use super::session::Kernel;
use super::table::Mounted;
use super::watched;
use crate::format::Kind;
use crate::volume::{Change, ChangeKind, Ino, Stat, Volume};

/// How often a call is made, if other programs keep putting the real file in the kernel's cache before it.
const TRIES: usize = 4;
/// Replaying a change takes several times as long as making it. Of more than this many, only those are
/// replayed that a watcher is known for.
const MAX_UNCHECKED: usize = 100;

/// A system call on a name in the current directory.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Call {
    Remove(Kind),
    Create(Kind),
    /// Sets the time of modification, and opens the file for writing.
    Write,
    /// Only opens it for writing. With the writeback cache, the kernel would keep a time that was set.
    Open,
    /// Sets both times.
    Touch,
}

enum Order {
    /// Goes to the directory with this number, by the first of these paths that leads to it.
    Enter(Ino, Vec<(PathBuf, PathBuf)>),
    Call(Call, Vec<u8>),
}

#[derive(Default)]
struct State {
    /// Whether a request has been known as the replaying thread's. Until then it makes no call.
    recognized: bool,
    /// The call that is under way, with its directory and name.
    call: Option<(Call, Ino, Vec<u8>)>,
    /// Whether the kernel has a stand-in for that name, and not the real file.
    has_stand_in: bool,
}

/// What the replaying thread shares with the FUSE layer.
#[derive(Default)]
pub(super) struct Replay {
    /// The thread's number, or 0.
    thread: AtomicU32,
    state: Mutex<State>,
    one_at_a_time: Mutex<()>,
}

/// A file that seems to be made or removed.
pub(super) fn stand_in(kind: Kind) -> Stat {
    let uid = nix::unistd::geteuid().as_raw();
    Stat { uid, nlink: 1, ..placeholder(if kind == Kind::Directory { kind } else { Kind::File }) }
}

impl Replay {
    /// Whether `request` comes from the replaying thread, so that it must change nothing.
    pub(super) fn made(&self, request: &Request) -> bool {
        let made = request.pid() != 0 && request.pid() == self.thread.load(SeqCst);
        if made {
            self.state.lock().recognized = true;
        }
        made
    }

    /// The answer to that thread's look-up, unless it is to see the truth.
    pub(super) fn lookup(&self, dir: Ino, name: &[u8]) -> Option<Stat> {
        let mut state = self.state.lock();
        match state.call.as_ref().filter(|call| call.1 == dir && call.2 == name)?.0 {
            Call::Remove(kind) => {
                state.has_stand_in = true;
                Some(stand_in(kind))
            }
            Call::Create(_) => Some(Stat::default()),
            Call::Write | Call::Open | Call::Touch => None,
        }
    }

    /// Whether its `unlink` or `rmdir` may seem to succeed. The kernel must not take a real file for deleted.
    pub(super) fn may_remove(&self) -> bool {
        self.state.lock().has_stand_in
    }

    /// Raises the events for `changes`, which the kernel has been told of. A change that cannot be
    /// replayed is passed over.
    pub(super) fn run(
        &self,
        kernel: &Kernel,
        volume: &dyn Volume,
        changes: &[Change],
    ) -> std::io::Result<()> {
        let _alone = self.one_at_a_time.lock();
        let mounts = kernel.mounted.all_of_it()?;
        let watched = (changes.len() > MAX_UNCHECKED).then(|| watched::files(&kernel.mounted));
        let is_wanted = |change: &&Change| {
            watched.as_ref().is_none_or(|watched| {
                let in_place = !matches!(change.kind, ChangeKind::Name { .. });
                watched.contains(&change.dir)
                    || in_place
                        && present(volume, change).is_some_and(|file| watched.contains(&file.ino))
            })
        };
        let changes: Vec<_> = changes.iter().filter(is_wanted).collect();
        let (orders, inbox) = mpsc::channel();
        let (outbox, outcomes) = mpsc::channel();
        let ask = move |order| {
            orders.send(order).ok().and_then(|()| outcomes.recv().ok()).unwrap_or(Err(Errno::IO))
        };
        std::thread::scope(|scope| {
            // The calls need a thread that has no other descriptors, and so can do nothing else.
            std::thread::Builder::new()
                .spawn_scoped(scope, || self.obey(&kernel.mounted, inbox, outbox))?;
            let ask = ask;
            for group in changes.chunk_by(|one, next| one.dir == next.dir) {
                let dir = group[0].dir;
                let Some(path) = volume.path(dir) else { continue };
                if ask(Order::Enter(dir, routes(&mounts, Path::new(OsStr::from_bytes(&path)))))
                    .is_ok()
                {
                    for change in group {
                        replay(kernel, volume, change, |call| {
                            ask(Order::Call(call, change.name.clone()))
                        });
                    }
                }
            }
            Ok(())
        })
    }

    fn obey(
        &self,
        mount: &Mounted,
        orders: mpsc::Receiver<Order>,
        outcomes: mpsc::Sender<Result<()>>,
    ) {
        drop_descriptors();
        *self.state.lock() = State::default();
        self.thread.store(nix::unistd::gettid().as_raw() as u32, SeqCst);
        let mut here = None;
        for order in orders {
            let _ = outcomes.send(match order {
                Order::Enter(ino, routes) => {
                    here = routes
                        .iter()
                        .find_map(|route| self.enter(mount, ino, route))
                        .map(|dir| (ino, dir));
                    here.as_ref().map(drop).ok_or(Errno::NOENT)
                }
                Order::Call(call, name) => {
                    here.as_ref().ok_or(Errno::NOENT).and_then(|(ino, dir)| {
                        self.state.lock().call = Some((call, *ino, name.clone()));
                        let outcome = make(call, dir, &name);
                        *self.state.lock() = State { recognized: true, ..State::default() };
                        if let Call::Create(_) = call {
                            // A program in the real directory needs its name back in the kernel's cache.
                            let _ = open(dir, &name[..], OFlags::PATH);
                        }
                        outcome
                    })
                }
            });
        }
        drop(here);
        self.thread.store(0, SeqCst);
    }

    /// Opens a directory, if it is the right one and our requests about it are known as ours.
    fn enter(
        &self,
        mount: &Mounted,
        ino: Ino,
        (point, below): &(PathBuf, PathBuf),
    ) -> Option<OwnedFd> {
        let root = fs::open(point, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok()?;
        let dir = open(&root, Path::new(".").join(below), OFlags::PATH | OFlags::DIRECTORY).ok()?;
        let found = fs::fstat(&dir).ok()?;
        let device = format!("{}:{}", fs::major(found.st_dev), fs::minor(found.st_dev));
        if device != mount.device || found.st_ino != ino.0 {
            return None;
        }
        if !self.state.lock().recognized {
            fs::fstatfs(&dir).ok()?;
        }
        self.state.lock().recognized.then_some(dir)
    }
}

/// The ways to `path`, which is from the volume's root: each a mount point, and a path below that.
fn routes(mounts: &[Mounted], path: &Path) -> Vec<(PathBuf, PathBuf)> {
    let route =
        |mount: &Mounted| Some((mount.point.clone(), path.strip_prefix(&mount.root).ok()?.into()));
    mounts.iter().filter_map(route).collect()
}

/// The file that has the name of `change` now.
fn present(volume: &dyn Volume, change: &Change) -> Option<Stat> {
    volume.lookup(change.dir, &change.name).ok()?.inspect(|file| volume.forget(file.ino, 1))
}

fn replay(
    kernel: &Kernel,
    volume: &dyn Volume,
    change: &Change,
    make: impl Fn(Call) -> Result<()>,
) {
    let Change { dir, name, kind } = change;
    let with_stand_in = |call| {
        for _ in 0..TRIES {
            match make(call) {
                Err(Errno::EXIST | Errno::NOENT | Errno::BUSY | Errno::ISDIR | Errno::NOTDIR) => {
                    kernel.name_changed(*dir, name);
                }
                _ => break,
            }
        }
    };
    match *kind {
        ChangeKind::Content => drop(make(Call::Write)),
        ChangeKind::Metadata => drop(make(Call::Touch)),
        ChangeKind::Name { old } => {
            if let Some(old) = old {
                with_stand_in(Call::Remove(old));
            }
            // Programs may have changed the name again. The last event must agree with what is there now.
            let Some(new) = present(volume, change) else { return };
            with_stand_in(Call::Create(new.kind));
            if new.kind == Kind::File {
                let _ = make(if kernel.handles.writeback { Call::Open } else { Call::Write });
            }
        }
    }
}

/// Opens `path` below `dir`, and neither follows a link nor enters another mount.
fn open(dir: &OwnedFd, path: impl rustix::path::Arg, flags: OFlags) -> Result<OwnedFd> {
    let resolve = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    fs::openat2(dir, path, flags | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty(), resolve)
}

fn make(call: Call, dir: &OwnedFd, name: &[u8]) -> Result<()> {
    let time = |tv_nsec| Timespec { tv_sec: 0, tv_nsec };
    let set_times = |file: &OwnedFd, access| {
        let times =
            Timestamps { last_access: time(access), last_modification: time(fs::UTIME_NOW) };
        fs::utimensat(file, "", &times, AtFlags::EMPTY_PATH)
    };
    match call {
        Call::Remove(Kind::Directory) => fs::unlinkat(dir, name, AtFlags::REMOVEDIR),
        Call::Remove(_) => fs::unlinkat(dir, name, AtFlags::empty()),
        Call::Create(Kind::Directory) => fs::mkdirat(dir, name, Mode::empty()),
        Call::Create(_) => fs::mknodat(dir, name, FileType::RegularFile, Mode::empty(), 0),
        Call::Touch => set_times(&open(dir, name, OFlags::PATH)?, fs::UTIME_NOW),
        Call::Write | Call::Open => {
            let file = open(dir, name, OFlags::PATH)?;
            let modified =
                if call == Call::Write { set_times(&file, fs::UTIME_OMIT) } else { Ok(()) };
            // The name may have passed to a device or a pipe, and opening one of those has effects.
            if FileType::from_raw_mode(fs::fstat(&file)?.st_mode) == FileType::RegularFile {
                let path = format!("/proc/thread-self/fd/{}", file.as_raw_fd());
                fs::open(path, OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty())?;
            }
            modified
        }
    }
}
