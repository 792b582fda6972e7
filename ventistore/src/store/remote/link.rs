//! What is known of the way to a remote: how much it carries, and whether it may still be used.

use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

#[derive(Default)]
pub(crate) struct Link {
    pub requests: AtomicU64,
    cancelled: watch::Sender<bool>,
    /// When bytes last arrived, and the download rate at that time.
    arrival: Mutex<Option<(Instant, f64)>>,
}

impl Link {
    /// Fails all requests, now and later.
    pub fn cancel(&self) {
        self.cancelled.send_replace(true);
    }

    pub async fn cancelled(&self) {
        let _ = self.cancelled.subscribe().wait_for(|&cancelled| cancelled).await;
    }

    /// How much has been downloaded in about the last second.
    pub fn bytes_per_second(&self) -> u64 {
        decayed(*self.arrival.lock()) as u64
    }

    pub fn is_silent_for(&self, time: Duration) -> bool {
        self.arrival.lock().is_none_or(|(when, _)| when.elapsed() >= time)
    }

    pub fn note_arrival(&self, bytes: usize) {
        let mut arrival = self.arrival.lock();
        *arrival = Some((Instant::now(), decayed(*arrival) + bytes as f64));
    }
}

/// Bytes count for less as they age, so that their sum is about that of the last second.
fn decayed(arrival: Option<(Instant, f64)>) -> f64 {
    arrival.map_or(0.0, |(when, rate)| rate * (-when.elapsed().as_secs_f64()).exp())
}
