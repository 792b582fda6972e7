//! Decides which thread serves a request.
//!
//! One thread reads all requests and answers those that need no waiting, so that a run of small calls
//! costs no hand-over. The others go to a pool, where they hold up nobody.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;
use ventistore::nowait;

use super::pool::Pool;
use crate::error::{Error, Result};
use crate::volume::{Ino, Volume};

/// How long to look for the next request before sleeping. Waking a sleeping CPU costs more than most
/// requests do.
const LINGER: Duration = Duration::from_micros(100);

/// The outcome of a call, as the kernel is told it.
pub(super) type Outcome<T> = std::result::Result<T, fuser::Errno>;

pub(super) struct Dispatch<V> {
    pub(super) volume: Arc<V>,
    pool: Arc<Pool>,
    device: Arc<OnceLock<OwnedFd>>,
    last_answer: Mutex<Instant>,
}

fn outcome<T>(volume: &impl Volume, ino: Ino, result: Result<T>) -> Outcome<T> {
    result.map_err(|error| {
        if matches!(error, Error::Store(_)) {
            tracing::error!("{}: {error}", volume.describe(ino));
        }
        fuser::Errno::from_i32(error.errno() as i32)
    })
}

impl<V: Volume> Dispatch<V> {
    pub(super) fn new(volume: Arc<V>, device: Arc<OnceLock<OwnedFd>>) -> Dispatch<V> {
        Dispatch { volume, pool: Arc::default(), device, last_answer: Mutex::new(Instant::now()) }
    }

    /// Makes a call about `ino` here if it need not wait, and else in the pool.
    pub(super) fn serve<T>(
        &self,
        ino: Ino,
        call: impl Fn(&V) -> Result<T> + Send + 'static,
        answer: impl FnOnce(&V, Outcome<T>) + Send + 'static,
    ) {
        match self.try_now(ino, &call) {
            Some(outcome) => {
                answer(&self.volume, outcome);
                self.linger();
            }
            None => self.later(ino, call, answer),
        }
    }

    /// `None` if the call would have to wait.
    pub(super) fn try_now<T>(
        &self,
        ino: Ino,
        call: impl FnOnce(&V) -> Result<T>,
    ) -> Option<Outcome<T>> {
        match nowait::scope(|| call(&self.volume)) {
            Err(error) if error.would_block() => None,
            result => Some(outcome(&*self.volume, ino, result)),
        }
    }

    pub(super) fn later<T>(
        &self,
        ino: Ino,
        call: impl FnOnce(&V) -> Result<T> + Send + 'static,
        answer: impl FnOnce(&V, Outcome<T>) + Send + 'static,
    ) {
        let volume = self.volume.clone();
        self.pool.run(move || answer(&volume, outcome(&*volume, ino, call(&volume))));
    }

    /// Returns when another request is there, or after [`LINGER`].
    pub(super) fn linger(&self) {
        *self.last_answer.lock() = Instant::now();
        self.linger_on();
    }

    /// Takes up the last wait again. For messages that get no answer, which come by the thousand.
    pub(super) fn linger_on(&self) {
        let Some(device) = self.device.get() else { return };
        let start = *self.last_answer.lock();
        let mut device = [PollFd::new(device.as_fd(), PollFlags::POLLIN)];
        while start.elapsed() < LINGER && poll(&mut device, PollTimeout::ZERO) == Ok(0) {
            std::thread::yield_now();
        }
    }
}
