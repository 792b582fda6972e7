//! Going back costs what changed, and can lose nothing.

use vacfs::volume::{SetAttr, Volume};
use ventistore::testing::MemoryVenti;

use super::rig::{Rig, noise};
use crate::disk::Layout;

/// A tree that takes most of its disk.
fn project() -> Rig {
    let rig = Rig::new(9000);
    for dir in ["/active/p", "/active/p/src"] {
        rig.mkdir(dir);
    }
    rig.write("/active/p/large", &noise(1, 5 << 20));
    for n in 0..1000 {
        rig.write(&format!("/active/p/src/f{n}"), &noise(n, 1000));
    }
    rig.write("/active/p/linked", &noise(2, 1 << 20));
    rig.link("/active/p/linked", "/active/outside").unwrap();
    rig
}

#[test]
fn undoing_one_edit_takes_a_few_blocks_however_large_the_tree() {
    let resize = |rig: &Rig, size| {
        rig.at("/active/p/large", |ino| {
            rig.fs.change(ino, &SetAttr { size: Some(size), ..SetAttr::default() })
        })
        .map(drop)
        .unwrap()
    };
    let edits: [&dyn Fn(&Rig); 7] = [
        &|rig| rig.write("/active/p/src/f500", b"bad"),
        &|rig| rig.try_write("/active/p/large", 3_000_000, b"bad").unwrap(),
        &|rig| rig.try_write("/active/p/large", 200 << 20, b"bad").unwrap(),
        &|rig| resize(rig, 100_000),
        &|rig| rig.remove("/active/p/large").unwrap(),
        &|rig| rig.mkdir("/active/p/src/new"),
        &|rig| {
            rig.at("/active/p/large", |ino| {
                rig.fs.change(ino, &SetAttr { perm: Some(0), ..SetAttr::default() })
            })
            .map(drop)
            .unwrap()
        },
    ];
    for state in ["local", "archived", "evicted"] {
        let rig = project();
        let before = rig.dump("/active/p").unwrap();
        for (number, edit) in edits.iter().enumerate() {
            let from = if state == "local" { rig.snap() } else { rig.archive().0 };
            if state == "evicted" {
                rig.evict();
            }
            edit(&rig);
            let used = rig.used();
            let untouched = rig.stat("/active/p/src/f7").unwrap();
            rig.fs.restore(format!("{from}/p").as_bytes(), None, true).unwrap();
            // A file that was cut or deleted needs its pointer blocks again: one for each 51 of its leaves.
            let most = if [3, 4].contains(&number) { 240 } else { 32 };
            assert!(
                rig.used() <= used + most,
                "edit {number}, {state}: {} blocks",
                rig.used() - used
            );
            assert_eq!(rig.stat("/active/p/src/f7").unwrap(), untouched);
            let mut after = rig.dump("/active/p").unwrap();
            for (path, file) in &mut after.0 {
                file.times[1] = before.0[path].times[1];
            }
            after.assert_is(&before, "the restored tree");
        }
        rig.assert_sound();
    }
}

#[test]
fn what_was_deleted_comes_back_without_room_or_venti() {
    let rig = project();
    rig.archive();
    let before = rig.dump("/active/p/src").unwrap().timeless();
    let snapshot = rig.tick();
    rig.remove("/active/p/large").unwrap();
    for n in 0..1000 {
        rig.remove(&format!("/active/p/src/f{n}")).unwrap();
    }
    rig.venti.set_away(true);
    rig.fs.restore(format!("{snapshot}/p").as_bytes(), None, true).unwrap();
    crate::snapshots::snapclean(rig.fs.engine(), Some(0)).unwrap();
    let offline = rig.offline();
    assert!(offline.read("/active/p/large").unwrap() == noise(1, 5 << 20));
    offline.dump("/active/p/src").unwrap().timeless().assert_is(&before, "the restored tree");
    rig.venti.set_away(false);
    rig.assert_sound();
}

#[test]
fn a_restore_that_does_not_fit_changes_nothing() {
    let rig = project();
    rig.fs.configure(|settings| settings.when_full = crate::WhenFull::Fail).unwrap();
    rig.write("/active/draft", &noise(5, 500_000));
    let snapshot = rig.tick();
    rig.remove("/active/draft").unwrap();
    let before = rig.dump("/active").unwrap();
    let used = rig.used();
    for to in ["/active/new/copy", "/active/outside"] {
        let refused = rig.fs.restore(format!("{snapshot}/p").as_bytes(), Some(to.as_bytes()), true);
        assert!(refused.unwrap_err().to_string().contains("nothing was changed"));
    }
    rig.dump("/active").unwrap().assert_is(&before, "/active");
    assert_eq!((rig.snaps(), rig.used()), (vec![snapshot], used));
}

#[test]
fn a_damaged_block_of_the_past_replaces_no_sound_file() {
    let rig = Rig::new(1000);
    rig.write("/active/f", &noise(1, 3000));
    let data = rig
        .at("/active/f", |ino| Ok(rig.fs.engine().access(|live| live.item(ino))?))
        .unwrap()
        .data();
    let leaf = ventistore::tree::pointer(&*rig.fs.engine().source, &data, 0, 1).unwrap();
    let snapshot = rig.snap();
    rig.write("/active/f", &noise(2, 3000));
    rig.fs.engine().commit().unwrap();
    let mut image = rig.device.image();
    image.flip_bit(Layout::new(1024).unwrap().block(crate::disk::Ptr::of(leaf).unwrap().addr), 0);
    let rig = Rig::on(image, MemoryVenti::new());
    assert!(
        rig.fs
            .restore(format!("{snapshot}/f").as_bytes(), None, true)
            .unwrap_err()
            .to_string()
            .contains("damaged")
    );
    assert_eq!((rig.read("/active/f").unwrap(), rig.snaps()), (noise(2, 3000), vec![snapshot]));
}

#[test]
fn a_power_cut_leaves_a_restore_done_or_not_begun() {
    let mut rig = Rig::new(2000);
    rig.mkdir("/active/p");
    for (n, name) in (0..).zip(["edited", "deleted", "rewritten"]) {
        rig.write(&format!("/active/p/{name}"), &noise(n, 300_000));
    }
    let snapshot = rig.snap();
    let past = rig.dump("/active/p").unwrap().timeless();
    rig.try_write("/active/p/edited", 5000, &noise(7, 100_000)).unwrap();
    rig.remove("/active/p/deleted").unwrap();
    rig.write("/active/p/rewritten", &noise(8, 300_000));
    rig.write("/active/p/added", b"added");
    rig.remount();
    let present = rig.dump("/active/p").unwrap().timeless();
    let start = rig.device.position();
    rig.fs.restore(format!("{snapshot}/p").as_bytes(), None, true).unwrap();
    // The reopened blocks are closed again, and freed.
    rig.remove("/active/p/deleted").unwrap();
    let deleted = rig.dump("/active/p").unwrap().timeless();
    rig.used();
    let mut replay = rig.device.replay();
    let mut rng = fastrand::Rng::with_seed(1);
    for position in (start..=rig.device.position()).flat_map(|position| [position; 6]) {
        let cut = Rig::on(replay.crash_at(position, &mut rng), rig.venti.clone());
        assert!([&past, &present, &deleted].contains(&&cut.dump("/active/p").unwrap().timeless()));
        cut.dump(&format!("{snapshot}/p")).unwrap().timeless().assert_is(&past, "the snapshot");
        assert_eq!(cut.check().problems, [], "position {position}");
    }
}
