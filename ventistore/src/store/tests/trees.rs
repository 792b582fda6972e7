//! Small archives, and ways to store them and look for them.

use anyhow::ensure;

use crate::builder::{put, put_stream};
use crate::control::{Answer, CollectOptions, CollectReport, HexScore};
use crate::entry::Entry;
use crate::retention::HoldChange;
use crate::root::Root;
use crate::store::keep::{Caller, Link, links_of};
use crate::store::ledger::Principal;
use crate::store::record::Key;
use crate::store::{Cursor, Store};
use crate::{BlockType, Result, Score, Writer};

const LEAF: usize = 1000;
pub const NOW: CollectOptions =
    CollectOptions { grace: Some(0), unreferenced: false, dry_run: false };

/// A data block that does not compress.
pub fn leaf(number: u64) -> Vec<u8> {
    let mut data = vec![1; LEAF];
    fastrand::Rng::with_seed(number).fill(&mut data[..LEAF - 1]);
    data
}

pub type Block = (Key, Vec<u8>);

/// The blocks of an archive of one file, children before parents. The last is the root.
#[derive(Default)]
pub struct Tree(pub Vec<Block>);

impl Writer for Tree {
    fn write(&mut self, kind: BlockType, data: &[u8]) -> Result<Score> {
        self.0.push((Key::new(Score::of(data), kind), data.to_vec()));
        Ok(Score::of(data))
    }

    fn sync(&mut self) -> Result<()> {
        Ok(())
    }
}

impl Tree {
    pub fn of(name: &str, leaves: impl IntoIterator<Item = u64>) -> Tree {
        let mut tree = Tree::default();
        let bytes: Vec<u8> = leaves.into_iter().flat_map(leaf).collect();
        let file = put_stream(&mut tree, Entry::empty(false, LEAF), &bytes).unwrap();
        let score = put(&mut tree, BlockType::DIR, &file.encode()).unwrap();
        let root =
            Root { name: name.into(), kind: "vac".into(), score, block_size: 8192, prev: None };
        tree.write(BlockType::ROOT, &root.encode()).unwrap();
        tree
    }

    pub fn root(&self) -> HexScore {
        HexScore(self.0[self.0.len() - 1].0.score.0)
    }

    /// All but the root.
    pub fn body(&self) -> &[Block] {
        &self.0[..self.0.len() - 1]
    }

    /// The directory block below the root.
    pub fn top(&self) -> Key {
        self.0[self.0.len() - 2].0
    }
}

impl Store {
    pub(super) fn owner(&self) -> Caller {
        self.caller(Principal::Owner)
    }

    pub(super) fn send(&self, caller: &Caller, blocks: &[Block]) -> Result<()> {
        let mut cursor = Cursor::default();
        for (key, data) in blocks {
            self.accept(caller, *key, data, &mut cursor)?;
        }
        self.sync()
    }

    /// Stores a tree as a client that then leaves.
    pub(super) fn archive(&self, tree: &Tree) -> Result<()> {
        self.send(&self.owner(), &tree.0)
    }

    pub(super) fn forget(&self, tree: &Tree) -> Result<()> {
        let answer = self.release(&Principal::Owner, &[tree.root()])?;
        assert!(matches!(answer, Answer::Released { .. }), "{answer:?}");
        Ok(())
    }

    pub(super) fn hold_only(&self, keys: &[Key]) -> Result<()> {
        self.hold(&Principal::Owner, "disk", keys, HoldChange::Replace)
    }

    pub(super) fn collect_now(&self) -> Result<CollectReport> {
        self.collect(NOW, &|_| ())
    }

    pub(super) fn finds(&self, key: Key) -> Result<bool> {
        let check = |data: &[u8]| assert_eq!(Score::of(data), key.score);
        Ok(self.read(key, &mut Cursor::default(), check)?.is_some())
    }

    pub(super) fn expect_all(&self, blocks: &[Block]) -> anyhow::Result<()> {
        for (key, _) in blocks {
            ensure!(self.finds(*key)?, "the kept block {key:?} is lost");
        }
        Ok(())
    }

    /// Fails if the store has a block of `tree` that none of `kept` has.
    pub(super) fn expect_gone(&self, tree: &Tree, kept: &[&[Block]]) -> anyhow::Result<()> {
        for block in tree.0.iter().filter(|block| !kept.iter().any(|kept| kept.contains(block))) {
            ensure!(!self.finds(block.0)?, "the block {:?} is still there", block.0);
        }
        Ok(())
    }

    /// Fails if the store has a block of `tree` without one of its children.
    pub(super) fn expect_no_holes(&self, tree: &Tree) -> anyhow::Result<()> {
        for (key, data) in &tree.0 {
            for link in links_of(*key, data).filter(|_| self.finds(*key).unwrap_or(true)) {
                let found = Link::keys(link).any(|child| self.finds(child).unwrap_or(false));
                ensure!(found, "the block {key:?} has outlived a child");
            }
        }
        Ok(())
    }
}
