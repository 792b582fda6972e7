//! Which snapshots are being read through the mount. No such snapshot is dropped, except on request.
//!
//! A program that copies a tree has no file open between one file and the next. So a snapshot also counts as
//! being read for a while after its last use. A program that only looks at the same file again and again does not
//! keep a snapshot from expiring.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use vacfs::volume::Ino;

/// How long a snapshot counts as being read after its last use.
const GRACE: Duration = Duration::from_secs(60);
/// A file that is open for less than this has only been looked at.
const BRIEF: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Reading {
    open_files: u64,
    /// When a file was last opened.
    opened_at: Duration,
    /// By [`crate::Clock::running`].
    last_use: Duration,
    /// The file or directory that was used last, and when the uses of it began.
    latest: Option<(Ino, Duration)>,
}

/// By the inode number of a snapshot's top.
#[derive(Default)]
pub struct Readers(Mutex<HashMap<Ino, Reading>>);

impl Readers {
    /// Notes a use of `ino` at `now`, which opens a file if `opened` is 1, and closes one if it is -1.
    pub fn note(&self, top: Ino, ino: Ino, now: Duration, opened: i64) {
        let mut all = self.0.lock();
        let reading = all.entry(top).or_default();
        reading.open_files = reading.open_files.saturating_add_signed(opened);
        // A file that has been open for long counts as new when it is closed.
        let again = reading.latest.is_some_and(|(last, _)| last == ino)
            && (opened >= 0 || now < reading.opened_at + BRIEF);
        if !again {
            reading.latest = Some((ino, now));
        }
        if opened > 0 {
            reading.opened_at = now;
        }
        reading.last_use = now;
    }

    /// Whether a program is working through the snapshot, which expires after `keep` seconds.
    pub fn is_in_progress(&self, top: Ino, now: Duration, keep: Option<u64>) -> bool {
        let grace = keep.map_or(GRACE, |keep| Duration::from_secs(keep).clamp(5 * BRIEF, GRACE));
        let recent =
            |reading: &Reading| reading.latest.is_some_and(|(_, since)| since + grace > now);
        self.0.lock().get(&top).is_some_and(|reading| reading.open_files > 0 || recent(reading))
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
