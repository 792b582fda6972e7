//! The bookkeeping of one connection: what waits, what is in flight, and what a sync has yet to cover.
//!
//! A written block is kept until an Rsync answers a Tsync that was sent, on the same connection,
//! after the block's Rwrite came back.

use std::collections::VecDeque;
use std::time::Instant;

use crate::proto::{COLLISION, Reply, Request, Version, printable};
use crate::{Addr, BlockType, Error, MAX_BLOCK, ReadDone, Result, Score};

pub(super) const TAGS: usize = 256;
/// What a kept block costs beyond its bytes.
const OVERHEAD: usize = 128;

pub(crate) enum Op {
    Read(Score, BlockType, ReadDone),
    Ping(ReadDone),
    Write(Block),
    Sync { remote: bool, done: Option<ReadDone> },
}

pub(crate) struct Block {
    pub score: Score,
    pub kind: BlockType,
    pub data: Vec<u8>,
    /// Told of the first Rwrite.
    pub taken: Option<ReadDone>,
}

impl Block {
    pub(super) fn cost(&self) -> usize {
        self.data.len() + OVERHEAD
    }
}

impl Op {
    pub(super) fn finish(self, outcome: Result<Vec<u8>>) {
        match self {
            Op::Read(_, _, done)
            | Op::Ping(done)
            | Op::Write(Block { taken: Some(done), .. })
            | Op::Sync { done: Some(done), .. } => done(outcome),
            Op::Write(_) | Op::Sync { .. } => {}
        }
    }

    fn request(&self) -> Request<'_> {
        match self {
            Op::Read(score, kind, _) => {
                Request::Read { score: *score, kind: kind.wire(), count: MAX_BLOCK as u32 }
            }
            Op::Ping(_) => Request::Ping,
            Op::Write(block) => Request::Write { kind: block.kind.wire(), data: &block.data },
            Op::Sync { remote: false, .. } => Request::Sync,
            Op::Sync { remote: true, .. } => Request::SyncRemote,
        }
    }
}

/// Operations that are over. They are finished once no lock is held.
pub(super) type Finished = Vec<(Op, Result<Vec<u8>>)>;

#[derive(Default)]
pub(super) struct Queue {
    next: u64,
    waiting: VecDeque<(u64, Op)>,
    /// Syncs that wait for the replies to earlier writes, while later writes go on.
    held: VecDeque<(u64, Op)>,
    flights: Vec<Option<(u64, Op, Instant)>>,
    free_tags: Vec<u8>,
    unsynced: Vec<(u64, Block)>,
    /// The cost of all blocks here.
    pub kept: usize,
    /// The cost of the blocks queued since the last sync, and since the connection was last woken.
    pub since_sync: usize,
    pub since_wake: usize,
    pub collided: Vec<Score>,
    /// Set once a written block may have been lost. Every later write and sync fails with it.
    pub failure: Option<Error>,
}

impl Queue {
    pub fn push(&mut self, op: Op) {
        if let Op::Write(block) = &op {
            self.kept += block.cost();
        }
        self.waiting.push_back((self.next, op));
        self.next += 1;
    }

    /// The number of operations that have no reply yet.
    pub fn load(&self) -> usize {
        self.waiting.len() + self.held.len() + self.flights.len() - self.free_tags.len()
    }

    pub fn only_reads(&self) -> bool {
        self.waiting.iter().all(|(_, op)| matches!(op, Op::Read(..)))
    }

    pub fn wants_our_server(&self) -> bool {
        self.waiting.iter().any(|(_, op)| matches!(op, Op::Sync { remote: true, .. }))
    }

    /// The oldest request in flight, unless it is a write or a sync, and when it was sent.
    pub fn oldest_question(&self) -> Option<(Request<'static>, Instant)> {
        match self.flights.iter().flatten().min_by_key(|(order, ..)| order)? {
            (_, Op::Read(score, kind, _), sent) => {
                let count = MAX_BLOCK as u32;
                Some((Request::Read { score: *score, kind: kind.wire(), count }, *sent))
            }
            (_, Op::Ping(_), sent) => Some((Request::Ping, *sent)),
            _ => None,
        }
    }

    /// Encodes requests until `out` has `limit` bytes or the tags run out.
    pub fn send(&mut self, version: Version, out: &mut Vec<u8>, limit: usize) {
        let now = Instant::now();
        while out.len() < limit && (self.flights.len() < TAGS || !self.free_tags.is_empty()) {
            let Some((order, op)) = self.next_to_send() else { return };
            let tag = self.free_tags.pop().unwrap_or_else(|| {
                self.flights.push(None);
                (self.flights.len() - 1) as u8
            });
            op.request().encode(version, tag, out);
            self.flights[usize::from(tag)] = Some((order, op, now));
        }
    }

    fn next_to_send(&mut self) -> Option<(u64, Op)> {
        while let Some(sync) = self.waiting.pop_front_if(|(_, op)| matches!(op, Op::Sync { .. })) {
            self.held.push_back(sync);
        }
        let clear = |(sync, _): &mut (u64, Op)| {
            let mut flights = self.flights.iter().flatten();
            !flights.any(|(order, op, _)| order < sync && matches!(op, Op::Write(_)))
        };
        self.held.pop_front_if(clear).or_else(|| self.waiting.pop_front())
    }

    /// Takes in a reply. Returns whether it ended an operation for good, as an Rwrite does not.
    /// An error means that the server broke the protocol.
    pub fn receive(
        &mut self,
        addr: &Addr,
        (tag, reply): (u8, Reply),
        finished: &mut Finished,
    ) -> Result<bool> {
        let flight = self.flights.get_mut(usize::from(tag)).and_then(Option::take);
        let (order, op, _) = flight.ok_or_else(|| Error::damaged("a reply answers no request"))?;
        self.free_tags.push(tag);
        let refusal = |text: &str| Error::Refused(format!("Venti {addr}: {}", printable(text)));
        match (op, reply) {
            (op @ Op::Read(..), Reply::Read(data)) => finished.push((op, Ok(data.to_vec()))),
            (op @ Op::Read(..), Reply::Error(text)) => finished.push((op, Err(refusal(&text)))),
            // Plan 9's server refuses pings, which shows just as well that it is alive.
            (op @ Op::Ping(_), Reply::Ping | Reply::Error(_)) => finished.push((op, Ok(vec![]))),
            (Op::Write(mut block), Reply::Write(score)) if score == block.score => {
                finished.extend(block.taken.take().map(|done| (Op::Ping(done), Ok(vec![]))));
                self.unsynced.push((order, block));
                return Ok(false);
            }
            (Op::Write(block), Reply::Error(text)) => {
                self.kept -= block.cost();
                if text.contains(COLLISION) {
                    self.collided.push(block.score);
                } else {
                    self.failure.get_or_insert_with(|| refusal(&text));
                }
                finished.push((Op::Write(block), Err(refusal(&text))));
            }
            (op @ Op::Sync { remote, .. }, Reply::Error(text)) => {
                // Blocks that have not reached the remote copy are not lost.
                if !remote {
                    self.failure.get_or_insert_with(|| refusal(&text));
                }
                finished.push((op, Err(refusal(&text))));
            }
            (op @ Op::Sync { remote: false, .. }, Reply::Sync)
            | (op @ Op::Sync { remote: true, .. }, Reply::SyncRemote) => {
                self.release(order);
                finished.push((op, Ok(vec![])));
            }
            (op, _) => {
                self.waiting.push_front((order, op));
                return Err(Error::damaged("a reply does not fit its request"));
            }
        }
        Ok(true)
    }

    fn release(&mut self, sync: u64) {
        let covered = self.unsynced.extract_if(.., |(order, _)| *order < sync);
        self.kept -= covered.map(|(_, block)| block.cost()).sum::<usize>();
    }

    /// Prepares for a new connection: all that is not known to be safe goes again, in order.
    pub fn rewind(&mut self) {
        self.free_tags.clear();
        self.waiting.extend(self.flights.drain(..).flatten().map(|(order, op, _)| (order, op)));
        self.waiting
            .extend(self.unsynced.drain(..).map(|(order, block)| (order, Op::Write(block))));
        self.waiting.append(&mut self.held);
        self.waiting.make_contiguous().sort_by_key(|(order, _)| *order);
    }

    /// Gives up on everything.
    pub fn fail(&mut self, error: &Error) -> Finished {
        self.rewind();
        if std::mem::take(&mut self.kept) > 0 {
            self.failure.get_or_insert_with(|| error.clone());
        }
        self.waiting.drain(..).map(|(_, op)| (op, Err(error.clone()))).collect()
    }
}
