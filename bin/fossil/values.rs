//! Values on command lines: ages, times of day, and which Venti is meant.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use fossil::MAX_ADDRESS;
use fossil::image::DiskSummary;
use ventistore::admin::store_addr;
use ventistore::{Addr, BlockType, Client, Venti, backup};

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

/// A disk's name.
pub fn label(text: &str) -> Result<String, String> {
    match text.len() <= fossil::MAX_LABEL && !text.contains(char::is_control) {
        true => Ok(text.into()),
        false => Err(format!("give one line of at most {} bytes", fossil::MAX_LABEL)),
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

/// As [`venti`], for the existing `disk` at `path`. It finds a default store that has moved with the disk.
pub fn venti_of(given: Option<&str>, path: &Path, disk: &DiskSummary) -> Result<OrNone<Addr>> {
    let remembered = venti(given, &disk.settings.venti)?;
    let old = remembered.0.as_ref().and_then(Addr::store_dir).filter(|_| given.is_none());
    if !old.is_some_and(|old| old.ends_with("venti") && !backup::is_store(old)) {
        return Ok(remembered);
    }
    // A disk of format 1 does not say whether its store was the default one. It may be on a drive that is unplugged.
    let is_right = |dir: &Path| {
        let has = |last| Client::new(store_addr(dir)).read(last, BlockType::ROOT).is_ok();
        backup::is_store(dir) && (disk.settings.venti_is_default || disk.last.is_some_and(has))
    };
    let default = ventistore::dirs::home().ok().map(|home| home.join("venti"));
    let found = [Some(path.with_file_name("venti")), default.clone()]
        .into_iter()
        .flatten()
        .find(|dir| is_right(dir));
    let found = found.or(default.filter(|_| disk.settings.venti_is_default && !disk.needs_venti));
    Ok(found.map_or(remembered, |dir| OrNone(Some(store_addr(&dir)))))
}

impl OrNone<Addr> {
    /// Whether it is the default store.
    pub fn is_default(&self) -> bool {
        let default = ventistore::dirs::home().ok().map(|home| home.join("venti"));
        self.0.as_ref().and_then(Addr::store_dir).is_some_and(|dir| Some(dir) == default.as_deref())
    }

    /// As the disk remembers it.
    pub fn text(&self) -> Result<String> {
        let text = self.0.as_ref().map_or("none".into(), Addr::to_string);
        let is_text =
            self.0.as_ref().and_then(Addr::local_path).is_none_or(|path| path.to_str().is_some());
        anyhow::ensure!(
            is_text || self.is_default(),
            "the disk cannot remember {text}, which is not UTF-8; give a symbolic link to it"
        );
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
