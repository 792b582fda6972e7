//! The public client: the connections of [`Pool`], joined to the bundled server's autostart.

use std::sync::Arc;

use crate::autostart::STARTER;
use crate::client::{Pipeline, Pool};
use crate::retention::Retention;
use crate::{Addr, BlockType, ReadDone, Result, Score, Venti, Writer};

/// A Venti client that pipelines, checks every score, and reconnects by itself.
///
/// For a store's directory it starts the bundled server when none runs. Call it from plain
/// threads, not from asynchronous tasks.
pub struct Client(Pool);

impl Client {
    /// A client of the Venti at `addr`. It connects when it is first used.
    pub fn new(addr: Addr) -> Arc<Client> {
        Arc::new(Client(Pool::new(addr, Score::of, STARTER)))
    }

    /// The address that the client was made with.
    pub fn addr(&self) -> &Addr {
        self.0.addr()
    }

    pub(crate) fn pool(&self) -> &Pool {
        &self.0
    }

    pub(crate) fn pipeline(&self) -> Pipeline {
        self.0.pipeline()
    }
}

impl Venti for Client {
    fn read_later(&self, score: Score, kind: BlockType, done: ReadDone) {
        self.0.read_later(score, kind, done);
    }

    fn read(&self, score: Score, kind: BlockType) -> Result<Vec<u8>> {
        self.0.read(score, kind)
    }

    fn writer(&self) -> Box<dyn Writer> {
        self.0.writer()
    }

    fn ping(&self) -> Result<()> {
        self.0.ping()
    }

    fn trouble(&self) -> Option<String> {
        self.0.trouble()
    }

    fn retention(&self) -> Result<Option<&dyn Retention>> {
        self.0.retention()
    }
}
