//! Reaches the server of a store's directory, and starts one when none runs.

use std::io::{ErrorKind, Read};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::time::Duration;

use tokio::net::UnixStream;

use super::dial;
use crate::server::{self, socket};
use crate::store::lock;
use crate::{Error, Result};

/// The first argument that makes any of our programs the bundled server.
pub(crate) const SERVE_FLAG: &str = "--serve-while-needed";

static CAN_RERUN: AtomicBool = AtomicBool::new(false);

/// Says that this executable understands [`SERVE_FLAG`]. One that does not serves from a thread.
pub(crate) fn allow_rerun() {
    CAN_RERUN.store(true, Ordering::Relaxed);
}

/// Tries until it succeeds or knows that it cannot. The caller sets the time limit.
pub(super) async fn connect(dir: &Path) -> Result<UnixStream> {
    let path = dir.join(socket::NAME);
    let mut pause = Duration::ZERO;
    loop {
        match dial::unix(&path).await {
            Ok(stream) => return Ok(stream),
            Err(cause) if may_pass(cause.kind()) => {}
            Err(cause) => return Err(Error::io(path.display(), cause)),
        }
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
        pause = (pause * 2).clamp(Duration::from_millis(1), Duration::from_millis(50));
        // The holder of the lock is about to listen, or about to let go.
        if !lock::is_held(dir) {
            let dir = dir.to_path_buf();
            let start = if CAN_RERUN.load(Ordering::Relaxed) { rerun } else { in_thread };
            tokio::task::spawn_blocking(move || start(dir)).await.map_err(Error::damaged)??;
        }
    }
}

fn may_pass(kind: ErrorKind) -> bool {
    use ErrorKind::*;
    matches!(kind, NotFound | ConnectionRefused | ConnectionReset | WouldBlock)
}

/// The server closes its standard output once it listens. Anything it writes there is its failure.
fn rerun(dir: PathBuf) -> Result<()> {
    let failed = |cause| Error::io("cannot start the store's server", cause);
    let mut command = Command::new("/proc/self/exe");
    command.arg0("venti").arg(SERVE_FLAG).arg(dir);
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = command.spawn().map_err(failed)?;
    let mut complaint = Vec::new();
    let read = child.stdout.take().map(|mut pipe| pipe.read_to_end(&mut complaint));
    // This only reaps the parent half of the server's fork.
    let _ = child.wait();
    read.transpose().map_err(failed)?;
    match String::from_utf8_lossy(&complaint).trim() {
        "" => Ok(()),
        complaint => Err(Error::Refused(complaint.into())),
    }
}

fn in_thread(dir: PathBuf) -> Result<()> {
    let (tell, told) = mpsc::channel();
    let serve = move || {
        let outcome = server::serve_while_needed(&dir, None, || drop(tell.send(Ok(()))));
        let _ = tell.send(outcome);
    };
    let thread = std::thread::Builder::new().name("venti".into()).spawn(serve);
    thread.map_err(|cause| Error::io("cannot start the store's server", cause))?;
    told.recv().map_err(|_| Error::damaged("the store's server stopped as it started"))?
}
