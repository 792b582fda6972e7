//! Makes sure that an arena's directory lists all that the index has there.

use std::collections::{BTreeMap, HashSet};

use super::in_doubt;
use crate::Result;
use crate::store::arena::{Directory, Position};
use crate::store::index::view::{Slot, View};

/// How many blocks the index had in each arena, at one moment.
pub(super) struct Census {
    blocks: BTreeMap<u32, usize>,
    /// The records before this were counted.
    end: Position,
}

impl Census {
    pub fn of(view: &View) -> Result<Census> {
        let mut blocks = BTreeMap::new();
        for entry in view.entries() {
            *blocks.entry(entry?.1.position.arena).or_default() += 1;
        }
        Ok(Census { blocks, end: view.end })
    }

    /// Fails if the index has the only copy of a block in a record that `directory` lacks. That record
    /// is damaged here. It may hold a root, and the remote may still have it.
    pub fn require_listed(
        &self,
        arena: u32,
        directory: &Directory,
        view: impl FnOnce() -> View,
    ) -> Result<()> {
        let listed = directory.records().map(|record| (record.offset, record.table.rows().len()));
        let covered = listed.filter(|&(offset, _)| Position { arena, offset } < self.end);
        let (offsets, rows): (HashSet<u32>, Vec<usize>) = covered.unzip();
        if rows.iter().sum::<usize>() >= self.blocks.get(&arena).copied().unwrap_or(0) {
            return Ok(());
        }
        let view = view();
        let is_lost = |at: Position| at.arena == arena && !offsets.contains(&at.offset);
        for entry in view.entries() {
            let (digest, Slot { position, .. }) = entry?;
            if is_lost(position) && view.find(digest)?.iter().all(|copy| is_lost(copy.position)) {
                return Err(in_doubt(format!(
                    "the record in {position} is damaged (`venti rebuild-index` gives it up)"
                )));
            }
        }
        Ok(())
    }
}
