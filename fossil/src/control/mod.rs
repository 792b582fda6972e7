//! The control socket, by which commands reach the daemon of a mount.
//!
//! It is an abstract Unix socket named after the mount's device number, so it needs no directory and
//! never goes stale. A command talks only to a daemon of the mount's owner. The daemon serves its owner and
//! root. Other users can only search, compare and restore, with their own rights.

mod guest;
pub(crate) mod wire;

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::Uid;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use vacfs::mount::table::Mounted;
use vacfs::retention::Policy;

use crate::mount_layout::MountLayout;
use crate::rights::Caller;
use crate::snapshots::SnapRequest;
use crate::state::Schedule;
use crate::{DiffRequest, RestoreRequest, Search, When};

pub use guest::Entrances;

/// Raised with every change to a call or to an answer.
const VERSION: u32 = 2;
const GREETING_TIME: Duration = Duration::from_secs(10);
/// Ends the socket's name for a flat mount. A command needs the layout before it can name any path in a call.
const FLAT: &str = "/flat";

/// Changes to a [`Schedule`]. `None` leaves a part as it is.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Reschedule {
    /// The new [`Schedule::snap_every`].
    pub snap_every: Option<Option<u64>>,
    /// The new [`Schedule::archive_at`].
    pub archive_at: Option<Option<u16>>,
    /// The new [`Schedule::keep`].
    pub keep: Option<Option<u64>>,
    /// The new [`Schedule::retain`].
    pub retain: Option<Option<Policy>>,
    /// The new [`Schedule::retain_snapshots`].
    pub retain_snapshots: Option<Option<Policy>>,
    /// The new [`Schedule::exclude_caches`].
    pub exclude_caches: Option<bool>,
}

impl Reschedule {
    /// Makes the changes.
    pub fn apply(self, schedule: &mut Schedule) {
        schedule.snap_every = self.snap_every.unwrap_or(schedule.snap_every);
        schedule.archive_at = self.archive_at.unwrap_or(schedule.archive_at);
        schedule.keep = self.keep.unwrap_or(schedule.keep);
        schedule.retain = self.retain.unwrap_or(schedule.retain);
        // A policy for snapshots takes the place of an age, so a new age ends it.
        let policy = schedule.retain_snapshots.filter(|_| self.keep.is_none());
        schedule.retain_snapshots = self.retain_snapshots.unwrap_or(policy);
        schedule.exclude_caches = self.exclude_caches.unwrap_or(schedule.exclude_caches);
    }
}

/// What a command asks of the daemon. Paths are from the mount's root.
#[derive(Debug, Serialize, Deserialize)]
pub enum Call {
    /// Commits.
    Sync,
    /// Takes a snapshot or an archive. The answer is its path, and its score if it was waited for.
    Snap {
        /// What to take.
        request: SnapRequest,
        /// Whether to answer only once Venti has the archive.
        wait: bool,
        /// The name to give it. The request then has no destination.
        name: Option<Vec<u8>>,
    },
    /// The answer is a list of [`crate::SnapListing`].
    Snaps,
    /// Drops the snapshots that are this many seconds old, or else those that have expired. The answer is
    /// their paths.
    Snapclean(Option<u64>),
    /// Drops one snapshot or queued archive. The answer is as for [`Call::Snapclean`].
    DropSnapshot(Vec<u8>),
    /// Changes the schedule. The answer is the new [`Schedule`].
    Snaptime(Reschedule),
    /// The answer is a [`crate::Status`].
    Status,
    /// The answer is the [`crate::Progress`] of the running archive, if there is one.
    Progress,
    /// The answer is the last archive's score, if there is one.
    Last,
    /// The answer is a score for one archived directory.
    Vac(Vec<u8>),
    /// The answer is a list of [`crate::FileVersion`], and one of what could not be searched.
    History(Vec<u8>),
    /// Finds a path's copy of some moment. The answer is a [`crate::PastPath`].
    Locate(Vec<u8>, When),
    /// The answer is a list of [`crate::Moment`], oldest first.
    Moments,
    /// The answer is a [`crate::Matches`].
    Find(Search),
    /// The answer is a [`crate::Comparison`].
    Diff(DiffRequest),
    /// The answer is a [`crate::Restored`].
    Restore(RestoreRequest),
    /// The answer is a [`crate::RestorePreview`].
    PreviewRestore(RestoreRequest),
    /// Evicts all that is archived, or only one file or tree. The answer is the number of bytes.
    Evict(Option<Vec<u8>>),
    /// Brings files and trees onto the disk. There are many answers, each a [`Fetching`].
    Fetch(Vec<Vec<u8>>),
    /// As [`Call::Fetch`], and keeps them there.
    Pin(Vec<Vec<u8>>),
    /// Takes pins away. The answer is their paths.
    Unpin(Vec<Vec<u8>>),
    /// The answer is a list of [`crate::PinListing`].
    Pins,
    /// Ends the report of the snapshots that were dropped for room.
    Dismiss,
    /// The answer is a [`crate::IgnoredListing`] for this path.
    Ignored(Vec<u8>),
    /// The answer is the [`crate::Usage`] of this path.
    Usage(Vec<u8>, crate::Breakdown),
    /// The answer is a [`crate::ForgetPreview`]. Nothing changes.
    PreviewForget(crate::ForgetTarget),
    /// The answer is a [`crate::Forgotten`].
    Forget(crate::ForgetTarget),
    /// Scrubs, or goes on with a scrub, and with `true` reads all of the remote. There are many answers, each a
    /// [`crate::ScrubReport`] and whether more follow.
    Scrub(bool),
    /// Makes the disk this many bytes long. The answer is the size of its blocks together.
    Grow(u64),
    /// Answered at once, and again when the disk has been released.
    AwaitEnd,
}

/// An answer to [`Call::Fetch`].
#[derive(Debug, Serialize, Deserialize)]
pub enum Fetching {
    /// More answers follow.
    Progress(crate::FetchProgress),
    /// All is on the disk, which is this many bytes.
    Done(u64),
}

pub(crate) type Answer<T> = Result<T, String>;

fn prefix(mount: &Mounted) -> String {
    format!("fossil/{}/", mount.device)
}

fn peer(stream: &UnixStream) -> Option<u32> {
    getsockopt(stream, PeerCredentials).ok().map(|peer| peer.uid())
}

/// Anyone may take any abstract name, so this one has a part that nobody can guess.
pub(crate) fn listen(mount: &Mounted, layout: MountLayout) -> std::io::Result<UnixListener> {
    let suffix = if layout == MountLayout::Flat { FLAT } else { "" };
    let name = format!("{}{:016x}{suffix}", prefix(mount), fastrand::u64(..));
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)
}

/// The names of the sockets that claim to be those of `mount`.
fn socket_names(mount: &Mounted) -> Result<Vec<String>> {
    let prefix = prefix(mount);
    let sockets = std::fs::read("/proc/net/unix").context("cannot read /proc/net/unix")?;
    let sockets = String::from_utf8_lossy(&sockets);
    let names = sockets.lines().filter_map(|line| line.rsplit_once(" @")).map(|line| line.1);
    Ok(names.filter(|name| name.starts_with(&prefix)).map(String::from).collect())
}

/// Connects to the socket `name`, if it belongs to the owner of `mount`.
fn dial(mount: &Mounted, name: &str) -> Option<UnixStream> {
    let stream = UnixStream::connect_addr(&SocketAddr::from_abstract_name(name).ok()?).ok()?;
    (peer(&stream) == Some(mount.owner)).then_some(stream)
}

/// The layout of `mount`. If its daemon cannot be reached this is the default, and any call then says what is wrong.
pub fn layout(mount: &Mounted) -> MountLayout {
    let names = socket_names(mount).unwrap_or_default();
    match names.iter().any(|name| name.ends_with(FLAT) && dial(mount, name).is_some()) {
        true => MountLayout::Flat,
        false => MountLayout::Tree,
    }
}

/// A call that may be made.
pub(crate) struct Accepted {
    pub call: Call,
    pub caller: Caller,
    _turn: Option<guest::Turn>,
}

/// Greets a command on `mount`, and returns its call if it may make that.
pub(crate) fn accept(stream: &UnixStream, mount: &Mounted) -> Option<Accepted> {
    let receive = || wire::receive::<Call, { wire::MAX_CALL }>(stream).ok();
    let uid = peer(stream)?;
    let is_owner = uid == 0 || uid == Uid::effective().as_raw();
    wire::send(stream, &(VERSION, is_owner)).ok()?;
    if is_owner {
        return Some(Accepted { call: receive()?, caller: Caller::Owner, _turn: None });
    }
    let turn = guest::Turn::take(uid)?;
    stream.set_read_timeout(Some(GREETING_TIME)).ok()?;
    let proof = guest::receive_proof(stream).ok()?;
    let call = receive()?;
    if let Some(why) = guest::refusal(mount, &proof, &call) {
        let _ = wire::send(stream, &Answer::<()>::Err(why.into()));
        return None;
    }
    let caller = Caller::Other(guest::identity(stream).ok()?);
    Some(Accepted { call, caller, _turn: Some(turn) })
}

/// A connection to the daemon of a mount. It takes one call.
pub struct Connection(UnixStream);

impl Connection {
    /// `None` if the mount has no daemon any more.
    pub fn open(mount: &Mounted) -> Result<Option<Connection>> {
        Connection::open_by(mount, None)
    }

    /// Without `entrances`, only the owner and root get a connection.
    fn open_by(mount: &Mounted, entrances: Option<&Entrances>) -> Result<Option<Connection>> {
        let point = mount.point.display();
        for name in socket_names(mount)? {
            let greet = || -> Option<(UnixStream, (u32, bool))> {
                let stream = dial(mount, &name)?;
                stream.set_read_timeout(Some(GREETING_TIME)).ok()?;
                let greeting = wire::receive::<_, 64>(&stream).ok()?;
                stream.set_read_timeout(None).ok().map(|()| (stream, greeting))
            };
            match greet() {
                None => {}
                Some((_, (_, false))) if entrances.is_none() => bail!(
                    "{point} belongs to user {}; only they and root can control it",
                    mount.owner
                ),
                Some((stream, (VERSION, is_owner))) => {
                    if let Some(entrances) = entrances.filter(|_| !is_owner) {
                        entrances.prove(&stream)?;
                    }
                    return Ok(Some(Connection(stream)));
                }
                Some(_) => bail!(
                    "{point} is served by another release of fossil; `umount` it and mount it again"
                ),
            }
        }
        Ok(None)
    }

    /// The daemon's process number, unless it is outside our namespace of processes.
    pub fn daemon(&self) -> Option<i32> {
        getsockopt(&self.0, PeerCredentials).ok().map(|peer| peer.pid()).filter(|&pid| pid > 0)
    }

    /// Makes a call, and waits for its answer.
    pub fn call<T: DeserializeOwned>(&self, call: &Call) -> Result<T> {
        wire::send(&self.0, call).context("cannot reach the daemon")?;
        self.answer(None)
    }

    /// Waits for a further answer, for at most `limit`.
    pub fn answer<T: DeserializeOwned>(&self, limit: Option<Duration>) -> Result<T> {
        self.0.set_read_timeout(limit)?;
        let answer: Answer<T> =
            wire::receive::<_, { wire::MAX_ANSWER }>(&self.0).map_err(|error| {
                match error.kind() {
                    std::io::ErrorKind::WouldBlock => {
                        anyhow!("the daemon is still at work; it may be mounted elsewhere too")
                    }
                    _ => anyhow!(
                        "the daemon ended without an answer ({error}); see its log, beside the disk"
                    ),
                }
            })?;
        answer.map_err(|why| anyhow!(why))
    }
}

/// Makes one call on the daemon of `mount`.
pub fn call<T: DeserializeOwned>(mount: &Mounted, call: &Call) -> Result<T> {
    connect(mount)?.call(call)
}

/// Makes one of the calls that any user of `mount` may make.
pub fn call_as_user<T: DeserializeOwned>(
    mount: &Mounted,
    entrances: &Entrances,
    call: &Call,
) -> Result<T> {
    Connection::open_by(mount, Some(entrances))?.with_context(|| no_daemon(mount))?.call(call)
}

/// Connects to the daemon of `mount`, which must have one.
pub fn connect(mount: &Mounted) -> Result<Connection> {
    Connection::open(mount)?.with_context(|| no_daemon(mount))
}

fn no_daemon(mount: &Mounted) -> String {
    let point = mount.point.display();
    format!("the daemon of {point} does not answer; if it has died, `fossil mount {point}` again")
}
