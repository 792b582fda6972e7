//! Ending a wait when the process that it is for has been killed, or when another thread asks.
//!
//! A process that waits for a FUSE daemon cannot die before the daemon answers, not even by `SIGKILL`. So a
//! thread that serves a process names it with [`scope`], and code that waits long calls [`check`] now and then.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use crate::{Error, Result};

/// How often a wait should call [`check`].
pub const POLL: Duration = Duration::from_millis(100);

thread_local!(static CALLER: Cell<Option<u32>> = const { Cell::new(None) });

/// Runs `work` for the thread of another process that has the id `caller`.
pub fn scope<T>(caller: Option<u32>, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<u32>);
    impl Drop for Restore {
        fn drop(&mut self) {
            CALLER.set(self.0);
        }
    }
    let _restore = Restore(CALLER.replace(caller));
    work()
}

thread_local!(static REQUESTS: RefCell<Option<Arc<AtomicUsize>>> = const { RefCell::new(None) });

/// Runs `work`, whose waits end while `requests` is above 0.
pub fn on_request<T>(requests: &Arc<AtomicUsize>, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<Arc<AtomicUsize>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            REQUESTS.set(self.0.take());
        }
    }
    let _restore = Restore(REQUESTS.replace(Some(requests.clone())));
    work()
}

/// The id that [`scope`] was given.
pub fn caller() -> Option<u32> {
    CALLER.get()
}

/// Fails with [`Error::Interrupted`] if a signal will end the caller as soon as it gets its answer, or
/// if another thread has asked: see [`on_request`].
pub fn check() -> Result<()> {
    if REQUESTS.with_borrow(|count| count.as_ref().is_some_and(|n| n.load(Ordering::SeqCst) > 0)) {
        return Err(Error::Interrupted);
    }
    let status = caller().and_then(|id| std::fs::read(format!("/proc/{id}/status")).ok());
    match status {
        Some(status) if is_dying(&String::from_utf8_lossy(&status)) => Err(Error::Interrupted),
        _ => Ok(()),
    }
}

/// Whether a thread with this `/proc/PID/status` has a fatal signal pending.
fn is_dying(status: &str) -> bool {
    use libc::{SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH};
    let mask = |name: &str| {
        let text = status.lines().find_map(|line| line.strip_prefix(name));
        text.and_then(|text| u128::from_str_radix(text.trim(), 16).ok()).unwrap_or(0)
    };
    // By default these stop a process, or do nothing.
    let harmless = [SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH];
    let harmless: u128 = harmless.into_iter().map(|signal| 1 << (signal - 1)).sum();
    let handled = mask("SigBlk:") | mask("SigIgn:") | mask("SigCgt:");
    (mask("SigPnd:") | mask("ShdPnd:")) & !handled & !harmless != 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_signal_that_will_end_the_process_interrupts() {
        let status = |pending: i32, handler: &str| {
            let bit = 1u64 << (pending - 1);
            format!(
                "Name:\tdd\nSigPnd:\t0000000000000000\nShdPnd:\t{bit:016x}\n{handler}:\t{bit:016x}\n"
            )
        };
        for signal in [libc::SIGKILL, libc::SIGTERM, libc::SIGQUIT] {
            assert!(is_dying(&status(signal, "CapInh")), "{signal}");
        }
        for handler in ["SigBlk", "SigIgn", "SigCgt"] {
            assert!(!is_dying(&status(libc::SIGINT, handler)), "{handler}");
        }
        assert!(!is_dying(&status(libc::SIGTSTP, "CapInh")));
        assert!(scope(Some(std::process::id()), check).is_ok());
    }
}
