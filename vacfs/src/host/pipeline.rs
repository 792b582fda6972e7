//! Runs a producer on its own thread, a bounded distance ahead of a consumer. The producer starts
//! reads early, so that the consumer seldom waits for them.

use std::sync::mpsc::{SyncSender, sync_channel};

use super::sys;
use crate::error::{Errno, Result};

/// Events travel in batches, because waking a thread costs more than handling a small file.
const BATCH_EVENTS: usize = 48;
/// The most bytes that are read ahead for one file. A batch is also sent once it has this many.
pub(super) const BATCH_BYTES: u64 = 2 << 20;
const BATCHES: usize = 4;

pub(super) struct BatchSender<T> {
    sender: SyncSender<Vec<T>>,
    batch: Vec<T>,
    bytes: u64,
    max_events: usize,
}

impl<T> BatchSender<T> {
    /// Queues an event for which `bytes` are being read ahead. Fails if the consumer has stopped.
    pub fn send(&mut self, event: T, bytes: u64) -> Result<()> {
        self.batch.push(event);
        self.bytes += bytes;
        if self.batch.len() >= self.max_events || self.bytes >= BATCH_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.bytes = 0;
        Ok(self.sender.send(std::mem::take(&mut self.batch)).map_err(|_| Errno::ECANCELED)?)
    }
}

/// Runs `produce` on a thread of its own and `consume` on this one, until either fails.
pub(super) fn run<T: Send>(
    produce: impl FnOnce(&mut BatchSender<T>) -> Result<()> + Send,
    consume: impl FnMut(T) -> Result<()>,
) -> Result<()> {
    // An event may hold an open file. Besides the batches in the channel, each thread has one.
    let max_events = (sys::spare_files() / 2 / (BATCHES + 2)).clamp(1, BATCH_EVENTS);
    let (sender, receiver) = sync_channel(BATCHES);
    std::thread::scope(|scope| {
        let producer = std::thread::Builder::new().spawn_scoped(scope, || {
            let mut events = BatchSender { sender, batch: Vec::new(), bytes: 0, max_events };
            let produced = produce(&mut events);
            events.flush().and(produced)
        });
        let producer = producer.map_err(|e| ventistore::Error::io("cannot start a thread", e))?;
        let consumed = receiver.into_iter().flatten().try_for_each(consume);
        consumed.and(producer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}
