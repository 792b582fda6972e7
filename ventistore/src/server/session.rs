//! What each request does.

use std::sync::Arc;

use super::{Server, Visit};
use crate::proto::{self, Inbox, Reply, Request, Version};
use crate::store::Cursor;
use crate::store::record::Key;
use crate::{BlockType, Error, MAX_BLOCK, Result, Score};

/// A client has no more tags than this, so more syncs than this cannot be outstanding.
const MAX_SYNCS: usize = 256;

#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub input: usize,
    /// A batch ends once its replies have this many bytes.
    pub output: usize,
}

pub(super) struct Session {
    server: Arc<Server>,
    version: Version,
    read_only: bool,
    /// The tags of syncs that have not started, and whether each waits for the remote copy.
    syncs: Vec<(u8, bool)>,
    over: bool,
}

impl Session {
    pub fn new(visit: &Visit, version: Version, read_only: bool) -> Session {
        Session { server: visit.server.clone(), version, read_only, syncs: Vec::new(), over: false }
    }

    pub fn is_over(&self) -> bool {
        self.over
    }

    /// Answers the whole requests in `inbox`, other than syncs, until `out` is full.
    /// An error ends the connection.
    pub fn answer(&mut self, inbox: &mut Inbox, out: &mut Vec<u8>, limits: Limits) -> Result<()> {
        let (mut rest, mut cursor) = (inbox.rest(), Cursor::default());
        while out.len() < limits.output && !self.over {
            let Some((frame, after)) = proto::split_frame(self.version, rest)? else { break };
            let (tag, request) = Request::decode(frame)?;
            rest = after;
            if let Err(error) = self.one(tag, request, &mut cursor, out) {
                self.server.metrics.errors.add(1);
                Reply::Error(error.to_string().into()).encode(self.version, tag, out);
            }
        }
        inbox.keep(rest.len());
        Ok(())
    }

    fn one(
        &mut self,
        tag: u8,
        request: Request,
        cursor: &mut Cursor,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let reply = match request {
            Request::Ping => Reply::Ping,
            Request::Read { score, kind, count } => {
                let key = Key::new(score, block_type(kind)?);
                return self.read(tag, key, count as usize, cursor, out);
            }
            Request::Write { kind, data } => {
                Reply::Write(self.write(block_type(kind)?, data, cursor)?)
            }
            Request::Sync | Request::SyncRemote if self.syncs.len() < MAX_SYNCS => {
                self.syncs.push((tag, request == Request::SyncRemote));
                return Ok(());
            }
            Request::Goodbye => {
                self.over = true;
                return Ok(());
            }
            Request::Sync | Request::SyncRemote => return Err(refused("too many syncs at once")),
            Request::Hello => return Err(refused("a session has only one hello")),
            Request::Unknown(code) => return Err(refused(format!("unknown request {code}"))),
        };
        reply.encode(self.version, tag, out);
        Ok(())
    }

    fn read(
        &self,
        tag: u8,
        key: Key,
        count: usize,
        cursor: &mut Cursor,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let metrics = &self.server.metrics;
        metrics.reads.add(1);
        let mut send = |data: &[u8]| {
            if data.len() > count {
                return Err(refused(format!("the block has {} bytes, not {count}", data.len())));
            }
            metrics.bytes_read.add(data.len());
            Reply::Read(data).encode(self.version, tag, out);
            Ok(())
        };
        if key.score.is_zero() {
            return send(&[]);
        }
        self.server.store.read(key, cursor, &mut send)?.unwrap_or_else(|| Err(absent(key)))
    }

    fn write(&mut self, kind: BlockType, data: &[u8], cursor: &mut Cursor) -> Result<Score> {
        if self.read_only {
            return Err(refused("this connection is read-only"));
        }
        if data.len() > MAX_BLOCK {
            return Err(refused(format!("a block has {} bytes, over {MAX_BLOCK}", data.len())));
        }
        let Server { store, metrics, .. } = &*self.server;
        metrics.writes.add(1);
        metrics.bytes_written.add(data.len());
        let score = store.score(data);
        if !data.is_empty() {
            store.write(Key::new(score, kind), data, cursor)?;
        }
        Ok(score)
    }

    /// The work for all syncs asked for so far, if any were. It yields their replies.
    pub fn take_sync(&mut self) -> Option<impl Future<Output = Vec<u8>> + use<>> {
        let syncs = Some(std::mem::take(&mut self.syncs)).filter(|syncs| !syncs.is_empty())?;
        let (server, version) = (self.server.clone(), self.version);
        Some(async move {
            let _turn = server.sync_turns.acquire().await;
            let (outcome, mut out) =
                (tokio::task::block_in_place(|| server.store.sync()), Vec::new());
            server.metrics.syncs.add(syncs.len());
            for (tag, remote) in syncs {
                let reply = match &outcome {
                    Ok(()) if remote => Reply::SyncRemote,
                    Ok(()) => Reply::Sync,
                    Err(error) => Reply::Error(error.to_string().into()),
                };
                reply.encode(version, tag, &mut out);
            }
            out
        })
    }
}

fn refused(why: impl ToString) -> Error {
    Error::Refused(why.to_string())
}

fn absent(key: Key) -> Error {
    let kind = BlockType::from_wire(key.kind).map_or(0, BlockType::number);
    refused(format!("no block with score {} and type {kind}", key.score))
}

fn block_type(wire: u8) -> Result<BlockType> {
    BlockType::from_wire(wire).ok_or_else(|| refused(format!("unknown block type {wire}")))
}
