//! `vac` and `unvac` over a Venti in memory, which can fail and collide.

mod days;
mod hostile;
mod round_trips;
mod storing;

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use ventistore::Score;
use ventistore::testing::MemoryVenti;

use super::{Observer, export, import};
use crate::error::Result;
use crate::format::{Archive, DirContext, Item, Reader};
use crate::text::escape;

#[derive(Default)]
struct Recorder {
    said: Mutex<String>,
    failures: AtomicU64,
}

impl Observer for Recorder {
    fn fail(&self, path: &[u8], cause: &dyn Display) {
        self.failures.fetch_add(1, Relaxed);
        self.warn(&format_args!("{}: {cause}", escape(path)));
    }

    fn warn(&self, text: &dyn Display) {
        self.said.lock().push_str(&format!("{text}\n"));
    }
}

struct Fixture {
    venti: Arc<MemoryVenti>,
    scratch: tempfile::TempDir,
    report: Recorder,
}

impl Fixture {
    fn new() -> Fixture {
        Fixture::over(MemoryVenti::new())
    }

    fn over(venti: Arc<MemoryVenti>) -> Fixture {
        Fixture { venti, scratch: tempfile::tempdir().unwrap(), report: Recorder::default() }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    fn put(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), content).unwrap();
    }

    fn get(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    fn job(&self, name: &str) -> import::Import {
        import::Import::new(vec![self.path(name)])
    }

    fn vac(&self, job: import::Import) -> (Score, import::Stats) {
        job.run(self.venti.clone(), None, &self.report).unwrap()
    }

    fn unvac(&self, score: Score, into: &str) -> Result<()> {
        self.extract_job(export::Export::new(score), into)
    }

    fn unvac_diff(&self, score: Score, into: &str) -> Result<()> {
        let target = export::Target { dir: self.path(into), diff: true, times: true };
        export::Export::new(score).extract(self.venti.clone(), &target, &self.report)
    }

    fn extract_job(&self, job: export::Export, into: &str) -> Result<()> {
        let target = export::Target { dir: self.path(into), diff: false, times: true };
        job.extract(self.venti.clone(), &target, &self.report)
    }

    fn find(&self, score: Score, path: &str) -> (Item, DirContext) {
        let reader = Reader::cached(self.venti.clone(), 1 << 20);
        reader.walk(&Archive::open(reader.blocks(), score).unwrap().top, path.as_bytes()).unwrap()
    }

    #[track_caller]
    fn failed(&self, times: u64, saying: &str) {
        let said = self.report.said.lock();
        assert!(self.report.failures.load(Relaxed) == times && said.contains(saying), "{said}");
    }
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
