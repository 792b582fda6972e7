//! Records: groups of blocks that are compressed, checksummed and appended together.

use std::cell::RefCell;
use std::io::Cursor;

use super::frame::{self, Magic};
use crate::codec::{Fields, Put};
use crate::{BlockType, Error, Result, Score};

pub(crate) const MAGIC: &Magic = b"Vrec";
/// The most bytes and blocks in one record.
const MAX_DATA: usize = 128 << 10;
const MAX_BLOCKS: usize = 512;
/// `score[20] type[1] length[2]`
const ROW: usize = 23;
/// `time[6] synced[4] encoding[1] count[2]`
const FIXED: usize = 13;
pub(crate) const MAX_LEN: usize = frame::OVERHEAD + FIXED + MAX_BLOCKS * ROW + MAX_DATA;

const PLAIN: u8 = 0;
const ZSTD: u8 = 1;
const LEVEL: i32 = 1;

/// The address of a block in Venti: its score and its type on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    pub score: Score,
    pub kind: u8,
}

impl Key {
    pub fn new(score: Score, kind: BlockType) -> Key {
        Key { score, kind: kind.wire() }
    }

    pub fn is_root(self) -> bool {
        self.kind == BlockType::ROOT.wire()
    }

    /// Whether such a block can point to others.
    pub fn has_links(self) -> bool {
        BlockType::from_wire(self.kind).is_some_and(|kind| kind != BlockType::DATA)
    }
}

/// The keys and lengths of a record's blocks, as stored.
#[derive(Clone, Copy)]
pub(crate) struct Table<'a>(&'a [[u8; ROW]]);

impl<'a> Table<'a> {
    pub fn take(fields: &mut Fields<'a>) -> Result<Table<'a>> {
        let count = usize::from(fields.u16()?);
        Ok(Table(fields.bytes(count * ROW)?.as_chunks().0))
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        out.put_u16(self.0.len() as u16);
        out.put(self.0.as_flattened());
    }

    /// The length of all the blocks.
    pub fn bytes(self) -> usize {
        self.rows().map(|(_, len)| len).sum()
    }

    pub fn rows(self) -> impl ExactSizeIterator<Item = (Key, usize)> + 'a {
        self.0.iter().map(|&[score @ .., kind, high, low]| {
            (Key { score: Score(score), kind }, u16::from_be_bytes([high, low]).into())
        })
    }
}

/// The blocks of one record, uncompressed.
#[derive(Default)]
pub(crate) struct Group {
    rows: Vec<[u8; ROW]>,
    /// The blocks lie side by side in here, from `start` on.
    bytes: Vec<u8>,
    start: usize,
    /// For blocks that a collection copies, when they were first stored.
    pub time: Option<u64>,
}

impl Group {
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn has_room(&self, len: usize) -> bool {
        self.rows.len() < MAX_BLOCKS && self.bytes.len() + len <= MAX_DATA
    }

    /// About how many bytes of memory the group takes.
    pub fn memory(&self) -> usize {
        self.bytes.capacity() + self.rows.capacity() * ROW + 128
    }

    pub fn push(&mut self, key: Key, data: &[u8]) {
        debug_assert!(self.has_room(data.len()), "a record would exceed its limits");
        debug_assert!(data.len() <= crate::MAX_BLOCK);
        let mut row = [0; ROW];
        let mut fields = &mut row[..];
        fields.put(&key.score.0);
        fields.put_u8(key.kind);
        fields.put_u16(data.len() as u16);
        self.rows.push(row);
        self.bytes.reserve_exact(MAX_DATA - self.bytes.len());
        self.bytes.put(data);
    }

    pub fn table(&self) -> Table<'_> {
        Table(&self.rows)
    }

    pub fn blocks(&self) -> impl Iterator<Item = (Key, &[u8])> {
        let mut rest = &self.bytes[self.start..];
        self.table().rows().map_while(move |(key, len)| Some((key, rest.split_off(..len)?)))
    }

    pub fn find(&self, wanted: Key) -> Option<&[u8]> {
        self.locate(wanted).map(|(_, data)| data)
    }

    /// A block's number in the record, and its bytes.
    pub fn locate(&self, wanted: Key) -> Option<(usize, &[u8])> {
        self.blocks()
            .enumerate()
            .find_map(|(row, (key, data))| (key == wanted).then_some((row, data)))
    }

    /// Does the slow part of encoding, which does not depend on where the record will lie.
    pub fn pack(&self) -> PackedRecord {
        thread_local!(static COMPRESSOR: RefCell<Option<zstd::bulk::Compressor<'static>>> =
            RefCell::new(zstd::bulk::Compressor::new(LEVEL).ok()));

        let mut out = frame::open(MAGIC, FIXED + self.rows.len() * ROW + self.bytes.len());
        out.resize(frame::HEAD + FIXED - 3, 0);
        let encoding = out.len();
        out.put_u8(ZSTD);
        self.table().put(&mut out);
        let payload = out.len();
        let compressed = !looks_random(&self.bytes)
            && COMPRESSOR.with_borrow_mut(|compressor| {
                let mut end = Cursor::new(&mut out);
                end.set_position(payload as u64);
                let len = compressor
                    .as_mut()
                    .and_then(|p| p.compress_to_buffer(&self.bytes, &mut end).ok());
                len.is_some_and(|len| len < self.bytes.len() - self.bytes.len() / 32)
            });
        if !compressed {
            out.truncate(payload);
            out[encoding] = PLAIN;
            out.put(&self.bytes);
        }
        PackedRecord(out)
    }

    /// Decodes the record that fills `stored`. `None` if it is damaged.
    pub fn unpack(stored: Vec<u8>, seed: u64) -> Result<Option<Group>> {
        let Some(record) = Record::parse(&stored, seed)? else { return Ok(None) };
        if record.encoding != PLAIN {
            return record.group().map(Some);
        }
        let rows = record.table.0.to_vec();
        let start = record.len - 8 - record.payload.len();
        Ok(Some(Group { rows, bytes: stored, start, time: None }))
    }
}

/// Whether `data` looks incompressible: in samples from all over it, every byte value is about
/// equally common.
fn looks_random(data: &[u8]) -> bool {
    let mut counts = [0u32; 256];
    for part in data.chunks((data.len() / 64).max(32)) {
        for &byte in part.iter().rev().take(32) {
            counts[usize::from(byte)] += 1;
        }
    }
    let samples: u64 = counts.iter().map(|&n| u64::from(n)).sum();
    let equal_pairs: u64 = counts.iter().map(|&n| u64::from(n * n.saturating_sub(1))).sum();
    samples >= 2048 && equal_pairs * 256 * 100 < samples * samples * 108
}

/// An encoded record that still lacks what depends on when and where it is appended.
pub(crate) struct PackedRecord(Vec<u8>);

impl PackedRecord {
    /// A sound record as it was stored, ready to be appended in another place.
    pub fn from_stored(mut stored: Vec<u8>) -> PackedRecord {
        stored.truncate(stored.len() - (frame::OVERHEAD - frame::HEAD));
        PackedRecord(stored)
    }

    /// Whether reading the record back would mean decompressing a good deal.
    pub fn is_costly(&self, group: &Group) -> bool {
        self.0.len() < group.bytes.len() && group.bytes.len() > MAX_DATA / 2
    }

    /// `synced` is how much of the record's arena had been flushed when it was appended.
    pub fn finish(mut self, time: u64, synced: u32, seed: u64) -> Vec<u8> {
        let mut fields = &mut self.0[frame::HEAD..];
        fields.put_u48(time);
        fields.put_u32(synced);
        frame::close(&mut self.0, seed);
        self.0
    }
}

/// A stored record whose checksum is right.
pub(crate) struct Record<'a> {
    pub len: usize,
    pub time: u64,
    pub synced: u32,
    pub table: Table<'a>,
    encoding: u8,
    payload: &'a [u8],
}

impl<'a> Record<'a> {
    /// The record at the start of `bytes`, unless it is damaged.
    pub fn parse(bytes: &'a [u8], seed: u64) -> Result<Option<Record<'a>>> {
        let bytes = &bytes[..bytes.len().min(MAX_LEN)];
        let Some(mut body) = frame::body(bytes, MAGIC, seed)? else { return Ok(None) };
        let len = body.rest().len() + frame::OVERHEAD;
        let (Ok(time), Ok(synced), Ok(encoding)) = (body.u48(), body.u32(), body.u8()) else {
            return Ok(None);
        };
        if encoding > ZSTD {
            return Err(frame::newer(format!("record encoding {encoding}")));
        }
        let table = Table::take(&mut body).ok();
        let payload = body.rest();
        let fits = |table: &Table| match encoding {
            PLAIN => table.bytes() == payload.len(),
            _ => table.bytes() <= MAX_DATA,
        };
        Ok(table.filter(fits).map(|table| Record { len, time, synced, table, encoding, payload }))
    }

    pub fn group(&self) -> Result<Group> {
        thread_local!(static DECOMPRESSOR: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default());

        let len = self.table.bytes();
        let mut bytes = Vec::with_capacity(len);
        if self.encoding == PLAIN {
            bytes.put(self.payload);
        } else {
            let done =
                DECOMPRESSOR.with_borrow_mut(|s| s.decompress_to_buffer(self.payload, &mut bytes));
            done.map_err(|why| Error::Damaged(format!("a record does not decompress: {why}")))?;
        }
        if bytes.len() != len {
            return Err(Error::damaged("a record's blocks do not add up to its length"));
        }
        Ok(Group { rows: self.table.0.to_vec(), bytes, start: 0, time: None })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stored(blocks: &[Vec<u8>]) -> Vec<u8> {
        let mut group = Group::default();
        for data in blocks {
            group.push(Key { score: Score::of(data), kind: 13 }, data);
        }
        let record = group.pack().finish(1, 2, 3);
        let back = Group::unpack(record.clone(), 3).unwrap().unwrap();
        assert!(back.blocks().map(|(_, data)| data).eq(blocks));
        record
    }

    #[test]
    fn only_what_shrinks_is_compressed() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut noise = vec![vec![0; 8192]; 16];
        for block in &mut noise {
            rng.fill(block);
        }
        assert!(looks_random(&noise.concat()));
        assert_eq!(stored(&noise).len(), frame::OVERHEAD + FIXED + 16 * ROW + MAX_DATA);
        assert_eq!(stored(&[b"x".to_vec()]).len(), frame::OVERHEAD + FIXED + ROW + 1);

        noise[4..8].fill(b"some text ".repeat(819));
        assert!(stored(&noise).len() < 13 * 8192);
    }

    #[test]
    fn a_record_is_valid_only_in_its_place() {
        assert!(Group::unpack(stored(&[b"abc".to_vec()]), 4).unwrap().is_none());
    }
}
