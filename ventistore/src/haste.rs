//! Lets a thread that others depend on try a call without the risk of a long wait.
//!
//! Inside [`hurry`], code that would wait for the network or for space fails with
//! [`Error::WouldBlock`] instead. The caller then repeats the call on a thread that can wait.

use std::cell::Cell;

use crate::{Error, Result};

thread_local!(static HURRIED: Cell<bool> = const { Cell::new(false) });

/// Runs `work` with waiting forbidden.
pub fn hurry<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            HURRIED.set(self.0);
        }
    }
    let _restore = Restore(HURRIED.replace(true));
    work()
}

pub fn hurried() -> bool {
    HURRIED.get()
}

/// To be called before a long wait.
pub fn may_wait() -> Result<()> {
    if hurried() { Err(Error::WouldBlock(Vec::new())) } else { Ok(()) }
}
