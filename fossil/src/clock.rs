//! Time, from a clock that tests can set, and a guard against a clock that is wrong.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use chrono::{DateTime, Local, NaiveDateTime};
use vacfs::format::Time;

/// A source of time.
pub trait Clock: Send + Sync {
    /// The present time.
    fn now(&self) -> Time;

    /// The time since some fixed moment, by a clock that nobody can set and that stops while the machine sleeps.
    fn running(&self) -> Duration;

    /// What a clock on the wall shows, or showed, at `secs` after 1970.
    fn local(&self, secs: i64) -> NaiveDateTime;
}

/// The operating system's clock.
pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Time {
        Time::now()
    }

    fn running(&self) -> Duration {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        START.elapsed()
    }

    fn local(&self, secs: i64) -> NaiveDateTime {
        // Beyond these years, adding a time zone could overflow.
        let secs = secs.clamp(-(1 << 40), 1 << 40);
        DateTime::from_timestamp(secs, 0).unwrap_or_default().with_timezone(&Local).naive_local()
    }
}

/// The wall clock may be this many seconds off the running time without counting as having been set.
const SLACK: i64 = 60;

/// A time that has certainly been reached, even if the wall clock is wrong for a while.
///
/// It moves on with the time that the file system is mounted. A reading of the wall clock that is further
/// ahead is only a *candidate*, and is believed once the clock has not gone back on it for a while. So the time
/// that a machine was switched off counts too, but late.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TrustedTime {
    pub trusted: i64,
    pub candidate: i64,
    /// For how many seconds of running time the candidate has held.
    pub age: u64,
}

impl TrustedTime {
    pub fn at(time: i64) -> TrustedTime {
        TrustedTime { trusted: time, candidate: time, age: 0 }
    }

    /// The time to go by between two calls of [`TrustedTime::advance`], which are a minute apart at most.
    pub fn now(&self, wall: i64) -> i64 {
        self.trusted.saturating_add(2 * SLACK).min(wall)
    }

    /// Moves on by `elapsed` seconds of running time, after which the wall clock shows `wall`. A candidate must
    /// hold for `probation` seconds. Returns the time to go by, which is never later than `wall`.
    pub fn advance(&mut self, elapsed: u64, wall: i64, probation: u64) -> i64 {
        self.trusted = self.trusted.saturating_add_unsigned(elapsed);
        self.candidate = self.candidate.saturating_add_unsigned(elapsed);
        self.age = self.age.saturating_add(elapsed);
        let set_back = wall < self.candidate.saturating_sub(SLACK);
        // The candidate is from a clock that was behind, and that has now been put right.
        let outdated = self.candidate < self.trusted.min(wall).saturating_sub(SLACK);
        if !set_back && !outdated && self.age >= probation {
            self.trusted = self.candidate;
        }
        if set_back || outdated || self.age >= probation {
            self.candidate = wall;
            self.age = 0;
        }
        self.trusted.min(wall)
    }
}
