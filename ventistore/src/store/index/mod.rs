//! The index: from a block's key to the records that may hold it.
//!
//! The newest entries are in memory, in the memtable. A checkpoint saves the memtable as a run, a
//! sorted file that never changes. The runs cover the log from its start without a gap, and are
//! merged as they pile up.
//!
//! The whole index can be rebuilt from the arenas. A run that turns out to be damaged is rebuilt
//! automatically.

mod filter;
pub(crate) mod run;
pub(crate) mod view;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

use super::arena::{Directory, Id, Position};
use super::dir::{StoreDir, UNFINISHED};
use super::reader::ArenaReader;
use super::record::{Key, Table};
use crate::{Error, Result};
use run::{IndexEntry, Run, Span};

/// The entries in memory become a run once they span this many arenas.
const CHECKPOINT_ARENAS: u32 = 8;
/// Runs are merged when the newer ones have this many times the blocks of an older one.
const MERGE_RATIO: u64 = 3;
/// Filters smaller than this are not worth shrinking for a collection.
const MIN_LENT: u64 = 4 << 20;
/// What an entry in memory costs, about.
const ENTRY_MEMORY: u64 = 28;

#[derive(Default)]
struct State {
    runs: Vec<Arc<Run>>,
    memtable: BTreeSet<IndexEntry>,
    /// What `memtable` covers. It starts where the runs end.
    span: Span,
}

impl State {
    /// Whether the runs, and then the memtable, cover the log from its start without gap or overlap.
    fn is_contiguous(&self) -> bool {
        let mut spans = self.runs.iter().map(|run| &run.span).chain([&self.span]);
        spans
            .try_fold(Position::default(), |end, span| {
                (span.log.start == end).then_some(span.log.end)
            })
            .is_some()
    }
}

pub(crate) struct Index {
    dir: Arc<dyn StoreDir>,
    reader: Arc<ArenaReader>,
    memory: Option<u64>,
    /// A lower limit for the filters, while a collection needs the memory.
    lent_limit: Mutex<Option<u64>>,
    /// The entries in memory become a run once they are this many.
    checkpoint_blocks: u64,
    state: RwLock<State>,
    /// Held while runs are replaced.
    merging: Mutex<()>,
    checkpoint_requested: AtomicBool,
    /// A proxy has evicted the arenas before this one, so their entries can be dropped. In other
    /// stores it is 0.
    pub first_live_arena: AtomicU32,
    /// How often a lookup has read a run's file.
    pub disk_reads: AtomicU64,
}

/// The index's own files. Its directory may be a link to one that holds other things too.
fn files(dir: &(dyn StoreDir + 'static)) -> Result<Vec<String>> {
    let position = |text: &str| text.len() == 16 && text.bytes().all(|b| b.is_ascii_hexdigit());
    let mut names = dir.list().map_err(dir.error_for(""))?;
    names.retain(|name| {
        let ends = name.strip_suffix(UNFINISHED).unwrap_or(name).split_once('-');
        ends.is_some_and(|(from, to)| position(from) && position(to))
    });
    Ok(names)
}

/// Deletes the index of a store that is not open. The next start rebuilds it.
pub(crate) fn discard(dir: &(dyn StoreDir + 'static)) -> Result<()> {
    files(dir)?.iter().try_for_each(|name| dir.remove(name).map_err(dir.error_for(name)))
}

/// A chain of runs that covers the log from its start, and the errors of the runs that could not be
/// opened. Where several runs start at one position, it takes the widest that opens.
pub(crate) fn chain(dir: &(dyn StoreDir + 'static), id: Id) -> Result<(Vec<Run>, Vec<Error>)> {
    let mut names = files(dir)?;
    names.retain(|name| !name.ends_with(UNFINISHED));
    names.sort_by(|a, b| a[..16].cmp(&b[..16]).then(b.cmp(a)));
    let mut runs = Vec::<Run>::new();
    let mut problems = Vec::new();
    for name in names {
        let end = runs.last().map_or(Position::default(), |run| run.span.log.end);
        if u64::from_str_radix(&name[..16], 16) == Ok(end.bits()) {
            match Run::open(dir, &name, id) {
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

/// The memory that the index takes, given the full size of its filters, the number of entries in
/// its memtable, and the limit for filters.
pub(crate) fn memory_for(full: u64, memtable: u64, memory: Option<u64>) -> u64 {
    let folds = folds_for(full, memory);
    memtable * ENTRY_MEMORY + if folds > filter::MAX_FOLDS { 0 } else { full >> folds }
}

/// What `runs` cover together. They follow each other, and there is at least one.
fn joint_span(runs: &[Arc<Run>]) -> Span {
    let sum = |field: fn(&Span) -> u64| runs.iter().map(|run| field(&run.span)).sum();
    let log = runs[0].span.log.start..runs[runs.len() - 1].span.log.end;
    Span { log, blocks: sum(|span| span.blocks), bytes: sum(|span| span.bytes) }
}

/// The entries of all `runs`, in order. It yields an error once `stop` is set.
fn merged<'a>(
    runs: &'a [Arc<Run>],
    stop: &'a AtomicBool,
) -> impl Iterator<Item = Result<IndexEntry>> + 'a {
    let mut inputs: Vec<_> = runs.iter().map(|run| run.entries().peekable()).collect();
    std::iter::from_fn(move || {
        if stop.load(Relaxed) {
            return Some(Err(Error::Refused("the server is stopping".into())));
        }
        let heads = inputs
            .iter_mut()
            .enumerate()
            .filter_map(|(n, input)| input.peek().map(|head| (head.as_ref().ok().copied(), n)));
        let (_, least) = heads.min()?;
        inputs[least].next()
    })
}

impl Index {
    /// Opens the runs that are sound and removes all else. [`Index::catch_up`] comes next.
    pub fn open(
        dir: Arc<dyn StoreDir>,
        reader: Arc<ArenaReader>,
        memory: Option<u64>,
        checkpoint_blocks: u64,
    ) -> Result<Index> {
        let (mut runs, mut problems) = chain(&*dir, reader.id)?;
        let folds = folds_for(runs.iter().map(Run::full_filter_size).sum(), memory);
        let sound = |run: &&Run| run.load_filter(folds).map_err(|e| problems.push(e)).is_ok();
        runs.truncate(runs.iter().take_while(sound).count());
        for problem in problems {
            tracing::warn!("{problem}; rebuilding that part of the index");
        }
        let mut stale = files(&*dir)?;
        stale.retain(|name| runs.iter().all(|run| run.span.name() != *name));
        // Flush the directory before deleting runs. The server may have been killed just after it
        // renamed the merged run that replaces them, so that name may not be durable yet.
        if !stale.is_empty() && dir.flush().is_ok() {
            for name in &stale {
                let _ = dir.remove(name);
            }
        }

        let end = runs.last().map_or(Position::default(), |run| run.span.log.end);
        let span = Span { log: end..end, ..Span::default() };
        let runs = runs.into_iter().map(Arc::new).collect();
        let state = RwLock::new(State { runs, span, memtable: BTreeSet::new() });

        Ok(Index {
            dir,
            reader,
            memory,
            lent_limit: Mutex::default(),
            checkpoint_blocks,
            state,
            merging: Mutex::default(),
            checkpoint_requested: AtomicBool::new(false),
            first_live_arena: AtomicU32::new(0),
            disk_reads: AtomicU64::new(0),
        })
    }

    /// Where the runs end. The log was flushed that far.
    pub fn covered(&self) -> Position {
        self.state.read().span.log.start
    }

    /// Indexes the log from where the runs end up to `end`, in the last arena.
    pub fn catch_up(&self, end: Position) -> Result<()> {
        let arenas = self.covered().arena.max(self.first_live_arena.load(Relaxed))..=end.arena;
        let starts = arenas.map(|arena| self.covered().max(Position::start_of(arena)));
        let starts: Vec<Position> = starts.take_while(|&start| start < end).collect();
        let directories = self.reader.map_reads(&starts, |&start| self.reader.directory(start));
        for (&start, directory) in starts.iter().zip(directories) {
            if start.offset == 0 && self.wants_checkpoint() {
                // On a full disk the entries stay in memory, and reads still work.
                let _ = self.checkpoint(start).and_then(|()| self.merge(&AtomicBool::new(false)));
            }
            self.each_record(start..end, directory?, |position, table| {
                self.insert(position, table)
            })?;
        }
        Ok(())
    }

    /// Visits the records of `range` that lie in its first arena, which has that `directory`.
    fn each_record(
        &self,
        range: Range<Position>,
        directory: Option<Directory>,
        mut visit: impl FnMut(Position, Table),
    ) -> Result<()> {
        if directory.is_none() && range.start.arena >= self.first_live_arena.load(Relaxed) {
            let name = super::arena::name(range.start.arena);
            tracing::error!("arena {name} is missing; once it is back, run `venti rebuild-index`");
        }
        for record in directory.unwrap_or_default().records() {
            let position = Position { offset: record.offset, ..range.start };
            if range.contains(&position) {
                visit(position, record.table);
            }
        }
        Ok(())
    }

    pub fn insert(&self, position: Position, table: Table) {
        let mut state = self.state.write();
        debug_assert!(position >= state.span.log.end, "records were indexed out of order");
        state.span.log.end = position;
        for (key, len) in table.rows() {
            state.memtable.insert((self.reader.id.digest(key), position));
            state.span.blocks += 1;
            state.span.bytes += len as u64;
        }
    }

    /// The records that may hold a block, the newest first.
    pub fn find(&self, key: Key) -> Result<Vec<Position>> {
        self.find_digest(self.reader.id.digest(key))
    }

    pub fn find_digest(&self, digest: u64) -> Result<Vec<Position>> {
        let all = (digest, Position::default())..=(digest, Position::from_bits(u64::MAX));
        let mut repairs = 0;
        loop {
            let state = self.state.read();
            let mut found: Vec<_> =
                state.memtable.range(all.clone()).map(|entry| entry.1).collect();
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

    pub fn request_checkpoint(&self) {
        self.checkpoint_requested.store(true, Relaxed);
    }

    pub fn wants_checkpoint(&self) -> bool {
        let Span { log, blocks, .. } = &self.state.read().span;
        *blocks >= self.checkpoint_blocks
            || log.end.arena - log.start.arena >= CHECKPOINT_ARENAS
            || self.checkpoint_requested.load(Relaxed)
    }

    /// Saves the memtable as a run that ends at `end`. The log must be flushed and indexed up to
    /// there, and nothing may be inserted meanwhile.
    pub fn checkpoint(&self, end: Position) -> Result<()> {
        self.checkpoint_requested.store(false, Relaxed);
        let state = self.state.read();
        if state.memtable.is_empty() {
            return Ok(());
        }
        let span = Span { log: state.span.log.start..end, ..state.span.clone() };
        let entries: Vec<IndexEntry> = state.memtable.iter().copied().collect();
        drop(state);
        let run = Run::write(&*self.dir, self.reader.id, &span, entries.into_iter().map(Ok))?;
        self.resize_filters(&run, &[])?;
        let mut state = self.state.write();
        state.runs.push(Arc::new(run));
        state.memtable = BTreeSet::new();
        state.span = Span { log: end..end, ..Span::default() };
        debug_assert!(state.is_contiguous());
        Ok(())
    }

    fn filter_limit(&self) -> Option<u64> {
        self.lent_limit.lock().or(self.memory)
    }

    /// Halves the filters, and keeps them smaller than they were until [`Index::reclaim_memory`]. A
    /// collection would otherwise add filters for all the blocks that it copies.
    pub fn lend_memory(&self) {
        let used: u64 = self.state.read().runs.iter().map(|run| run.filter_size()).sum();
        *self.lent_limit.lock() = (used >= MIN_LENT).then_some(used / 4 * 3);
        self.fit_filters();
    }

    pub fn reclaim_memory(&self) {
        *self.lent_limit.lock() = None;
        self.fit_filters();
    }

    fn fit_filters(&self) {
        let runs = self.state.read().runs.clone();
        let folds =
            folds_for(runs.iter().map(|run| run.full_filter_size()).sum(), self.filter_limit());
        // A run whose filter fails to load goes on without one.
        for run in runs {
            let _ = run.load_filter(folds);
        }
    }

    /// Sizes the filters so that all fit once `new` has replaced `old`.
    fn resize_filters(&self, new: &Run, old: &[Arc<Run>]) -> Result<()> {
        let mut others = self.state.read().runs.clone();
        others.retain(|run| !old.iter().any(|old| Arc::ptr_eq(old, run)));
        let full: u64 = others.iter().map(|run| run.full_filter_size()).sum();
        let folds = folds_for(full + new.full_filter_size(), self.filter_limit());
        if self
            .filter_limit()
            .is_some_and(|memory| self.memory_used() + (new.full_filter_size() >> folds) > memory)
        {
            old.iter().try_for_each(|run| run.load_filter(u32::MAX))?;
        }
        // A run whose filter fails to load goes on without one.
        for run in &others {
            let _ = run.load_filter(folds);
        }
        new.load_filter(folds)
    }

    fn runs_to_merge(&self) -> Vec<Arc<Run>> {
        let runs = &self.state.read().runs;
        let blocks = |runs: &[Arc<Run>]| runs.iter().map(|run| run.span.blocks.max(1)).sum::<u64>();
        let first =
            (0..runs.len()).find(|&n| blocks(&runs[n + 1..]) >= MERGE_RATIO * blocks(&runs[n..=n]));
        first.map_or(Vec::new(), |first| runs[first..].to_vec())
    }

    pub fn wants_merge(&self) -> bool {
        !self.runs_to_merge().is_empty()
    }

    /// Merges the runs that are due, unless `stop` is set first.
    pub fn merge(&self, stop: &AtomicBool) -> Result<()> {
        let _merging = self.merging.lock();
        let old = self.runs_to_merge();
        if old.is_empty() {
            return Ok(());
        }
        let Err(error) = self.combine(&old, stop) else { return Ok(()) };
        match old
            .iter()
            .find(|run| !stop.load(Relaxed) && run.entries().any(|entry| entry.is_err()))
        {
            Some(damaged) => self.repair(damaged, &error),
            None => Err(error),
        }
    }

    fn combine(&self, old: &[Arc<Run>], stop: &AtomicBool) -> Result<()> {
        let first_live_arena = self.first_live_arena.load(Relaxed);
        let live = merged(old, stop)
            .filter(|entry| !entry.as_ref().is_ok_and(|entry| entry.1.arena < first_live_arena));
        let new = Run::write(&*self.dir, self.reader.id, &joint_span(old), live)?;
        self.resize_filters(&new, old)?;
        self.replace(old, vec![new]);
        Ok(())
    }

    /// Merges all runs, without the entries that lead to `retired` arenas, whose blocks had
    /// `bytes_gone` bytes. A block that has no other entry gets a tombstone.
    pub fn compact(
        &self,
        retired: &BTreeSet<u32>,
        bytes_gone: u64,
        stop: &AtomicBool,
    ) -> Result<()> {
        let _merging = self.merging.lock();
        let old = self.state.read().runs.clone();
        if old.is_empty() {
            return Ok(());
        }
        let mut span = joint_span(&old);
        span.bytes = span.bytes.saturating_sub(bytes_gone);
        let remaining = || {
            let mut entries = merged(&old, stop).peekable();
            let mut last_kept = None;
            std::iter::from_fn(move || {
                loop {
                    let (digest, position) = match entries.next()? {
                        Ok(entry) => entry,
                        error => return Some(error),
                    };
                    if !position.is_tombstone() && !retired.contains(&position.arena) {
                        last_kept = Some(digest);
                        return Some(Ok((digest, position)));
                    }
                    let has_more = matches!(entries.peek(), Some(Ok(next)) if next.0 == digest);
                    if !has_more && last_kept != Some(digest) {
                        return Some(Ok((digest, Position::start_of(position.arena))));
                    }
                }
            })
        };
        span.blocks = remaining().try_fold(0, |count, entry| entry.map(|_| count + 1))?;
        let new = Run::write(&*self.dir, self.reader.id, &span, remaining())?;
        // The old filters go first, so that the memory for them is not needed twice.
        old.iter().try_for_each(|run| run.load_filter(u32::MAX))?;
        self.resize_filters(&new, &old)?;
        self.replace(&old, vec![new]);
        Ok(())
    }

    fn replace(&self, old: &[Arc<Run>], new: Vec<Run>) {
        let kept: Vec<String> = new.iter().map(|run| run.span.name()).collect();
        let mut state = self.state.write();
        state.runs.retain(|run| !old.iter().any(|old| Arc::ptr_eq(old, run)));
        state.runs.extend(new.into_iter().map(Arc::new));
        state.runs.sort_by_key(|run| run.span.log.start);
        debug_assert!(state.is_contiguous());
        drop(state);
        let gone = old.iter().map(|run| run.span.name()).filter(|name| !kept.contains(name));
        for name in gone {
            let _ = self.dir.remove(&name);
        }
    }

    /// Makes a damaged run again from the arenas, as several smaller ones. `merging` is held.
    fn repair(&self, run: &Arc<Run>, why: &Error) -> Result<()> {
        if !self.state.read().runs.iter().any(|live| Arc::ptr_eq(live, run)) {
            return Ok(());
        }
        tracing::warn!("{why}; rebuilding that part of the index");
        let Range { start, end } = run.span.log;
        // A large run is rebuilt in about 64 parts at most, which limits the number of open files.
        let part = self.checkpoint_blocks.max(run.span.blocks / 64);
        let mut new = Vec::new();
        let mut entries = Vec::new();
        let mut span = Span { log: start..start, ..Span::default() };
        while span.log.end < end {
            self.each_record(
                span.log.end..end,
                self.reader.directory(span.log.end)?,
                |position, table| {
                    entries.extend(
                        table.rows().map(|(key, _)| (self.reader.id.digest(key), position)),
                    );
                    span.bytes += table.bytes() as u64;
                },
            )?;
            let next = span.log.end.arena.checked_add(1).map(Position::start_of);
            span.log.end = next.map_or(end, |next| next.min(end));
            span.blocks = entries.len() as u64;
            if span.blocks >= part || span.log.end == end {
                entries.sort_unstable();
                new.push(Run::write(&*self.dir, self.reader.id, &span, entries.drain(..).map(Ok))?);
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
        let tombstones: u64 = state.runs.iter().map(|run| run.tombstones).sum();
        let (entries, bytes) =
            spans.fold((0, 0), |(blocks, bytes), span| (blocks + span.blocks, bytes + span.bytes));
        (entries - tombstones, bytes)
    }

    pub fn memory_used(&self) -> u64 {
        let state = self.state.read();
        state.runs.iter().map(|run| run.filter_size()).sum::<u64>()
            + state.span.blocks * ENTRY_MEMORY
    }
}
