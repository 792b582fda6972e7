//! Scrubbing, overdue archives, and fetching after a recovery.

use ventistore::{BlockType, Score};

use super::damage::{first_leaf, flipped};
use super::rig::{Rig, blank_disk, noise};
use crate::disk::{Layout, Ptr};
use crate::{InitialArchive, ScrubReport};

const DAY: i64 = 24 * 3600;

fn finish_scrub(rig: &Rig) -> ScrubReport {
    loop {
        if let (report, false) = rig.fs.scrubber().step().unwrap() {
            return report;
        }
    }
}

fn scrub(rig: &Rig) -> ScrubReport {
    rig.fs.scrubber().start(false).unwrap();
    finish_scrub(rig)
}

fn says(rig: &Rig, words: &str) -> bool {
    rig.fs.status(None).attention.iter().any(|what| what.contains(words))
}

#[test]
fn a_scrub_heals_the_disk_and_venti_from_each_other() {
    let rig = Rig::new(3000);
    let content = noise(1, 200_000);
    rig.write("/active/file", &content);
    rig.archive();
    let addr = Ptr::of(first_leaf(&rig, "/active/file")).unwrap().addr;
    let rig = Rig::on(flipped(&rig, Layout { block_size: 1024 }.block(addr)), rig.venti.clone());
    let second = BlockType::DATA.truncate(&content[1024..2048]);
    rig.venti.forget(Score::of(second), BlockType::DATA);
    rig.venti.set_can_collect(false);

    let report = scrub(&rig);
    assert_eq!((report.healed.len(), &report.damaged[..]), (2, &[][..]), "{report:?}");
    assert_eq!(scrub(&rig).healed, [""; 0]);
    assert_eq!(rig.offline().read("/active/file").unwrap(), content);
    assert_eq!(rig.restored(rig.fs.last().unwrap(), 1024).read("/active/file").unwrap(), content);
    rig.assert_sound();
}

#[test]
fn a_scrub_is_monthly_and_goes_on_after_a_restart() {
    let mut rig = Rig::new(5000);
    rig.write("/active/file", &noise(1, 4 << 20));
    rig.fs.engine().commit().unwrap();
    let whole = scrub(&rig).disk_bytes;
    assert!(whole > 4 << 20);
    for (days, due) in [(29, false), (2, true)] {
        rig.clock.advance(days * DAY);
        rig.fs.tick(&|| {}).unwrap();
        assert_eq!(rig.fs.status(None).scrubbing, due);
    }
    while rig.fs.scrubber().step().unwrap().0.disk_bytes < whole / 2 {}
    rig.remount();
    assert!(rig.fs.status(None).scrubbing);
    assert!((1..=whole / 2).contains(&finish_scrub(&rig).disk_bytes));
}

#[test]
fn archives_that_wait_for_over_a_day_are_overdue() {
    let rig = Rig::new(1000);
    rig.write("/active/file", b"new");
    rig.venti.set_away(true);
    rig.queue();
    assert!(!says(&rig, "overdue"));
    rig.clock.advance(DAY + 60);
    assert!(says(&rig, "archives are overdue"));
    rig.venti.set_away(false);
    rig.fs.archiver().archive_pending().unwrap();
    rig.clock.advance(30 * DAY);
    assert!(!says(&rig, "overdue"), "nothing has changed");
}

#[test]
fn a_recovered_disk_fetches_what_fits() {
    let rig = Rig::new(4000);
    for n in 0..30 {
        rig.write(&format!("/active/{n}"), &noise(n, 100_000));
    }
    let (_, score) = rig.archive();
    for (blocks, all_fits) in [(6000, true), (2000, false)] {
        let mut origin = InitialArchive::fetch(rig.venti.clone(), score).unwrap();
        origin.fetch = true;
        let new = Rig::on(blank_disk(1024, blocks, Some(origin)), rig.venti.clone());
        assert!(new.fs.status(None).recovering);
        new.fs.fetcher().fetch_recovered().unwrap();
        assert!(!new.fs.status(None).recovering);
        let offline = new.offline();
        let local = (0..30).filter(|n| offline.read(&format!("/active/{n}")).is_ok()).count();
        assert!(if all_fits { local == 30 } else { (5..20).contains(&local) }, "{local}");
        new.assert_sound();
    }
}
