//! The index: from a block's key to the records that may hold it.
//!
//! The newest entries are in memory. Older ones are in runs, which cover the log from its start
//! without a gap and are merged as they pile up. All of it can be made again from the arenas, and
//! a run that turns out damaged is.

mod filter;
pub(crate) mod run;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

use super::arena::{Id, Position};
use super::folder::{Folder, UNFINISHED};
use super::record::{Key, Table};
use super::shelf::Shelf;
use crate::{Error, Result};
use run::{Entry, Run, Span};

/// The entries in memory become a run once they span this many arenas.
const CHECKPOINT_ARENAS: u32 = 8;
/// Runs are merged when the newer ones have this many times the blocks of an older one.
const MERGE_RATIO: u64 = 3;
/// What an entry in memory costs, about.
const ENTRY_MEMORY: u64 = 28;

#[derive(Default)]
struct State {
    runs: Vec<Arc<Run>>,
    recent: BTreeSet<Entry>,
    /// What `recent` covers. It starts where the runs end.
    span: Span,
}

pub(crate) struct Index {
    folder: Arc<dyn Folder>,
    shelf: Arc<Shelf>,
    memory: Option<u64>,
    /// The entries in memory become a run once they are this many.
    checkpoint_blocks: u64,
    state: RwLock<State>,
    /// Held while runs are replaced.
    merging: Mutex<()>,
    /// Entries for arenas before this one are of no more use.
    pub floor: AtomicU32,
    /// How often a lookup has read a run's file.
    pub disk_reads: AtomicU64,
}

/// The index's own files. Its directory may be a link to one that holds other things too.
fn files(folder: &(dyn Folder + 'static)) -> Result<Vec<String>> {
    let position = |text: &str| text.len() == 16 && text.bytes().all(|b| b.is_ascii_hexdigit());
    let mut names = folder.list().map_err(folder.blame(""))?;
    names.retain(|name| {
        let ends = name.strip_suffix(UNFINISHED).unwrap_or(name).split_once('-');
        ends.is_some_and(|(from, to)| position(from) && position(to))
    });
    Ok(names)
}

/// Deletes the index of a store that is not open, which has the next start make it again.
pub(crate) fn discard(folder: &(dyn Folder + 'static)) -> Result<()> {
    files(folder)?.iter().try_for_each(|name| folder.remove(name).map_err(folder.blame(name)))
}

/// The runs that cover the log from its start, the widest first, and what is wrong with others.
pub(crate) fn chain(folder: &(dyn Folder + 'static), id: Id) -> Result<(Vec<Run>, Vec<Error>)> {
    let mut names = files(folder)?;
    names.retain(|name| !name.ends_with(UNFINISHED));
    names.sort_by(|a, b| a[..16].cmp(&b[..16]).then(b.cmp(a)));
    let mut runs = Vec::<Run>::new();
    let mut problems = Vec::new();
    for name in names {
        let end = runs.last().map_or(Position::default(), |run| run.span.log.end);
        if u64::from_str_radix(&name[..16], 16) == Ok(end.bits()) {
            match Run::open(folder, &name, id) {
                Ok(run) => runs.push(run),
                Err(error @ Error::Refused(_)) => return Err(error),
                Err(error) => problems.push(error),
            }
        }
    }
    Ok((runs, problems))
}

/// How often filters of `full` bytes must be halved to fit in `memory`.
fn folds_for(full: u64, memory: Option<u64>) -> u32 {
    (0..=filter::MAX_FOLDS).take_while(|folds| memory.is_some_and(|m| full >> folds > m)).count()
        as u32
}

/// The memory that filters of `full` bytes take under a limit, with `recent` entries beside them.
pub(crate) fn memory_for(full: u64, recent: u64, memory: Option<u64>) -> u64 {
    let folds = folds_for(full, memory);
    recent * ENTRY_MEMORY + if folds > filter::MAX_FOLDS { 0 } else { full >> folds }
}

impl Index {
    /// Opens the runs that are sound and removes all else. [`Index::catch_up`] comes next.
    pub fn open(
        folder: Arc<dyn Folder>,
        shelf: Arc<Shelf>,
        memory: Option<u64>,
        checkpoint_blocks: u64,
    ) -> Result<Index> {
        let (mut runs, mut problems) = chain(&*folder, shelf.id)?;
        let folds = folds_for(runs.iter().map(Run::full_filter_size).sum(), memory);
        let sound = |run: &&Run| run.load_filter(folds).map_err(|e| problems.push(e)).is_ok();
        runs.truncate(runs.iter().take_while(sound).count());
        for problem in problems {
            tracing::warn!("{problem}; rebuilding that part of the index");
        }
        let mut stale = files(&*folder)?;
        stale.retain(|name| runs.iter().all(|run| run.span.name() != *name));
        // The run that replaced them may have been named just before the server was killed.
        if !stale.is_empty() && folder.flush().is_ok() {
            stale.iter().for_each(|name| drop(folder.remove(name)));
        }

        let end = runs.last().map_or(Position::default(), |run| run.span.log.end);
        let span = Span { log: end..end, ..Span::default() };
        let runs = runs.into_iter().map(Arc::new).collect();
        let state = RwLock::new(State { runs, span, recent: BTreeSet::new() });
        let (merging, floor, disk_reads) = Default::default();
        Ok(Index { folder, shelf, memory, checkpoint_blocks, state, merging, floor, disk_reads })
    }

    /// Where the runs end. The log was flushed that far.
    pub fn covered(&self) -> Position {
        self.state.read().span.log.start
    }

    /// Indexes the log from where the runs end up to `end`, in the last arena.
    pub fn catch_up(&self, end: Position) -> Result<()> {
        for arena in self.covered().arena.max(self.floor.load(Relaxed))..=end.arena {
            let start = self.covered().max(Position::start_of(arena));
            if start >= end {
                break;
            }
            if start.offset == 0 && self.wants_checkpoint() {
                // On a full disk the entries stay in memory, and reads still work.
                let _ = self.checkpoint(start).and_then(|()| self.merge(&AtomicBool::new(false)));
            }
            self.each_record(start..end, |place, table| self.insert(place, table))?;
        }
        Ok(())
    }

    /// Visits the records of `range` that lie in its first arena.
    fn each_record(
        &self,
        range: Range<Position>,
        mut visit: impl FnMut(Position, Table),
    ) -> Result<()> {
        let directory = self.shelf.directory(range.start)?;
        if directory.is_none() && range.start.arena >= self.floor.load(Relaxed) {
            let name = super::arena::name(range.start.arena);
            tracing::error!("arena {name} is missing; once it is back, run `venti rebuild-index`");
        }
        for record in directory.unwrap_or_default().records() {
            let place = Position { offset: record.offset, ..range.start };
            if range.contains(&place) {
                visit(place, record.table);
            }
        }
        Ok(())
    }

    pub fn insert(&self, place: Position, table: Table) {
        let mut state = self.state.write();
        state.span.log.end = place;
        for (key, len) in table.rows() {
            state.recent.insert((self.shelf.id.digest(key), place));
            state.span.blocks += 1;
            state.span.bytes += len as u64;
        }
    }

    /// The records that may hold a block, the newest first.
    pub fn find(&self, key: Key) -> Result<Vec<Position>> {
        let digest = self.shelf.id.digest(key);
        let all = (digest, Position::default())..=(digest, Position::from_bits(u64::MAX));
        let mut repairs = 0;
        loop {
            let state = self.state.read();
            let mut found: Vec<_> = state.recent.range(all.clone()).map(|entry| entry.1).collect();
            let damaged = state.runs.iter().find_map(|run| match run.find(digest, &mut found) {
                Ok(false) => None,
                Ok(true) => {
                    self.disk_reads.fetch_add(1, Relaxed);
                    None
                }
                Err(error) => Some((run.clone(), error)),
            });
            let runs = state.runs.len();
            drop(state);
            let Some((run, error)) = damaged else {
                found.sort_unstable_by(|a, b| b.cmp(a));
                return Ok(found);
            };
            if repairs > runs {
                return Err(error);
            }
            repairs += 1;
            let _merging = self.merging.lock();
            self.repair(&run, &error)?;
        }
    }

    pub fn wants_checkpoint(&self) -> bool {
        let Span { log, blocks, .. } = &self.state.read().span;
        *blocks >= self.checkpoint_blocks || log.end.arena - log.start.arena >= CHECKPOINT_ARENAS
    }

    /// Turns the entries in memory into a run. The log is flushed up to `end`, which they reach,
    /// and nothing is inserted meanwhile.
    pub fn checkpoint(&self, end: Position) -> Result<()> {
        let state = self.state.read();
        if state.recent.is_empty() {
            return Ok(());
        }
        let span = Span { log: state.span.log.start..end, ..state.span.clone() };
        let entries: Vec<Entry> = state.recent.iter().copied().collect();
        drop(state);
        let run = Run::write(&*self.folder, self.shelf.id, &span, entries.into_iter().map(Ok))?;
        self.fit(&run, &[])?;
        let mut state = self.state.write();
        state.runs.push(Arc::new(run));
        state.recent = BTreeSet::new();
        state.span = Span { log: end..end, ..Span::default() };
        Ok(())
    }

    /// Sizes the filters so that all fit once `new` has replaced `old`.
    fn fit(&self, new: &Run, old: &[Arc<Run>]) -> Result<()> {
        let mut others = self.state.read().runs.clone();
        others.retain(|run| !old.iter().any(|old| Arc::ptr_eq(old, run)));
        let full: u64 = others.iter().map(|run| run.full_filter_size()).sum();
        let folds = folds_for(full + new.full_filter_size(), self.memory);
        if self
            .memory
            .is_some_and(|memory| self.memory_used() + (new.full_filter_size() >> folds) > memory)
        {
            old.iter().try_for_each(|run| run.load_filter(u32::MAX))?;
        }
        // A run whose filter fails to load goes on without one.
        others.iter().for_each(|run| drop(run.load_filter(folds)));
        new.load_filter(folds)
    }

    fn due(&self) -> Vec<Arc<Run>> {
        let runs = &self.state.read().runs;
        let blocks = |runs: &[Arc<Run>]| runs.iter().map(|run| run.span.blocks.max(1)).sum::<u64>();
        let first =
            (0..runs.len()).find(|&n| blocks(&runs[n + 1..]) >= MERGE_RATIO * blocks(&runs[n..=n]));
        first.map_or(Vec::new(), |first| runs[first..].to_vec())
    }

    pub fn wants_merge(&self) -> bool {
        !self.due().is_empty()
    }

    /// Merges the runs that are due, unless `stop` is set first.
    pub fn merge(&self, stop: &AtomicBool) -> Result<()> {
        let _merging = self.merging.lock();
        let old = self.due();
        let (Some(first), Some(last)) = (old.first(), old.last()) else { return Ok(()) };
        let Some(new) = self.combine(&old, first.span.log.start..last.span.log.end, stop).err()
        else {
            return Ok(());
        };
        match old
            .iter()
            .find(|run| !stop.load(Relaxed) && run.entries().any(|entry| entry.is_err()))
        {
            Some(damaged) => self.repair(damaged, &new),
            None => Err(new),
        }
    }

    fn combine(&self, old: &[Arc<Run>], log: Range<Position>, stop: &AtomicBool) -> Result<()> {
        let sum = |field: fn(&Span) -> u64| old.iter().map(|run| field(&run.span)).sum();
        let span = Span { log, blocks: sum(|span| span.blocks), bytes: sum(|span| span.bytes) };
        let mut inputs: Vec<_> = old.iter().map(|run| run.entries().peekable()).collect();
        let merged = std::iter::from_fn(|| {
            if stop.load(Relaxed) {
                return Some(Err(Error::Refused("the server is stopping".into())));
            }
            let heads = inputs
                .iter_mut()
                .enumerate()
                .filter_map(|(n, input)| input.peek().map(|head| (head.as_ref().ok().copied(), n)));
            let (_, least) = heads.min()?;
            inputs[least].next()
        });
        let floor = self.floor.load(Relaxed);
        let live = merged.filter(|entry| !entry.as_ref().is_ok_and(|entry| entry.1.arena < floor));
        let new = Run::write(&*self.folder, self.shelf.id, &span, live)?;
        self.fit(&new, old)?;
        self.replace(old, vec![new]);
        Ok(())
    }

    fn replace(&self, old: &[Arc<Run>], new: Vec<Run>) {
        let kept: Vec<String> = new.iter().map(|run| run.span.name()).collect();
        let mut state = self.state.write();
        state.runs.retain(|run| !old.iter().any(|old| Arc::ptr_eq(old, run)));
        state.runs.extend(new.into_iter().map(Arc::new));
        state.runs.sort_by_key(|run| run.span.log.start);
        drop(state);
        let gone = old.iter().map(|run| run.span.name()).filter(|name| !kept.contains(name));
        gone.for_each(|name| drop(self.folder.remove(&name)));
    }

    /// Makes a damaged run again from the arenas, as several smaller ones. `merging` is held.
    fn repair(&self, run: &Arc<Run>, why: &Error) -> Result<()> {
        if !self.state.read().runs.iter().any(|live| Arc::ptr_eq(live, run)) {
            return Ok(());
        }
        tracing::warn!("{why}; rebuilding that part of the index");
        let Range { start, end } = run.span.log;
        // Large runs are remade in a bounded number of parts, to bound the open files.
        let part = self.checkpoint_blocks.max(run.span.blocks / 64);
        let (mut new, mut entries) = (Vec::new(), Vec::new());
        let mut span = Span { log: start..start, ..Span::default() };
        while span.log.end < end {
            self.each_record(span.log.end..end, |place, table| {
                entries.extend(table.rows().map(|(key, _)| (self.shelf.id.digest(key), place)));
                span.bytes += table.bytes() as u64;
            })?;
            let next = span.log.end.arena.checked_add(1).map(Position::start_of);
            span.log.end = next.map_or(end, |next| next.min(end));
            span.blocks = entries.len() as u64;
            if span.blocks >= part || span.log.end == end {
                entries.sort_unstable();
                new.push(Run::write(
                    &*self.folder,
                    self.shelf.id,
                    &span,
                    entries.drain(..).map(Ok),
                )?);
                span = Span { log: span.log.end..span.log.end, ..Span::default() };
            }
        }
        let folds = folds_for(
            self.state.read().runs.iter().map(|r| r.full_filter_size()).sum(),
            self.memory,
        );
        new.iter().try_for_each(|run| run.load_filter(folds))?;
        self.replace(std::slice::from_ref(run), new);
        Ok(())
    }

    /// The number of blocks, and their length before compression.
    pub fn totals(&self) -> (u64, u64) {
        let state = self.state.read();
        let spans = state.runs.iter().map(|run| &run.span).chain([&state.span]);
        spans.fold((0, 0), |(blocks, bytes), span| (blocks + span.blocks, bytes + span.bytes))
    }

    pub fn memory_used(&self) -> u64 {
        let state = self.state.read();
        state.runs.iter().map(|run| run.filter_size()).sum::<u64>()
            + state.span.blocks * ENTRY_MEMORY
    }
}
