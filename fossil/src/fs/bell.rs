//! Wakes a background thread, at almost no cost to those who ring again and again.

use std::sync::atomic::{AtomicU8, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

#[derive(Clone, Copy)]
pub enum Urgency {
    Soon = 1,
    Now = 2,
}

#[derive(Default)]
pub struct Bell {
    level: AtomicU8,
    lock: Mutex<()>,
    rung: Condvar,
}

impl Bell {
    pub fn ring(&self, urgency: Urgency) {
        if self.level.fetch_max(urgency as u8, Ordering::SeqCst) < urgency as u8 {
            let _waiter_is_asleep_or_has_yet_to_look = self.lock.lock();
            self.rung.notify_all();
        }
    }

    /// Returns when the bell has been rung with `urgency`, or after `limit`.
    pub fn wait(&self, urgency: Urgency, limit: Option<Duration>) {
        let mut lock = self.lock.lock();
        let deadline = limit.map(|limit| Instant::now() + limit);
        while self.level.load(Ordering::SeqCst) < urgency as u8 {
            match deadline {
                Some(deadline) if self.rung.wait_until(&mut lock, deadline).timed_out() => return,
                Some(_) => {}
                None => self.rung.wait(&mut lock),
            }
        }
    }

    /// To be called before the work that was rung for.
    pub fn reset(&self) {
        self.level.store(0, Ordering::SeqCst);
    }
}
