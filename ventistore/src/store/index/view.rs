//! The index as it was at one moment, with a number for each entry. Runs never change, and stay
//! readable when a merge deletes them, so the numbers hold for as long as the view lives.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Index;
use super::filter::part;
use super::run::{IndexEntry, Run};
use crate::Result;
use crate::store::arena::Position;

/// The most entries that [`View::loaded`] keeps in memory, at 18 bytes each. Tests have stores on both sides of it.
const MAX_LOADED: usize = if cfg!(test) { 1 << 8 } else { 1 << 19 };

/// An entry's number in a view, and the record that it leads to.
#[derive(Clone, Copy)]
pub(crate) struct Slot {
    pub number: usize,
    pub position: Position,
}

/// Sorted entries in memory. Digests are spread evenly, so a table leads to the few that can match one.
struct Sorted {
    entries: Vec<IndexEntry>,
    /// Where the entries of each equal part of all digests start.
    starts: Vec<usize>,
}

impl Sorted {
    fn new(mut entries: Vec<IndexEntry>) -> Arc<Sorted> {
        entries.sort_unstable();
        let parts = entries.len() as u64 / 4 + 1;
        let start = |number| entries.partition_point(|entry| part(entry.0, parts) < number);
        Arc::new(Sorted { starts: (0..parts).map(start).collect(), entries })
    }

    fn find(&self, digest: u64) -> impl Iterator<Item = Slot> {
        let start = self.starts[part(digest, self.starts.len() as u64) as usize];
        let numbered = self.entries[start..].iter().zip(start..);
        let equal = numbered
            .skip_while(move |(entry, _)| entry.0 < digest)
            .take_while(move |(entry, _)| entry.0 == digest);
        equal.map(|(entry, number)| Slot { number, position: entry.1 })
    }
}

#[derive(Clone)]
pub(crate) struct View {
    /// These entries have the first numbers.
    in_memory: Arc<Sorted>,
    /// The runs, each with the number of its first slot.
    runs: Vec<(usize, Arc<Run>)>,
    /// Entries that lead to these arenas are left out.
    retired: BTreeSet<u32>,
    /// The records before this are in the view.
    pub end: Position,
    pub last_arena: u32,
    pub blocks: u64,
}

impl Index {
    pub fn view(&self, retired: BTreeSet<u32>) -> View {
        let (blocks, _) = self.totals();
        let state = self.state.read();
        let memtable: Vec<IndexEntry> = state.memtable.iter().copied().collect();
        let mut next = memtable.len();
        let numbered = |run: &Arc<Run>| {
            next += run.slots();
            (next - run.slots(), run.clone())
        };
        let runs = state.runs.iter().map(numbered).collect();
        // The memtable's span ends at the start of its last record.
        let end = state.span.log.end.plus(usize::from(!memtable.is_empty()));
        drop(state);
        View { in_memory: Sorted::new(memtable), runs, retired, end, last_arena: end.arena, blocks }
    }
}

impl View {
    /// The same view for a caller that searches much. A small one is read into memory, and numbered anew.
    pub fn loaded(self) -> Result<View> {
        if self.slots() > MAX_LOADED {
            return Ok(self);
        }
        let entries =
            self.entries().map(|entry| entry.map(|(digest, slot)| (digest, slot.position)));
        let in_memory = Sorted::new(entries.collect::<Result<_>>()?);
        Ok(View { in_memory, runs: Vec::new(), ..self })
    }

    /// All numbers are below this.
    pub fn slots(&self) -> usize {
        self.runs.last().map_or(self.in_memory.entries.len(), |(first, run)| first + run.slots())
    }

    pub fn covers(&self, position: Position) -> bool {
        position < self.end
    }

    fn counts(&self, position: Position) -> bool {
        !position.is_tombstone() && !self.retired.contains(&position.arena)
    }

    /// The entries with this digest.
    pub fn find(&self, digest: u64) -> Result<Vec<Slot>> {
        let mut slots: Vec<Slot> = self.in_memory.find(digest).collect();
        for (first, run) in &self.runs {
            run.search(digest, |number, position| {
                slots.push(Slot { number: first + number, position });
            })?;
        }
        slots.retain(|slot| self.counts(slot.position));
        Ok(slots)
    }

    /// Every entry, with its digest.
    pub fn entries(&self) -> impl Iterator<Item = Result<(u64, Slot)>> + '_ {
        let in_runs = self.runs.iter().flat_map(|(first, run)| {
            run.numbered_entries().map(move |entry| entry.map(|(n, entry)| (first + n, entry)))
        });
        let all = self.in_memory.entries.iter().copied().enumerate().map(Ok).chain(in_runs);
        all.map(|entry| {
            entry.map(|(number, (digest, position))| (digest, Slot { number, position }))
        })
        .filter(|entry| entry.as_ref().map_or(true, |(_, slot)| self.counts(slot.position)))
    }
}
