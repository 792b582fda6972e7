//! Blocks on their way to the log.
//!
//! They are gathered in groups. Any thread packs a full group, which means compressing it into a
//! record. The records are then appended to the log in the order of their groups.
//!
//! Blocks that point to others are gathered apart from data, so that a collection can follow the
//! pointers without reading data. Their group always follows the data that came before its blocks.
//!
//! A block can be read from here until the index has it. If the log refuses a record, its group and
//! all later ones stay here. New blocks are refused until that record has been appended.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use super::record::{Group, Key, PackedRecord};
use crate::{Error, Result};

/// Once this many groups are queued, a writer helps to pack and append them, or waits, before it
/// adds a block.
const MAX_QUEUED: usize = 48;

/// Stands for the number of the open group of blocks with links, which is not known until it closes.
const OPEN_LINKS: u64 = u64::MAX;

enum Stage {
    Waiting,
    InProgress,
    Packed(PackedRecord),
}

#[derive(Default)]
struct State {
    open: Group,
    open_links: Group,
    queue: VecDeque<(Arc<Group>, Stage)>,
    /// The number of the group at the front of the queue.
    first: u64,
    /// The number of the group that holds each block.
    pending: HashMap<Key, u64>,
    failure: Option<Error>,
    stopping: bool,
}

impl State {
    fn next(&self) -> u64 {
        self.first + self.queue.len() as u64
    }

    fn close_group(&mut self) {
        if !self.open.is_empty() {
            self.queue.push_back((Arc::new(std::mem::take(&mut self.open)), Stage::Waiting));
        }
    }

    fn close_both_groups(&mut self) {
        self.close_group();
        self.open = std::mem::take(&mut self.open_links);
        let number = self.next();
        self.pending.extend(self.open.table().rows().map(|(key, _)| (key, number)));
        self.close_group();
    }
}

/// Appends a group's record to the log and indexes it.
pub(super) type Commit<'a> = &'a dyn Fn(&Arc<Group>, PackedRecord) -> Result<()>;

#[derive(Default)]
pub(super) struct WriteBuffer {
    state: Mutex<State>,
    work: Condvar,
    progress: Condvar,
}

impl WriteBuffer {
    pub fn find<T>(&self, key: Key, with: impl FnOnce(&[u8]) -> T) -> Option<T> {
        let state = self.state.lock();
        let number = *state.pending.get(&key)?;
        if number == OPEN_LINKS {
            return state.open_links.find(key).map(with);
        }
        let queued = state.queue.get((number - state.first) as usize);
        queued.map_or(&state.open, |(group, _)| group).find(key).map(with)
    }

    pub fn failure(&self) -> Option<Error> {
        self.state.lock().failure.clone()
    }

    /// Waits, or helps, until the queue has room for another group.
    pub fn make_room(&self, commit: Commit) -> Result<()> {
        let state = self.state.lock();
        if state.failure.is_none() && state.queue.len() < MAX_QUEUED {
            return Ok(());
        }
        let until = state.next().min(state.first + 1);
        drop(state);
        self.drain_to(until, commit)
    }

    /// Queues whole groups behind all blocks so far. They can be read once they are in the log.
    pub fn enqueue(&self, groups: impl IntoIterator<Item = Group>) {
        let mut state = self.state.lock();
        state.close_both_groups();
        state.queue.extend(groups.into_iter().map(|group| (Arc::new(group), Stage::Waiting)));
        self.work.notify_one();
    }

    /// The same, for a group whose record is at hand.
    pub fn enqueue_packed(&self, group: Group, packed: PackedRecord) {
        let mut state = self.state.lock();
        state.close_both_groups();
        state.queue.push_back((Arc::new(group), Stage::Packed(packed)));
        self.work.notify_one();
    }

    pub fn add(&self, key: Key, data: &[u8], commit: Commit) -> Result<()> {
        self.make_room(commit)?;
        let mut state = self.state.lock();
        if key.has_links() {
            if !state.open_links.has_room(data.len()) {
                state.close_both_groups();
                self.work.notify_one();
            }
            state.open_links.push(key, data);
            state.pending.insert(key, OPEN_LINKS);
            return Ok(());
        }
        if !state.open.has_room(data.len()) {
            state.close_group();
            self.work.notify_one();
        }
        state.open.push(key, data);
        let number = state.next();
        state.pending.insert(key, number);
        Ok(())
    }

    /// Returns once every block added so far is in the log.
    pub fn drain(&self, commit: Commit) -> Result<()> {
        let mut state = self.state.lock();
        state.close_both_groups();
        let until = state.next();
        drop(state);
        self.drain_to(until, commit)
    }

    fn drain_to(&self, until: u64, commit: Commit) -> Result<()> {
        let mut state = self.state.lock();
        // What failed before is tried once more: there may be room now.
        state.failure = None;
        while state.first < until {
            if let Some(failure) = &state.failure {
                return Err(failure.clone());
            }
            if !self.step(&mut state, commit) {
                self.progress.wait(&mut state);
            }
        }
        Ok(())
    }

    /// Packs and appends groups until [`WriteBuffer::stop`]. Each packing thread runs this.
    pub fn serve(&self, commit: Commit) {
        let mut state = self.state.lock();
        while !state.stopping {
            if state.failure.is_some() || !self.step(&mut state, commit) {
                self.work.wait(&mut state);
            }
        }
    }

    pub fn stop(&self) {
        self.state.lock().stopping = true;
        self.work.notify_all();
    }

    /// Appends or packs one group that no other thread is working on. Returns whether there was
    /// one.
    fn step(&self, state: &mut parking_lot::MutexGuard<State>, commit: Commit) -> bool {
        if let Some((group, stage @ Stage::Packed(_))) = state.queue.front_mut()
            && let Stage::Packed(packed) = std::mem::replace(stage, Stage::InProgress)
        {
            let group = group.clone();
            let outcome = parking_lot::MutexGuard::unlocked(state, || commit(&group, packed));
            debug_assert!(
                Arc::ptr_eq(&state.queue[0].0, &group),
                "groups were appended out of order"
            );
            if outcome.is_ok() {
                for (key, _) in group.table().rows() {
                    state.pending.remove(&key);
                }
                state.queue.pop_front();
                state.first += 1;
            } else {
                state.queue[0].1 = Stage::Waiting;
            }
            state.failure = outcome.err();
            // This thread may return now, so wake another for the groups that are ready behind this
            // one.
            self.work.notify_one();
        } else {
            let waiting = |(_, stage): &(_, Stage)| matches!(stage, Stage::Waiting);
            let Some(at) = state.queue.iter().position(waiting) else { return false };
            state.queue[at].1 = Stage::InProgress;
            let group = state.queue[at].0.clone();
            let number = state.first + at as u64;
            let packed = parking_lot::MutexGuard::unlocked(state, || group.pack());
            let at = (number - state.first) as usize;
            state.queue[at].1 = Stage::Packed(packed);
        }
        self.progress.notify_all();
        true
    }
}
