//! Forgetting and ignoring beside everything else: crashes, readers, restores, and archives of one directory.

use std::sync::Arc;

use parking_lot::Mutex;
use ventistore::retention::Retention;
use ventistore::{BlockType, Score};

use super::forget::scores;
use super::rig::{Rig, noise};
use crate::engine::Event;
use crate::forget::preview;
use crate::frozen::Frozen;
use crate::rights::Caller;
use crate::{Destination, Error, ForgetTarget, RestoreRequest, SnapRequest, Source};

const DAY: i64 = 86_400;

fn snap_of(rig: &Rig, source: &str) -> String {
    rig.request(SnapRequest { source: Some(source.into()), ..SnapRequest::default() }).unwrap()
}

fn queue_of(rig: &Rig, source: &str) -> String {
    let source = Some(source.into());
    rig.request(SnapRequest { archive: true, source, ..SnapRequest::default() }).unwrap()
}

fn finish_queue(rig: &Rig) {
    rig.fs.archiver().archive_pending().unwrap();
}

/// Forgets a path as the command does, which first asks what that would do.
fn purge(rig: &Rig, path: &str) -> crate::Forgotten {
    preview(rig.fs.engine(), &ForgetTarget::Path(path.into())).unwrap();
    rig.forget_path(path)
}

#[test]
fn a_rule_holds_although_the_archive_that_first_had_it_is_no_base() {
    let ways: [fn(Rig) -> Rig; 4] = [
        |rig| {
            rig.forget_archives(&[&rig.archive().0]);
            rig
        },
        |rig| {
            queue_of(&rig, "/active/z");
            finish_queue(&rig);
            rig
        },
        |rig| {
            queue_of(&rig, "/active/z");
            finish_queue(&rig);
            rig.restored(rig.fs.last().unwrap(), 1024)
        },
        |rig| {
            rig.write("/active/z/large", &noise(1, 400_000));
            let queued = rig.queue();
            rig.fs.archiver().await_step(rig.fs.archiver().steps()).unwrap();
            rig.fs.drop_snapshot(queued.as_bytes()).unwrap();
            rig
        },
    ];
    let secret = noise(7, 3000);
    let leaks = |way: &usize| {
        let rig = Rig::new(3000);
        for dir in ["app", "app/a", "app/a/b", "app/a/b/c", "z"] {
            rig.mkdir(&format!("/active/{dir}"));
        }
        rig.archive();
        rig.write("/active/app/.fossilignore", b".env");
        let rig = ways[*way](rig);
        rig.write("/active/app/a/b/c/.env", &secret);
        rig.archive();
        rig.venti_has(&secret)
    };
    assert_eq!(Vec::from_iter((0..ways.len()).filter(leaks)), [0; 0]);
}

#[test]
fn a_queued_archive_does_not_lose_its_rules() {
    let rig = Rig::new(3000);
    let secret = noise(7, 3000);
    rig.write("/active/.fossilignore", b".env");
    rig.write("/active/.env", &secret);
    rig.queue();
    let refused = rig.fs.forget_past(&ForgetTarget::Path("/active/.fossilignore".into()));
    finish_queue(&rig);
    assert!(!rig.venti_has(&secret));
    assert!(refused.unwrap_err().to_string().contains("a queued archive would take"));
    purge(&rig, "/active/.fossilignore");
}

#[test]
fn a_path_that_only_the_root_of_a_queued_archive_would_have_can_be_purged() {
    let rig = Rig::new(3000);
    let secret = noise(7, 3000);
    rig.mkdir("/active/dir");
    rig.write("/active/secret", &secret);
    queue_of(&rig, "/active/dir");
    rig.remove("/active/secret").unwrap();
    purge(&rig, "/active/secret");
    finish_queue(&rig);
    assert!(!rig.venti_has(&secret) && !rig.device_has(&secret));
}

#[test]
fn a_secret_that_is_ignored_only_after_a_purge_can_be_purged_again() {
    let rig = Rig::new(3000);
    let secret = noise(7, 9000);
    rig.write("/active/.env", &secret);
    rig.archive();
    purge(&rig, "/active/.env");
    rig.write("/active/.fossilignore", b".env");
    purge(&rig, "/active/.env");
    rig.venti.collect(false);
    assert!(!rig.venti_has(&secret));
    assert_eq!(rig.offline().read("/active/.env").unwrap(), secret);
}

#[test]
fn a_snapshot_of_one_directory_does_not_keep_a_purged_hard_link() {
    let rig = Rig::new(3000);
    let secret = noise(7, 9000);
    for dir in ["/active/keys", "/active/work"] {
        rig.mkdir(dir);
    }
    rig.write("/active/keys/a", &secret);
    rig.link("/active/keys/a", "/active/keys/b").unwrap();
    rig.write("/active/work/a", &noise(1, 9000));
    rig.link("/active/work/a", "/active/elsewhere").unwrap();
    rig.archive();
    let snapshot = snap_of(&rig, "/active/work");
    for path in ["/active/keys/a", "/active/keys/b", "/active/keys"] {
        rig.remove(path).unwrap();
    }
    purge(&rig, "/active/keys");
    rig.venti.collect(false);
    assert!(!rig.device_has(&secret) && !rig.venti_has(&secret));
    assert_eq!(rig.read(&format!("{snapshot}/a")).unwrap(), noise(1, 9000));
    rig.assert_sound();
}

#[test]
fn a_purge_says_when_an_unfinished_archive_may_have_sent_the_path() {
    let rig = Rig::new(3000);
    let junk = noise(7, 400_000);
    rig.write("/active/junk", &junk);
    rig.write("/active/other", b"other");
    rig.queue();
    rig.fs.archiver().await_step(rig.fs.archiver().steps()).unwrap();
    rig.remove("/active/junk").unwrap();
    assert!(purge(&rig, "/active/junk").unreferenced);
    finish_queue(&rig);
    rig.venti.collect(false);
    assert!(rig.venti_has(&junk));
    rig.venti.collect(true);
    assert!(!rig.venti_has(&junk));
    assert!(!purge(&rig, "/active/other").unreferenced);
}

#[test]
fn a_copy_of_the_store_that_lacks_what_active_needs_is_refused_after_forgetting() {
    let rig = Rig::new(3000);
    rig.archive();
    let old_copy = rig.venti.as_of(u64::MAX);
    rig.write("/active/f", &noise(1, 9000));
    rig.forget_archives(&[&rig.archive().0]);
    let moved = Rig::on(rig.device.image(), old_copy);
    assert!(moved.fs.reclaimer().evict(None).is_err());
    assert_eq!(moved.read("/active/f").unwrap(), noise(1, 9000));
}

#[test]
fn a_queued_archive_can_be_forgotten_while_venti_is_away() {
    let rig = Rig::new(3000);
    let (finished, _) = rig.archive();
    let queued = rig.queue();
    rig.venti.set_away(true);
    rig.fs.forget_past(&ForgetTarget::Archives(vec![queued.into()])).unwrap();
    assert_eq!(rig.snaps(), [finished]);
}

#[test]
fn a_new_root_has_all_of_active_even_if_the_old_one_is_lost() {
    let rig = Rig::new(3000);
    let (first, _) = rig.archive();
    rig.mkdir("/active/dir");
    rig.write("/active/f", b"f");
    rig.archive();
    queue_of(&rig, "/active/dir");
    finish_queue(&rig);
    let lost = rig.fs.last().unwrap();
    let (newest, _) = rig.archive();
    rig.venti.forget(lost, BlockType::ROOT);
    rig.forget_archives(&[&first, &newest]);
    assert_eq!(rig.restored(rig.fs.last().unwrap(), 1024).names("/active"), ["dir", "f"]);
}

#[test]
fn a_purge_that_is_cut_short_and_never_repeated_loses_track_of_no_root() {
    let start = Rig::new(1100);
    let later_secret = noise(7, 3000);
    start.write("/active/first", b"first");
    start.write("/active/second", &later_secret);
    let (_, old_root) = start.archive();
    start.remove("/active/first").unwrap();
    start.remove("/active/second").unwrap();
    // The catalog is changed in steps, and a commit can come between any two.
    let before = start.fs.engine().list(crate::live::top::ARCHIVE).unwrap().remove(0);
    start.venti.set_may_release(false);
    start.forget_path("/active/first");
    start.venti.set_may_release(true);
    let new_root = start.fs.last().unwrap();
    let engine = start.fs.engine();
    let cut_short = |live: &mut crate::live::Live| {
        live.catalog().rewrite(&before, &before.item)?;
        live.state.unfinished.release = true;
        live.change_unlisted_roots(|roots| roots.extend([old_root, new_root]))
    };
    engine.modify(cut_short).unwrap();
    engine.commit().unwrap();

    let rig = Rig::on(start.device.image(), start.venti.clone());
    let logged = Arc::new(Mutex::new(Vec::new()));
    let log = logged.clone();
    rig.fs.engine().listen(move |event| {
        if let Event::Archived { score, .. } = event {
            log.lock().push(score);
        }
    });
    rig.fs.forgetter().tend().unwrap();
    assert_eq!(
        rig.venti.released(),
        [Score::ZERO; 0],
        "the catalog has one root, and the other is the last"
    );
    assert_eq!(*logged.lock(), [new_root]);
    rig.archive();
    purge(&rig, "/active/second");
    rig.venti.collect(false);
    assert!(!rig.venti_has(&later_secret));
}

#[test]
fn a_root_that_was_written_just_before_a_crash_is_released() {
    let first = Rig::new(1100);
    let secret = noise(7, 3000);
    first.write("/active/secret", &secret);
    let at_last_sync = Arc::new(Mutex::new(None));
    let image = at_last_sync.clone();
    let device = first.device.clone();
    first.venti.on_sync(move || *image.lock() = Some(device.image()));
    first.archive();
    let rig = Rig::on(at_last_sync.lock().take().unwrap(), first.venti.clone());
    assert_eq!(rig.fs.last(), None);
    rig.remove("/active/secret").unwrap();
    purge(&rig, "/active/secret");
    rig.venti.collect(true);
    assert!(!rig.venti_has(&secret));
}

#[test]
fn a_new_root_is_held_before_its_score_is_told() {
    let rig = Rig::new(3000);
    // The store's owner releases each root as soon as it is known, and collects.
    let venti = rig.venti.clone();
    rig.fs.engine().listen(move |event| {
        if let Event::Archived { score, .. } = event {
            venti.release(&[score]).unwrap();
            venti.collect(true);
        }
    });
    rig.write("/active/kept", &noise(1, 3000));
    rig.write("/active/junk", b"junk");
    let (archive, _) = rig.archive();
    rig.assert_sound();
    rig.forget_path("/active/junk");
    rig.evict();
    assert_eq!(rig.read(&format!("{archive}/kept")).unwrap(), noise(1, 3000));
    rig.assert_sound();
}

#[test]
fn the_hold_lets_go_of_nothing_that_a_crash_can_bring_back() {
    let rig = Rig::new(3000);
    rig.write("/active/f", &noise(1, 9000));
    let (archive, _) = rig.archive();
    rig.evict();
    rig.forget_archives(&[&archive]);
    rig.remove("/active/f").unwrap();
    rig.clock.advance(DAY);
    rig.fs.forgetter().tend().unwrap();
    rig.venti.collect(true);
    assert!(!rig.venti_has(&noise(1, 9000)));
    assert_eq!(rig.check().problems, []);
}

#[test]
fn a_reader_keeps_its_blocks_through_a_purge_and_they_are_wiped_afterwards() {
    let rig = Rig::new(3000);
    let engine = rig.fs.engine();
    let secret = noise(7, 9000);
    rig.write("/active/secret", &secret);
    let path = format!("{}/secret", rig.snap());
    rig.remove("/active/secret").unwrap();
    let reader = Frozen::new(engine, path.as_bytes()).unwrap();
    let data = reader.open(path.as_bytes()).unwrap().item.data();
    let done = rig.fs.forget_past(&ForgetTarget::Path("/active/secret".into())).unwrap();
    assert_eq!(ventistore::tree::read(&*engine.source, &data, 0, secret.len()).unwrap(), secret);
    assert!(done.unfinished[0].contains("not wiped yet"), "{done:?}");

    // Meanwhile, what Venti could not be told is still made up for.
    let (archive, root) = rig.archive();
    rig.archive();
    let venti = Mutex::new(Some(rig.venti.clone()));
    engine.listen(move |event| {
        if let Some(venti) = venti.lock().take_if(|_| matches!(event, Event::Archived { .. })) {
            venti.set_away(true);
        }
    });
    let done = rig.fs.forget_past(&ForgetTarget::Archives(vec![archive.into()])).unwrap();
    assert!(done.unfinished[0].contains("not released yet"), "{done:?}");
    rig.venti.set_away(false);
    assert!(rig.fs.forgetter().tend().is_err());
    assert!(rig.venti.released().contains(&root));

    drop(reader);
    rig.fs.forgetter().tend().unwrap();
    assert!(!rig.device_has(&secret));
    rig.assert_sound();
}

#[test]
fn the_hold_is_not_replaced_while_a_restore_copies_pointers() {
    let rig = Rig::new(3000);
    rig.write("/active/f", &noise(1, 9000));
    rig.archive();
    let root: Score = scores(&rig)[0].1;
    let gave_way = Arc::new(Mutex::new(Vec::new()));
    let seen = gave_way.clone();
    let fs = Arc::downgrade(&rig.fs);
    rig.venti.on_sync(move || {
        let outcome = fs.upgrade().unwrap().forgetter().tend();
        seen.lock().push(matches!(outcome, Err(Error::Interrupted)));
    });
    let request = RestoreRequest {
        from: Source::Score { score: root.0, path: "f".into() },
        to: Destination::Path("/active/g".into()),
        force: false,
    };
    crate::restore::restore(rig.fs.engine(), rig.fs.reclaimer(), &Caller::Owner, &request).unwrap();
    assert_eq!(*gave_way.lock(), [true]);
}

#[test]
fn a_directory_of_a_snapshot_is_not_archived_without_the_rules_that_were_above_it() {
    let rig = Rig::new(3000);
    for dir in ["app", "app/src", "app/keys", "app/docs"] {
        rig.mkdir(&format!("/active/{dir}"));
    }
    rig.write("/active/app/.fossilignore", b".env\nkeys/");
    rig.write("/active/app/src/.env", b"secret");
    let snapshot = rig.snap();
    let archive = |dir: &str| {
        let source = Some(format!("{snapshot}/app/{dir}").into());
        rig.request(SnapRequest { archive: true, source, ..SnapRequest::default() })
    };
    archive("src").unwrap();
    rig.rename("/active/app", "/active/moved");
    for dir in ["src", "keys"] {
        assert!(archive(dir).unwrap_err().to_string().contains("app/.fossilignore"));
    }
    archive("docs").unwrap();
}
