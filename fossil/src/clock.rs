//! Time, from a clock that tests can set.

use chrono::{DateTime, Local, NaiveDateTime};
use vacfs::format::Time;

/// A source of time.
pub trait Clock: Send + Sync {
    /// The present time.
    fn now(&self) -> Time;

    /// What a clock on the wall shows, or showed, at `secs` after 1970.
    fn local(&self, secs: i64) -> NaiveDateTime;
}

/// The operating system's clock.
pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Time {
        Time::now()
    }

    fn local(&self, secs: i64) -> NaiveDateTime {
        // Beyond these years, adding a time zone could overflow.
        let secs = secs.clamp(-(1 << 40), 1 << 40);
        DateTime::from_timestamp(secs, 0).unwrap_or_default().with_timezone(&Local).naive_local()
    }
}
