//! Notes: the records in which the log keeps the changes to the ledger.
//!
//! As they are in the log, a crash or a recovery from the remote leaves the ledger and the blocks as
//! they were at one and the same moment. Notes are numbered. Each starts with a block that holds only
//! its number, so the index finds it. A change takes one note, or several in a row.

use super::arena::Position;
use super::frame;
use super::ledger::{Change, Ledger};
use super::reader::{ArenaReader, Freshness};
use super::record::{Group, Key};
use crate::codec::{Fields, Put};
use crate::control::to_json;
use crate::{Error, Result, Score};

/// The type of a note's blocks. No client can read or write it.
pub(super) const KIND: u8 = 128;
/// The last note of each snapshot has this block too, so the index finds the latest.
const SNAPSHOT: &[u8] = b"snapshot";
const PART: usize = 56_000;
/// After a missing note, this many more are looked for, to tell a gap from the end.
const LOOK_AHEAD: u64 = 16;
/// A snapshot is due after this many notes, and one more for each KiB of the last snapshot.
const NOTES_PER_SNAPSHOT: u64 = 128;

/// Finds the records that may hold a block, the newest first.
pub(super) type Find<'a> = &'a dyn Fn(Key) -> Result<Vec<Position>>;

fn key(data: &[u8]) -> Key {
    Key { score: Score::of(data), kind: KIND }
}

/// Where the series of notes stands.
#[derive(Clone, Copy, Default)]
pub(super) struct Series {
    next: u64,
    /// The number of the first note after the last snapshot, and that snapshot's length.
    after_snapshot: u64,
    snapshot_len: u64,
    /// The arena of that snapshot, or an earlier one.
    snapshot_arena: u32,
}

impl Series {
    /// Whether a snapshot is due in the open `arena`. A small one is repeated in each arena that has
    /// notes, so that loading the ledger seldom needs the remote.
    pub fn wants_snapshot(&self, arena: u32) -> bool {
        let since = self.next - self.after_snapshot;
        since >= NOTES_PER_SNAPSHOT + self.snapshot_len / 1024
            || arena > self.snapshot_arena && self.snapshot_len < PART as u64
    }

    /// Whether loading the ledger may need this arena, and its last snapshot has at most `len` bytes.
    pub fn reaches_back_to(&self, arena: u32, len: u64) -> bool {
        self.next > 0 && self.snapshot_arena <= arena && self.snapshot_len <= len
    }

    /// The notes for a change. They must be appended in this order, before any others.
    pub fn encode(&mut self, change: &Change, arena: u32) -> Vec<Group> {
        let json = to_json(change);
        let first = self.next;
        let end = first + json.len().div_ceil(PART) as u64;
        let is_snapshot = matches!(change, Change::Snapshot(_));
        self.next = end;
        if is_snapshot {
            self.note_snapshot(end, json.len(), arena);
        }
        let note = |(part, number): (&[u8], u64)| {
            let mut body = Vec::new();
            body.put_u64(first);
            body.put_u64(end);
            body.put(part);
            let mut group = Group::default();
            let label = number.to_be_bytes();
            let flag = (is_snapshot && number + 1 == end).then_some(SNAPSHOT);
            for block in [&label[..], &body].into_iter().chain(flag) {
                group.push(key(block), block);
            }
            group
        };
        json.chunks(PART).zip(first..).map(note).collect()
    }

    fn note_snapshot(&mut self, end: u64, len: usize, arena: u32) {
        self.snapshot_arena = arena;
        self.after_snapshot = end;
        self.snapshot_len = len as u64;
    }
}

struct Note {
    /// The numbers of the notes of its change.
    change: std::ops::Range<u64>,
    part: Vec<u8>,
}

/// The note at `position`. `None` if it is damaged.
fn read(reader: &ArenaReader, position: Position, wanted: Key) -> Result<Option<Note>> {
    let group = match reader.group(position, Freshness::Any) {
        Err(Error::Damaged(_)) => None,
        outcome => outcome?.filter(|group| group.find(wanted).is_some()),
    };
    let Some((_, body)) = group.as_ref().and_then(|group| group.blocks().nth(1)) else {
        return Ok(None);
    };
    let mut fields = Fields::new(body, "a note");
    Ok(Some(Note { change: fields.u64()?..fields.u64()?, part: fields.rest().to_vec() }))
}

/// The number of the first note of the latest snapshot whose last note can be read.
fn latest_snapshot(reader: &ArenaReader, find: Find) -> Result<Option<u64>> {
    for position in find(key(SNAPSHOT))? {
        if let Some(note) = read(reader, position, key(SNAPSHOT))? {
            return Ok(Some(note.change.start));
        }
    }
    Ok(None)
}

/// Reads the ledger from the latest snapshot and the changes after it.
pub(super) fn load(reader: &ArenaReader, find: Find) -> Result<(Ledger, Series)> {
    let start = latest_snapshot(reader, find)?.unwrap_or(0);
    let mut ledger = Ledger::default();
    let mut series = Series { next: start, after_snapshot: start, ..Series::default() };
    let mut json = Vec::new();
    // The note that would continue `json`.
    let mut expected = None;
    let mut reached = Position::default();
    for number in start.. {
        let label = key(&number.to_be_bytes());
        let Some(&position) = find(label)?.first() else {
            if number >= series.next + LOOK_AHEAD {
                break;
            }
            continue;
        };
        reached = reached.max(position);
        let note = read(reader, position, label)?;
        if note.is_none() || number != series.next {
            ledger.note_damage();
        }
        series.next = number + 1;
        let Some(note) = note else { continue };
        if note.change.start == number {
            // This drops the start of a change that a crash cut short.
            json.clear();
        } else if expected != Some(number) {
            continue;
        }
        expected = Some(number + 1);
        json.put(&note.part);
        if note.change.end == number + 1 {
            let change = serde_json::from_slice(&json)
                .map_err(|why| frame::newer(format!("a change to its ledger ({why})")))?;
            if matches!(change, Change::Snapshot(_)) {
                series.note_snapshot(number + 1, json.len(), position.arena);
            }
            ledger.apply(change);
        }
    }
    if let Some(&newest) = find(key(SNAPSHOT))?.first().filter(|&&newest| newest > reached) {
        // That snapshot is damaged, and the notes before it have been erased. The notes after it have
        // numbers that are not known, so the series goes on from one that is higher than any of them.
        ledger.note_damage();
        series.next = series.next.max(newest.bits() + (1 << 31));
    }
    Ok((ledger, series))
}
