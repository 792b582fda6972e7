//! Eviction: swapping local pointers for the scores in their labels, by copy on write.
//!
//! A block is swapped only when nothing local hangs from it but data leaves, so a step's work is bounded
//! and no node is left holding a pointer that has been released.
//!
//! What is on the disk must be found without Venti. So a directory's names leave only after its entries,
//! and come back when something is added or changed below it.

use vacfs::error::Result;
use vacfs::format::record::part;
use vacfs::volume::Ino;
use ventistore::entry::Entry;
use ventistore::tree::{self, Blocks};
use ventistore::{BlockType, Score};

use super::{Home, Live, top};
use crate::disk::{Claim, Epoch, Label, Ptr, is_full, is_local};
use crate::pen::Pen;
use crate::source::{Source, pointers};

/// How many blocks one step looks at.
const STEP: u64 = 4096;
/// Of a directory with more blocks of names, only those on the way to a change come back.
const FETCHED: u64 = 256;
/// A top directory with no more blocks of names than this stays on the disk.
const SMALL_TOP: u64 = 4;

/// A walk over the live tree that can be left and resumed. It holds the directories on its way.
pub struct Eviction {
    /// Whether directories go too, or only what files contain.
    directories: bool,
    /// Blocks of this epoch and earlier stay, as a snapshot would hold them anyway.
    held: Option<Epoch>,
    /// Each file on the way, with the slot of its next child and the leaf that its own streams are at.
    way: Vec<Stop>,
    /// The blocks given up so far.
    pub released: u64,
}

struct Stop {
    ino: Ino,
    next_child: Option<u64>,
    part: usize,
    leaf: u64,
}

impl Stop {
    fn new(ino: Ino, is_dir: bool) -> Stop {
        Stop { ino, next_child: is_dir.then_some(0), part: 0, leaf: 0 }
    }
}

impl Eviction {
    pub fn new(directories: bool, held: Option<Epoch>) -> Eviction {
        let way = [top::LINKS, top::ACTIVE].map(|ino| Stop::new(ino, true)).into();
        Eviction { directories, held, way, released: 0 }
    }

    pub fn is_done(&self) -> bool {
        self.way.is_empty()
    }
}

/// One pass over a stream, from a leaf on.
struct Sweep<'a> {
    pen: Pen<'a>,
    entry: Entry,
    held: Option<Epoch>,
    from: u64,
    budget: u64,
    /// Level, first leaf and score of each block to swap, children first.
    found: Vec<(u8, u64, Score)>,
    /// The leaf at which the budget ran out.
    stopped: Option<u64>,
    blocks: u64,
}

impl Sweep<'_> {
    /// Whether the block will be gone once `found` has been swapped.
    fn visit(&mut self, score: Score, level: u8, first: u64) -> bool {
        let (Some(ptr), source) = (Ptr::of(score), self.pen.source) else { return true };
        let span = self.entry.span(level);
        if first.saturating_add(span) <= self.from || self.stopped.is_some() {
            return false;
        }
        if self.budget == 0 {
            self.stopped = Some(first.max(self.from));
            return false;
        }
        self.budget -= 1;
        // No block is newer than its parent.
        let label = source.disk.label(ptr).ok().filter(|label| Some(label.epoch) > self.held);
        let Some(Label { kind, score: archived, .. }) = label else { return false };
        let mut bare = true;
        if kind != BlockType::DATA {
            let Ok(block) = source.disk.read(ptr, kind) else { return false };
            if level == 0 {
                bare = !pointers(kind, &block).into_iter().any(is_local);
            } else if archived.is_some() && kind == BlockType::in_tree(false, 1) {
                let leaves =
                    pointers(kind, &block).into_iter().filter(|&leaf| is_local(leaf)).count()
                        as u64;
                self.blocks = self.blocks + leaves;
                self.budget = self.budget.saturating_sub(leaves);
            } else {
                let step = self.entry.span(level - 1);
                for (index, child) in (0..).zip(tree::children(&self.entry, &block)) {
                    bare &= self.visit(child, level - 1, first + index * step);
                }
            }
        }
        let swap = archived.filter(|_| bare).map(|score| (level, first, score));
        self.blocks += u64::from(swap.is_some());
        self.found.extend(swap);
        swap.is_some()
    }

    fn swap(&mut self) -> Result<()> {
        // Where a block and its parent both go, swapping the parent is enough.
        let mut outermost: Vec<(u8, u64, Score)> = Vec::new();
        for &(level, first, score) in &self.found {
            while outermost.pop_if(|last| last.0 < level && last.1 >= first).is_some() {}
            outermost.push((level, first, score));
        }
        for (level, first, score) in outermost {
            let old = self.pen.replace(&mut self.entry, level, first, |_| Ok(score))?;
            self.pen.release_tree(&self.entry, level, old);
        }
        Ok(())
    }
}

impl Live {
    /// Does a bounded part of an eviction.
    pub fn evict(&mut self, eviction: &mut Eviction) -> Result<()> {
        let source = self.source.clone();
        let mut budget = STEP;
        while let Some(stop) = eviction.way.last_mut().filter(|_| budget > 0) {
            budget -= 1;
            let outcome = match stop.next_child {
                Some(from) => self.next_child(stop, from).map(|child| eviction.way.extend(child)),
                None if stop.part <= part::XATTRS => self
                    .evict_part(&source, stop, (eviction.directories, eviction.held), &mut budget)
                    .map(|n| eviction.released += n),
                None => {
                    self.leave(eviction);
                    Ok(())
                }
            };
            match outcome {
                // What cannot be read stays where it is, for flchk to find.
                Err(error) if error.is_damage() && source.disk.failure().is_none() => {
                    self.leave(eviction)
                }
                other => other?,
            }
        }
        Ok(())
    }

    /// Copies to the disk the names in `dir`, whose way is touched, and its own name, as far as there is room.
    pub(super) fn fetch_names(&mut self, dir: Ino, pen: Pen) -> Result<()> {
        let pen = Pen { evicting: true, claim: Claim::Grow, ..pen };
        let home = self.home(dir)?;
        let most = FETCHED.min(pen.source.disk.usage().blocks / 64);
        let fetch = |live: &mut Live, dir: Ino, leaves: std::ops::Range<u64>| {
            let streams = live.folder(dir)?.dir;
            let scores = tree::leaf_scores(pen.source, &streams.meta, leaves.clone())?;
            pen.source.prefetch(&scores, BlockType::DATA);
            let remote = leaves.zip(scores).filter(|(_, s)| !is_local(*s) && !s.is_zero());
            let fits = live.fits(&streams);
            live.with_streams(dir, |streams| {
                remote
                    .filter(|_| fits)
                    .try_for_each(|(leaf, _)| pen.touch(&mut streams.meta, 0, leaf).map(drop))
            })
        };
        let mut both = || -> Result<()> {
            if home.dir != Ino::ROOT && self.folder(home.dir)?.dir.meta.leaves() > most {
                let leaf = u64::from(self.index(home.dir)?.0.block_of(home.slot)?);
                fetch(self, home.dir, leaf..leaf + 1)?;
            }
            let leaves = self.folder(dir)?.dir.meta.leaves();
            if leaves <= most { fetch(self, dir, 0..leaves) } else { Ok(()) }
        };
        match both() {
            Err(error)
                if (error.is_damage() || is_full(&error))
                    && pen.source.disk.failure().is_none() =>
            {
                Ok(())
            }
            outcome => outcome,
        }
    }

    fn leave(&mut self, eviction: &mut Eviction) {
        if let Some(stop) = eviction.way.pop() {
            self.release(stop.ino, 1);
        }
    }

    /// Gives up what an eviction holds.
    pub fn abandon(&mut self, eviction: &mut Eviction) {
        while !eviction.is_done() {
            self.leave(eviction);
        }
    }

    /// Moves on by one child, and returns it if it has anything local.
    fn next_child(&mut self, stop: &mut Stop, from: u64) -> Result<Option<Stop>> {
        if from == 0 && self.item(stop.ino)?.record.no_archive {
            stop.next_child = None;
            stop.part = part::COUNT;
            return Ok(None);
        }
        let local = is_local(self.folder(stop.ino)?.dir.entries.score);
        let Some(record) = (if local { self.page(stop.ino, from, 1)?.pop() } else { None }) else {
            stop.next_child = None;
            return Ok(None);
        };
        let next = u64::from(record.slot()) + 1;
        let is_dir = record.is_dir();
        // A linked file's blocks are met in the link table.
        let wanted = match self.load(stop.ino, record.clone()) {
            Ok(item) => item.parts().any(|(_, stream)| is_local(stream.score)),
            Err(error) if error.is_damage() => false,
            Err(error) => return Err(error),
        };
        let child =
            if wanted { Some(Stop::new(self.admit(stop.ino, record)?.ino, is_dir)) } else { None };
        stop.next_child = Some(next);
        Ok(child)
    }

    /// Returns the number of blocks that it gave up.
    fn evict_part(
        &mut self,
        source: &Source,
        stop: &mut Stop,
        (directories, held): (bool, Option<Epoch>),
        budget: &mut u64,
    ) -> Result<u64> {
        let item = self.item(stop.ino)?;
        let Home { dir, slot } = self.home(stop.ino)?;
        // With `/active` itself at hand, new work can begin while Venti is away.
        let kept = stop.ino == top::ACTIVE && item.dir()?.meta.leaves() <= SMALL_TOP;
        let kept = kept || stop.part == part::META && is_local(item.data().score);
        let stream =
            item.streams[stop.part].filter(|_| !item.record.is_dir() || directories && !kept);
        let Some(entry) = stream.filter(|stream| is_local(stream.score)) else {
            stop.part = stop.part + 1;
            stop.leaf = 0;
            return Ok(0);
        };
        let pen = Pen { evicting: true, ..self.pen(source, dir, Claim::Evict)? };
        let mut sweep = Sweep {
            pen,
            entry,
            held,
            from: stop.leaf,
            budget: STEP,
            found: Vec::new(),
            stopped: None,
            blocks: 0,
        };
        sweep.visit(entry.score, entry.depth, 0);
        *budget = budget.saturating_sub(STEP - sweep.budget);
        if !sweep.found.is_empty() {
            let own_slot = item.record.slots[stop.part].unwrap_or_default();
            if dir != Ino::ROOT {
                self.touch_way(dir, pen)?;
                self.touch_slots(dir, pen, &[own_slot])?;
            }
            let swapped = sweep.swap();
            if let Some(folder) = self.folders.get_mut(&stop.ino) {
                match stop.part {
                    part::DATA => folder.dir.entries = sweep.entry,
                    part::META => folder.dir.meta = sweep.entry,
                    _ => {}
                }
                // Blocks that were touched for its children may be among those that went.
                self.next_round();
            }
            if dir == Ino::ROOT {
                self.state.tops[slot as usize].streams[stop.part] = Some(sweep.entry);
                self.unsaved = true;
            } else {
                self.put_entry(dir, own_slot, Some(sweep.entry))
                    .map_err(|error| self.ruin(error))?;
            }
            swapped?;
        }
        (stop.part, stop.leaf) = sweep.stopped.map_or((stop.part + 1, 0), |leaf| (stop.part, leaf));
        Ok(sweep.blocks)
    }
}
