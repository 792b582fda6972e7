//! A served store's threads: packing, merging, uploading and collecting, and how they end.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::MutexGuard;

use super::Store;
use crate::{Error, Result};

/// How long a server that is stopping gives its last upload.
const LAST_UPLOAD: Duration = Duration::from_secs(5);
const SHUTDOWN_POLL: Duration = Duration::from_millis(100);

impl Store {
    /// Starts the threads. [`Store::close`] ends them.
    pub fn start(self: &Arc<Store>) -> Result<()> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        for _ in 0..cores.min(8) {
            self.spawn("venti-pack", |store| store.write_buffer.serve(&|g, p| store.commit(g, p)))?;
        }
        if self.uploader.is_some() {
            self.spawn("venti-upload", |store| {
                if let Some(uploader) = &store.uploader {
                    uploader.run(store);
                }
            })?;
        }
        self.spawn("venti-collect", Store::keep_collecting)?;
        self.spawn("venti-merge", Store::keep_merging)
    }

    /// Does `work` on a thread of the store, and waits for it unless the server is stopping. A silent
    /// remote then cannot keep the server from closing the store, which ends the work.
    pub fn until_shutdown<T: Send + 'static>(
        self: &Arc<Store>,
        name: &str,
        work: impl FnOnce(&Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sender, outcome) = mpsc::channel();
        self.threads.lock().retain(|thread| !thread.is_finished());
        self.spawn(name, move |store| drop(sender.send(work(store))))?;
        while !self.stopping.load(Relaxed) {
            match outcome.recv_timeout(SHUTDOWN_POLL) {
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                outcome => return outcome.map_err(Error::damaged)?,
            }
        }
        Err(Error::Refused("the server is stopping".into()))
    }

    fn spawn(
        self: &Arc<Store>,
        name: &str,
        work: impl FnOnce(&Store) + Send + 'static,
    ) -> Result<()> {
        let store = self.clone();
        let thread = std::thread::Builder::new().name(name.into()).spawn(move || work(&store));
        self.threads
            .lock()
            .push(thread.map_err(|cause| Error::io("cannot start a thread", cause))?);
        Ok(())
    }

    fn keep_merging(&self) {
        let (wanted, changed) = &self.merging;
        let mut wanted = wanted.lock();
        while !self.stopping.load(Relaxed) {
            let merged = MutexGuard::unlocked(&mut wanted, || self.index.merge(&self.stopping));
            if let (Err(error), false) = (&merged, self.stopping.load(Relaxed)) {
                tracing::warn!("cannot merge the index: {error}");
            }
            *wanted = merged.is_ok() && self.index.wants_merge();
            changed.wait_while(&mut wanted, |wanted| !*wanted && !self.stopping.load(Relaxed));
        }
    }

    /// Whether an upload, a merge or a collection is unfinished, so that an idle server should not exit yet. An
    /// upload that is waiting for its time is started now.
    pub fn is_busy(&self) -> bool {
        let behind = self.watermarks().uploaded < self.watermarks().synced;
        let uploader = self.uploader.as_ref().filter(|up| behind && !up.has_given_up());
        uploader.inspect(|up| up.schedule(Duration::ZERO)).is_some()
            || *self.merging.0.lock()
            || self.collector.is_busy()
    }

    /// Returns once the remote copy has all that has been synced.
    pub fn sync_remote(&self) -> Result<()> {
        let none = || Error::Refused("this store has no remote: see `venti serve --remote`".into());
        let uploader = self.uploader.as_ref().ok_or_else(none)?;
        let goal = self.watermarks().synced;
        let done = || self.watermarks().uploaded >= goal;
        uploader.wait_until(|| done() || self.stopping.load(Relaxed))?;
        if done() { Ok(()) } else { Err(Error::Refused("the server is stopping".into())) }
    }

    /// Keeps the local arenas within their limit, waiting for uploads if need be.
    pub(super) fn enforce_local_size(&self) -> Result<()> {
        if !self.evictor.is_over_limit(self) {
            return Ok(());
        }
        let Some(uploader) = &self.uploader else {
            let dropped = |number| {
                self.index.first_live_arena.store(number + 1, Relaxed);
                Ok(true)
            };
            let is_cache = self.settings.upstream.is_some();
            return if is_cache { self.evictor.evict(self, u32::MAX, dropped) } else { Ok(()) };
        };
        let waited = match uploader.trouble() {
            Some(trouble) if uploader.has_given_up() && !self.stopping.load(Relaxed) => {
                Err(trouble)
            }
            _ => uploader
                .wait_until(|| self.stopping.load(Relaxed) || !self.evictor.is_over_limit(self)),
        };
        waited.map_err(|why| {
            Error::Refused(format!("the store has reached its local size, and {why}"))
        })
    }

    /// Ends every wait for the remote, so that the requests under way can finish.
    pub fn begin_shutdown(&self) {
        self.stopping.store(true, Relaxed);
        self.collector.wake();
        if let Some(uploader) = &self.uploader {
            uploader.remote.stop_reading();
            uploader.wake();
        }
    }

    /// Syncs, ends the threads, and saves the index so that the next start has nothing to do.
    /// No other call may be under way.
    pub fn close(&self) -> Result<()> {
        self.begin_shutdown();
        let synced = self.sync();
        if let Some(uploader) = &self.uploader {
            let (finished, deadline) = mpsc::channel::<()>();
            std::thread::scope(|scope| {
                scope.spawn(move || {
                    let _ = deadline.recv_timeout(LAST_UPLOAD);
                    uploader.stop();
                });
                if uploader
                    .wait_until(|| self.watermarks().uploaded >= self.watermarks().synced)
                    .is_err()
                {
                    tracing::warn!("the remote copy is behind until the store is next served");
                }
                drop(finished);
            });
        }
        self.write_buffer.stop();
        drop(self.merging.0.lock());
        self.merging.1.notify_all();
        for thread in std::mem::take(&mut *self.threads.lock()) {
            let _ = thread.join();
        }
        self.watermark_file.update(|_| ());
        // A collection may have queued records until its thread ended.
        let synced = synced.and_then(|()| self.sync());
        if let Err(error) = self.checkpoint() {
            tracing::warn!("cannot save the index: {error}");
        }
        synced
    }
}
