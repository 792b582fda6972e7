//! A bounded cache in front of a Venti, with read-ahead.
//!
//! However many threads want a block, it is fetched once. Inside [`nowait::scope`] a miss starts the
//! fetch and fails with [`Error::WouldBlock`].

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use crate::lru::ByteLru;
use crate::tree::{Block, Blocks};
use crate::{BlockType, Error, Result, Score, Venti, nowait};

/// Read-ahead stops while this many fetches are under way.
const MAX_FLIGHTS: usize = 2048;

type Key = (Score, BlockType);
type Flight = Arc<OnceLock<Result<Block>>>;

struct State {
    recent: ByteLru<Key, Block>,
    flights: HashMap<Key, Flight>,
}

pub struct Cache {
    venti: Arc<dyn Venti>,
    state: Arc<Mutex<State>>,
}

impl Cache {
    pub fn new(venti: Arc<dyn Venti>, bytes: usize) -> Cache {
        let state = State { recent: ByteLru::new(bytes), flights: HashMap::new() };
        Cache { venti, state: Arc::new(Mutex::new(state)) }
    }

    pub fn venti(&self) -> &Arc<dyn Venti> {
        &self.venti
    }

    fn launch(&self, key: Key, flight: Flight) {
        let state = self.state.clone();
        let done = move |result: Result<Vec<u8>>| {
            let result = result.map(Block::from);
            let mut state = state.lock();
            state.flights.remove(&key);
            if let Ok(block) = &result {
                state.recent.insert(key, block.clone(), block.len());
            }
            drop(state);
            let _ = flight.set(result);
        };
        self.venti.read_later(key.0, key.1, Box::new(done));
    }
}

impl Blocks for Cache {
    fn get(&self, score: Score, kind: BlockType) -> Result<Block> {
        let key = (score, kind);
        let mut state = self.state.lock();
        if let Some(block) = state.recent.get(&key) {
            return Ok(block.clone());
        }
        if nowait::active() {
            drop(state);
            self.prefetch(&[score], kind);
            return Err(Error::WouldBlock(vec![key]));
        }
        let under_way = state.flights.contains_key(&key);
        let flight = state.flights.entry(key).or_default().clone();
        drop(state);
        if !under_way {
            self.launch(key, flight.clone());
        }
        flight.wait().clone()
    }

    fn prefetch(&self, scores: &[Score], kind: BlockType) {
        let mut started = Vec::new();
        let mut state = self.state.lock();
        for key in scores.iter().filter(|score| !score.is_zero()).map(|&score| (score, kind)) {
            if state.flights.len() >= MAX_FLIGHTS {
                break;
            }
            if state.recent.get(&key).is_none() && !state.flights.contains_key(&key) {
                started.push((key, state.flights.entry(key).or_default().clone()));
            }
        }
        drop(state);
        for (key, flight) in started {
            self.launch(key, flight);
        }
    }
}
