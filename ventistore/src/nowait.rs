//! Lets a thread that must stay responsive try a call without the risk of a long wait.
//!
//! Inside [`scope`], code that would wait for the network or for space fails with
//! [`Error::WouldBlock`] instead. The caller then repeats the call on a thread that can wait.

use std::cell::Cell;

use crate::{Error, Result};

thread_local!(static ACTIVE: Cell<bool> = const { Cell::new(false) });

/// Runs `work` with waiting forbidden.
pub fn scope<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            ACTIVE.set(self.0);
        }
    }
    let _restore = Restore(ACTIVE.replace(true));
    work()
}

/// Whether this thread is inside [`scope`].
pub fn active() -> bool {
    ACTIVE.get()
}

/// Fails with [`Error::WouldBlock`] inside [`scope`]. Code calls this before it starts a long wait.
pub fn may_wait() -> Result<()> {
    if active() { Err(Error::WouldBlock(Vec::new())) } else { Ok(()) }
}
