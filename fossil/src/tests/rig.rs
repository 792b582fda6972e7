//! A file system on test stand-ins, and calls on it by path.

use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, NaiveDateTime};
use parking_lot::Mutex;
use vacfs::error::{Errno, Result};
use vacfs::format::{Kind, Time};
use vacfs::volume::{Ino, NewFile, Rename, Stat, Volume, XattrChange};
use ventistore::device::Device;
use ventistore::testing::{Image, MemoryVenti, TestDevice};
use ventistore::{Score, Venti};

use crate::check::{self, CheckDepth, Report};
use crate::clock::Clock;
use crate::disk::{DiskUsage, Layout};
use crate::format::{FormatOptions, InitialArchive, format};
use crate::rights::Caller;
use crate::state::Settings;
use crate::{Destination, DiffRequest, Fs, Options, RestoreRequest, Restored, SnapRequest, Source};

/// 2026-01-01 00:00 UTC.
pub const NEW_YEAR: i64 = 1_767_225_600;

/// A clock that moves by a nanosecond at each look, in a zone whose offset can change at one moment.
pub struct TestClock {
    now: Mutex<Time>,
    running: Mutex<Duration>,
    /// The moment, and the offset in seconds before and after it.
    pub zone: Mutex<(i64, i64, i64)>,
}

impl TestClock {
    /// Sets the wall clock, and lets no time pass.
    pub fn set(&self, secs: i64) {
        self.now.lock().secs = secs;
    }

    pub fn advance(&self, secs: i64) {
        self.now.lock().secs += secs;
        *self.running.lock() += Duration::from_secs(secs as u64);
    }
}

impl Clock for TestClock {
    fn now(&self) -> Time {
        let mut now = self.now.lock();
        now.nanos += 1;
        *now
    }

    fn running(&self) -> Duration {
        *self.running.lock()
    }

    fn local(&self, secs: i64) -> NaiveDateTime {
        let (change, before, after) = *self.zone.lock();
        DateTime::from_timestamp(secs + if secs < change { before } else { after }, 0)
            .unwrap()
            .naive_utc()
    }
}

pub struct Rig {
    pub fs: Arc<Fs>,
    pub device: Arc<TestDevice>,
    pub venti: Arc<MemoryVenti>,
    pub clock: Arc<TestClock>,
}

pub fn clock() -> Arc<TestClock> {
    Arc::new(TestClock {
        now: Mutex::new(Time::new(NEW_YEAR, 0)),
        running: Mutex::default(),
        zone: Mutex::default(),
    })
}

pub fn blank_disk(block_size: usize, blocks: u32, origin: Option<InitialArchive>) -> Image {
    let layout = Layout::new(block_size).unwrap();
    let size = layout.size_of(blocks);
    let settings = Settings::default();
    let device = TestDevice::new(Image::zeroed(size));
    format(device.clone(), "test.disk", FormatOptions { layout, size, settings, origin }, clock())
        .unwrap();
    device.image()
}

pub fn open(
    device: Arc<dyn Device>,
    venti: &Arc<MemoryVenti>,
    clock: &Arc<TestClock>,
) -> crate::Result<Fs> {
    let venti = Some(venti.clone() as Arc<dyn Venti>);
    // So little that caches and batches overflow all the time, except on the one large disk.
    let memory = if device.size().unwrap() < 100 << 20 { 2 << 20 } else { 128 << 20 };
    Fs::open(device, "test.disk", Options { venti, clock: clock.clone(), memory, read_only: false })
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn split(path: &str) -> (&str, &[u8]) {
    let (dir, name) = path.rsplit_once('/').unwrap();
    (dir, name.as_bytes())
}

impl Fs {
    /// A comparison by the owner. Paths are from the mount's root.
    pub fn diff(&self, from: &[u8], to: Option<&[u8]>) -> crate::Result<Vec<crate::Difference>> {
        let request =
            DiffRequest { from: from.to_vec(), to: to.map(<[u8]>::to_vec), from_may_lack: false };
        Ok(crate::diff::diff(self.engine(), &Caller::Owner, &request)?.differences)
    }

    /// A restore by the owner. Paths are from the mount's root.
    pub fn restore(&self, from: &[u8], to: Option<&[u8]>, force: bool) -> crate::Result<Restored> {
        let to = to.map_or(Destination::Origin, |to| Destination::Path(to.to_vec()));
        let request = RestoreRequest { from: Source::Past(from.to_vec()), to, force };
        crate::restore::restore(self.engine(), self.reclaimer(), &Caller::Owner, &request)
    }
}

impl Rig {
    /// Blocks of 1 KiB make deep trees of small files.
    pub fn new(blocks: u32) -> Rig {
        Rig::on(blank_disk(1024, blocks, None), MemoryVenti::new())
    }

    pub fn on(image: Image, venti: Arc<MemoryVenti>) -> Rig {
        Rig::try_on(image, venti).unwrap()
    }

    pub fn try_on(image: Image, venti: Arc<MemoryVenti>) -> crate::Result<Rig> {
        let device = TestDevice::new(image);
        let clock = clock();
        Ok(Rig { fs: Arc::new(open(device.clone(), &venti, &clock)?), device, venti, clock })
    }

    /// A new disk from an archive.
    pub fn restored(&self, score: Score, block_size: usize) -> Rig {
        self.restored_onto(score, block_size, 20_000)
    }

    pub fn restored_onto(&self, score: Score, block_size: usize, blocks: u32) -> Rig {
        let origin = InitialArchive::fetch(self.venti.clone(), score).unwrap();
        Rig::on(blank_disk(block_size, blocks, Some(origin)), self.venti.clone())
    }

    pub fn remount(&mut self) {
        self.fs.close().unwrap();
        self.reopen();
    }

    /// Opens the disk as it is, as after a kill.
    pub fn reopen(&mut self) {
        self.fs = Arc::new(open(self.device.clone(), &self.venti, &self.clock).unwrap());
    }

    /// Runs `work` with the file at `path` looked up.
    pub fn at<T>(&self, path: &str, work: impl FnOnce(Ino) -> Result<T>) -> Result<T> {
        let mut ino = Ino::ROOT;
        for name in path.split('/').filter(|name| !name.is_empty()) {
            let found = self.fs.lookup(ino, name.as_bytes());
            self.fs.forget(ino, 1);
            ino = found?.ok_or(Errno::ENOENT)?.ino;
        }
        let result = work(ino);
        self.fs.forget(ino, 1);
        result
    }

    pub fn stat(&self, path: &str) -> Result<Stat> {
        self.at(path, |ino| self.fs.stat(ino))
    }

    pub fn make(&self, path: &str, kind: Kind) -> Result<()> {
        let (dir, name) = split(path);
        let new = NewFile { kind, perm: 0o750, ..NewFile::default() };
        self.at(dir, |dir| self.fs.create(dir, name, &new)).map(|stat| self.fs.forget(stat.ino, 1))
    }

    pub fn mkdir(&self, path: &str) {
        self.make(path, Kind::Directory).unwrap();
    }

    pub fn try_write(&self, path: &str, offset: u64, data: &[u8]) -> Result<()> {
        if self.stat(path).is_err() {
            self.make(path, Kind::File)?;
        }
        let pieces = (offset..).step_by(32 << 10).zip(data.chunks(32 << 10));
        self.at(path, |ino| {
            pieces.into_iter().try_for_each(|(offset, piece)| self.fs.write(ino, offset, piece))
        })
    }

    pub fn write(&self, path: &str, data: &[u8]) {
        self.try_write(path, 0, data).unwrap();
    }

    pub fn read(&self, path: &str) -> Result<Vec<u8>> {
        self.at(path, |ino| self.fs.read(ino, 0, usize::MAX))
    }

    pub fn link(&self, from: &str, to: &str) -> Result<()> {
        let (dir, name) = split(to);
        self.at(from, |ino| self.at(dir, |dir| self.fs.link(ino, dir, name)))
            .map(|stat| self.fs.forget(stat.ino, 1))
    }

    pub fn remove(&self, path: &str) -> Result<()> {
        let (dir, name) = split(path);
        let is_dir = self.stat(path)?.kind == Kind::Directory;
        self.at(dir, |dir| self.fs.remove(dir, name, is_dir))
    }

    pub fn set_xattr(&self, path: &str, name: &[u8], value: &[u8]) {
        self.at(path, |ino| self.fs.change_xattr(ino, name, XattrChange::Set(value), true))
            .unwrap();
    }

    pub fn names(&self, path: &str) -> Vec<String> {
        let listed = self.at(path, |dir| self.fs.list(dir, 0, usize::MAX)).unwrap();
        for stat in listed.iter().flat_map(|one| one.stat) {
            self.fs.forget(stat.ino, 1);
        }
        let mut names: Vec<_> =
            listed.into_iter().map(|one| String::from_utf8_lossy(&one.name).into_owned()).collect();
        names.sort();
        names
    }

    pub fn request(&self, request: SnapRequest) -> Result<String> {
        Ok(String::from_utf8(self.fs.snap(&request)?.path).unwrap())
    }

    pub fn snap(&self) -> String {
        self.request(SnapRequest::default()).unwrap()
    }

    pub fn queue(&self) -> String {
        self.request(SnapRequest { archive: true, ..SnapRequest::default() }).unwrap()
    }

    pub fn archive(&self) -> (String, Score) {
        let taken = self.fs.snap(&SnapRequest { archive: true, ..SnapRequest::default() }).unwrap();
        (
            String::from_utf8(taken.path).unwrap(),
            self.fs.archiver().await_archive(taken.qid).unwrap(),
        )
    }

    pub fn snaps(&self) -> Vec<String> {
        crate::snapshots::listings(self.fs.engine())
            .unwrap()
            .into_iter()
            .map(|one| String::from_utf8(one.path).unwrap())
            .collect()
    }

    /// Checks the disk as the last commit left it.
    pub fn check(&self) -> Report {
        check::check(&Rig::on(self.device.image(), self.venti.clone()).fs, CheckDepth::Venti)
            .unwrap()
    }

    #[track_caller]
    pub fn assert_sound(&self) {
        self.fs.engine().commit().unwrap();
        assert_eq!(self.check().problems, []);
    }

    pub fn repair(&mut self, venti_lost: bool) -> Report {
        let open = || open(self.device.clone(), &self.venti, &self.clock);
        let report = check::repair(
            open,
            if venti_lost { CheckDepth::ReplacedVenti } else { CheckDepth::Venti },
        )
        .unwrap();
        self.reopen();
        report
    }

    /// An automatic snapshot.
    pub fn tick(&self) -> String {
        self.request(SnapRequest { automatic: true, ..SnapRequest::default() }).unwrap()
    }

    pub fn usage(&self) -> DiskUsage {
        self.fs.engine().disk().usage()
    }

    pub fn evict(&self) -> u64 {
        self.fs.reclaimer().evict(None).unwrap()
    }

    pub fn fetch(&self, path: &str) -> crate::Result<u64> {
        self.fs.fetcher().fetch(&[path.into()], &mut |_| Ok(()))
    }

    pub fn pin(&self, path: &str) -> crate::Result<u64> {
        self.fs.fetcher().pin(&[path.into()], &mut |_| Ok(()))
    }

    pub fn forget_path(&self, path: &str) -> crate::Forgotten {
        self.forget(crate::ForgetTarget::Path(path.into()))
    }

    pub fn forget_archives(&self, paths: &[&str]) -> crate::Forgotten {
        self.forget(crate::ForgetTarget::Archives(paths.iter().map(|&path| path.into()).collect()))
    }

    #[track_caller]
    pub fn forget(&self, target: crate::ForgetTarget) -> crate::Forgotten {
        let done = self.fs.forget_past(&target).unwrap();
        assert_eq!(done.unfinished, [""; 0]);
        done
    }

    /// Whether Venti has a block of the file with this content, which has no zeros at the ends of its blocks.
    pub fn venti_has(&self, content: &[u8]) -> bool {
        let kind = ventistore::BlockType::DATA;
        content
            .chunks(1024)
            .any(|leaf| self.venti.read(Score::of(kind.truncate(leaf)), kind).is_ok())
    }

    /// Whether a block of it is anywhere on the device.
    pub fn device_has(&self, content: &[u8]) -> bool {
        let mut all = vec![0; self.device.size().unwrap() as usize];
        self.device.read(0, &mut all).unwrap();
        let starts: Vec<&[u8]> = content.chunks(1024).map(|leaf| &leaf[..16]).collect();
        all.chunks(1024).any(|block| starts.contains(&&block[..16]))
    }

    pub fn pins(&self) -> Vec<String> {
        self.fs
            .fetcher()
            .pins()
            .unwrap()
            .into_iter()
            .map(|pin| String::from_utf8(pin.path).unwrap())
            .collect()
    }

    pub fn rename(&self, from: &str, to: &str) {
        let (from_dir, from) = split(from);
        let (to_dir, to) = split(to);
        self.at(from_dir, |a| {
            self.at(to_dir, |b| self.fs.rename((a, from), (b, to), Rename::Replace))
        })
        .unwrap();
    }

    /// Reads a file in pieces as a program would, with room made between them as the daemon would.
    pub fn read_through(&self, path: &str) -> Vec<u8> {
        let mut all = Vec::new();
        self.at(path, |ino| {
            self.fs.opened(ino);
            while let piece @ [_, ..] = &self.fs.read(ino, all.len() as u64, 16 << 10)?[..] {
                all.extend_from_slice(piece);
                self.fs.reclaimer().work_ahead().unwrap();
            }
            self.fs.closed(ino);
            Ok(all)
        })
        .unwrap()
    }

    /// The disk as it is after a commit, mounted with no Venti to be had.
    pub fn offline(&self) -> Rig {
        self.fs.engine().commit().unwrap();
        let venti = MemoryVenti::new();
        venti.set_away(true);
        Rig::on(self.device.image(), venti)
    }

    pub fn used(&self) -> u64 {
        self.fs.engine().reap_and_commit().unwrap();
        self.fs.engine().disk().usage().used
    }
}
