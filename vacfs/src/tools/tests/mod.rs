//! `vac` and `unvac` over a Venti in memory, which can fail and collide.

mod hostile;
mod storing;

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use ventistore::Score;
use ventistore::testing::MemoryVenti;

use super::report::Report;
use super::{unvac, vac};
use crate::error::Result;
use crate::format::{Archive, DirContext, Item};

struct Bench {
    venti: Arc<MemoryVenti>,
    scratch: tempfile::TempDir,
    said: Arc<Mutex<String>>,
    report: Report,
}

impl Bench {
    fn new() -> Bench {
        Bench::over(MemoryVenti::new())
    }

    fn over(venti: Arc<MemoryVenti>) -> Bench {
        let said = Arc::new(Mutex::new(String::new()));
        let sink = said.clone();
        let report = Report::to(move |line| sink.lock().extend([line, "\n"]));
        Bench { venti, scratch: tempfile::tempdir().unwrap(), said, report }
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

    fn job(&self, name: &str) -> vac::Job {
        vac::Job::new(vec![self.path(name)])
    }

    fn vac(&self, job: vac::Job) -> (Score, vac::Stats) {
        job.run(self.venti.clone(), None, &self.report).unwrap()
    }

    fn unvac(&self, score: Score, into: &str, diff: bool) -> Result<()> {
        let target = unvac::Target { dir: self.path(into), diff, times: true };
        unvac::Job { score, paths: Vec::new() }.extract(self.venti.clone(), &target, &self.report)
    }

    fn find(&self, score: Score, path: &str) -> (Item, DirContext) {
        let reader = super::reader(self.venti.clone(), 1 << 20);
        reader.walk(&Archive::open(reader.blocks(), score).unwrap().top, path.as_bytes()).unwrap()
    }

    #[track_caller]
    fn failed(&self, times: u64, saying: &str) {
        let said = self.said.lock();
        assert!(self.report.failures() == times && said.contains(saying), "{said}");
    }
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[test]
fn the_command_definitions_are_sound() {
    super::commands().into_iter().for_each(clap::Command::debug_assert);
}
