//! Which closed blocks are still needed.
//!
//! An epoch is *pinned* by each snapshot that was taken in it, and by each reader of a frozen tree. A closed
//! block is *held* while an epoch in its range is pinned, and becomes free after that.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use roaring::RoaringBitmap;

use super::allocator::Allocator;
use super::label::{BlockAddr, Epoch};

type Pins = BTreeMap<Epoch, u32>;

fn take_away(pins: &mut Pins, epoch: Epoch) {
    match pins.get_mut(&epoch) {
        Some(count @ 2..) => *count -= 1,
        _ => drop(pins.remove(&epoch)),
    }
}

#[derive(Default)]
pub struct Holds {
    /// The held blocks, by their ranges of epochs.
    held: BTreeMap<(Epoch, Epoch), RoaringBitmap>,
    /// All pins, and those among them that are readers'.
    pins: Pins,
    readers: Pins,
    /// The epochs that have had a reader since [`Holds::restart_watching`].
    watched: BTreeSet<Epoch>,
    /// Whether all snapshots on the disk have been pinned. Until then, every closed block is held.
    pub complete: bool,
}

impl Holds {
    /// Takes a block that no durable pointer of the live trees reaches any more.
    pub fn retire(&mut self, space: &mut Allocator, addr: BlockAddr, epochs: Range<Epoch>) {
        debug_assert!(!space.is_free(addr), "{addr} is retired, but was free already");
        if self.is_pinned(&epochs) {
            self.held.entry((epochs.start, epochs.end)).or_default().insert(addr.0);
        } else {
            space.free(addr);
        }
    }

    /// Whether a block with these epochs is needed.
    pub fn is_pinned(&self, epochs: &Range<Epoch>) -> bool {
        !epochs.is_empty() && (!self.complete || self.pins.range(epochs.clone()).next().is_some())
    }

    pub fn is_held(&self, addr: BlockAddr, epochs: &Range<Epoch>) -> bool {
        self.held.get(&(epochs.start, epochs.end)).is_some_and(|blocks| blocks.contains(addr.0))
    }

    /// Stops holding a block, without freeing it. False if it was not held.
    pub fn remove(&mut self, addr: BlockAddr, epochs: &Range<Epoch>) -> bool {
        self.held.get_mut(&(epochs.start, epochs.end)).is_some_and(|blocks| blocks.remove(addr.0))
    }

    pub fn pin(&mut self, epoch: Epoch) {
        *self.pins.entry(epoch).or_default() += 1;
    }

    pub fn unpin(&mut self, space: &mut Allocator, epochs: &[Epoch]) {
        let before = self.pins.len();
        for &epoch in epochs {
            debug_assert!(!self.complete || self.pins.contains_key(&epoch), "{epoch:?} has no pin");
            take_away(&mut self.pins, epoch);
        }
        if self.pins.len() < before {
            self.sweep(space);
        }
    }

    pub fn add_reader(&mut self, epoch: Epoch) {
        self.pin(epoch);
        *self.readers.entry(epoch).or_default() += 1;
        // An epoch with no pin can never be read again, so the set need not grow with every freeze.
        self.watched.retain(|epoch| self.pins.contains_key(epoch));
        self.watched.insert(epoch);
    }

    pub fn remove_reader(&mut self, space: &mut Allocator, epoch: Epoch) {
        take_away(&mut self.readers, epoch);
        self.unpin(space, &[epoch]);
    }

    pub fn has_reader(&self, epoch: Epoch) -> bool {
        self.readers.contains_key(&epoch)
    }

    /// Forgets the readers that have finished.
    pub fn restart_watching(&mut self) {
        self.watched = self.readers.keys().copied().collect();
    }

    /// Whether one of the epochs has had a reader since [`Holds::restart_watching`].
    pub fn is_watched(&self, epochs: &Range<Epoch>) -> bool {
        !epochs.is_empty() && self.watched.range(epochs.clone()).next().is_some()
    }

    /// Frees the blocks that no pinned epoch holds.
    pub fn sweep(&mut self, space: &mut Allocator) {
        let loose: Vec<_> =
            self.held.keys().filter(|(from, to)| !self.is_pinned(&(*from..*to))).copied().collect();
        for range in loose {
            for addr in self.held.remove(&range).unwrap_or_default() {
                space.free(BlockAddr(addr));
            }
        }
    }

    /// How many blocks are held.
    pub fn count(&self) -> u64 {
        self.held.values().map(RoaringBitmap::len).sum()
    }

    /// The blocks that are held.
    pub fn all(&self) -> RoaringBitmap {
        self.held.values().fold(RoaringBitmap::new(), |all, held| all | held)
    }

    /// Those of `blocks` that are held.
    pub fn among(&self, blocks: &RoaringBitmap) -> RoaringBitmap {
        self.held.values().fold(RoaringBitmap::new(), |all, held| all | held & blocks)
    }

    /// How many blocks would be freed if each of `epochs` lost one pin for each time that it is named.
    pub fn held_only_by(&self, epochs: &[Epoch]) -> u64 {
        let mut left = self.pins.clone();
        for &epoch in epochs {
            take_away(&mut left, epoch);
        }
        let freed =
            self.held.iter().filter(|((from, to), _)| left.range(from..to).next().is_none());
        freed.map(|(_, blocks)| blocks.len()).sum()
    }

    /// For each epoch with one pin, how many blocks that pin alone holds.
    pub fn held_by_each(&self) -> BTreeMap<Epoch, u64> {
        let mut each = BTreeMap::new();
        for ((from, to), blocks) in &self.held {
            let mut pins = self.pins.range(from..to);
            if let (Some((epoch, 1)), None) = (pins.next(), pins.next()) {
                *each.entry(*epoch).or_default() += blocks.len();
            }
        }
        each
    }
}
