//! Random calls, snapshots, archives, evictions, restores and remounts against the model.

use std::collections::BTreeMap;
use std::sync::Arc;

use vacfs::format::{Archive, Reader};
use vacfs::view::View;
use vacfs::volume::Ino;
use ventistore::Score;
use ventistore::cache::Cache;

use super::dump::TreeDump;
use super::rig::{Rig, noise};
use super::workload::{Model, Workload};
use crate::diff::ChangeKind;
use crate::live::top;

/// An archive through the code that `vacfs` uses. Without `table`, as a reader sees it that knows none.
pub fn through_vacfs(rig: &Rig, score: Score, path: &str, table: bool) -> TreeDump {
    let reader = Arc::new(Reader::new(Arc::new(Cache::new(rig.venti.clone(), 1 << 20)), 1 << 20));
    let (mut top, _) =
        reader.walk(&Archive::open(reader.blocks(), score).unwrap().top, path.as_bytes()).unwrap();
    if !table {
        top.set_links(None);
    }
    TreeDump::take(&View::of(reader, top), Ino::ROOT).unwrap()
}

pub fn assert_diff(rig: &Rig, path: &str, then: &TreeDump, now: &TreeDump) {
    let mut expected = Vec::new();
    for name in then.0.keys().chain(now.0.keys().filter(|name| !then.0.contains_key(*name))) {
        let how = match (then.0.get(name), now.0.get(name)) {
            (None, _) => ChangeKind::Added,
            (_, None) => ChangeKind::Removed,
            (Some(a), Some(b)) if (a.kind, a.content) != (b.kind, b.content) => ChangeKind::Changed,
            (Some(a), Some(b)) if (a.perm, a.uid, a.xattrs) != (b.perm, b.uid, b.xattrs) => {
                ChangeKind::Metadata
            }
            (Some(a), Some(b))
                if a.kind != vacfs::format::Kind::Directory && a.times[0] != b.times[0] =>
            {
                ChangeKind::Metadata
            }
            _ => continue,
        };
        expected.push((name.strip_prefix('/').unwrap_or(".").to_string(), how));
    }
    expected.sort();
    let found = rig.fs.diff(path.as_bytes(), None).unwrap();
    let found: Vec<_> = found
        .into_iter()
        .filter(|one| !one.path.ends_with(b"noise"))
        .map(|one| (String::from_utf8(one.path).unwrap(), one.how))
        .collect();
    assert_eq!(found, expected, "diff from {path}");
}

/// The size of a small disk. Several times as much passes through it in one run.
const SMALL_DISK: u32 = 6000;

/// Appends half a small disk to a file that the model knows nothing of, and archives that.
fn pass_data_through(rig: &Rig) {
    let size = rig.stat("/active/noise").map_or(0, |stat| stat.size);
    rig.try_write("/active/noise", size, &noise(size, SMALL_DISK as usize * 512)).unwrap();
    rig.archive();
    rig.fs.reclaimer().work_ahead().unwrap();
}

/// All that is pinned must be readable without Venti.
fn assert_pins_are_local(rig: &Rig) {
    rig.fs.fetcher().complete_pins().unwrap();
    let offline = rig.offline();
    for pin in rig.pins() {
        offline.dump(&pin).unwrap().assert_is(&rig.dump(&pin).unwrap(), &pin);
    }
}

fn run(seed: u64) {
    let small = !seed.is_multiple_of(3);
    let mut rig = Rig::new(if small { SMALL_DISK } else { 60_000 });
    let mut work = Workload::new(seed, 70_000, 20 + seed as usize % 4 * 30);
    let mut past: BTreeMap<String, (Model, TreeDump)> = BTreeMap::new();
    let live = |rig: &Rig, work: &Workload| {
        let dump = rig.dump("/active").unwrap();
        dump.clone().timeless().assert_is(&work.model.dump(), "/active");
        dump
    };
    for _ in 0..60 {
        for _ in 0..work.rng.usize(..40) {
            work.step(&rig);
        }
        let earlier = work.rng.choice(past.keys()).cloned();
        match (work.rng.u8(..if small { 24 } else { 20 }), earlier) {
            (0 | 1, _) => drop(past.insert(rig.snap(), (work.model.clone(), live(&rig, &work)))),
            (2 | 3, _) => {
                let path = rig.queue();
                let model = work.model.archived();
                let dump = live(&rig, &work).archived();
                for _ in 0..work.rng.usize(..10) {
                    work.step(&rig);
                }
                rig.fs.archiver().archive_pending().unwrap();
                let score = rig.fs.last().unwrap();
                through_vacfs(&rig, score, "active", true)
                    .assert_is(&dump, "the archive's /active");
                through_vacfs(&rig, score, &path, false)
                    .recounted()
                    .assert_is(&dump, "an archive without its table");
                past.insert(path, (model, dump));
            }
            (4 | 5, _) => drop(rig.fs.reclaimer().evict(None).unwrap()),
            (6, _) => {
                let chosen: Vec<_> = work
                    .rng
                    .choice(rig.fs.engine().list(top::SNAPSHOT).unwrap())
                    .into_iter()
                    .collect();
                let dropped = crate::snapshots::drop_snapshots(rig.fs.engine(), &chosen).unwrap();
                past.retain(|path, _| !dropped.contains(&path.as_bytes().to_vec()));
            }
            (7, _) => {
                rig.remount();
                work.remounted();
            }
            (8 | 14 | 15, Some(path)) => work.restore(&rig, &path, &past[&path].0),
            (9, Some(path)) => assert_diff(&rig, &path, &past[&path].1, &live(&rig, &work)),
            (10, Some(path)) => {
                let snapshots = rig.snaps();
                rig.dump(&path).unwrap().assert_is(&past[&path].1, &path);
                assert_eq!(rig.snaps(), snapshots, "reading dropped a snapshot");
            }
            (11, _) if work.rng.u8(..3) == 0 => {
                let dump = live(&rig, &work).archived();
                let (path, score) = rig.archive();
                rig = rig.restored_onto(score, 1024, rig.usage().blocks as u32);
                work.model = work.model.archived();
                work.remounted();
                rig.dump("/active").unwrap().assert_is(&dump, "a restored /active");
                past.retain(|path, _| path.starts_with("/archive"));
                past.insert(path, (work.model.clone(), dump));
            }
            (12, _) => rig.assert_sound(),
            (16..19, _) => work.move_between_tiers(&rig),
            (19, _) => assert_pins_are_local(&rig),
            (20.., _) => pass_data_through(&rig),
            _ => rig.fs.engine().commit().unwrap(),
        }
    }
    live(&rig, &work);
    for (path, (_, dump)) in past.iter() {
        rig.dump(path).unwrap().assert_is(dump, path);
    }
    assert_pins_are_local(&rig);
    work.let_go(&rig);
    rig.assert_sound();

    // With all deleted, nothing is left but the list of archives.
    crate::snapshots::snapclean(rig.fs.engine(), Some(0)).unwrap();
    if rig.stat("/active/noise").is_ok() {
        rig.remove("/active/noise").unwrap();
    }
    for path in work.model.dump().0.keys().rev().filter(|path| !path.is_empty()) {
        rig.remove(&format!("/active{path}")).unwrap();
    }
    rig.fs.engine().reap_and_commit().unwrap();
    let usage = rig.fs.engine().disk().usage();
    let top_xattrs = rig.fs.engine().state(|state| state.tops[0].streams[2]);
    assert!(
        usage.archived + usage.unarchived <= top_xattrs.map_or(0, |stream| stream.leaves() + 1),
        "{usage:?}"
    );
    assert_eq!(rig.fs.engine().disk().holds(|holds| holds.count()), 0);
    rig.assert_sound();
}

#[test]
fn the_file_system_agrees_with_its_model() {
    let first = super::count("FOSSIL_SEED", 0);
    for seed in first..first + super::count("FOSSIL_MODEL_RUNS", 40) {
        assert!(std::panic::catch_unwind(|| run(seed)).is_ok(), "repeat with FOSSIL_SEED={seed}");
    }
}
