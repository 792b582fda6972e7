//! A pipeline: a queue of operations, many of them in flight at once, and the task that sends them.
//!
//! It has one connection at a time. That is opened when there is work, replaced when it breaks, and
//! closed when it is idle.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use super::dial::{self, Connection};
use super::queue::{Finished, Op, PendingWrite, Queue};
use super::{Peer, Shared, wait_for};
use crate::addr::AddrKind;
use crate::proto::{ReadBuffer, Reply, Request, SyncTarget, Version, connection_error};
use crate::{BlockType, Error, ReadDone, Result, Score};

/// A writer keeps each block until it is synced, in case it must be sent again. To free that
/// memory, it syncs by itself after this many bytes.
const SYNC_EVERY: usize = 16 << 20;
/// A writer waits while it has this many unsynced bytes.
const MAX_UNSYNCED: usize = 3 * SYNC_EVERY;
/// Bytes are sent and received in batches of this size.
const BATCH: usize = 256 << 10;
/// How often a busy connection checks its time limits.
const TICK: Duration = Duration::from_secs(1);
/// A read fails if the server sends nothing for `READ_SILENCE`, or if it answers only later
/// requests for `READ_LIMIT`.
const READ_SILENCE: Duration = Duration::from_secs(12);
const READ_LIMIT: Duration = Duration::from_secs(120);
/// A writer that gets no reply for this long opens another connection, to see whether the server is
/// alive.
const WRITE_SILENCE: Duration = Duration::from_secs(2);
/// How long a live server may take over a write or a sync.
const WRITE_LIMIT: Duration = Duration::from_secs(3600);
/// How long an idle connection stays open. It is short for a local server, which can exit only once
/// its clients have disconnected.
const LOCAL_IDLE: Duration = Duration::from_secs(1);
const NETWORK_IDLE: Duration = Duration::from_secs(60);
/// The same, for a writer in the middle of a tree. The server protects its blocks from collections
/// only while it is connected.
const WRITER_IDLE: Duration = Duration::from_secs(3600);
/// The pipeline gives up after this many reconnects in a row without a completed operation.
const MAX_RECONNECTS: u32 = 8;

pub(crate) struct Pipeline {
    shared: Arc<Shared>,
    inner: Arc<Inner>,
    started: AtomicBool,
}

#[derive(Default)]
struct Inner {
    queue: Mutex<Queue>,
    work: Notify,
    space_freed: Condvar,
    dropped: Notify,
}

impl Pipeline {
    pub(super) fn new(shared: Arc<Shared>) -> Pipeline {
        Pipeline { shared, inner: Arc::default(), started: AtomicBool::new(false) }
    }

    pub(super) fn load(&self) -> usize {
        self.inner.queue.lock().load()
    }

    pub fn has_failed(&self) -> bool {
        self.inner.queue.lock().failure.is_some()
    }

    pub fn score(&self, data: &[u8]) -> Score {
        (self.shared.peer.hash)(data)
    }

    fn start(&self) -> Result<()> {
        let runtime = self.shared.runtime()?;
        if !self.started.swap(true, Ordering::Relaxed) {
            let peer = self.shared.peer.clone();
            let inner = self.inner.clone();
            runtime.spawn(async move {
                let mut driver = Driver { peer, inner: inner.clone(), reconnects: 0 };
                tokio::select! {
                    () = driver.run() => {}
                    () = inner.dropped.notified() => {}
                }
            });
        }
        Ok(())
    }

    /// Queues an operation, or hands it back if the client's thread cannot be started.
    pub(super) fn offer(&self, op: Op) -> Result<(), Box<(Op, Error)>> {
        if let Err(error) = self.start() {
            return Err(Box::new((op, error)));
        }
        self.inner.queue.lock().push(op);
        self.inner.work.notify_one();
        Ok(())
    }

    pub fn submit(&self, op: Op) {
        if let Err(refused) = self.offer(op) {
            refused.0.finish(Err(refused.1));
        }
    }

    /// Keeps the connection open until a root is written.
    pub(super) fn stay_connected(&self) {
        self.inner.queue.lock().tree_unfinished = true;
    }

    /// Queues a block. `on_reply` is called when the server has answered the write.
    pub fn put(
        &self,
        score: Score,
        kind: BlockType,
        data: Vec<u8>,
        on_reply: Option<ReadDone>,
    ) -> Result<()> {
        self.start()?;
        let block = PendingWrite { score, kind, data, on_reply };
        let mut queue = self.inner.queue.lock();
        while queue.unsynced_bytes >= MAX_UNSYNCED && queue.failure.is_none() {
            self.inner.work.notify_one();
            if self.inner.space_freed.wait_for(&mut queue, crate::interrupt::POLL).timed_out() {
                crate::interrupt::check()?;
            }
        }
        if let Some(failure) = &queue.failure {
            return Err(failure.clone());
        }
        // With no unsynced block, the connection may be closed. Its task then has no timer, and
        // must be woken.
        let first = queue.unsynced_bytes == 0;
        queue.since_sync += block.cost();
        queue.since_wake += if block.on_reply.is_some() { BATCH } else { block.cost() };
        queue.push(Op::Write(block));
        if queue.since_sync >= SYNC_EVERY {
            queue.since_sync = 0;
            queue.push(Op::Sync { target: SyncTarget::Disk, done: None });
        }
        if first || queue.since_wake >= BATCH {
            queue.since_wake = 0;
            drop(queue);
            self.inner.work.notify_one();
        }
        Ok(())
    }

    /// Syncs, and reports whatever went wrong with the writes before.
    pub fn sync_to(&self, target: SyncTarget) -> Result<()> {
        self.inner.queue.lock().since_sync = 0;
        self.inner.queue.lock().failure.clone().map_or(Ok(()), Err)?;
        wait_for(|done| self.submit(Op::Sync { target, done: Some(done) }))?;
        let mut queue = self.inner.queue.lock();
        queue.failure.clone().map_or(Ok(()), Err)?;
        let mut collided = std::mem::take(&mut queue.collided);
        collided.sort();
        collided.dedup();
        if collided.is_empty() { Ok(()) } else { Err(Error::Collision(collided)) }
    }
}

impl Drop for Pipeline {
    fn drop(&mut self) {
        self.inner.dropped.notify_one();
        let error = Error::Unreachable(format!("the client of {} is gone", self.shared.peer.addr));
        let abandoned = self.inner.queue.lock().fail(&error);
        for (op, outcome) in abandoned {
            op.finish(outcome);
        }
    }
}

/// Why a connection ended while it had work.
enum Disconnect {
    /// A block was refused. Sending the later ones could store a parent without its child.
    Refused(Error),
    /// Another connection may do better.
    Broke(Error),
    /// The server did not answer this request in time.
    Stalled(Error, Request<'static>),
}

struct Driver {
    peer: Arc<Peer>,
    inner: Arc<Inner>,
    reconnects: u32,
}

impl Driver {
    async fn run(&mut self) {
        loop {
            while self.inner.queue.lock().load() == 0 {
                self.reconnects = 0;
                self.inner.work.notified().await;
            }
            if let Err(error) = self.connect_and_work().await {
                let failed = self.inner.queue.lock().fail(&error);
                self.finish(failed);
            }
        }
    }

    async fn connect_and_work(&mut self) -> Result<()> {
        let peer = self.peer.clone();
        if let AddrKind::Store(dir) = &peer.addr.0
            && self.inner.queue.lock().needs_existing_store()
            && !peer.locator.is_bound()
            && is_missing_or_empty(dir)
        {
            // A mistyped directory or an empty mount point should not become a new, empty store.
            return Err(Error::Unreachable(format!("there is no Venti store at {}", peer.addr)));
        }
        peer.check_reachable().await?;
        let connection = dial::with_retries(&peer.addr, &peer.locator).await;
        let connection =
            connection.map_err(|cause| peer.mark_unreachable(&cause, Request::Ping))?;
        if !connection.ours && self.inner.queue.lock().has_remote_sync() {
            return Err(Error::Refused(format!(
                "Venti {} is not one that has a remote",
                peer.addr
            )));
        }
        match self.work(connection).await {
            Ok(()) => {}
            Err(Disconnect::Refused(error)) => return Err(error),
            Err(Disconnect::Stalled(cause, request)) => {
                return Err(peer.mark_unreachable(&cause, request));
            }
            Err(Disconnect::Broke(cause)) if self.reconnects >= MAX_RECONNECTS => {
                return Err(peer.mark_unreachable(&cause, Request::Ping));
            }
            Err(Disconnect::Broke(cause)) => {
                tracing::debug!("reconnecting to Venti {}: {cause}", peer.addr);
                sleep(Duration::from_millis(20) * self.reconnects).await;
                self.reconnects += 1;
            }
        }
        self.inner.queue.lock().rewind();
        Ok(())
    }

    /// Returns once the connection has been idle for a while.
    async fn work(&mut self, connection: Connection) -> Result<(), Disconnect> {
        let Connection { stream, mut input, version, ours } = connection;
        self.inner.queue.lock().ours = ours;
        let (mut from, mut to) = tokio::io::split(stream);
        let mut out = Vec::new();
        let mut sent = 0;
        let mut flushed = true;
        let idle = if self.peer.addr.local_path().is_some() { LOCAL_IDLE } else { NETWORK_IDLE };
        let mut last_reply = Instant::now();
        let mut busy = true;
        let mut tick = std::pin::pin!(sleep_until(last_reply + TICK));
        let mut liveness = JoinSet::new();
        let mut oldest = None;
        let inner = self.inner.clone();
        loop {
            {
                let mut queue = inner.queue.lock();
                if sent == out.len() {
                    out.clear();
                    sent = 0;
                    queue.send(version, &mut out, BATCH);
                }
                if !std::mem::replace(&mut busy, queue.load() > 0) && busy {
                    last_reply = Instant::now();
                    if tick.deadline() > last_reply + TICK {
                        tick.as_mut().reset(last_reply + TICK);
                    }
                }
            }
            tokio::select! {
                count = push(&mut to, &out[sent..]), if sent < out.len() || !flushed => {
                    let count = count.map_err(Disconnect::Broke)?;
                    sent += count;
                    flushed = count == 0;
                }
                filled = input.fill(&mut from, BATCH) => {
                    filled.map_err(Disconnect::Broke)?;
                    self.take_replies(&mut input, version, &mut last_reply)?;
                }
                () = inner.work.notified() => {}
                Some(Ok((asked, Err(cause)))) = liveness.join_next() => {
                    if last_reply <= asked {
                        return Err(Disconnect::Stalled(cause, Request::Ping));
                    }
                }
                () = &mut tick => {
                    let silence = last_reply.elapsed();
                    let mut queue = inner.queue.lock();
                    let mut next = Instant::now() + TICK;
                    if busy {
                        check_timeouts(&queue, silence, &mut oldest)?;
                        let writing = queue.oldest_read_or_ping().is_none();
                        if writing && silence >= WRITE_SILENCE && liveness.is_empty() {
                            let peer = self.peer.clone();
                            let asked = Instant::now();
                            liveness.spawn(async move {
                                (asked, dial::once(&peer.addr, &peer.locator).await.map(drop))
                            });
                        }
                    } else if queue.load() > 0 {
                        // A few small writes were queued without a wake-up. The loop now sends them.
                    } else if queue.unsynced_bytes > 0 && silence >= idle {
                        queue.push(Op::Sync { target: SyncTarget::Disk, done: None });
                    } else if ours && queue.tree_unfinished && silence < WRITER_IDLE {
                        // Look again at the next tick.
                    } else if silence >= idle {
                        return Ok(());
                    } else if queue.unsynced_bytes == 0 {
                        next = last_reply + idle;
                    }
                    tick.as_mut().reset(next);
                }
            }
        }
    }

    /// Handles every whole reply in `input`, and sets `last_reply` to the time of the last.
    fn take_replies(
        &mut self,
        input: &mut ReadBuffer,
        version: Version,
        last_reply: &mut Instant,
    ) -> Result<(), Disconnect> {
        let mut queue = self.inner.queue.lock();
        let mut finished = Vec::new();
        let mut take_all = || -> Result<()> {
            while let Some(frame) = input.frame(version)? {
                if queue.receive(&self.peer.addr, Reply::decode(frame)?, &mut finished)? {
                    self.reconnects = 0;
                }
                *last_reply = Instant::now();
            }
            Ok(())
        };
        let outcome = take_all();
        let refusal = queue.failure.clone();
        drop(queue);
        self.finish(finished);
        refusal.map_or(outcome.map_err(Disconnect::Broke), |why| Err(Disconnect::Refused(why)))
    }

    fn finish(&self, finished: Finished) {
        if !finished.is_empty() {
            self.inner.space_freed.notify_all();
        }
        for (op, mut outcome) in finished {
            if let (Op::Read(score, ..), Ok(data)) = (&op, &outcome)
                && (self.peer.hash)(data) != *score
            {
                let addr = &self.peer.addr;
                outcome = Err(Error::Damaged(format!("Venti {addr} sent wrong bytes for {score}")));
            }
            op.finish(outcome);
        }
    }
}

fn is_missing_or_empty(dir: &Path) -> bool {
    match dir.read_dir() {
        Ok(mut entries) => entries.next().is_none(),
        Err(cause) => cause.kind() == std::io::ErrorKind::NotFound,
    }
}

/// A read or a ping, and when it was sent.
type Sent = (Request<'static>, std::time::Instant);

/// `oldest` remembers the oldest request in flight, and since when it has been that.
fn check_timeouts(
    queue: &Queue,
    silence: Duration,
    oldest: &mut Option<(Sent, Instant)>,
) -> Result<(), Disconnect> {
    let stalled = |waited: Duration, request| {
        let cause = Error::Unreachable(format!("no answer in {} s", waited.as_secs()));
        Err(Disconnect::Stalled(cause, request))
    };
    let since = |sent| oldest.filter(|(known, _)| *known == sent).unwrap_or((sent, Instant::now()));
    *oldest = queue.oldest_read_or_ping().map(since);
    match oldest.map(|((request, _), since)| (request, since)) {
        Some((request, _)) if silence >= READ_SILENCE => stalled(silence, request),
        Some((request, since)) if since.elapsed() >= READ_LIMIT => stalled(READ_LIMIT, request),
        _ if silence >= WRITE_LIMIT => stalled(silence, Request::Ping),
        _ => Ok(()),
    }
}

/// Writes some of `bytes`, or flushes if there are none. It can be cancelled.
async fn push(to: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> Result<usize> {
    if bytes.is_empty() {
        return to.flush().await.map(|()| 0).map_err(connection_error);
    }
    match to.write(bytes).await.map_err(connection_error)? {
        0 => Err(connection_error(std::io::ErrorKind::WriteZero.into())),
        count => Ok(count),
    }
}
