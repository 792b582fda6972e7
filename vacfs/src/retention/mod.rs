//! Choosing which archives or snapshots to keep when a history is thinned.

#[cfg(test)]
mod tests;

use std::fmt;
use std::str::FromStr;

use chrono::{Datelike, NaiveDateTime, TimeDelta, Timelike};
use serde::{Deserialize, Serialize};

/// A clock may go back this far without being wrong, as it does when summer time ends.
const STEP_BACK: TimeDelta = TimeDelta::hours(1);

/// A clock that goes forward by more than this may have been wrong before the step, or after it.
const STEP_FORWARD: TimeDelta = TimeDelta::days(5 * 366);

/// How many hourly, daily, weekly, monthly and yearly entries to keep. It is written `48h,14d,8w,24m,10y`.
///
/// `14d` keeps the last entry of each of the latest 14 days that have any. Days without an entry are not
/// counted, so a pause in archiving drops nothing. An entry is kept if any of the five counts keeps it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Policy {
    /// The number of hours whose last entry is kept.
    pub hours: u32,
    /// The same for days.
    pub days: u32,
    /// The same for weeks, which begin on Monday.
    pub weeks: u32,
    /// The same for months.
    pub months: u32,
    /// The same for years.
    pub years: u32,
}

/// Gives two times the same value if they are in the same hour, day, week, month or year.
type Period = fn(NaiveDateTime) -> (i32, u32);

const UNITS: [(char, Period); 5] = [
    ('h', |time| (time.num_days_from_ce(), time.hour())),
    ('d', |time| (time.num_days_from_ce(), 0)),
    ('w', |time| (time.iso_week().year(), time.iso_week().week())),
    ('m', |time| (time.year(), time.month())),
    ('y', |time| (time.year(), 0)),
];

/// An entry that the policy may drop.
struct Candidate {
    index: usize,
    time: NaiveDateTime,
    /// False if an entry that was taken later has an earlier time.
    counts: bool,
}

impl Policy {
    /// The counts, in the order of [`UNITS`].
    fn counts(&self) -> [u32; 5] {
        [self.hours, self.days, self.weeks, self.months, self.years]
    }

    /// Says which entries to keep. `times` are their local times, in the order in which they were taken.
    /// The last entry is always kept.
    ///
    /// Entries that a wrong clock stamped must not use up the places of the others, so:
    ///
    /// - An entry stamped after `trusted` is kept, and is not counted. `trusted` is the latest time that
    ///   the caller believes: usually the present.
    /// - When the clock went back by over an hour, either side of the step may be the wrong one. Entries
    ///   after the step are kept until their times pass the earlier ones. Neither side's overlapping
    ///   entries are counted.
    /// - When the clock went forward by over five years, each side of the step is thinned by itself.
    ///
    /// A smaller step forward looks like a pause, until the clock is set back.
    pub fn keep(&self, times: &[NaiveDateTime], trusted: NaiveDateTime) -> Vec<bool> {
        let candidates = candidates(times, trusted);
        let mut keep = vec![true; times.len()];
        for series in candidates.chunk_by(|a, b| b.time - a.time <= STEP_FORWARD) {
            for candidate in series {
                keep[candidate.index] = false;
            }
            for (mut places, (_, period)) in self.counts().into_iter().zip(UNITS) {
                for entries in series.chunk_by(|a, b| period(a.time) == period(b.time)).rev() {
                    if places == 0 {
                        break;
                    }
                    keep[entries[entries.len() - 1].index] = true;
                    places -= u32::from(entries.iter().any(|entry| entry.counts));
                }
            }
        }
        if let Some(last) = keep.last_mut() {
            *last = true;
        }
        keep
    }
}

/// The entries that are neither after `trusted` nor behind an earlier one. Their times never decrease.
fn candidates(times: &[NaiveDateTime], trusted: NaiveDateTime) -> Vec<Candidate> {
    let mut earliest_from = times.to_vec();
    for index in (1..times.len()).rev() {
        earliest_from[index - 1] = earliest_from[index - 1].min(earliest_from[index]);
    }
    let mut latest = NaiveDateTime::MIN;
    let mut candidates = Vec::new();
    for (index, &time) in times.iter().enumerate() {
        if time <= trusted && latest - time <= STEP_BACK {
            latest = latest.max(time);
            let counts = time - earliest_from[index] <= STEP_BACK;
            candidates.push(Candidate { index, time: latest, counts });
        }
    }
    candidates
}

impl FromStr for Policy {
    type Err = String;

    fn from_str(text: &str) -> Result<Policy, String> {
        const HINT: &str =
            "give counts of hours, days, weeks, months and years, such as 48h,14d,8w,24m,10y";
        let mut counts = [None; 5];
        for part in text.split(',').map(str::trim) {
            let found = UNITS.iter().enumerate().find_map(|(unit, (letter, _))| {
                let number = part.strip_suffix([*letter, letter.to_ascii_uppercase()])?;
                Some((unit, number.trim_end().parse::<u32>().ok()?))
            });
            let (unit, count) =
                found.ok_or_else(|| format!("{part:?} is not a count and a unit; {HINT}"))?;
            if counts[unit].replace(count).is_some() {
                return Err(format!("the unit {} is given twice; {HINT}", UNITS[unit].0));
            }
        }
        let [hours, days, weeks, months, years] = counts.map(Option::unwrap_or_default);
        let policy = Policy { hours, days, weeks, months, years };
        if policy == Policy::default() {
            return Err(format!("{text:?} would keep no history; {HINT}"));
        }
        Ok(policy)
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let parts = self.counts().into_iter().zip(UNITS).filter(|(count, _)| *count > 0);
        let parts: Vec<_> = parts.map(|(count, (letter, _))| format!("{count}{letter}")).collect();
        if parts.is_empty() { f.pad("0d") } else { f.pad(&parts.join(",")) }
    }
}
