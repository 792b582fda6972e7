//! Copying frozen blocks to Venti as they are, with scores in place of local pointers.
//!
//! A block whose label has a score is not looked into, so the cost follows what changed. What has been
//! sent is noted in the labels every so often, after a sync, so that an interrupted archive resumes.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use hashbrown::HashMap;
use vacfs::format::metablock::MetaBlock;
use ventistore::Error::Collision;
use ventistore::builder::{self, Builder};
use ventistore::entry::{Entry, MIN_BLOCK};
use ventistore::tree::{self, Blocks};
use ventistore::{BlockType, Score, Writer, interrupt};

use super::pace::Pace;
use crate::disk::{Ptr, is_local};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::live::STUB;
use crate::reliance;
use crate::source::pointers;
use crate::wakeup::Urgency;

/// How many leaves are read from the disk at once.
const RUN: usize = 128;

/// The blocks of the directories that are written anew for each archive, by content and type.
/// Those that the last archive had need not be sent again.
pub type SentBlocks = HashMap<(Score, BlockType), Score>;

/// Why a tree cannot be copied block by block.
pub enum CopyError {
    /// It holds the stub of a hard link, although its count of special names is 0. Another program may
    /// have dropped that count.
    Stub,
    /// A leaf of this file has the score of different bytes.
    Collides,
    Failed(Error),
}

impl<E: Into<Error>> From<E> for CopyError {
    fn from(error: E) -> CopyError {
        CopyError::Failed(error.into())
    }
}

/// What a finished copy leaves to be remembered.
#[derive(Default)]
pub struct CopyResult {
    pub notes: HashMap<Ptr, Score>,
    pub sent: SentBlocks,
    /// The blocks that were sent, and that no other sent block points to. All that has a note is below them.
    pub outermost: Vec<(Score, BlockType)>,
}

/// Refuses at once the blocks whose scores are known to collide, so that no tree comes to point to one.
struct CollisionGuard<'a> {
    out: Box<dyn Writer>,
    avoid: &'a HashSet<Score>,
}

impl Writer for CollisionGuard<'_> {
    fn write(&mut self, kind: BlockType, data: &[u8]) -> ventistore::Result<Score> {
        let score = self.out.write(kind, data)?;
        if self.avoid.contains(&score) { Err(Collision(vec![score])) } else { Ok(score) }
    }

    fn sync(&mut self) -> ventistore::Result<()> {
        match self.out.sync() {
            Err(Collision(scores)) if scores.iter().all(|score| self.avoid.contains(score)) => {
                Ok(())
            }
            other => other,
        }
    }
}

/// What a running copy shares with other threads.
#[derive(Default)]
pub struct Control {
    /// The bytes sent so far.
    pub bytes: AtomicU64,
    pub stopping: AtomicBool,
    /// Makes the copy end at its next checkpoint, with [`Error::Interrupted`].
    pub pausing: AtomicBool,
    /// How many threads want it to end at once, with the same error.
    pub interruptions: Arc<AtomicUsize>,
    /// Counts the checkpoints, and the ends of jobs.
    pub steps: AtomicU64,
}

pub struct Copier<'a> {
    control: &'a Control,
    pub engine: &'a Engine,
    out: CollisionGuard<'a>,
    sent_before: &'a SentBlocks,
    result: CopyResult,
    leaves: Vec<u8>,
    pace: Pace,
    /// How many of the outermost blocks Venti has been asked to hold.
    held: usize,
    /// The bytes of the blocks sent, by this try and by earlier ones.
    added: u64,
    /// [`vacfs::view::View::generation`] at the start.
    generation: u64,
    /// What has been left out of the last tree because it is damaged, by its path from the top.
    pub damaged: Vec<(Vec<u8>, Error)>,
    /// Its directories that have the only name of a file in the link table.
    pub with_lone_links: Vec<Vec<u8>>,
}

impl<'a> Copier<'a> {
    pub fn new(
        engine: &'a Engine,
        control: &'a Control,
        out: Box<dyn Writer>,
        sent_before: &'a SentBlocks,
        avoid: &'a HashSet<Score>,
    ) -> Copier<'a> {
        Copier {
            engine,
            control,
            out: CollisionGuard { out, avoid },
            sent_before,
            result: CopyResult::default(),
            leaves: Vec::new(),
            pace: Pace::new(engine.disk().block_size()),
            held: 0,
            added: engine.state(|state| state.sent),
            generation: engine.view.generation(),
            damaged: Vec::new(),
            with_lone_links: Vec::new(),
        }
    }

    /// Returns once Venti has it all.
    pub fn finish(mut self) -> Result<CopyResult> {
        self.out.sync()?;
        self.result.outermost.drain(..self.held);
        Ok(self.result)
    }

    /// The bytes of files and directories that have been sent for this archive.
    pub fn added(&self) -> u64 {
        self.added
    }

    /// Whether `error` is for a bad block of the disk, and not for one that has left it since the copy began.
    pub fn is_real_damage(&self, error: &Error) -> bool {
        matches!(error, Error::Damaged(_)) && self.engine.view.generation() == self.generation
    }

    fn known(&self, score: Score) -> Option<Score> {
        self.engine
            .disk()
            .score_of(score)
            .or_else(|| self.result.notes.get(&Ptr::of(score)?).copied())
    }

    fn send(&mut self, local: Score, kind: BlockType, block: &[u8]) -> Result<Score, CopyError> {
        debug_assert!(
            !pointers(kind, block).into_iter().any(is_local),
            "a local pointer is sent to Venti"
        );
        if self.control.stopping.load(Ordering::Relaxed) {
            return Err(Error::invalid("the file system is being unmounted").into());
        }
        interrupt::check()?;
        let score = match builder::put(&mut self.out, kind, block) {
            Err(Collision(_)) if kind == BlockType::DATA => return Err(CopyError::Collides),
            written => written?,
        };
        self.control.bytes.fetch_add(self.engine.disk().block_size() as u64, Ordering::Relaxed);
        self.result.notes.extend(Ptr::of(local).zip(Some(score)));
        self.result.outermost.push((score, kind));
        self.added += kind.truncate(block).len() as u64;
        if self.pace.is_due(self.result.notes.len()) {
            self.checkpoint()?;
        }
        Ok(score)
    }

    fn checkpoint(&mut self) -> Result<()> {
        let new = &self.result.outermost[self.held..];
        let witness = reliance::write_witness(self.engine, &mut self.out, new)?;
        self.held = self.result.outermost.len();
        self.engine.update_state(|state| {
            state.witness = Some(witness);
            state.sent = self.added;
        });
        self.engine.commit()?;
        let disk = self.engine.disk();
        let sent = self.result.notes.len();
        for (ptr, score) in self.result.notes.drain() {
            disk.set_score(ptr, Some(score))?;
        }
        let usage = disk.usage();
        self.pace.checkpoint_done(sent, usage.available < usage.high_watermark());
        self.control.steps.fetch_add(1, Ordering::SeqCst);
        disk.commit_wakeup.wake(Urgency::Soon);
        disk.space_wakeup.wake(Urgency::Now);
        if self.control.pausing.load(Ordering::Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }

    /// `entry` as it is in Venti.
    pub fn stream(&mut self, entry: Entry) -> Result<Entry, CopyError> {
        if entry == STUB {
            return Err(CopyError::Stub);
        }
        match self.block(&entry, entry.depth, entry.score) {
            Err(CopyError::Collides) => Ok(self.split(&entry)?),
            score => Ok(Entry { score: score?, ..entry }),
        }
    }

    fn block(&mut self, entry: &Entry, level: u8, score: Score) -> Result<Score, CopyError> {
        if let Some(known) = self.known(score) {
            return Ok(known);
        }
        let kind = entry.kind(level);
        let source = &*self.engine.source;
        if kind == BlockType::DATA {
            let mut one = [score];
            return self.data(entry, &mut one).map(|()| one[0]);
        }
        let block = tree::block(source, entry, level, score)?;
        let mut copy = Vec::with_capacity(block.len());
        let outer = self.result.outermost.len();
        if level == 0 {
            for slot in 0..entry.slots_per_leaf() as usize {
                let child =
                    Entry::decode(&block, slot)?.map(|child| crate::deeper(|| self.stream(child)));
                copy.extend(child.transpose()?.map_or([0; Entry::LEN], |child| child.encode()));
            }
        } else {
            let mut children: Vec<Score> = tree::children(entry, &block).collect();
            if kind.below() == BlockType::DATA {
                for run in children.chunks_mut(RUN) {
                    self.data(entry, run)?;
                }
            } else {
                for child in &mut children {
                    *child = self.block(entry, level - 1, *child)?;
                }
            }
            copy.extend(children.iter().flat_map(|child| child.0));
        }
        // This block stands for all that was sent below it.
        self.result.outermost.truncate(outer);
        self.held = self.held.min(outer);
        self.send(score, kind, &copy)
    }

    /// Sends a run of data leaves, and puts their scores in place of their pointers.
    fn data(&mut self, entry: &Entry, run: &mut [Score]) -> Result<(), CopyError> {
        let mut fresh = Vec::new();
        for pointer in run {
            match self.known(*pointer) {
                Some(known) => *pointer = known,
                None => fresh.push(pointer),
            }
        }
        let size = usize::from(entry.dsize);
        let mut leaves = std::mem::take(&mut self.leaves);
        leaves.clear();
        leaves.resize(fresh.len() * size, 0);
        self.engine.source.fill(
            &fresh.iter().map(|pointer| **pointer).collect::<Vec<_>>(),
            size,
            &mut leaves,
        )?;
        for (pointer, leaf) in fresh.into_iter().zip(leaves.chunks(size)) {
            *pointer = self.send(*pointer, BlockType::DATA, leaf)?;
        }
        self.leaves = leaves;
        Ok(())
    }

    /// Writes a file in the smallest blocks. The known SHA-1 collisions are longer, so the pieces do not collide.
    fn split(&mut self, entry: &Entry) -> Result<Entry> {
        let source = &*self.engine.source;
        // A directory's records are found by their blocks, so those cannot be cut differently.
        let first = tree::read(source, entry, 0, entry.dsize.into())?;
        if MetaBlock::decode(&first).is_ok_and(|block| !block.records.is_empty()) {
            return Err(Collision(self.out.avoid.iter().copied().collect()).into());
        }
        // The file's other blocks have scores of their own, which no archive will lead to.
        self.out.sync()?;
        reliance::add_for_good(self.engine, entry, &self.result.outermost)?;
        let mut builder = Builder::new(Entry { dsize: MIN_BLOCK as u16, ..*entry });
        let mut next = 0;
        let dsize = u64::from(entry.dsize);
        while let Some(leaf) = tree::next_data(source, entry, next)? {
            builder.skip_to(&mut self.out, leaf * dsize / MIN_BLOCK as u64)?;
            for piece in tree::read(source, entry, leaf * dsize, dsize as usize)?.chunks(MIN_BLOCK)
            {
                builder.push(&mut self.out, piece)?;
            }
            next = leaf + 1;
        }
        Ok(builder.finish(&mut self.out, entry.size)?)
    }
}

/// For directories that are written anew: most of their blocks are the same as last time.
impl Writer for Copier<'_> {
    fn write(&mut self, kind: BlockType, data: &[u8]) -> ventistore::Result<Score> {
        let key = (Score::of(data), kind);
        let score = match self.sent_before.get(&key).or(self.result.sent.get(&key)) {
            Some(score) => *score,
            None => self.out.write(kind, data)?,
        };
        self.result.sent.insert(key, score);
        Ok(score)
    }

    fn sync(&mut self) -> ventistore::Result<()> {
        self.out.sync()
    }
}
