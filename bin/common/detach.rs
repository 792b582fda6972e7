//! What an executable does when a client runs it again to serve a store.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::ExitCode;

use nix::sys::signal::SigSet;
use nix::unistd::{self, ForkResult};
use ventistore::{Error, autostart};

/// Serves the store in `dir` in the background.
///
/// The client waits on standard output. It is closed once the server listens. If the server cannot
/// start, the reason is written there.
pub(super) fn serve(dir: &Path) -> ExitCode {
    // The server must also work on a full disk, so it goes on if the log cannot be opened.
    let log = || drop(super::log_to_file(&dir.join("log")));
    let ready = || drop(File::create("/dev/null").map(unistd::dup2_stdout));
    let served = match daemonize(dir) {
        Ok(ForkResult::Parent { .. }) => Ok(()),
        Ok(ForkResult::Child) => autostart::serve_as_process(dir, log, ready),
        Err(errno) => Err(Error::io("cannot detach the store's server", errno)),
    };
    match served {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tracing::error!("{error}");
            let _ = writeln!(std::io::stdout(), "{error}");
            ExitCode::FAILURE
        }
    }
}

fn daemonize(dir: &Path) -> nix::Result<ForkResult> {
    super::Inherited::list().close();
    // SAFETY: the process has only this thread.
    let side = unsafe { unistd::fork() }?;
    if side.is_child() {
        unistd::setsid()?;
        unistd::chdir("/")?;
        SigSet::empty().thread_set_mask()?;
        nix::sys::prctl::set_name(c"venti")?;
        // Become the store's owner. Files that root created in the store would lock the owner out.
        if let Ok(owner) = dir.metadata()
            && unistd::geteuid().is_root()
            && owner.uid() != 0
        {
            unistd::setgroups(&[])?;
            unistd::setgid(owner.gid().into())?;
            unistd::setuid(owner.uid().into())?;
        }
    }
    Ok(side)
}
