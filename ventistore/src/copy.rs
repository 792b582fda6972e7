//! Copies a tree of blocks from one Venti to another.
//!
//! The walk is depth-first, with many reads in flight. Children are written before their parents,
//! so a block at the destination always has everything below it, unless a loss was skipped.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::mpsc::{self, Sender};

use lru::LruCache;

use crate::default_client::Client;
use crate::error::Refusal;
use crate::links::links;
use crate::{BlockType, Error, Result, Score, Venti, Writer};

const IN_FLIGHT: usize = 512;
/// Without [`Options::remember_all`], this many blocks other than data blocks are still remembered.
/// Otherwise a tiny tree that repeats one block at every level could take for ever.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();

/// What to do about a block that is missing or damaged at the source.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnLoss {
    /// End the copy with an error.
    Fail,
    /// Leave the block out. Its parents still point to it.
    Skip,
    /// Point its parents to the empty block instead, which changes their scores.
    Replace,
}

/// How to copy.
#[derive(Clone, Copy)]
pub struct Options {
    /// Skip each block that the destination has, with everything below it.
    pub skip_present: bool,
    /// Remember every block, so that none is visited twice. Memory then grows with the tree.
    pub remember_all: bool,
    /// What to do about a lost block.
    pub on_loss: OnLoss,
}

/// What [`copy`] reports while it works.
pub enum Progress {
    /// A block was sent to the destination.
    Written {
        /// Its score there.
        score: Score,
        /// Its type.
        kind: BlockType,
        /// Its length in bytes.
        len: usize,
    },
    /// A lost block was skipped or replaced.
    Lost(Failure),
}

/// What a copy did.
pub struct Summary {
    /// The top block's score at the destination. Only [`OnLoss::Replace`] changes it.
    pub top: Score,
    /// The number of blocks written.
    pub written: u64,
    /// The number of blocks that the destination already had.
    pub skipped: u64,
    /// The number of lost blocks.
    pub unreadable: u64,
}

/// Why a block was not copied.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The source did not deliver the block of this score and type.
    #[error("cannot read block {0} of type {kind}: {2}", kind = .1.number())]
    Source(Score, BlockType, Error),
    /// The destination could not be reached, or did not take a block.
    #[error(transparent)]
    Destination(#[from] Error),
}

/// Copies a block and everything that it points to, earlier roots included, and syncs `dst`.
pub fn copy(
    src: &dyn Venti,
    dst: &dyn Venti,
    (score, kind): (Score, BlockType),
    options: Options,
    progress: &dyn Fn(Progress),
) -> Result<Summary, Failure> {
    dst.ping()?;
    let mut walk = Walk {
        options,
        src,
        dst,
        out: dst.writer(),
        progress,
        to_visit: vec![Visit { score, kind, parent: None }],
        waiting: HashMap::new(),
        next_id: 0,
        done: if options.remember_all { LruCache::unbounded() } else { LruCache::new(REMEMBERED) },
        summary: Summary { top: score, written: 0, skipped: 0, unreadable: 0 },
    };
    // Sync even after a failure, so that a later copy can skip what this one wrote.
    let walked = walk.run();
    let synced = walk.out.sync();
    walked?;
    synced?;
    Ok(walk.summary)
}

/// Reads a block whose type is not known, by trying each type that the protocol tells apart.
pub fn read_any_type(client: &Client, score: Score) -> Result<(BlockType, Vec<u8>)> {
    let mut other_refusal = None;
    for kind in (0..=8).chain([16]).filter_map(BlockType::from_number) {
        match client.read(score, kind) {
            Ok(block) => return Ok((kind, block)),
            Err(error) => match error.refusal() {
                Some(Refusal::NotFound) => {}
                Some(_) => other_refusal = Some(error),
                None => return Err(error),
            },
        }
    }
    Err(other_refusal.unwrap_or_else(|| {
        let addr = client.addr();
        Error::Refused(format!("Venti {addr} has no block with score {score}, of any type"))
    }))
}

#[derive(Clone, Copy)]
struct Visit {
    score: Score,
    kind: BlockType,
    /// The block that waits for this one, and where this one's score lies in it.
    parent: Option<(u64, usize)>,
}

/// A block whose children are not all copied yet.
struct Waiting {
    visit: Visit,
    data: Vec<u8>,
    children: usize,
    rewritten: bool,
}

#[derive(Clone, Copy)]
enum Side {
    Source,
    Destination,
}

struct Walk<'a> {
    options: Options,
    src: &'a dyn Venti,
    dst: &'a dyn Venti,
    out: Box<dyn Writer>,
    progress: &'a dyn Fn(Progress),
    to_visit: Vec<Visit>,
    waiting: HashMap<u64, Waiting>,
    next_id: u64,
    /// The score at the destination of each block that has been copied.
    done: LruCache<(Score, BlockType), Score>,
    summary: Summary,
}

type ReadResult = (Visit, Side, Result<Vec<u8>>);

impl Walk<'_> {
    fn run(&mut self) -> Result<(), Failure> {
        let (sender, receiver) = mpsc::channel();
        let mut in_flight = 0;
        loop {
            while in_flight < IN_FLIGHT
                && let Some(visit) = self.to_visit.pop()
            {
                match self.done.get(&(visit.score, visit.kind)) {
                    Some(&new_score) => self.finish(visit, new_score)?,
                    None => {
                        let side = if self.options.skip_present {
                            Side::Destination
                        } else {
                            Side::Source
                        };
                        self.start_read(visit, side, &sender);
                        in_flight += 1;
                    }
                }
            }
            if in_flight == 0 {
                return Ok(());
            }
            match receiver.recv().map_err(Error::damaged)? {
                (visit, Side::Destination, Err(_)) => {
                    self.start_read(visit, Side::Source, &sender);
                    continue;
                }
                (visit, Side::Destination, Ok(data)) => {
                    if visit.kind == BlockType::ROOT {
                        // The destination may have released the root. Writing it undoes that.
                        self.out.write(visit.kind, &data)?;
                    } else {
                        self.out.build_on(visit.score, visit.kind);
                    }
                    self.summary.skipped += 1;
                    self.finish(visit, visit.score)?;
                }
                (visit, Side::Source, Ok(data)) => self.descend(visit, data)?,
                (visit, Side::Source, Err(error)) => self.handle_failure(visit, error)?,
            }
            in_flight -= 1;
        }
    }

    fn start_read(&self, visit: Visit, side: Side, sender: &Sender<ReadResult>) {
        let client = if matches!(side, Side::Source) { self.src } else { self.dst };
        let sender = sender.clone();
        client.read_later(
            visit.score,
            visit.kind,
            Box::new(move |got| drop(sender.send((visit, side, got)))),
        );
    }

    fn handle_failure(&mut self, visit: Visit, error: Error) -> Result<(), Failure> {
        let is_prev = visit.kind == BlockType::ROOT && visit.parent.is_some();
        if is_prev && matches!(error.refusal(), Some(Refusal::NotFound | Refusal::Forgotten)) {
            // A root does not need the one before it, which may have been forgotten.
            return Ok(self.finish(visit, visit.score)?);
        }
        let on_loss = self.options.on_loss;
        let fatal = on_loss == OnLoss::Fail || !error.is_loss();
        let failure = Failure::Source(visit.score, visit.kind, error);
        if fatal {
            return Err(failure);
        }
        (self.progress)(Progress::Lost(failure));
        self.summary.unreadable += 1;
        Ok(self.finish(visit, if on_loss == OnLoss::Replace { Score::ZERO } else { visit.score })?)
    }

    fn descend(&mut self, visit: Visit, data: Vec<u8>) -> Result<()> {
        let children = links(visit.kind, &data);
        let id = self.next_id;
        let block = Waiting { visit, data, children: children.len(), rewritten: false };
        if children.is_empty() {
            let new_score = self.write(block)?;
            return self.finish(visit, new_score);
        }
        self.next_id += 1;
        self.waiting.insert(id, block);
        let visits = children.into_iter().rev();
        self.to_visit.extend(visits.map(|(at, score, kind)| Visit {
            score,
            kind,
            parent: Some((id, at)),
        }));
        Ok(())
    }

    fn write(&mut self, Waiting { visit, data, rewritten, .. }: Waiting) -> Result<Score> {
        let data = if rewritten { visit.kind.truncate(&data) } else { &data };
        let score = self.out.write(visit.kind, data)?;
        self.summary.written += 1;
        (self.progress)(Progress::Written { score, kind: visit.kind, len: data.len() });
        Ok(score)
    }

    /// Records that a block is done, and its score at the destination. If it was the last child
    /// that its parent waited for, writes the parent, and so on upwards.
    fn finish(&mut self, mut visit: Visit, mut new_score: Score) -> Result<()> {
        loop {
            if self.options.remember_all || visit.kind != BlockType::DATA {
                self.done.put((visit.score, visit.kind), new_score);
            }
            let parent =
                visit.parent.and_then(|(id, at)| Some((id, at, self.waiting.remove(&id)?)));
            let Some((id, at, mut parent)) = parent else {
                self.summary.top = new_score;
                return Ok(());
            };
            if new_score != visit.score {
                parent.data.resize(parent.data.len().max(at + Score::LEN), 0);
                parent.data[at..at + Score::LEN].copy_from_slice(&new_score.0);
                parent.rewritten = true;
            }
            parent.children -= 1;
            if parent.children > 0 {
                self.waiting.insert(id, parent);
                return Ok(());
            }
            visit = parent.visit;
            new_score = self.write(parent)?;
        }
    }
}
