//! `--at WHEN`: moments as people write them, and the copy that a path had at one.

use anyhow::Result;
use chrono::{DateTime, Local, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, TimeZone};
use fossil::control::Call;
use fossil::{PastPath, When};
use vacfs::mount::table::Mounted;

use super::{paths, show};
use crate::common::Usage;

pub const HELP: &str = "The moment: 2026-01-31, \"2026-01-31 15:00\", 15:00, 2h, yesterday, latest, or a snapshot's name";

/// The last second of a day, a minute or a second on the clock of `zone`.
fn clock_time<Z: TimeZone>(text: &str, now: &DateTime<Z>) -> Option<i64> {
    let today = now.date_naive();
    let day = |text: &str| match text {
        "today" => Some(today),
        "yesterday" => today.pred_opt(),
        _ => NaiveDate::parse_from_str(text, "%Y-%m-%d").ok().filter(|_| text.find('-') == Some(4)),
    };
    let time = |text: &str| {
        let minute = || NaiveTime::parse_from_str(&format!("{text}:59"), "%H:%M:%S").ok();
        NaiveTime::parse_from_str(text, "%H:%M:%S").ok().or_else(minute)
    };
    let local: NaiveDateTime = match text.split_once([' ', 'T']) {
        Some((date, clock)) => day(date)?.and_time(time(clock)?),
        None if text.contains(':') => today.and_time(time(text)?),
        None => day(text)?.and_hms_opt(23, 59, 59)?,
    };
    // A time that a change to summer time skipped stands for the last one before the change.
    let before =
        (0..=24 * 60).filter_map(|minutes| local.checked_sub_signed(TimeDelta::minutes(minutes)));
    let mut instants = before.filter_map(|local| {
        let instants = now.timezone().from_local_datetime(&local);
        let [one, other] = [instants.clone().earliest()?, instants.latest()?];
        Some(one.timestamp().max(other.timestamp()))
    });
    instants.next()
}

fn parse_at<Z: TimeZone>(text: &str, now: &DateTime<Z>) -> When {
    let ago = || {
        let age = text.strip_suffix(" ago").unwrap_or(text);
        let age = humantime::parse_duration(age).ok().filter(|_| age != "0")?;
        Some(now.timestamp().saturating_sub_unsigned(age.as_secs()))
    };
    let with_zone = || Some(DateTime::parse_from_rfc3339(text).ok()?.timestamp());
    match clock_time(text, now).or_else(with_zone).or_else(ago) {
        Some(time) => When::Time(time),
        None if text == "latest" => When::Latest,
        None => When::Name(text.into()),
    }
}

/// What is no time is taken for a name.
pub fn parse(text: &str) -> Result<When, String> {
    if text.is_empty() {
        return Err("give a time, or a snapshot's name".into());
    }
    Ok(parse_at(text, &Local::now()))
}

/// A name for a snapshot, which [`parse`] must not take for a time.
pub fn name(text: &str) -> Result<String, String> {
    match parse(text) {
        Ok(When::Name(_)) if !text.bytes().all(|byte| byte.is_ascii_digit()) => Ok(text.into()),
        Ok(_) => Err("it would be taken for a time; give a word, such as before-upgrade".into()),
        Err(_) => Err("give a word, such as before-upgrade".into()),
    }
}

/// The copy that the command is to take in place of `inside`: the one of the moment `at`, else the latest. `None`
/// if `inside` is in the past already.
pub fn locate(mount: &Mounted, inside: &[u8], at: Option<When>) -> Result<Option<PastPath>> {
    match at {
        at if paths::is_active(inside) => {
            paths::ask(mount, &Call::Locate(inside.to_vec(), at.unwrap_or(When::Latest))).map(Some)
        }
        None => Ok(None),
        Some(_) => {
            let path = paths::openable(mount, inside);
            let why = "--at takes a path in /active, and finds its copy in the past";
            Err(Usage(format!("{}: {why}", path.display())).into())
        }
    }
}

/// Such as `/mnt/snapshot/2026/0131/1500, of 2026-01-31 15:00:05`.
pub fn describe(mount: &Mounted, past: &PastPath) -> String {
    let path = paths::openable(mount, &past.moment.path);
    let path = vacfs::text::escape(path.as_os_str().as_encoded_bytes());
    format!("{path}, of {}", show::time(past.moment.time))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_moment_is_the_end_of_what_was_written() {
        let at = |text| DateTime::parse_from_rfc3339(text).unwrap();
        let now = at("2026-02-01T10:00:00+02:00");
        for (text, meant) in [
            ("2026-01-31", "2026-01-31T23:59:59+02:00"),
            ("2026-01-31 15:00:05", "2026-01-31T15:00:05+02:00"),
            ("2026-01-31T15:00", "2026-01-31T15:00:59+02:00"),
            ("2026-01-31T15:00:00Z", "2026-01-31T17:00:00+02:00"),
            ("yesterday", "2026-01-31T23:59:59+02:00"),
            ("yesterday 9:30", "2026-01-31T09:30:59+02:00"),
            ("9:30", "2026-02-01T09:30:59+02:00"),
            ("2h", "2026-02-01T08:00:00+02:00"),
            ("3 days ago", "2026-01-29T10:00:00+02:00"),
        ] {
            assert_eq!(parse_at(text, &now), When::Time(at(meant).timestamp()), "{text}");
        }
        assert_eq!(parse_at("latest", &now), When::Latest);
        for text in ["before-upgrade", "2026-02-30", "31-01-26", "15", "0", "25:00", "2026/0131"] {
            assert_eq!(parse_at(text, &now), When::Name(text.into()));
        }
        assert!(["latest", "2h", "2026", "2026-01-31", ""].iter().all(|text| name(text).is_err()));
    }
}
