//! What each request does.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc::UnboundedSender;
use tokio::task::block_in_place;

use super::{ClientGuard, Server};
use crate::client::Pipeline;
use crate::control::{Answer, Command, to_json};
use crate::error::TEMPORARY;
use crate::proto::{self, Access, COLLISION, ReadBuffer, Reply, Request, SyncTarget, Version};
use crate::store::keep::{Caller, Presence, forgotten};
use crate::store::ledger::Principal;
use crate::store::record::Key;
use crate::store::{Cursor, Written};
use crate::trace::EventKind;
use crate::{BlockType, Error, MAX_BLOCK, Result, Score, Venti};

/// A client has no more tags than this, so it cannot have more requests outstanding.
const TAGS: usize = 256;
/// After a write fails, the session's further writes fail for this long. The client may have sent a
/// block's parent already, and that must not be stored without its child.
const REFUSE_FOR: Duration = Duration::from_secs(1);
/// A batch ends after this long, so that a client hears from a server that reads over a slow link.
const LONGEST_BATCH: Duration = Duration::from_secs(1);
/// How many requests ahead the store is told what will be read.
const HINTS: usize = 32;

pub(super) struct Session {
    server: Arc<Server>,
    number: u64,
    version: Version,
    access: Access,
    caller: Caller,
    /// The parts of a command that have come so far.
    command: Vec<u8>,
    /// Carries the replies that are ready only after their batch has been answered.
    late: UnboundedSender<Vec<u8>>,
    /// The tag and target of each sync that has not started.
    syncs: Vec<(u8, SyncTarget)>,
    refusing: Option<(Instant, Error)>,
    over: bool,
    /// In a proxy, the pipeline that has this session's unsynced writes.
    pipeline: Option<Arc<Pipeline>>,
    /// How many of the next requests have had their blocks fetched, or hinted at.
    prefetched: usize,
    /// In a proxy, why some of those fetches failed.
    fetch_errors: HashMap<Key, Error>,
}

/// One request, and where its reply goes.
struct RequestContext<'a> {
    tag: u8,
    cursor: &'a mut Cursor,
    out: &'a mut Vec<u8>,
}

impl Session {
    pub fn new(
        client_guard: &ClientGuard,
        version: Version,
        access: Access,
        principal: Principal,
        late: UnboundedSender<Vec<u8>>,
    ) -> Session {
        Session {
            server: client_guard.server.clone(),
            number: client_guard.number,
            version,
            access,
            caller: client_guard.server.store.caller(principal),
            command: Vec::new(),
            late,
            syncs: Vec::new(),
            refusing: None,
            over: false,
            pipeline: None,
            prefetched: 0,
            fetch_errors: HashMap::new(),
        }
    }

    pub fn is_over(&self) -> bool {
        self.over
    }

    /// Answers the whole requests in `input`, other than syncs, until `out` has `enough` bytes.
    /// An error ends the connection.
    pub fn answer(
        &mut self,
        input: &mut ReadBuffer,
        out: &mut Vec<u8>,
        enough: usize,
    ) -> Result<()> {
        let mut rest = input.rest();
        let mut cursor = Cursor::default();
        let started = Instant::now();
        while out.len() < enough && !self.over && started.elapsed() < LONGEST_BATCH {
            let Some((frame, after)) = proto::split_frame(self.version, rest)? else { break };
            let (tag, request) = Request::decode(frame)?;
            self.prefetch(rest);
            rest = after;
            if let Err(error) =
                self.handle(request, RequestContext { tag, cursor: &mut cursor, out })
            {
                self.server.metrics.errors.add(1);
                Reply::Error(error.to_string().into()).encode(self.version, tag, out);
            }
        }
        input.keep(rest.len());
        if let Some(tracer) = &self.server.tracer {
            tracer.flush();
        }
        Ok(())
    }

    /// In a proxy, fetches in one round trip what the next requests will read. A store that is
    /// reading from its remote starts to download it.
    fn prefetch(&mut self, mut rest: &[u8]) {
        let Server { upstream, store, .. } = &*self.server;
        if self.prefetched == 0 && (upstream.is_some() || store.takes_hints()) {
            let most = if upstream.is_some() { TAGS } else { HINTS };
            let mut wanted = Vec::new();
            while self.prefetched < most
                && let Ok(Some((frame, after))) = proto::split_frame(self.version, rest)
            {
                rest = after;
                self.prefetched += 1;
                if let Ok((_, Request::Read { score, kind, .. })) = Request::decode(frame) {
                    wanted.extend(BlockType::from_wire(kind).map(|kind| (score, kind)));
                }
            }
            if let Some(upstream) = upstream {
                wanted.retain(|&(score, kind)| {
                    !score.is_zero() && !store.may_hold(Key::new(score, kind))
                });
                self.fetch_errors = upstream.fetch(store, &wanted);
            } else {
                store.hint(wanted.into_iter().map(|(score, kind)| Key::new(score, kind)));
            }
        }
        self.prefetched = self.prefetched.saturating_sub(1);
    }

    fn trace(&self, what: EventKind, block: (Score, BlockType), len: usize) {
        if let Some(tracer) = &self.server.tracer {
            tracer.record(self.number, what, block, len);
        }
    }

    fn handle(&mut self, request: Request, context: RequestContext) -> Result<()> {
        match request {
            Request::Ping => Reply::Ping.encode(self.version, context.tag, context.out),
            Request::Read { score, kind, count } => {
                let block = (score, block_type(kind)?);
                let len = self.read(block, count as usize, context).map_err(|error| match error {
                    Error::Damaged(_) | Error::Refused(_) => error,
                    temporary => refused(format!("{TEMPORARY}: {temporary}")),
                });
                self.trace(
                    if len.is_ok() { EventKind::Read } else { EventKind::Miss },
                    block,
                    len.clone().unwrap_or(0),
                );
                self.server.metrics.reads.add(1);
                self.server.metrics.bytes_read.add(len?);
            }
            Request::Write { kind, data } => self.write(block_type(kind)?, data, context)?,
            Request::Sync | Request::SyncRemote if self.syncs.len() < TAGS => {
                self.trace(EventKind::Sync, (Score::ZERO, BlockType::DATA), 0);
                let target =
                    if request == Request::Sync { SyncTarget::Disk } else { SyncTarget::Remote };
                self.syncs.push((context.tag, target));
            }
            Request::Control(part) => {
                let answer =
                    self.control(part).unwrap_or_else(|why| Answer::Failed(why.to_string()));
                Reply::Control(&to_json(&answer)).encode(self.version, context.tag, context.out);
            }
            Request::Goodbye => self.over = true,
            Request::Sync | Request::SyncRemote => return Err(refused("too many syncs at once")),
            Request::Hello => return Err(refused("a session has only one hello")),
            Request::Unknown(code) => return Err(refused(format!("unknown request {code}"))),
        }
        Ok(())
    }

    fn control(&mut self, part: &[u8]) -> Result<Answer> {
        match Command::assemble(&mut self.command, part)? {
            Some(command) => self.server.obey(command, &self.caller, self.access),
            None => Ok(Answer::Done),
        }
    }

    /// Returns the block's length.
    fn read(
        &self,
        (score, kind): (Score, BlockType),
        count: usize,
        context: RequestContext,
    ) -> Result<usize> {
        let mut send = |data: &[u8]| {
            if data.len() > count {
                return Err(refused(format!("the block has {} bytes, over {count}", data.len())));
            }
            Reply::Read(data).encode(self.version, context.tag, context.out);
            Ok(data.len())
        };
        if score.is_zero() {
            return send(&[]);
        }
        let key = Key::new(score, kind);
        let store = &self.server.store;
        match (store.read(key, context.cursor, &mut send), &self.server.upstream) {
            (Ok(Some(sent)), _) => {
                self.caller.note_read(key);
                sent
            }
            (Ok(None), None) if store.presence(key)? == Presence::Forgotten => Err(forgotten(key)),
            (Ok(None), None) => {
                Err(refused(format!("no block with score {score} and type {}", kind.number())))
            }
            (Err(error), None) => Err(error),
            (_, Some(upstream)) => {
                self.fetch_errors.get(&key).cloned().map_or(Ok(()), Err)?;
                let data = upstream.client.read(score, kind)?;
                let _ = store.write(key, &data, context.cursor);
                send(&data)
            }
        }
    }

    fn write(&mut self, kind: BlockType, data: &[u8], context: RequestContext) -> Result<()> {
        if self.access == Access::ReadOnly {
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
        let tag = context.tag;
        metrics.writes.add(1);
        metrics.bytes_written.add(data.len());
        self.trace(EventKind::Write, (score, kind), data.len());
        match upstream {
            _ if data.is_empty() => {}
            Some(upstream) => {
                let late = self.late.clone();
                let on_reply = move |outcome: Result<Vec<u8>>| {
                    let mut out = Vec::new();
                    reply_or_error(outcome.map(|_| Reply::Write(score)))
                        .encode(version, tag, &mut out);
                    let _ = late.send(out);
                };
                let pipeline = self.pipeline.get_or_insert_with(|| upstream.pipeline());
                return pipeline.put(score, kind, data.to_vec(), Some(Box::new(on_reply)));
            }
            None => match store.accept(&self.caller, Key::new(score, kind), data, context.cursor) {
                Ok(Written::Accepted) => {}
                Ok(Written::Collision) => return Err(refused(format!("{COLLISION}: {score}"))),
                Err(error) => {
                    self.refusing = Some((Instant::now(), error.clone()));
                    return Err(error);
                }
            },
        }
        Reply::Write(score).encode(version, tag, context.out);
        Ok(())
    }

    /// The work for all syncs asked for so far, if any were. It yields their replies.
    pub fn take_sync(&mut self) -> Option<impl Future<Output = Vec<u8>> + use<>> {
        let syncs = Some(std::mem::take(&mut self.syncs)).filter(|syncs| !syncs.is_empty())?;
        let server = self.server.clone();
        let version = self.version;
        let pipeline = self
            .pipeline
            .take()
            .or_else(|| server.upstream.as_ref().map(|upstream| upstream.pipeline()));
        Some(async move {
            let on_disk = sync(&server, pipeline.as_deref(), SyncTarget::Disk).await;
            let on_remote = match on_disk.is_ok()
                && syncs.iter().any(|&(_, target)| target == SyncTarget::Remote)
            {
                true => sync(&server, pipeline.as_deref(), SyncTarget::Remote).await,
                false => on_disk.clone(),
            };
            server.metrics.syncs.add(syncs.len());
            let mut out = Vec::new();
            for (tag, target) in syncs {
                let (outcome, reply) = match target {
                    SyncTarget::Disk => (&on_disk, Reply::Sync),
                    SyncTarget::Remote => (&on_remote, Reply::SyncRemote),
                };
                reply_or_error(outcome.clone().map(|()| reply)).encode(version, tag, &mut out);
            }
            out
        })
    }
}

async fn sync(server: &Server, upstream: Option<&Pipeline>, target: SyncTarget) -> Result<()> {
    let permits = match target {
        SyncTarget::Disk => &server.sync_permits,
        SyncTarget::Remote => &server.remote_sync_permits,
    };
    let _permit = permits.acquire().await;
    block_in_place(|| match upstream.map(|pipeline| pipeline.sync_to(target)) {
        // Each collision has already been reported, in the reply to its write.
        Some(Err(Error::Collision(_))) => Ok(()),
        Some(outcome) => outcome,
        None if target == SyncTarget::Remote => server.store.sync_remote(),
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
