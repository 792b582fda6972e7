//! What each request does.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc::UnboundedSender;
use tokio::task::block_in_place;

use super::{Server, Visit};
use crate::client::lane::Lane;
use crate::error::FOR_NOW;
use crate::proto::{self, COLLISION, Inbox, Reply, Request, Version};
use crate::store::Cursor;
use crate::store::record::Key;
use crate::trace::What;
use crate::{BlockType, Error, MAX_BLOCK, Result, Score, Venti};

/// A client has no more tags than this, so it cannot have more requests outstanding.
const TAGS: usize = 256;
/// After a write fails, those right behind it fail too, or a parent could be stored without its child.
const REFUSE_FOR: Duration = Duration::from_secs(1);

pub(super) struct Session {
    server: Arc<Server>,
    number: u64,
    version: Version,
    read_only: bool,
    /// Takes replies that come after their batch.
    late: UnboundedSender<Vec<u8>>,
    /// The tags of syncs that have not started, and whether each waits for the remote copy.
    syncs: Vec<(u8, bool)>,
    refusing: Option<(Instant, Error)>,
    over: bool,
    /// For a proxy: where unsynced writes went, how many of the next requests have had their
    /// blocks fetched, and which fetches failed.
    lane: Option<Arc<Lane>>,
    foreseen: usize,
    unfetched: HashMap<Key, Error>,
}

/// One request, and where its reply goes.
struct Turn<'a> {
    tag: u8,
    cursor: &'a mut Cursor,
    out: &'a mut Vec<u8>,
}

impl Session {
    pub fn new(
        visit: &Visit,
        version: Version,
        read_only: bool,
        late: UnboundedSender<Vec<u8>>,
    ) -> Session {
        let server = visit.server.clone();
        let number = visit.number;
        let (syncs, refusing, over, lane, foreseen, unfetched) = Default::default();
        Session {
            server,
            number,
            version,
            read_only,
            late,
            syncs,
            refusing,
            over,
            lane,
            foreseen,
            unfetched,
        }
    }

    pub fn is_over(&self) -> bool {
        self.over
    }

    /// Answers the whole requests in `inbox`, other than syncs, until `out` has `enough` bytes.
    /// An error ends the connection.
    pub fn answer(&mut self, inbox: &mut Inbox, out: &mut Vec<u8>, enough: usize) -> Result<()> {
        let mut rest = inbox.rest();
        let mut cursor = Cursor::default();
        while out.len() < enough && !self.over {
            let Some((frame, after)) = proto::split_frame(self.version, rest)? else { break };
            let (tag, request) = Request::decode(frame)?;
            self.foresee(rest);
            rest = after;
            if let Err(error) = self.one(request, Turn { tag, cursor: &mut cursor, out }) {
                self.server.metrics.errors.add(1);
                Reply::Error(error.to_string().into()).encode(self.version, tag, out);
            }
        }
        inbox.keep(rest.len());
        self.server.tracer.iter().for_each(|tracer| tracer.flush());
        Ok(())
    }

    /// In a proxy, fetches in one round trip what the next requests will read.
    fn foresee(&mut self, mut rest: &[u8]) {
        let Server { upstream: Some(upstream), store, .. } = &*self.server else { return };
        if self.foreseen == 0 {
            let mut wanted = Vec::new();
            while let (Ok(Some((frame, after))), ..TAGS) =
                (proto::split_frame(self.version, rest), self.foreseen)
            {
                rest = after;
                self.foreseen = self.foreseen + 1;
                if let Ok((_, Request::Read { score, kind, .. })) = Request::decode(frame) {
                    wanted.extend(BlockType::from_wire(kind).map(|kind| (score, kind)));
                }
            }
            wanted.retain(|&(score, kind)| {
                !score.is_zero() && !store.may_hold(Key::new(score, kind))
            });
            self.unfetched = upstream.fetch(store, &wanted);
        }
        self.foreseen -= 1;
    }

    fn trace(&self, what: What, block: (Score, BlockType), len: usize) {
        self.server.tracer.iter().for_each(|tracer| tracer.record(self.number, what, block, len));
    }

    fn one(&mut self, request: Request, turn: Turn) -> Result<()> {
        match request {
            Request::Ping => Reply::Ping.encode(self.version, turn.tag, turn.out),
            Request::Read { score, kind, count } => {
                let block = (score, block_type(kind)?);
                let len = self.read(block, count as usize, turn).map_err(|error| match error {
                    Error::Damaged(_) | Error::Refused(_) => error,
                    passing => refused(format!("{FOR_NOW}: {passing}")),
                });
                self.trace(
                    if len.is_ok() { What::Read } else { What::Miss },
                    block,
                    len.clone().unwrap_or(0),
                );
                self.server.metrics.reads.add(1);
                self.server.metrics.bytes_read.add(len?);
            }
            Request::Write { kind, data } => self.write(block_type(kind)?, data, turn)?,
            Request::Sync | Request::SyncRemote if self.syncs.len() < TAGS => {
                self.trace(What::Sync, (Score::ZERO, BlockType::DATA), 0);
                self.syncs.push((turn.tag, request == Request::SyncRemote));
            }
            Request::Goodbye => self.over = true,
            Request::Sync | Request::SyncRemote => return Err(refused("too many syncs at once")),
            Request::Hello => return Err(refused("a session has only one hello")),
            Request::Unknown(code) => return Err(refused(format!("unknown request {code}"))),
        }
        Ok(())
    }

    /// Returns the block's length.
    fn read(&self, (score, kind): (Score, BlockType), count: usize, turn: Turn) -> Result<usize> {
        let mut send = |data: &[u8]| {
            if data.len() > count {
                return Err(refused(format!("the block has {} bytes, over {count}", data.len())));
            }
            Reply::Read(data).encode(self.version, turn.tag, turn.out);
            Ok(data.len())
        };
        if score.is_zero() {
            return send(&[]);
        }
        let key = Key::new(score, kind);
        let store = &self.server.store;
        match (store.read(key, turn.cursor, &mut send), &self.server.upstream) {
            (Ok(Some(sent)), _) => sent,
            (Ok(None), None) => {
                Err(refused(format!("no block with score {score} and type {}", kind.number())))
            }
            (Err(error), None) => Err(error),
            (_, Some(upstream)) => {
                self.unfetched.get(&key).cloned().map_or(Ok(()), Err)?;
                let data = upstream.client.read(score, kind)?;
                let _ = store.write(key, &data, turn.cursor);
                send(&data)
            }
        }
    }

    fn write(&mut self, kind: BlockType, data: &[u8], turn: Turn) -> Result<()> {
        if self.read_only {
            return Err(refused("this connection is read-only"));
        }
        if data.len() > MAX_BLOCK {
            return Err(refused(format!("the block has {} bytes, over {MAX_BLOCK}", data.len())));
        }
        if let Some((_, error)) =
            self.refusing.as_ref().filter(|(since, _)| since.elapsed() < REFUSE_FOR)
        {
            return Err(error.clone());
        }
        let Server { store, metrics, upstream, .. } = &*self.server;
        let score = store.score(data);
        let version = self.version;
        let tag = turn.tag;
        metrics.writes.add(1);
        metrics.bytes_written.add(data.len());
        self.trace(What::Write, (score, kind), data.len());
        match upstream {
            _ if data.is_empty() => {}
            Some(upstream) => {
                let late = self.late.clone();
                let taken = move |outcome: Result<Vec<u8>>| {
                    let mut out = Vec::new();
                    reply_or_error(outcome.map(|_| Reply::Write(score)))
                        .encode(version, tag, &mut out);
                    let _ = late.send(out);
                };
                let lane = self.lane.get_or_insert_with(|| upstream.lane());
                return lane.put(score, kind, data.to_vec(), Some(Box::new(taken)));
            }
            None => store.write(Key::new(score, kind), data, turn.cursor).inspect_err(|error| {
                if !error.to_string().starts_with(COLLISION) {
                    self.refusing = Some((Instant::now(), error.clone()));
                }
            })?,
        }
        Reply::Write(score).encode(version, tag, turn.out);
        Ok(())
    }

    /// The work for all syncs asked for so far, if any were. It yields their replies.
    pub fn take_sync(&mut self) -> Option<impl Future<Output = Vec<u8>> + use<>> {
        let syncs = Some(std::mem::take(&mut self.syncs)).filter(|syncs| !syncs.is_empty())?;
        let server = self.server.clone();
        let version = self.version;
        let lane = self.lane.take().or_else(|| server.upstream.as_ref().map(|far| far.lane()));
        Some(async move {
            let near = sync(&server, lane.as_deref(), false).await;
            let far = match near.is_ok() && syncs.iter().any(|&(_, remote)| remote) {
                true => sync(&server, lane.as_deref(), true).await,
                false => near.clone(),
            };
            server.metrics.syncs.add(syncs.len());
            let mut out = Vec::new();
            for (tag, remote) in syncs {
                let (outcome, reply) =
                    if remote { (&far, Reply::SyncRemote) } else { (&near, Reply::Sync) };
                reply_or_error(outcome.clone().map(|()| reply)).encode(version, tag, &mut out);
            }
            out
        })
    }
}

async fn sync(server: &Server, upstream: Option<&Lane>, remote: bool) -> Result<()> {
    let _turn = if remote { &server.remote_turns } else { &server.sync_turns }.acquire().await;
    block_in_place(|| match upstream.map(|lane| lane.settle(remote)) {
        // Each collision was the answer to its own write.
        Some(Err(Error::Collision(_))) => Ok(()),
        Some(outcome) => outcome,
        None if remote => server.store.sync_remote(),
        None => server.store.sync(),
    })
}

fn reply_or_error(outcome: Result<Reply>) -> Reply {
    outcome.unwrap_or_else(|error| Reply::Error(error.to_string().into()))
}

fn refused(why: impl ToString) -> Error {
    Error::Refused(why.to_string())
}

fn block_type(wire: u8) -> Result<BlockType> {
    BlockType::from_wire(wire).ok_or_else(|| refused(format!("unknown block type {wire}")))
}
