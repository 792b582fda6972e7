//! Several disks on one Venti work, forget and crash at random, while it collects. All that each one keeps must read
//! back, and what none keeps must go.

use std::collections::BTreeMap;

use super::dump::TreeDump;
use super::forget::scores;
use super::model::through_vacfs;
use super::rig::{Rig, blank_disk, noise};
use super::workload::{Model, Workload};
use crate::ForgetTarget;

const BLOCKS: u32 = 8000;

struct Machine {
    rig: Rig,
    work: Workload,
    past: BTreeMap<String, (Model, TreeDump)>,
    /// The contents that `/active/noise` has had. The model knows nothing of that file.
    secrets: Vec<Vec<u8>>,
    /// Whether another disk was made from one of its scores, or it from another's.
    shares_roots: bool,
}

impl Machine {
    fn new(rig: Rig, seed: u64) -> Machine {
        Machine {
            rig,
            work: Workload::new(seed, 9000, 25),
            past: BTreeMap::new(),
            secrets: Vec::new(),
            shares_roots: false,
        }
    }

    fn active(&self) -> TreeDump {
        let dump = self.rig.dump("/active").unwrap();
        dump.clone().timeless().assert_is(&self.work.model.dump(), "/active");
        dump
    }

    fn archive(&mut self) {
        let path = self.rig.queue();
        self.past.insert(path, (self.work.model.archived(), self.active().archived()));
    }

    fn verify(&self) {
        self.rig.fs.archiver().archive_pending().unwrap();
        self.active();
        for (path, (_, dump)) in &self.past {
            self.rig.dump(path).unwrap().assert_is(dump, path);
        }
        for (path, score) in scores(&self.rig) {
            // A root that another disk wrote lasts only until that one forgets.
            if !self.shares_roots || Some(score) == self.rig.fs.last() {
                through_vacfs(&self.rig, score, "active", true)
                    .assert_is(&self.past[&path].1, &path);
            }
        }
        self.rig.assert_sound();
    }

    fn purge_secrets(&mut self) {
        let rig = &self.rig;
        let _ = rig.remove("/active/noise");
        rig.forget_path("/active/noise");
        // A queued archive may have sent blocks that no root leads to yet.
        rig.venti.collect(true);
        for secret in self.secrets.drain(..) {
            assert!(!rig.device_has(&secret) && (self.shares_roots || !rig.venti_has(&secret)));
        }
    }

    fn step(&mut self) {
        let Machine { rig, work, past, .. } = self;
        let earlier = work.rng.choice(past.keys()).cloned();
        match (work.rng.u8(..20), earlier) {
            (0 | 1, _) => {
                let taken = (self.rig.snap(), (self.work.model.clone(), self.active()));
                self.past.extend([taken]);
            }
            (2..5, _) => self.archive(),
            (5, _) => rig.fs.archiver().await_step(rig.fs.archiver().steps()).unwrap(),
            (6 | 7, _) => rig.fs.archiver().archive_pending().unwrap(),
            (8 | 9, _) => drop(rig.evict()),
            (10 | 11, Some(path)) => {
                if path.starts_with("/archive") {
                    rig.forget_archives(&[&path]);
                } else {
                    rig.fs.drop_snapshot(path.as_bytes()).unwrap();
                }
                past.remove(&path);
            }
            (12, Some(path)) => {
                let Some(name) = work
                    .rng
                    .choice(past[&path].1.0.keys())
                    .filter(|name| !name.is_empty())
                    .cloned()
                else {
                    return;
                };
                rig.forget_path(&format!("/active{name}"));
                for (model, dump) in past.values_mut() {
                    *model = model.clone().without(&name);
                    *dump = dump.clone().without(&name);
                }
            }
            (13, Some(path)) if rig.stat("/active/noise").is_err() && self.secrets.is_empty() => {
                rig.fs.archiver().archive_pending().unwrap();
                work.restore(rig, &path, &past[&path].0);
            }
            (14, _) => {
                // It is killed.
                rig.fs.engine().commit().unwrap();
                rig.reopen();
                work.remounted();
            }
            (15, _) => {
                rig.clock.advance(86_400);
                rig.fs.forgetter().tend().unwrap();
            }
            (16, _) if work.rng.bool() => {
                self.secrets.push(noise(
                    work.rng.u64(..) ^ rig.fs.engine().state(|state| state.identity.id),
                    80_000,
                ));
                rig.write("/active/noise", self.secrets.last().unwrap());
            }
            (16 | 17, _) if !self.secrets.is_empty() => self.purge_secrets(),
            (18, _) => work.move_between_tiers(rig),
            _ => {}
        }
        for _ in 0..self.work.rng.usize(..12) {
            self.work.step(&self.rig);
        }
    }

    /// A new disk from this one's next archive.
    fn offspring(&mut self, seed: u64) -> Machine {
        self.archive();
        self.rig.fs.archiver().archive_pending().unwrap();
        let mut new =
            Machine::new(self.rig.restored_onto(self.rig.fs.last().unwrap(), 1024, BLOCKS), seed);
        new.work.model = self.work.model.archived();
        new.past = self
            .past
            .clone()
            .into_iter()
            .filter(|(path, _)| path.starts_with("/archive"))
            .collect();
        new.secrets = self.secrets.clone();
        new.shares_roots = true;
        self.shares_roots = true;
        new
    }
}

fn run(seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let first = Rig::new(BLOCKS);
    let venti = first.venti.clone();
    let second = Rig::on(blank_disk(1024, BLOCKS, None), venti.clone());
    // With one seed, the two write the same blocks at first.
    let mut machines = vec![Machine::new(first, seed), Machine::new(second, seed)];
    let mut unmounted = None;
    for round in 0..120 {
        let at = rng.usize(..machines.len());
        match round {
            40 => unmounted = Some(machines[0].offspring(seed + 1000)),
            60 => {
                let new = machines[0].offspring(seed + 2000);
                machines.push(new);
            }
            _ => machines[at].step(),
        }
        if rng.u8(..3) == 0 {
            venti.collect(rng.bool());
        }
    }
    machines.extend(unmounted);
    venti.collect(true);
    for machine in &machines {
        machine.verify();
    }

    // When all is deleted and forgotten, no file is left in the store.
    for machine in &mut machines {
        let Machine { rig, work, .. } = machine;
        work.let_go(rig);
        let _ = rig.remove("/active/noise");
        for path in work.model.dump().0.keys().rev().filter(|path| !path.is_empty()) {
            rig.remove(&format!("/active{path}")).unwrap();
        }
        crate::snapshots::snapclean(rig.fs.engine(), Some(0)).unwrap();
        rig.forget(ForgetTarget::Archives(
            rig.snaps().into_iter().map(String::into_bytes).collect(),
        ));
    }
    venti.collect(true);
    // Each disk still has a witness, and perhaps large attributes on /active.
    let size = ventistore::retention::Retention::store_size(&*venti).unwrap();
    assert!(size < machines.len() as u64 * 9500, "{size} bytes are left");
}

#[test]
fn disks_that_share_a_store_keep_what_they_need_and_no_more() {
    let first = super::count("FOSSIL_SEED", 0);
    for seed in first..first + super::count("FOSSIL_MODEL_RUNS", 20) {
        assert!(std::panic::catch_unwind(|| run(seed)).is_ok(), "repeat with FOSSIL_SEED={seed}");
    }
}
