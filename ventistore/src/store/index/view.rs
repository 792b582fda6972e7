//! The index as it was at one moment, with a number for each entry. Runs never change, and stay
//! readable when a merge deletes them, so the numbers hold for as long as the view lives.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Index;
use super::run::{IndexEntry, Run};
use crate::Result;
use crate::store::arena::Position;

/// An entry's number in a view, and the record that it leads to.
#[derive(Clone, Copy)]
pub(crate) struct Slot {
    pub number: usize,
    pub position: Position,
}

#[derive(Clone)]
pub(crate) struct View {
    /// The memtable's entries have the first numbers.
    memtable: Arc<[IndexEntry]>,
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
        let memtable: Arc<[IndexEntry]> = state.memtable.iter().copied().collect();
        let mut next = memtable.len();
        let numbered = |run: &Arc<Run>| {
            next += run.slots();
            (next - run.slots(), run.clone())
        };
        let runs = state.runs.iter().map(numbered).collect();
        // The memtable's span ends at the start of its last record.
        let end = state.span.log.end.plus(usize::from(!memtable.is_empty()));
        View { memtable, runs, retired, end, last_arena: end.arena, blocks }
    }
}

impl View {
    /// All numbers are below this.
    pub fn slots(&self) -> usize {
        self.runs.last().map_or(self.memtable.len(), |(first, run)| first + run.slots())
    }

    pub fn covers(&self, position: Position) -> bool {
        position < self.end
    }

    fn counts(&self, position: Position) -> bool {
        !position.is_tombstone() && !self.retired.contains(&position.arena)
    }

    /// The entries with this digest.
    pub fn find(&self, digest: u64) -> Result<Vec<Slot>> {
        let start = self.memtable.partition_point(|entry| entry.0 < digest);
        let equal = self.memtable[start..].iter().take_while(|entry| entry.0 == digest);
        let slot = |(entry, number): (&IndexEntry, usize)| Slot { number, position: entry.1 };
        let mut slots: Vec<Slot> = equal.zip(start..).map(slot).collect();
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
        let all = self.memtable.iter().copied().enumerate().map(Ok).chain(in_runs);
        all.map(|entry| {
            entry.map(|(number, (digest, position))| (digest, Slot { number, position }))
        })
        .filter(|entry| entry.as_ref().map_or(true, |(_, slot)| self.counts(slot.position)))
    }
}
