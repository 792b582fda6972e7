//! The thread that runs collections: those that the store's owner asks for, and automatic ones.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Safeguard;
use crate::control::{Answer, CollectOptions, CollectProgress, CollectReport};
use crate::store::ledger::{Change, Ledger};
use crate::store::{Store, now};
use crate::{Error, Result};

/// How often a store that collects by itself looks whether that is due.
const LOOK_EVERY: Duration = Duration::from_secs(5);
/// It collects at most once in this many seconds, or in its grace period if that is shorter.
const DAY: u64 = 24 * 3600;
/// How long a poll waits for the collection to end.
const POLL_WAIT: Duration = Duration::from_millis(200);
/// This many outcomes are kept for their clients.
const OUTCOMES: usize = 16;

#[derive(Default)]
struct State {
    /// The collections that were asked for and are not over, with their numbers.
    requests: VecDeque<(u64, CollectOptions)>,
    progress: CollectProgress,
    outcomes: BTreeMap<u64, Result<CollectReport>>,
    next: u64,
    /// Whether the thread has found nothing to do.
    idle: bool,
}

pub(crate) struct Collector {
    pub is_automatic: bool,
    state: Mutex<State>,
    changed: Condvar,
    #[cfg(test)]
    pub without: std::sync::OnceLock<Safeguard>,
}

impl Collector {
    pub fn new(is_automatic: bool) -> Collector {
        // A number from an earlier run of the server must not stand for another collection.
        let state = Mutex::new(State { next: fastrand::u64(..1 << 52), ..State::default() });
        Collector {
            is_automatic,
            state,
            changed: Condvar::new(),
            #[cfg(test)]
            without: Default::default(),
        }
    }

    #[cfg(test)]
    pub(super) fn missing_safeguard(&self) -> Option<Safeguard> {
        self.without.get().copied()
    }

    #[cfg(not(test))]
    pub(super) fn missing_safeguard(&self) -> Option<Safeguard> {
        None
    }

    /// Queues a collection, and returns its number.
    pub fn request(&self, options: CollectOptions) -> u64 {
        let mut state = self.state.lock();
        state.next += 1;
        let number = state.next;
        state.requests.push_back((number, options));
        state.idle = false;
        self.changed.notify_all();
        number
    }

    pub fn poll(&self, number: u64) -> Result<Answer> {
        let mut state = self.state.lock();
        let is_open = |state: &mut State| state.requests.iter().any(|request| request.0 == number);
        self.changed.wait_while_for(&mut state, is_open, POLL_WAIT);
        match state.requests.iter().position(|request| request.0 == number) {
            Some(0) => Ok(Answer::Running(state.progress)),
            Some(_) => Ok(Answer::Running(CollectProgress::default())),
            None => state.outcomes.get(&number).cloned().map_or_else(
                || Err(Error::Refused("the server has restarted: run `venti gc` again".into())),
                |outcome| outcome.map(Answer::Collected),
            ),
        }
    }

    pub fn is_busy(&self) -> bool {
        !self.state.lock().idle
    }

    pub fn wake(&self) {
        drop(self.state.lock());
        self.changed.notify_all();
    }
}

/// Whether an automatic collection is due. What the last one had to leave is tried again daily.
fn is_due(ledger: &Ledger, grace: u64, now: u64) -> bool {
    let since = now.abs_diff(ledger.collected);
    let ends = ledger.released.values().map(|time| time.saturating_add(grace));
    match ends.filter(|&end| end <= now).max() {
        Some(end) if end >= ledger.collected => since >= grace.clamp(1, DAY),
        Some(_) => since >= DAY,
        None => since >= DAY && (ledger.unfinished() > 0 || !ledger.spared.is_empty()),
    }
}

impl Store {
    /// Runs collections until the store closes.
    pub(in crate::store) fn keep_collecting(&self) {
        let Collector { state: shared, changed, .. } = &self.collector;
        let mut state = shared.lock();
        while !self.stopping.load(Relaxed) {
            if let Some(&(number, options)) = state.requests.front() {
                let report = |progress| shared.lock().progress = progress;
                let outcome = MutexGuard::unlocked(&mut state, || self.collect(options, &report));
                state.requests.pop_front();
                state.progress = CollectProgress::default();
                state.outcomes.insert(number, outcome);
                if state.outcomes.len() > OUTCOMES {
                    state.outcomes.pop_first();
                }
                changed.notify_all();
                continue;
            }
            if self.collector.is_automatic && self.forgets() {
                MutexGuard::unlocked(&mut state, || self.collect_if_due());
            }
            state.idle = state.requests.is_empty();
            if state.idle && !self.stopping.load(Relaxed) {
                changed.wait_for(&mut state, LOOK_EVERY);
            }
        }
    }

    fn collect_if_due(&self) {
        if !is_due(&self.journal.read().ledger, self.settings.grace(), now()) {
            return;
        }
        self.collector.state.lock().idle = false;
        // The attempt is recorded first, so that one which fails is not repeated at every start.
        let noted = self.amend(|_| Some(Change::Collected(now())));
        match noted.and_then(|()| self.collect(CollectOptions::default(), &|_| ())) {
            Ok(CollectReport { roots, bytes_freed, .. }) => {
                tracing::info!("collected {roots} released root(s), and freed {bytes_freed} bytes");
            }
            Err(error) => tracing::error!("cannot collect: {error}"),
        }
    }
}
