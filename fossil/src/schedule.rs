//! When snapshots and archives are due, and when snapshots expire.
//!
//! A chore is due when the clock shows another period than it did at the last run, so a run that was
//! missed is made up once, and a clock that was set back delays nothing.

use std::sync::atomic::Ordering;

use chrono::{NaiveDate, TimeDelta};
use vacfs::error::Result;

use crate::clock::Clock;
use crate::fs::{Fs, Request};
use crate::live::spine::Past;
use crate::live::top;
use crate::state::{Chore, State};

/// The longest sleep between looks at the clock, which can be set, and runs on while the machine sleeps.
const MAX_SLEEP: u64 = 60;
/// The longest that a snapshot stays after it has expired.
const MAX_OVERSTAY: u64 = 3600;

fn period(time: i64, every: u64) -> i64 {
    time.div_euclid(every.clamp(1, i64::MAX as u64) as i64)
}

/// The day whose archive was the last to fall due by `time`.
fn archive_day(clock: &dyn Clock, time: i64, minute: u16) -> NaiveDate {
    (clock.local(time) - TimeDelta::minutes(minute.into())).date()
}

/// The automatic snapshots among `all`, which is in the order of their taking, that are older than `keep`.
///
/// The newest never expires, whatever the clock says. One that was taken while the clock was set back
/// counts as no older than the one before it.
pub fn expired(mut all: Vec<Past>, now: i64, keep: Option<u64>) -> Vec<Past> {
    all.retain(|past| past.info.automatic);
    all.pop();
    let mut latest = i64::MIN;
    all.retain(|past| {
        let time = past.info.time;
        latest = if time <= now { latest.max(time) } else { latest };
        keep.is_some_and(|keep| time <= now && now.abs_diff(latest) > keep)
    });
    all
}

impl Fs {
    /// Does what is due. `flush` is called before it is decided whether anything has changed. Returns the
    /// seconds until the next call.
    pub fn tick(&self, flush: &dyn Fn()) -> Result<u64> {
        let outcome = self.do_chores(flush);
        *self.schedule_trouble.lock() =
            outcome.as_ref().err().map(|error| format!("the schedule cannot be kept: {error}"));
        outcome
    }

    fn do_chores(&self, flush: &dyn Fn()) -> Result<u64> {
        let clock = &*self.clock;
        let now = self.clock.now().secs;
        let (schedule, snapshots, archives) =
            self.state(|s| (s.settings.schedule, s.snapshots, s.archives));
        let snap_due = schedule
            .snap_every
            .is_some_and(|every| period(now, every) != period(snapshots.time, every));
        // When daylight saving ends the day on the wall may step back, but the time itself does not.
        let later =
            |minute| archive_day(clock, now, minute) > archive_day(clock, archives.time, minute);
        let archive_due = self.source.venti().is_some() && schedule.archive_at.is_some_and(later);
        if now < archives.time {
            self.amend(false, |state| state.archives.time = now);
        }
        if snap_due || archive_due {
            flush();
        }
        let chore = |archive: bool| {
            fn of(state: &mut State, archive: bool) -> &mut Chore {
                if archive { &mut state.archives } else { &mut state.snapshots }
            }
            let mut before = Chore::default();
            self.amend(false, |state| {
                before = *of(state, archive);
                of(state, archive).time = now;
            });
            if before.needed {
                let taken = self.snap(&Request { archive, automatic: true, ..Request::default() });
                taken.inspect_err(|_| {
                    self.amend(false, |state| of(state, archive).time = before.time)
                })?;
            }
            Result::<()>::Ok(())
        };
        // Looking for expired snapshots reads them all, which an idle mount should do seldom.
        let round = period(now, schedule.keep.unwrap_or(MAX_OVERSTAY).min(MAX_OVERSTAY));
        let look = self.expiry_round.swap(round, Ordering::Relaxed) != round;
        let doomed =
            expired(if look { self.past(top::SNAPSHOT)? } else { Vec::new() }, now, schedule.keep);
        let outcomes = [
            if doomed.is_empty() { Ok(()) } else { self.drop_snapshots(&doomed).map(drop) },
            if snap_due { chore(false) } else { Ok(()) },
            if archive_due { chore(true) } else { Ok(()) },
        ];
        outcomes.into_iter().collect::<Result<()>>()?;
        let until = |every: u64| every.max(1) - now.unsigned_abs() % every.max(1);
        Ok([schedule.snap_every, schedule.keep, Some(MAX_SLEEP)]
            .into_iter()
            .flatten()
            .map(until)
            .min()
            .unwrap_or(1))
    }
}
