//! How often a reader of an archive has to wait for Venti.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::mpsc::sync_channel;

use parking_lot::Mutex;
use ventistore::testing::MemoryVenti;
use ventistore::tree::{Block, Blocks};
use ventistore::{BlockType, Score, Venti, nowait};

use super::Fixture;
use crate::format::Reader;
use crate::host::lookahead::{self, Wanted};

#[derive(Default)]
struct Link {
    requested: HashSet<Score>,
    arrived: HashSet<Score>,
    round_trips: u32,
}

/// A Venti whose answers arrive only when someone waits, and then all at once.
struct FarVenti(Arc<MemoryVenti>, Mutex<Link>);

impl Blocks for FarVenti {
    fn get(&self, score: Score, kind: BlockType) -> ventistore::Result<Block> {
        let link = &mut *self.1.lock();
        if !link.arrived.contains(&score) {
            link.requested.insert(score);
            nowait::may_wait()?;
            link.round_trips += 1;
            link.arrived.extend(link.requested.drain());
        }
        Ok(self.0.read(score, kind)?.into())
    }

    fn prefetch(&self, scores: &[Score], _: BlockType) {
        self.1.lock().requested.extend(scores);
    }
}

#[test]
fn the_look_ahead_reads_many_deep_directories_in_each_round_trip() {
    let fixture = Fixture::new();
    for branch in 0..40 {
        fixture.put(&format!("tree/{branch}/a/b/c/d/file"), format!("content {branch}"));
    }
    let (score, _) = fixture.vac(fixture.job("tree"));
    let content = Score::of(b"content 39");
    for (wanted, has_content) in [(Wanted::Directories, false), (Wanted::All, true)] {
        let far = Arc::new(FarVenti(fixture.venti.clone(), Mutex::default()));
        let (progress, steps) = sync_channel(1000);
        let top = fixture.find(score, "tree").1;
        lookahead::walk(&Reader::new(far.clone(), 1 << 20), top, wanted, progress);
        assert_eq!(steps.try_iter().count(), 4 + 40 * 5, "every directory was read");
        let link = far.1.lock();
        assert!(link.round_trips <= 20, "{} round trips", link.round_trips);
        assert_eq!(
            link.arrived.contains(&content) || link.requested.contains(&content),
            has_content
        );
    }
}
