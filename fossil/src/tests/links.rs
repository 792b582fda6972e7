//! Archives and comparisons of trees with hard links: that they are right, and cost what has changed.

use vacfs::format::xattrs::NO_ARCHIVE;
use ventistore::testing::MemoryVenti;

use super::model::{assert_diff, through_vacfs};
use super::rig::{Rig, noise};

const DIRS: u64 = 40;

/// Each file has a name in `store` and one in `copy`.
fn linked() -> Rig {
    let rig = Rig::new(20_000);
    for top in ["store", "copy", "junk"] {
        rig.mkdir(&format!("/active/{top}"));
    }
    for dir in 0..DIRS {
        for top in ["store", "copy"] {
            rig.mkdir(&format!("/active/{top}/{dir}"));
        }
        for file in 0..5 {
            rig.write(&format!("/active/store/{dir}/{file}"), &noise(dir * 5 + file, 100));
            rig.link(&format!("/active/store/{dir}/{file}"), &format!("/active/copy/{dir}/{file}"))
                .unwrap();
        }
    }
    rig
}

/// The blocks that `work` writes to Venti and reads from it.
fn traffic(venti: &MemoryVenti, work: impl FnOnce()) -> u64 {
    let before = venti.reads() + venti.writes();
    work();
    venti.reads() + venti.writes() - before
}

fn assert_archive_is_right(rig: &Rig, path: &str, left_out: &[String]) {
    let expected = left_out
        .iter()
        .fold(rig.dump("/active").unwrap().archived(), |dump, path| dump.without(path));
    let score = rig.fs.last().unwrap();
    through_vacfs(rig, score, path, true).assert_is(&expected, "the archive");
    through_vacfs(rig, score, path, false)
        .recounted()
        .assert_is(&expected, "the archive without its table");
}

#[test]
fn an_archive_and_a_diff_cost_what_changed() {
    for (changed, left_out) in
        [("note", None), ("store/7/1", None), ("store/7/1", Some("/junk".to_string()))]
    {
        let mut rig = linked();
        if left_out.is_some() {
            rig.write("/active/.fossilignore", b"junk");
            rig.link("/active/store/9/0", "/active/junk/file").unwrap();
        }
        let (first, _) = rig.archive();
        let then = rig.dump(&first).unwrap();
        rig.write(&format!("/active/{changed}"), b"changed");
        rig.evict();
        rig.archive();
        rig.write(&format!("/active/{changed}"), b"changed again");
        rig.remount();
        let mut path = String::new();
        let blocks = traffic(&rig.venti, || path = rig.archive().0);
        assert!(blocks < 2 * DIRS, "{blocks} blocks for {changed}");
        assert_archive_is_right(&rig, &path, left_out.as_slice());

        rig.write(&format!("/active/{changed}"), b"and once more");
        rig.remount();
        let blocks = traffic(&rig.venti, || drop(rig.fs.diff(path.as_bytes(), None).unwrap()));
        assert!(blocks < 2 * DIRS, "{blocks} blocks to compare {changed}");
        assert_diff(&rig, &first, &then, &rig.dump("/active").unwrap());
    }
}

#[test]
fn directories_can_be_evicted_once_their_links_are_gone() {
    let mut rig = linked();
    rig.archive();
    rig.remount();
    for (dir, file) in (0..DIRS).flat_map(|dir| (0..5).map(move |file| (dir, file))) {
        rig.remove(&format!("/active/copy/{dir}/{file}")).unwrap();
    }
    let expected = rig.dump("/active").unwrap();
    rig.archive();
    let (path, _) = rig.archive();
    rig.evict();
    assert_eq!(rig.usage().unarchived, 0);
    assert!(rig.usage().archived < 10);
    rig.dump("/active").unwrap().assert_is(&expected, "/active");
    assert_archive_is_right(&rig, &path, &[]);
    rig.assert_sound();
}

#[test]
fn archives_follow_any_change_to_links_and_rules() {
    let first = super::count("FOSSIL_SEED", 0);
    for seed in first..first + super::count("FOSSIL_MODEL_RUNS", 3) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut rig = Rig::new(20_000);
        let dirs = ["a", "a/x", "a/y", "b", "b/x", "c", "c/y"];
        for dir in dirs {
            rig.mkdir(&format!("/active/{dir}"));
        }
        let mut left_out = Vec::new();
        let mut past = Vec::new();
        for round in 0..60 {
            for _ in 0..if round == 0 { 60 } else { rng.usize(..3) } {
                let [one, other] = [(); 2]
                    .map(|()| format!("/active/{}/{}", rng.choice(dirs).unwrap(), rng.u8(..4)));
                // Many of these fail, as a name is missing or taken.
                match rng.u8(..14) {
                    0..3 => rig.write(&one, &noise(rng.u64(..), 50)),
                    3..9 => drop(rig.link(&one, &other)),
                    9 | 10 => drop(rig.remove(&one)),
                    11 => {
                        left_out = rng
                            .choice(dirs)
                            .filter(|_| rng.bool())
                            .map(|dir| format!("/{dir}"))
                            .into_iter()
                            .collect();
                        rig.write(
                            "/active/.fossilignore",
                            format!("{:8}", left_out.concat()).as_bytes(),
                        );
                    }
                    12 if seed % 2 == 1 && round > 30 => {
                        rig.set_xattr("/active/b/x", NO_ARCHIVE, b"")
                    }
                    _ => {
                        for (from, to) in [("a/y", "away"), ("c/y", "a/y"), ("away", "c/y")] {
                            rig.rename(&format!("/active/{from}"), &format!("/active/{to}"));
                        }
                    }
                }
            }
            if let Some((path, then)) = rng.choice(&past) {
                assert_diff(&rig, String::as_str(path), then, &rig.dump("/active").unwrap());
            }
            let path = match rng.u8(..8) {
                0 => rig.snap(),
                1 => {
                    rig.evict();
                    rig.remount();
                    continue;
                }
                _ => {
                    let (path, _) = rig.archive();
                    assert_archive_is_right(&rig, &path, &left_out);
                    path
                }
            };
            past.drain(..past.len().saturating_sub(2));
            past.push((path.clone(), rig.dump(&path).unwrap()));
        }
        rig.assert_sound();
    }
}
