//! Finding and getting back the past, and the limits of the live tree.

use vacfs::error::Errno;
use vacfs::format::Kind;
use vacfs::volume::{Rename, SetAttr, Volume};
use ventistore::entry::MAX_SIZE;

use super::rig::{Rig, noise};
use crate::diff::ChangeKind;
use crate::rights::Caller;

fn versions(rig: &Rig, path: &str) -> Vec<(String, u64, bool)> {
    let (versions, failures) =
        crate::history::history(rig.fs.engine(), &Caller::Owner, path.as_bytes()).unwrap();
    assert_eq!(failures, [""; 0]);
    versions
        .into_iter()
        .map(|one| (String::from_utf8(one.path).unwrap(), one.size, one.current))
        .collect()
}

#[test]
fn history_lists_each_version_once_and_reads_no_content() {
    let rig = Rig::new(5000);
    rig.mkdir("/active/d");
    rig.snap();
    rig.write("/active/d/f", &noise(1, 100_000));
    let first = rig.snap();
    rig.archive();
    rig.fs.reclaimer().evict(None).unwrap();
    rig.at("/active/d/f", |ino| {
        rig.fs.change(ino, &SetAttr { perm: Some(0o600), ..SetAttr::default() })
    })
    .unwrap();
    rig.snap();
    rig.link("/active/d/f", "/active/other name").unwrap();
    rig.write("/active/other name", b"second");
    let second = rig.archive().0;
    rig.snap();
    let reads = rig.venti.reads();
    let both = |current| {
        [(format!("{first}/d/f"), 100_000, false), (format!("{second}/d/f"), 100_000, current)]
    };
    assert_eq!(versions(&rig, "/active/d/f"), both(true));
    assert!(rig.venti.reads() - reads < 20);
    rig.remove("/active/d/f").unwrap();
    rig.remove("/active/d").unwrap();
    assert_eq!(versions(&rig, "/active/d/f"), both(false));
    assert_eq!(versions(&rig, &format!("{second}/d/f")), both(false));
    assert!(
        crate::history::history(rig.fs.engine(), &Caller::Owner, b"/active/never")
            .unwrap_err()
            .to_string()
            .contains("no snapshot")
    );
}

#[test]
fn diff_reads_only_the_way_to_a_change() {
    let rig = Rig::new(20_000);
    rig.mkdir("/active/flat");
    for n in 0..3000 {
        rig.write(&format!("/active/flat/f{n}"), b"same");
    }
    let before = rig.archive().0;
    rig.write("/active/flat/f1500", b"SAME");
    let after = rig.archive().0;
    let cold = rig.restored(rig.fs.last().unwrap(), 1024);
    let reads = rig.venti.reads();
    let found = cold.fs.diff(before.as_bytes(), Some(after.as_bytes())).unwrap();
    assert_eq!(
        found.iter().map(|one| (&one.path[..], one.how)).collect::<Vec<_>>(),
        [(&b"flat/f1500"[..], ChangeKind::Changed)]
    );
    assert!(rig.venti.reads() - reads < 40, "{} of a thousand blocks", rig.venti.reads() - reads);
}

#[test]
fn a_restore_from_an_archive_copies_nothing_and_overwrites_only_by_force() {
    let rig = Rig::new(10_000);
    rig.mkdir("/active/a");
    rig.mkdir("/active/a/b");
    rig.write("/active/a/b/large", &noise(1, 3 << 20));
    let dump = rig.dump("/active/a/b").unwrap().timeless();
    let (archive, _) = rig.archive();
    let from = format!("{archive}/a/b").into_bytes();
    assert!(rig.fs.restore(&from, None, false).unwrap_err().to_string().contains("--force"));
    let original = rig.stat("/active/a/b/large").unwrap();
    rig.fs.restore(&from, Some(b"/active/copy"), false).unwrap();
    let copy = rig.stat("/active/copy/large").unwrap();
    assert!(copy.ino != original.ino && copy.mtime == original.mtime);

    for path in ["/active/a/b/large", "/active/a/b", "/active/a"] {
        rig.remove(path).unwrap();
    }
    let restored = rig.fs.restore(&from, None, false).unwrap();
    assert_eq!((&restored.path[..], restored.snapshot), (&b"/active/a/b"[..], None));
    assert_eq!(rig.stat("/active/a").unwrap().perm, 0o750, "a missing parent is made as it was");
    assert!(rig.used() < 12);

    rig.write("/active/a/b/later", b"later");
    let kept =
        String::from_utf8(rig.fs.restore(&from, None, true).unwrap().snapshot.unwrap()).unwrap();
    assert_eq!(rig.read(&format!("{kept}/a/b/later")).unwrap(), b"later");
    rig.dump("/active/a/b").unwrap().timeless().assert_is(&dump, "the restored tree");
    rig.assert_sound();
}

#[test]
fn only_active_is_writable_and_each_tree_has_its_own_inode_numbers() {
    let mut rig = Rig::new(1000);
    rig.write("/active/f", b"f");
    let trees = ["/active".into(), rig.snap(), rig.snap(), rig.archive().0, rig.archive().0];
    assert_eq!(
        trees[1..],
        [
            "/snapshot/2026/0101/0000",
            "/snapshot/2026/0101/0000.1",
            "/archive/2026/0101",
            "/archive/2026/0101.1"
        ]
    );
    for dir in ["", "/snapshot", "/archive/2026", &trees[1], &trees[3]] {
        assert_eq!(
            rig.make(&format!("{dir}/new"), Kind::Directory).unwrap_err().errno(),
            Errno::EROFS,
            "{dir}"
        );
    }
    for path in ["/active", "/snapshot/2026", &trees[1], &format!("{}/f", trees[3])] {
        assert_eq!(rig.remove(path).unwrap_err().errno(), Errno::EROFS, "{path}");
    }
    assert_eq!(
        rig.link(&format!("{}/f", trees[1]), "/active/g").unwrap_err().errno(),
        Errno::EXDEV
    );
    let numbers = |rig: &Rig| {
        Vec::from_iter(
            trees
                .iter()
                .flat_map(|tree| [tree.clone(), format!("{tree}/f")])
                .map(|path| rig.stat(&path).unwrap().ino),
        )
    };
    let before = numbers(&rig);
    assert_eq!(std::collections::BTreeSet::from_iter(&before).len(), 10);
    rig.remount();
    assert_eq!(numbers(&rig), before);
}

#[test]
fn a_file_stays_open_while_its_archive_is_finished() {
    let rig = Rig::new(1000);
    rig.mkdir("/active/d");
    for n in 0..9 {
        rig.write(&format!("/active/d/f{n}"), &noise(n, 2000));
    }
    rig.remove("/active/d/f2").unwrap();
    rig.link("/active/d/f8", "/active/link").unwrap();
    let path = rig.queue();
    let held = ["f7", "f8"].map(|name| {
        rig.at(&format!("{path}/d"), |dir| rig.fs.lookup(dir, name.as_bytes())).unwrap().unwrap()
    });
    rig.fs.archiver().archive_pending().unwrap();
    rig.fs.reclaimer().evict(None).unwrap();
    rig.write("/active/reuses the blocks", &noise(99, 500_000));
    for (n, stat) in (7..).zip(held) {
        assert_eq!(
            (rig.fs.stat(stat.ino).unwrap(), rig.fs.read(stat.ino, 0, 9999).unwrap()),
            (stat, noise(n, 2000))
        );
    }
}

#[test]
fn the_largest_file_and_a_very_deep_tree_go_through_everything() {
    let rig = Rig::new(120_000);
    rig.try_write("/active/sparse", MAX_SIZE - 3, b"end").unwrap();
    assert_eq!(
        rig.try_write("/active/sparse", MAX_SIZE - 3, b"more").unwrap_err().errno(),
        Errno::EFBIG
    );
    // Built from the bottom up, so that no call needs a long path.
    rig.mkdir("/active/d");
    rig.write("/active/d/bottom", b"bottom");
    rig.link("/active/d/bottom", "/active/d/link").unwrap();
    for _ in 0..1500 {
        rig.mkdir("/active/up");
        let rename = |from, to: (&str, &[u8])| {
            rig.at("/active", |a| {
                rig.at(to.0, |b| rig.fs.rename((a, from), (b, to.1), Rename::Replace))
            })
        };
        rename(b"d", ("/active/up", b"d")).and_then(|()| rename(b"up", ("/active", b"d"))).unwrap();
    }
    let snapshot = rig.snap();
    let bottom = format!("{}/bottom", "/d".repeat(1501));
    rig.write(&format!("/active{bottom}"), b"BOTTOM");
    let archive = rig.archive().0;
    assert_eq!(rig.fs.diff(snapshot.as_bytes(), None).unwrap().len(), 2);
    rig.fs.reclaimer().evict(None).unwrap();
    assert_eq!(rig.read(&format!("{archive}{bottom}")).unwrap(), b"BOTTOM");
    rig.fs.restore(snapshot.as_bytes(), None, true).unwrap();
    assert_eq!(rig.read(&format!("/active{bottom}")).unwrap(), b"bottom");
    for tree in ["/active", &archive] {
        let look = |ino| {
            Ok((
                rig.fs.seek(ino, 0, false)?,
                rig.fs.read(ino, MAX_SIZE - 4, 9)?,
                rig.fs.stat(ino)?.used,
            ))
        };
        assert_eq!(
            rig.at(&format!("{tree}/sparse"), look).unwrap(),
            (MAX_SIZE - 1023, b"\0end".into(), 1024)
        );
    }
    rig.at("/active/sparse", |ino| {
        rig.fs.change(ino, &SetAttr { size: Some(5), ..SetAttr::default() })
    })
    .unwrap();
    assert_eq!(rig.stat("/active/sparse").unwrap().used, 0);
    rig.assert_sound();
}

#[test]
fn no_work_can_be_left_in_a_tree_that_a_restore_replaced() {
    let rig = Rig::new(1000);
    for dir in ["/active/project", "/active/project/src"] {
        rig.mkdir(dir);
    }
    ["/active/project/src/old", "/active/other"].iter().for_each(|file| rig.write(file, b"text"));
    rig.rename("/active/project/src", "/active/src");
    let from = format!("{}/project", rig.snap());
    rig.rename("/active/src", "/active/project/src");
    let stay_in = |dir| {
        rig.fs.restore(from.as_bytes(), None, true)?;
        assert!(rig.fs.lookup(dir, b"old")?.is_none() && rig.fs.list(dir, 0, 9)?.is_empty());
        let moved = rig
            .at("/active", |top| rig.fs.rename((top, b"other"), (dir, b"other"), Rename::Replace));
        assert_eq!(moved.unwrap_err().errno(), Errno::ENOENT);
        rig.fs.create(dir, b"new", &Default::default())
    };
    assert_eq!(rig.at("/active/project/src", stay_in).unwrap_err().errno(), Errno::ENOENT);
    rig.assert_sound();
}

#[test]
fn no_write_falls_between_a_restore_and_its_snapshot() {
    let rig = Rig::new(20_000);
    rig.mkdir("/active/d");
    let from = format!("{}/d", rig.snap());
    let made = std::thread::scope(|scope| {
        let restores = scope.spawn(|| {
            (0..30).for_each(|_| drop(rig.fs.restore(from.as_bytes(), None, true).unwrap()))
        });
        let going = (0..3000).take_while(|_| !restores.is_finished());
        going.inspect(|n| rig.make(&format!("/active/d/{n}"), Kind::File).unwrap()).count()
    });
    let places = rig.snaps().into_iter().chain(["/active".into()]);
    let found: std::collections::BTreeSet<_> =
        places.flat_map(|top| rig.names(&format!("{top}/d"))).collect();
    assert_eq!(found.len(), made);
    // They hold the only copy of what was replaced, so a full disk must not drop them.
    assert_eq!(
        crate::snapshots::listings(rig.fs.engine(),)
            .unwrap()
            .iter()
            .filter(|one| !one.automatic)
            .count(),
        31
    );
    rig.assert_sound();
}

#[test]
fn a_snapshot_named_like_a_year_stops_no_later_one() {
    let rig = Rig::new(1000);
    for (archive, path) in [(true, "/archive/2026"), (false, "/snapshot/2026/0101")] {
        let destination = Some(path.into());
        rig.request(crate::snapshots::SnapRequest { archive, destination, ..Default::default() })
            .unwrap();
    }
    assert_eq!(
        [rig.archive().0, rig.archive().0],
        ["/archive/2026.1/0101", "/archive/2026.1/0101.1"]
    );
    assert_eq!(rig.snap(), "/snapshot/2026/0101.1/0000");
    rig.assert_sound();
}
