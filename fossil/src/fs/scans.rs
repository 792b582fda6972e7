//! Telling one pass over a huge file from other reading, so that it does not push the working set off the disk.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;
use vacfs::readahead::MAX_REORDER;
use vacfs::volume::Ino;

use crate::access::Access;

const FILES: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// A part of a file that has been read in order.
#[derive(Clone, Copy)]
struct Run {
    start: u64,
    end: u64,
    /// Whether an earlier run was taken for a scan.
    repeated: bool,
}

impl Run {
    /// How far from its end a read may be and still belong to it. Going back to its start never does, once it is a scan.
    fn slack(self, threshold: u64) -> u64 {
        MAX_REORDER.min(threshold.max((self.end - self.start) / 2))
    }
}

pub struct Scans(Mutex<LruCache<Ino, Run>>);

impl Scans {
    pub fn new() -> Scans {
        Scans(Mutex::new(LruCache::new(FILES)))
    }

    /// What a read of `len` bytes at `offset` is, on a disk of `disk` bytes. `size` gives the file's.
    ///
    /// A file is huge if it is larger than a quarter of the disk. Reading it in order is a scan after the first
    /// sixteenth of the disk. A second pass is not, if the file can stay: it is then part of the working set.
    pub fn classify(
        &self,
        ino: Ino,
        offset: u64,
        len: usize,
        disk: u64,
        size: impl FnOnce() -> u64,
    ) -> Access {
        let threshold = disk / 16;
        let end = offset.saturating_add(len as u64);
        // Small files would only crowd the large ones out of the list.
        if end < threshold / 4 {
            return Access::Read;
        }
        let mut runs = self.0.lock();
        let run = match runs.get(&ino).copied() {
            Some(run) if offset.abs_diff(run.end) <= run.slack(threshold) => {
                Run { end: run.end.max(end), ..run }
            }
            old => Run {
                start: offset,
                end,
                repeated: old.is_some_and(|old| old.repeated || old.end - old.start > threshold),
            },
        };
        runs.put(ino, run);
        drop(runs);
        let largest = if run.repeated { disk / 4 * 3 } else { disk / 4 };
        if run.end - run.start > threshold && size() > largest {
            Access::Scan
        } else {
            Access::Read
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pass_stays_a_scan_when_its_read_ahead_is_served_backwards() {
        let scans = Scans::new();
        let order = (0..75).flat_map(|window: u64| (0..8).rev().map(move |n| window * 8 + n));
        let mut cached = 0;
        for mib in order {
            let access = scans.classify(Ino(9), mib << 20, 1 << 20, 256 << 20, || 600 << 20);
            cached += u64::from(access == Access::Read);
        }
        assert!(cached <= 32, "{cached} MiB would push other blocks out");
    }

    #[test]
    fn on_a_small_disk_too_disorder_is_no_second_pass() {
        let scans = Scans::new();
        let read = |mib: u64| scans.classify(Ino(9), mib << 20, 1 << 20, 64 << 20, || 48 << 20);
        let later = (3..6).flat_map(|window: u64| (0..8).rev().map(move |n| window * 8 + n));
        let cached = (0..24).chain(later).filter(|&mib| read(mib) == Access::Read).count();
        assert_eq!(cached, 4);
        assert!((0..48).all(|mib| read(mib) == Access::Read), "a second pass is no scan");
    }
}
