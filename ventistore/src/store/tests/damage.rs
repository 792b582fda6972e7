//! Flipped bits, unreadable sectors and lost files.

use super::disk::{Disk, Image};
use super::{block, check, open};
use crate::Error;
use crate::store::frame;

/// The sample store has this many blocks, two in each record, in two sealed arenas and an open one.
const BLOCKS: u64 = 18;

fn all() -> impl Iterator<Item = Vec<u8>> {
    (0..BLOCKS).map(|number| block(number, 60))
}

fn sample() -> Image {
    let disk = Disk::default();
    let store = open(&disk).unwrap();
    for (data, count) in all().zip(1..) {
        store.put(&data).unwrap();
        if count % 2 == 0 {
            store.sync().unwrap();
        }
        if count == 6 || count == 12 {
            store.seal().unwrap();
        }
    }
    store.close().unwrap();
    disk.image()
}

fn without_index(disk: &Disk) {
    let index = disk.dirs().index;
    for name in index.list().unwrap().iter() {
        index.remove(name).unwrap();
    }
}

#[test]
fn a_flip_anywhere_is_found_costs_one_record_at_most_and_can_be_healed() {
    let sound = sample();
    for (dir, name, len) in sound.list() {
        for at in (0..len).step_by(if dir == "index" { 7 } else { 1 }) {
            let mut image = sound.clone();
            image.edit(dir, &name, |bytes| bytes[at] ^= 1 << (at % 8));
            let disk = Disk::with(image);
            let position = format!("{dir}/{name} at {at}");
            if name == "settings" {
                assert!(open(&disk).err().unwrap().to_string().contains("settings is damaged"));
                continue;
            }
            let report = check(&disk).unwrap();
            assert!(
                dir != "arenas" || report.problems[0].what.contains(&name),
                "{position}: {report:?}"
            );

            let store = open(&disk).unwrap();
            let mut lost = 0;
            for data in all() {
                match store.has(&data) {
                    Ok(present) => assert!(present, "{position}"),
                    Err(error) => {
                        assert!(
                            error.to_string().contains(&format!("arena {name} at byte")),
                            "{position}"
                        );
                        lost += 1;
                    }
                }
            }
            assert!(lost == 0 || lost == 2 && dir == "arenas", "{position}: lost {lost}");
            assert_eq!(
                report.problems.iter().map(|problem| problem.blocks).sum::<u64>(),
                lost,
                "{position}"
            );

            for data in all() {
                store.put(&data).unwrap();
            }
            store.close().unwrap();
            assert_eq!(store.index.totals().0, BLOCKS + lost, "{position}");
            assert!(all().all(|data| open(&disk).unwrap().has(&data).unwrap()), "{position}");
            let report = check(&disk).unwrap();
            assert!(report.is_sound() || lost == 0 && dir == "arenas", "{position}: {report:?}");
        }
    }
}

#[test]
fn without_index_or_mark_a_flip_still_costs_one_record_at_most() {
    let sound = sample();
    for (dir, name, len) in sound.list().into_iter().filter(|file| file.0 == "arenas") {
        for at in 0..len {
            let mut image = sound.clone();
            image.edit(dir, &name, |bytes| bytes[at] ^= 0x10);
            let disk = Disk::with(image);
            without_index(&disk);
            if at % 2 == 0 {
                disk.dirs().top.remove("mark").unwrap();
            }
            let store = open(&disk).unwrap();
            let found = all().filter(|data| matches!(store.has(data), Ok(true))).count();
            assert!(found as u64 >= BLOCKS - 2, "{name} at {at}: {found} left");
        }
    }
}

#[test]
fn damaged_index_pages_are_found_and_mended_while_serving() {
    let mut image = sample();
    for (dir, name, len) in image.list().into_iter().filter(|file| file.0 == "index") {
        image.edit(dir, &name, |bytes| bytes[len - 100] ^= 1);
    }
    let disk = Disk::with(image);
    assert!(check(&disk).unwrap().problems[0].what.contains("rebuild-index"));
    let store = open(&disk).unwrap();
    assert!(all().all(|data| store.has(&data).unwrap()));
    assert!(check(&disk).unwrap().problems.is_empty());
}

#[test]
fn an_unreadable_sector_costs_only_its_records() {
    let disk = Disk::default();
    let store = open(&disk).unwrap();
    let blocks = (0..10).map(|n| block(3 * n + 1, 5000));
    for data in blocks.clone() {
        store.put(&data).and_then(|()| store.sync()).unwrap();
    }
    without_index(&disk);
    disk.0.lock().bad_byte = Some(21_000);
    let store = open(&disk).unwrap();
    assert_eq!(blocks.filter(|data| store.has(data).unwrap()).count(), 9);
    assert!(!check(&disk).unwrap().is_sound());
}

#[test]
fn lost_arenas_and_lost_ends_are_named() {
    let mut image = sample();
    image.edit("arenas", "0000000002", |bytes| bytes.truncate(bytes.len() - 10));
    let disk = Disk::with(image);
    disk.dirs().arenas.remove("0000000000").unwrap();
    let lost = |disk| {
        check(disk).unwrap().problems.iter().map(|p| p.blocks - p.healed_blocks).collect::<Vec<_>>()
    };
    assert_eq!(lost(&disk), [6, 2]);
    let store = open(&disk).unwrap();
    assert_eq!(lost(&disk), [6, 2]);
    assert_eq!(store.has(&block(0, 60)).unwrap_err().to_string(), "arena 0000000000 is missing");
    for data in all() {
        store.put(&data).unwrap();
    }
    store.sync().unwrap();
    assert_eq!(lost(&disk), [0, 0]);
}

#[test]
fn the_arenas_alone_are_enough() {
    let disk = Disk::with(sample());
    without_index(&disk);
    for name in ["mark", "settings"] {
        disk.dirs().top.remove(name).unwrap();
    }
    let store = open(&disk).unwrap();
    assert!(all().all(|data| store.has(&data).unwrap()));
}

#[test]
fn a_newer_version_is_refused_and_left_alone() {
    let mut image = sample();
    image.edit("top", "settings", |bytes| {
        bytes.truncate(bytes.len() - 8);
        bytes[frame::HEAD - 1] = frame::NEWEST + 1;
        frame::close(bytes, 0);
    });
    let disk = Disk::with(image);
    disk.0.lock().watcher = Some(Box::new(|_| panic!("the store was changed")));
    assert!(matches!(open(&disk), Err(Error::Refused(why)) if why.contains("newer release")));
}
