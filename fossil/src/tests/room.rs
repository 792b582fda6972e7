//! Making room: history goes last, never in vain, and never from under a reader.

use vacfs::error::Errno;
use vacfs::format::xattrs::NO_ARCHIVE;
use vacfs::volume::Volume;
use ventistore::BlockType;
use ventistore::testing::MemoryVenti;

use super::rig::{Rig, noise};
use crate::disk::{Layout, Ptr};
use crate::state::WhenFull;

fn without_early_archives(blocks: u32) -> Rig {
    let rig = Rig::new(blocks);
    rig.fs.configure(|settings| settings.when_full = WhenFull::Fail).unwrap();
    rig
}

#[test]
fn snapshots_survive_any_amount_of_archived_data() {
    let mut rig = Rig::new(2000);
    rig.mkdir("/active/d");
    let mut taken = Vec::new();
    // Each snapshot alone is half of the disk.
    for round in 0..30 {
        rig.write("/active/d/large", &noise(round, 1_000_000));
        let path = if round % 2 == 0 { rig.snap() } else { rig.tick() };
        rig.archive();
        taken.push((path, round));
        match round % 7 {
            3 => rig.remount(),
            5 => rig.reopen(),
            _ => {}
        }
    }
    rig.evict();
    assert!(rig.used() < 300, "{} blocks are left, for 30,000 in snapshots", rig.used());
    for (path, round) in taken {
        assert!(rig.read(&format!("{path}/d/large")).unwrap() == noise(round, 1_000_000), "{path}");
    }
    assert_eq!(rig.fs.status(None).attention, [""; 0]);
    rig.assert_sound();
    crate::snapshots::snapclean(rig.fs.engine(), Some(0)).unwrap();
    let pages = rig
        .fs
        .engine()
        .disk()
        .in_use()
        .filter(|(_, label)| label.clone().unwrap().unwrap().kind == BlockType::ROOT);
    assert_eq!(pages.count(), 0, "the table goes with its snapshots");
}

/// A snapshot whose archived file has left the disk, beside one that was never archived.
fn forwarded() -> (Rig, String) {
    let rig = Rig::new(2000);
    rig.mkdir("/active/d");
    rig.write("/active/d/archived", &noise(1, 200_000));
    rig.archive();
    rig.write("/active/d/draft", b"only here");
    let snapshot = rig.snap();
    rig.remove("/active/d/draft").unwrap();
    rig.remove("/active/d/archived").unwrap();
    rig.evict();
    assert!(rig.used() < 20);
    (rig, snapshot)
}

#[test]
fn what_only_a_snapshot_has_is_read_without_venti() {
    let (rig, snapshot) = forwarded();
    assert_eq!(rig.offline().read(&format!("{snapshot}/d/draft")).unwrap(), b"only here");
}

#[test]
fn the_check_follows_forwarded_blocks_and_a_repair_mends_their_loss() {
    let (mut rig, snapshot) = forwarded();
    rig.venti.forget(
        ventistore::Score::of(BlockType::DATA.truncate(&noise(1, 200_000)[..1024])),
        BlockType::DATA,
    );
    assert!(
        rig.check().problems.iter().any(|problem| problem.path == format!("{snapshot}/d/archived"))
    );
    rig.repair(false);
    assert_eq!(rig.names(&format!("{snapshot}/d")), ["archived.damaged", "draft"]);

    let (rig, snapshot) = forwarded();
    let disk = rig.fs.engine().disk();
    let (page, _) = disk
        .in_use()
        .find(|(addr, label)| {
            disk.is_forward_page(Ptr { addr: *addr, tag: label.clone().unwrap().unwrap().tag })
        })
        .unwrap();
    let mut image = rig.device.image();
    image.flip_bit(Layout::new(1024).unwrap().block(page) + 9, 0);
    let mut rig = Rig::on(image, rig.venti.clone());
    assert_eq!(rig.read(&format!("{snapshot}/d/archived")).unwrap_err().errno(), Errno::EIO);
    assert!(rig.check().problems.iter().any(|problem| problem.path.starts_with(&snapshot)));
    assert_eq!(rig.repair(false).problems, []);
    assert_eq!(rig.read(&format!("{snapshot}/d/draft")).unwrap(), b"only here");
}

#[test]
fn a_reader_keeps_its_pointers_while_blocks_are_forwarded() {
    let rig = Rig::new(3000);
    for dir in ["/active/a", "/active/a/b"] {
        rig.mkdir(dir);
    }
    rig.write("/active/a/b/f", &noise(1, 200_000));
    let snapshot = rig.snap();
    let part = rig
        .request(crate::SnapRequest {
            source: Some(format!("{snapshot}/a/b").into()),
            ..Default::default()
        })
        .unwrap();
    rig.archive();
    let engine = rig.fs.engine();
    let path = format!("{snapshot}/a/b/f");
    let frozen = crate::frozen::Frozen::new(engine, path.as_bytes()).unwrap();
    let data = frozen.open(path.as_bytes()).unwrap().item.data();
    let leaves = ventistore::tree::leaf_scores(&*engine.source, &data, 0..data.leaves()).unwrap();
    rig.at(&path, |ino| {
        assert_eq!(rig.fs.read(ino, 0, 9)?.len(), 9);
        rig.evict();
        rig.write("/active/reuses the blocks", &noise(2, 2_500_000));
        assert!(rig.fs.read(ino, 0, usize::MAX)? == noise(1, 200_000));
        Ok(())
    })
    .unwrap();
    assert!(
        ventistore::tree::assemble(&*engine.source, &data, &leaves, 0, usize::MAX).unwrap()
            == noise(1, 200_000)
    );
    drop(frozen);
    rig.archive();
    rig.evict();
    assert!(rig.read(&format!("{part}/f")).unwrap() == noise(1, 200_000));
    rig.assert_sound();
}

#[test]
fn snapshots_that_hold_little_are_not_dropped_for_a_write_that_fails_anyway() {
    let rig = without_early_archives(20_000);
    let taken: Vec<_> =
        (0..8).map(|n| (rig.write("/active/thesis", &[n + 1]), rig.tick()).1).collect();
    assert_eq!(
        rig.try_write("/active/huge", 0, &noise(1, 21 << 20)).unwrap_err().errno(),
        Errno::ENOSPC
    );
    assert_eq!((rig.snaps(), rig.fs.status(None).snapshots_dropped.count), (taken, 0));
}

#[test]
fn snapshots_are_thinned_and_the_loss_is_reported_until_it_is_dismissed() {
    let mut rig = without_early_archives(4000);
    let mut taken = Vec::new();
    for hour in 0..168 {
        rig.clock.advance(3600);
        rig.write("/active/churn", &noise(hour, 100_000));
        taken.push(rig.tick());
    }
    let kept: Vec<usize> =
        rig.snaps().iter().map(|path| taken.iter().position(|one| one == path).unwrap()).collect();
    assert!(kept.len() > 30 && kept[0] == 0 && kept.last() == Some(&167), "{kept:?}");
    assert!(kept.windows(2).all(|pair| pair[1] - pair[0] <= 12), "{kept:?}");
    rig.remount();
    let status = rig.fs.status(None);
    assert_eq!(status.snapshots_dropped.count as usize, 168 - kept.len());
    assert!(status.attention.concat().contains("were dropped"));
    rig.fs.dismiss_losses().unwrap();
    assert!(!rig.fs.status(None).attention.concat().contains("were dropped"));
}

#[test]
fn a_snapshot_is_not_dropped_while_a_program_copies_from_it() {
    let rig = without_early_archives(2000);
    rig.write("/active/photos", &noise(1, 1_200_000));
    let snapshot = rig.tick();
    rig.remove("/active/photos").unwrap();
    let copy = || rig.try_write("/active/copy", 0, &noise(1, 1_200_000));
    // First with no file open, as between two files.
    assert_eq!(rig.read(&format!("{snapshot}/photos")).unwrap().len(), 1_200_000);
    assert_eq!(copy().unwrap_err().errno(), Errno::ENOSPC);
    rig.at(&format!("{snapshot}/photos"), |ino| {
        rig.fs.opened(ino);
        rig.clock.advance(3600);
        assert_eq!(copy().unwrap_err().errno(), Errno::ENOSPC);
        rig.fs.closed(ino);
        Ok(())
    })
    .unwrap();
    assert_eq!(rig.snaps(), [snapshot]);
    rig.clock.advance(3600);
    copy().unwrap();
    assert_eq!(rig.snaps(), [""; 0]);
}

#[test]
fn no_snapshot_is_dropped_for_room_that_eviction_will_give_when_venti_is_back() {
    let rig = Rig::new(2000);
    rig.write("/active/archived", &noise(1, 900_000));
    rig.archive();
    rig.write("/active/draft", &noise(2, 400_000));
    let snapshot = rig.tick();
    rig.remove("/active/draft").unwrap();
    rig.venti.set_away(true);
    assert_eq!(
        rig.try_write("/active/new", 0, &noise(3, 800_000)).unwrap_err().errno(),
        Errno::ENOSPC
    );
    rig.venti.set_away(false);
    rig.write("/active/new", &noise(3, 800_000));
    assert!(rig.snaps().contains(&snapshot));
}

#[test]
fn an_early_archive_is_made_only_if_it_frees_space_and_is_reported() {
    for pinned in [false, true] {
        let rig = Rig::new(4000);
        rig.write("/active/secret", b"hunter2");
        rig.mkdir("/active/stays");
        if pinned {
            rig.pin("/active/stays").unwrap();
        } else {
            rig.set_xattr("/active/stays", NO_ARCHIVE, b"");
        }
        assert_eq!(
            rig.try_write("/active/stays/iso", 0, &noise(1, 5 << 20)).unwrap_err().errno(),
            Errno::ENOSPC
        );
        rig.fs.reclaimer().work_ahead().unwrap();
        assert!(rig.snaps().is_empty() && !rig.venti.mentions(b"hunter2"));

        rig.remove("/active/stays/iso").unwrap();
        rig.write("/active/iso", &noise(1, 5 << 20));
        let status = rig.fs.status(None);
        assert_eq!((status.early_archives.count, status.attention), (1, Vec::new()));
    }
}

#[test]
fn room_is_made_ahead_of_need_and_as_the_archive_goes() {
    let rig = Rig::new(8000);
    rig.write("/active/large", &noise(1, 7_400_000));
    assert!(rig.snaps().is_empty() && rig.usage().available < rig.usage().low_watermark());
    rig.fs.reclaimer().work_ahead().unwrap();
    assert_eq!(rig.fs.status(None).archives_queued, 1);

    let before = rig.usage().available;
    for _ in 0..6 {
        rig.fs.archiver().await_step(0).unwrap();
        rig.fs.reclaimer().work_ahead().unwrap();
    }
    assert!(rig.venti.writes() < 450 && rig.usage().available > before + 200);
    rig.assert_sound();
    let crashed = Rig::on(rig.device.image(), rig.venti.clone());
    crashed.fs.archiver().archive_pending().unwrap();
    assert!(
        crashed.restored(crashed.fs.last().unwrap(), 1024).read("/active/large").unwrap()
            == noise(1, 7_400_000)
    );
    assert!(Rig::on(rig.device.image(), MemoryVenti::new()).fs.check_venti().is_err());
}
