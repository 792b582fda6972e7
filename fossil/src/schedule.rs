//! When snapshots and archives are due, and when snapshots expire.
//!
//! A task is due when the clock shows another period than it did at the last run, so a run that was
//! missed is made up once, and a clock that was set back delays nothing.

use std::time::Duration;

use chrono::{NaiveDate, TimeDelta};
use parking_lot::Mutex;

use crate::clock::Clock;
use crate::engine::Engine;
use crate::error::Result;
use crate::live::top;
use crate::snapshots::{self, SnapRequest, expired};
use crate::state::{State, Task};
use crate::wakeup::Wakeup;

/// The longest sleep between looks at the clock, which can be set, and runs on while the machine sleeps.
const MAX_SLEEP: u64 = 60;
/// The longest that a snapshot stays after it has expired.
const MAX_OVERSTAY: u64 = 3600;

/// For how long a wall clock that has jumped ahead must stay there, before snapshots expire by it.
const PROBATION: u64 = 2 * 24 * 3600;

fn period(time: i64, every: u64) -> i64 {
    time.div_euclid(every.clamp(1, i64::MAX as u64) as i64)
}

/// The day whose archive was the last to fall due by `time`.
fn archive_day(clock: &dyn Clock, time: i64, minute: u16) -> NaiveDate {
    (clock.local(time) - TimeDelta::minutes(minute.into())).date()
}

/// What the scheduler asks of the file system.
pub struct Actions<'a> {
    /// Fetches mapped pages from the kernel. It is called before it is decided whether anything has changed.
    pub flush: &'a dyn Fn(),
    /// Takes a snapshot, or queues an archive.
    pub snap: &'a dyn Fn(&SnapRequest) -> Result<()>,
    /// Has the archives thinned, once those in the queue are finished.
    pub thin: &'a dyn Fn(),
}

pub struct Scheduler {
    /// Woken when the schedule changes.
    pub wakeup: Wakeup,
    /// The period in which it last looked for expired snapshots.
    expiry_period: Mutex<Option<i64>>,
    failure: Mutex<Option<String>>,
    /// The running time that has been added to the trusted time.
    counted: Mutex<Duration>,
    /// The day on which it last had the archives thinned.
    thinned: Mutex<Option<NaiveDate>>,
}

impl Scheduler {
    pub fn new(clock: &dyn Clock) -> Scheduler {
        Scheduler {
            wakeup: Wakeup::default(),
            expiry_period: Mutex::default(),
            failure: Mutex::default(),
            counted: Mutex::new(clock.running()),
            thinned: Mutex::default(),
        }
    }

    /// The time by which snapshots expire: see [`crate::clock::TrustedTime`].
    fn trusted_time(&self, engine: &Engine, wall: i64, keep: Option<u64>) -> i64 {
        let mut counted = self.counted.lock();
        let elapsed = engine.clock.running().saturating_sub(*counted).as_secs();
        *counted += Duration::from_secs(elapsed);
        // After `keep`, the snapshots that a wrong clock would have cost have expired anyway.
        let probation = keep.unwrap_or(PROBATION).min(PROBATION);
        engine.lock().state.trusted_time.advance(elapsed, wall, probation)
    }

    /// Why the last run failed, if it did.
    pub fn failure(&self) -> Option<String> {
        self.failure.lock().clone()
    }

    /// Does what is due. Returns the seconds until the next call.
    pub fn tick(&self, engine: &Engine, actions: &Actions) -> Result<u64> {
        let outcome = self.run_due_tasks(engine, actions);
        *self.failure.lock() =
            outcome.as_ref().err().map(|error| format!("the schedule cannot be kept: {error}"));
        outcome
    }

    fn run_due_tasks(&self, engine: &Engine, actions: &Actions) -> Result<u64> {
        let clock = &*engine.clock;
        let now = engine.clock.now().secs;
        let (schedule, snapshots, archives) =
            engine.state(|s| (s.settings.schedule, s.snapshots, s.archives));
        let snap_due = schedule
            .snap_every
            .is_some_and(|every| period(now, every) != period(snapshots.time, every));
        // When daylight saving ends the day on the wall may step back, but the time itself does not.
        let later =
            |minute| archive_day(clock, now, minute) > archive_day(clock, archives.time, minute);
        let archive_due = engine.source.venti().is_some() && schedule.archive_at.is_some_and(later);
        if now < archives.time {
            engine.note_state(|state| state.archives.time = now);
        }
        if snap_due || archive_due {
            (actions.flush)();
        }
        let task = |archive: bool| {
            fn of(state: &mut State, archive: bool) -> &mut Task {
                if archive { &mut state.archives } else { &mut state.snapshots }
            }
            let mut before = Task::default();
            engine.note_state(|state| {
                before = *of(state, archive);
                of(state, archive).time = now;
            });
            if before.changed {
                let taken = (actions.snap)(&SnapRequest {
                    archive,
                    automatic: true,
                    ..SnapRequest::default()
                });
                taken.inspect_err(|_| {
                    engine.note_state(|state| of(state, archive).time = before.time)
                })?;
            }
            Result::<()>::Ok(())
        };
        // Looking for expired snapshots reads them all, which an idle mount should do seldom.
        let keep = schedule
            .keep
            .filter(|_| schedule.retain_snapshots.is_none() && schedule.retain.is_none());
        let trusted = self.trusted_time(engine, now, keep);
        let round = period(trusted, schedule.keep.unwrap_or(MAX_OVERSTAY).min(MAX_OVERSTAY));
        let look = self.expiry_period.lock().replace(round) != Some(round);
        let all = if look { engine.list(top::SNAPSHOT)? } else { Vec::new() };
        let mut old = expired(engine, all, trusted);
        if old.extract_if(.., |one| snapshots::is_in_use(engine, one, keep)).count() > 0 {
            // The next run looks again.
            *self.expiry_period.lock() = None;
        }
        let outcomes = [
            if old.is_empty() { Ok(()) } else { snapshots::drop_snapshots(engine, &old).map(drop) },
            if snap_due { task(false) } else { Ok(()) },
            if archive_due { task(true) } else { Ok(()) },
        ];
        // With no daily archive, the day starts at midnight.
        let today = archive_day(clock, now, schedule.archive_at.unwrap_or(0));
        if self.thinned.lock().replace(today) != Some(today) && schedule.retain.is_some() {
            (actions.thin)();
        }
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
