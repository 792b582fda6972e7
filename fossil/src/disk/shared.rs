//! Shared blocks: archived leaves of a file that a copy of the file points to by their scores.
//!
//! A block has one parent on the disk, so the copy cannot have its address. It finds the block through an index that
//! each mount builds from the labels. So the copy can be read without Venti for as long as the original can.

use hashbrown::HashTable;
use ventistore::{BlockType, Score};

use super::{BlockAddr, Disk, Inner, Label, Ptr};

/// Equal leaves beyond this many are not indexed.
const MAX_EQUAL: usize = 4;

/// Each shared block's address, under the start of its score. The labels say which entries still hold.
#[derive(Default)]
pub struct SharedIndex(HashTable<(u32, BlockAddr)>);

fn prefix(score: Score) -> u32 {
    u32::from_be_bytes(score.0.as_chunks().0[0])
}

fn spread(prefix: u32) -> u64 {
    u64::from(prefix).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl SharedIndex {
    pub fn add(&mut self, score: Score, addr: BlockAddr) {
        self.0.insert_unique(spread(prefix(score)), (prefix(score), addr), |entry| spread(entry.0));
    }
}

impl Inner {
    /// The blocks that are shared under `score`.
    fn all_shared(&mut self, score: Score) -> impl Iterator<Item = Ptr> {
        let Inner { shared, labels, space, forwards, .. } = self;
        let entries = shared.0.iter_hash(spread(prefix(score)));
        let space = &*space;
        entries.filter(move |entry| entry.0 == prefix(score) && !space.is_free(entry.1)).filter_map(
            move |&(_, addr)| {
                let label = labels.get(addr).ok()??;
                Some(Ptr { addr, tag: label.tag }).filter(|&ptr| {
                    label.shared && label.score == Some(score) && forwards.get(ptr).is_none()
                })
            },
        )
    }

    pub(super) fn find_shared(&mut self, score: Score, kind: BlockType) -> Option<Ptr> {
        self.all_shared(score).next().filter(|_| kind == BlockType::DATA)
    }

    /// Drops the entries of blocks that have been freed, once those must be many.
    fn trim_shared(&mut self) {
        if self.shared.0.len() as u64 > 2 * self.space.used() {
            let Inner { shared, labels, space, .. } = self;
            shared.0.retain(|&mut (start, addr)| {
                let label = labels
                    .get(addr)
                    .ok()
                    .flatten()
                    .filter(|label| label.shared && !space.is_free(addr));
                label.and_then(|label| label.score).is_some_and(|score| prefix(score) == start)
            });
        }
    }
}

impl Disk {
    /// The scores that a copy can have in place of the first of `leaves`, as far as Venti has those.
    pub fn share(&self, leaves: &[Score]) -> Vec<Score> {
        let inner = &mut *self.inner.lock();
        inner.trim_shared();
        let mut score_of = |leaf: Score| {
            let Some(ptr) = Ptr::of(leaf) else { return Some(leaf) };
            if let Some(forward) = inner.forwards.get(ptr) {
                return Some(forward.score);
            }
            // A block of the open batch can still change.
            let label = inner
                .label(&self.medium, ptr)
                .ok()
                .filter(|_| !inner.open.contains_key(&ptr.addr))?;
            let score = label.score.filter(|_| label.kind == BlockType::DATA)?;
            if !label.shared && inner.all_shared(score).count() < MAX_EQUAL {
                inner.labels.set(ptr.addr, Some(&Label { shared: true, ..label })).ok()?;
                inner.shared.add(score, ptr.addr);
            }
            Some(score)
        };
        leaves.iter().map_while(|&leaf| score_of(leaf)).collect()
    }

    /// The local block of each of `leaves`: its own, or one that is shared.
    pub fn local_leaves(&self, leaves: &[Score]) -> Vec<Option<Ptr>> {
        let inner = &mut *self.inner.lock();
        leaves
            .iter()
            .map(|&leaf| Ptr::of(leaf).or_else(|| inner.find_shared(leaf, BlockType::DATA)))
            .collect()
    }

    pub fn has_shared(&self) -> bool {
        !self.inner.lock().shared.0.is_empty()
    }
}
