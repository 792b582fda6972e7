//! Lets a thread that must stay responsive try a call without the risk of a long wait.
//!
//! Inside [`scope`], code that would wait for the network or for space fails with
//! [`Error::WouldBlock`] instead. The caller then repeats the call on a thread that can wait.

use std::cell::Cell;
use std::thread::LocalKey;

use crate::{Error, Result};

thread_local! {
    static ACTIVE: Cell<bool> = const { Cell::new(false) };
    static DISK_COUNTS: Cell<bool> = const { Cell::new(false) };
}

fn with_flag<T>(flag: &'static LocalKey<Cell<bool>>, value: bool, work: impl FnOnce() -> T) -> T {
    struct Restore(&'static LocalKey<Cell<bool>>, bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            self.0.set(self.1);
        }
    }
    let _restore = Restore(flag, flag.replace(value));
    work()
}

/// Runs `work` with waiting forbidden.
pub fn scope<T>(work: impl FnOnce() -> T) -> T {
    with_flag(&ACTIVE, true, work)
}

/// Runs `work`, which changes nothing. If `counts`, reading a local disk counts as waiting too.
pub fn counting_disk<T>(counts: bool, work: impl FnOnce() -> T) -> T {
    with_flag(&DISK_COUNTS, counts, work)
}

/// Whether this thread must not wait even for a local disk.
pub fn avoids_disk() -> bool {
    ACTIVE.get() && DISK_COUNTS.get()
}

/// Whether this thread is inside [`scope`].
pub fn active() -> bool {
    ACTIVE.get()
}

/// Fails with [`Error::WouldBlock`] inside [`scope`]. Code calls this before it starts a long wait.
pub fn may_wait() -> Result<()> {
    if active() { Err(Error::WouldBlock(Vec::new())) } else { Ok(()) }
}
