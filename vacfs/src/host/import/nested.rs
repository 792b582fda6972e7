//! Archives within archives: the days of `vac -a`, and the archives that `vac -m` merges. Their
//! blocks are shared unchanged. Each gets an offset that is added to its qids, so that no two files
//! share one.

use std::collections::HashSet;

use chrono::{Datelike, NaiveDate};
use ventistore::{Score, Writer};

use super::{ImportContext, Thinning};
use crate::error::{Error, Result};
use crate::format::record::QidSpace;
use crate::format::{Archive, Dir, DirContext, DirWriter, Item, Kind, Qid, Reader, Record, Time};
use crate::host::days::{self, children, date_key};

/// The largest qid allowed. It leaves room for the files that a file system adds after a restore.
const MAX_QID: u64 = 1 << 60;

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

    /// The root that the new one continues.
    pub fn prev(&self, thinning: &Thinning) -> Option<Score> {
        let (score, _) = self.old.as_ref()?;
        if thinning.dropped.is_empty() { Some(*score) } else { thinning.prev }
    }

    pub fn links(&self) -> Option<Dir> {
        self.old.as_ref()?.1.links()
    }

    /// The name of the new day. It sorts after all `days` of its date, even if some were dropped.
    fn free_name(&self, days: &[Item]) -> Vec<u8> {
        let mmdd = self.date.month() * 100 + self.date.day();
        let repeats = days.iter().filter_map(date_key).filter(|(date, _)| *date == mmdd);
        let mut repeat = repeats.map(|(_, repeat)| u64::from(repeat) + 1).max().unwrap_or(0);
        loop {
            let name =
                if repeat == 0 { format!("{mmdd:04}") } else { format!("{mmdd:04}.{repeat}") };
            if days.iter().all(|old| old.record.name != name.as_bytes()) {
                return name.into_bytes();
            }
            repeat += 1;
        }
    }

    /// Puts a new day, whose qids go up to `max`, beside the old ones that are kept. Returns the new top.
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
        day.record.name = self.free_name(&days);
        day.record.qid_space = Some(QidSpace { offset: 0, max });
        let dropped: HashSet<_> = job.thinning.dropped.iter().map(|day| &day.name).collect();
        let is_kept = |year: &Item, day: &Item| !dropped.contains(&days::name_of(year, day));
        days.retain(|day| is_kept(&year, day));
        days.push(shifted(day, self.offset.wrapping_sub(inside.offset)));

        let thinned_years: HashSet<_> =
            dropped.iter().filter_map(|name| name.split('/').next()).map(str::as_bytes).collect();
        for old in std::mem::take(&mut years) {
            if !thinned_years.contains(&old.record.name[..]) {
                years.push(old);
                continue;
            }
            let mut kept = children(reader, &dir_context.enter(&old)?)?;
            kept.retain(|day| is_kept(&old, day));
            if !kept.is_empty() {
                years.push(write_children(job.block_size, kept, out)?.finish_item(out, old)?);
            }
        }
        year.record.mtime = now;
        top.record.mtime = now;
        years.push(write_children(job.block_size, days, out)?.finish_item(out, year)?);
        Ok((write_children(job.block_size, years, out)?, top))
    }
}

fn write_children(block_size: usize, items: Vec<Item>, out: &mut dyn Writer) -> Result<DirWriter> {
    let mut dir = DirWriter::new(block_size);
    for item in items {
        dir.add(out, item)?;
    }
    Ok(dir)
}
