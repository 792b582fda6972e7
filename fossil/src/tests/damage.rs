//! Bad blocks: a flipped bit gives the right bytes or an error, the check finds it, and a repair leaves a
//! sound disk on which no file has wrong bytes under its own name.

use std::collections::BTreeSet;

use vacfs::error::Errno;
use vacfs::format::Kind;
use vacfs::volume::Volume;
use ventistore::testing::Image;
use ventistore::{BlockType, Score};

use super::dump::{FileDump, TreeDump};
use super::model::through_vacfs;
use super::rig::{Rig, noise};
use crate::disk::{BlockAddr, Layout, Ptr};

const LAYOUT: Layout = Layout { block_size: 1024 };

/// Every kind of block, some archived and some not, in `/active` and in a snapshot.
fn sample() -> (Rig, Vec<(String, TreeDump)>) {
    let rig = Rig::new(1000);
    for (round, dir) in ["/active/old", "/active/new"].into_iter().enumerate() {
        rig.mkdir(dir);
        for n in 0..28 {
            rig.write(&format!("{dir}/f{n}"), &noise(n + 100 * round as u64, n as usize % 2 * 700));
        }
        rig.try_write(&format!("{dir}/deep"), 60_000, &noise(50 + round as u64, 3000)).unwrap();
        rig.set_xattr(&format!("{dir}/f1"), b"user.large", &noise(60, 900));
        if round == 0 {
            rig.archive();
        }
    }
    rig.link("/active/new/f3", "/active/linked").unwrap();
    let snapshot = rig.snap();
    rig.write("/active/new/f5", b"changed since");
    rig.fs.engine().reap_and_commit().unwrap();
    let dumps = ["/active".into(), snapshot]
        .map(|path| (rig.dump(&path).unwrap(), path))
        .map(|(a, b)| (b, a));
    (rig, dumps.into())
}

pub fn flipped(rig: &Rig, offset: u64) -> Image {
    let mut image = rig.device.image();
    image.flip_bit(offset, offset as u8 % 8);
    image
}

/// The paths that cannot be read. Those that can must be right.
fn unreadable(rig: &Rig, dumps: &[(String, TreeDump)], repaired: bool) -> BTreeSet<String> {
    let mut failed = BTreeSet::new();
    for (path, expected) in dumps
        .iter()
        .flat_map(|(top, all)| all.0.iter().map(move |(path, seen)| (format!("{top}{path}"), seen)))
    {
        match rig.at(&path, |ino| FileDump::of(&*rig.fs, rig.fs.stat(ino)?)) {
            Ok(seen) if repaired => {
                assert_eq!((seen.kind, seen.content), (expected.kind, expected.content), "{path}")
            }
            Ok(seen) => assert_eq!(FileDump { file: expected.file, ..seen }, *expected, "{path}"),
            Err(error) => {
                assert_eq!(
                    error.errno(),
                    if repaired { Errno::ENOENT } else { Errno::EIO },
                    "{path}: {error}"
                );
                assert!(
                    repaired || error.to_string().contains("test.disk"),
                    "{error} names no place"
                );
                failed.insert(path);
            }
        }
    }
    failed
}

#[test]
fn a_flipped_bit_in_any_block_or_label_is_found_and_repaired() {
    let (rig, dumps) = sample();
    let mut kinds = BTreeSet::new();
    for (addr, label) in rig.fs.engine().disk().in_use() {
        let label = label.unwrap().unwrap();
        kinds.insert(label.kind.number());
        let spread = u64::from(addr.0) * 37;
        for (offset, in_block) in
            [(LAYOUT.block(addr) + spread % 1024, true), (LAYOUT.label(addr) + spread % 64, false)]
        {
            let mut damaged = Rig::on(flipped(&rig, offset), rig.venti.clone());
            let failed = unreadable(&damaged, &dumps, false);
            assert!(
                failed.is_empty() || !in_block || label.score.is_none(),
                "{addr} is archived, yet {failed:?} fail"
            );
            let problems = damaged.check().problems;
            let needed = label.closed.is_none() || !failed.is_empty();
            assert!(!problems.is_empty() || !needed, "damage to {addr} goes unnoticed");
            for path in &failed {
                assert!(
                    problems.iter().any(|problem| path.starts_with(&problem.path)),
                    "{path} is not in {problems:?}"
                );
            }

            let report = damaged.repair(false);
            assert_eq!(report.problems, [], "after damage to {addr}, and {:?}", report.repairs);
            let lost = unreadable(&damaged, &dumps, true);
            assert!(
                lost.is_subset(&failed),
                "the repair of {addr} lost {lost:?}, of which {failed:?} were damaged"
            );
            // A block that is archived is not fetched again if it is its label that is damaged.
            let tops = if in_block { &["/active"][..] } else { &["/active", "/archive"] };
            let kept: Vec<_> = tops.iter().map(|top| damaged.dump(top).unwrap()).collect();
            let is_kept = |file: &&FileDump| {
                kept.iter().flat_map(|all| all.0.values()).any(|one| one.content == file.content)
            };
            let files = dumps[0].1.0.values().filter(|one| one.kind == Kind::File);
            let gone: Vec<_> = files.filter(|file| !is_kept(file)).map(|file| file.file).collect();
            let own = label.kind.number() < BlockType::DIR.number();
            assert!(
                gone.iter().all(|file| own && *file == gone[0]),
                "damage to {addr} cost sound files: {gone:?}, after {:?}",
                report.repairs
            );
            for path in &lost {
                assert!(
                    report.repairs.iter().any(|done| path.starts_with(&done.path)),
                    "{path} is not in {:?}",
                    report.repairs
                );
            }
        }
    }
    assert_eq!(Vec::from_iter(kinds), [0, 1, 2, 8, 9]);
}

#[test]
fn no_one_flip_in_the_header_or_a_superblock_loses_anything() {
    let (rig, dumps) = sample();
    for offset in (0..6).flat_map(|page| [0, 9, 11, 14, 20, 500].map(|at| page * 4096 + at)) {
        let mut damaged = Rig::on(flipped(&rig, offset), rig.venti.clone());
        assert_eq!(unreadable(&damaged, &dumps, false), BTreeSet::new());
        assert_eq!(damaged.check().problems.len(), usize::from(offset < 8192));
        assert_eq!(damaged.repair(false).problems, []);
    }
    for (pages, message) in [(0..2, "header of test.disk"), (2..6, "superblocks of test.disk")] {
        let mut image = rig.device.image();
        for page in pages {
            image.flip_bit(page * 4096 + 14, 0);
        }
        assert!(Rig::try_on(image, rig.venti.clone()).err().unwrap().to_string().contains(message));
    }
}

pub fn first_leaf(rig: &Rig, path: &str) -> Score {
    let data =
        rig.at(path, |ino| Ok(rig.fs.engine().access(|live| live.item(ino))?)).unwrap().data();
    ventistore::tree::pointer(&*rig.fs.engine().source, &data, 0, 0).unwrap()
}

fn with_damaged_file() -> Rig {
    let rig = Rig::new(1000);
    rig.write("/active/bad", &noise(1, 3000));
    rig.write("/active/good", b"good");
    rig.fs.engine().commit().unwrap();
    let addr: BlockAddr = Ptr::of(first_leaf(&rig, "/active/bad")).unwrap().addr;
    Rig::on(flipped(&rig, LAYOUT.block(addr)), rig.venti.clone())
}

#[test]
fn a_damaged_file_is_named_and_the_rest_archived() {
    let mut rig = with_damaged_file();
    let incomplete = |rig: &Rig| {
        let listed = crate::snapshots::listings(rig.fs.engine()).unwrap();
        listed.iter().map(|one| one.incomplete).collect::<Vec<_>>()
    };
    let says = |rig: &Rig, words: &str| {
        rig.fs.status(None).attention.iter().any(|what| what.contains(words))
    };
    assert_eq!(rig.names(&rig.archive().0), ["good"]);
    rig.mkdir("/active/dir");
    rig.rename("/active/bad", "/active/dir/bad");
    rig.write("/active/dir/newer", b"newer");
    for _ in 0..2 {
        assert_eq!(rig.names(&format!("{}/dir", rig.archive().0)), ["newer"]);
    }
    assert!(says(&rig, "lacks /active/dir/bad"));
    assert!(
        through_vacfs(&rig, rig.fs.last().unwrap(), "active", true).0.contains_key("/dir/newer")
    );
    rig.remount();
    assert!(says(&rig, "is incomplete"));

    rig.fs.close().unwrap();
    assert_eq!(rig.repair(false).problems, []);
    let (path, _) = rig.archive();
    assert_eq!(
        rig.read(&format!("{path}/dir/bad.damaged")).unwrap(),
        [&[0; 1024], &noise(1, 3000)[1024..]].concat()
    );
    assert_eq!(incomplete(&rig), [true, true, true, false]);
    assert_eq!(rig.fs.status(None).attention, [""; 0]);
}

#[test]
fn a_repair_can_be_cut_off_anywhere() {
    let mut rig = with_damaged_file();
    rig.snap();
    let start = rig.device.position();
    rig.repair(false);
    let mut replay = rig.device.replay();
    let mut rng = fastrand::Rng::with_seed(1);
    for position in (start..=rig.device.position()).flat_map(|position| [position; 5]) {
        let mut cut = Rig::on(replay.crash_at(position, &mut rng), rig.venti.clone());
        assert_eq!(cut.repair(false).problems, []);
        assert_eq!(cut.names("/active"), ["bad.damaged", "good"]);
        assert_eq!(cut.read("/active/bad.damaged").unwrap()[1024..], noise(1, 3000)[1024..]);
    }
}

#[test]
fn a_block_that_venti_lost_is_found_and_sent_again() {
    let mut rig = Rig::new(1000);
    rig.write("/active/f", &noise(1, 3000));
    let (archive, _) = rig.archive();
    rig.fs.close().unwrap();
    rig.venti.forget(Score::of(&noise(1, 3000)[..1024]), BlockType::DATA);
    assert_eq!(
        rig.check().problems.iter().map(|one| &one.path[..]).collect::<Vec<_>>(),
        [format!("{archive}/f")]
    );
    rig.repair(false);
    rig.archive();
    rig.assert_sound();
}

#[test]
fn wrong_counts_and_leaks_are_found_and_repaired() {
    let mut rig = Rig::new(1000);
    rig.mkdir("/active/d");
    rig.write("/active/d/f", b"content");
    rig.link("/active/d/f", "/active/g").unwrap();
    for path in ["/active/d", "/active/g"] {
        let miscount = |ino| {
            rig.fs.engine().modify(|live| {
                let mut edit = Default::default();
                live.update(&mut edit, ino)?.record.nlink += 3;
                live.finish(edit, crate::disk::Priority::Write)
            })
        };
        rig.at(path, |ino| Ok(miscount(ino)?)).unwrap();
    }
    let cow = crate::cow::CowWriter {
        source: &rig.fs.engine().source,
        lifetime: crate::disk::Lifetime::Active,
        priority: crate::disk::Priority::Write,
        purpose: crate::cow::Purpose::Change,
    };
    cow.touch(&mut ventistore::entry::Entry::empty(false, 1024), 0, 0).unwrap();
    rig.fs.close().unwrap();
    let report = rig.check();
    assert_eq!((report.problems.len(), report.leaked_blocks), (3, 1), "{report:?}");
    assert_eq!(rig.repair(false).problems, []);
    assert_eq!(
        [rig.stat("/active/d").unwrap().nlink, rig.stat("/active/g").unwrap().nlink],
        [2, 2]
    );
}

#[test]
fn a_failed_flush_is_never_retried() {
    let mut rig = Rig::new(1000);
    rig.write("/active/kept", b"kept");
    rig.fs.sync().unwrap();
    rig.write("/active/lost", b"lost");
    rig.device.fail_flushes(Some(libc::EIO));
    assert!(rig.fs.sync().is_err());
    rig.device.fail_flushes(None);
    let position = rig.device.position();
    assert_eq!(rig.fs.sync().unwrap_err().errno(), Errno::EIO);
    assert_eq!(rig.make("/active/more", Kind::File).unwrap_err().errno(), Errno::EIO);
    assert_eq!(rig.read("/active/lost").unwrap(), b"lost", "what is in memory can be rescued");
    assert!(rig.fs.close().is_err() && !rig.fs.status(None).attention.is_empty());
    assert_eq!(rig.device.position(), position);
    rig.reopen();
    assert_eq!(rig.names("/active"), ["kept"]);
    rig.assert_sound();
}

/// The disk with a bit flipped in the first block of a directory's entries, or of its names.
fn with_damaged_directory(rig: &Rig, path: &str, part: usize) -> Rig {
    rig.fs.engine().commit().unwrap();
    let item = rig.at(path, |ino| Ok(rig.fs.engine().access(|live| live.item(ino))?)).unwrap();
    let leaf =
        ventistore::tree::pointer(&*rig.fs.engine().source, &item.streams[part].unwrap(), 0, 0);
    Rig::on(flipped(rig, LAYOUT.block(Ptr::of(leaf.unwrap()).unwrap().addr)), rig.venti.clone())
}

#[test]
fn a_tree_below_a_bad_directory_block_comes_back_with_its_names() {
    for (part, private) in [(0, false), (1, false), (0, true), (1, true)] {
        let rig = Rig::new(2000);
        for dir in ["/active/work", "/active/work/a", "/active/work/b"] {
            rig.mkdir(dir);
        }
        (0..50).for_each(|n| rig.write(&format!("/active/work/a/f{n}"), &noise(n, 1500)));
        if private {
            rig.set_xattr("/active/work", vacfs::format::xattrs::NO_ARCHIVE, b"");
            rig.write("/active/work/b/secret", b"secret");
            rig.link("/active/work/b/secret", "/active/work/link").unwrap();
        }
        let below = ["a", "b"].map(|dir| rig.dump(&format!("/active/work/{dir}")).unwrap());
        let mut rig = with_damaged_directory(&rig, "/active", part);
        assert_eq!(rig.repair(false).problems, []);
        assert_eq!(rig.names("/active"), ["lost+found"]);
        for (dir, before) in ["a", "b"].into_iter().zip(below) {
            let after = rig.dump(&format!("/active/lost+found/1/{dir}")).unwrap();
            after.assert_is(&before, "the salvage");
        }
        rig.archive();
        assert!(!rig.venti.mentions(b"secret"));
        rig.assert_sound();
    }
}

#[test]
fn salvage_keeps_a_file_that_venti_only_seems_to_have() {
    let rig = Rig::new(1000);
    rig.write("/active/f", b"only here");
    rig.archive();
    rig.write("/active/g", b"");
    rig.venti.forget(Score::of(b"only here"), BlockType::DATA);
    let mut rig = with_damaged_directory(&rig, "/active", 0);
    rig.repair(false);
    assert_eq!(rig.read("/active/lost+found/1").unwrap(), b"only here");
}

#[test]
fn a_damaged_list_of_archives_comes_back_from_venti() {
    let rig = Rig::new(1000);
    let days = [b"1", b"2", b"3"].map(|text| (rig.write("/active/f", text), rig.archive().0).1);
    let mut rig = with_damaged_directory(&rig, "/archive", 1);
    assert_eq!(rig.repair(false).problems, []);
    assert_eq!(rig.snaps(), days);
    let fresh = rig.restored(rig.archive().1, 1024);
    assert_eq!(fresh.snaps().len(), 4);
    assert_eq!(fresh.read(&format!("{}/f", days[1])).unwrap(), b"2");
}

#[test]
fn new_work_below_evicted_directories_needs_no_venti() {
    // The names of the last would take over half of the disk, so not all come back.
    for (others, all_local) in [(20, true), (2000, true), (6000, false)] {
        let rig = Rig::new(4000);
        for dir in ["/active/home", "/active/home/thesis"] {
            rig.mkdir(dir);
        }
        // It is held, as the kernel would hold it.
        rig.at("/active", |dir| rig.fs.lookup(dir, b"home")).unwrap();
        (0..others).for_each(|n| rig.write(&format!("/active/home/other{n}"), b""));
        rig.write("/active/home/thesis/old", b"old");
        let mut rig = rig.restored_onto(rig.archive().1, 1024, 2000);
        rig.write("/active/home/thesis/new", b"new");
        rig.fs.reclaimer().evict(None).unwrap();
        rig.remount();
        rig.venti.set_away(true);
        assert_eq!(rig.read("/active/home/thesis/new").is_ok(), all_local);

        let mut rig = Rig::on(rig.device.image(), ventistore::testing::MemoryVenti::new());
        assert_eq!(rig.repair(true).problems, []);
        assert_eq!(rig.read("/active/home/thesis/new").unwrap(), b"new");
    }
}
