//! The ledger: a store's holds and releases, and what collections have removed.
//!
//! It is the sum of the changes that [`super::notes`] keeps in the log. Blocks are named by their
//! digests, as in the index.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;

use serde::{Deserialize, Serialize};

use super::arena::Position;
use crate::control::HexScore;

/// The ledger remembers this many forgotten roots. The index knows all, until it is rebuilt.
const FORGOTTEN_ROOTS: usize = 2048;

/// Who a client is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Principal {
    /// It came through the socket in the store's directory.
    Owner,
    /// It showed the certificate with this hash.
    Tls(String),
    /// Anybody else.
    Anonymous,
}

impl fmt::Display for Principal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Principal::Owner => f.write_str("owner"),
            Principal::Tls(hash) => write!(f, "tls:{hash}"),
            Principal::Anonymous => f.write_str("anonymous"),
        }
    }
}

/// Blocks that stay, with all below them. Each principal has its own names.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Hold {
    pub name: String,
    pub by: Principal,
    /// When it last changed.
    pub time: u64,
    pub blocks: BTreeSet<u64>,
}

/// The blocks of an arena that count as removed, although their bytes are still there.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Condemned {
    /// The offset of each record that has such blocks, and where its bits start in `bits`, in bytes.
    records: Vec<(u32, u32)>,
    /// A bit for each block of those records.
    #[serde(with = "hex")]
    bits: Vec<u8>,
    /// About how many bytes the other blocks take in the arena.
    pub live_bytes: u64,
}

impl Condemned {
    /// Adds a record, which lies after those added so far. `rows` says which of its blocks go.
    pub fn add(&mut self, offset: u32, rows: &[bool]) {
        if rows.contains(&true) {
            self.records.push((offset, self.bits.len() as u32));
            let byte = |rows: &[bool]| rows.iter().rfold(0, |byte, &row| byte << 1 | u8::from(row));
            self.bits.extend(rows.chunks(8).map(byte));
        }
    }

    /// Where the bits of a record start, if it has condemned blocks.
    fn start(&self, offset: u32) -> Option<usize> {
        let found = self.records.binary_search_by_key(&offset, |record| record.0).ok()?;
        Some(self.records[found].1 as usize)
    }

    pub fn has(&self, offset: u32, row: usize) -> bool {
        let byte = self.start(offset).and_then(|start| self.bits.get(start + row / 8));
        byte.is_some_and(|byte| byte >> (row % 8) & 1 != 0)
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Ledger {
    pub holds: Vec<Hold>,
    /// The released roots, and when each was released.
    pub released: BTreeMap<HexScore, u64>,
    /// The roots that only one TLS client has written.
    pub authors: BTreeMap<HexScore, Principal>,
    /// The latest roots that were removed. If the first collection removed none, one of its blocks.
    pub forgotten: VecDeque<u64>,
    /// The tops of trees that a removed root reached, and that something else still needed.
    pub spared: BTreeSet<u64>,
    /// The arenas whose other blocks are yet to be copied out.
    pub condemned: BTreeMap<u32, Condemned>,
    /// The arenas in which no block counts any more.
    pub retired: BTreeSet<u32>,
    /// Those of them whose bytes may still be here or in the remote.
    pub unerased: BTreeSet<u32>,
    /// When the last collection began.
    pub collected: u64,
    /// Whether a root has ever been released or a block removed, which takes format 2.
    pub forgets: bool,
    /// Whether a change has been lost to damage, so that a hold may be missing.
    pub damaged: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Change {
    /// The whole ledger. The changes before it are no longer needed.
    Snapshot(Box<Ledger>),
    AddToHold(Hold),
    ReplaceHold(Hold),
    Release {
        roots: Vec<HexScore>,
        time: u64,
    },
    Unrelease(Vec<HexScore>),
    Author(HexScore, Option<Principal>),
    Retired(u32),
    Erased(u32),
    Collected(u64),
    TrustHolds,
}

impl Ledger {
    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Snapshot(ledger) => *self = *ledger,
            Change::AddToHold(new) => self.add_to_hold(new),
            Change::ReplaceHold(new) => {
                let may_end = |old: &Hold| old.by == new.by || new.by == Principal::Owner;
                self.holds.retain(|old| old.name != new.name || !may_end(old));
                self.add_to_hold(new);
            }
            Change::Release { roots, time } => {
                for root in roots {
                    self.released.entry(root).or_insert(time);
                }
            }
            Change::Unrelease(roots) => {
                for root in roots {
                    self.released.remove(&root);
                }
            }
            Change::Author(root, Some(author)) => _ = self.authors.insert(root, author),
            Change::Author(root, None) => _ = self.authors.remove(&root),
            Change::Retired(arena) => {
                self.condemned.remove(&arena);
                self.retired.insert(arena);
                self.unerased.insert(arena);
            }
            Change::Erased(arena) => _ = self.unerased.remove(&arena),
            Change::Collected(time) => self.collected = time,
            Change::TrustHolds => self.damaged = false,
        }
    }

    fn add_to_hold(&mut self, new: Hold) {
        match self.holds.iter_mut().find(|old| old.name == new.name && old.by == new.by) {
            Some(old) => {
                old.time = new.time;
                old.blocks.extend(new.blocks);
            }
            None if new.blocks.is_empty() => {}
            None => self.holds.push(new),
        }
    }

    /// Takes note of a lost change. It may have undone a release, so none of those counts any more.
    pub fn note_damage(&mut self) {
        self.damaged = true;
        self.released.clear();
        self.authors.clear();
    }

    pub fn note_forgotten(&mut self, root: HexScore, digest: u64) {
        self.released.remove(&root);
        self.authors.remove(&root);
        self.forgotten.push_back(digest);
        if self.forgotten.len() > FORGOTTEN_ROOTS {
            self.forgotten.pop_front();
        }
    }

    /// Whether an entry of the index leads to nothing any more.
    pub fn is_retired(&self, position: Position) -> bool {
        position.is_tombstone() || self.retired.contains(&position.arena)
    }

    /// Whether the record at `position` has any condemned block.
    pub fn condemns_part_of(&self, position: Position) -> bool {
        self.condemned
            .get(&position.arena)
            .is_some_and(|rows| rows.start(position.offset).is_some())
    }

    /// Whether block number `row` of the record at `position` has been removed.
    pub fn has_removed(&self, position: Position, row: usize) -> bool {
        let condemned = self.condemned.get(&position.arena);
        self.is_retired(position) || condemned.is_some_and(|rows| rows.has(position.offset, row))
    }

    /// The number of arenas that a collection has begun to remove, and not yet erased.
    pub fn unfinished(&self) -> usize {
        self.condemned.len() + self.unerased.len()
    }
}
