//! The upstream: the Venti behind a caching proxy. Blocks that are read from it are kept in the
//! local store. Writes are only passed on.

use std::collections::HashMap;
use std::sync::{Arc, mpsc};

use parking_lot::Mutex;

use crate::client::{Pipeline, Pool, Starter};
use crate::store::record::Key;
use crate::store::{Cursor, Store};
use crate::{Addr, BlockType, Error, Score, Venti};

pub(super) struct Upstream {
    pub client: Pool,
    /// All sessions write through one connection, which bounds the memory for unsynced blocks.
    pipeline: Mutex<Arc<Pipeline>>,
}

impl Upstream {
    pub fn new(addr: Addr, hash: fn(&[u8]) -> Score, starter: Starter) -> Upstream {
        let client = Pool::new(addr, hash, starter);
        Upstream { pipeline: Mutex::new(Arc::new(client.pipeline())), client }
    }

    /// The pipeline for writes, replaced if it has failed. A session holds on to the one that it
    /// wrote to until it has synced, so that it learns if its blocks were lost.
    pub fn pipeline(&self) -> Arc<Pipeline> {
        let mut pipeline = self.pipeline.lock();
        if pipeline.has_failed() {
            *pipeline = Arc::new(self.client.pipeline());
        }
        pipeline.clone()
    }

    /// Copies blocks to `store`, all at once. Returns why some could not be fetched.
    pub fn fetch(&self, store: &Store, wanted: &[(Score, BlockType)]) -> HashMap<Key, Error> {
        let (sender, receiver) = mpsc::channel();
        for &(score, kind) in wanted {
            let sender = sender.clone();
            let done = move |outcome| drop(sender.send((Key::new(score, kind), outcome)));
            self.client.read_later(score, kind, Box::new(done));
        }
        drop(sender);
        let mut failures = HashMap::new();
        let mut cursor = Cursor::default();
        for (key, outcome) in receiver {
            match outcome {
                // If the store cannot take the block, it is fetched again when its request is
                // handled.
                Ok(data) => _ = store.write(key, &data, &mut cursor),
                Err(error) => _ = failures.insert(key, error),
            }
        }
        failures
    }
}
