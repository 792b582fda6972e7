//! The layout of an arena: a header, records, and once it is full a directory and a seal.

use std::fmt;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64, xxh3_64_with_seed};

use super::dir::StoreDir;
use super::frame::{self, Magic};
use super::record::{self, Key, Record, Table};
use crate::codec::{Fields, Put};
use crate::{Error, Result};

const HEADER: &Magic = b"Varn";
const DIRECTORY: &Magic = b"Vdir";
const SEAL: &Magic = b"Vend";

pub(crate) const HEADER_LEN: u32 = frame::OVERHEAD as u32 + 20;
pub(crate) const SEAL_LEN: usize = frame::OVERHEAD + 20;
pub(crate) const MIN_SIZE: u64 = 64 << 10;
pub(crate) const DEFAULT_SIZE: u64 = 64 << 20;
/// An arena is also full once its directory has this many bytes.
pub(crate) const FULL_DIRECTORY: usize = 4 << 20;
/// An upper bound on an arena's length, including its last record, its directory and its seal.
pub(crate) const MAX_LEN: usize = 2 * DEFAULT_SIZE as usize + (1 << 20);

/// The random identity of a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Id(#[serde(with = "hex")] pub [u8; 16]);

impl Id {
    pub fn random() -> Result<Id> {
        random_bytes().map(Id)
    }

    pub fn seed(self) -> u64 {
        xxh3_64(&self.0)
    }

    /// The checksum seed of the frame at `position`.
    pub fn seed_at(self, position: Position) -> u64 {
        xxh3_64_with_seed(&position.bits().to_be_bytes(), self.seed())
    }

    /// The digest of a key: the 64-bit hash that the index keeps in its place. Clients do not know
    /// the seed, so they cannot choose blocks that all land in one page of the index.
    pub fn digest(self, key: Key) -> u64 {
        xxh3_64_with_seed(&key.score.0, self.seed() ^ u64::from(key.kind))
    }
}

pub(crate) fn random_bytes<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map_err(|why| Error::Refused(format!("no random numbers: {why}")))?;
    Ok(bytes)
}

/// A place in the log, which is all the arenas in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Position {
    pub arena: u32,
    pub offset: u32,
}

impl Position {
    pub fn start_of(arena: u32) -> Position {
        Position { arena, offset: 0 }
    }

    /// Whether this is what the index keeps for a removed block. No record starts there.
    pub fn is_tombstone(self) -> bool {
        self.offset == 0
    }

    pub fn from_bits(bits: u64) -> Position {
        Position { arena: (bits >> 32) as u32, offset: bits as u32 }
    }

    pub fn bits(self) -> u64 {
        u64::from(self.arena) << 32 | u64::from(self.offset)
    }

    pub fn plus(self, len: usize) -> Position {
        Position { offset: self.offset.saturating_add(len as u32), ..self }
    }

    /// How much of `arena` lies before this position.
    pub fn within(self, arena: u32) -> u32 {
        match self.arena.cmp(&arena) {
            std::cmp::Ordering::Less => 0,
            std::cmp::Ordering::Equal => self.offset,
            std::cmp::Ordering::Greater => u32::MAX,
        }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "arena {} at byte {}", name(self.arena), self.offset)
    }
}

pub(crate) fn name(number: u32) -> String {
    format!("{number:010}")
}

pub(crate) fn number(file: &str) -> Option<u32> {
    file.parse().ok().filter(|&number| name(number) == file)
}

/// The numbers of the arenas in `dir`, in order.
pub(crate) fn list(dir: &(dyn StoreDir + 'static)) -> Result<Vec<u32>> {
    let names = dir.list().map_err(dir.error_for(""))?;
    let mut numbers: Vec<u32> = names.iter().filter_map(|name| number(name)).collect();
    numbers.sort_unstable();
    Ok(numbers)
}

/// The numbers that are lower than that of the last arena in `dir`, and have no file there.
pub(crate) fn absent(dir: &(dyn StoreDir + 'static)) -> Result<impl Iterator<Item = u32> + use<>> {
    let numbers = list(dir)?;
    let last = numbers.last().copied().unwrap_or(0);
    Ok((0..last).filter(move |number| numbers.binary_search(number).is_err()))
}

pub(crate) fn header(id: Id, number: u32) -> Vec<u8> {
    frame::encode(HEADER, 0, |body| {
        body.put(&id.0);
        body.put_u32(number);
    })
}

/// A sealed arena without records. It takes the place of one that is erased.
pub(crate) fn stub(id: Id, number: u32) -> Vec<u8> {
    let mut bytes = header(id, number);
    let end = Position::start_of(number).plus(bytes.len());
    bytes.extend(Summary::of(&bytes, Directory::default()).directory_and_seal(id, end));
    bytes
}

/// The store's identity and the arena's number. `None` if the header is damaged.
pub(crate) fn parse_header(bytes: &[u8]) -> Result<Option<(Id, u32)>> {
    let Some(mut body) = frame::body(bytes, HEADER, 0)? else { return Ok(None) };
    Ok(Some((Id(body.array()?), body.u32()?)))
}

/// The identity of the store that the arenas in `dir` belong to, if there are any.
pub(crate) fn owner(dir: &(dyn StoreDir + 'static)) -> Result<Option<Id>> {
    let numbers = list(dir)?;
    for name in numbers.iter().map(|&number| name(number)) {
        let start = dir.open(&name).and_then(|file| file.read_up_to(0, 4096));
        if let Some((id, _)) = parse_header(&start.map_err(dir.error_for(&name))?)? {
            return Ok(Some(id));
        }
    }
    if numbers.is_empty() {
        return Ok(None);
    }
    Err(Error::Damaged(format!("no file in {} has an arena's header", dir.path().display())))
}

pub(crate) struct Seal {
    /// The offset of the directory.
    pub directory: u32,
    /// XXH3-128 of all that comes before the seal.
    pub hash: u128,
}

impl Seal {
    pub fn encode(&self, id: Id, position: Position) -> Vec<u8> {
        frame::encode(SEAL, id.seed_at(position), |body| {
            body.put_u32(self.directory);
            body.put(&self.hash.to_be_bytes());
        })
    }

    /// The seal at the end of `bytes`, which begin at `start`.
    pub fn ending(bytes: &[u8], id: Id, start: Position) -> Result<Option<Seal>> {
        let Some(at) = bytes.len().checked_sub(SEAL_LEN) else { return Ok(None) };
        let Some(mut body) = frame::body(&bytes[at..], SEAL, id.seed_at(start.plus(at)))? else {
            return Ok(None);
        };
        Ok(Some(Seal { directory: body.u32()?, hash: u128::from_be_bytes(body.array()?) }))
    }
}

/// The list of an arena's records. For each it has `offset[4] time[6]` and the record's table.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Directory(Vec<u8>);

#[derive(Clone, Copy)]
pub(crate) struct RecordInfo<'a> {
    pub offset: u32,
    pub time: u64,
    pub table: Table<'a>,
}

impl Directory {
    pub fn add(&mut self, record: RecordInfo) {
        self.0.put_u32(record.offset);
        self.0.put_u48(record.time);
        record.table.put(&mut self.0);
    }

    pub fn records(&self) -> impl Iterator<Item = RecordInfo<'_>> {
        let mut fields = Fields::new(&self.0, "a directory");
        std::iter::from_fn(move || {
            let offset = fields.u32().ok()?;
            let time = fields.u48().ok()?;
            Some(RecordInfo { offset, time, table: Table::take(&mut fields).ok()? })
        })
    }

    pub fn encode(&self, id: Id, position: Position) -> Vec<u8> {
        frame::encode(DIRECTORY, id.seed_at(position), |body| body.put(&self.0))
    }

    /// The directory at the start of `bytes`, unless it is damaged.
    pub fn decode(bytes: &[u8], id: Id, position: Position) -> Result<Option<Directory>> {
        let body = frame::body(bytes, DIRECTORY, id.seed_at(position))?;
        Ok(body.map(|body| Directory(body.rest().to_vec())))
    }
}

/// What is needed to seal an arena: its directory, and the hash of its bytes so far.
#[derive(Clone)]
pub(crate) struct Summary {
    pub hash: Xxh3Default,
    pub directory: Directory,
}

impl Summary {
    /// The summary of an arena that consists of `bytes`, whose records `directory` lists.
    pub fn of(bytes: &[u8], directory: Directory) -> Summary {
        let mut hash = Xxh3Default::new();
        hash.update(bytes);
        Summary { hash, directory }
    }

    /// Adds the records from `at` up to the offset `end`, reading one at a time so that a whole arena
    /// is never in memory. `None` unless they are all sound: [`Scan`] can deal with that.
    pub fn with_records(
        mut self,
        id: Id,
        mut at: Position,
        end: u32,
        read: impl Fn(Position, usize) -> Result<Vec<u8>>,
    ) -> Result<Option<Summary>> {
        while at.offset < end {
            let len = frame::length(&read(at, frame::HEAD)?, record::MAGIC).unwrap_or(0);
            let bytes = read(at, len.min(record::MAX_LEN))?;
            let Some(Record { len, time, table, .. }) = Record::parse(&bytes, id.seed_at(at))?
            else {
                return Ok(None);
            };
            self.hash.update(&bytes);
            self.directory.add(RecordInfo { offset: at.offset, time, table });
            at = at.plus(len);
        }
        Ok((at.offset == end).then_some(self))
    }

    /// The bytes to append to an arena whose records end at `end`.
    pub fn directory_and_seal(mut self, id: Id, end: Position) -> Vec<u8> {
        debug_assert!(self.directory.records().all(|record| record.offset < end.offset));
        let mut bytes = self.directory.encode(id, end);
        self.hash.update(&bytes);
        let seal = Seal { directory: end.offset, hash: self.hash.digest128() };
        bytes.extend(seal.encode(id, end.plus(bytes.len())));
        bytes
    }
}

/// The result of reading a range of an arena record by record.
pub(crate) struct Scan<'a> {
    /// The sound records, with their offsets.
    pub records: Vec<(u32, Record<'a>)>,
    /// The ranges that hold no sound record, up to the directory if there is a seal.
    pub gaps: Vec<std::ops::Range<u32>>,
    pub seal: Option<Seal>,
}

impl<'a> Scan<'a> {
    /// Finds every sound record in `bytes`, which begin at `start`, also after damage.
    pub fn of(bytes: &'a [u8], id: Id, start: Position) -> Result<Scan<'a>> {
        let seal = Seal::ending(bytes, id, start)?;
        let before_seal = |seal: &Seal| seal.directory.saturating_sub(start.offset) as usize;
        let end = seal.as_ref().map_or(bytes.len(), before_seal).min(bytes.len());
        let mut scan = Scan { records: Vec::new(), gaps: Vec::new(), seal };
        let mut at = HEADER_LEN.saturating_sub(start.offset) as usize;
        while at < end {
            let position = start.plus(at);
            if let Some(record) = Record::parse(&bytes[at..end], id.seed_at(position))? {
                at += record.len;
                scan.records.push((position.offset, record));
                continue;
            }
            let next = bytes[at + 1..end].windows(4).position(|word| word == record::MAGIC);
            at = next.map_or(end, |skipped| at + 1 + skipped);
            match scan.gaps.last_mut() {
                Some(gap) if gap.end == position.offset => gap.end = start.plus(at).offset,
                _ => scan.gaps.push(position.offset..start.plus(at).offset),
            }
        }
        Ok(scan)
    }

    pub fn directory(&self) -> Directory {
        let mut directory = Directory::default();
        for (offset, record) in &self.records {
            directory.add(RecordInfo { offset: *offset, time: record.time, table: record.table });
        }
        directory
    }
}
