//! Going to the background once a mount is ready, and not before: until then, errors reach the terminal
//! and the exit status as usual.

use std::fs::File;
use std::io::{PipeWriter, Read, Write};

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};

use crate::common::Inherited;

/// Held by the daemon while the command that started it waits.
pub struct Starting(Option<(PipeWriter, Inherited)>);

/// Unless `foreground`, returns in a child process only. It must be called before any thread starts.
pub fn start(foreground: bool) -> std::io::Result<Starting> {
    if foreground {
        return Ok(Starting(None));
    }
    let (mut ready, signal) = std::io::pipe()?;
    // SAFETY: the process has one thread, so the child inherits no lock in a held state.
    match unsafe { unistd::fork() }? {
        ForkResult::Child => Ok(Starting(Some((signal, Inherited::list())))),
        ForkResult::Parent { child } => {
            drop(signal);
            if ready.read_exact(&mut [0]).is_ok() {
                std::process::exit(0);
            }
            std::process::exit(match waitpid(child, None) {
                Ok(WaitStatus::Exited(_, status)) => status,
                _ => 1,
            })
        }
    }
}

/// Runs `work` in a child process, so that this one keeps its single thread. If it fails, the child says why, and
/// this process exits in the same way.
pub fn in_child(work: impl FnOnce() -> anyhow::Result<()>) -> std::io::Result<()> {
    // SAFETY: the process has one thread, so the child inherits no lock in a held state.
    match unsafe { unistd::fork() }? {
        ForkResult::Child => {
            let outcome = work().inspect_err(|error| eprintln!("fossil: {error:#}"));
            std::process::exit(outcome.is_err().into())
        }
        ForkResult::Parent { child } => match waitpid(child, None)? {
            WaitStatus::Exited(_, 0) => Ok(()),
            _ => std::process::exit(1),
        },
    }
}

impl Starting {
    /// Lets the command return with success, and leaves its terminal, directory and descriptors.
    pub fn ready(self) -> std::io::Result<()> {
        let Some((mut signal, inherited)) = self.0 else { return Ok(()) };
        // They are closed only now, because an argument such as /dev/fd/63 may name one.
        inherited.close();
        unistd::setsid()?;
        unistd::chdir("/")?;
        let null = File::options().read(true).write(true).open("/dev/null")?;
        unistd::dup2_stdin(&null)?;
        unistd::dup2_stdout(&null)?;
        unistd::dup2_stderr(&null)?;
        // This fails if the command was killed meanwhile. The mount stays all the same.
        let _ = signal.write_all(&[0]);
        Ok(())
    }
}
