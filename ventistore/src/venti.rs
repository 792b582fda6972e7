//! What programs ask of a Venti, so that tests can put a failing one in place of the real client.

use crate::retention::Retention;
use crate::{BlockType, Result, Score};

/// Receives the outcome of [`Venti::read_later`]. It runs on the client's own thread, and must not wait.
pub type ReadDone = Box<dyn FnOnce(Result<Vec<u8>>) + Send>;

/// A block store. Every call ends within a bounded time, and every block returned matches its score.
pub trait Venti: Send + Sync {
    /// Starts to read a block and returns at once. `done` is called exactly once.
    fn read_later(&self, score: Score, kind: BlockType, done: ReadDone);

    /// Reads a block.
    fn read(&self, score: Score, kind: BlockType) -> Result<Vec<u8>>;

    /// Starts a run of writes.
    fn writer(&self) -> Box<dyn Writer>;

    /// Asks the server whether it is alive.
    fn ping(&self) -> Result<()>;

    /// Why the server was out of reach when it was last needed, if it was. Never waits.
    fn trouble(&self) -> Option<String>;

    /// Not stable. The requests that only a server which can collect takes. `None` if this one cannot.
    fn retention(&self) -> Result<Option<&dyn Retention>> {
        Ok(None)
    }
}

/// A run of pipelined writes. After an error other than a collision, drop it and start again.
pub trait Writer: Send {
    /// Queues a block, as it is, and returns its score. The block is safe only after [`Writer::sync`].
    fn write(&mut self, kind: BlockType, data: &[u8]) -> Result<Score>;

    /// Returns once every block written so far is on the server's disk.
    ///
    /// Collisions are reported here alone, as [`crate::Error::Collision`]: all other blocks are then
    /// safe, and the writer can go on.
    fn sync(&mut self) -> Result<()>;

    /// Not stable. Says that later blocks will point to this stored one, or to blocks below it. A
    /// server that can collect then keeps them all while this writer is at work.
    fn build_on(&mut self, _score: Score, _kind: BlockType) {}
}
