//! Searching by name, restoring from a score, and the rights of other users.

use std::collections::BTreeMap;

use vacfs::format::Kind;
use vacfs::volume::{SetAttr, Volume};
use ventistore::Score;

use super::rig::{Rig, blank_disk, noise};
use crate::find::find;
use crate::restore::restore;
use crate::rights::{Caller, User};
use crate::{Depth, Destination, RestoreRequest, Search, Source, When};

fn text(bytes: &[u8]) -> String {
    String::from_utf8(bytes.to_vec()).unwrap()
}

/// Each path that matches, with the place where it was last seen.
fn search(rig: &Rig, pattern: &str) -> BTreeMap<String, String> {
    let search = Search { pattern: pattern.into(), path: "/active".into(), ..Search::default() };
    let matches = find(rig.fs.engine(), &Caller::Owner, &search).unwrap();
    assert_eq!(matches.failures, [""; 0]);
    let all: BTreeMap<_, _> =
        matches.found.iter().map(|one| (text(&one.path), text(&one.copy))).collect();
    assert_eq!(all.len(), matches.found.len());
    all
}

/// The paths below `dir`, each starting with a slash.
fn walk(rig: &Rig, dir: &str) -> Vec<String> {
    let below = |name: String| {
        let is_dir = rig.stat(&format!("{dir}/{name}")).unwrap().kind == Kind::Directory;
        let inner = if is_dir { walk(rig, &format!("{dir}/{name}")) } else { Vec::new() };
        inner.into_iter().chain([String::new()]).map(move |rest| format!("/{name}{rest}"))
    };
    rig.names(dir).into_iter().flat_map(below).collect()
}

#[test]
fn a_search_finds_what_walking_every_tree_does() {
    for seed in 0..4 {
        let rig = Rig::new(20_000);
        let mut random = fastrand::Rng::with_seed(seed);
        let mut trees = Vec::new();
        for _ in 0..25 {
            for _ in 0..6 {
                let mut path = || {
                    let names =
                        (0..random.usize(1..4)).map(|_| ["/a", "/b", "/ab"][random.usize(..3)]);
                    format!("/active{}", names.collect::<String>())
                };
                let [path, other] = [path(), path()];
                let is_dir =
                    |path: &str| rig.stat(path).is_ok_and(|stat| stat.kind == Kind::Directory);
                let can_be_made = |path: &str| {
                    is_dir(path.rsplit_once('/').unwrap().0) && rig.stat(path).is_err()
                };
                // Many of these fail, as the paths are random.
                match random.u8(..8) {
                    0..3 => drop(rig.make(&path, Kind::Directory)),
                    3 => drop(rig.make(&path, Kind::File)),
                    4 => drop(rig.link(&path, &other)),
                    5 if rig.stat(&path).is_ok()
                        && can_be_made(&other)
                        && !other.starts_with(&path) =>
                    {
                        rig.rename(&path, &other)
                    }
                    _ => drop(rig.remove(&path)),
                }
            }
            rig.clock.advance(3600);
            trees.push(if random.bool() { rig.snap() } else { rig.archive().0 });
        }
        trees.push("/active".into());
        let mut expected = BTreeMap::new();
        for tree in &trees {
            expected.extend(
                walk(&rig, tree)
                    .iter()
                    .map(|path| (format!("/active{path}"), format!("{tree}{path}"))),
            );
        }
        assert!(expected.values().any(|copy| !copy.starts_with("/active")));
        assert_eq!(search(&rig, ""), expected);
        expected.retain(|path, _| path.ends_with("/ab"));
        assert_eq!(search(&rig, "AB"), expected);
    }
}

#[test]
fn the_past_costs_what_changed_in_it() {
    let rig = Rig::new(20_000);
    for dir in 0..20 {
        rig.mkdir(&format!("/active/{dir}"));
        (0..100).for_each(|file| rig.write(&format!("/active/{dir}/{file}"), b""));
    }
    let cold_reads = |score| {
        let cold = rig.restored(score, 1024);
        let before = rig.venti.reads();
        let found = search(&cold, "day").len();
        (found, rig.venti.reads() - before)
    };
    let (_, one_walk) = cold_reads(rig.archive().1);
    let mut last = Score::ZERO;
    for day in 0..20 {
        rig.write(&format!("/active/{day}/day"), b"");
        rig.clock.advance(86_400);
        last = rig.archive().1;
        rig.remove(&format!("/active/{day}/day")).unwrap();
    }
    let (found, all_days) = cold_reads(last);
    assert_eq!(found, 20);
    assert!(all_days < 2 * one_walk, "{all_days} reads, and {one_walk} for one walk");
}

#[test]
fn a_folder_is_listed_as_of_a_moment_with_what_was_gone_by_then() {
    let rig = Rig::new(2000);
    rig.write("/active/gone", b"1");
    rig.snap();
    rig.remove("/active/gone").unwrap();
    rig.mkdir("/active/z");
    rig.write("/active/z/inner", b"");
    rig.write("/active/Then", b"");
    let then = rig.snap();
    rig.write("/active/later", b"");
    let search = Search {
        path: "/active".into(),
        depth: Depth::Names,
        until: Some(then.into()),
        ..Search::default()
    };
    let found = find(rig.fs.engine(), &Caller::Owner, &search).unwrap().found;
    assert_eq!(
        Vec::from_iter(found.iter().map(|one| (text(&one.path), one.deleted))),
        [
            ("/active/z".into(), false),
            ("/active/gone".into(), true),
            ("/active/Then".into(), false)
        ]
    );
}

#[test]
fn a_moment_is_the_last_at_or_before_its_time() {
    let rig = Rig::new(2000);
    let start = crate::Clock::now(&*rig.clock).secs;
    rig.write("/active/f", b"1");
    let first = rig.snap();
    rig.clock.advance(100);
    rig.remove("/active/f").unwrap();
    let second = rig.snap();
    let at = |when| {
        let past = crate::history::locate(rig.fs.engine(), &Caller::Owner, b"/active/f", &when);
        past.map(|past| (text(&past.moment.path), past.version.is_some())).ok()
    };
    assert_eq!(at(When::Time(start - 1)), None);
    assert_eq!(at(When::Time(start + 99)), Some((first.clone(), true)));
    assert_eq!(at(When::Time(start + 100)), Some((second, false)));
    assert_eq!(at(When::Latest), Some((first, true)));
}

#[test]
fn an_archive_that_ignores_a_file_is_not_taken_for_its_deletion() {
    let rig = Rig::new(2000);
    rig.write("/active/.fossilignore", b"ignored\n");
    rig.write("/active/ignored", b"1");
    rig.write("/active/deleted", b"1");
    let snapshot = rig.snap();
    rig.remove("/active/deleted").unwrap();
    rig.clock.advance(100);
    let (archive, _) = rig.archive();
    let at = |path: &str| {
        let when = When::Time(i64::MAX);
        let past = crate::history::locate(rig.fs.engine(), &Caller::Owner, path.as_bytes(), &when)
            .unwrap();
        (text(&past.moment.path), past.version.is_some())
    };
    assert_eq!(at("/active/ignored"), (snapshot, true));
    assert_eq!(at("/active/deleted"), (archive, false));
}

fn from_score(rig: &Rig, score: Score, path: &str, to: &str) -> crate::Result<()> {
    let from = Source::Score { score: score.0, path: path.into() };
    let request = RestoreRequest { from, to: Destination::Path(to.into()), force: true };
    restore(rig.fs.engine(), rig.fs.reclaimer(), &Caller::Owner, &request).map(drop)
}

#[test]
fn another_disks_archive_is_restored_without_its_data_being_copied() {
    let theirs = Rig::new(5000);
    theirs.mkdir("/active/d");
    theirs.write("/active/d/big", &noise(1, 500_000));
    theirs.write("/active/d/f", b"first");
    theirs.link("/active/d/f", "/active/d/link").unwrap();
    let (day, _) = theirs.archive();
    theirs.write("/active/d/f", b"later");
    theirs.clock.advance(86_400);
    let (_, score) = theirs.archive();
    for block_size in [1024, 4096] {
        let mut ours = Rig::on(blank_disk(block_size, 5000, None), theirs.venti.clone());
        from_score(&ours, score, "d", "/active/d").unwrap();
        from_score(&ours, score, "archive", "/active/days").unwrap();
        assert!(ours.used() < 100);
        ours.remount();
        // The days share a hard link's number, and must not share the file.
        let old = day.replace("/archive", "/active/days");
        assert_eq!(ours.read(&format!("{old}/d/link")).unwrap(), b"first");
        assert_eq!(ours.read("/active/days/2026/0102/d/link").unwrap(), b"later");
        ours.write("/active/d/f", b"third");
        assert_eq!(ours.read("/active/d/link").unwrap(), b"third");
        ours.write("/active/d/big", b"changed");
        from_score(&ours, score, "active/d", "/active/d").unwrap();
        assert_eq!(ours.read("/active/d/big").unwrap(), noise(1, 500_000));
        assert_eq!(ours.read("/active/d/link").unwrap(), b"later");
        assert!(from_score(&ours, score, "nothing", "/active/x").is_err());
        ours.archive();
        ours.assert_sound();
    }
}

#[test]
fn a_disk_that_points_into_an_archive_refuses_a_venti_without_it() {
    let theirs = Rig::new(2000);
    theirs.write("/active/f", b"shared");
    let ours = Rig::on(blank_disk(1024, 2000, None), theirs.venti.clone());
    from_score(&ours, theirs.archive().1, "f", "/active/f").unwrap();
    let moved = Rig::on(ours.device.image(), ventistore::testing::MemoryVenti::new());
    assert!(moved.fs.check_venti().is_err());
}

#[test]
fn a_user_restores_nothing_that_they_could_not_copy_or_remove() {
    let rig = Rig::new(2000);
    let set = |path: &str, uid, perm| {
        let change =
            SetAttr { uid: Some(uid), gid: Some(uid), perm: Some(perm), ..SetAttr::default() };
        rig.at(path, |ino| rig.fs.change(ino, &change)).unwrap();
    };
    let file = |path: &str, uid, perm| {
        rig.write(path, path.as_bytes());
        set(path, uid, perm);
    };
    let dir = |path: &str, uid, perm| {
        rig.mkdir(path);
        set(path, uid, perm);
    };
    dir("/active/home", 7, 0o700);
    file("/active/home/own", 7, 0o600);
    file("/active/home/secret", 8, 0o600);
    file("/active/home/setuid", 8, 0o4755);
    dir("/active/tmp", 8, 0o1777);
    file("/active/tmp/theirs", 8, 0o666);
    let snapshot = rig.snap();
    let user = Caller::Other(User { uid: 7, gid: 7, groups: Vec::new() });
    let try_restore = |from: &str, to: &str| {
        let from = Source::Past(format!("{snapshot}/{from}").into());
        let to = Destination::Path(format!("/active/{to}").into());
        let request = RestoreRequest { from, to, force: true };
        restore(rig.fs.engine(), rig.fs.reclaimer(), &user, &request)
            .map_err(|error| error.to_string())
    };
    let refused = |from: &str, to: &str| {
        let before = (walk(&rig, "/active"), rig.snaps());
        let error = try_restore(from, to).unwrap_err();
        assert!(error.contains("Permission denied"), "{from} to {to}: {error}");
        assert_eq!((walk(&rig, "/active"), rig.snaps()), before);
    };
    refused("home/secret", "home/copy");
    refused("home", "tmp/copy");
    refused("home/own", "copy");
    refused("home/own", "new/copy");
    refused("home/own", "tmp/theirs");
    refused("home/own", "tmp");

    // What is unchanged need not be readable, and a copy of another's file is the user's own.
    rig.write("/active/home/own", b"changed");
    rig.remove("/active/home/setuid").unwrap();
    try_restore("home", "home").unwrap();
    assert_eq!(rig.read("/active/home/own").unwrap(), b"/active/home/own");
    let about = |path| rig.stat(path).map(|stat| (stat.uid, stat.gid, stat.perm)).unwrap();
    assert_eq!(about("/active/home/setuid"), (7, 7, 0o755));
    assert_eq!(about("/active/home/secret"), (8, 8, 0o600));

    dir("/active/home/visitor", 8, 0o755);
    file("/active/home/visitor/f", 8, 0o644);
    refused("home", "home");
    rig.assert_sound();
}
