//! Damage to a remote that is the only copy: it costs no more than the records that it touches.

use ventistore::{BlockType, Score, Venti};

use crate::harness::blocks::{archive, block, fetch, store, verify};
use crate::harness::files::{files, flip};
use crate::harness::{Run, Sandbox, Server};

/// The store is gone. Its remote has two sealed arenas and some pieces.
struct Survivor {
    sandbox: Sandbox,
    options: Vec<String>,
    root: Score,
}

/// Blocks below this number each have a record of their own.
const SINGLES: u64 = 40;
const BLOCKS: u64 = 70;

impl Survivor {
    fn new(more: &[&str]) -> Survivor {
        let sandbox = Sandbox::new();
        sandbox.venti(&["keygen", "key"]).ok();
        let url = format!("file://{}", sandbox.path_str("remote"));
        let options = [&["--remote", &url, "--arena-size", "256k"], more].concat();
        let server = sandbox.serve("lost", &options);
        for number in 0..SINGLES {
            store(&server.client(), [number]).unwrap();
        }
        let root = archive(&server.client(), "home", SINGLES..BLOCKS, None);
        server.stop();
        Survivor { options: options.into_iter().map(String::from).collect(), sandbox, root }
    }

    fn recover(&self) -> Server {
        let _ = std::fs::remove_dir_all(self.sandbox.path("new"));
        self.sandbox.serve("new", &self.options.iter().map(String::as_str).collect::<Vec<_>>())
    }
}

#[test]
fn a_flipped_bit_in_any_encrypted_object_costs_nothing() {
    let survivor = Survivor::new(&["--key-file", "key"]);
    let objects = files(survivor.sandbox.path("remote"));
    assert!(objects.len() >= 4, "{objects:?}");
    // In the first nonce, in the middle, in the directory or the last record, and in the last tag.
    let places: [fn(u64) -> u64; 4] = [|_| 7, |len| len / 2, |len| len - 90, |len| len - 1];
    for place in places {
        let flip_all =
            || objects.iter().for_each(|path| flip(path, place(path.metadata().unwrap().len())));
        flip_all();
        let server = survivor.recover();
        verify(&server.client(), 0..BLOCKS);
        server.client().read(survivor.root, BlockType::ROOT).unwrap();
        survivor.sandbox.venti_fails(&["check", "new"], "tampered with");
        flip_all();
    }
}

#[test]
fn worse_damage_costs_only_the_records_that_it_touches() {
    for options in [&["--key-file", "key"][..], &[]] {
        let survivor = Survivor::new(options);
        let path = survivor.sandbox.path("remote/arenas/0000000000");
        let mut bytes = std::fs::read(&path).unwrap();
        // A sector in the second record, and one in the directory.
        let end = bytes.len();
        bytes[10_000..10_512].fill(0);
        bytes[end - 700..end - 188].fill(0);
        std::fs::write(&path, bytes).unwrap();
        let server = survivor.recover();
        verify(&server.client(), (0..BLOCKS).filter(|&number| number != 1));
        assert!(fetch(&server.client(), 1).unwrap_err().is_loss());
        store(&server.client(), [1]).unwrap();
        assert_eq!(fetch(&server.client(), 1).unwrap(), block(1));
    }
}
