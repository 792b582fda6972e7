//! The disk as a cache: use decides what is local.

use vacfs::volume::Volume;
use ventistore::testing::MemoryVenti;

use super::rig::{Rig, noise};

const FILE: usize = 40_000;

/// A disk of 4,000 blocks that `files` have been written through and archived.
fn with_files(files: u64) -> Rig {
    let rig = Rig::new(4000);
    for n in 0..files {
        if n % 20 == 0 {
            rig.mkdir(&format!("/active/d{}", n / 20));
        }
        rig.write(&path(n), &noise(n, FILE));
    }
    rig.archive();
    rig
}

fn path(n: u64) -> String {
    format!("/active/d{}/f{n}", n / 20)
}

/// How many blocks `work` reads from Venti.
fn venti_reads(rig: &Rig, work: impl FnOnce()) -> u64 {
    let before = rig.venti.reads();
    work();
    rig.venti.reads() - before
}

fn read_files(rig: &Rig, files: impl Iterator<Item = u64>) {
    for n in files {
        assert!(rig.read_through(&path(n)) == noise(n, FILE));
    }
}

#[test]
fn what_is_read_from_venti_stays_across_mounts() {
    for block_size in [1024, 4096] {
        let rig = Rig::on(super::rig::blank_disk(block_size, 1000, None), MemoryVenti::new());
        rig.mkdir("/active/d");
        rig.write("/active/d/f", &noise(1, 300_000));
        let (archive, score) = rig.archive();
        let fresh = rig.restored(score, 1024);
        let paths = [format!("{archive}/d/f"), "/active/d/f".into()];
        let available = fresh.usage().available;
        for path in &paths {
            assert!(fresh.offline().read(path).is_err() || path.starts_with("/active"));
            fresh.read_through(path);
        }
        assert!(fresh.fs.status(None).cached >= 300_000 && fresh.usage().available == available);
        for path in &paths {
            assert!(fresh.offline().read(path).unwrap() == noise(1, 300_000));
        }
        fresh.assert_sound();
    }
}

#[test]
fn a_file_in_use_stays_while_unused_ones_leave() {
    // The kernel may serve every read, so that only the opening is seen.
    for (only_opened, pinned) in [(false, 0), (true, 0), (false, 2)] {
        let rig = with_files(80);
        // Old blocks that cannot leave must not make young ones go in their place.
        for dir in 0..pinned {
            rig.pin(&format!("/active/d{}", 3 - dir)).unwrap();
        }
        let hot = rig.at("/active/d0", |dir| rig.fs.lookup(dir, b"f0")).unwrap().unwrap().ino;
        for n in 0..300 {
            if only_opened {
                rig.fs.opened(hot);
            } else {
                rig.fs.read(hot, 0, FILE).unwrap();
            }
            rig.write(&format!("/active/new{n}"), &noise(1000 + n, FILE));
            rig.fs.reclaimer().work_ahead().unwrap();
            if n % 20 == 0 {
                rig.archive();
            }
        }
        let offline = rig.offline();
        assert!(offline.read(&path(0)).unwrap() == noise(0, FILE));
        assert!((1..80 - 20 * pinned).all(|n| offline.read(&path(n)).is_err()));
    }
}

#[test]
fn a_working_set_of_half_the_disk_is_local_and_survives_a_pass_over_a_huge_file() {
    let rig = with_files(400);
    rig.write("/active/huge", &noise(9999, 8 << 20));
    rig.archive();
    let working_set = || (0..400).step_by(8);
    read_files(&rig, working_set());
    // Each check of Venti before an eviction reads one block.
    assert!(venti_reads(&rig, || read_files(&rig, working_set())) < 10);
    assert!(rig.read_through("/active/huge") == noise(9999, 8 << 20));
    assert!(venti_reads(&rig, || read_files(&rig, working_set())) < 10);

    let another = || (3..400).step_by(8);
    read_files(&rig, another());
    assert!(
        venti_reads(&rig, || read_files(&rig, another())) < 10,
        "a new working set takes the place of the old"
    );
    rig.assert_sound();
}

#[test]
fn one_large_file_can_be_the_working_set() {
    let rig = Rig::new(4000);
    rig.write("/active/large", &noise(1, 2 << 20));
    rig.write("/active/other", &noise(2, 8 << 20));
    rig.archive();
    for _ in 0..2 {
        rig.read_through("/active/large");
    }
    assert!(venti_reads(&rig, || drop(rig.read_through("/active/large"))) < 10);
}

#[test]
fn writes_take_the_space_of_the_cache_even_with_venti_away() {
    let rig = with_files(80);
    rig.evict();
    read_files(&rig, 0..80);
    assert!(rig.usage().cached > 3000);
    rig.venti.set_away(true);
    rig.write("/active/new", &noise(1, 3_600_000));
    rig.venti.set_away(false);
    read_files(&rig, 0..80);
    rig.assert_sound();
}

#[test]
fn a_cached_block_that_is_wrong_is_fetched_again() {
    let rig = with_files(1);
    rig.evict();
    rig.read_through(&path(0));
    rig.fs.engine().commit().unwrap();
    let disk = rig.fs.engine().disk();
    let in_use: Vec<_> = disk.in_use().map(|(addr, _)| addr).collect();
    let mut image = rig.device.image();
    for addr in (0..1024).map(crate::disk::BlockAddr).filter(|addr| !in_use.contains(addr)) {
        image.flip_bit(disk.medium.layout.block(addr), 1);
    }
    let rig = Rig::on(image, rig.venti.clone());
    assert!(venti_reads(&rig, || read_files(&rig, 0..1)) >= 40);
    assert_eq!(rig.fs.status(None).attention, [""; 0]);
}

#[test]
fn the_cache_hides_no_loss_from_the_check_and_mends_it_in_a_repair() {
    let rig = with_files(2);
    rig.evict();
    rig.read_through(&path(0));
    rig.fs.close().unwrap();
    let mut rig = Rig::on(rig.device.image(), MemoryVenti::new());
    assert!(!rig.check().problems.is_empty());
    assert_eq!(rig.repair(true).problems, []);
    assert!(rig.read(&path(0)).unwrap() == noise(0, FILE));
    assert!(rig.read(&path(1)).is_err());
}
