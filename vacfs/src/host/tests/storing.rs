use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use chrono::NaiveDate;
use ventistore::Score;
use ventistore::testing::MemoryVenti;

use super::{Fixture, noise};
use crate::host::import::{Base, Import};

/// Long blocks that differ only in their 300th byte collide, much as the published ones do.
fn weak(data: &[u8]) -> Score {
    let mut data = data.to_vec();
    if data.starts_with(b"%PDF") && data.len() > 320 {
        data[299] = 0;
    }
    Score::of(&data)
}

fn colliding_pair(before: usize) -> [Vec<u8>; 2] {
    let first = [&noise(1, before)[..], b"%PDF", &noise(2, 30_000)].concat();
    let mut second = first.clone();
    second[before + 299] ^= 1;
    [first, second]
}

#[test]
fn both_files_of_a_collision_survive() {
    let fixture = Fixture::over(MemoryVenti::with_hash(weak));
    let [first, second] = colliding_pair(8192);
    fixture.put("in/a", &first);
    fixture.put("in/b", &second);
    let score = fixture.vac(Import { hash: weak, ..fixture.job("in") }).0;
    assert_eq!(["in/a", "in/b"].map(|path| fixture.find(score, path).0.data().dsize), [8192, 256]);
    fixture.unvac(score, "out").unwrap();
    assert!([fixture.get("out/in/a"), fixture.get("out/in/b")] == [first, second]);
    for quick in [false, true] {
        let again = Import { hash: weak, quick, base: Base::Diff(score), ..fixture.job("in") };
        assert_eq!(fixture.vac(again).0, score);
    }
    fixture.failed(0, "collision");
}

#[test]
fn an_old_archive_cannot_hide_a_collision() {
    let fixture = Fixture::over(MemoryVenti::with_hash(weak));
    let [first, second] = colliding_pair(0);
    fixture.put("a", &first);
    let old = fixture.vac(Import { hash: weak, ..fixture.job("a") }).0;
    fixture.put("a", &second);
    fs::File::open(fixture.path("a")).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    let new = fixture.vac(Import { hash: weak, base: Base::Diff(old), ..fixture.job("a") }).0;
    fixture.unvac(new, "out").unwrap();
    assert!(fixture.get("out/a") == second);
}

#[test]
fn a_collision_within_standard_input_is_survived_too() {
    let fixture = Fixture::over(MemoryVenti::with_hash(weak));
    let [first, second] = colliding_pair(8192);
    let input = [&first[..16_384], &vec![0; 33 << 20], &second[..]].concat();
    let job = Import::new(Vec::new());
    let stored = job.run(fixture.venti.clone(), Some((b"dump", &mut &input[..])), &fixture.report);
    fixture.unvac(stored.unwrap().0, "out").unwrap();
    assert!(fixture.get("out/dump") == input);
}

#[test]
fn a_file_that_collides_in_every_shape_is_named() {
    let fixture = Fixture::over(MemoryVenti::with_hash(|data| {
        Score::of(data.strip_prefix(b"~").unwrap_or(data))
    }));
    fixture.put("in/a", "twin");
    fixture.put("in/b", "~twin");
    let score = fixture.vac(fixture.job("in")).0;
    fixture.failed(1, "in/b: SHA-1 collision");
    fixture.unvac(score, "out").unwrap();
    assert!(fixture.get("out/in/a") == b"twin" && !fixture.path("out/in/b").exists());
}

#[test]
fn a_score_is_given_only_for_what_was_synced() {
    let fixture = Fixture::new();
    fixture.put("in/a", noise(1, 100_000));
    fixture.venti.restart_after(5);
    assert!(fixture.job("in").run(fixture.venti.clone(), None, &fixture.report).is_err());
    let score = fixture.vac(fixture.job("in")).0;
    let after_a_crash = Fixture::over(fixture.venti.as_of(u64::MAX));
    after_a_crash.unvac(score, "out").unwrap();
    assert!(after_a_crash.get("out/in/a") == noise(1, 100_000));
}

#[test]
fn differences_cost_little_and_change_nothing() {
    let fixture = Fixture::new();
    for number in 0..40 {
        fixture.put(&format!("in/d{}/f{number}", number % 4), noise(number, 50_000));
    }
    let old = fixture.vac(fixture.job("in")).0;
    let changed = fs::File::options().write(true).open(fixture.path("in/d1/f1")).unwrap();
    changed.write_all_at(b"new", 49_999).unwrap();
    fixture.put("in/d0/new", "x");
    let run = |quick| fixture.vac(Import { quick, base: Base::Diff(old), ..fixture.job("in") });
    let (quick, saved) = run(true);
    let (diff, spent) = run(false);
    assert_eq!([quick, diff], [fixture.vac(fixture.job("in")).0; 2]);
    assert_eq!((saved.unchanged, saved.read, saved.sent), (39, 50_003, 850 + 1));
    assert_eq!((spent.unchanged, spent.read, spent.sent), (0, 2_000_003, 850 + 1));
    assert_eq!(
        fixture.find(old, "in/d3").0.dir().unwrap(),
        fixture.find(diff, "in/d3").0.dir().unwrap()
    );
}

#[test]
fn quick_is_not_fooled_by_directories_that_swap_names() {
    let fixture = Fixture::new();
    let look =
        |name| fs::metadata(fixture.path(name)).map(|m| (m.ctime_nsec(), m.mtime_nsec())).ok();
    // Files that are written in the same tick of the clock differ in nothing but their inodes.
    for _ in 0..20 {
        let _ = fs::remove_dir_all(fixture.path("in"));
        fixture.put("in/a/f", "A");
        fixture.put("in/b/f", "B");
        if look("in/a/f") == look("in/b/f") {
            break;
        }
    }
    let old = fixture.vac(fixture.job("in")).0;
    for (from, to) in [("in/a", "in/c"), ("in/b", "in/a"), ("in/c", "in/b")] {
        fs::rename(fixture.path(from), fixture.path(to)).unwrap();
    }
    let new = fixture.vac(Import { quick: true, base: Base::Diff(old), ..fixture.job("in") }).0;
    fixture.unvac(new, "out").unwrap();
    assert_eq!(fixture.get("out/in/a/f"), b"B");
}

#[test]
fn holes_are_neither_read_nor_stored_nor_restored() {
    let fixture = Fixture::new();
    let file = fs::File::create(fixture.path("sparse")).unwrap();
    file.write_all_at(&[&[1][..], &[0; 40_000], &[2]].concat(), 5 << 30).unwrap();
    file.set_len(9 << 30).unwrap();
    for block_size in [8192, 1000] {
        let (score, stats) = fixture.vac(Import { block_size, ..fixture.job("sparse") });
        assert!(stats.read < 1 << 20);
        assert_eq!(fixture.find(score, "sparse").0.record.leaves, Some(2));
        fixture.unvac(score, "out").unwrap();
        let copy = fs::File::open(fixture.path("out/sparse")).unwrap();
        let mut bytes = [9; 40_004];
        copy.read_exact_at(&mut bytes, (5 << 30) - 1).unwrap();
        assert!(bytes[..] == [&[0, 1][..], &[0; 40_000], &[2, 0]].concat());
        let about = copy.metadata().unwrap();
        assert!(about.len() == 9 << 30 && about.blocks() <= 64, "{about:?}");
    }
}

/// `in` gets a file with two names, and one whose third name lies outside.
fn make_links(fixture: &Fixture) {
    fixture.put("in/whole", "w");
    fixture.put("in/sub/part", "p");
    for (from, to) in
        [("in/whole", "in/sub/whole"), ("in/sub/part", "in/part"), ("in/part", "away")]
    {
        fs::hard_link(fixture.path(from), fixture.path(to)).unwrap();
    }
}

/// Checks the links under each of `dirs`, and that no two files of the archive are taken for one.
fn check_links(fixture: &Fixture, score: Score, dirs: &[&str]) {
    let mut identities = HashSet::new();
    fixture.unvac(score, "out").unwrap();
    for dir in dirs {
        for name in ["whole", "part"] {
            let paths = [format!("{dir}/{name}"), format!("{dir}/sub/{name}")];
            let [one, other] = paths.clone().map(|path| {
                let (item, dir_context) = fixture.find(score, &path);
                (dir_context.identity(&item.record), item.record.nlink, item.record.linked)
            });
            assert!(one == other && (one.1, one.2) == (2, true) && identities.insert(one.0));
            assert!(one.0 <= fixture.find(score, "").0.record.qid_space.unwrap().max);
            let on_disk = paths.map(|path| fixture.path("out").join(path).metadata().unwrap());
            assert_eq!((on_disk[0].ino(), on_disk[0].nlink()), (on_disk[1].ino(), 2));
        }
    }
    assert!(
        fs::read_dir(fixture.path("out")).unwrap().all(|e| !e
            .unwrap()
            .file_name()
            .to_string_lossy()
            .starts_with('.'))
    );
    fixture.failed(0, "");
}

#[test]
fn only_links_that_leave_the_archive_get_a_table() {
    let fixture = Fixture::new();
    make_links(&fixture);
    let score = fixture.vac(fixture.job("in")).0;
    check_links(&fixture, score, &["in"]);
    let top = fixture.find(score, "").0;
    let reader = crate::format::Reader::cached(fixture.venti.clone(), 1 << 20);
    assert_eq!(
        (reader.index(&top.links().unwrap()).unwrap().len(), top.record.special_below),
        (1, 4)
    );
    fs::remove_file(fixture.path("away")).unwrap();
    assert_eq!(fixture.find(fixture.vac(fixture.job("in")).0, "").0.links(), None);
}

#[test]
fn links_that_wait_on_disk_find_their_other_names() {
    let fixture = Fixture::new();
    let name = |number: u32| format!("{number:0250}");
    fs::create_dir_all(fixture.path("in/b")).unwrap();
    for number in 0..9000 {
        let [a, b] = ["a", "b"].map(|dir| format!("in/{dir}/{}", name(number)));
        fixture.put(&a, number.to_string());
        fs::hard_link(fixture.path(&a), fixture.path(&b)).unwrap();
    }
    let score = fixture.vac(fixture.job("in")).0;
    for number in [0, 4000, 8999] {
        let [a, b] =
            ["a", "b"].map(|dir| fixture.find(score, &format!("in/{dir}/{}", name(number))).0);
        assert_eq!((a.record.qid, a.data()), (b.record.qid, b.data()));
    }
}

#[test]
fn days_accumulate_and_stay_apart() {
    let fixture = Fixture::new();
    make_links(&fixture);
    let mut last = None;
    for (year, day) in [(2030, 31), (2030, 31), (2031, 1), (2030, 2)] {
        let base = Base::Dump(last, NaiveDate::from_ymd_opt(year, 1, day).unwrap());
        let (score, stats) = fixture.vac(Import { base, quick: true, ..fixture.job("in") });
        assert_eq!(stats.unchanged, if last.is_some() { 2 } else { 0 });
        last = Some(score);
    }
    let days = ["2030/0131/in", "2030/0131.1/in", "2031/0101/in", "2030/0102/in"];
    check_links(&fixture, last.unwrap(), &days);
    crate::fuzz::make_removable(&fixture.path("out"));
}

#[test]
fn merged_archives_stay_apart_and_are_not_read() {
    let fixture = Fixture::new();
    make_links(&fixture);
    let inner = fixture
        .vac(Import::new(["whole", "part", "sub"].map(|n| fixture.path("in").join(n)).into()))
        .0;
    fixture.put("set/x/one.vac", format!("vac:{inner}\n"));
    fixture.put("set/y/two.vac", format!("\u{feff}{inner}\r\n"));
    fixture.put("set/notes.vac", "not a score");
    let (once, stats) = fixture.vac(Import { merge: true, ..fixture.job("set") });
    assert_eq!(stats.read, 11);
    fixture.put("outer/z.vac", once.to_string());
    let twice = fixture.vac(Import { merge: true, ..fixture.job("outer") }).0;
    check_links(&fixture, twice, &["outer/set/x", "outer/set/y"]);
    assert_eq!(fixture.get("out/outer/set/notes.vac"), b"not a score");

    fixture.put("set/x/part", "a second file of this name");
    fixture.put("set/y/lost.vac", Score::of(b"lost").to_string());
    fixture.vac(Import { merge: true, ..fixture.job("set") });
    fixture.failed(2, "set/x/part: left out");
    fixture.failed(2, "lost.vac: stored as it is");
}

#[test]
fn unvac_takes_what_it_can_from_the_files_it_replaces() {
    let fixture = Fixture::new();
    let content = noise(3, 100 * 8192 + 5);
    fixture.put("a", &content);
    let score = fixture.vac(fixture.job("a")).0;
    fixture.put("out/a", [&content[..8192], b"changed", &content[8199..], b"and longer"].concat());
    fs::hard_link(fixture.path("out/a"), fixture.path("bystander")).unwrap();
    let reads = fixture.venti.reads();
    fixture.unvac_diff(score, "out").unwrap();
    assert!(fixture.get("out/a") == content && fixture.get("bystander").ends_with(b"longer"));
    assert!(fixture.venti.reads() - reads <= 8);
}
