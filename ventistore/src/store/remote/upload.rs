//! Uploads the log to the remote copy. Each round of uploads sends all that was synced when it
//! began.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::send::Sender;
use super::{Remote, trouble};
use crate::store::dir::StoreDir;
use crate::store::{Store, now};
use crate::{Error, Result};

/// Callers that wait for an upload get an error after this many failed rounds.
const TRIES: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

#[derive(Default)]
struct State {
    /// When the next round starts.
    due: Option<Instant>,
    /// Failed rounds in a row, since somebody last asked for one or one got somewhere.
    failures: u32,
    trouble: Option<Error>,
    stopped: bool,
}

pub(crate) struct Uploader {
    pub remote: Arc<Remote>,
    state: Mutex<State>,
    changed: Condvar,
    /// Held while an arena is evicted, sent or erased.
    working: Mutex<()>,
}

impl Uploader {
    pub fn new(remote: Arc<Remote>, top: &(dyn StoreDir + 'static)) -> Uploader {
        let trouble = trouble::load(top);
        let state = Mutex::new(State { due: Some(Instant::now()), trouble, ..State::default() });
        Uploader { remote, state, changed: Condvar::new(), working: Mutex::default() }
    }

    /// Keeps the uploader from the arenas until the guard is dropped.
    pub fn pause(&self) -> MutexGuard<'_, ()> {
        self.working.lock()
    }

    /// Asks for a round to start within `delay`, unless rounds are failing.
    pub fn schedule(&self, delay: Duration) {
        let mut state = self.state.lock();
        let due = Instant::now() + delay;
        if state.due.is_none_or(|planned| planned > due && state.trouble.is_none()) {
            state.due = Some(due);
            self.changed.notify_all();
        }
    }

    /// Why the last round failed, also if an earlier server ran it.
    pub fn trouble(&self) -> Option<Error> {
        self.state.lock().trouble.clone()
    }

    pub fn has_given_up(&self) -> bool {
        self.state.lock().failures >= TRIES
    }

    /// Starts a round now, and waits until `done`, or until several rounds have failed.
    pub fn wait_until(&self, done: impl Fn() -> bool) -> Result<()> {
        let mut state = self.state.lock();
        if !done() {
            state.due = Some(Instant::now());
            state.failures = 0;
            self.changed.notify_all();
        }
        while !done() {
            match &state.trouble {
                Some(trouble) if state.failures >= TRIES => return Err(trouble.clone()),
                _ if state.stopped => return Err(Error::Refused("the server is stopping".into())),
                _ => self.changed.wait(&mut state),
            }
        }
        Ok(())
    }

    /// Makes the callers of [`Uploader::wait_until`] check their conditions again.
    pub fn wake(&self) {
        drop(self.state.lock());
        self.changed.notify_all();
    }

    pub fn stop(&self) {
        self.state.lock().stopped = true;
        self.changed.notify_all();
        self.remote.link.cancel();
    }

    /// Runs rounds as they become due, until [`Uploader::stop`]. The uploading thread runs this.
    pub fn run(&self, store: &Store) {
        let mut logged = false;
        let mut sender = Sender::new(store, self.remote.clone());
        let mut state = self.state.lock();
        while !state.stopped {
            match state.due {
                None => self.changed.wait(&mut state),
                Some(due) if due > Instant::now() => _ = self.changed.wait_until(&mut state, due),
                Some(_) => {
                    state.due = None;
                    let sent = sender.sent;
                    let outcome =
                        MutexGuard::unlocked(&mut state, || self.round(store, &mut sender));
                    if state.stopped && outcome.is_err() {
                        // The round was cancelled, which says nothing about the remote.
                        return;
                    }
                    match (&outcome, &state.trouble) {
                        (Err(error), known) if known.is_none() || !logged => {
                            tracing::error!("{error}")
                        }
                        (Ok(()), Some(_)) => tracing::info!("the remote copy has caught up"),
                        _ => {}
                    }
                    logged = true;
                    let failure = outcome.err();
                    MutexGuard::unlocked(&mut state, || {
                        if failure.is_some() {
                            sender.start_afresh();
                        }
                        if let Err(error) = trouble::save(&*store.dirs.top, failure.as_ref()) {
                            tracing::warn!("{error}");
                        }
                    });
                    state.trouble = failure;
                    if sender.sent > sent {
                        state.failures = 0;
                    }
                    state.failures = if state.trouble.is_some() { state.failures + 1 } else { 0 };
                    if let Some(more) = state.failures.checked_sub(1) {
                        let pause = (FIRST_PAUSE * (1 << more.min(10))).min(LONGEST_PAUSE);
                        state.due = Some(Instant::now() + pause);
                    }
                    self.changed.notify_all();
                }
            }
        }
    }

    fn round(&self, store: &Store, sender: &mut Sender) -> Result<()> {
        let started = now();
        let goal = store.watermarks().synced;
        if store.watermarks().uploaded < goal || store.evictor.is_over_limit(store) {
            sender.confirm()?;
        }
        loop {
            let _working = self.working.lock();
            store.evictor.evict(store, store.watermarks().uploaded.arena, |number| {
                let may_evict = sender.verify_before_eviction(number)?;
                if may_evict && !sender.is_directory() {
                    store.move_ledger_from(number)?;
                }
                Ok(may_evict)
            })?;
            self.wake();
            let from = store.watermarks().uploaded;
            let synced = store.watermarks().synced;
            if from >= goal {
                break;
            }
            if store.forgets() {
                sender.upgrade()?;
            }
            let reached = match from.arena < synced.arena {
                true => sender.send_arena(from)?,
                false => sender.send_piece(from, synced.offset)?,
            };
            debug_assert!(reached >= from, "the uploaded watermark would move back");
            store.watermark_file.update(|watermarks| watermarks.uploaded = reached);
        }
        store.watermark_file.update(|watermarks| {
            watermarks.waiting_since =
                if watermarks.uploaded >= watermarks.synced { 0 } else { started };
        });
        Ok(())
    }
}
