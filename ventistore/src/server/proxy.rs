//! The far Venti behind a caching proxy. Reads are kept in the local store; writes only pass through.

use std::collections::HashMap;
use std::sync::{Arc, mpsc};

use parking_lot::Mutex;

use crate::client::lane::Lane;
use crate::store::record::Key;
use crate::store::{Cursor, Store};
use crate::{Addr, BlockType, Client, Error, Score, Venti};

pub(super) struct Upstream {
    pub client: Arc<Client>,
    /// All sessions write through one connection, which bounds the memory for unsynced blocks.
    lane: Mutex<Arc<Lane>>,
}

impl Upstream {
    pub fn new(addr: Addr, hash: fn(&[u8]) -> Score) -> Upstream {
        let client = Client::with_hash(addr, hash);
        Upstream { lane: Mutex::new(Arc::new(client.lane())), client }
    }

    /// A session keeps its lane until it has synced, so that it hears of any loss of its blocks.
    pub fn lane(&self) -> Arc<Lane> {
        let mut lane = self.lane.lock();
        if lane.has_failed() {
            *lane = Arc::new(self.client.lane());
        }
        lane.clone()
    }

    /// Copies blocks to `store`, all at once. Returns why some could not be fetched.
    pub fn fetch(&self, store: &Store, wanted: &[(Score, BlockType)]) -> HashMap<Key, Error> {
        let (tell, told) = mpsc::channel();
        for &(score, kind) in wanted {
            let tell = tell.clone();
            let done = move |outcome| drop(tell.send((Key::new(score, kind), outcome)));
            self.client.read_later(score, kind, Box::new(done));
        }
        drop(tell);
        let mut failures = HashMap::new();
        let mut cursor = Cursor::default();
        for (key, outcome) in told {
            match outcome {
                // If the cache cannot take it, the block is fetched again when its turn comes.
                Ok(data) => _ = store.write(key, &data, &mut cursor),
                Err(error) => _ = failures.insert(key, error),
            }
        }
        failures
    }
}
