//! Slowing large writers while room is being made, so that some is always left for everyone else.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

/// A process may write this much in each period without being slowed.
const ALLOWANCE: u64 = 256 << 10;
const PERIOD: Duration = Duration::from_secs(10);
const PROCESSES: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// For each process that has written while room was short: when its period began, and its bytes since.
pub struct Allowances(Mutex<LruCache<u32, (Instant, u64)>>);

impl Allowances {
    pub fn new() -> Allowances {
        Allowances(Mutex::new(LruCache::new(PROCESSES)))
    }

    /// Counts a write. False if the process has used up its allowance.
    pub fn spend(&self, process: u32, bytes: u64) -> bool {
        let mut all = self.0.lock();
        let (start, spent) = all.get_or_insert_mut(process, || (Instant::now(), 0));
        if start.elapsed() > PERIOD {
            *start = Instant::now();
            *spent = 0;
        }
        *spent += bytes;
        *spent <= ALLOWANCE
    }
}
