//! What a server counts while it runs.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    /// Returns the count before.
    pub fn add(&self, more: usize) -> u64 {
        self.0.fetch_add(more as u64, Relaxed)
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub(super) struct Metrics {
    pub connections: Counter,
    pub turned_away: Counter,
    pub reads: Counter,
    pub writes: Counter,
    pub syncs: Counter,
    pub errors: Counter,
    pub bytes_read: Counter,
    pub bytes_written: Counter,
}
