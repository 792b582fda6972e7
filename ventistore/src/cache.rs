//! A bounded cache in front of a Venti, with read-ahead.
//!
//! However many threads want a block, it is fetched once. Inside [`nowait::scope`] a miss starts the
//! fetch and fails with [`Error::WouldBlock`].

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use crate::lru::ByteLru;
use crate::tree::{Block, Blocks};
use crate::{BlockType, Error, Result, Score, Venti, interrupt, nowait};

/// Read-ahead stops while this many fetches are under way.
const MAX_FETCHES: usize = 2048;

type Key = (Score, BlockType);
type Fetch = Arc<Outcome>;

/// The result of a fetch, once it is there.
#[derive(Default)]
struct Outcome {
    result: Mutex<Option<Result<Block>>>,
    ready: Condvar,
}

impl Outcome {
    fn set(&self, result: Result<Block>) {
        *self.result.lock() = Some(result);
        self.ready.notify_all();
    }

    fn wait(&self) -> Result<Block> {
        let mut result = self.result.lock();
        loop {
            if let Some(result) = &*result {
                return result.clone();
            }
            if self.ready.wait_for(&mut result, interrupt::POLL).timed_out() {
                parking_lot::MutexGuard::unlocked(&mut result, interrupt::check)?;
            }
        }
    }
}

struct State {
    blocks: ByteLru<Key, Block>,
    fetches: HashMap<Key, Fetch>,
}

/// The blocks of a Venti that were used most recently. They are read through [`Blocks`].
pub struct Cache {
    venti: Arc<dyn Venti>,
    state: Arc<Mutex<State>>,
}

impl Cache {
    /// An empty cache that keeps at most `bytes` of the blocks of `venti`.
    pub fn new(venti: Arc<dyn Venti>, bytes: usize) -> Cache {
        let state = State { blocks: ByteLru::new(bytes), fetches: HashMap::new() };
        Cache { venti, state: Arc::new(Mutex::new(state)) }
    }

    /// The Venti behind the cache.
    pub fn venti(&self) -> &Arc<dyn Venti> {
        &self.venti
    }

    fn start_fetch(&self, key: Key, fetch: Fetch) {
        let state = self.state.clone();
        let done = move |result: Result<Vec<u8>>| {
            let result = result.map(Block::from);
            let mut state = state.lock();
            state.fetches.remove(&key);
            if let Ok(block) = &result {
                state.blocks.insert(key, block.clone(), block.len());
            }
            drop(state);
            fetch.set(result);
        };
        self.venti.read_later(key.0, key.1, Box::new(done));
    }
}

impl Blocks for Cache {
    fn get(&self, score: Score, kind: BlockType) -> Result<Block> {
        let key = (score, kind);
        let mut state = self.state.lock();
        if let Some(block) = state.blocks.get(&key) {
            return Ok(block.clone());
        }
        if nowait::active() {
            drop(state);
            self.prefetch(&[score], kind);
            return Err(Error::WouldBlock(vec![key]));
        }
        let under_way = state.fetches.contains_key(&key);
        let fetch = state.fetches.entry(key).or_default().clone();
        drop(state);
        if !under_way {
            self.start_fetch(key, fetch.clone());
        }
        fetch.wait()
    }

    fn prefetch(&self, scores: &[Score], kind: BlockType) {
        let mut started = Vec::new();
        let mut state = self.state.lock();
        for key in scores.iter().filter(|score| !score.is_zero()).map(|&score| (score, kind)) {
            if state.fetches.len() >= MAX_FETCHES {
                break;
            }
            if state.blocks.get(&key).is_none() && !state.fetches.contains_key(&key) {
                started.push((key, state.fetches.entry(key).or_default().clone()));
            }
        }
        drop(state);
        for (key, fetch) in started {
            self.start_fetch(key, fetch);
        }
    }
}
