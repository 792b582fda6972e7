//! Choosing the days that an archive of days drops, and finding the earlier roots that hold them.
//!
//! Each run of `vac -a` writes a root that has all days so far, and whose `prev` is the root before. So a
//! day is in every root from the one that added it. The new root's `prev` skips those, and goes to
//! the newest root that has no dropped day. A later thinning finds the remaining roots from there.

use std::sync::Arc;

use chrono::{NaiveDate, NaiveTime};
use ventistore::root::Root;
use ventistore::{BlockType, Score, Venti};

use super::CACHE;
use crate::error::Result;
use crate::format::{Archive, DirContext, Qid, Reader};
use crate::host::Observer;
use crate::host::days::{self, Day};
use crate::retention::Policy;

/// What an archive of days loses when one more day is added. The default is nothing.
#[derive(Default)]
pub struct Thinning {
    /// The days that the new root does not have, in the order of taking.
    pub dropped: Vec<Day>,
    /// The earlier roots that have any of them, newest first.
    pub roots: Vec<Score>,
    pub(super) kept: Vec<Day>,
    /// The newest earlier root that has none of them.
    pub(super) prev: Option<Score>,
}

impl Thinning {
    /// Applies `policy` to the days of the archive `score`, and to one more that is added `today`.
    pub fn plan(
        venti: Arc<dyn Venti>,
        score: Score,
        today: NaiveDate,
        policy: Policy,
        observer: &dyn Observer,
    ) -> Result<Thinning> {
        let reader = Reader::cached(venti.clone(), CACHE);
        let top = Archive::open(reader.blocks(), score)?.top;
        let days = days::list(&reader, &DirContext::top(&top)?)?;
        let dates = days.iter().map(|day| day.date).chain([today]);
        let times: Vec<_> = dates.map(|date| date.and_time(NaiveTime::MIN)).collect();
        let keep = policy.keep(&times, today.and_time(NaiveTime::MIN));
        let mut thinning = Thinning::default();
        for (day, keep) in days.into_iter().zip(keep) {
            if keep { thinning.kept.push(day) } else { thinning.dropped.push(day) }
        }
        for root in lineage(&*venti, score) {
            let root = root?;
            match thinning.has_dropped_day(&reader, root) {
                Ok(true) => thinning.roots.push(root),
                Ok(false) => {
                    thinning.prev = Some(root);
                    break;
                }
                Err(error) if error.is_damage() => observer.warn(&format_args!(
                    "an earlier root cannot be read, and is not released: vac:{root}: {error}"
                )),
                Err(error) => return Err(error),
            }
        }
        Ok(thinning)
    }

    fn has_dropped_day(&self, reader: &Reader, root: Score) -> Result<bool> {
        let years = DirContext::top(&Archive::open(reader.blocks(), root)?.top)?;
        for day in &self.dropped {
            let year = day.name.split('/').next().unwrap_or_default();
            let year = reader.lookup(&years, year.as_bytes())?;
            if let Some(year) = year.filter(|year| year.record.is_dir())
                && let Some(found) = reader.lookup(&years.enter(&year)?, &day.item.record.name)?
                && found.dir().is_ok_and(|dir| dir == day.inside.dir)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether the link table's record for `key` belongs to dropped days alone. Left in the table, it
    /// would keep the file's content.
    pub(super) fn drops_link(&self, key: Qid) -> bool {
        let has_key = |day: &Day| {
            let max = day.item.record.qid_space.unwrap_or_default().max;
            (1..=max).contains(&key.0.wrapping_sub(day.inside.offset))
        };
        self.dropped.iter().any(has_key) && !self.kept.iter().any(has_key)
    }
}

/// The root `score`, and then each one's `prev`. It ends quietly at a root that Venti does not have.
pub fn lineage(venti: &dyn Venti, score: Score) -> impl Iterator<Item = Result<Score>> {
    let mut next = Some(score);
    std::iter::from_fn(move || {
        let score = next.take()?;
        match venti.read(score, BlockType::ROOT).and_then(|block| Root::decode(&block)) {
            Ok(root) => {
                next = root.prev;
                Some(Ok(score))
            }
            Err(error) if error.is_loss() => None,
            Err(error) => Some(Err(error.into())),
        }
    })
}
