//! A Venti in memory that can go away, forget what was not synced, and see collisions.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use crate::links::{Block, children};
use crate::retention::{HoldChange, Release, Retention, Scrubbed};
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
    cannot_collect: bool,
    forbids_release: bool,
    /// The holds and releases after each change, with the number of syncs until then.
    history: Vec<(u64, Kept)>,
    kept: Kept,
    /// Blocks that a released root reached, and that a collection had to keep.
    spared: HashSet<Key>,
}

#[derive(Clone, Default)]
struct Kept {
    holds: BTreeMap<String, HashSet<Block>>,
    released: HashSet<Score>,
}

impl State {
    /// `tops` and all below them, whether or not they are stored.
    fn reach(&self, tops: impl IntoIterator<Item = Block>) -> HashSet<Key> {
        let mut to_visit: Vec<Block> = tops.into_iter().collect();
        let mut seen = HashSet::new();
        while let Some((score, kind)) = to_visit.pop() {
            if seen.insert((score, kind))
                && let Some(block) = self.blocks.get(&(score, kind.wire()))
            {
                to_visit.extend(children(kind, &block.data));
            }
        }
        seen.into_iter().map(|(score, kind)| (score, kind.wire())).collect()
    }

    fn record_change(&mut self) {
        self.history.push((self.syncs, self.kept.clone()));
    }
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

    /// A Venti with only what the first `syncs` syncs made safe, and with the holds and releases
    /// that were made before the next sync. What has been collected does not come back.
    pub fn as_of(&self, syncs: u64) -> Arc<MemoryVenti> {
        let copy = MemoryVenti::with_hash(self.hash);
        let state = self.state.lock();
        let safe = state.blocks.iter().filter(|(_, b)| b.synced_by.is_some_and(|n| n <= syncs));
        copy.state.lock().blocks = safe
            .map(|(key, b)| (*key, Stored { data: b.data.clone(), synced_by: Some(0) }))
            .collect();
        if let Some((_, kept)) = state.history.iter().rfind(|(at, _)| *at <= syncs) {
            let mut copy = copy.state.lock();
            copy.kept = kept.clone();
            copy.record_change();
        }
        copy
    }

    /// With `false`, makes this a server that cannot collect, like Plan 9's.
    pub fn set_can_collect(&self, can: bool) {
        self.state.lock().cannot_collect = !can;
    }

    /// With `false`, makes this a server that takes holds and no releases, as over plain TCP.
    pub fn set_may_release(&self, may: bool) {
        self.state.lock().forbids_release = !may;
    }

    /// The blocks of each hold, sorted.
    pub fn holds(&self) -> BTreeMap<String, Vec<(Score, BlockType)>> {
        let state = self.state.lock();
        state.kept.holds.iter().map(|(name, held)| (name.clone(), sorted(held))).collect()
    }

    /// The roots that are released and still stored, sorted.
    pub fn released(&self) -> Vec<Score> {
        sorted(&self.state.lock().kept.released)
    }

    /// Removes what only released roots reach, at once, and returns the number of blocks removed.
    ///
    /// A block that no root reaches stays, with all below it, unless `unreferenced` is set. Blocks
    /// that are held or not yet synced always stay, with all below them.
    pub fn collect(&self, unreferenced: bool) -> usize {
        let state = &mut *self.state.lock();
        let released = &state.kept.released;
        let mut unwanted = state.reach(released.iter().map(|&root| (root, BlockType::ROOT)));
        unwanted.extend(&state.spared);
        let stays = |key: &Key, block: &Stored| match key.1 == BlockType::ROOT.wire() {
            true => !released.contains(&key.0),
            false => block.synced_by.is_none() || !(unreferenced || unwanted.contains(key)),
        };
        // The wire does not say whether a pointer block is one of data or of directories.
        let types = |&(score, wire): &Key| {
            let all = (0..=16).filter_map(BlockType::from_number);
            all.filter(move |kind| kind.wire() == wire).map(move |kind| (score, kind))
        };
        let staying = state.blocks.iter().filter(|(key, block)| stays(key, block));
        let held = state.kept.holds.values().flatten().copied();
        let live = state.reach(staying.flat_map(|(key, _)| types(key)).chain(held));
        let before = state.blocks.len();
        state.blocks.retain(|key, _| live.contains(key));
        state.kept.released.retain(|&root| live.contains(&(root, BlockType::ROOT.wire())));
        state.spared = unwanted.intersection(&live).copied().collect();
        before - state.blocks.len()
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

fn sorted<T: Copy + Ord>(set: &HashSet<T>) -> Vec<T> {
    let mut list: Vec<T> = set.iter().copied().collect();
    list.sort();
    list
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

    fn retention(&self) -> Result<Option<&dyn Retention>> {
        self.ping()?;
        Ok(if self.state.lock().cannot_collect { None } else { Some(self) })
    }
}

impl Retention for MemoryVenti {
    fn hold(&self, name: &str, blocks: &[Block], change: HoldChange) -> Result<()> {
        self.ping()?;
        let mut state = self.state.lock();
        let blocks = blocks.iter().copied().filter(|(score, _)| !score.is_zero());
        let synced = |key: &Key| state.blocks.get(key).is_some_and(|b| b.synced_by.is_some());
        // Like the real store, this looks only at the blocks themselves. A collection never leaves
        // a block without what is below it.
        if let Some((score, kind)) = blocks.clone().find(|(s, kind)| !synced(&(*s, kind.wire()))) {
            let kind = kind.number();
            return Err(Error::Refused(format!("no block with score {score} and type {kind}")));
        }
        let holds = &mut state.kept.holds;
        if change == HoldChange::Replace {
            holds.remove(name);
        }
        holds.entry(name.into()).or_default().extend(blocks);
        holds.retain(|_, held| !held.is_empty());
        state.record_change();
        Ok(())
    }

    fn release(&self, roots: &[Score]) -> Result<Release> {
        self.ping()?;
        let state = &mut *self.state.lock();
        if state.forbids_release {
            return Ok(Release::Forbidden("this client may not release roots".into()));
        }
        let stored = |root: &&Score| state.blocks.contains_key(&(**root, BlockType::ROOT.wire()));
        state.kept.released.extend(roots.iter().filter(stored));
        state.record_change();
        Ok(Release::Done { grace: Duration::ZERO, automatic: false })
    }

    fn scrub(&self, arena: u32, _with_remote: bool) -> Result<Option<Scrubbed>> {
        self.ping()?;
        let mut found = Scrubbed { arenas: 1, ..Scrubbed::default() };
        for ((score, _), block) in self.state.lock().blocks.iter().filter(|_| arena == 0) {
            found.bytes += block.data.len() as u64;
            if (self.hash)(&block.data) != *score {
                found.damaged.push(format!("the block {score} is damaged"));
            }
        }
        Ok(Some(found))
    }

    fn store_size(&self) -> Result<u64> {
        self.ping()?;
        Ok(self.state.lock().blocks.values().map(|block| block.data.len() as u64).sum())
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
        state.spared.remove(&(score, kind.wire()));
        if kind == BlockType::ROOT && state.kept.released.remove(&score) {
            state.record_change();
        }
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
