//! The schedule, by a clock that the tests set.

use vacfs::volume::Volume;

use super::rig::{NEW_YEAR, Rig};

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;

/// Lets time pass in steps of ten minutes, with a change at each step if `busy`.
fn pass(rig: &Rig, secs: i64, busy: bool) {
    for _ in 0..secs / 600 {
        rig.clock.advance(600);
        if busy {
            rig.write("/active/f", b"work");
        }
        assert!((1..=60).contains(&rig.fs.tick(&|| {}).unwrap()));
        rig.fs.archiver().archive_pending().unwrap();
    }
}

fn under(rig: &Rig, top: &str) -> Vec<String> {
    rig.snaps().iter().filter_map(|path| Some(path.strip_prefix(top)?.to_string())).collect()
}

#[test]
fn hourly_and_nightly_with_a_week_kept() {
    let rig = Rig::new(10_000);
    let manual = rig.snap();
    pass(&rig, 9 * DAY, true);
    assert_eq!(
        under(&rig, "/archive/2026/01"),
        ["01", "02", "03", "04", "05", "06", "07", "08", "09"]
    );
    let snapshots = under(&rig, "/snapshot/2026/");
    assert_eq!((snapshots.len(), &snapshots[1][..]), (1 + 7 * 24 + 1, "0103/0000"));
    assert!(rig.snaps().contains(&manual));
    assert_eq!(rig.names("/snapshot/2026").len(), 9, "days with no snapshot left go too");
}

#[test]
fn nothing_is_taken_or_written_while_nothing_changes() {
    let mut rig = Rig::new(1000);
    rig.write("/active/f", b"work");
    pass(&rig, 5 * HOUR, false);
    rig.remount();
    let position = rig.device.position();
    pass(&rig, 29 * DAY, false);
    rig.fs.engine().commit().unwrap();
    assert_eq!(rig.device.position(), position);
    // The monthly scrub notes how far it has come.
    pass(&rig, DAY, false);
    assert_eq!(rig.snaps(), ["/snapshot/2026/0101/0100", "/archive/2026/0101"]);
}

#[test]
fn a_missed_run_is_made_up_once() {
    let mut rig = Rig::new(1000);
    rig.write("/active/f", b"work");
    rig.clock.advance(3 * DAY + 9 * HOUR + 600);
    rig.remount();
    pass(&rig, 1800, true);
    assert_eq!(rig.snaps(), ["/snapshot/2026/0104/0920", "/archive/2026/0104"]);
}

#[test]
fn daylight_saving_neither_repeats_nor_skips_an_archive() {
    // At midnight UTC on the second day, the wall clock goes from 03:00 to 02:00, or from 02:00 to 03:00.
    for (before, after, hours) in
        [(3, 2, ["0100", "0200", "0200.1"]), (2, 3, ["0000", "0100", "0300"])]
    {
        let rig = Rig::new(2000);
        *rig.clock.zone.lock() = (NEW_YEAR + DAY, before * HOUR, after * HOUR);
        rig.fs.configure(|settings| settings.schedule.archive_at = Some(150)).unwrap();
        pass(&rig, DAY + 600, true);
        assert!(under(&rig, "/snapshot/2026/0102/").ends_with(&hours.map(String::from)));
        pass(&rig, DAY + 2 * HOUR, true);
        assert!(
            under(&rig, "/archive/2026/").ends_with(&["0102".into(), "0103".into()]),
            "{:?}",
            rig.snaps()
        );
    }
}

#[test]
fn a_wrong_clock_neither_collides_nor_skips_nor_expires_everything() {
    let rig = Rig::new(5000);
    pass(&rig, DAY, true);
    rig.clock.set(NEW_YEAR);
    pass(&rig, DAY, true);
    assert_eq!(under(&rig, "/archive/2026/"), ["0101", "0101.1"]);
    assert_eq!(under(&rig, "/snapshot/").len(), 24 + 25);

    rig.clock.set(0);
    pass(&rig, 5 * HOUR, true);
    assert_eq!(under(&rig, "/archive/1970/"), ["0101"]);
    rig.clock.set(NEW_YEAR + DAY + 6 * HOUR);
    pass(&rig, 600, true);
    assert_eq!(under(&rig, "/snapshot/").len(), 49 + 6 + 1, "those taken in 1970 are hours old");
    assert_eq!(under(&rig, "/archive/2026/0102").len(), 1);

    rig.clock.advance(3650 * DAY);
    pass(&rig, HOUR, false);
    assert_eq!(under(&rig, "/snapshot/"), ["2026/0102/0610"]);
}

#[test]
fn a_run_that_fails_shows_in_the_status() {
    let rig = Rig::new(1000);
    let failing = || rig.fs.status(None).attention.concat().contains("schedule cannot be kept");
    rig.write("/active/f", b"work");
    rig.clock.advance(HOUR);
    rig.device.fail_writes(Some(libc::ENOSPC));
    assert!(rig.fs.tick(&|| {}).is_err() && failing());
    rig.device.fail_writes(None);
    assert!(rig.fs.tick(&|| {}).is_ok() && !failing());
}

#[test]
fn a_clock_that_is_ahead_for_a_while_drops_no_snapshot() {
    for (wrong_for, remount) in [(600, false), (DAY, false), (DAY, true)] {
        let mut rig = Rig::new(5000);
        pass(&rig, 3 * DAY, true);
        let before = rig.snaps();
        rig.clock.set(NEW_YEAR + 400 * DAY);
        if remount {
            rig.remount();
        }
        pass(&rig, wrong_for, true);
        rig.clock.set(NEW_YEAR + 3 * DAY + wrong_for);
        pass(&rig, 2 * DAY, true);
        let after = rig.snaps();
        assert!(before.iter().all(|snapshot| after.contains(snapshot)), "{wrong_for}");
    }
}

#[test]
fn the_time_that_a_machine_was_off_counts_in_the_end() {
    let mut rig = Rig::new(5000);
    pass(&rig, DAY, true);
    rig.clock.set(NEW_YEAR + 30 * DAY);
    rig.remount();
    pass(&rig, 4 * DAY + HOUR, false);
    assert_eq!(under(&rig, "/snapshot/").len(), 1, "the newest stays");
}

#[test]
fn a_snapshot_does_not_expire_under_its_reader() {
    let rig = Rig::new(5000);
    pass(&rig, 3 * HOUR, true);
    let oldest = rig.snaps().remove(0);
    rig.at(&format!("{oldest}/f"), |ino| {
        rig.fs.opened(ino);
        pass(&rig, 9 * DAY, false);
        assert_eq!(rig.fs.read(ino, 0, 9)?, b"work");
        rig.fs.closed(ino);
        Ok(())
    })
    .unwrap();
    assert_eq!(under(&rig, "/snapshot/").len(), 2);
    pass(&rig, 600, false);
    assert!(!rig.snaps().contains(&oldest));
}
