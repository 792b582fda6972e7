//! Wakes a background thread. Waking it again and again costs almost nothing.

use std::sync::atomic::{AtomicU8, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

#[derive(Clone, Copy)]
pub enum Urgency {
    Soon = 1,
    Now = 2,
}

#[derive(Default)]
pub struct Wakeup {
    level: AtomicU8,
    lock: Mutex<()>,
    woken: Condvar,
}

impl Wakeup {
    pub fn wake(&self, urgency: Urgency) {
        if self.level.fetch_max(urgency as u8, Ordering::SeqCst) < urgency as u8 {
            // With the lock held, the waiter is either asleep or has yet to look at the level.
            let _lock = self.lock.lock();
            self.woken.notify_all();
        }
    }

    /// Returns once [`Wakeup::wake`] has been called with `urgency`, or after `limit`.
    pub fn wait(&self, urgency: Urgency, limit: Option<Duration>) {
        let mut lock = self.lock.lock();
        let deadline = limit.map(|limit| Instant::now() + limit);
        while self.level.load(Ordering::SeqCst) < urgency as u8 {
            match deadline {
                Some(deadline) if self.woken.wait_until(&mut lock, deadline).timed_out() => return,
                Some(_) => {}
                None => self.woken.wait(&mut lock),
            }
        }
    }

    /// Whether it has been woken since it was last reset.
    pub fn is_woken(&self) -> bool {
        self.level.load(Ordering::SeqCst) > 0
    }

    /// To be called before the work that the thread was woken for.
    pub fn reset(&self) {
        self.level.store(0, Ordering::SeqCst);
    }
}
