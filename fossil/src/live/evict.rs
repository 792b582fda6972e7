//! Eviction: replacing local pointers with the scores in their labels, by copy on write.
//!
//! A block is evicted if it has not been used lately, and if no local block hangs from it any more. So the work
//! of one step is bounded, and no node is left with a pointer that has been released.
//!
//! It must be possible to find what is on the disk without Venti. So a directory's names are evicted only
//! after its entries, and come back when something is added or changed below it.
//!
//! What is left out of archives stays, even if an earlier archive has it.

use hashbrown::HashSet;
use vacfs::format::record::part;
use vacfs::format::{Item, Qid};
use vacfs::ignore::IGNORE_FILE;
use vacfs::volume::Ino;
use ventistore::entry::Entry;
use ventistore::{BlockType, Score, tree};

use super::pins::join;
use super::{Live, top};
use crate::cow::CowWriter;
use crate::disk::{Disk, Label, Priority, Ptr, Tick, is_local};
use crate::error::Result;
use crate::ignore::{Filter, is_marked};
use crate::source::pointers;

/// How many blocks one step looks at.
const STEP: u64 = 2048;
/// A top directory with no more blocks of names than this stays on the disk.
const SMALL_TOP: u64 = 4;

/// The latest use that a block may have had, if it is to be evicted.
#[derive(Clone, Copy)]
pub struct Cutoff {
    pub files: Tick,
    /// `None` keeps all directories.
    pub directories: Option<Tick>,
}

impl Cutoff {
    pub const EVERYTHING: Cutoff = Cutoff { files: Tick::LATEST, directories: Some(Tick::LATEST) };

    /// Directories must have been unused for twice as long as files. They are small, and with them every name
    /// can be listed without Venti.
    pub fn new(files: Tick, now: Tick) -> Cutoff {
        Cutoff {
            files,
            directories: (2 * files.0).checked_sub(now.0).filter(|_| files < now).map(Tick),
        }
    }
}

/// A walk over the live trees that can be left and resumed. It holds the directories on its way.
pub struct Eviction {
    cutoff: Cutoff,
    /// The keys of the hard-linked files that are pinned, or left out of archives, under one of their names.
    pinned_links: HashSet<Qid>,
    /// Whether hard-linked files are taken where their names are, and not in the link table.
    follow_links: bool,
    stack: Vec<Frame>,
    /// The blocks given up so far.
    pub released: u64,
}

/// A file on the way, and how far the walk has come in it.
struct Frame {
    ino: Ino,
    /// From the top of `/active`. `None` in the link table.
    path: Option<Vec<u8>>,
    rules: Rules,
    /// The slot of its next child. `None` once its own streams have their turn.
    next_child: Option<u64>,
    part: usize,
    leaf: u64,
}

/// What the rules for archives say of a file on the way.
#[derive(Clone)]
enum Rules {
    /// It has not been judged yet, by this filter of the directory around it.
    Around(Filter),
    /// It is archived. For a directory, this is the filter inside it.
    Inside(Filter),
    /// It is left out. The walk goes below it only to find hard links.
    LeftOut,
}

impl Frame {
    fn new(live: &Live, ino: Ino, path: Option<Vec<u8>>, rules: Rules) -> Frame {
        let next_child = live.inodes.dir(ino).is_ok().then_some(0);
        Frame { ino, path, rules, next_child, part: 0, leaf: 0 }
    }

    /// What the rules say of it, given the filter `around` it.
    fn judge(&self, live: &mut Live, around: &Filter) -> Result<Rules> {
        let source = live.source.clone();
        let item = live.item(self.ino)?;
        let mut find = |name: &[u8]| -> Result<Option<Item>> {
            let record = live.find(self.ino, name)?;
            record
                .map(|record| live.with(self.ino, record, |live, at| live.item(at.ino)))
                .transpose()
        };
        let left_out = match self.path.as_deref() {
            None | Some(b"") => is_marked(&*source, &item)?,
            Some(path) => around.judge(&*source, path, &item, &mut find)?.is_some(),
        };
        Ok(match &self.path {
            _ if left_out => Rules::LeftOut,
            Some(path) if item.record.is_dir() => {
                Rules::Inside(around.with(&*source, path, find(IGNORE_FILE)?.as_ref())?)
            }
            _ => Rules::Inside(around.clone()),
        })
    }
}

impl Eviction {
    /// An eviction from all of `/active`.
    pub fn new(live: &Live, cutoff: Cutoff, pinned_links: HashSet<Qid>) -> Eviction {
        let rules = Rules::Around(Filter::new(live.state.settings.schedule.exclude_caches));
        let stack = vec![
            Frame::new(live, top::LINKS, None, rules.clone()),
            Frame::new(live, top::ACTIVE, Some(Vec::new()), rules),
        ];
        Eviction { cutoff, pinned_links, follow_links: false, stack, released: 0 }
    }

    /// An eviction of all that is archived in one file or tree, which is at `path` in `/active`.
    pub fn only(
        live: &mut Live,
        ino: Ino,
        path: Vec<u8>,
        around: Filter,
        pinned_links: HashSet<Qid>,
    ) -> Eviction {
        live.inodes.hold(ino);
        let stack = vec![Frame::new(live, ino, Some(path), Rules::Around(around))];
        Eviction {
            cutoff: Cutoff::EVERYTHING,
            pinned_links,
            follow_links: true,
            stack,
            released: 0,
        }
    }

    pub fn is_done(&self) -> bool {
        self.stack.is_empty()
    }

    /// Does a bounded part of the eviction.
    pub fn step(&mut self, live: &mut Live) -> Result<()> {
        let mut budget = STEP;
        while budget > 0
            && let Some(mut frame) = self.stack.pop()
        {
            budget -= 1;
            let outcome = match (&frame.rules, frame.next_child) {
                _ if frame.part > part::XATTRS || self.is_pinned(live, &frame) => {
                    live.release(frame.ino, 1);
                    continue;
                }
                (Rules::Around(around), _) => frame.judge(live, around).map(|rules| {
                    frame.rules = rules;
                    None
                }),
                (_, Some(from)) => self.next_child(live, &mut frame, from),
                (Rules::LeftOut, None) => {
                    frame.part = part::COUNT;
                    Ok(None)
                }
                (Rules::Inside(_), None) => {
                    self.evict_part(live, &mut frame, &mut budget).map(|()| None)
                }
            };
            match outcome {
                // What cannot be read stays where it is, for flchk to find.
                Err(error) if error.is_damage() => live.release(frame.ino, 1),
                outcome => {
                    self.stack.push(frame);
                    self.stack.extend(outcome?);
                }
            }
        }
        Ok(())
    }

    /// Gives up what the eviction holds.
    pub fn abandon(&mut self, live: &mut Live) {
        while let Some(frame) = self.stack.pop() {
            live.release(frame.ino, 1);
        }
    }

    fn is_pinned(&self, live: &Live, frame: &Frame) -> bool {
        frame.path.as_ref().is_some_and(|path| live.pins.covers(path))
            || live.inodes.node(frame.ino).is_ok_and(|node| self.pinned_links.contains(&node.key))
    }

    /// Moves on by one child, and returns it if it has anything local.
    fn next_child(
        &mut self,
        live: &mut Live,
        frame: &mut Frame,
        from: u64,
    ) -> Result<Option<Frame>> {
        let rules = match &frame.rules {
            Rules::Inside(filter) => Rules::Around(filter.clone()),
            other => other.clone(),
        };
        if from == 0
            && matches!(rules, Rules::LeftOut)
            && live.item(frame.ino)?.record.special_below == 0
        {
            frame.part = part::COUNT;
            return Ok(None);
        }
        let local = is_local(live.inodes.dir(frame.ino)?.streams.entries.score);
        let Some(record) = (if local { live.page(frame.ino, from, 1)?.pop() } else { None }) else {
            frame.next_child = None;
            return Ok(None);
        };
        let next = u64::from(record.slot()) + 1;
        // The stub beside a name of a hard-linked file does not load. That file is met in the link table.
        let wanted = match live.load(frame.ino, record.clone()) {
            Ok(item) => item.parts().any(|(_, stream)| is_local(stream.score)),
            Err(error) if error.is_damage() => false,
            Err(error) => return Err(error),
        };
        let path = frame.path.as_ref().map(|path| join(path, &record.name));
        let left_out = match (&rules, &path) {
            (Rules::Around(filter), Some(path)) => {
                record.linked && filter.rule_for(path, false).is_some()
            }
            (rules, _) => matches!(rules, Rules::LeftOut),
        };
        if left_out && record.linked {
            self.pinned_links.insert(live.inodes.key(frame.ino, &record)?);
        }
        let wanted = if left_out {
            record.special_below > 0
        } else {
            wanted || record.linked && self.follow_links
        };
        let mut child = None;
        if wanted {
            let ino = live.look_up(frame.ino, record)?.ino;
            child = Some(Frame::new(live, ino, path, rules));
        }
        frame.next_child = Some(next);
        Ok(child)
    }

    /// The latest use that a block of this part of the file may have had. `None` if the part stays.
    fn cutoff_for(&self, live: &Live, frame: &Frame) -> Option<Tick> {
        let Ok(dir) = live.inodes.dir(frame.ino) else { return Some(self.cutoff.files) };
        // With `/active` itself on the disk, new work can begin while Venti is away.
        let small_top = frame.ino == top::ACTIVE && dir.streams.meta.leaves() <= SMALL_TOP;
        let has_local_entries = frame.part == part::META && is_local(dir.streams.entries.score);
        // A pinned file may be empty, so that no local block would keep the directory.
        let leads_to_pin = match &frame.path {
            Some(path) => live.pins.lie_below(path),
            None => !self.pinned_links.is_empty(),
        };
        self.cutoff.directories.filter(|_| !small_top && !has_local_entries && !leads_to_pin)
    }

    fn evict_part(&mut self, live: &mut Live, frame: &mut Frame, budget: &mut u64) -> Result<()> {
        let source = live.source.clone();
        let stream =
            live.item(frame.ino)?.streams[frame.part].filter(|stream| is_local(stream.score));
        let mut resume = None;
        if let Some((entry, cutoff)) = stream.zip(self.cutoff_for(live, frame)) {
            let mut sweep = Sweep {
                disk: &source.disk,
                entry,
                cutoff,
                from: frame.leaf,
                budget: STEP,
                found: Vec::new(),
                stopped: None,
            };
            sweep.visit(entry.score, entry.depth, 0);
            *budget = budget.saturating_sub(STEP - sweep.budget);
            if !sweep.found.is_empty() {
                live.move_blocks(frame.ino, frame.part, Priority::Evict, |cow, entry| {
                    sweep.swap(cow, entry)
                })?;
                self.released += sweep.found.len() as u64;
            }
            resume = sweep.stopped;
        }
        frame.part += usize::from(resume.is_none());
        frame.leaf = resume.unwrap_or(0);
        Ok(())
    }
}

/// One pass over a stream, from a leaf on.
struct Sweep<'a> {
    disk: &'a Disk,
    entry: Entry,
    cutoff: Tick,
    from: u64,
    budget: u64,
    /// Level, first leaf and score of each block to evict, children first.
    found: Vec<(u8, u64, Score)>,
    /// The leaf at which the budget ran out.
    stopped: Option<u64>,
}

impl Sweep<'_> {
    /// Whether the block will be gone once `found` has been swapped.
    fn visit(&mut self, score: Score, level: u8, first: u64) -> bool {
        let Some(ptr) = Ptr::of(score) else { return true };
        if first.saturating_add(self.entry.span(level)) <= self.from || self.stopped.is_some() {
            return false;
        }
        // Leaves are not split from their parent, so that they can go with it in one swap.
        if self.budget == 0 && level > 0 {
            self.stopped = Some(first.max(self.from));
            return false;
        }
        self.budget = self.budget.saturating_sub(1);
        let Ok(Label { kind, score: archived, used, .. }) = self.disk.label(ptr) else {
            return false;
        };
        let mut bare = true;
        if kind != BlockType::DATA {
            let Ok(block) = self.disk.read(ptr, kind) else { return false };
            if level == 0 {
                bare = !pointers(kind, &block).into_iter().any(is_local);
            } else {
                let step = self.entry.span(level - 1);
                for (index, child) in (0..).zip(tree::children(&self.entry, &block)) {
                    bare &= self.visit(child, level - 1, first + index * step);
                }
            }
        }
        let swap =
            archived.filter(|_| bare && used <= self.cutoff).map(|score| (level, first, score));
        self.found.extend(swap);
        swap.is_some()
    }

    fn swap(&self, cow: CowWriter, entry: &mut Entry) -> Result<()> {
        // Where a block and its parent both go, swapping the parent is enough.
        let mut outermost: Vec<(u8, u64, Score)> = Vec::new();
        for &(level, first, score) in &self.found {
            while outermost.pop_if(|last| last.0 < level && last.1 >= first).is_some() {}
            outermost.push((level, first, score));
        }
        for (level, first, score) in outermost {
            debug_assert!(!is_local(score), "a block is evicted to a local pointer");
            let old = cow.replace(entry, level, first, |_| Ok(score))?;
            cow.release_tree(entry, level, old);
        }
        Ok(())
    }
}
