//! Forgetting: what goes, what stays, what the user is told, and what a crash leaves.

use std::io;
use std::sync::Arc;

use vacfs::format::xattrs::NO_ARCHIVE;
use ventistore::device::Device;
use ventistore::testing::TestDevice;
use ventistore::{BlockType, Score, Venti};

use super::model::through_vacfs;
use super::rig::{self, Rig, noise};
use crate::du::{Breakdown, usage};
use crate::forget::preview;
use crate::{ForgetTarget, InActive, Released, SnapRequest};

const DAY: i64 = 86_400;

pub fn scores(rig: &Rig) -> Vec<(String, Score)> {
    let listed = crate::snapshots::listings(rig.fs.engine()).unwrap();
    let scored = |one: crate::SnapListing| {
        Some((String::from_utf8(one.path).unwrap(), one.score?[4..].parse().unwrap()))
    };
    listed.into_iter().filter_map(scored).collect()
}

fn text(paths: &[Vec<u8>]) -> Vec<String> {
    paths.iter().map(|path| String::from_utf8(path.clone()).unwrap()).collect()
}

/// Four days, each with its own version of `day`. The second and third have `dir/secret`, and all is evicted.
fn four_days(secret: &[u8]) -> Rig {
    let rig = Rig::new(3000);
    rig.mkdir("/active/dir");
    rig.write("/active/dir/kept", &noise(100, 5000));
    for day in 0..4 {
        rig.write("/active/day", &noise(day, 3000));
        match day {
            1 => rig.write("/active/dir/secret", secret),
            3 => rig.remove("/active/dir/secret").unwrap(),
            _ => {}
        }
        rig.snap();
        rig.archive();
        rig.clock.advance(DAY);
    }
    rig.evict();
    rig
}

fn assert_days(rig: &Rig, days: &[u64]) {
    let listed = scores(rig);
    let paths: Vec<String> =
        days.iter().map(|day| format!("/archive/2026/010{}", day + 1)).collect();
    assert_eq!(listed.iter().map(|one| one.0.clone()).collect::<Vec<_>>(), paths);
    for (at, (path, score)) in listed.iter().enumerate() {
        assert_eq!(rig.read(&format!("{path}/day")).unwrap(), noise(days[at], 3000));
        through_vacfs(rig, *score, "active", true).assert_is(&rig.dump(path).unwrap(), path);
        assert_eq!(
            rig.restored_onto(*score, 1024, 1100).snaps(),
            paths[..=at],
            "the days in the root of {path}"
        );
    }
    assert_eq!(rig.fs.last(), listed.last().map(|one| one.1));
    rig.assert_sound();
}

#[test]
fn a_forgotten_day_leaves_every_root_and_then_the_store() {
    let rig = four_days(b"secret");
    crate::snapshots::snapclean(rig.fs.engine(), Some(0)).unwrap();
    let before = scores(&rig);
    let done = rig.forget_archives(&["/archive/2026/0102"]);
    assert!(matches!(done.released, Released::Done { roots: 3, .. }), "{done:?}");
    assert_eq!(done.rescored.len(), 2);
    assert_eq!(scores(&rig)[0], before[0], "an earlier day keeps its score");
    assert!(rig.venti_has(&noise(1, 3000)), "nothing goes before a collection");
    rig.venti.collect(false);
    assert!(!rig.venti_has(&noise(1, 3000)));
    assert_days(&rig, &[0, 2, 3]);

    // What /active still relies on stays, even with no archive left.
    let rig = four_days(b"secret");
    crate::snapshots::snapclean(rig.fs.engine(), Some(0)).unwrap();
    rig.forget_archives(&["/archive/2026/0104"]);
    rig.venti.collect(true);
    assert!(rig.fs.engine().state(|state| state.archives.changed));
    rig.forget_archives(&["/archive/2026/0101", "/archive/2026/0102", "/archive/2026/0103"]);
    rig.venti.collect(true);
    assert_eq!((rig.snaps().len(), rig.fs.last()), (0, None));
    assert_eq!(rig.read("/active/day").unwrap(), noise(3, 3000));
    assert!(!rig.venti_has(&noise(0, 3000)));
    let elsewhere = Rig::on(rig.device.image(), ventistore::testing::MemoryVenti::new());
    assert!(elsewhere.fs.check_venti().is_err(), "the disk still knows its Venti");
    rig.archive();
    rig.assert_sound();
}

#[test]
fn a_purged_path_is_nowhere_in_the_store_or_on_the_disk() {
    let secret = noise(7, 70_000);
    let unarchived = noise(8, 5000);
    let rig = four_days(&secret);
    rig.read("/archive/2026/0102/dir/secret").unwrap();
    rig.write("/active/dir/secret", &unarchived);
    rig.link("/active/dir/secret", "/active/dir/link").unwrap();
    rig.remove("/active/dir/link").unwrap();
    rig.snap();
    let queued = rig.queue();
    rig.remove("/active/dir/secret").unwrap();
    assert!(rig.device_has(&secret) && rig.device_has(&unarchived));

    let shown = preview(rig.fs.engine(), &ForgetTarget::Path("/active/dir/secret".into())).unwrap();
    assert_eq!((shown.changed.len(), shown.files, shown.size), (6, 2, 75_000));
    assert_eq!((shown.in_active, shown.copies.len()), (InActive::No, 0));
    rig.forget_path("/snapshot/2026/0101/0000/dir/secret");
    rig.fs.archiver().archive_pending().unwrap();
    rig.venti.collect(false);
    for content in [&secret, &unarchived] {
        assert!(!rig.venti_has(content) && !rig.device_has(content));
    }
    assert_eq!(rig.snaps().len(), 10);
    for path in rig.snaps() {
        assert_eq!(rig.names(&format!("{path}/dir")), ["kept"], "{path}");
        assert_eq!(rig.read(&format!("{path}/dir/kept")).unwrap(), noise(100, 5000));
    }
    rig.forget_archives(&[&queued]);
    assert_days(&rig, &[0, 1, 2, 3]);
    let again = preview(rig.fs.engine(), &ForgetTarget::Path("/active/dir/secret".into()));
    assert!(
        again.unwrap_err().to_string().contains("no snapshot or archive has /active/dir/secret")
    );
}

#[test]
fn a_secret_that_stays_in_active_leaves_the_store_once_it_is_ignored() {
    for by_rule in [true, false] {
        let secret = noise(7, 70_000);
        let rig = Rig::new(3000);
        rig.mkdir("/active/a");
        rig.mkdir("/active/a/b");
        rig.write("/active/a/b/.env", &secret);
        rig.archive();
        rig.evict();
        let target = ForgetTarget::Path("/active/a/b/.env".into());
        assert_eq!(preview(rig.fs.engine(), &target).unwrap().in_active, InActive::Archived);
        if by_rule {
            rig.write("/active/.fossilignore", b".env");
        } else {
            rig.set_xattr("/active/a/b/.env", NO_ARCHIVE, b"");
        }
        assert_eq!(preview(rig.fs.engine(), &target).unwrap().in_active, InActive::LeftOut);
        rig.forget(target);
        rig.archive();
        rig.venti.collect(false);
        assert!(!rig.venti_has(&secret));
        rig.evict();
        assert_eq!(rig.offline().read("/active/a/b/.env").unwrap(), secret);
        rig.assert_sound();
    }
}

#[test]
fn other_paths_with_the_same_file_or_content_are_named() {
    let rig = Rig::new(3000);
    let secret = noise(7, 70_000);
    rig.write("/active/old name", b"an earlier version");
    rig.write("/active/deleted copy", &secret);
    rig.write("/active/same size", &noise(8, 70_000));
    rig.archive();
    rig.remove("/active/deleted copy").unwrap();
    rig.rename("/active/old name", "/active/secret");
    rig.write("/active/secret", &secret);
    rig.link("/active/secret", "/active/link").unwrap();
    let (archive, _) = rig.archive();
    rig.write("/active/new copy", &secret);
    let shown = preview(rig.fs.engine(), &ForgetTarget::Path("/active/secret".into())).unwrap();
    assert_eq!(
        text(&shown.copies),
        ["/active/deleted copy", "/active/link", "/active/new copy", "/active/old name"]
    );
    rig.forget_path("/active/secret");
    assert_eq!(rig.stat(&format!("{archive}/link")).unwrap().nlink, 1);
}

#[test]
fn mistakes_and_an_absent_venti_change_nothing() {
    let rig = four_days(b"secret");
    let before = (rig.snaps(), scores(&rig));
    let archives =
        |path: &str| ForgetTarget::Archives(vec!["/archive/2026/0101".into(), path.into()]);
    for (target, words) in [
        (archives("/archive/2026"), "is not an archive"),
        (archives("/archive/2026/0102/dir"), "--path"),
        (archives("/snapshot/2026/0101/0000"), "snapclean"),
        (ForgetTarget::Path("/active".into()), "whole tree"),
        (ForgetTarget::Path("/archive/2026/0102".into()), "whole tree"),
        (ForgetTarget::Expired, "kept for ever"),
    ] {
        let error = rig.fs.forget_past(&target).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
    rig.venti.set_away(true);
    assert!(rig.fs.forget_past(&ForgetTarget::Path("/active/dir".into())).is_err());
    rig.venti.set_away(false);
    assert_eq!(rig.venti.collect(false), 0);
    assert_eq!((rig.snaps(), scores(&rig)), before);
    assert_eq!(rig.names("/snapshot/2026/0102/0000/dir"), ["kept", "secret"]);
}

#[test]
fn a_server_that_does_not_release_is_reported() {
    let rig = four_days(b"secret");
    let handed_over = Arc::new(parking_lot::Mutex::new(Vec::new()));
    let list = handed_over.clone();
    rig.fs.engine().listen(move |event| {
        if let crate::engine::Event::NotReleased(roots) = event {
            list.lock().extend(roots);
        }
    });
    let last = rig.fs.last().unwrap();
    rig.venti.set_may_release(false);
    assert!(matches!(
        rig.forget_archives(&["/archive/2026/0103"]).released,
        Released::Forbidden(_)
    ));
    assert!(handed_over.lock().len() == 2 && handed_over.lock().contains(&last));
    rig.venti.set_can_collect(false);
    assert_eq!(rig.forget_archives(&["/archive/2026/0101"]).released, Released::Unsupported);
    assert_days(&rig, &[1, 3]);
}

#[test]
fn a_disk_made_from_a_score_neither_loses_nor_releases_what_the_other_wrote() {
    let first = four_days(b"secret");
    let unmounted = first.restored(first.fs.last().unwrap(), 1024);
    let second = first.restored(first.fs.last().unwrap(), 1024);
    let done = second.forget_archives(&["/archive/2026/0102"]);
    assert_eq!((done.released, done.foreign_roots), (Released::Nothing, 3));
    assert!(matches!(
        second.forget_archives(&["/archive/2026/0103"]).released,
        Released::Done { roots: 2, .. }
    ));
    first.venti.collect(true);
    assert_days(&first, &[0, 1, 2, 3]);

    first.forget_path("/active/day");
    first.venti.collect(true);
    for day in 0..4 {
        assert_eq!(
            unmounted.read(&format!("/archive/2026/010{}/day", day + 1)).unwrap(),
            noise(day, 3000)
        );
    }
    assert_days(&second, &[0, 3]);
}

#[test]
fn what_an_unfinished_or_cancelled_archive_sent_is_held() {
    let rig = Rig::new(3000);
    let content = noise(1, 400_000);
    rig.write("/active/f", &content);
    let queued = rig.queue();
    for _ in 0..3 {
        rig.fs.archiver().await_step(rig.fs.archiver().steps()).unwrap();
    }
    assert!(rig.evict() > 100);
    rig.venti.collect(true);
    rig.fs.drop_snapshot(queued.as_bytes()).unwrap();
    rig.fs.forgetter().tend().unwrap();
    rig.venti.collect(true);
    assert_eq!(rig.read("/active/f").unwrap(), content);
    rig.remove("/active/f").unwrap();
    rig.forget(ForgetTarget::Deleted);
    rig.venti.collect(true);
    assert!(!rig.venti_has(&content) && !rig.device_has(&content));
}

#[test]
fn a_block_that_venti_lost_does_not_stop_forgetting() {
    let rig = four_days(b"secret");
    rig.venti.forget(scores(&rig)[1].1, BlockType::ROOT);
    rig.forget_archives(&["/archive/2026/0103"]);
    rig.venti.collect(true);
    assert_eq!(rig.read("/archive/2026/0102/day").unwrap(), noise(1, 3000));
    rig.forget_archives(&["/archive/2026/0101"]);
    assert_days(&rig, &[1, 3]);
}

#[test]
fn a_purge_works_on_a_full_disk_with_no_venti() {
    let mut rig = Rig::new(1100);
    let options =
        crate::Options { venti: None, clock: rig.clock.clone(), memory: 2 << 20, read_only: false };
    rig.fs = Arc::new(crate::Fs::open(rig.device.clone(), "test.disk", options).unwrap());
    rig.write("/active/junk", &noise(1, 600_000));
    for n in 0..5 {
        rig.write("/active/work", &[n]);
        rig.snap();
    }
    rig.remove("/active/junk").unwrap();
    assert!(rig.try_write("/active/fill", 0, &noise(2, 600_000)).is_err());
    rig.forget_path("/active/junk");
    assert!(rig.usage().available > 500 && !rig.device_has(&noise(1, 600_000)));
    assert_eq!(rig.snaps().len(), 5);
    rig.assert_sound();
}

/// Runs the schedule and the work in the background for one day.
fn pass_a_day(rig: &Rig, day: u64) {
    rig.write("/active/day", &noise(day, 3000));
    for _ in 0..4 {
        rig.clock.advance(DAY / 4);
        rig.fs.tick(&|| {}).unwrap();
        rig.fs.archiver().archive_pending().unwrap();
        rig.fs.forgetter().tend().unwrap();
    }
    rig.venti.collect(false);
}

#[test]
fn the_schedule_thins_automatic_archives_and_a_wrong_clock_costs_none() {
    let mut rig = Rig::new(4000);
    let policies = |settings: &mut crate::Settings| {
        settings.schedule.retain = Some("3d,2w".parse().unwrap());
        settings.schedule.retain_snapshots = Some("2d".parse().unwrap());
    };
    rig.fs.configure(policies).unwrap();
    rig.remount();
    pass_a_day(&rig, 0);
    rig.request(SnapRequest {
        archive: true,
        destination: Some("/archive/manual".into()),
        ..SnapRequest::default()
    })
    .unwrap();
    for day in 1..21 {
        pass_a_day(&rig, day);
    }
    let kept = ["manual", "2026/0118", "2026/0119", "2026/0120", "2026/0121"]
        .map(|name| format!("/archive/{name}"));
    let archives = |rig: &Rig| scores(rig).into_iter().map(|one| one.0).collect::<Vec<_>>();
    assert_eq!(archives(&rig), kept);
    assert_eq!(rig.names("/snapshot/2026"), ["0120", "0121"]);
    assert!(rig.venti_has(&noise(0, 3000)) && !(1..14).any(|day| rig.venti_has(&noise(day, 3000))));

    // The clock leaps by years, again and again, within an hour.
    let now = rig.fs.engine().clock.now().secs;
    for leap in 1..6 {
        rig.clock.set(now + leap * 400 * DAY);
        rig.clock.advance(600);
        rig.write("/active/day", &noise(100 + leap as u64, 3000));
        rig.fs.tick(&|| {}).unwrap();
        rig.fs.archiver().archive_pending().unwrap();
        rig.fs.forgetter().tend().unwrap();
    }
    assert_eq!(archives(&rig)[..5], kept);
    assert_eq!(rig.names("/snapshot/2026"), ["0120", "0121"]);
    rig.assert_sound();
}

#[test]
fn archives_taken_since_the_schedule_last_ran_are_thinned_too() {
    let rig = Rig::new(4000);
    rig.fs.configure(|settings| settings.schedule.retain = Some("2y".parse().unwrap())).unwrap();
    for round in 0..3 {
        rig.clock.advance(15);
        rig.write("/active/file", &noise(round, 3000));
        rig.request(SnapRequest { archive: true, automatic: true, ..SnapRequest::default() })
            .unwrap();
        rig.fs.archiver().archive_pending().unwrap();
    }
    rig.forget(ForgetTarget::Expired);
    assert_eq!(rig.names("/archive/2026"), ["0101.2"]);
}

#[test]
fn du_and_snaps_show_what_takes_the_space() {
    let rig = Rig::new(4000);
    rig.mkdir("/active/dir");
    rig.write("/active/dir/junk", &noise(1, 300_000));
    rig.write("/active/dir/log", &noise(2, 10_240));
    rig.archive();
    rig.remove("/active/dir/junk").unwrap();
    rig.try_write("/active/dir/log", 10_240, &noise(3, 2048)).unwrap();
    rig.archive();
    rig.rename("/active/dir", "/active/moved");
    rig.archive();
    let lines = |path: &str, breakdown| {
        let found = usage(rig.fs.engine(), path.as_bytes(), breakdown).unwrap();
        let all = found.parts.into_iter().chain([found.total]);
        all.map(|line| format!("{} {} {:?}", line.path.escape_ascii(), line.archived, line.now))
            .collect::<Vec<_>>()
    };
    assert_eq!(
        lines("/active", Breakdown::Depth(1)),
        ["/active/dir 312288 None", "/active/moved 0 Some(12288)", "/active 312288 Some(12288)"]
    );
    assert_eq!(lines("/active/dir", Breakdown::Files(1))[0], "/active/dir/junk 300000 None");
    let added = || {
        crate::snapshots::listings(rig.fs.engine())
            .unwrap()
            .iter()
            .map(|one| one.added.unwrap() / 10_000)
            .collect::<Vec<_>>()
    };
    assert_eq!(added(), [31, 0, 0]);
    rig.forget_path("/active/dir/junk");
    assert_eq!(added(), [1, 0, 0]);
    assert_eq!(lines("/active", Breakdown::Depth(0)), ["/active 12288 Some(12288)"]);
    rig.forget_archives(&["/archive/2026/0101"]);
    assert_eq!(added(), [1, 0]);
}

/// Fails every write and flush after the first `limit`, as when the power has gone.
struct Dying {
    device: Arc<TestDevice>,
    limit: usize,
}

impl Dying {
    fn alive(&self) -> io::Result<&TestDevice> {
        if self.device.position() < self.limit {
            Ok(&self.device)
        } else {
            Err(io::Error::other("no power"))
        }
    }
}

impl Device for Dying {
    fn size(&self) -> io::Result<u64> {
        self.device.size()
    }

    fn read(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.device.read(offset, buf)
    }

    fn write(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        self.alive()?.write(offset, parts)
    }

    fn flush(&self) -> io::Result<()> {
        self.alive()?.flush()
    }

    fn reserve(&self, offset: u64, len: u64) -> io::Result<()> {
        self.device.reserve(offset, len)
    }
}

#[test]
fn a_power_cut_at_any_step_loses_nothing_that_is_kept_and_leaves_nothing_behind() {
    let secret = noise(7, 9000);
    let start = four_days(&secret);
    start.read("/archive/2026/0102/dir/secret").unwrap();
    start.write("/active/day", &noise(4, 3000));
    start.queue();
    let purge = ForgetTarget::Path("/active/dir/secret".into());
    let drop_day = ForgetTarget::Archives(vec!["/archive/2026/0101".into()]);
    let mut rng = fastrand::Rng::with_seed(1);
    for limit in 1.. {
        let venti = start.venti.as_of(u64::MAX);
        let device = TestDevice::new(start.device.image());
        let fs = rig::open(Arc::new(Dying { device: device.clone(), limit }), &venti, &start.clock)
            .unwrap();
        let acknowledged =
            |target| fs.forget_past(target).is_ok_and(|done| done.unfinished.is_empty());
        let archived = fs.archiver().archive_pending().is_ok();
        let purged = acknowledged(&purge);
        let dropped = acknowledged(&drop_day);

        venti.collect(false);
        let rig = Rig::on(device.replay().crash_at(device.position(), &mut rng), venti);
        assert_eq!(rig.check().problems, [], "after {limit} writes");
        for (path, score) in scores(&rig) {
            assert!(rig.venti.read(score, BlockType::ROOT).is_ok(), "{path} after {limit} writes");
        }
        assert!(!archived || rig.fs.engine().list(crate::live::top::QUEUE).unwrap().is_empty());
        rig.fs.archiver().archive_pending().unwrap();
        rig.fs.forgetter().tend().unwrap();
        if preview(rig.fs.engine(), &purge).is_ok() {
            assert!(!purged, "the path is back after {limit} writes");
            rig.forget(purge.clone());
        }
        if preview(rig.fs.engine(), &drop_day).is_ok() {
            assert!(!dropped, "the day is back after {limit} writes");
            rig.forget(drop_day.clone());
        }
        rig.venti.collect(false);
        assert!(!rig.venti_has(&secret) && !rig.device_has(&secret), "after {limit} writes");
        assert_eq!(rig.read("/snapshot/2026/0101/0000/day").unwrap(), noise(0, 3000));
        assert_days(&rig, &[1, 2, 3, 4]);
        if dropped {
            assert!(limit > 40);
            break;
        }
    }
}
