//! Starts the bundled server when a client needs a store that nobody serves.
//!
//! By default the server runs on a thread of the client's program. A program that handles
//! [`SERVE_FLAG`] can call [`allow_rerun`]. It is then run a second time to be the server, which
//! lets the server outlive the client.

use std::io::Read;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;

use crate::client::Starter;
use crate::server::{Hooks, RunningServer, ServerOptions, Until};
use crate::store::dir::StoreDirs;
use crate::store::lock::{self, Holder, Lock};
use crate::store::settings::{Origin, Settings};
use crate::{Error, Result, Score};

/// A proxy whose upstream is a store's directory starts that store's server, as any client does.
pub(crate) const HOOKS: Hooks = Hooks { hash: Score::of, start_upstream: STARTER };

pub(crate) const STARTER: Starter = Starter { start: start_server, identify };

fn identify(dir: &Path) -> Result<Option<[u8; 16]>> {
    Ok(Settings::load(&StoreDirs::at(dir))?.map(|settings| settings.id.0))
}

/// The argument that tells a program to act as the server. The store's directory follows it.
pub const SERVE_FLAG: &str = "--serve-while-needed";

static CAN_RERUN: AtomicBool = AtomicBool::new(false);

/// Declares that this executable handles [`SERVE_FLAG`], so servers can be processes of their own.
pub fn allow_rerun() {
    CAN_RERUN.store(true, Ordering::Relaxed);
}

/// Starts a server for the store in `dir`, unless some process holds the store's lock.
fn start_server(dir: &Path) -> Result<()> {
    if lock::is_held(dir) {
        // The holder is about to listen or about to exit. Either way the client tries again.
        Ok(())
    } else if CAN_RERUN.load(Ordering::Relaxed) {
        rerun(dir)
    } else {
        in_thread(dir.into())
    }
}

/// Serves the store in `dir` until no client needs it, or until SIGTERM or SIGINT.
///
/// This is what a process started with [`SERVE_FLAG`] calls. It returns at once if another server
/// has the store. Otherwise it calls `locked` once the store is its own, and `ready` once it listens.
pub fn serve_as_process(dir: &Path, locked: impl FnOnce(), ready: impl FnOnce()) -> Result<()> {
    let Some(running) = start_transient(dir, locked)? else { return Ok(()) };
    running.wait(Until::SignalOrIdle, ready)?;
    running.stop()
}

/// Like [`serve_as_process`], but leaves the signals to the program that this thread is part of.
fn serve_as_thread(dir: &Path, ready: impl FnOnce()) -> Result<()> {
    let Some(running) = start_transient(dir, || ())? else { return Ok(()) };
    ready();
    running.wait_until_idle();
    running.stop()
}

/// Starts a server with the store's remembered settings. `None` if another server has the store.
fn start_transient(dir: &Path, locked: impl FnOnce()) -> Result<Option<RunningServer>> {
    let Some(lock) = Lock::try_take(dir, Holder::Transient)? else { return Ok(None) };
    locked();
    let unchanged = |dirs: &_, _: &mut _, origin| match origin {
        Origin::New => Ok(()),
        Origin::Existing => Settings::require_file(dirs),
    };
    RunningServer::start(dir, lock, &ServerOptions::default(), HOOKS, unchanged).map(Some)
}

/// Runs this executable again as the server, and waits until it listens.
///
/// The server then closes its standard output. Anything that it writes there is an error message.
fn rerun(dir: &Path) -> Result<()> {
    let failed = |cause| Error::io("cannot start the store's server", cause);
    let mut command = Command::new("/proc/self/exe");
    command.arg0("venti").arg(SERVE_FLAG).arg(dir);
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = command.spawn().map_err(failed)?;
    let mut message = Vec::new();
    let read = child.stdout.take().map(|mut pipe| pipe.read_to_end(&mut message));
    // The server forks, and this waits only for the parent, which exits at once.
    let _ = child.wait();
    read.transpose().map_err(failed)?;
    match String::from_utf8_lossy(&message).trim() {
        "" => Ok(()),
        message => Err(Error::Refused(message.into())),
    }
}

fn in_thread(dir: PathBuf) -> Result<()> {
    let (sender, receiver) = mpsc::channel();
    let serve = move || {
        let outcome = serve_as_thread(&dir, || drop(sender.send(Ok(()))));
        let _ = sender.send(outcome);
    };
    let thread = std::thread::Builder::new().name("venti".into()).spawn(serve);
    thread.map_err(|cause| Error::io("cannot start the store's server", cause))?;
    receiver.recv().map_err(|_| Error::damaged("the store's server stopped as it started"))?
}
