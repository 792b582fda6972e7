//! One connection at a time, opened when there is work, replaced when it breaks, closed when idle.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use super::dial::{self, Connection};
use super::queue::{Block, Finished, Op, Queue};
use super::{Link, Shared, wait_for};
use crate::addr::Place;
use crate::proto::{Reply, Request, broken};
use crate::{BlockType, Error, ReadDone, Result, Score};

/// A writer syncs by itself after this many bytes, so that it can forget them.
const SYNC_EVERY: usize = 16 << 20;
/// A writer waits while it keeps this many bytes.
const MAX_KEPT: usize = 3 * SYNC_EVERY;
/// Bytes are sent and received in batches of this size.
const BATCH: usize = 256 << 10;
/// How often a busy connection looks at the clock.
const TICK: Duration = Duration::from_secs(1);
/// A read fails when the server says nothing for this long, or passes it over for the second.
const READ_SILENCE: Duration = Duration::from_secs(12);
const READ_LIMIT: Duration = Duration::from_secs(120);
/// A writer that hears nothing for this long asks on another connection whether the server lives.
const WRITE_SILENCE: Duration = Duration::from_secs(2);
/// How long a live server may take over a write or a sync.
const WRITE_LIMIT: Duration = Duration::from_secs(3600);
/// A local server exits once its clients have let go, so they let go early.
const LOCAL_IDLE: Duration = Duration::from_secs(1);
const DISTANT_IDLE: Duration = Duration::from_secs(60);
/// How many connections in a row may break before an operation has ended on one.
const MAX_BREAKS: u32 = 8;

pub(crate) struct Lane {
    shared: Arc<Shared>,
    inner: Arc<Inner>,
    started: AtomicBool,
}

#[derive(Default)]
struct Inner {
    queue: Mutex<Queue>,
    work: Notify,
    room: Condvar,
    dropped: Notify,
}

impl Lane {
    pub(super) fn new(shared: Arc<Shared>) -> Lane {
        let (inner, started) = Default::default();
        Lane { shared, inner, started }
    }

    pub(super) fn load(&self) -> usize {
        self.inner.queue.lock().load()
    }

    pub fn has_failed(&self) -> bool {
        self.inner.queue.lock().failure.is_some()
    }

    pub fn score(&self, data: &[u8]) -> Score {
        (self.shared.link.hash)(data)
    }

    fn start(&self) -> Result<()> {
        let runtime = self.shared.runtime()?;
        if !self.started.swap(true, Ordering::Relaxed) {
            let link = self.shared.link.clone();
            let inner = self.inner.clone();
            runtime.spawn(async move {
                let mut driver = Driver { link, inner: inner.clone(), breaks: 0 };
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

    /// Queues a block. `taken` is told when the server has answered the write.
    pub fn put(
        &self,
        score: Score,
        kind: BlockType,
        data: Vec<u8>,
        taken: Option<ReadDone>,
    ) -> Result<()> {
        self.start()?;
        let block = Block { score, kind, data, taken };
        let mut queue = self.inner.queue.lock();
        while queue.kept >= MAX_KEPT && queue.failure.is_none() {
            self.inner.work.notify_one();
            self.inner.room.wait(&mut queue);
        }
        if let Some(failure) = &queue.failure {
            return Err(failure.clone());
        }
        // With nothing kept, the connection may be closed, and then nothing else would wake it.
        let first = queue.kept == 0;
        queue.since_sync += block.cost();
        queue.since_wake += if block.taken.is_some() { BATCH } else { block.cost() };
        queue.push(Op::Write(block));
        if queue.since_sync >= SYNC_EVERY {
            queue.since_sync = 0;
            queue.push(Op::Sync { remote: false, done: None });
        }
        if first || queue.since_wake >= BATCH {
            queue.since_wake = 0;
            drop(queue);
            self.inner.work.notify_one();
        }
        Ok(())
    }

    /// Syncs, and reports whatever went wrong with the writes before.
    pub fn settle(&self, remote: bool) -> Result<()> {
        self.inner.queue.lock().since_sync = 0;
        self.inner.queue.lock().failure.clone().map_or(Ok(()), Err)?;
        wait_for(|done| self.submit(Op::Sync { remote, done: Some(done) }))?;
        let mut queue = self.inner.queue.lock();
        queue.failure.clone().map_or(Ok(()), Err)?;
        let mut collided = std::mem::take(&mut queue.collided);
        collided.sort();
        collided.dedup();
        if collided.is_empty() { Ok(()) } else { Err(Error::Collision(collided)) }
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        self.inner.dropped.notify_one();
        let error = Error::Unreachable(format!("the client of {} is gone", self.shared.link.addr));
        let abandoned = self.inner.queue.lock().fail(&error);
        abandoned.into_iter().for_each(|(op, outcome)| op.finish(outcome));
    }
}

/// Why a connection ended while it had work.
enum Ending {
    /// A block was refused. Sending the later ones could store a parent without its child.
    Refused(Error),
    /// Another connection may do better.
    Broke(Error),
    /// The server is hung, as far as this request goes.
    Stalled(Error, Request<'static>),
}

struct Driver {
    link: Arc<Link>,
    inner: Arc<Inner>,
    breaks: u32,
}

impl Driver {
    async fn run(&mut self) {
        loop {
            while self.inner.queue.lock().load() == 0 {
                self.breaks = 0;
                self.inner.work.notified().await;
            }
            if let Err(error) = self.connect_and_work().await {
                let failed = self.inner.queue.lock().fail(&error);
                self.finish(failed);
            }
        }
    }

    async fn connect_and_work(&mut self) -> Result<()> {
        let link = self.link.clone();
        if let Place::Store(dir) = &link.addr.0
            && self.inner.queue.lock().only_reads()
            && matches!(dir.try_exists(), Ok(false))
        {
            // A mistyped directory should not become a new, empty store.
            return Err(Error::Unreachable(format!("there is no Venti store at {}", link.addr)));
        }
        link.admit().await?;
        let connection = dial::patiently(&link.addr).await;
        let connection = connection.map_err(|cause| link.give_up(&cause, Request::Ping))?;
        if !connection.ours && self.inner.queue.lock().wants_our_server() {
            return Err(Error::Refused(format!(
                "Venti {} is not one that has a remote",
                link.addr
            )));
        }
        match self.work(connection).await {
            Ok(()) => {}
            Err(Ending::Refused(error)) => return Err(error),
            Err(Ending::Stalled(cause, request)) => return Err(link.give_up(&cause, request)),
            Err(Ending::Broke(cause)) if self.breaks >= MAX_BREAKS => {
                return Err(link.give_up(&cause, Request::Ping));
            }
            Err(Ending::Broke(cause)) => {
                tracing::debug!("reconnecting to Venti {}: {cause}", link.addr);
                sleep(Duration::from_millis(20) * self.breaks).await;
                self.breaks += 1;
            }
        }
        self.inner.queue.lock().rewind();
        Ok(())
    }

    /// Returns once the connection has been idle for a while.
    async fn work(&mut self, connection: Connection) -> Result<(), Ending> {
        let Connection { stream, mut inbox, version, .. } = connection;
        let (mut from, mut to) = tokio::io::split(stream);
        let mut out = Vec::new();
        let mut sent = 0;
        let mut flushed = true;
        let idle = if self.link.addr.local_path().is_some() { LOCAL_IDLE } else { DISTANT_IDLE };
        let mut heard = Instant::now();
        let mut busy = true;
        let mut tick = std::pin::pin!(sleep_until(heard + TICK));
        let mut liveness = JoinSet::new();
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
                    heard = Instant::now();
                    if tick.deadline() > heard + TICK {
                        tick.as_mut().reset(heard + TICK);
                    }
                }
            }
            tokio::select! {
                            count = push(&mut to, &out[sent..]), if sent < out.len() || !flushed => {
                                let count = count.map_err(Ending::Broke)?;
            sent = sent + count;
            flushed = count == 0;
                            }
                            filled = inbox.fill(&mut from, BATCH) => {
                                filled.map_err(Ending::Broke)?;
            let mut queue = inner.queue.lock();
            let mut finished = Vec::new();
                                let mut take_all = || -> Result<()> {
                                    while let Some(frame) = inbox.frame(version)? {
                                        let reply = Reply::decode(frame)?;
                                        if queue.receive(&self.link.addr, reply, &mut finished)? {
                                            self.breaks = 0;
                                        }
                                        heard = Instant::now();
                                    }
                                    Ok(())
                                };
            let outcome = take_all();
            let refusal = queue.failure.clone();
                                drop(queue);
                                self.finish(finished);
                                refusal.map_or(outcome.map_err(Ending::Broke), |why| Err(Ending::Refused(why)))?;
                            }
                            () = inner.work.notified() => {}
                            Some(Ok((asked, Err(cause)))) = liveness.join_next() => {
                                if heard <= asked {
                                    return Err(Ending::Stalled(cause, Request::Ping));
                                }
                            }
                            () = &mut tick => {
            let silence = heard.elapsed();
            let mut queue = inner.queue.lock();
                                let mut next = Instant::now() + TICK;
                                if busy {
                                    check_patience(&queue, silence)?;
                                    let writing = queue.oldest_question().is_none();
                                    if writing && silence >= WRITE_SILENCE && liveness.is_empty() {
            let addr = self.link.addr.clone();
            let asked = Instant::now();
                                        liveness.spawn(async move { (asked, dial::once(&addr).await.map(drop)) });
                                    }
                                } else if queue.load() > 0 {
                                    // Writes too few to be worth a wake-up. They go out now.
                                } else if queue.kept > 0 && silence >= idle {
                                    queue.push(Op::Sync { remote: false, done: None });
                                } else if silence >= idle {
                                    return Ok(());
                                } else if queue.kept == 0 {
                                    next = heard + idle;
                                }
                                tick.as_mut().reset(next);
                            }
                        }
        }
    }

    fn finish(&self, finished: Finished) {
        if !finished.is_empty() {
            self.inner.room.notify_all();
        }
        for (op, mut outcome) in finished {
            if let (Op::Read(score, ..), Ok(data)) = (&op, &outcome)
                && (self.link.hash)(data) != *score
            {
                let addr = &self.link.addr;
                outcome = Err(Error::Damaged(format!("Venti {addr} sent wrong bytes for {score}")));
            }
            op.finish(outcome);
        }
    }
}

fn check_patience(queue: &Queue, silence: Duration) -> Result<(), Ending> {
    let stalled = |waited: Duration, request| {
        let cause = Error::Unreachable(format!("no answer in {} s", waited.as_secs()));
        Err(Ending::Stalled(cause, request))
    };
    match queue.oldest_question() {
        Some((request, _)) if silence >= READ_SILENCE => stalled(silence, request),
        Some((request, sent)) if sent.elapsed() >= READ_LIMIT => stalled(READ_LIMIT, request),
        _ if silence >= WRITE_LIMIT => stalled(silence, Request::Ping),
        _ => Ok(()),
    }
}

/// Writes some of `bytes`, or flushes if there are none. It can be cancelled.
async fn push(to: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> Result<usize> {
    if bytes.is_empty() {
        return to.flush().await.map(|()| 0).map_err(broken);
    }
    match to.write(bytes).await.map_err(broken)? {
        0 => Err(broken(std::io::ErrorKind::WriteZero.into())),
        count => Ok(count),
    }
}
