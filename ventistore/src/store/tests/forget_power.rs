//! Power cuts after every write of a release and a collection. Each is followed by a recovery of the
//! store, and by one from its remote alone.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use parking_lot::Mutex;
use tempfile::TempDir;

use super::disk::{Disk, Image};
use super::trees::{Tree, leaf};
use super::{Inspector, Prefer, Scope, Settings, Store, Tuning, settings};
use crate::store::collect::Safeguard;
use crate::store::remote::attach::attach;
use crate::store::settings::Origin;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Setup {
    Local,
    Remote,
    /// Most arenas are only in the remote, which is encrypted.
    Evicted,
}

type Objects = BTreeMap<PathBuf, Vec<u8>>;

/// Reads a remote that may be changing. Pieces come before arenas, as they are deleted only once their
/// arena is there.
fn objects(top: &Path) -> Objects {
    let list = |dir: PathBuf| std::fs::read_dir(dir).into_iter().flatten().flatten();
    let read =
        |path: PathBuf| Some((path.strip_prefix(top).ok()?.into(), std::fs::read(&path).ok()?));
    let in_dir = |dir: PathBuf| list(dir).map(|entry| entry.path()).filter_map(read);
    let mut all: Objects = list(top.join("tails")).flat_map(|dir| in_dir(dir.path())).collect();
    all.extend(in_dir(top.join("arenas")));
    all.extend(read(top.join("store")));
    all
}

/// Flushes cost nothing in memory, and there are thousands.
fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

struct Running(Arc<Store>);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.close();
    }
}

struct Trial {
    setup: Setup,
    scratch: TempDir,
    kept: Tree,
    held: Tree,
    doomed: Tree,
}

impl Trial {
    fn new(setup: Setup) -> Trial {
        let scratch = scratch();
        std::fs::write(scratch.path().join("key"), "ab".repeat(32)).unwrap();
        let kept = Tree::of("kept", (0..240).step_by(5).chain(300..320));
        Trial {
            setup,
            scratch,
            kept,
            held: Tree::of("held", 100..110),
            doomed: Tree::of("doomed", 0..240),
        }
    }

    fn remote(&self) -> PathBuf {
        self.scratch.path().join("remote")
    }

    fn set_remote(&self, objects: &Objects) -> Result<()> {
        let _ = std::fs::remove_dir_all(self.remote());
        for (name, bytes) in objects {
            let path = self.remote().join(name);
            std::fs::create_dir_all(path.parent().unwrap())?;
            std::fs::write(path, bytes)?;
        }
        Ok(())
    }

    /// Opens the store on `disk`. If there is none, it is made, or brought back from the remote.
    fn start(&self, disk: &Disk) -> Result<Running> {
        let found = Settings::load(&disk.dirs())?;
        let mut settings = found.clone().unwrap_or_else(settings);
        if found.is_none() && self.setup != Setup::Local {
            settings.remote = Some(format!("file://{}", self.remote().display()));
            if self.setup == Setup::Evicted {
                settings.key_file = Some(self.scratch.path().join("key"));
                settings.local_size = Some(450_000);
            }
            attach(&disk.dirs(), &mut settings, Origin::New, None)?;
        }
        let tuning = Tuning { checkpoint_blocks: 100, ..Tuning::default() };
        let store = Arc::new(Store::open(disk.dirs(), settings, tuning)?);
        store.start()?;
        Ok(Running(store))
    }

    /// Checks a recovered store, finishes the job, and checks it again.
    fn verify(&self, disk: &Disk, surely_released: bool) -> Result<()> {
        let running = self.start(disk)?;
        let store = &running.0;
        let kept = [&self.kept.0[..], self.held.body()];
        kept.iter().try_for_each(|blocks| store.expect_all(blocks))?;
        store.expect_no_holes(&self.doomed)?;
        if !surely_released {
            store.release(&store.owner().principal, &[self.doomed.root(), self.held.root()])?;
        }
        store.collect_now()?;
        kept.iter().try_for_each(|blocks| store.expect_all(blocks))?;
        store.expect_gone(&self.doomed, &kept)?;
        let inspector = Inspector::in_dirs(disk.dirs(), Scope::WithRemote)?;
        let report = inspector.check(Prefer::Local, |_| ())?;
        ensure!(report.problems.is_empty(), "{report:?}");
        for secret in [leaf(1), leaf(239)] {
            let secret = &secret[..16];
            ensure!(!disk.image().mentions(secret), "a removed block is still on the disk");
            let mentions = |object: &Vec<u8>| object.windows(16).any(|window| window == secret);
            ensure!(!objects(&self.remote()).values().any(mentions), "it is still in the remote");
        }
        Ok(())
    }

    /// Each state of the disk and the remote, and whether the release had been acknowledged.
    fn record(&self, without: Option<Safeguard>) -> Result<Vec<(Image, Objects, bool)>> {
        let disk = Disk::default();
        let running = self.start(&disk)?;
        let store = &running.0;
        if let Some(safeguard) = without {
            store.collector.without.set(safeguard).unwrap();
        }
        [&self.doomed, &self.held, &self.kept]
            .into_iter()
            .try_for_each(|tree| store.archive(tree))?;
        store.hold_only(&[self.held.top()])?;
        if self.setup != Setup::Local {
            store.sync_remote()?;
        }
        let moments = Arc::new(Mutex::new(Vec::new()));
        let released = Arc::new(AtomicBool::new(false));
        let remote = self.remote();
        let seen = moments.clone();
        let is_released = released.clone();
        disk.0.lock().watcher = Some(Box::new(move |image| {
            seen.lock().push((image.clone(), objects(&remote), is_released.load(SeqCst)));
        }));
        store.release(&store.owner().principal, &[self.doomed.root(), self.held.root()])?;
        released.store(true, SeqCst);
        let outcome = store.collect_now();
        drop(running);
        ensure!(without.is_some() || outcome?.arenas >= 2);
        Ok(std::mem::take(&mut *moments.lock()))
    }

    fn run(&self, without: Option<Safeguard>, seed: u64) -> Result<usize> {
        let mut rng = Rng::with_seed(seed);
        let moments = self.record(without)?;
        let mut last_objects = &Objects::new();
        for (number, (image, objects, released)) in moments.iter().enumerate() {
            let at = |what| format!("{:?}, seed {seed}, {what} at step {number}", self.setup);
            self.set_remote(objects)?;
            let disk = Disk::with(image.after_power_cut(&mut rng));
            self.verify(&disk, *released).with_context(|| at("power cut"))?;
            if objects != last_objects {
                self.set_remote(objects)?;
                self.verify(&Disk::default(), false).with_context(|| at("machine lost"))?;
            }
            last_objects = objects;
        }
        Ok(moments.len())
    }
}

/// `$FOSSIL_FORGET_ROUNDS` sets how often each step is cut, each time in another way.
fn cut_everywhere(setup: Setup) {
    let rounds = std::env::var("FOSSIL_FORGET_ROUNDS").map_or(1, |n| n.parse().unwrap());
    for seed in 0..rounds {
        let steps = Trial::new(setup).run(None, seed).unwrap();
        println!("{setup:?}: {steps} steps");
    }
}

#[test]
fn a_local_store_survives_every_cut() {
    cut_everywhere(Setup::Local);
}

#[test]
fn a_store_and_its_remote_each_survive_every_cut() {
    cut_everywhere(Setup::Remote);
}

#[test]
fn an_evicted_encrypted_store_survives_every_cut() {
    cut_everywhere(Setup::Evicted);
}

#[test]
fn copies_must_be_synced_and_uploaded_first() {
    for (safeguard, setup) in [
        (Safeguard::SyncBeforeErasing, Setup::Local),
        (Safeguard::UploadBeforeErasing, Setup::Remote),
    ] {
        let caught = (0..20).find_map(|seed| Trial::new(setup).run(Some(safeguard), seed).err());
        println!("without {safeguard:?}: {:#}", caught.expect("the loss is noticed"));
    }
}
