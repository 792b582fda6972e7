//! Eviction: replacing local pointers with the scores in their labels, by copy on write.
//!
//! A block is evicted only when no local block hangs from it, other than leaves of file data. So the work
//! of one step is bounded, and no node is left with a pointer that has been released.
//!
//! It must be possible to find what is on the disk without Venti. So a directory's names are evicted only
//! after its entries, and come back when something is added or changed below it.

use vacfs::format::record::part;
use vacfs::volume::Ino;
use ventistore::entry::Entry;
use ventistore::tree;
use ventistore::{BlockType, Score};

use super::{Live, RecordLocation, top};
use crate::cow::{CowWriter, Purpose};
use crate::disk::{Epoch, Label, Priority, Ptr, is_local};
use crate::error::Result;
use crate::source::{BlockSource, pointers};

/// How many blocks one step looks at.
const STEP: u64 = 4096;
/// A top directory with no more blocks of names than this stays on the disk.
const SMALL_TOP: u64 = 4;

/// What an eviction takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Files,
    FilesAndDirectories,
}

/// A walk over the live tree that can be left and resumed. It holds the directories on its way.
pub struct Eviction {
    scope: Scope,
    /// Blocks of this epoch and earlier stay, as a snapshot would hold them anyway.
    held: Option<Epoch>,
    /// Each file on the way, with the slot of its next child and the leaf that its own streams are at.
    stack: Vec<Frame>,
    /// The blocks given up so far.
    pub released: u64,
}

struct Frame {
    ino: Ino,
    next_child: Option<u64>,
    part: usize,
    leaf: u64,
}

impl Frame {
    fn new(ino: Ino, is_dir: bool) -> Frame {
        Frame { ino, next_child: is_dir.then_some(0), part: 0, leaf: 0 }
    }
}

impl Eviction {
    pub fn new(scope: Scope, held: Option<Epoch>) -> Eviction {
        let stack = [top::LINKS, top::ACTIVE].map(|ino| Frame::new(ino, true)).into();
        Eviction { scope, held, stack, released: 0 }
    }

    pub fn is_done(&self) -> bool {
        self.stack.is_empty()
    }
}

/// One pass over a stream, from a leaf on.
struct Sweep<'a> {
    cow: CowWriter<'a>,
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
        let (Some(ptr), source) = (Ptr::of(score), self.cow.source) else { return true };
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
                self.blocks += leaves;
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
            let old = self.cow.replace(&mut self.entry, level, first, |_| Ok(score))?;
            self.cow.release_tree(&self.entry, level, old);
        }
        Ok(())
    }
}

impl Eviction {
    /// Does a bounded part of an eviction.
    pub fn step(&mut self, live: &mut Live) -> Result<()> {
        let source = live.source.clone();
        let mut budget = STEP;
        while let Some(frame) = self.stack.last_mut().filter(|_| budget > 0) {
            budget -= 1;
            let outcome = match frame.next_child {
                Some(from) => next_child(live, frame, from).map(|child| self.stack.extend(child)),
                None if frame.part <= part::XATTRS => {
                    evict_part(live, &source, frame, (self.scope, self.held), &mut budget)
                        .map(|n| self.released += n)
                }
                None => {
                    self.leave(live);
                    Ok(())
                }
            };
            match outcome {
                // What cannot be read stays where it is, for flchk to find.
                Err(error) if error.is_damage() => self.leave(live),
                other => other?,
            }
        }
        Ok(())
    }

    fn leave(&mut self, live: &mut Live) {
        if let Some(frame) = self.stack.pop() {
            live.release(frame.ino, 1);
        }
    }

    /// Gives up what an eviction holds.
    pub fn abandon(&mut self, live: &mut Live) {
        while !self.is_done() {
            self.leave(live);
        }
    }
}

/// Moves on by one child, and returns it if it has anything local.
fn next_child(live: &mut Live, frame: &mut Frame, from: u64) -> Result<Option<Frame>> {
    if from == 0 && live.item(frame.ino)?.record.no_archive {
        frame.next_child = None;
        frame.part = part::COUNT;
        return Ok(None);
    }
    let local = is_local(live.inodes.dir(frame.ino)?.streams.entries.score);
    let Some(record) = (if local { live.page(frame.ino, from, 1)?.pop() } else { None }) else {
        frame.next_child = None;
        return Ok(None);
    };
    let next = u64::from(record.slot()) + 1;
    let is_dir = record.is_dir();
    // A linked file's blocks are met in the link table.
    let wanted = match live.load(frame.ino, record.clone()) {
        Ok(item) => item.parts().any(|(_, stream)| is_local(stream.score)),
        Err(error) if error.is_damage() => false,
        Err(error) => return Err(error),
    };
    let child =
        if wanted { Some(Frame::new(live.look_up(frame.ino, record)?.ino, is_dir)) } else { None };
    frame.next_child = Some(next);
    Ok(child)
}

/// Returns the number of blocks that it gave up.
fn evict_part(
    live: &mut Live,
    source: &BlockSource,
    frame: &mut Frame,
    (scope, held): (Scope, Option<Epoch>),
    budget: &mut u64,
) -> Result<u64> {
    let item = live.item(frame.ino)?;
    let RecordLocation { dir, slot } = live.inodes.location(frame.ino)?;
    // With `/active` itself at hand, new work can begin while Venti is away.
    let kept = frame.ino == top::ACTIVE && item.dir()?.meta.leaves() <= SMALL_TOP;
    let kept = kept || frame.part == part::META && is_local(item.data().score);
    let stream = item.streams[frame.part]
        .filter(|_| !item.record.is_dir() || scope == Scope::FilesAndDirectories && !kept);
    let Some(entry) = stream.filter(|stream| is_local(stream.score)) else {
        frame.part += 1;
        frame.leaf = 0;
        return Ok(0);
    };
    let cow = CowWriter { purpose: Purpose::Move, ..live.cow(source, dir, Priority::Evict)? };
    let mut sweep = Sweep {
        cow,
        entry,
        held,
        from: frame.leaf,
        budget: STEP,
        found: Vec::new(),
        stopped: None,
        blocks: 0,
    };
    sweep.visit(entry.score, entry.depth, 0);
    *budget = budget.saturating_sub(STEP - sweep.budget);
    if !sweep.found.is_empty() {
        let own_slot = item.record.slots[frame.part].unwrap_or_default();
        if dir != Ino::ROOT {
            live.touch_ancestors(dir, cow)?;
            live.touch_slots(dir, cow, &[own_slot])?;
        }
        let swapped = sweep.swap();
        if let Ok(state) = live.inodes.dir_mut(frame.ino) {
            match frame.part {
                part::DATA => state.streams.entries = sweep.entry,
                part::META => state.streams.meta = sweep.entry,
                _ => {}
            }
            // Blocks that were touched for its children may be among those that went.
            live.next_round();
        }
        if dir == Ino::ROOT {
            live.state.tops[slot as usize].streams[frame.part] = Some(sweep.entry);
            live.unsaved = true;
        } else {
            live.put_entry(dir, own_slot, Some(sweep.entry)).map_err(|error| live.poison(error))?;
        }
        swapped?;
    }
    (frame.part, frame.leaf) = sweep.stopped.map_or((frame.part + 1, 0), |leaf| (frame.part, leaf));
    Ok(sweep.blocks)
}
