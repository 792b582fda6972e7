//! Power cuts and kills at every write of seeded workloads, and again during and after recovery.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, ensure};
use fastrand::Rng;
use parking_lot::Mutex;

use super::disk::{Disk, Image};
use super::{Inspector, Scope, Settings, Store, arena, block, check, open, settings};

/// The steps of a workload, and the crash states that are tried, at each depth of crashing.
const STEPS: [usize; 3] = [30, 8, 0];
const STATES: [usize; 3] = [40, 6, 0];

/// What the store has promised so far.
#[derive(Clone, Default)]
struct Promises {
    /// The number and length of each block, in the order in which they were written.
    written: Vec<(u64, usize)>,
    /// How many of those a sync has covered.
    synced: usize,
    /// Blocks that a recovery has dropped. If they came back, a parent could outlive its child.
    dropped: Vec<(u64, usize)>,
    /// How far the index was saved.
    indexed: arena::Position,
    created: bool,
}

#[derive(Default)]
struct Trial {
    flush_to_ignore: Option<String>,
    flushes_seen: BTreeSet<String>,
    power_cuts: u64,
}

/// A state, what was promised by then, and whether the power was cut.
type Crash = (Image, Promises, bool);

impl Trial {
    fn run(
        &mut self,
        (image, promises, cut): Crash,
        depth: usize,
        rng: &mut Rng,
    ) -> anyhow::Result<()> {
        let disk = Disk::with(image);
        let promises = Arc::new(Mutex::new(promises));
        let moments = Arc::new(Mutex::new(Vec::new()));
        self.power_cuts += u64::from(cut);
        disk.0.lock().flush_to_ignore = self.flush_to_ignore.clone();
        if STATES[depth] > 0 {
            let moments = moments.clone();
            let promises = promises.clone();
            let note =
                move |image: &Image| moments.lock().push((image.clone(), promises.lock().clone()));
            disk.0.lock().watcher = Some(Box::new(note));
        }

        let before = promises.lock().clone();
        let (store, after) = recover(&disk, before, cut)?;
        *promises.lock() = after;
        // With records of one length, a new record can end exactly where a dropped one starts, and
        // so bring it back.
        let only_len = Some(700).filter(|_| rng.clone().bool() || depth > 0);
        (0..STEPS[depth]).try_for_each(|_| step(&store, &promises, only_len, rng))?;
        self.flushes_seen.append(&mut disk.0.lock().flushes_seen);

        let mut moments = std::mem::take(&mut *moments.lock());
        moments.push((disk.image(), promises.lock().clone()));
        for _ in 0..STATES[depth] {
            let (image, promises) = moments[rng.usize(..moments.len())].clone();
            let cut = rng.u8(..4) > 0;
            let image = if cut { image.after_power_cut(rng) } else { image };
            self.run((image, promises, cut), depth + 1, rng)?;
        }
        Ok(())
    }

    fn until(&mut self, power_cuts: u64) -> anyhow::Result<()> {
        for seed in 0.. {
            self.run(Crash::default(), 0, &mut Rng::with_seed(seed))
                .with_context(|| format!("seed {seed}"))?;
            if self.power_cuts >= power_cuts {
                break;
            }
        }
        Ok(())
    }
}

fn recover(disk: &Disk, mut promises: Promises, cut: bool) -> anyhow::Result<(Store, Promises)> {
    if promises.created {
        ensure!(Settings::load(&disk.dirs())? == Some(settings()), "the settings are lost");
        let indexed = Inspector::in_dirs(disk.dirs(), Scope::Local)?.indexed();
        ensure!(indexed >= promises.indexed, "a part of the index is lost");
        let report = check(disk)?;
        ensure!(report.problems.is_empty(), "before recovery: {report:?}");
    }
    disk.0.lock().opening = true;
    let store = open(disk)?;
    disk.0.lock().opening = false;
    let report = check(disk)?;
    ensure!(report.problems.is_empty(), "after recovery: {report:?}");

    let has = |&(number, len): &(u64, usize)| store.has(&block(number, len));
    let present = promises.written.iter().map(has).collect::<Result<Vec<bool>, _>>()?;
    let kept = present.iter().take_while(|&&present| present).count();
    ensure!(kept >= promises.synced, "synced block {kept} is lost");
    ensure!(!present[kept..].contains(&true), "a block outlived one written before it");
    ensure!(
        report.blocks == kept as u64 && store.index.totals().0 == kept as u64,
        "a block is leaked"
    );
    for dropped in &promises.dropped {
        ensure!(!has(dropped)?, "a dropped block is back");
    }
    promises.dropped.extend(promises.written.drain(kept..));
    // What a power cut leaves is on the disk. What a kill leaves may not be.
    promises.synced = if cut { kept } else { promises.synced };
    promises.created = true;
    Ok((store, promises))
}

fn step(
    store: &Store,
    promises: &Mutex<Promises>,
    only_len: Option<usize>,
    rng: &mut Rng,
) -> anyhow::Result<()> {
    let indexed = store.index.covered();
    match rng.u8(..20) {
        0..10 => {
            for _ in 0..only_len.map_or(rng.usize(1..4), |_| 1) {
                let len =
                    only_len.unwrap_or(if rng.u8(..30) == 0 { 40_000 } else { rng.usize(8..1500) });
                let number = rng.u64(..1 << 60) * 3 + only_len.map_or(rng.u64(..3), |_| 1);
                promises.lock().written.push((number, len));
                store.put(&block(number, len))?;
            }
            store.append()?;
        }
        10..14 => {
            let old = rng.choice(promises.lock().written.clone());
            old.map_or(Ok(()), |(number, len)| store.put(&block(number, len)))?;
            store.sync()?;
            let mut promises = promises.lock();
            promises.synced = promises.written.len();
        }
        14..16 => store.seal()?,
        16..18 => store.checkpoint()?,
        _ => store.merge()?,
    }
    if store.index.covered() > indexed {
        promises.lock().indexed = store.index.covered();
    }
    Ok(())
}

/// `$FOSSIL_CRASH_STATES` sets the number of power cuts.
#[test]
fn every_crash_state_recovers() {
    let mut trial = Trial::default();
    trial
        .until(std::env::var("FOSSIL_CRASH_STATES").map_or(10_000, |n| n.parse().unwrap()))
        .unwrap();
    println!("{} power cuts", trial.power_cuts);
}

#[test]
fn every_flush_is_needed() {
    let mut baseline = Trial::default();
    baseline.until(2000).unwrap();
    let known = [
        "arena after a cut",
        "arena with its seal",
        "arena with new records",
        "mark.new",
        "names in arenas",
        "names in arenas at the start",
        "names in index",
        "names in index at the start",
        "names in top at the start",
        "run",
        "settings.new",
    ];
    assert_eq!(Vec::from_iter(&baseline.flushes_seen), known);
    for flush in baseline.flushes_seen {
        let mut trial = Trial { flush_to_ignore: Some(flush.clone()), ..Trial::default() };
        let caught = trial.until(200_000).expect_err(&flush);
        println!("without the flush of {flush}, after {} cuts: {caught:#}", trial.power_cuts);
    }
}
