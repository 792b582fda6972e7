//! Archives: what they cost, what they leave out, and what they do when Venti fails or lies.

use vacfs::error::Errno;
use vacfs::format::archive::RootInfo;
use vacfs::format::xattrs::NO_ARCHIVE;
use vacfs::format::{Archive, Dir, DirWriter, Item, Kind, Qid, Record, Time};
use vacfs::volume::{SetAttr, Volume};
use ventistore::builder::put_stream;
use ventistore::entry::Entry;
use ventistore::testing::MemoryVenti;
use ventistore::{BlockType, Score, Venti, nowait};

use super::model::through_vacfs;
use super::rig::{Rig, blank_disk, noise};
use crate::disk::{BlockAddr, Ptr};
use crate::format::InitialArchive;
use crate::snapshots::SnapRequest;

fn populated() -> Rig {
    let rig = Rig::new(20_000);
    for dir in 0..5 {
        rig.mkdir(&format!("/active/d{dir}"));
        for file in 0..40 {
            rig.write(&format!("/active/d{dir}/f{file}"), &noise(dir * 100 + file, 3000));
        }
    }
    rig.write("/active/d0/big", &noise(1000, 500_000));
    rig
}

#[test]
fn a_second_archive_sends_the_changed_block_and_the_way_to_it() {
    let mut rig = populated();
    rig.archive();
    for remount in [false, true] {
        if remount {
            rig.remount();
        }
        let writes = rig.venti.writes();
        let reads = rig.venti.reads();
        rig.try_write("/active/d0/big", 100_000, &[remount.into()]).unwrap();
        rig.archive();
        // The leaf, 2 pointer blocks, 4 blocks of d0, 1 of /active, 4 of the list of archives, 5 of the top.
        assert_eq!(rig.venti.writes() - writes, 17);
        assert_eq!(rig.venti.reads() - reads, 1, "only the last root is read");
    }
}

#[test]
fn eviction_frees_all_and_files_stay_readable_and_writable() {
    let rig = populated();
    let before = rig.dump("/active").unwrap();
    let snapshot = rig.snap();
    rig.archive();
    rig.evict();
    assert!(
        rig.used() < 16,
        "the snapshot needs only its place in the catalog and a page of scores"
    );
    rig.dump(&snapshot).unwrap().assert_is(&before, "the snapshot");
    assert_eq!(
        crate::snapshots::listings(rig.fs.engine()).unwrap()[0].held,
        rig.fs.status(None).pinned
    );
    crate::snapshots::snapclean(rig.fs.engine(), Some(0)).unwrap();
    assert_eq!(rig.used(), 6, "/active stays, and two directories list the archive");
    rig.dump("/active").unwrap().assert_is(&before, "/active");
    rig.try_write("/active/d0/big", 5, b"changed").unwrap();
    assert_eq!(rig.read("/active/d0/big").unwrap()[5..12], *b"changed");
    rig.assert_sound();
}

#[test]
fn with_venti_away_local_data_works_and_archives_queue_across_mounts() {
    let mut rig = populated();
    rig.archive();
    rig.fs.reclaimer().evict(None).unwrap();
    rig.write("/active/local", b"first");
    rig.venti.set_away(true);
    assert_eq!(rig.read("/active/d1/f1").unwrap_err().errno(), Errno::EIO);
    let queued: Vec<_> =
        (0..30u8).map(|n| (rig.write("/active/local", &[n]), rig.queue()).1).collect();
    assert!(
        rig.fs.archiver().archive_pending().is_err() && rig.fs.reclaimer().evict(None).is_err()
    );
    rig.remount();
    assert_eq!(rig.read(&format!("{}/local", rig.snap())).unwrap(), b"\x1dirst");
    let status = rig.fs.probed_status(crate::VENTI_PATIENCE);
    assert_eq!((status.archives_queued, status.attention.len()), (30, 2));

    rig.venti.set_away(false);
    rig.fs.archiver().archive_pending().unwrap();
    let fresh = rig.restored(rig.fs.last().unwrap(), 1024);
    for (n, path) in (0..).zip(queued) {
        assert_eq!(fresh.read(&format!("{path}/local")).unwrap()[0], n);
    }
    assert_eq!(rig.fs.status(None).attention, [""; 0]);
    rig.assert_sound();
}

#[test]
fn a_read_that_needs_venti_never_waits_when_hurried() {
    let rig = populated();
    rig.archive();
    rig.fs.reclaimer().evict(None).unwrap();
    assert!(nowait::scope(|| rig.read("/active/d1/f1")).unwrap_err().would_block());
}

#[test]
fn a_server_that_forgets_unsynced_writes_leaves_no_holes() {
    for writes in [0, 1, 63, 64, 65, 66, 700, 1300] {
        let rig = populated();
        let dump = rig.dump("/active").unwrap();
        rig.queue();
        rig.venti.restart_after(writes);
        assert!(rig.fs.archiver().archive_pending().is_err());
        assert_eq!(rig.fs.last(), None);
        let sent = rig.venti.writes();
        rig.fs.archiver().archive_pending().unwrap();
        assert!(rig.venti.writes() - sent < 1500 - writes / 64 * 60, "it resumes");
        through_vacfs(&rig, rig.fs.last().unwrap(), "active", true).assert_is(&dump, "the archive");
    }
}

#[test]
fn another_venti_is_not_trusted_to_have_what_the_labels_note() {
    let rig = populated();
    rig.queue();
    rig.venti.restart_after(500);
    assert!(rig.fs.archiver().archive_pending().is_err());
    rig.fs.engine().commit().unwrap();
    let other = Rig::on(rig.device.image(), MemoryVenti::new());
    assert!(
        other
            .fs
            .archiver()
            .archive_pending()
            .unwrap_err()
            .to_string()
            .contains("beyond its last archive")
    );
    assert!(other.fs.reclaimer().evict(None).is_err());

    rig.fs.archiver().archive_pending().unwrap();
    let mut other = Rig::on(rig.device.image(), MemoryVenti::new());
    assert!(
        other.fs.check_venti().err().unwrap().to_string().contains("lacks the disk's last archive")
    );
    assert_eq!(other.repair(true).problems, []);
    assert_eq!(other.snaps(), [""; 0]);
    let (_, score) = other.archive();
    through_vacfs(&other, score, "active", true)
        .assert_is(&rig.dump("/active").unwrap(), "the new archive");
}

#[test]
fn both_files_of_a_collision_survive() {
    // Blocks of 1 KiB that start alike collide. Smaller ones do not.
    let weak = |data: &[u8]| {
        Score::of(if data.len() == 1024 && data.starts_with(b"twin") { b"twin" } else { data })
    };
    let twin =
        |seed| [&noise(9, 2048)[..], b"twin", &noise(seed, 1019), b"!", &noise(8, 500)].concat();
    for together in [true, false] {
        let rig = Rig::on(blank_disk(1024, 5000, None), MemoryVenti::with_hash(weak));
        rig.mkdir("/active/d");
        rig.write("/active/d/one", &twin(1));
        if !together {
            rig.archive();
        }
        rig.write("/active/d/two", &twin(2));
        let (path, score) = rig.archive();
        rig.fs.reclaimer().evict(None).unwrap();
        let fresh = rig.restored(score, 1024);
        for (rig, dir) in [(&rig, &path[..]), (&rig, "/active"), (&fresh, "/active")] {
            assert_eq!(rig.read(&format!("{dir}/d/one")).unwrap(), twin(1));
            assert_eq!(rig.read(&format!("{dir}/d/two")).unwrap(), twin(2));
        }
        fresh.try_write("/active/d/two", 0, b"x").unwrap();
        assert_eq!(fresh.read(&format!("{}/d/two", fresh.archive().0)).unwrap()[1..], twin(2)[1..]);
        rig.assert_sound();
    }
}

#[test]
fn a_marked_directory_never_reaches_venti_and_is_never_evicted() {
    let rig = populated();
    rig.mkdir("/active/d1/private");
    rig.set_xattr("/active/d1/private", NO_ARCHIVE, b"");
    rig.write("/active/d1/private/secret-name", b"secret content");
    rig.link("/active/d1/private/secret-name", "/active/d1/private/secret-link").unwrap();
    let snapshot = rig.snap();
    let (archive, _) = rig.archive();
    assert!(!rig.venti.mentions(b"secret"));
    assert_eq!(rig.names(&format!("{archive}/d1/private")), [""; 0]);
    assert_eq!(rig.names(&format!("{snapshot}/d1/private")).len(), 2);

    rig.set_xattr("/active/d2", NO_ARCHIVE, b"");
    rig.fs.reclaimer().evict(None).unwrap();
    let mut rig = rig;
    rig.remount();
    rig.venti.set_away(true);
    assert_eq!(rig.read("/active/d1/private/secret-link").unwrap(), b"secret content");
    assert_eq!(rig.read("/active/d2/f7").unwrap(), noise(207, 3000));
    assert!(rig.read("/active/d3/f7").is_err());
}

#[test]
fn an_older_snapshot_is_archived_beside_the_present() {
    let rig = Rig::new(2000);
    rig.mkdir("/active/d");
    rig.write("/active/d/f", b"old");
    rig.link("/active/d/f", "/active/outside").unwrap();
    let source = Some(format!("{}/d", rig.snap()).into_bytes());
    rig.write("/active/outside", b"new");
    let request = SnapRequest {
        archive: true,
        source,
        destination: Some(b"/archive/2024/0131".into()),
        ..SnapRequest::default()
    };
    rig.request(request.clone()).unwrap();
    assert!(rig.request(request).unwrap_err().to_string().contains("exists"));
    crate::snapshots::snapclean(rig.fs.engine(), Some(0)).unwrap();
    rig.fs.archiver().archive_pending().unwrap();
    let fresh = rig.restored(rig.fs.last().unwrap(), 1024);
    assert_eq!(fresh.read("/archive/2024/0131/f").unwrap(), b"old");
    assert_eq!(fresh.stat("/archive/2024/0131/f").unwrap().nlink, 1);
    assert_eq!(fresh.read("/active/d/f").unwrap(), b"new");
    assert_eq!(fresh.fs.restore(b"/archive/2024/0131/f", None, true).unwrap().path, b"/active/d/f");

    let lone = rig.restored(
        crate::archiver::write_directory_root(rig.fs.engine(), b"/archive/2024/0131").unwrap(),
        1024,
    );
    assert_eq!(lone.read("/active/f").unwrap(), b"old");
    assert!(
        crate::archiver::write_directory_root(rig.fs.engine(), b"/active/d")
            .unwrap_err()
            .to_string()
            .contains("not archived")
    );
}

#[test]
fn files_and_directories_of_other_block_sizes_are_reblocked_when_written() {
    for (before, after) in [(1024, 4096), (4096, 1024), (57_344, 8192)] {
        let rig = Rig::on(blank_disk(before, 3000, None), MemoryVenti::new());
        for rig_dir in ["/active/a", "/active/a/b"] {
            rig.mkdir(rig_dir);
            for n in 0..60 {
                rig.write(&format!("{rig_dir}/f{n}"), &noise(n, 100));
            }
        }
        rig.try_write("/active/a/b/sparse", 3 << 20, &noise(1, 200_000)).unwrap();
        rig.link("/active/a/f1", "/active/a/b/link").unwrap();
        let other = rig.restored(rig.archive().1, after);
        for rig in [&rig, &other] {
            rig.try_write("/active/a/b/sparse", 100, b"new").unwrap();
            rig.write("/active/a/b/link", b"through one name");
            rig.write("/active/a/b/added", b"added");
            rig.remove("/active/a/f2").unwrap();
        }
        let expected = rig.dump("/active").unwrap().timeless().sizeless();
        other.dump("/active").unwrap().timeless().sizeless().assert_is(&expected, "/active");
        assert!(other.stat("/active/a/b/sparse").unwrap().used < 400_000);
        other
            .dump(&other.archive().0)
            .unwrap()
            .timeless()
            .sizeless()
            .assert_is(&expected, "the next archive");
        other.assert_sound();
    }
}

/// An archive of one directory, made by hand.
fn forged(venti: &MemoryVenti, children: Vec<(&[u8], Entry)>) -> Score {
    let mut out = venti.writer();
    let mut dir = DirWriter::new(1024);
    for (name, data) in children {
        let record =
            Record { qid: Qid(5), ..Record::new(name, Kind::File, 0o644, 0, 0, Time::default()) };
        dir.add(&mut *out, Item::file(record, data)).unwrap();
    }
    let top = Item::directory(
        Record::new(b"/", Kind::Directory, 0o555, 0, 0, Time::default()),
        Dir::empty(1024),
    );
    let info = RootInfo { name: "vac".into(), prev: None, max_qid: 0 };
    let score = Archive::write(&mut *out, dir, top, info).unwrap();
    out.sync().map(|()| score).unwrap()
}

#[test]
fn an_archive_cannot_reach_into_the_disk_or_merge_two_files() {
    let rig = Rig::new(1000);
    let mut out = rig.venti.writer();
    let shape = Entry::empty(false, 1024);
    let local = Ptr { addr: BlockAddr(3), tag: 1 }.score();
    let direct = forged(&rig.venti, vec![(b"f", Entry { size: 10, score: local, ..shape })]);
    assert!(
        rig.restored(direct, 1024).read("/active/f").unwrap_err().to_string().contains("no score")
    );
    let pointers = out.write(BlockType::in_tree(false, 1), &local.0).unwrap();
    let indirect = rig.restored(
        forged(&rig.venti, vec![(b"f", Entry { size: 2000, depth: 1, score: pointers, ..shape })]),
        1024,
    );
    assert!(
        indirect
            .try_write("/active/f", 0, &[1; 1024])
            .unwrap_err()
            .to_string()
            .contains("no score")
    );

    let [one, two] = [b"one", b"two"].map(|text| put_stream(&mut *out, shape, text).unwrap());
    assert!(
        InitialArchive::fetch(rig.venti.clone(), forged(&rig.venti, vec![(b"..", one)])).is_err()
    );
    let twins = rig.restored(forged(&rig.venti, vec![(b"a", one), (b"b", two)]), 1024);
    let held = twins.at("/active", |dir| twins.fs.lookup(dir, b"a")).unwrap().unwrap();
    assert_ne!(twins.stat("/active/b").unwrap().ino, held.ino);
    twins.link("/active/a", "/active/a2").unwrap();
    twins.link("/active/b", "/active/b2").unwrap();
    assert_eq!(
        [twins.read("/active/a2").unwrap(), twins.read("/active/b2").unwrap()],
        [b"one", b"two"]
    );
    twins.assert_sound();
}

#[test]
fn nothing_below_a_marked_directory_can_be_archived_by_name() {
    let rig = Rig::new(1000);
    for dir in ["/active/private", "/active/private/sub"] {
        rig.mkdir(dir);
    }
    rig.set_xattr("/active/private", NO_ARCHIVE, b"");
    let of = |source: &str, archive| {
        rig.request(SnapRequest { archive, source: Some(source.into()), ..SnapRequest::default() })
    };
    for source in ["/active/private/sub", &of("/active/private/sub", false).unwrap()] {
        assert!(of(source, true).unwrap_err().to_string().contains("noarchive"));
    }
}

#[test]
fn a_cut_that_needs_venti_changes_nothing_without_it() {
    let mut rig = Rig::new(1000);
    rig.write("/active/f", &noise(1, 40_000));
    rig.archive();
    rig.fs.reclaimer().evict(None).unwrap();
    rig.write("/active/f", &[1; 1024]);
    rig.remount();
    rig.venti.set_away(true);
    let cut = rig.at("/active/f", |ino| {
        rig.fs.change(ino, &SetAttr { size: Some(5000), ..SetAttr::default() })
    });
    assert_eq!(
        (cut.unwrap_err().errno(), rig.stat("/active/f").unwrap().size),
        (Errno::EIO, 40_000)
    );
}

#[test]
fn only_a_missing_or_bad_block_counts_as_lost() {
    let lost =
        |why: &str| vacfs::error::Error::from(ventistore::Error::Refused(why.into())).is_damage();
    assert!(lost("no block with score 12/0 exists") && lost("the record in arena 0 is damaged"));
    assert!(!lost("the server is stopping") && !lost("the remote does not answer"));
}
