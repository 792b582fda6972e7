//! Fetching, pinning, and evicting by name.

use super::rig::{Rig, noise};

/// A disk that has nothing local, of a tree with all kinds of files.
fn evicted() -> Rig {
    evicted_after(|rig| rig.link("/active/b/linked", "/active/a/kept/link").unwrap())
}

fn evicted_after(change: impl Fn(&Rig)) -> Rig {
    let rig = Rig::new(5000);
    for dir in ["/active/a", "/active/a/kept", "/active/a/kept/sub", "/active/a/empty", "/active/b"]
    {
        rig.mkdir(dir);
    }
    for n in 0..600 {
        rig.write(&format!("/active/a/other{n}"), b"");
    }
    rig.try_write("/active/a/kept/sub/sparse", 5_000_000, &noise(1, 100_000)).unwrap();
    rig.set_xattr("/active/a/kept", b"user.large", &noise(2, 3000));
    for (n, name) in (3..).zip(["a/kept/small", "a/file", "b/linked", "b/moved"]) {
        rig.write(&format!("/active/{name}"), &noise(n, 5000));
    }
    change(&rig);
    rig.restored(rig.archive().1, 1024)
}

#[track_caller]
fn assert_local(rig: &Rig, path: &str) {
    rig.offline().dump(path).unwrap().assert_is(&rig.dump(path).unwrap(), path);
}

#[test]
fn what_is_fetched_is_local_and_is_no_change() {
    for path in
        ["/active/a/kept", "/active/a/file", "/active/a/other7", "/active/b/linked", "/active"]
    {
        let fetched = |rig: Rig| {
            rig.fetch(path).unwrap();
            // The cache must not be what makes it readable.
            rig.fs.engine().disk().shrink_cache(crate::disk::Tick::LATEST, u64::MAX);
            assert_local(&rig, path);
            rig.assert_sound();
            rig
        };
        let rig = fetched(evicted_after(|_| {}));
        assert_eq!(
            (rig.usage().unarchived, rig.fs.engine().state(|state| state.archives.changed)),
            (0, false),
            "{path}"
        );
        rig.evict();
        assert!(rig.used() < 10);

        // A hard-linked file has to move to the link table, which changes records but no content.
        let rig = fetched(evicted());
        assert!(rig.usage().unarchived < 10, "{path}");
        rig.evict();
        assert!(rig.offline().read("/active/b/linked").is_err());
    }
    let rig = evicted();
    let archive = format!("{}/a/kept", rig.snaps()[0]);
    rig.fetch(&archive).unwrap();
    assert_local(&rig, &archive);
    assert!(
        rig.fetch("/active/a/typo")
            .unwrap_err()
            .to_string()
            .contains("/active/a/typo: No such file")
    );
}

#[test]
fn files_of_another_block_size_are_fetched_too() {
    let rig =
        Rig::on(super::rig::blank_disk(4096, 1000, None), ventistore::testing::MemoryVenti::new());
    rig.mkdir("/active/d");
    rig.write("/active/d/f", &noise(1, 50_000));
    let rig = rig.restored(rig.archive().1, 1024);
    rig.pin("/active/d").unwrap();
    rig.archive();
    rig.evict();
    assert_local(&rig, "/active/d");
    rig.assert_sound();
}

#[test]
fn what_is_pinned_never_leaves() {
    let mut rig = evicted();
    let pins = ["/active/a/empty", "/active/a/file", "/active/a/kept", "/active/a/other7"];
    for pin in pins {
        rig.pin(pin).unwrap();
    }
    rig.write("/active/a/kept/sub/new", &noise(10, 9000));
    rig.rename("/active/b/moved", "/active/a/kept/moved");
    // As an editor saves.
    rig.write("/active/a/draft", b"saved");
    rig.rename("/active/a/draft", "/active/a/file");
    rig.remount();
    rig.fs.fetcher().complete_pins().unwrap();
    rig.write("/active/b/large", &noise(11, 25 << 20));
    rig.archive();
    rig.evict();
    for pin in pins {
        assert_local(&rig, pin);
    }
    assert_eq!(rig.pins(), pins);
    let status = rig.fs.status(None);
    assert!(status.pins == 4 && (110_000..160_000).contains(&status.pinned_files), "{status:?}");

    rig.rename("/active/a", "/active/renamed");
    rig.archive();
    rig.evict();
    assert_local(&rig, "/active/renamed/kept");
    let unpin =
        |path: &str| rig.fs.fetcher().unpin(&[path.into()]).map_err(|error| error.to_string());
    assert!(
        unpin("/active/renamed/kept/sub").unwrap_err().contains("as part of /active/renamed/kept")
    );
    assert!(unpin("/active/b").unwrap_err().contains("not pinned"));
    assert_eq!(unpin("/active/renamed").unwrap().len(), 4);
    rig.evict();
    assert!(rig.pins().is_empty() && rig.offline().read("/active/renamed/kept/small").is_err());
    rig.assert_sound();
}

#[test]
fn a_pin_that_cannot_be_kept_is_refused_and_costs_no_history() {
    let rig = Rig::new(2000);
    for (n, name) in (0..).zip(["one", "two"]) {
        rig.write(&format!("/active/{name}"), &noise(n, 1_100_000));
    }
    rig.archive();
    rig.evict();
    rig.pin("/active/one").unwrap();
    rig.pin("/active/one").unwrap();
    rig.write("/active/draft", &noise(3, 300_000));
    let snapshot = rig.tick();
    rig.remove("/active/draft").unwrap();
    for refused in [rig.pin("/active/two"), rig.fetch("/active/two"), rig.pin("/active")] {
        assert!(refused.unwrap_err().to_string().contains("the disk has room for"));
    }
    assert!(
        rig.pin(&format!("{snapshot}/draft")).unwrap_err().to_string().contains("not in /active")
    );
    rig.fs.fetcher().unpin(&["/active/one".into()]).unwrap();
    rig.venti.set_away(true);
    assert!(rig.pin("/active/two").is_err() && rig.pins().is_empty());
    rig.venti.set_away(false);
    rig.pin("/active/two").unwrap();
    assert!(rig.snaps().contains(&snapshot));
    assert_local(&rig, "/active/two");
}

#[test]
fn a_pin_that_cannot_be_completed_shows_in_the_status() {
    let rig = evicted();
    rig.pin("/active/a/kept").unwrap();
    rig.rename("/active/b/moved", "/active/a/kept/moved");
    rig.venti.set_away(true);
    assert!(rig.fs.fetcher().complete_pins().is_err());
    assert!(rig.fs.status(None).attention.concat().contains("/active/a/kept is pinned, but"));
    rig.venti.set_away(false);
    rig.fs.fetcher().complete_pins().unwrap();
    assert_eq!(rig.fs.status(None).attention, [""; 0]);
}

#[test]
fn evicting_by_name_takes_only_that_from_the_disk_and_the_cache() {
    for cached in [false, true] {
        let rig = evicted();
        if cached {
            rig.dump("/active").unwrap();
        } else {
            rig.fetch("/active").unwrap();
        }
        rig.snap();
        assert!(rig.fs.reclaimer().evict(Some(b"/active/a/kept")).unwrap() > 100);
        let offline = rig.offline();
        assert!(
            offline.read("/active/a/kept/sub/sparse").is_err()
                && offline.read("/active/a/kept/small").is_err()
        );
        assert_local(&rig, "/active/b/moved");
        assert!(rig.usage().cached + rig.usage().used < 200);
        assert!(rig.fs.reclaimer().evict(Some(b"/active/typo")).is_err());
    }
}

#[test]
fn a_file_that_is_fetched_under_one_name_is_local_under_all() {
    let rig = Rig::new(2000);
    rig.write("/active/a", &noise(1, 50_000));
    rig.link("/active/a", "/active/b").unwrap();
    let rig = rig.restored(rig.archive().1, 1024);
    rig.fetch("/active/a").unwrap();
    assert_eq!(rig.offline().read("/active/b").unwrap(), noise(1, 50_000));
    rig.remove("/active/b").unwrap();
    rig.remove("/active/a").unwrap();
    rig.assert_sound();
}
