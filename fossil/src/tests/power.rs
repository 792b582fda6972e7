//! Power cuts: every state that one could leave must open with no repair, pass the check, and hold all
//! that was acknowledged. Taking out any one kind of flush must make that fail.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use fastrand::Rng;
use parking_lot::Mutex;
use vacfs::volume::Volume;
use ventistore::device::Device;
use ventistore::testing::{Image, MemoryVenti, TestDevice};
use ventistore::{Score, nowait};

use super::dump::TreeDump;
use super::rig::{self, Rig, noise};
use super::workload::{Model, Workload};
use crate::check;
use crate::disk::Layout;
use crate::fs::Fs;
use crate::live::top;

const STATES_PER_RUN: u64 = 250;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Flush {
    AtOpen,
    /// Too seldom missed for the random states to show; it has a test of its own.
    AfterWipe,
    BeforeSuperblock,
    AfterSuperblock,
    Venti,
}

/// Knows which flush is which, can die before one, and writes to the file system while it commits.
struct FaultyDevice {
    device: Arc<TestDevice>,
    next_flush: Mutex<Flush>,
    left_out: Option<Flush>,
    dying: AtomicBool,
    fs: Mutex<Weak<Fs>>,
}

impl Device for FaultyDevice {
    fn size(&self) -> io::Result<u64> {
        self.device.size()
    }

    fn read(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.device.read(offset, buf)
    }

    fn write(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        // A block may be cached by a call that has the live lock, and that call must not wait.
        let fs = self.fs.lock().upgrade();
        let position = self.device.position() as u64;
        if let Some(fs) = fs.filter(|_| position.is_multiple_of(7) && !nowait::active()) {
            // The labels of the next batch then reach the disk ahead of it. It may have to wait, and fail.
            let _ = nowait::scope(|| {
                let Some(file) = fs.lookup(top::ACTIVE, b"noise")? else { return Ok(()) };
                let written = fs.write(file.ino, position % 3000, &noise(position, 100));
                fs.forget(file.ino, 1);
                written
            });
        }
        let superblock = [0, 1].map(Layout::superblock).contains(&offset);
        *self.next_flush.lock() = match superblock {
            true if parts[0].iter().all(|&byte| byte == 0) => Flush::AfterWipe,
            true => Flush::AfterSuperblock,
            false => Flush::BeforeSuperblock,
        };
        self.device.write(offset, parts)
    }

    fn flush(&self) -> io::Result<()> {
        let which = std::mem::replace(&mut *self.next_flush.lock(), Flush::BeforeSuperblock);
        if which == Flush::AfterSuperblock && self.dying.swap(false, Ordering::SeqCst) {
            return Err(io::Error::other("killed"));
        }
        if self.left_out == Some(which) { Ok(()) } else { self.device.flush() }
    }

    fn reserve(&self, offset: u64, len: u64) -> io::Result<()> {
        self.device.reserve(offset, len)
    }
}

/// How things stood after one step of a workload.
#[derive(Clone)]
struct Moment {
    position: usize,
    active: Arc<TreeDump>,
    past: BTreeMap<String, Arc<TreeDump>>,
    /// The scores that had been printed.
    scores: Vec<(String, Score)>,
    /// Whether all of it had been acknowledged.
    durable: bool,
}

struct History {
    device: Arc<TestDevice>,
    venti: Arc<MemoryVenti>,
    /// The device's position at each sync of the Venti.
    syncs: Arc<Mutex<Vec<usize>>>,
    moments: Vec<Moment>,
}

fn record(seed: u64, left_out: Option<Flush>) -> History {
    // Every other disk is small, and several times its size is appended to the noise.
    let small = seed % 2 == 1;
    let mut rig = Rig::new(if small { 1100 } else { 4000 });
    rig.write("/active/noise", b"x");
    rig.fs.engine().commit().unwrap();
    rig.device = TestDevice::new(rig.device.image());
    rig.venti = MemoryVenti::new();
    let device = rig.device.clone();
    let syncs = Arc::new(Mutex::new(Vec::new()));
    let positions = syncs.clone();
    let watched = device.clone();
    rig.venti.on_sync(move || positions.lock().push(watched.position()));
    let next_flush = Mutex::new(Flush::AtOpen);
    let dying = AtomicBool::new(false);
    let fs = Mutex::default();
    let faulty = Arc::new(FaultyDevice { device: device.clone(), next_flush, left_out, dying, fs });
    let mount = |rig: &mut Rig| {
        *faulty.next_flush.lock() = Flush::AtOpen;
        rig.fs = Arc::new(rig::open(faulty.clone(), &rig.venti, &rig.clock).unwrap());
        *faulty.fs.lock() = Arc::downgrade(&rig.fs);
    };
    mount(&mut rig);

    let mut work = Workload::new(seed, 6000, 10);
    let mut models: BTreeMap<String, Model> = BTreeMap::new();
    let active = Arc::new(rig.dump("/active").unwrap());
    let mut now =
        Moment { position: 0, active, past: BTreeMap::new(), scores: Vec::new(), durable: true };
    let mut moments = vec![now.clone()];
    for _ in 0..120 {
        let choice = work.rng.u8(..if small { 48 } else { 40 });
        let earlier = work.rng.choice(models.keys()).cloned();
        match (choice, earlier) {
            (0..4, _) => rig.fs.sync().unwrap(),
            (4, _) => {
                let path = rig.snap();
                now.past.insert(path.clone(), now.active.clone());
                models.insert(path, work.model.clone());
            }
            (5 | 6, _) => {
                let (path, score) = rig.archive();
                now.past.insert(path.clone(), Arc::new((*now.active).clone().archived()));
                models.insert(path.clone(), work.model.archived());
                now.scores.push((path, score));
            }
            (7, _) => drop(rig.fs.reclaimer().evict(None).unwrap()),
            (8, _) => {
                let doomed: Vec<_> = work
                    .rng
                    .choice(rig.fs.engine().list(top::SNAPSHOT).unwrap())
                    .into_iter()
                    .collect();
                for path in crate::snapshots::drop_snapshots(rig.fs.engine(), &doomed)
                    .unwrap()
                    .into_iter()
                    .map(|path| String::from_utf8(path).unwrap())
                {
                    now.past.remove(&path);
                    models.remove(&path);
                }
            }
            (9 | 10, _) => {
                // Killed with its last superblock written, but not flushed.
                faulty.dying.store(true, Ordering::SeqCst);
                rig.fs.engine().update_state(|_| {});
                assert!(rig.fs.sync().is_err());
                mount(&mut rig);
                work.remounted();
            }
            (11 | 36, Some(path)) if rig.stat("/active/noise").is_ok() => {
                work.restore(&rig, &path, &models[&path])
            }
            (37..40, _) => work.move_between_tiers(&rig),
            (40.., _) if rig.stat("/active/noise").is_ok() => {
                let size = rig.stat("/active/noise").unwrap().size;
                rig.try_write("/active/noise", size, &noise(size, 250_000)).unwrap();
                rig.fs.reclaimer().work_ahead().unwrap();
            }
            _ => work.step(&rig),
        }
        now.position = device.position();
        now.durable = choice < 9;
        now.active = Arc::new(rig.dump("/active").unwrap());
        moments.push(now.clone());
    }
    History { device, venti: rig.venti, syncs, moments }
}

/// `possible` are the moments from the last one acknowledged to the one under way.
fn verify(rig: &Rig, possible: &[Moment], rng: &mut Rng) -> Result<(), String> {
    fn text(error: impl ToString) -> String {
        error.to_string()
    }
    let report = check::check(
        &rig.fs,
        if rng.u8(..8) == 0 { check::CheckDepth::Venti } else { check::CheckDepth::Disk },
    )
    .map_err(text)?;
    if let Some(problem) = report.problems.first() {
        return Err(format!("{problem:?}"));
    }
    let active = rig.dump("/active").map_err(text)?;
    if !possible.iter().any(|moment| *moment.active == active) {
        return Err(
            "/active is not as it was at any moment since the last that was acknowledged".into()
        );
    }
    let listings = crate::snapshots::listings(rig.fs.engine()).map_err(text)?;
    let listed = |path: &String| listings.iter().find(|one| one.path == path.as_bytes());
    let kept: Vec<_> = possible[0]
        .past
        .iter()
        .filter(|(path, _)| possible.iter().all(|m| m.past.contains_key(*path)))
        .collect();
    if let Some((path, _)) = kept.iter().find(|(path, _)| listed(path).is_none()) {
        return Err(format!("{path} is gone"));
    }
    for (path, score) in &possible[0].scores {
        if listed(path).and_then(|one| one.score.clone()) != Some(format!("vac:{score}")) {
            return Err(format!("{path} has lost its score"));
        }
    }
    // An archive that is still queued shows what it will leave out.
    rig.fs.archiver().archive_pending().map_err(text)?;
    match rng.choice(kept) {
        Some((path, dump)) if rig.dump(path).map_err(text)? != **dump => {
            Err(format!("{path} has changed"))
        }
        _ => Ok(()),
    }
}

/// Opens a state, and sometimes works on it and cuts the power again.
fn examine(
    mut image: Image,
    venti: &Arc<MemoryVenti>,
    possible: &[Moment],
    rng: &mut Rng,
) -> Result<(), String> {
    loop {
        let rig = Rig::try_on(image, venti.clone()).map_err(|error| error.to_string())?;
        verify(&rig, possible, rng)?;
        if rng.u8(..4) > 0 {
            return Ok(());
        }
        for round in 0..3 {
            if rig.stat("/active/noise").is_ok() {
                rig.try_write("/active/noise", 0, &noise(round, 2500))
                    .map_err(|error| error.to_string())?;
            }
            rig.fs.engine().update_state(|_| {});
            rig.fs.engine().reap_and_commit().map_err(|error| error.to_string())?;
        }
        image = rig.device.replay().crash_at(rng.usize(..=rig.device.position()), rng);
    }
}

/// Tries `STATES_PER_RUN` states of one workload.
fn run(seed: u64, left_out: Option<Flush>) -> Result<(), String> {
    let History { device, venti, syncs, moments } = record(seed, left_out);
    let mut rng = Rng::with_seed(seed);
    let mut replay = device.replay();
    let mut positions: Vec<usize> =
        (0..STATES_PER_RUN).map(|_| rng.usize(..=device.position())).collect();
    positions.sort_unstable();
    let mut survivor = (0, venti.as_of(0));
    for position in positions {
        let synced = syncs
            .lock()
            .iter()
            .filter(|&&at| at < position && left_out != Some(Flush::Venti))
            .count();
        if survivor.0 != synced {
            survivor = (synced, venti.as_of(synced as u64));
        }
        let first = moments
            .iter()
            .rposition(|moment| moment.durable && moment.position <= position)
            .unwrap();
        let last = moments
            .iter()
            .position(|moment| moment.position > position)
            .unwrap_or(moments.len() - 1);
        let image = replay.crash_at(position, &mut rng);
        examine(image, &survivor.1, &moments[first..=last], &mut rng)
            .map_err(|why| format!("seed {seed}, position {position}: {why}"))?;
    }
    Ok(())
}

#[test]
fn no_power_cut_loses_anything() {
    let first = super::count("FOSSIL_SEED", 0);
    let runs = super::count("FOSSIL_CRASH_STATES", 10_000).div_ceil(STATES_PER_RUN);
    let threads = std::thread::available_parallelism().unwrap().get();
    std::thread::scope(|scope| {
        for thread in 0..threads {
            scope.spawn(move || {
                (first..first + runs)
                    .skip(thread)
                    .step_by(threads)
                    .try_for_each(|seed| run(seed, None))
                    .unwrap()
            });
        }
    });
}

#[test]
fn each_flush_is_missed_when_it_is_left_out() {
    for flush in [Flush::AtOpen, Flush::BeforeSuperblock, Flush::AfterSuperblock, Flush::Venti] {
        assert!(
            (0..40).any(|seed| run(seed, Some(flush)).is_err()),
            "nothing went wrong without {flush:?}"
        );
    }
}

#[test]
fn a_second_cut_cannot_complete_the_superblock_that_the_first_one_tore() {
    let rig = Rig::new(1000);
    let bytes = |image: &Image, offset: u64, len: usize| {
        let mut bytes = vec![0; len];
        image.read(offset, &mut bytes);
        bytes
    };
    let mut images = Vec::new();
    // The snapshot changes a sector that later commits leave as it is.
    for step in 0..3 {
        rig.write("/active/f", &noise(step, 3000));
        if step == 1 {
            drop(rig.snap())
        } else {
            rig.fs.engine().commit().unwrap()
        }
        images.push(rig.device.image());
    }
    let commit = crate::disk::Disk::peek(rig.device.clone(), "").unwrap().1.commit;
    let slot = Layout::superblock(commit);
    let mut torn = images[2].clone();
    let before = Layout::superblock(commit - 1);
    let settled = |at: &u64| bytes(&torn, slot + at, 512) == bytes(&torn, before + at, 512);
    for sector in (0..8192).step_by(512).filter(settled).map(|at| slot + at).collect::<Vec<_>>() {
        torn.write(sector, &bytes(&images[0], sector, 512));
    }

    let heir = Rig::on(torn.clone(), rig.venti.clone());
    assert!(heir.read("/active/f").unwrap() == noise(1, 3000), "nothing was torn");
    heir.write("/active/g", &noise(9, 9000));
    heir.fs.engine().commit().unwrap();
    let mut replay = heir.device.replay();
    let mut rng = Rng::with_seed(1);
    for position in (0..=heir.device.position()).flat_map(|position| [position; 100]) {
        let image = replay.crash_at(position, &mut rng);
        let same = |offset, len| bytes(&image, offset, len) == bytes(&torn, offset, len);
        assert!(!same(slot, 512) || same(65_536, 128 << 10), "labels changed before the wipe");
        assert_eq!(Rig::on(image, rig.venti.clone()).check().problems, []);
    }
}

#[test]
fn a_power_cut_during_the_upgrade_from_format_1_loses_nothing() {
    let bytes = std::fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fossil_v1/main.disk"))
        .unwrap();
    let mut image = Image::zeroed(bytes.len() as u64);
    image.write(0, &bytes);
    let venti = MemoryVenti::new();
    venti.set_away(true);
    let version = |rig: &Rig| crate::disk::Disk::peek(rig.device.clone(), "").unwrap().1.version;
    // What can be read without Venti, in `/active` and in each snapshot.
    let contents = |rig: &Rig| {
        let trees = rig
            .snaps()
            .into_iter()
            .filter(|path| path.starts_with("/snapshot"))
            .chain(["/active".into()]);
        let files = trees.flat_map(|tree| {
            rig.names(&tree).into_iter().map(move |name| format!("{tree}/{name}"))
        });
        let read =
            |path: String| Some((rig.at(&path, |ino| rig.fs.read(ino, 0, 1 << 20)).ok()?, path));
        files.filter_map(read).collect::<Vec<_>>()
    };
    let rig = Rig::on(image, venti.clone());
    let before = contents(&rig);
    assert!(before.len() > 3 && version(&rig) == 1);
    rig.fs.engine().reap_and_commit().unwrap();
    assert_eq!(version(&rig), 2);

    let mut replay = rig.device.replay();
    let mut rng = Rng::with_seed(1);
    let mut versions = std::collections::BTreeSet::new();
    for position in (0..=rig.device.position()).flat_map(|position| [position; 12]) {
        let cut = Rig::on(replay.crash_at(position, &mut rng), venti.clone());
        versions.insert(version(&cut));
        assert!(contents(&cut) == before, "position {position}");
        cut.fs.engine().reap_and_commit().unwrap();
        assert_eq!(
            (check::check(&cut.fs, check::CheckDepth::Disk).unwrap().problems, version(&cut)),
            (Vec::new(), 2)
        );
    }
    assert_eq!(Vec::from_iter(versions), [1, 2]);
}
