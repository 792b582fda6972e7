//! The days of an archive: the directories named `yyyy/mmdd`, `yyyy/mmdd.1` and so on.

use std::str::FromStr;

use chrono::NaiveDate;

use crate::error::{Error, Result};
use crate::format::{DirContext, Item, Reader};

/// The most days in one year's directory, which is held in memory. It allows one every five
/// minutes.
const MAX_DAYS_IN_A_YEAR: usize = 110_000;
/// The most days that are listed. They too are held in memory.
const MAX_DAYS: usize = 4 * MAX_DAYS_IN_A_YEAR;

/// One run of `vac -a`, or one of fossil's archives.
#[derive(Clone)]
pub struct Day {
    /// Its path from the directory of the years, such as `2026/0131.1`.
    pub name: String,
    /// The date in that name.
    pub date: NaiveDate,
    pub(super) item: Item,
    pub(super) inside: DirContext,
}

impl Day {
    /// A key that sorts days in the order of taking. `vac -a` gives each day qids above those of all
    /// earlier ones, whatever the clock said. Other programs' days are sorted by their names.
    fn order(&self) -> impl Ord + use<> {
        let record = &self.item.record;
        let offset = if record.snapshot || record.tree { 0 } else { self.inside.offset };
        (offset, self.date, date_key(&self.item))
    }
}

/// Which day of an archive is meant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DayChoice {
    /// The one that was added last. It is written `latest`.
    Latest,
    /// The last one of this date. It is written `2026-01-31`.
    LastOf(NaiveDate),
    /// The one with this [`Day::name`].
    Named(String),
}

impl DayChoice {
    pub(super) fn find(&self, days: Vec<Day>) -> Option<Day> {
        days.into_iter().rfind(|day| match self {
            DayChoice::Latest => true,
            DayChoice::LastOf(date) => day.date == *date,
            DayChoice::Named(name) => day.name == *name,
        })
    }
}

impl FromStr for DayChoice {
    type Err = String;

    fn from_str(text: &str) -> Result<DayChoice, String> {
        let path = text.trim_matches('/');
        let name = path.strip_prefix("archive/").unwrap_or(path);
        if text == "latest" {
            Ok(DayChoice::Latest)
        } else if let Ok(date) = text.parse() {
            Ok(DayChoice::LastOf(date))
        } else if date_in(name).is_some() {
            Ok(DayChoice::Named(name.into()))
        } else {
            Err("give latest, a date such as 2026-01-31, or a name such as 2026/0131.1".into())
        }
    }
}

/// The four digits in the name of a year or a day, and the number after its dot.
fn parse_name(name: &str) -> Option<(u32, u32)> {
    let (digits, repeat) = name.split_once('.').unwrap_or((name, "0"));
    Some((digits.parse().ok().filter(|_| digits.len() == 4)?, repeat.parse().ok()?))
}

fn date_in(path: &str) -> Option<NaiveDate> {
    let (year, day) = path.split_once('/').filter(|(year, _)| year.len() == 4)?;
    let (mmdd, _) = parse_name(day)?;
    NaiveDate::from_ymd_opt(year.parse().ok()?, mmdd / 100, mmdd % 100)
}

/// A key that sorts the directories of years, or of days, by date. `None` for any other file.
pub(super) fn date_key(item: &Item) -> Option<(u32, u32)> {
    parse_name(str::from_utf8(&item.record.name).ok().filter(|_| item.record.is_dir())?)
}

fn too_many() -> Error {
    Error::invalid("the archive is not one of days, as `vac -a` makes them")
}

/// All that is in a directory of years or of days.
pub(super) fn children(reader: &Reader, dir_context: &DirContext) -> Result<Vec<Item>> {
    let index = reader.index(&dir_context.dir)?;
    if index.len() > MAX_DAYS_IN_A_YEAR {
        return Err(too_many());
    }
    index
        .records(reader.blocks(), &dir_context.dir)
        .map(|record| reader.load(dir_context, record?))
        .collect()
}

/// The name of `day` in `year`, as [`Day::name`] has it.
pub(super) fn name_of(year: &Item, day: &Item) -> String {
    String::from_utf8_lossy(&[&year.record.name[..], &day.record.name].join(&b'/')).into_owned()
}

/// The days below a directory of years, in the order of taking.
pub(super) fn list(reader: &Reader, years: &DirContext) -> Result<Vec<Day>> {
    let mut days = Vec::new();
    for year in children(reader, years)?.iter().filter(|year| date_key(year).is_some()) {
        let in_year = years.enter(year)?;
        for item in children(reader, &in_year)? {
            let name = name_of(year, &item);
            if let Some(date) = date_in(&name).filter(|_| item.record.is_dir()) {
                days.push(Day { name, date, inside: in_year.enter(&item)?, item });
            }
        }
        if days.len() > MAX_DAYS {
            return Err(too_many());
        }
    }
    days.sort_by_cached_key(Day::order);
    Ok(days)
}
