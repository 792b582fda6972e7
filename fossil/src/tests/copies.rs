//! `copy_file_range`, and calls that let others in before they are done.

use std::io;
use std::sync::Arc;

use vacfs::format::Kind;
use vacfs::volume::Volume;
use ventistore::device::Device;
use ventistore::nowait;
use ventistore::testing::{MemoryVenti, TestDevice};

use super::rig::{Rig, noise, open};
use crate::live::top;

const SIZE: usize = 500_500;

fn copy(rig: &Rig, from: &str, to: &str) {
    rig.make(to, Kind::File).unwrap();
    let copied = rig.at(from, |from| rig.at(to, |to| rig.fs.copy((from, 0), (to, 0), 1 << 30)));
    assert_eq!(copied.unwrap(), SIZE as u64);
}

fn with_archived_file() -> (Rig, String) {
    let rig = Rig::new(3000);
    rig.write("/active/file", &noise(1, SIZE));
    let (path, _) = rig.archive();
    (rig, path)
}

#[test]
fn a_copy_of_an_archived_file_takes_no_room_and_needs_venti_no_more_than_its_original() {
    let (rig, _) = with_archived_file();
    let used = rig.used();
    rig.venti.set_away(true);
    copy(&rig, "/active/file", "/active/copy");
    copy(&rig, "/active/copy", "/active/third");
    assert!(rig.used() < used + 40);
    rig.try_write("/active/copy", 2000, b"changed").unwrap();
    for rig in [&rig, &rig.offline()] {
        for name in ["file", "third"] {
            assert_eq!(rig.read(&format!("/active/{name}")).unwrap(), noise(1, SIZE));
        }
        assert_eq!(&rig.read("/active/copy").unwrap()[2000..2007], b"changed");
    }
    rig.venti.set_away(false);
    rig.assert_sound();
}

#[test]
fn a_copy_outlives_its_original_and_the_archive_that_it_came_from() {
    let (rig, first) = with_archived_file();
    rig.remove("/active/file").unwrap();
    rig.archive();
    let used = rig.used();
    copy(&rig, &format!("{first}/file"), "/active/copy");
    assert!(rig.used() < used + 20);
    rig.forget_archives(&[&first]);
    rig.venti.collect(true);
    rig.evict();
    assert_eq!(rig.read("/active/copy").unwrap(), noise(1, SIZE));
    rig.assert_sound();
}

#[test]
fn a_copy_outlives_the_loss_of_venti_if_its_original_does() {
    let (rig, _) = with_archived_file();
    copy(&rig, "/active/file", "/active/copy");
    rig.fs.close().unwrap();
    let mut rig = Rig::on(rig.device.image(), MemoryVenti::new());
    assert_eq!(rig.repair(true).problems, []);
    assert_eq!(rig.read("/active/copy").unwrap(), noise(1, SIZE));
}

#[test]
fn a_pinned_copy_has_blocks_of_its_own() {
    let (rig, _) = with_archived_file();
    rig.mkdir("/active/pinned");
    rig.pin("/active/pinned").unwrap();
    copy(&rig, "/active/file", "/active/pinned/copy");
    rig.evict();
    assert_eq!(rig.offline().read("/active/pinned/copy").unwrap(), noise(1, SIZE));
}

/// How often `call` stops before it is done, on a thread that must not wait.
fn stops<T>(call: impl Fn() -> vacfs::error::Result<T>) -> usize {
    (0..).find(|_| !nowait::scope(&call).is_err_and(|error| error.would_block())).unwrap()
}

#[test]
fn a_large_directory_is_indexed_a_part_at_a_time() {
    let mut rig = Rig::new(3000);
    for n in 0..2000 {
        rig.make(&format!("/active/{n}"), Kind::File).unwrap();
    }
    rig.remount();
    assert!(stops(|| rig.fs.lookup(top::ACTIVE, b"1999")) > 4);
    assert_eq!(rig.names("/active").len(), 2000);
}

#[test]
fn a_large_directory_that_a_restore_removes_is_freed() {
    let mut rig = Rig::new(5000);
    rig.write("/active/kept", b"kept");
    let snapshot = rig.snap();
    for dir in ["/active/large", "/active/large/inner"] {
        rig.mkdir(dir);
        for n in 0..1000 {
            rig.make(&format!("{dir}/{n}"), Kind::File).unwrap();
        }
    }
    rig.remount();
    rig.fs.restore(snapshot.as_bytes(), None, true).unwrap();
    crate::snapshots::snapclean(rig.fs.engine(), Some(0)).unwrap();
    assert!(rig.used() < 20);
    rig.assert_sound();
}

#[test]
fn a_long_catalog_is_listed_a_part_at_a_time() {
    let rig = Rig::new(8000);
    let taken: Vec<String> = (0..1100)
        .map(|_| {
            rig.clock.advance(3600);
            rig.snap()
        })
        .collect();
    assert!(nowait::scope(|| rig.fs.engine().list(top::SNAPSHOT)).is_err());
    let listed = rig.fs.engine().list(top::SNAPSHOT).unwrap();
    assert_eq!(
        listed.iter().map(|one| String::from_utf8(one.path()).unwrap()).collect::<Vec<_>>(),
        taken
    );
}

/// A device of which the host has nothing in memory.
struct Cold(Arc<TestDevice>);

impl Device for Cold {
    fn try_read(&self, _: u64, _: &mut [u8]) -> io::Result<bool> {
        Ok(false)
    }

    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn read(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.0.read(offset, buf)
    }

    fn write(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        self.0.write(offset, parts)
    }

    fn flush(&self) -> io::Result<()> {
        self.0.flush()
    }

    fn reserve(&self, offset: u64, len: u64) -> io::Result<()> {
        self.0.reserve(offset, len)
    }
}

#[test]
fn a_reader_can_wait_for_the_disk_without_holding_up_others() {
    let mut rig = Rig::new(3000);
    rig.mkdir("/active/dir");
    rig.write("/active/dir/file", &noise(1, SIZE));
    let snapshot = rig.snap();
    let expected = rig.dump("/active").unwrap();
    rig.fs.close().unwrap();
    for path in ["/active", &snapshot] {
        rig.fs =
            Arc::new(open(Arc::new(Cold(rig.device.clone())), &rig.venti, &rig.clock).unwrap());
        nowait::counting_disk(true, || {
            assert!(
                nowait::scope(|| rig.stat(&format!("{path}/dir/file"))).unwrap_err().would_block()
            );
            rig.dump(path).unwrap().assert_is(&expected, path);
        });
        assert_eq!(rig.fs.status(None).attention, [""; 0]);
    }
}
