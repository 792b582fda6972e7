//! Years of daily use on the test clock, with data that grows to five times the disk, outages, restores and crashes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use ventistore::testing::TestDevice;

use super::rig::{Rig, noise};
use crate::clock::Clock;

const HOUR: i64 = 3600;
const WEEK: i64 = 7 * 24 * HOUR;
const FILE: usize = 20_000;

/// The seed of each file's content, by the file's number.
type Files = Arc<BTreeMap<u64, u64>>;

struct Promise {
    files: Files,
    /// When it may go. A manual snapshot and an archive never may.
    until: i64,
}

struct Simulation {
    rig: Rig,
    rng: Rng,
    files: Files,
    promised: BTreeMap<String, Promise>,
    next_file: u64,
    venti_away: bool,
}

fn name(file: u64) -> String {
    format!("d{}/f{file}", file / 50)
}

impl Simulation {
    fn write(&mut self, file: u64) {
        let seed = self.rng.u64(..);
        self.rig.write(&format!("/active/{}", name(file)), &noise(seed, FILE));
        Arc::make_mut(&mut self.files).insert(file, seed);
    }

    /// One of the files that are being worked on, which are the newest.
    fn recent(&mut self) -> u64 {
        self.rng.u64(self.next_file.saturating_sub(10)..self.next_file)
    }

    /// Lets time pass, and does what the daemon's threads would.
    fn pass(&mut self, secs: i64) {
        let rig = &self.rig;
        rig.clock.advance(secs);
        rig.fs.tick(&|| {}).unwrap();
        assert!(rig.fs.reclaimer().work_ahead().is_ok() || self.venti_away);
        assert!(rig.fs.archiver().archive_pending().is_ok() || self.venti_away);
    }

    /// Notes the snapshots and archives that have appeared, all of which hold the files as they are now.
    fn note_promises(&mut self) {
        for listing in crate::snapshots::listings(self.rig.fs.engine()).unwrap() {
            let until =
                if listing.automatic && !listing.archive { listing.time + WEEK } else { i64::MAX };
            self.promised
                .entry(String::from_utf8(listing.path).unwrap())
                .or_insert(Promise { files: self.files.clone(), until });
        }
    }

    /// A day's work. Returns the time that the file system took for it.
    fn day(&mut self, new_files: u64) -> Duration {
        let mut took = Duration::ZERO;
        for hour in 0..4 {
            let start = Instant::now();
            for _ in 0..if hour == 0 { new_files } else { 0 } {
                if self.next_file.is_multiple_of(50) {
                    self.rig.mkdir(&format!("/active/d{}", self.next_file / 50));
                }
                self.write(self.next_file);
                self.next_file += 1;
            }
            let edited = self.recent();
            self.write(edited);
            let read = if self.venti_away { self.recent() } else { self.rng.u64(..self.next_file) };
            assert!(
                self.rig.read(&format!("/active/{}", name(read))).unwrap()
                    == noise(self.files[&read], FILE)
            );
            self.pass(if hour == 3 { 21 * HOUR } else { HOUR });
            took += start.elapsed();
            self.note_promises();
        }
        took
    }

    fn restore(&mut self) {
        let file = self.recent();
        let now = self.rig.clock.now().secs;
        let usable = self
            .promised
            .iter()
            .filter(|(_, promise)| promise.until > now && promise.files.contains_key(&file));
        let Some((path, promise)) = self.rng.choice(usable.collect::<Vec<_>>()) else { return };
        let seed = promise.files[&file];
        self.rig.fs.restore(format!("{path}/{}", name(file)).as_bytes(), None, true).unwrap();
        self.note_promises();
        Arc::make_mut(&mut self.files).insert(file, seed);
    }

    /// Cuts the power while a scratch file is being written.
    fn crash(&mut self) {
        self.rig.fs.engine().commit().unwrap();
        let start = self.rig.device.position();
        // The last one may have been evicted, and Venti may be away.
        let _ = self.rig.remove("/active/scratch");
        self.rig.write("/active/scratch", &noise(1, 5000));
        self.rig.fs.engine().commit().unwrap();
        let position = self.rng.usize(start..=self.rig.device.position());
        self.rig.device =
            TestDevice::new(self.rig.device.replay().crash_at(position, &mut self.rng));
        self.rig.reopen();
    }

    fn verify(&mut self, samples: usize) {
        let now = self.rig.clock.now().secs;
        let listed = self.rig.snaps();
        self.promised.retain(|path, promise| {
            assert!(promise.until <= now || listed.contains(path), "{path} is missing");
            listed.contains(path)
        });
        for _ in 0..samples {
            let (path, promise) = self.rng.choice(&self.promised).unwrap();
            let (&file, &seed) = self.rng.choice(&*promise.files).unwrap();
            assert!(
                self.rig.read(&format!("{path}/{}", name(file))).unwrap() == noise(seed, FILE),
                "{path}"
            );
        }
    }
}

/// With `FOSSIL_SIMULATED_DAYS=1096` and `--nocapture`, it prints what a day's work took in each sixth of three years.
#[test]
fn no_promised_snapshot_is_lost_and_a_days_work_stays_level() {
    let days = super::count("FOSSIL_SIMULATED_DAYS", 150);
    let seed = super::count("FOSSIL_SEED", 0);
    // The disk must have room for a week without Venti, and for what the snapshots of a week alone hold.
    let blocks = 4000 + days as u32 * 8;
    let new_files = (5 * u64::from(blocks) * 1024).div_ceil(FILE as u64 * days);
    let mut simulation = Simulation {
        rig: Rig::new(blocks),
        rng: Rng::with_seed(seed),
        files: Files::default(),
        promised: BTreeMap::new(),
        next_file: 0,
        venti_away: false,
    };
    simulation.rig.clock.advance(9 * HOUR);
    let mut sixths = [(0, Duration::ZERO); 6];
    for day in 0..days {
        simulation.venti_away = day % 60 >= 53;
        simulation.rig.venti.set_away(simulation.venti_away);
        let cost =
            |rig: &Rig| rig.device.position() as u64 + rig.venti.reads() + rig.venti.writes();
        let before = cost(&simulation.rig);
        let took = simulation.day(if simulation.venti_away { 0 } else { new_files * 60 / 53 + 1 });
        let sixth = &mut sixths[(day * 6 / days) as usize];
        *sixth = (sixth.0 + cost(&simulation.rig) - before, sixth.1 + took);
        match simulation.rng.u8(..20) {
            0 => {
                simulation.rig.snap();
                simulation.note_promises();
            }
            1 | 2 if !simulation.venti_away => simulation.restore(),
            3 | 4 => simulation.crash(),
            _ => {}
        }
        simulation.verify(if simulation.venti_away { 0 } else { 2 });
    }
    simulation.rig.venti.set_away(false);
    simulation.verify(500);
    simulation.rig.assert_sound();
    assert!(simulation.next_file * FILE as u64 >= 5 * u64::from(blocks) * 1024);
    assert_eq!(simulation.rig.fs.status(None).snapshots_dropped.count, 0);
    for (operations, took) in sixths {
        println!("{} operations and {:.1?} a day", operations * 6 / days, took * 6 / days as u32);
    }
    // The disk is still filling in the first two.
    assert!(
        sixths[5].0 < sixths[2].0 * 3 / 2,
        "the disk and Venti had ever more to do: {sixths:?}"
    );
}
