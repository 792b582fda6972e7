use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use chrono::NaiveDate;
use ventistore::Score;
use ventistore::testing::MemoryVenti;

use super::{Bench, noise};
use crate::host::import::{Base, Job};

/// Long blocks that differ only in their 300th byte collide, much as the published ones do.
fn weak(data: &[u8]) -> Score {
    let mut data = data.to_vec();
    if data.starts_with(b"%PDF") && data.len() > 320 {
        data[299] = 0;
    }
    Score::of(&data)
}

fn twins(before: usize) -> [Vec<u8>; 2] {
    let first = [&noise(1, before)[..], b"%PDF", &noise(2, 30_000)].concat();
    let mut second = first.clone();
    second[before + 299] ^= 1;
    [first, second]
}

#[test]
fn both_files_of_a_collision_survive() {
    let bench = Bench::over(MemoryVenti::with_hash(weak));
    let [first, second] = twins(8192);
    bench.put("in/a", &first);
    bench.put("in/b", &second);
    let score = bench.vac(Job { hash: weak, ..bench.job("in") }).0;
    assert_eq!(["in/a", "in/b"].map(|path| bench.find(score, path).0.data().dsize), [8192, 256]);
    bench.unvac(score, "out", false).unwrap();
    assert!([bench.get("out/in/a"), bench.get("out/in/b")] == [first, second]);
    for quick in [false, true] {
        let again = Job { hash: weak, quick, base: Base::Diff(score), ..bench.job("in") };
        assert_eq!(bench.vac(again).0, score);
    }
    bench.failed(0, "collision");
}

#[test]
fn an_old_archive_cannot_hide_a_collision() {
    let bench = Bench::over(MemoryVenti::with_hash(weak));
    let [first, second] = twins(0);
    bench.put("a", &first);
    let old = bench.vac(Job { hash: weak, ..bench.job("a") }).0;
    bench.put("a", &second);
    fs::File::open(bench.path("a")).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    let new = bench.vac(Job { hash: weak, base: Base::Diff(old), ..bench.job("a") }).0;
    bench.unvac(new, "out", false).unwrap();
    assert!(bench.get("out/a") == second);
}

#[test]
fn a_collision_within_standard_input_is_survived_too() {
    let bench = Bench::over(MemoryVenti::with_hash(weak));
    let [first, second] = twins(8192);
    let input = [&first[..16_384], &vec![0; 33 << 20], &second[..]].concat();
    let job = Job::new(Vec::new());
    let stored = job.run(bench.venti.clone(), Some((b"dump", &mut &input[..])), &bench.report);
    bench.unvac(stored.unwrap().0, "out", false).unwrap();
    assert!(bench.get("out/dump") == input);
}

#[test]
fn a_file_that_collides_in_every_shape_is_named() {
    let bench = Bench::over(MemoryVenti::with_hash(|data| {
        Score::of(data.strip_prefix(b"~").unwrap_or(data))
    }));
    bench.put("in/a", "twin");
    bench.put("in/b", "~twin");
    let score = bench.vac(bench.job("in")).0;
    bench.failed(1, "in/b: SHA-1 collision");
    bench.unvac(score, "out", false).unwrap();
    assert!(bench.get("out/in/a") == b"twin" && !bench.path("out/in/b").exists());
}

#[test]
fn a_score_is_given_only_for_what_was_synced() {
    let bench = Bench::new();
    bench.put("in/a", noise(1, 100_000));
    bench.venti.restart_after(5);
    assert!(bench.job("in").run(bench.venti.clone(), None, &bench.report).is_err());
    let score = bench.vac(bench.job("in")).0;
    let after_a_crash = Bench::over(bench.venti.as_of(u64::MAX));
    after_a_crash.unvac(score, "out", false).unwrap();
    assert!(after_a_crash.get("out/in/a") == noise(1, 100_000));
}

#[test]
fn differences_cost_little_and_change_nothing() {
    let bench = Bench::new();
    for number in 0..40 {
        bench.put(&format!("in/d{}/f{number}", number % 4), noise(number, 50_000));
    }
    let old = bench.vac(bench.job("in")).0;
    let changed = fs::File::options().write(true).open(bench.path("in/d1/f1")).unwrap();
    changed.write_all_at(b"new", 49_999).unwrap();
    bench.put("in/d0/new", "x");
    let run = |quick| bench.vac(Job { quick, base: Base::Diff(old), ..bench.job("in") });
    let (quick, saved) = run(true);
    let (diff, spent) = run(false);
    assert_eq!([quick, diff], [bench.vac(bench.job("in")).0; 2]);
    assert_eq!((saved.unchanged, saved.read, saved.sent), (39, 50_003, 850 + 1));
    assert_eq!((spent.unchanged, spent.read, spent.sent), (0, 2_000_003, 850 + 1));
    assert_eq!(
        bench.find(old, "in/d3").0.dir().unwrap(),
        bench.find(diff, "in/d3").0.dir().unwrap()
    );
}

#[test]
fn quick_is_not_fooled_by_directories_that_swap_names() {
    let bench = Bench::new();
    let look = |name| fs::metadata(bench.path(name)).map(|m| (m.ctime_nsec(), m.mtime_nsec())).ok();
    // Files that are written in the same tick of the clock differ in nothing but their inodes.
    for _ in 0..20 {
        let _ = fs::remove_dir_all(bench.path("in"));
        bench.put("in/a/f", "A");
        bench.put("in/b/f", "B");
        if look("in/a/f") == look("in/b/f") {
            break;
        }
    }
    let old = bench.vac(bench.job("in")).0;
    for (from, to) in [("in/a", "in/c"), ("in/b", "in/a"), ("in/c", "in/b")] {
        fs::rename(bench.path(from), bench.path(to)).unwrap();
    }
    let new = bench.vac(Job { quick: true, base: Base::Diff(old), ..bench.job("in") }).0;
    bench.unvac(new, "out", false).unwrap();
    assert_eq!(bench.get("out/in/a/f"), b"B");
}

#[test]
fn holes_are_neither_read_nor_stored_nor_restored() {
    let bench = Bench::new();
    let file = fs::File::create(bench.path("sparse")).unwrap();
    file.write_all_at(&[&[1][..], &[0; 40_000], &[2]].concat(), 5 << 30).unwrap();
    file.set_len(9 << 30).unwrap();
    for block_size in [8192, 1000] {
        let (score, stats) = bench.vac(Job { block_size, ..bench.job("sparse") });
        assert!(stats.read < 1 << 20);
        assert_eq!(bench.find(score, "sparse").0.record.leaves, Some(2));
        bench.unvac(score, "out", false).unwrap();
        let copy = fs::File::open(bench.path("out/sparse")).unwrap();
        let mut bytes = [9; 40_004];
        copy.read_exact_at(&mut bytes, (5 << 30) - 1).unwrap();
        assert!(bytes[..] == [&[0, 1][..], &[0; 40_000], &[2, 0]].concat());
        let about = copy.metadata().unwrap();
        assert!(about.len() == 9 << 30 && about.blocks() <= 64, "{about:?}");
    }
}

/// `in` gets a file with two names, and one whose third name lies outside.
fn link_up(bench: &Bench) {
    bench.put("in/whole", "w");
    bench.put("in/sub/part", "p");
    for (from, to) in
        [("in/whole", "in/sub/whole"), ("in/sub/part", "in/part"), ("in/part", "away")]
    {
        fs::hard_link(bench.path(from), bench.path(to)).unwrap();
    }
}

/// Checks the links under each of `dirs`, and that no two files of the archive are taken for one.
fn check_links(bench: &Bench, score: Score, dirs: &[&str]) {
    let mut identities = HashSet::new();
    bench.unvac(score, "out", false).unwrap();
    for dir in dirs {
        for name in ["whole", "part"] {
            let paths = [format!("{dir}/{name}"), format!("{dir}/sub/{name}")];
            let [one, other] = paths.clone().map(|path| {
                let (item, place) = bench.find(score, &path);
                (place.identity(&item.record), item.record.nlink, item.record.linked)
            });
            assert!(one == other && (one.1, one.2) == (2, true) && identities.insert(one.0));
            assert!(one.0 <= bench.find(score, "").0.record.qid_space.unwrap().max);
            let on_disk = paths.map(|path| bench.path("out").join(path).metadata().unwrap());
            assert_eq!((on_disk[0].ino(), on_disk[0].nlink()), (on_disk[1].ino(), 2));
        }
    }
    assert!(
        fs::read_dir(bench.path("out")).unwrap().all(|e| !e
            .unwrap()
            .file_name()
            .to_string_lossy()
            .starts_with('.'))
    );
    bench.failed(0, "");
}

#[test]
fn only_links_that_leave_the_archive_get_a_table() {
    let bench = Bench::new();
    link_up(&bench);
    let score = bench.vac(bench.job("in")).0;
    check_links(&bench, score, &["in"]);
    let top = bench.find(score, "").0;
    let reader = crate::format::Reader::cached(bench.venti.clone(), 1 << 20);
    assert_eq!(
        (reader.index(&top.links().unwrap()).unwrap().len(), top.record.special_below),
        (1, 4)
    );
    fs::remove_file(bench.path("away")).unwrap();
    assert_eq!(bench.find(bench.vac(bench.job("in")).0, "").0.links(), None);
}

#[test]
fn links_that_wait_on_disk_find_their_other_names() {
    let bench = Bench::new();
    let name = |number: u32| format!("{number:0250}");
    fs::create_dir_all(bench.path("in/b")).unwrap();
    for number in 0..9000 {
        let [a, b] = ["a", "b"].map(|dir| format!("in/{dir}/{}", name(number)));
        bench.put(&a, number.to_string());
        fs::hard_link(bench.path(&a), bench.path(&b)).unwrap();
    }
    let score = bench.vac(bench.job("in")).0;
    for number in [0, 4000, 8999] {
        let [a, b] =
            ["a", "b"].map(|dir| bench.find(score, &format!("in/{dir}/{}", name(number))).0);
        assert_eq!((a.record.qid, a.data()), (b.record.qid, b.data()));
    }
}

#[test]
fn days_accumulate_and_stay_apart() {
    let bench = Bench::new();
    link_up(&bench);
    let mut last = None;
    for (year, day) in [(2030, 31), (2030, 31), (2031, 1), (2030, 2)] {
        let base = Base::Dump(last, NaiveDate::from_ymd_opt(year, 1, day).unwrap());
        let (score, stats) = bench.vac(Job { base, quick: true, ..bench.job("in") });
        assert_eq!(stats.unchanged, if last.is_some() { 2 } else { 0 });
        last = Some(score);
    }
    let days = ["2030/0131/in", "2030/0131.1/in", "2031/0101/in", "2030/0102/in"];
    check_links(&bench, last.unwrap(), &days);
    crate::fuzz::open_up(&bench.path("out"));
}

#[test]
fn merged_archives_stay_apart_and_are_not_read() {
    let bench = Bench::new();
    link_up(&bench);
    let inner =
        bench.vac(Job::new(["whole", "part", "sub"].map(|n| bench.path("in").join(n)).into())).0;
    bench.put("set/x/one.vac", format!("vac:{inner}\n"));
    bench.put("set/y/two.vac", format!("\u{feff}{inner}\r\n"));
    bench.put("set/notes.vac", "not a score");
    let (once, stats) = bench.vac(Job { merge: true, ..bench.job("set") });
    assert_eq!(stats.read, 11);
    bench.put("outer/z.vac", once.to_string());
    let twice = bench.vac(Job { merge: true, ..bench.job("outer") }).0;
    check_links(&bench, twice, &["outer/set/x", "outer/set/y"]);
    assert_eq!(bench.get("out/outer/set/notes.vac"), b"not a score");

    bench.put("set/x/part", "a second file of this name");
    bench.put("set/y/lost.vac", Score::of(b"lost").to_string());
    bench.vac(Job { merge: true, ..bench.job("set") });
    bench.failed(2, "set/x/part: left out");
    bench.failed(2, "lost.vac: stored as it is");
}

#[test]
fn unvac_takes_what_it_can_from_the_files_it_replaces() {
    let bench = Bench::new();
    let content = noise(3, 100 * 8192 + 5);
    bench.put("a", &content);
    let score = bench.vac(bench.job("a")).0;
    bench.put("out/a", [&content[..8192], b"changed", &content[8199..], b"and longer"].concat());
    fs::hard_link(bench.path("out/a"), bench.path("bystander")).unwrap();
    let reads = bench.venti.reads();
    bench.unvac(score, "out", true).unwrap();
    assert!(bench.get("out/a") == content && bench.get("bystander").ends_with(b"longer"));
    assert!(bench.venti.reads() - reads <= 8);
}
