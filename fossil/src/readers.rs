//! Which snapshots are being read through the mount. No such snapshot is dropped, except on request.
//!
//! A program that copies a tree has no file open between one file and the next. So a snapshot also counts as
//! being read for a while after its last use.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use vacfs::volume::Ino;

/// How long a snapshot counts as being read after its last use.
const GRACE: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Reading {
    open_files: u64,
    /// By [`crate::Clock::running`].
    last_use: Duration,
}

/// By the inode number of a snapshot's top.
#[derive(Default)]
pub struct Readers(Mutex<HashMap<Ino, Reading>>);

impl Readers {
    /// Notes a use at `now`, which opens a file if `opened` is 1, and closes one if it is -1.
    pub fn note(&self, top: Ino, now: Duration, opened: i64) {
        let mut all = self.0.lock();
        let reading = all.entry(top).or_default();
        *reading =
            Reading { open_files: reading.open_files.saturating_add_signed(opened), last_use: now };
    }

    /// Whether the snapshot has been read at or after `since`.
    pub fn is_read(&self, top: Ino, since: Duration) -> bool {
        self.0
            .lock()
            .get(&top)
            .is_some_and(|reading| reading.open_files > 0 || reading.last_use + GRACE > since)
    }

    /// Forgets a snapshot that has been dropped.
    pub fn remove(&self, top: Ino) {
        self.0.lock().remove(&top);
    }
}
