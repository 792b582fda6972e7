//! Fetching from the kernel what programs wrote through shared mappings.
//!
//! Without the writeback cache, `write(2)` reaches the daemon before it returns. Mapped pages are then the only data
//! that can be dirty in the kernel, and only while a file is open to read and write. With that cache, any file that is
//! open for writing can have dirty pages. Closing it writes them.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::table::Mounted;

/// A flush gives up after this many rounds, so that a program that never stops dirtying pages
/// cannot delay a snapshot for ever.
const MAX_ROUNDS: usize = 16;

/// How often the writeback cache is emptied. With the delay of a commit, that stays under 5 seconds.
const WRITEBACK_DELAY: Duration = Duration::from_millis(1500);

#[derive(Default)]
struct Counts {
    mappable_files: u64,
    mapped_writes: u64,
    /// The writes of mapped pages that are in the pool.
    deferred_writes: usize,
}

#[derive(Default)]
pub(super) struct Mappings {
    counts: Mutex<Counts>,
    progress: Condvar,
}

impl Mappings {
    pub(super) fn opened(&self) {
        self.counts.lock().mappable_files += 1;
        self.progress.notify_all();
    }

    pub(super) fn closed(&self) {
        let mut counts = self.counts.lock();
        debug_assert!(counts.mappable_files > 0, "only an open file is closed");
        counts.mappable_files -= 1;
    }

    pub(super) fn write_received(&self) {
        self.counts.lock().mapped_writes += 1;
    }

    /// Notes that a write of pages goes to the pool. The kernel limits how many it has under way.
    pub(super) fn write_deferred(&self) {
        self.counts.lock().deferred_writes += 1;
    }

    pub(super) fn deferred_write_done(&self) {
        self.counts.lock().deferred_writes -= 1;
        self.progress.notify_all();
    }

    /// Has the kernel pass on its dirty pages again and again, while there can be any. It never returns.
    pub(super) fn keep_flushing(&self, mount: &Mounted) {
        loop {
            self.progress.wait_while(&mut self.counts.lock(), |counts| counts.mappable_files == 0);
            std::thread::sleep(WRITEBACK_DELAY);
            if let Err(error) = self.flush_within(1, mount) {
                tracing::warn!("cannot empty the writeback cache: {error}");
            }
        }
    }

    /// Returns once the pages that were dirty at the call have been written to the volume.
    pub(super) fn flush(&self, mount: &Mounted) -> std::io::Result<()> {
        self.flush_within(MAX_ROUNDS, mount)
    }

    fn flush_within(&self, rounds: usize, mount: &Mounted) -> std::io::Result<()> {
        for _ in 0..rounds {
            let mut counts = self.counts.lock();
            self.progress.wait_while(&mut counts, |counts| counts.deferred_writes > 0);
            let before = counts.mapped_writes;
            if counts.mappable_files == 0 {
                break;
            }
            drop(counts);
            let queued =
                std::thread::scope(|scope| scope.spawn(|| queue_dirty_pages(mount)).join());
            if !queued
                .map_err(|_| std::io::Error::other("the flush of mapped pages panicked"))??
            {
                // This is only a warning, so that all other changes are still saved.
                tracing::warn!("the mount is detached or covered; dirty mapped pages are left out");
            }
            if self.counts.lock().mapped_writes == before {
                break;
            }
        }
        Ok(())
    }
}

/// Closes all descriptors for this thread alone, which is about to make calls on our own mount.
///
/// If the daemon is killed during such a call, the thread waits for an answer that never comes. The
/// kernel ends that wait when /dev/fuse is closed, so the thread must not keep /dev/fuse open.
pub(super) fn drop_descriptors() {
    // SAFETY: the call closes descriptors in a private copy of the table, which ends with this thread;
    // the thread uses none that it has not opened itself.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
}

/// Makes the kernel queue its dirty pages, and waits for the answer to a request queued behind
/// them. That request is needed because `syncfs` on FUSE may return before the pages are written.
/// Returns false if no path leads to the mount.
fn queue_dirty_pages(mount: &Mounted) -> std::io::Result<bool> {
    drop_descriptors();
    let is_ours = |root: &File| {
        let name = |device| format!("{}:{}", libc::major(device), libc::minor(device));
        root.metadata().is_ok_and(|found| name(found.dev()) == mount.device)
    };
    let Some(root) = mount.points()?.into_iter().flat_map(File::open).find(is_ours) else {
        return Ok(false);
    };
    // A failed page is reported to the program that mapped it, by its own msync or fsync.
    let _ = nix::unistd::syncfs(&root);
    nix::sys::statfs::fstatfs(&root)?;
    Ok(true)
}
