//! Values on command lines: ages, times of day, and which Venti is meant.

use std::sync::Arc;

use anyhow::Result;
use fossil::MAX_ADDRESS;
use ventistore::{Addr, Client, Venti};

use crate::common::Usage;

/// A setting that can be switched off.
#[derive(Clone, Copy, Debug)]
pub struct OrNone<T>(pub Option<T>);

/// Seconds. A bare number is minutes, as in Plan 9.
pub fn age(text: &str) -> Result<u64, String> {
    let minutes = text.parse::<u32>().map(|minutes| u64::from(minutes) * 60);
    let seconds = minutes.or_else(|_| humantime::parse_duration(text).map(|age| age.as_secs()));
    seconds
        .ok()
        .filter(|&seconds| seconds < 1 << 40)
        .ok_or_else(|| "give a length of time such as 30s, 15m, 12h or 7d".into())
}

pub fn interval(text: &str) -> Result<OrNone<u64>, String> {
    match text {
        "none" | "forever" | "never" => Ok(OrNone(None)),
        _ if age(text)? == 0 => Err("give at least 1s, or none or forever".into()),
        _ => Ok(OrNone(Some(age(text)?))),
    }
}

/// The minute of the day.
pub fn time_of_day(text: &str) -> Result<OrNone<u16>, String> {
    if ["none", "never"].contains(&text) {
        return Ok(OrNone(None));
    }
    let parts = text.split_once(':').or(text.split_at_checked(2).filter(|_| text.len() == 4));
    match parts.map(|(hour, minute)| (hour.parse::<u16>(), minute.parse::<u16>())) {
        Some((Ok(hour @ ..24), Ok(minute @ ..60))) => Ok(OrNone(Some(hour * 60 + minute))),
        _ => Err("give a time of day such as 04:00, or none".into()),
    }
}

/// The Venti that was `given`, else the one that the disk has `remembered`, else the usual one.
pub fn venti(given: Option<&str>, remembered: &str) -> Result<OrNone<Addr>> {
    Ok(OrNone(match given.unwrap_or(remembered) {
        "none" => None,
        "" if given.is_none() => Some(Addr::from_environment()?),
        text => Some(text.parse().map_err(|error: ventistore::Error| Usage(error.to_string()))?),
    }))
}

impl OrNone<Addr> {
    /// As the disk remembers it.
    pub fn text(&self) -> Result<String> {
        let text = self.0.as_ref().map_or("none".into(), Addr::to_string);
        anyhow::ensure!(
            text.len() <= MAX_ADDRESS,
            "the Venti's address is longer than {MAX_ADDRESS} bytes"
        );
        Ok(text)
    }

    pub fn client(&self) -> Option<Arc<dyn Venti>> {
        self.0.clone().map(|addr| Client::new(addr) as _)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ages_and_times_are_read_as_people_write_them() {
        assert_eq!(
            ["0", "90", "45s", "1h30m", "7d"].map(|text| age(text).unwrap()),
            [0, 5400, 45, 5400, 604_800]
        );
        assert_eq!(
            ["04:00", "4:05", "2359", "none"].map(|text| time_of_day(text).unwrap().0),
            [Some(240), Some(245), Some(1439), None]
        );
        assert!(["24:00", "4", "1:60", "é12", ""].iter().all(|text| time_of_day(text).is_err()));
        assert!(["0", "0s", "-1", "soon"].iter().all(|text| interval(text).is_err()));
    }
}
