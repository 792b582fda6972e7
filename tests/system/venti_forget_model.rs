//! Writers, copies and disks that share blocks, beside forgetting and collecting. In the end, all that
//! is kept must read back, and all else must be gone.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use fastrand::Rng;
use ventistore::admin::{self, CollectOptions};
use ventistore::builder::{put, put_stream};
use ventistore::copy::{self, OnLoss};
use ventistore::entry::Entry;
use ventistore::retention::HoldChange;
use ventistore::root::Root;
use ventistore::{BlockType, Client, Result, Score, Venti, Writer};

use crate::harness::blocks::client;
use crate::harness::{Sandbox, env_count, eventually, random_bytes};

const FILES: u64 = 24;
const STEPS: u64 = 25;

type Block = (Score, BlockType);

/// Notes the blocks that pass through it to a writer, if it has one.
struct Recorder(Option<Box<dyn Writer>>, BTreeSet<Block>);

impl Writer for Recorder {
    fn write(&mut self, kind: BlockType, data: &[u8]) -> Result<Score> {
        self.1.insert((Score::of(data), kind));
        self.0.as_mut().map_or(Ok(Score::of(data)), |out| out.write(kind, data))
    }

    fn sync(&mut self) -> Result<()> {
        self.0.as_mut().map_or(Ok(()), |out| out.sync())
    }
}

/// Writes one of a few files. Each shares half of its blocks with the next.
fn put_file(out: &mut Recorder, number: u64) -> Result<Entry> {
    let leaves = (number * 20..number * 20 + 40).flat_map(|leaf| random_bytes(leaf, 512));
    put_stream(out, Entry::empty(false, 512), &Vec::from_iter(leaves))
}

#[derive(Clone)]
struct Archive {
    root: Score,
    top: Score,
    files: Vec<u64>,
    /// All but the root.
    blocks: BTreeSet<Block>,
}

/// Writes an archive. Like `vac -d`, it leaves out the files that `base` has.
fn write(to: &Client, name: String, files: Vec<u64>, base: Option<&Archive>) -> Result<Archive> {
    let mut writer = to.writer();
    if let Some(base) = base {
        writer.build_on(base.root, BlockType::ROOT);
    }
    let mut out = Recorder(Some(writer), BTreeSet::new());
    let mut known = Recorder(None, BTreeSet::new());
    let mut entries = Vec::new();
    for &file in &files {
        let is_known = base.is_some_and(|base| base.files.contains(&file));
        entries.extend(put_file(if is_known { &mut known } else { &mut out }, file)?.encode());
        out.sync()?;
    }
    let top = put(&mut out, BlockType::DIR, &entries)?;
    let blocks = &out.1 | &known.1;
    let prev = base.map(|base| base.root);
    let root = Root { name, kind: "vac".into(), score: top, block_size: 8192, prev };
    let root = out.write(BlockType::ROOT, &root.encode())?;
    out.sync()?;
    Ok(Archive { root, top, files, blocks })
}

/// What one client has done, and so may expect.
#[derive(Default)]
struct Model {
    kept: Vec<Archive>,
    released: Vec<Archive>,
    held: Option<Archive>,
    /// Every block that it may have stored.
    sent: BTreeSet<Block>,
}

impl Model {
    fn must_stay(&self) -> BTreeSet<Block> {
        let roots = self.kept.iter().map(|archive| (archive.root, BlockType::ROOT));
        self.kept.iter().chain(&self.held).flat_map(|a| a.blocks.clone()).chain(roots).collect()
    }

    fn step(&mut self, name: String, disk: &str, store: &Client, source: &Client, rng: &mut Rng) {
        let retention = store.retention().unwrap().unwrap();
        let files = Vec::from_iter((0..3).map(|_| rng.u64(..FILES)));
        let old = rng.choice(&self.released).cloned();
        // Building on a released archive may be refused. It must never succeed in part.
        let refusable = |outcome: Result<()>| match outcome {
            Err(error) if error.is_forgotten() => false,
            Err(error) => panic!("{error}"),
            Ok(()) => true,
        };
        let mut new = None;
        match (rng.u8(..10), old) {
            (0, Some(base)) => {
                let files = [&base.files[..2], &files[..1]].concat();
                refusable(
                    write(store, name, files, Some(&base)).map(|archive| new = Some(archive)),
                );
            }
            (1, Some(old)) => {
                if refusable(retention.hold(
                    disk,
                    &[(old.top, BlockType::DIR)],
                    HoldChange::Replace,
                )) {
                    self.held = Some(old);
                }
            }
            (2, Some(old)) => {
                if refusable(admin::unrelease(store, &[old.root])) {
                    self.released.retain(|archive| archive.root != old.root);
                    new = Some(old);
                }
            }
            (3, _) => {
                let archive = write(source, name, files, None).unwrap();
                let options = copy::Options {
                    skip_present: true,
                    remember_all: false,
                    on_loss: OnLoss::Fail,
                };
                match copy::copy(source, store, (archive.root, BlockType::ROOT), options, &|_| ()) {
                    Ok(_) => new = Some(archive),
                    Err(copy::Failure::Destination(error)) => _ = refusable(Err(error)),
                    Err(failure) => panic!("{failure}"),
                }
            }
            (4..8, _) if !self.kept.is_empty() => {
                let archive = self.kept.swap_remove(rng.usize(..self.kept.len()));
                expect_all(store, &archive.blocks);
                retention.release(&[archive.root]).unwrap();
                self.released.push(archive);
            }
            _ => new = Some(write(store, name, files, self.kept.last()).unwrap()),
        }
        if let Some(archive) = new {
            self.sent
                .extend(archive.blocks.iter().copied().chain([(archive.root, BlockType::ROOT)]));
            self.kept.push(archive);
        }
        expect_all(store, &self.must_stay());
    }
}

fn read_all(store: &Client, blocks: &BTreeSet<Block>) -> BTreeMap<Block, Result<()>> {
    let (sender, receiver) = std::sync::mpsc::channel();
    for &(score, kind) in blocks {
        let sender = sender.clone();
        let done = move |data: Result<Vec<u8>>| _ = sender.send(((score, kind), data.map(drop)));
        store.read_later(score, kind, Box::new(done));
    }
    drop(sender);
    receiver.into_iter().collect()
}

fn expect_all(store: &Client, blocks: &BTreeSet<Block>) {
    for (block, outcome) in read_all(store, blocks) {
        outcome.unwrap_or_else(|error| panic!("{block:?} is lost: {error}"));
    }
}

fn run(seed: u64) {
    let sandbox = Sandbox::new();
    let url = format!("file://{}", sandbox.path_str("remote"));
    let options = ["--arena-size", "64k", "--remote", &url, "--local-size", "1M"];
    let server = sandbox.serve("store", &options[..if seed.is_multiple_of(2) { 2 } else { 6 }]);
    let source = sandbox.serve("source", &[]);
    let owner = || client(&sandbox.path_str("store"));
    let collect = |unreferenced| {
        let options = CollectOptions { grace: Some(0), unreferenced, dry_run: false };
        admin::collect(&owner(), options, |_| ()).unwrap().blocks
    };
    let done = AtomicBool::new(false);
    let act = |actor: u64| {
        let mut rng = Rng::with_seed(seed * 100 + actor);
        let mut model = Model::default();
        let store = owner();
        for step in 0..STEPS {
            model.step(
                format!("{actor}/{step}"),
                &format!("disk{actor}"),
                &store,
                &source.client(),
                &mut rng,
            );
        }
        model
    };
    let (models, removed) = std::thread::scope(|scope| {
        let rounds = (0u64..).take_while(|_| !done.load(Relaxed));
        let collector = scope.spawn(|| rounds.map(|round| collect(round % 3 == 0)).sum::<u64>());
        let actors = [0, 1, 2].map(|actor| scope.spawn(move || act(actor)));
        let models = actors.map(|actor| actor.join());
        done.store(true, Relaxed);
        (models.map(|model| model.unwrap()), collector.join().unwrap())
    });
    println!("seed {seed}: {removed} blocks were removed beside the writers");

    let kept: BTreeSet<Block> = models.iter().flat_map(Model::must_stay).collect();
    let rest = &models.iter().flat_map(|model| model.sent.clone()).collect() - &kept;
    assert!(!rest.is_empty());
    // The server takes a moment to see that the writers have left.
    eventually("all else is gone", || {
        collect(true);
        read_all(&owner(), &rest).values().all(|read| read.as_ref().is_err_and(|e| e.is_loss()))
    });
    expect_all(&owner(), &kept);
    server.stop();
    sandbox.sh("venti check store");
    if !seed.is_multiple_of(2) {
        expect_all(&sandbox.serve("recovered", &options).client(), &kept);
    }
}

#[test]
fn what_is_kept_reads_back_and_all_else_is_gone() {
    let first = env_count("FOSSIL_SEED", 0);
    (first..first + env_count("FOSSIL_MODEL_RUNS", 2)).for_each(run);
}
