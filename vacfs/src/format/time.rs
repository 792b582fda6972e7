//! File times, to the nanosecond, over the whole range of a 64-bit `time_t`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

const BILLION: u32 = 1_000_000_000;

/// A point in time. As in a `timespec`, the nanoseconds count forward even from a negative second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time {
    /// Seconds since the start of 1970, in UTC.
    pub secs: i64,
    /// Nanoseconds after that second, below one billion.
    pub nanos: u32,
}

impl Time {
    /// Nanoseconds that are out of range are clamped.
    pub fn new(secs: i64, nanos: u32) -> Time {
        Time { secs, nanos: nanos.min(BILLION - 1) }
    }

    /// The system's time.
    pub fn now() -> Time {
        SystemTime::now().into()
    }

    /// The nearest time that Plan 9's 32 bits can hold.
    pub(crate) fn clamped(self) -> u32 {
        self.secs.clamp(0, u32::MAX.into()) as u32
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let billion = i128::from(BILLION);
        Time::new(nanos.div_euclid(billion) as i64, nanos.rem_euclid(billion) as u32)
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> SystemTime {
        let seconds = Duration::from_secs(time.secs.unsigned_abs());
        let second = if time.secs < 0 {
            UNIX_EPOCH.checked_sub(seconds)
        } else {
            UNIX_EPOCH.checked_add(seconds)
        };
        second.and_then(|s| s.checked_add(Duration::new(0, time.nanos))).unwrap_or(UNIX_EPOCH)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extreme_times_survive_the_standard_type() {
        for secs in [i64::MIN, -2, -1, 0, 1 << 33, i64::MAX] {
            for nanos in [0, 1, BILLION - 1] {
                let time = Time::new(secs, nanos);
                assert_eq!(Time::from(SystemTime::from(time)), time);
            }
        }
    }
}
