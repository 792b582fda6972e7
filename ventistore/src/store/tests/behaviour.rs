//! Duplicates, full and failing disks, shared flushes, and the index at some size.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::disk::Disk;
use super::{BlockType, Cursor, Key, Score, Settings, Store, Tuning, block, check, open, settings};

#[test]
fn a_block_is_stored_once_under_each_type() {
    let store = open(&Disk::default()).unwrap();
    let data = block(1, 100);
    let cursor = &mut Cursor::default();
    let as_dir = Key::new(Score::of(&data), BlockType::DIR);
    for _ in 0..2 {
        for _ in 0..2 {
            store.put(&data).unwrap();
        }
        store.sync().unwrap();
    }
    assert_eq!(store.read(as_dir, cursor, <[u8]>::len).unwrap(), None);
    store.write(as_dir, &data, cursor).unwrap();
    assert_eq!(store.read(as_dir, cursor, <[u8]>::len).unwrap(), Some(100));
    store.sync().unwrap();
    let stats = store.stats().unwrap();
    assert_eq!((stats.blocks, stats.duplicate_blocks, stats.bytes_in), (2, 3, 500));
}

#[test]
fn a_sync_after_every_block_costs_a_few_dozen_bytes() {
    let store = Store::open(Disk::default().dirs(), settings(), Tuning::default()).unwrap();
    for number in 0..50 {
        store.put(&block(3 * number + 1, 1000)).and_then(|()| store.sync()).unwrap();
        store.sync().unwrap();
    }
    assert_eq!(store.stats().unwrap().bytes_stored, 37 + 50 * (1000 + 53));
    assert_eq!(store.counters.flushes.load(Relaxed), 50);
}

#[test]
fn concurrent_syncs_share_a_flush() {
    let disk = Disk::default();
    let store = &Store::open(disk.dirs(), settings(), Tuning::default()).unwrap();
    disk.0.lock().flush_delay = Duration::from_millis(20);
    let all_appended = &std::sync::Barrier::new(16);
    std::thread::scope(|scope| {
        for number in 0..16 {
            scope.spawn(move || {
                store.put(&block(number, 100)).and_then(|()| store.append()).unwrap();
                all_appended.wait();
                store.sync().unwrap();
            });
        }
    });
    assert_eq!(store.counters.flushes.load(Relaxed), 1);
}

#[test]
fn the_disk_may_fill_at_any_byte() {
    for space in (0..9000).step_by(37) {
        let disk = Disk::default();
        let store = open(&disk).unwrap();
        disk.0.lock().space = Some(space);
        let step = |n| {
            store.put(&block(n, 90)).and_then(|()| store.sync())?;
            if n % 5 == 4 { store.seal().and_then(|()| store.merge()) } else { Ok(()) }
        };
        let (failed, error) = (0..).find_map(|n| step(n).err().map(|error| (n, error))).unwrap();
        assert!(error.to_string().contains("No space left"), "{error}");
        assert!((0..failed).all(|n| store.has(&block(n, 90)).unwrap()));

        let restarted = Disk::with(disk.image());
        restarted.0.lock().space = Some(0);
        let still_full = open(&restarted).unwrap_or_else(|why| panic!("with {space} bytes: {why}"));
        assert!((0..failed).all(|n| still_full.has(&block(n, 90)).unwrap()));

        for (disk, store) in [(disk, store), (restarted, still_full)] {
            disk.0.lock().space = None;
            for n in 0..failed + 9 {
                store.put(&block(n, 90)).unwrap();
            }
            store.close().unwrap();
            let report = check(&disk).unwrap();
            assert!(
                report.problems.is_empty() && report.blocks == failed + 9,
                "{space}: {report:?}"
            );
        }
    }
}

#[test]
fn a_failed_flush_is_never_forgotten() {
    let disk = Disk::default();
    let store = open(&disk).unwrap();
    let [safe, unsafe_] = [1, 2].map(|n| block(n, 100));
    store.put(&safe).and_then(|()| store.sync()).and_then(|()| store.put(&unsafe_)).unwrap();
    disk.0.lock().flushes_fail = true;
    store.sync().unwrap_err();
    disk.0.lock().flushes_fail = false;
    assert!(store.sync().unwrap_err().to_string().contains("until the server restarts"));
    assert!(store.trouble().is_some() && store.has(&safe).unwrap());
    store.close().unwrap_err();

    let store = open(&disk).unwrap();
    assert!(store.has(&safe).unwrap() && !store.has(&unsafe_).unwrap());
    assert!(check(&disk).unwrap().problems.is_empty());
}

#[test]
fn a_failed_flush_spares_what_an_earlier_server_synced() {
    let disk = Disk::default();
    let data = block(1, 100);
    let store = open(&disk).unwrap();
    let old_mark = disk.dirs().top.read_small("mark").unwrap().unwrap();
    store.put(&data).and_then(|()| store.sync()).unwrap();
    let mut image = disk.image();
    image.edit("top", "mark", |bytes| *bytes = old_mark);

    let disk = Disk::with(image);
    let store = open(&disk).unwrap();
    disk.0.lock().flushes_fail = true;
    store.put(&block(2, 100)).and_then(|()| store.sync()).unwrap_err();
    disk.0.lock().flushes_fail = false;
    assert!(open(&disk).unwrap().has(&data).unwrap());
}

#[test]
fn the_index_finds_everything_in_any_amount_of_memory() {
    const BLOCKS: u64 = 60_000;
    let disk = Disk::default();
    let tuning = Tuning { checkpoint_blocks: 2000, ..Tuning::default() };
    let settings = Settings { arena_size: 1 << 20, ..settings() };
    let store = Arc::new(Store::open(disk.dirs(), settings.clone(), tuning).unwrap());
    store.start().unwrap();
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                for n in 0..BLOCKS {
                    store.put(&block(n, 8)).unwrap();
                }
            });
        }
    });
    store.close().unwrap();
    store.merge().unwrap();
    assert_eq!(store.index.totals(), (BLOCKS, 8 * BLOCKS));
    assert!(disk.dirs().index.list().unwrap().len() < 10);

    // The limit, and the most reads of the disk for a hundred new blocks.
    for (memory, most_reads) in
        [(None, 1), (Some(2 * BLOCKS), 8), (Some(BLOCKS), 70), (Some(0), 1100)]
    {
        let settings = Settings { index_memory: memory, ..settings.clone() };
        let disk = Disk::with(disk.image());
        let store = Store::open(disk.dirs(), settings, Tuning::default()).unwrap();
        assert!(store.index.memory_used() <= memory.unwrap_or(4 * BLOCKS));
        assert!((0..BLOCKS).step_by(7).all(|n| store.has(&block(n, 8)).unwrap()));
        disk.0.lock().reads = 0;
        for n in BLOCKS..BLOCKS + 10_000 {
            store.put(&block(n, 8)).unwrap();
        }
        let reads = disk.0.lock().reads;
        assert!(reads <= 100 * most_reads, "{reads} reads with {memory:?}");
    }
}
