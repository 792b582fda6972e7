//! A full disk is an ordinary state.

use vacfs::error::{Errno, Result};
use vacfs::format::Kind;
use vacfs::volume::{Rename, SetAttr, Volume};
use ventistore::device::Device;

use super::rig::{Rig, noise};
use crate::disk::Layout;
use crate::snapshots::SnapRequest;
use crate::state::WhenFull;

/// Writes files until that fails, with ever smaller ones. Returns the names of the whole ones.
fn fill(rig: &Rig) -> Vec<String> {
    let mut whole = Vec::new();
    for (n, len) in (0..)
        .zip([20_000, 1000, 0])
        .flat_map(|(round, len)| (0..).map(move |n| (round * 100_000 + n, len)).take(100_000))
    {
        let path = format!("/active/f{n}");
        if n % 100_000 > 0 && whole.last() != Some(&format!("/active/f{}", n - 1)) {
            continue;
        }
        match rig.try_write(&path, 0, &noise(n, len)) {
            Ok(()) => whole.push(path),
            Err(error) => assert_eq!(error.errno(), Errno::ENOSPC),
        }
    }
    whole
}

fn failing(blocks: u32) -> Rig {
    let rig = Rig::new(blocks);
    rig.fs.configure(|settings| settings.when_full = WhenFull::Fail).unwrap();
    rig
}

fn errno<T: std::fmt::Debug>(result: Result<T>) -> Errno {
    result.unwrap_err().errno()
}

#[test]
fn eight_times_the_disk_goes_through_it() {
    let rig = Rig::new(1000);
    rig.write("/active/pinned", b"by hand");
    let manual = rig.snap();
    let data = noise(1, 4 << 20);
    rig.write("/active/large", &data);
    for n in 0..2000 {
        rig.write(&format!("/active/f{n}"), &noise(n, 2000));
    }
    assert_eq!(rig.read("/active/large").unwrap(), data);
    for n in 0..2000 {
        assert_eq!(rig.read(&format!("/active/f{n}")).unwrap(), noise(n, 2000));
    }
    assert!(rig.snaps().contains(&manual));
    rig.assert_sound();
}

#[test]
fn room_comes_from_eviction_and_then_from_automatic_snapshots() {
    let rig = failing(2000);
    let automatic =
        || rig.request(SnapRequest { automatic: true, ..SnapRequest::default() }).unwrap();
    let mut taken = Vec::new();
    for round in 0..4 {
        rig.write("/active/churn", &noise(round, 250_000));
        taken.push(if round == 0 { rig.snap() } else { automatic() });
    }
    rig.remove("/active/churn").unwrap();
    rig.write("/active/archived", &noise(10, 400_000));
    taken.push(rig.archive().0);
    rig.write("/active/new", &noise(11, 700_000));
    assert_eq!(rig.snaps(), taken, "eviction was enough");
    rig.write("/active/newer", &noise(12, 220_000));
    taken.remove(2);
    assert_eq!(rig.snaps(), taken, "the oldest and the newest go last");
    assert!(
        rig.fs.status(None).attention.concat().contains("1 automatic snapshot(s) were dropped")
    );
    assert_eq!(errno(rig.try_write("/active/too much", 0, &noise(13, 2 << 20))), Errno::ENOSPC);
    taken.drain(1..3);
    assert_eq!(rig.snaps(), taken, "a manual snapshot never goes, and nothing is archived early");
    rig.assert_sound();
}

#[test]
fn a_full_disk_can_be_read_archived_cleaned_and_emptied() {
    for venti_away in [false, true] {
        let mut rig = if venti_away { Rig::new(1500) } else { failing(1500) };
        rig.venti.set_away(venti_away);
        let files = fill(&rig);
        assert_eq!(
            errno(rig.make("/active/one more", Kind::Symlink).and(rig.try_write(
                "/active/x",
                0,
                b"x"
            ))),
            Errno::ENOSPC
        );
        assert!(!rig.fs.probed_status(crate::VENTI_PATIENCE).attention.is_empty());
        rig.snap();
        rig.remount();
        assert_eq!(rig.read(&files[3]).unwrap(), noise(3, 20_000));

        // The snapshot holds all that is deleted, so deleting eats into the reserve until that says no.
        for name in rig.names("/active").iter().step_by(3) {
            let removed = rig.remove(&format!("/active/{name}"));
            assert!(removed.is_ok() || errno(removed) == Errno::ENOSPC);
        }
        rig.queue();
        rig.venti.set_away(false);
        rig.fs.archiver().archive_pending().unwrap();
        assert_eq!(crate::snapshots::snapclean(rig.fs.engine(), Some(0)).unwrap().len(), 1);
        for name in rig.names("/active").iter() {
            rig.remove(&format!("/active/{name}")).unwrap();
        }
        assert_eq!(rig.used(), 4, "only the list of archives is left");
        rig.assert_sound();
    }
}

#[test]
fn a_full_host_looks_like_a_full_disk_until_it_has_room() {
    let rig = failing(20_000);
    rig.write("/active/first", b"first");
    rig.device.set_host_full(true);
    let files = fill(&rig);
    assert!((30..80).contains(&files.iter().filter(|path| path.len() < 12).count()));
    assert!(rig.fs.status(None).attention[0].contains("holds the disk"));
    rig.remove(&files[0]).unwrap();
    rig.assert_sound();
    rig.device.set_host_full(false);
    rig.write("/active/large", &noise(1, 3 << 20));

    // A host that copies on write can refuse even what it has promised.
    rig.device.fail_writes(Some(libc::ENOSPC));
    assert_eq!(errno(rig.fs.sync()), Errno::ENOSPC);
    rig.write("/active/meanwhile", b"meanwhile");
    rig.device.fail_writes(None);
    rig.assert_sound();
    let again = Rig::on(rig.device.image(), rig.venti.clone());
    assert_eq!(again.dump("/active").unwrap(), rig.dump("/active").unwrap());
}

#[test]
fn a_disk_grows() {
    let mut rig = failing(700);
    fill(&rig);
    let layout = Layout::new(1024).unwrap();
    rig.device.write(layout.size_of(3000) - 1, &[&[0]]).unwrap();
    rig.fs.grow().unwrap();
    rig.write("/active/large", &noise(1, 2 << 20));
    rig.remount();
    assert_eq!(rig.fs.engine().disk().usage().blocks, 3000);
    assert_eq!(rig.read("/active/large").unwrap(), noise(1, 2 << 20));
    rig.assert_sound();
}

#[test]
fn a_file_that_was_open_at_a_crash_gives_its_space_back() {
    let mut rig = Rig::new(5000);
    rig.write("/active/open", &noise(1, 3 << 20));
    let open = rig.at("/active", |dir| rig.fs.lookup(dir, b"open")).unwrap().unwrap().ino;
    rig.remove("/active/open").unwrap();
    assert!(rig.used() > 3000);
    assert_eq!(
        (rig.fs.stat(open).unwrap().nlink, rig.fs.read(open, 0, 9).unwrap()),
        (0, noise(1, 3 << 20)[..9].into())
    );
    rig.reopen();
    assert_eq!(rig.used(), 0);
    rig.assert_sound();
}

#[test]
fn no_snapshot_keeps_archived_blocks_on_the_disk() {
    for automatic in [true, false] {
        let rig = Rig::new(6000);
        for n in 0..300 {
            rig.mkdir(&format!("/active/d{n}"));
            rig.write(&format!("/active/d{n}/f"), &noise(n, 5000));
        }
        rig.archive();
        let snapshot = rig.request(SnapRequest { automatic, ..SnapRequest::default() }).unwrap();
        rig.write("/active/large", &noise(1, 9 << 20));
        assert_eq!(rig.read(&format!("{snapshot}/d7/f")).unwrap(), noise(7, 5000));
        rig.remove("/active/d7/f").unwrap();
        rig.assert_sound();
    }
}

#[test]
fn renames_leave_room_to_delete() {
    let rig = failing(2000);
    let deep = (0..6)
        .fold("/active".to_string(), |path, _| (rig.mkdir(&format!("{path}/d")), path + "/d").1);
    for n in 0..100 {
        rig.mkdir(&format!("/active/empty{n}"));
        rig.write(&format!("/active/file{n}"), b"");
    }
    let large = format!("{deep}/large");
    assert_eq!(errno(rig.try_write(&large, 0, &noise(1, 3 << 20))), Errno::ENOSPC);
    let rename = |n: &u32| {
        let name = format!("file{n}");
        rig.at("/active", |from| {
            rig.at(&format!("/active/empty{n}"), |to| {
                rig.fs.rename((from, name.as_bytes()), (to, b"f"), Rename::Replace)
            })
        })
    };
    assert!((5..100).contains(&(0..100).take_while(|n| rename(n).is_ok()).count()));
    rig.at(&large, |ino| rig.fs.change(ino, &SetAttr { size: Some(5), ..SetAttr::default() }))
        .unwrap();
    rig.remove(&large).unwrap();
    rig.assert_sound();
}

#[test]
fn status_names_the_snapshot_that_keeps_the_disk_full() {
    let rig = failing(2000);
    rig.write("/active/large", &noise(1, 1750 << 10));
    let manual = rig.snap();
    rig.remove("/active/large").unwrap();
    assert_eq!(errno(rig.try_write("/active/more", 0, &noise(2, 1 << 20))), Errno::ENOSPC);
    let status = rig.fs.status(None);
    assert!(status.attention.concat().contains(&manual), "{status:?}");
    rig.fs.drop_snapshot(manual.as_bytes()).unwrap();
    rig.write("/active/more", &noise(2, 1 << 20));
    assert_eq!(rig.fs.status(None).attention, [""; 0]);
}

#[test]
fn a_queued_archive_can_be_dropped_to_get_its_space_back() {
    let rig = Rig::new(2000);
    let (done, _) = rig.archive();
    rig.venti.set_away(true);
    rig.write("/active/large", &noise(1, 1500 << 10));
    let queued = rig.queue();
    assert!(rig.fs.archiver().archive_pending().is_err());
    rig.remove("/active/large").unwrap();
    assert!(rig.used() > 1500 && rig.fs.drop_snapshot(done.as_bytes()).is_err());
    assert_eq!(rig.fs.drop_snapshot(queued.as_bytes()).unwrap(), [queued.as_bytes()]);
    assert!(rig.used() < 10);
    assert_eq!((rig.snaps(), rig.fs.status(None).attention), (vec![done], Vec::new()));
    rig.venti.set_away(false);
    rig.archive();
    rig.assert_sound();
}
