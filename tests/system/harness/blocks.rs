//! Numbered test blocks, and their way into and out of a Venti.

use std::sync::{Arc, mpsc};

use ventistore::{BlockType, Client, Score, Venti};

/// An incompressible block of 8 KiB, which is the same for the same number.
pub fn block(number: u64) -> Vec<u8> {
    // The last byte is never zero, so a tree stores the block whole.
    let mut data = vec![1; 8192];
    fastrand::Rng::with_seed(number).fill(&mut data[..8191]);
    data
}

/// A client in this process. If `addr` is a directory, the client may start a server that no sandbox has
/// marked. That server exits by itself when it is idle or its store is deleted.
pub fn client(addr: &str) -> Arc<Client> {
    Client::new(addr.parse().unwrap())
}

/// Writes the blocks with these numbers, and syncs.
pub fn store(client: &Client, numbers: impl IntoIterator<Item = u64>) -> ventistore::Result<()> {
    let mut writer = client.writer();
    for number in numbers {
        writer.write(BlockType::DATA, &block(number))?;
    }
    writer.sync()
}

pub fn fetch(client: &Client, number: u64) -> ventistore::Result<Vec<u8>> {
    client.read(Score::of(&block(number)), BlockType::DATA)
}

/// Reads blocks with many in flight, and compares them.
#[track_caller]
pub fn verify(client: &Client, numbers: impl IntoIterator<Item = u64>) {
    let (sender, receiver) = mpsc::channel();
    for number in numbers {
        let sender = sender.clone();
        let done = move |data: ventistore::Result<Vec<u8>>| {
            let _ = sender.send((number, data.map(|data| data == block(number))));
        };
        client.read_later(Score::of(&block(number)), BlockType::DATA, Box::new(done));
    }
    drop(sender);
    for (number, outcome) in receiver {
        assert!(matches!(outcome, Ok(true)), "block {number}: {outcome:?}");
    }
}

/// Stores an archive of one file made of these blocks, and returns its root.
pub fn archive(
    client: &Client,
    name: &str,
    blocks: std::ops::Range<u64>,
    prev: Option<Score>,
) -> Score {
    use ventistore::{builder, entry::Entry, root::Root};
    let mut out = client.writer();
    let bytes = blocks.flat_map(block).collect::<Vec<u8>>();
    let file = builder::put_stream(&mut *out, Entry::empty(false, 8192), &bytes).unwrap();
    let score = builder::put(&mut *out, BlockType::DIR, &file.encode()).unwrap();
    let root = Root { name: name.into(), kind: "vac".into(), score, block_size: 8192, prev };
    let root = out.write(BlockType::ROOT, &root.encode()).unwrap();
    out.sync().unwrap();
    root
}
