//! A Venti in memory that can go away, forget what was not synced, and see collisions.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::{BlockType, Error, MAX_BLOCK, ReadDone, Result, Score, Venti, Writer};

type Key = (Score, u8);

struct Stored {
    data: Vec<u8>,
    /// The number of the sync that made the block safe.
    synced_by: Option<u64>,
}

#[derive(Default)]
struct State {
    blocks: HashMap<Key, Stored>,
    away: bool,
    /// The server restarts instead of taking the write with this number.
    restart_at: Option<u64>,
    restarts: u64,
    reads: u64,
    writes: u64,
    syncs: u64,
}

type SyncHook = Box<dyn Fn() + Send>;

/// A Venti that keeps its blocks in memory, and fails when a test tells it to.
pub struct MemoryVenti {
    this: Weak<MemoryVenti>,
    state: Mutex<State>,
    hash: fn(&[u8]) -> Score,
    on_sync: Mutex<Option<SyncHook>>,
}

impl MemoryVenti {
    /// An empty Venti.
    pub fn new() -> Arc<MemoryVenti> {
        MemoryVenti::with_hash(Score::of)
    }

    /// A Venti that scores blocks with `hash`, which may be weak.
    pub fn with_hash(hash: fn(&[u8]) -> Score) -> Arc<MemoryVenti> {
        Arc::new_cyclic(|this| MemoryVenti {
            this: this.clone(),
            state: Mutex::default(),
            hash,
            on_sync: Mutex::default(),
        })
    }

    /// Makes the Venti unreachable, or reachable again.
    pub fn set_away(&self, away: bool) {
        self.state.lock().away = away;
    }

    /// After `writes` more writes, loses all that was not synced and fails the writers under way.
    pub fn restart_after(&self, writes: u64) {
        let mut state = self.state.lock();
        state.restart_at = Some(state.writes + writes);
    }

    /// Calls `hook` at each sync, just before it takes effect.
    pub fn on_sync(&self, hook: impl Fn() + Send + 'static) {
        *self.on_sync.lock() = Some(Box::new(hook));
    }

    /// A Venti with only what the first `syncs` syncs made safe.
    pub fn as_of(&self, syncs: u64) -> Arc<MemoryVenti> {
        let copy = MemoryVenti::with_hash(self.hash);
        let state = self.state.lock();
        let safe = state.blocks.iter().filter(|(_, b)| b.synced_by.is_some_and(|n| n <= syncs));
        copy.state.lock().blocks = safe
            .map(|(key, b)| (*key, Stored { data: b.data.clone(), synced_by: Some(0) }))
            .collect();
        copy
    }

    /// Loses a block.
    pub fn forget(&self, score: Score, kind: BlockType) {
        self.state.lock().blocks.remove(&(score, kind.wire()));
    }

    /// Whether any block contains `bytes`.
    pub fn mentions(&self, bytes: &[u8]) -> bool {
        self.state.lock().blocks.values().any(|b| b.data.windows(bytes.len()).any(|w| w == bytes))
    }

    /// The number of reads so far.
    pub fn reads(&self) -> u64 {
        self.state.lock().reads
    }

    /// The number of writes so far.
    pub fn writes(&self) -> u64 {
        self.state.lock().writes
    }
}

fn away() -> Error {
    Error::Unreachable("the Venti in memory is away".into())
}

impl Venti for MemoryVenti {
    fn read_later(&self, score: Score, kind: BlockType, done: ReadDone) {
        done(self.read(score, kind));
    }

    fn read(&self, score: Score, kind: BlockType) -> Result<Vec<u8>> {
        if score.is_zero() {
            return Ok(Vec::new());
        }
        self.ping()?;
        let mut state = self.state.lock();
        state.reads += 1;
        let block = state.blocks.get(&(score, kind.wire())).map(|block| block.data.clone());
        block.ok_or_else(|| Error::Refused(format!("no block {score} of type {}", kind.number())))
    }

    fn writer(&self) -> Box<dyn Writer> {
        let venti = self.this.clone();
        let restarts = self.state.lock().restarts;
        Box::new(MemoryWriter { venti, restarts, collided: Vec::new() })
    }

    fn ping(&self) -> Result<()> {
        if self.state.lock().away { Err(away()) } else { Ok(()) }
    }

    fn trouble(&self) -> Option<String> {
        self.ping().err().map(|error| error.to_string())
    }
}

struct MemoryWriter {
    venti: Weak<MemoryVenti>,
    restarts: u64,
    collided: Vec<Score>,
}

impl MemoryWriter {
    fn server(&self) -> Result<Arc<MemoryVenti>> {
        let venti = self.venti.upgrade().ok_or_else(away)?;
        let mut state = venti.state.lock();
        if state.restart_at.is_some_and(|at| at <= state.writes) {
            state.restart_at = None;
            state.restarts += 1;
            state.blocks.retain(|_, block| block.synced_by.is_some());
        }
        if state.away || state.restarts != self.restarts {
            return Err(away());
        }
        drop(state);
        Ok(venti)
    }
}

impl Writer for MemoryWriter {
    fn write(&mut self, kind: BlockType, data: &[u8]) -> Result<Score> {
        if data.is_empty() {
            return Ok(Score::ZERO);
        }
        if data.len() > MAX_BLOCK {
            return Err(Error::Invalid(format!("a block of {} bytes is too long", data.len())));
        }
        let venti = self.server()?;
        let score = (venti.hash)(data);
        let mut state = venti.state.lock();
        state.writes += 1;
        let fresh = || Stored { data: data.to_vec(), synced_by: None };
        if state.blocks.entry((score, kind.wire())).or_insert_with(fresh).data != data {
            self.collided.push(score);
        }
        Ok(score)
    }

    fn sync(&mut self) -> Result<()> {
        let venti = self.server()?;
        if let Some(hook) = &*venti.on_sync.lock() {
            hook();
        }
        let mut state = venti.state.lock();
        state.syncs += 1;
        let number = state.syncs;
        for block in state.blocks.values_mut() {
            block.synced_by.get_or_insert(number);
        }
        match std::mem::take(&mut self.collided) {
            collided if collided.is_empty() => Ok(()),
            collided => Err(Error::Collision(collided)),
        }
    }
}
