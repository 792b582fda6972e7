//! The client. Reads share a few connections, and each writer has one of its own.
//!
//! All of them are driven by one thread, which starts at the first call and sleeps when idle.

mod autostart;
mod dial;
mod health;
pub(crate) mod lane;
mod queue;

use std::sync::{Arc, OnceLock, mpsc};

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::{Addr, BlockType, Error, MAX_BLOCK, ReadDone, Result, Score, Venti, Writer};
pub(crate) use autostart::{SERVE_FLAG, allow_rerun};
use health::Health;
use lane::Lane;
pub(crate) use queue::Op;

/// A connection has only 256 tags, which limits its speed over a long distance.
const DISTANT_READ_LANES: usize = 4;

/// A Venti client that pipelines, checks every score, and reconnects by itself.
///
/// For a store's directory it starts the bundled server when none runs. Call it from plain
/// threads, not from asynchronous tasks.
pub struct Client {
    shared: Arc<Shared>,
    readers: Mutex<Vec<Lane>>,
}

/// The client's thread ends when this is dropped.
struct Shared {
    link: Arc<Link>,
    thread: OnceLock<Result<(Handle, oneshot::Sender<()>)>>,
}

/// What all connections to one server have in common.
struct Link {
    addr: Addr,
    health: Health,
    hash: fn(&[u8]) -> Score,
}

impl Shared {
    fn runtime(&self) -> Result<&Handle> {
        let start = || -> std::io::Result<_> {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let handle = runtime.handle().clone();
            let (alive, dropped) = oneshot::channel();
            std::thread::Builder::new().name("venti-client".into()).spawn(move || {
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

impl Client {
    /// A client of the Venti at `addr`. It connects when it is first used.
    pub fn new(addr: Addr) -> Arc<Client> {
        Client::with_hash(addr, Score::of)
    }

    pub(crate) fn with_hash(addr: Addr, hash: fn(&[u8]) -> Score) -> Arc<Client> {
        let link = Arc::new(Link { addr, health: Health::default(), hash });
        let shared = Arc::new(Shared { link, thread: OnceLock::new() });
        Arc::new(Client { shared, readers: Mutex::default() })
    }

    /// The address that the client was made with.
    pub fn addr(&self) -> &Addr {
        &self.shared.link.addr
    }

    /// A connection of the caller's own.
    pub(crate) fn lane(&self) -> Lane {
        Lane::new(self.shared.clone())
    }

    fn ask(&self, op: Op) {
        let most = if self.addr().local_path().is_some() { 1 } else { DISTANT_READ_LANES };
        let mut lanes = self.readers.lock();
        if lanes.len() < most && lanes.iter().all(|lane| lane.load() >= queue::TAGS) {
            lanes.push(self.lane());
        }
        let lane = lanes.iter().min_by_key(|lane| lane.load().max(queue::TAGS - 1));
        let refused = lane.and_then(|lane| lane.offer(op).err());
        drop(lanes);
        if let Some((op, error)) = refused.map(|refused| *refused) {
            op.finish(Err(error));
        }
    }
}

/// Starts an operation and waits for its outcome.
pub(crate) fn wait_for(start: impl FnOnce(ReadDone)) -> Result<Vec<u8>> {
    let (send, receive) = mpsc::sync_channel(1);
    start(Box::new(move |outcome| drop(send.send(outcome))));
    receive.recv().unwrap_or_else(|_| Err(Error::Unreachable("the Venti client stopped".into())))
}

impl Venti for Client {
    fn read_later(&self, score: Score, kind: BlockType, done: ReadDone) {
        if score.is_zero() { done(Ok(Vec::new())) } else { self.ask(Op::Read(score, kind, done)) }
    }

    fn read(&self, score: Score, kind: BlockType) -> Result<Vec<u8>> {
        wait_for(|done| self.read_later(score, kind, done))
    }

    fn writer(&self) -> Box<dyn Writer> {
        Box::new(self.lane())
    }

    fn ping(&self) -> Result<()> {
        wait_for(|done| self.ask(Op::Ping(done))).map(drop)
    }

    fn trouble(&self) -> Option<String> {
        self.shared.link.health.trouble().map(|error| error.to_string())
    }
}

impl Writer for Lane {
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
        self.settle(false)
    }
}
