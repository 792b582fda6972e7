//! Archives within archives: the days of `vac -a`, and the archives that `vac -m` merges. Their
//! blocks are shared unchanged. Each gets an offset that is added to its qids, so that no two files
//! share one.

use chrono::{Datelike, NaiveDate};
use ventistore::{Score, Writer};

use super::ImportContext;
use crate::error::{Error, Result};
use crate::format::record::QidSpace;
use crate::format::{Archive, Dir, DirContext, DirWriter, Item, Kind, Qid, Reader, Record, Time};

/// The largest qid allowed. It leaves room for the files that a file system adds after a restore.
const MAX_QID: u64 = 1 << 60;
/// The most days in one year's directory, which is held in memory. It allows one every five
/// minutes.
const MAX_DAYS: usize = 110_000;

/// The last qid in use once the archive under `top` has been placed after qid `last`.
pub(super) fn qids_after(reader: &Reader, top: &Item, last: u64) -> Result<u64> {
    let own = top.record.qid_space.unwrap_or_default();
    let mut max = own.max.max(top.record.qid.0);
    // plan9port's `vac -a` notes the maximum on each day, and not on the top.
    if own.max == 0 {
        for year in children(reader, &DirContext::top(top)?)? {
            max = max.max(max_qid_below(&year.record));
            if date_key(&year).is_some() {
                let days = children(reader, &DirContext::top(&year)?)?;
                max = days.iter().map(|day| max_qid_below(&day.record)).fold(max, u64::max);
            }
        }
    }
    let end = [own.offset, max, 1].into_iter().fold(last, u64::saturating_add);
    if end > MAX_QID {
        return Err(Error::invalid("the archive's qids leave no room for others"));
    }
    Ok(end)
}

/// The largest qid at or below `record`.
fn max_qid_below(record: &Record) -> u64 {
    let space = record.qid_space.filter(|_| !record.snapshot && !record.tree).unwrap_or_default();
    record.qid.0.max(space.offset.saturating_add(space.max))
}

/// `child` of an archive's top, with `shift` added to its qid and to all below it.
pub(super) fn shifted(mut child: Item, shift: u64) -> Item {
    let record = &mut child.record;
    record.qid = Qid(record.qid.0.wrapping_add(shift));
    // A nested tree keeps its offset, because the keys of its link table depend on it. Its own new
    // qid is enough to keep its files apart.
    if record.is_dir() && !record.snapshot && !record.tree {
        let space = record.qid_space.get_or_insert_default();
        space.offset = space.offset.wrapping_add(shift);
    }
    child
}

fn children(reader: &Reader, dir_context: &DirContext) -> Result<Vec<Item>> {
    let index = reader.index(&dir_context.dir)?;
    if index.len() > MAX_DAYS {
        return Err(Error::invalid("the archive is not one of days, as `vac -a` makes them"));
    }
    index
        .records(reader.blocks(), &dir_context.dir)
        .map(|record| reader.load(dir_context, record?))
        .collect()
}

/// An archive of days, named `yyyy/mmdd`, `yyyy/mmdd.1` and so on.
pub(super) struct Dump {
    old: Option<(Score, Item)>,
    date: NaiveDate,
    /// The last day so far.
    pub latest: Option<DirContext>,
    /// The new day's qids lie above this number. The number itself is the qid of a new year's
    /// directory.
    pub offset: u64,
}

/// A key that sorts the directories of years, or of days, by date. `None` for any other file.
fn date_key(item: &Item) -> Option<(u32, u32)> {
    let name = str::from_utf8(&item.record.name).ok().filter(|_| item.record.is_dir())?;
    let (digits, repeat) = name.split_once('.').unwrap_or((name, "0"));
    Some((digits.parse().ok().filter(|_| digits.len() == 4)?, repeat.parse().ok()?))
}

impl Dump {
    pub fn open(reader: &Reader, score: Option<Score>, date: NaiveDate) -> Result<Dump> {
        let Some(score) = score else {
            return Ok(Dump { old: None, date, latest: None, offset: 2 });
        };
        let top = Archive::open(reader.blocks(), score)?.top;
        let last_in = |dir_context: Option<DirContext>| -> Result<Option<DirContext>> {
            let Some(dir_context) = dir_context else { return Ok(None) };
            let dated =
                children(reader, &dir_context)?.into_iter().filter(|item| date_key(item).is_some());
            dated.max_by_key(date_key).map(|item| dir_context.enter(&item)).transpose()
        };
        let latest = last_in(last_in(Some(DirContext::top(&top)?))?)?;
        Ok(Dump { offset: qids_after(reader, &top, 0)?, old: Some((score, top)), date, latest })
    }

    pub fn score(&self) -> Option<Score> {
        self.old.as_ref().map(|(score, _)| *score)
    }

    pub fn links(&self) -> Option<Dir> {
        self.old.as_ref()?.1.links()
    }

    /// Puts a new day, whose qids go up to `max`, beside the old ones. Returns the new top.
    pub fn add_day(
        &self,
        ImportContext { job, reader, .. }: ImportContext,
        out: &mut dyn Writer,
        (files, day): (DirWriter, Item),
        max: u64,
    ) -> Result<(DirWriter, Item)> {
        let now = Time::now();
        let fresh = |name: &[u8], qid| {
            let record = Record { qid, ..super::own_record(name, Kind::Directory, 0o555, now) };
            Item::directory(record, Dir::empty(job.block_size))
        };
        let mut top = self.old.as_ref().map_or_else(|| fresh(b"/", Qid(1)), |old| old.1.clone());
        let dir_context = DirContext::top(&top)?;
        let mut years = children(reader, &dir_context)?;
        let name = format!("{:04}", self.date.year()).into_bytes();
        let mut year = match years.iter().position(|year| year.record.name == name) {
            Some(at) => years.remove(at),
            None => fresh(&name, Qid(self.offset.wrapping_sub(dir_context.offset))),
        };
        let inside = dir_context.enter(&year).map_err(|error| error.at(&name))?;
        let mut days = children(reader, &inside)?;

        let mut day = files.finish_item(out, day)?;
        let mmdd = format!("{:02}{:02}", self.date.month(), self.date.day());
        day.record.name = mmdd.clone().into_bytes();
        for repeat in 1.. {
            if days.iter().all(|old| old.record.name != day.record.name) {
                break;
            }
            day.record.name = format!("{mmdd}.{repeat}").into_bytes();
        }
        day.record.qid_space = Some(QidSpace { offset: 0, max });
        days.push(shifted(day, self.offset.wrapping_sub(inside.offset)));

        let write_children = |items: Vec<Item>, out: &mut dyn Writer| -> Result<DirWriter> {
            let mut dir = DirWriter::new(job.block_size);
            for item in items {
                dir.add(out, item)?;
            }
            Ok(dir)
        };
        year.record.mtime = now;
        top.record.mtime = now;
        years.push(write_children(days, out)?.finish_item(out, year)?);
        Ok((write_children(years, out)?, top))
    }
}
