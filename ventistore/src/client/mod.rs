//! The client. Reads share a few connections, and each writer has one of its own.
//!
//! All of them are driven by one thread, which starts at the first call and sleeps when idle.

mod commands;
mod dial;
mod health;
mod locator;
mod pipeline;
mod queue;

use std::sync::{Arc, OnceLock, mpsc};

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::control::{Answer, Command, HexScore};
use crate::proto::SyncTarget;
use crate::retention::Retention;
use crate::{Addr, BlockType, Error, MAX_BLOCK, ReadDone, Result, Score, Venti, Writer};
use health::Health;
use locator::Locator;
pub(crate) use locator::Starter;
pub(crate) use pipeline::Pipeline;
pub(crate) use queue::Op;

/// The most connections for reads over a network. Each can have only 256 requests in flight, which
/// limits its speed when round trips are long.
const NETWORK_READ_PIPELINES: usize = 4;

/// The connections to one server. It is a whole client, given a way to start a local server.
pub(crate) struct Pool {
    shared: Arc<Shared>,
    readers: Mutex<Vec<Pipeline>>,
    /// Carries commands, one at a time.
    commands: Mutex<Option<Pipeline>>,
}

/// What a pool shares with its pipelines. The client's thread ends when this is dropped.
struct Shared {
    peer: Arc<Peer>,
    thread: OnceLock<Result<(Handle, oneshot::Sender<()>)>>,
}

/// What all connections to one server have in common.
struct Peer {
    addr: Addr,
    health: Health,
    hash: fn(&[u8]) -> Score,
    locator: Locator,
}

impl Shared {
    fn runtime(&self) -> Result<&Handle> {
        let start = || -> std::io::Result<_> {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let handle = runtime.handle().clone();
            let (alive, dropped) = oneshot::channel();
            std::thread::Builder::new().name("venti-client".into()).spawn(move || {
                crate::sched::drop_inherited();
                let _ = runtime.block_on(dropped);
                runtime.shutdown_background();
            })?;
            Ok((handle, alive))
        };
        let started = self.thread.get_or_init(|| {
            start().map_err(|cause| Error::io("cannot start the Venti client's thread", cause))
        });
        started.as_ref().map(|(handle, _)| handle).map_err(Error::clone)
    }
}

impl Pool {
    /// Connects only when it is first used. `hash` computes scores, and differs only in tests.
    pub fn new(addr: Addr, hash: fn(&[u8]) -> Score, starter: Starter) -> Pool {
        let peer = Arc::new(Peer {
            addr,
            health: Health::default(),
            hash,
            locator: Locator::new(starter),
        });
        let shared = Arc::new(Shared { peer, thread: OnceLock::new() });
        Pool { shared, readers: Mutex::default(), commands: Mutex::default() }
    }

    /// The address that the client was made with.
    pub fn addr(&self) -> &Addr {
        &self.shared.peer.addr
    }

    /// A new pipeline, with a connection that only the caller uses.
    pub(crate) fn pipeline(&self) -> Pipeline {
        Pipeline::new(self.shared.clone())
    }

    fn submit(&self, op: Op) {
        let limit = if self.addr().local_path().is_some() { 1 } else { NETWORK_READ_PIPELINES };
        let mut pipelines = self.readers.lock();
        if pipelines.len() < limit
            && pipelines.iter().all(|pipeline| pipeline.load() >= queue::TAGS)
        {
            pipelines.push(self.pipeline());
        }
        let pipeline = pipelines.iter().min_by_key(|pipeline| pipeline.load().max(queue::TAGS - 1));
        let refused = pipeline.and_then(|pipeline| pipeline.offer(op).err());
        drop(pipelines);
        if let Some((op, error)) = refused.map(|refused| *refused) {
            op.finish(Err(error));
        }
    }
}

/// Starts an operation and waits for its outcome.
pub(crate) fn wait_for(start: impl FnOnce(ReadDone)) -> Result<Vec<u8>> {
    let (send, receive) = mpsc::sync_channel(1);
    start(Box::new(move |outcome| drop(send.send(outcome))));
    loop {
        match receive.recv_timeout(crate::interrupt::POLL) {
            Ok(outcome) => return outcome,
            Err(mpsc::RecvTimeoutError::Timeout) => crate::interrupt::check()?,
            Err(_) => return Err(Error::Unreachable("the Venti client stopped".into())),
        }
    }
}

impl Venti for Pool {
    fn read_later(&self, score: Score, kind: BlockType, done: ReadDone) {
        if score.is_zero() {
            done(Ok(Vec::new()))
        } else {
            self.submit(Op::Read(score, kind, done))
        }
    }

    fn read(&self, score: Score, kind: BlockType) -> Result<Vec<u8>> {
        wait_for(|done| self.read_later(score, kind, done))
    }

    fn writer(&self) -> Box<dyn Writer> {
        Box::new(self.pipeline())
    }

    fn ping(&self) -> Result<()> {
        wait_for(|done| self.submit(Op::Ping(done))).map(drop)
    }

    fn trouble(&self) -> Option<String> {
        self.shared.peer.health.trouble().map(|error| error.to_string())
    }

    fn retention(&self) -> Result<Option<&dyn Retention>> {
        Ok(matches!(self.try_command(&Command::Probe)?, Some(Answer::Done)).then_some(self))
    }
}

impl Writer for Pipeline {
    fn write(&mut self, kind: BlockType, data: &[u8]) -> Result<Score> {
        if data.is_empty() {
            return Ok(Score::ZERO);
        }
        if data.len() > MAX_BLOCK {
            let len = data.len();
            return Err(Error::Invalid(format!(
                "a block has {len} bytes; Venti takes {MAX_BLOCK}"
            )));
        }
        let score = self.score(data);
        self.put(score, kind, data.to_vec(), None)?;
        Ok(score)
    }

    fn sync(&mut self) -> Result<()> {
        self.sync_to(SyncTarget::Disk)
    }

    fn build_on(&mut self, score: Score, kind: BlockType) {
        // The answer does not matter. If the block is gone, the server refuses its parent.
        for part in Command::BuildOn((HexScore(score.0), kind.wire())).parts() {
            self.submit(Op::Control(part, Box::new(drop)));
        }
        self.stay_connected();
    }
}
