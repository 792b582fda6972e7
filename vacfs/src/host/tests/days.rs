//! Archives of days: choosing one, and dropping some.

use chrono::{NaiveDate, TimeDelta};
use ventistore::BlockType;

use super::export::{Export, LinkTargets};
use super::import::{Base, Import, Thinning, lineage};
use super::*;

fn date(text: &str) -> NaiveDate {
    text.parse().unwrap()
}

impl Fixture {
    /// Adds the directory `in` as a day. Returns the new root, and the earlier ones to be released.
    fn add_day(&self, old: Option<Score>, date: NaiveDate, policy: &str) -> (Score, Vec<Score>) {
        let thinning = old.zip(policy.parse().ok()).map(|(old, policy)| {
            Thinning::plan(self.venti.clone(), old, date, policy, &self.report).unwrap()
        });
        let thinning = thinning.unwrap_or_default();
        let roots = thinning.roots.clone();
        (self.vac(Import { base: Base::Dump(old, date), thinning, ..self.job("in") }).0, roots)
    }

    /// Adds a day for each date, with nothing dropped, and returns the roots.
    fn add_days(&self, dates: &[&str]) -> Vec<Score> {
        let mut roots = Vec::new();
        for (number, day) in dates.iter().enumerate() {
            self.put("in/number", number.to_string());
            roots.push(self.add_day(roots.last().copied(), date(day), "").0);
        }
        roots
    }

    fn days(&self, score: Score) -> Vec<String> {
        let days = Export::new(score).days(self.venti.clone()).unwrap();
        days.into_iter().map(|day| day.name).collect()
    }

    fn lineage(&self, score: Score) -> Vec<Score> {
        lineage(&*self.venti, score).map(Result::unwrap).collect()
    }

    fn read_day(&self, score: Score, day: &str) -> Result<String> {
        let mut out = Vec::new();
        let job = Export { day: Some(day.parse().unwrap()), ..Export::new(score) };
        job.concatenate(self.venti.clone(), &mut out, &self.report)?;
        Ok(String::from_utf8(out).unwrap())
    }
}

#[test]
fn a_day_is_chosen_by_name_by_date_or_as_the_last_one_added() {
    let fixture = Fixture::new();
    let score = fixture.add_days(&["2026-01-31", "2026-01-31", "2099-01-01", "2026-02-02"])[3];
    assert_eq!(fixture.days(score), ["2026/0131", "2026/0131.1", "2099/0101", "2026/0202"]);
    for (day, content) in [("2026/0131/", "0"), ("2026-01-31", "1"), ("latest", "3")] {
        assert_eq!(fixture.read_day(score, day).unwrap(), content, "{day}");
    }
    assert!(fixture.read_day(score, "2026-02-01").unwrap_err().to_string().contains("no such day"));
    let plain = fixture.vac(fixture.job("in")).0;
    assert!(fixture.read_day(plain, "latest").unwrap_err().to_string().contains("has no days"));
}

#[test]
fn globs_select_files_and_whole_directories() {
    let fixture = Fixture::new();
    for name in ["a.odt", "b.txt", "d/c.odt", "d/e/f.txt", "d/e/g.txt", "h/i.txt"] {
        fixture.put(&format!("in/{name}"), name);
    }
    let score = fixture.add_day(None, date("2026-01-31"), "").0;
    let job = |globs: &[&str]| {
        let mut job = Export { day: Some("latest".parse().unwrap()), ..Export::new(score) };
        globs.iter().for_each(|glob| job.globs.add(glob.as_bytes()).unwrap());
        job
    };
    let mut listed = Vec::new();
    let list = |file: export::ListedFile| {
        listed.push(escape(file.path));
        Ok(())
    };
    job(&["*.odt", "e/", "!g.*"])
        .list(fixture.venti.clone(), LinkTargets::Skip, &fixture.report, list)
        .unwrap();
    assert_eq!(listed, ["in/a.odt", "in/d/c.odt", "in/d/e", "in/d/e/f.txt"]);
    fixture.failed(0, "");

    fixture.extract_job(job(&["f.txt", "*.pdf"]), "out").unwrap();
    assert_eq!(fixture.get("out/in/d/e/f.txt"), b"d/e/f.txt");
    assert_eq!(fixture.path("out/in").read_dir().unwrap().count(), 1);
    fixture.failed(1, "*.pdf: it matches nothing");
}

#[test]
fn nightly_thinning_releases_just_the_roots_that_hold_a_dropped_day() {
    let fixture = Fixture::new();
    let mut unreleased = Vec::new();
    for night in 0..45 {
        let today = date("2025-12-20") + TimeDelta::days(night);
        fixture.put("in/date", today.to_string());
        let (new, released) = fixture.add_day(unreleased.first().copied(), today, "3d,2w,3m");
        let kept = fixture.days(new);
        let is_clean = |root: &Score| fixture.days(*root).iter().all(|day| kept.contains(day));
        let (clean, others): (Vec<_>, Vec<_>) = unreleased.iter().copied().partition(is_clean);
        assert_eq!(released, others);
        unreleased = [vec![new], clean].concat();
        assert_eq!(fixture.lineage(new), unreleased);
    }
    assert_eq!(fixture.days(unreleased[0]), ["2025/1231", "2026/0131", "2026/0201", "2026/0202"]);
    assert_eq!(fixture.read_day(unreleased[0], "2025/1231").unwrap(), "2025-12-31");
}

#[test]
fn prev_skips_to_the_newest_root_without_a_dropped_day() {
    let fixture = Fixture::new();
    let roots = fixture.add_days(&["2025-12-31", "2026-01-01", "2026-01-02"]);
    let (second, released) = fixture.add_day(Some(roots[2]), date("2026-01-02"), "2y");
    assert_eq!(released, [roots[2], roots[1]]);
    assert_eq!(fixture.lineage(second), [second, roots[0]]);

    let (third, released) = fixture.add_day(Some(second), date("2026-01-02"), "1d");
    assert_eq!(released, [second, roots[0]]);
    assert_eq!(fixture.days(third), ["2026/0102.2"]);
    assert_eq!(fixture.find(third, "").0.record.nlink, 3, "the emptied year is gone");
}

#[test]
fn a_missing_prev_bothers_nobody() {
    let fixture = Fixture::new();
    let roots = fixture.add_days(&["2026-01-01", "2026-01-02", "2026-01-03"]);
    fixture.venti.forget(roots[1], BlockType::ROOT);
    assert_eq!(fixture.read_day(roots[2], "2026/0102").unwrap(), "1");
    let (new, released) = fixture.add_day(Some(roots[2]), date("2026-01-04"), "2d");
    assert_eq!((released, fixture.lineage(new)), (vec![roots[2]], vec![new]));
    assert_eq!(*fixture.report.said.lock(), "");
}

#[test]
fn days_that_a_wrong_clock_named_take_no_place() {
    let fixture = Fixture::new();
    let roots = fixture.add_days(&["2026-01-01", "2026-01-02", "2027-05-01", "2027-05-02"]);
    let (new, _) = fixture.add_day(Some(roots[3]), date("2026-01-05"), "2d");
    assert_eq!(fixture.days(new), ["2026/0102", "2027/0501", "2027/0502", "2026/0105"]);
}

#[test]
fn the_link_table_loses_the_files_of_dropped_days() {
    let fixture = Fixture::new();
    let mut score = None;
    for (day, policy) in [("2026-01-01", ""), ("2026-01-02", ""), ("2026-01-03", "2d")] {
        fixture.put("in/linked", day);
        // With a name outside the archive, the file gets a record in the link table.
        std::fs::hard_link(fixture.path("in/linked"), fixture.path(day)).unwrap();
        score = Some(fixture.add_day(score, date(day), policy).0);
    }
    let (linked, dir_context) = fixture.find(score.unwrap(), "2026/0102/in/linked");
    assert_eq!(linked.record.nlink, 1);
    let reader = Reader::cached(fixture.venti.clone(), 1 << 20);
    assert_eq!(reader.index(&dir_context.links.unwrap()).unwrap().len(), 2);
}
