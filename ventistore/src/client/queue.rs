//! The bookkeeping of one connection: what waits, what is in flight, and what a sync has yet to cover.
//!
//! A written block is kept until a sync has covered it. A sync covers a block only if it was sent
//! on the same connection, and after the reply to that block's write had come back.

use std::collections::VecDeque;
use std::time::Instant;

use crate::error::STILL_FETCHING;
use crate::proto::{COLLISION, Reply, Request, SyncTarget, Version};
use crate::text::printable;
use crate::{Addr, BlockType, Error, MAX_BLOCK, ReadDone, Result, Score};

pub(super) const TAGS: usize = 256;
/// The memory that an unsynced block takes beyond its bytes.
const OVERHEAD: usize = 128;

pub(crate) enum Op {
    Read(Score, BlockType, ReadDone),
    Ping(ReadDone),
    /// A part of a command. Its outcome is empty if the server takes no commands.
    Control(Vec<u8>, ReadDone),
    Write(PendingWrite),
    Sync {
        target: SyncTarget,
        done: Option<ReadDone>,
    },
}

pub(crate) struct PendingWrite {
    pub score: Score,
    pub kind: BlockType,
    pub data: Vec<u8>,
    /// Called at the first reply to this write. A write that is sent again gets further replies.
    pub on_reply: Option<ReadDone>,
}

impl PendingWrite {
    pub(super) fn cost(&self) -> usize {
        self.data.len() + OVERHEAD
    }
}

impl Op {
    pub(super) fn finish(self, outcome: Result<Vec<u8>>) {
        match self {
            Op::Read(_, _, done)
            | Op::Ping(done)
            | Op::Control(_, done)
            | Op::Write(PendingWrite { on_reply: Some(done), .. })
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
            Op::Control(part, _) => Request::Control(part),
            Op::Write(block) => Request::Write { kind: block.kind.wire(), data: &block.data },
            Op::Sync { target: SyncTarget::Disk, .. } => Request::Sync,
            Op::Sync { target: SyncTarget::Remote, .. } => Request::SyncRemote,
        }
    }
}

/// Operations that are over, with their outcomes. Their callbacks are run once no lock is held.
pub(super) type Finished = Vec<(Op, Result<Vec<u8>>)>;

#[derive(Default)]
pub(super) struct Queue {
    next: u64,
    waiting: VecDeque<(u64, Op)>,
    /// Syncs that wait for the replies to earlier writes, while later writes go on.
    held: VecDeque<(u64, Op)>,
    in_flight: Vec<Option<(u64, Op, Instant)>>,
    free_tags: Vec<u8>,
    unsynced: Vec<(u64, PendingWrite)>,
    /// The memory taken by all blocks that no sync has covered, whether sent or not.
    pub unsynced_bytes: usize,
    /// The memory taken by the blocks queued since the last sync, and by those queued since the
    /// connection's task was last woken.
    pub since_sync: usize,
    pub since_wake: usize,
    pub collided: Vec<Score>,
    /// Whether the server is this crate's.
    pub ours: bool,
    /// Whether blocks have been written, or built on, since the last root.
    pub tree_unfinished: bool,
    /// Set once a written block may have been lost. Every later write and sync fails with it.
    pub failure: Option<Error>,
}

impl Queue {
    pub fn push(&mut self, op: Op) {
        if let Op::Write(block) = &op {
            self.unsynced_bytes += block.cost();
            self.tree_unfinished = block.kind != BlockType::ROOT;
        }
        self.waiting.push_back((self.next, op));
        self.next += 1;
    }

    /// The number of operations that have no reply yet.
    pub fn load(&self) -> usize {
        self.waiting.len() + self.held.len() + self.in_flight.len() - self.free_tags.len()
    }

    /// Whether the operations all concern blocks that are already stored.
    pub fn needs_existing_store(&self) -> bool {
        self.waiting.iter().all(|(_, op)| matches!(op, Op::Read(..) | Op::Control(..)))
    }

    pub fn has_remote_sync(&self) -> bool {
        self.waiting.iter().any(|(_, op)| matches!(op, Op::Sync { target: SyncTarget::Remote, .. }))
    }

    /// The oldest request in flight and when it was sent, if that request is a read or a ping.
    pub fn oldest_read_or_ping(&self) -> Option<(Request<'static>, Instant)> {
        match self.in_flight.iter().flatten().min_by_key(|(order, ..)| order)? {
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
        while out.len() < limit && (self.in_flight.len() < TAGS || !self.free_tags.is_empty()) {
            let Some((order, op)) = self.next_to_send() else { return };
            let tag = self.free_tags.pop().unwrap_or_else(|| {
                self.in_flight.push(None);
                (self.in_flight.len() - 1) as u8
            });
            match op.request() {
                // Plan 9's server would hang up on a request that it does not know.
                Request::Control(_) if !self.ours => Request::Ping.encode(version, tag, out),
                request => request.encode(version, tag, out),
            }
            self.in_flight[usize::from(tag)] = Some((order, op, now));
        }
    }

    fn next_to_send(&mut self) -> Option<(u64, Op)> {
        while let Some(sync) = self.waiting.pop_front_if(|(_, op)| matches!(op, Op::Sync { .. })) {
            self.held.push_back(sync);
        }
        let clear = |(sync, _): &mut (u64, Op)| {
            let mut in_flight = self.in_flight.iter().flatten();
            !in_flight.any(|(order, op, _)| order < sync && matches!(op, Op::Write(_)))
        };
        self.held.pop_front_if(clear).or_else(|| self.waiting.pop_front())
    }

    /// Handles a reply. Returns whether it completed an operation. A successful write is not
    /// complete until a sync covers it. An error means that the server broke the protocol.
    pub fn receive(
        &mut self,
        addr: &Addr,
        (tag, reply): (u8, Reply),
        finished: &mut Finished,
    ) -> Result<bool> {
        let request_state = self.in_flight.get_mut(usize::from(tag)).and_then(Option::take);
        let (order, op, _) =
            request_state.ok_or_else(|| Error::damaged("a reply answers no request"))?;
        self.free_tags.push(tag);
        let refusal = |text: &str| Error::Refused(format!("Venti {addr}: {}", printable(text)));
        match (op, reply) {
            (op @ Op::Read(..), Reply::Read(data)) => finished.push((op, Ok(data.to_vec()))),
            (op @ Op::Read(..), Reply::Error(text))
                if self.ours && text.ends_with(STILL_FETCHING) =>
            {
                self.push(op)
            }
            (op @ Op::Read(..), Reply::Error(text)) => finished.push((op, Err(refusal(&text)))),
            // Plan 9's server refuses pings, which shows just as well that it is alive.
            (op @ Op::Ping(_), Reply::Ping | Reply::Error(_)) => finished.push((op, Ok(vec![]))),
            (op @ Op::Control(..), Reply::Control(answer)) => {
                finished.push((op, Ok(answer.to_vec())))
            }
            (op @ Op::Control(..), Reply::Ping | Reply::Error(_)) => {
                finished.push((op, Ok(vec![])))
            }
            (Op::Write(mut block), Reply::Write(score)) if score == block.score => {
                finished.extend(block.on_reply.take().map(|done| (Op::Ping(done), Ok(vec![]))));
                self.unsynced.push((order, block));
                return Ok(false);
            }
            (Op::Write(block), Reply::Error(text)) => {
                self.unsynced_bytes -= block.cost();
                if text.contains(COLLISION) {
                    self.collided.push(block.score);
                } else {
                    self.failure.get_or_insert_with(|| refusal(&text));
                }
                finished.push((Op::Write(block), Err(refusal(&text))));
            }
            (op @ Op::Sync { target, .. }, Reply::Error(text)) => {
                // A failed upload loses no block, so only a failed sync to disk fails later writes.
                if target == SyncTarget::Disk {
                    self.failure.get_or_insert_with(|| refusal(&text));
                }
                finished.push((op, Err(refusal(&text))));
            }
            (op @ Op::Sync { target: SyncTarget::Disk, .. }, Reply::Sync)
            | (op @ Op::Sync { target: SyncTarget::Remote, .. }, Reply::SyncRemote) => {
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
        self.unsynced_bytes -= covered.map(|(_, block)| block.cost()).sum::<usize>();
    }

    /// Prepares for a new connection. Every unanswered request and every unsynced block is queued
    /// again, in the original order.
    pub fn rewind(&mut self) {
        self.free_tags.clear();
        self.waiting.extend(self.in_flight.drain(..).flatten().map(|(order, op, _)| (order, op)));
        self.waiting
            .extend(self.unsynced.drain(..).map(|(order, block)| (order, Op::Write(block))));
        self.waiting.append(&mut self.held);
        self.waiting.make_contiguous().sort_by_key(|(order, _)| *order);
        let cost = |(_, op): &(u64, Op)| if let Op::Write(block) = op { block.cost() } else { 0 };
        debug_assert_eq!(
            self.unsynced_bytes,
            self.waiting.iter().map(cost).sum::<usize>(),
            "an unsynced block was forgotten"
        );
    }

    /// Fails every operation. If any block was unsynced, later writes and syncs fail too.
    pub fn fail(&mut self, error: &Error) -> Finished {
        self.rewind();
        if std::mem::take(&mut self.unsynced_bytes) > 0 {
            self.failure.get_or_insert_with(|| error.clone());
        }
        self.waiting.drain(..).map(|(_, op)| (op, Err(error.clone()))).collect()
    }
}
