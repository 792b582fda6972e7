//! MetaBlocks: the leaves of a directory's metadata stream, each a sorted set of records.

use ventistore::codec::{Fields, Put};

use super::Record;
use crate::error::{Error, Result};

const MAGIC: u32 = 0x5656_fc7a;
/// plan9port's `vac` writes this one, and sorts differently. Nothing here relies on the order.
const OLD_MAGIC: u32 = MAGIC - 1;
const HEADER: usize = 12;
const SLOT: usize = 4;

/// The encoded records of one block. They are in range, and have a name and a slot.
#[derive(Default)]
pub struct MetaBlock<'a> {
    pub records: Vec<&'a [u8]>,
}

/// `block` with the zeros that truncation took, so that its last record is whole.
pub fn extend(block: ventistore::tree::Block, size: usize) -> ventistore::tree::Block {
    if block.len() >= size {
        return block;
    }
    let mut whole = vec![0; size];
    whole[..block.len()].copy_from_slice(&block);
    whole.into()
}

/// Where the records of a full-length block are. A hole has none.
pub fn spans(block: &[u8]) -> Result<impl Iterator<Item = std::ops::Range<usize>>> {
    let mut fields = Fields::new(block, "a directory block");
    let (magic, size, _free) = (fields.u32()?, usize::from(fields.u16()?), fields.u16()?);
    let (slots, used) = (usize::from(fields.u16()?), usize::from(fields.u16()?));
    let known = magic == MAGIC || magic == OLD_MAGIC || block.iter().all(|&b| b == 0);
    if !known || size > block.len() || used > slots {
        return Err(Error::damaged("a directory block has a bad header"));
    }
    let spans = fields.bytes(used * SLOT)?.as_chunks::<SLOT>().0.iter().map(|&[a, b, c, d]| {
        let start = usize::from(u16::from_be_bytes([a, b]));
        start..start + usize::from(u16::from_be_bytes([c, d]))
    });
    let (first, mut total) = (HEADER + slots * SLOT, 0);
    for span in spans.clone() {
        // The total keeps overlapping records from making a small block hold a great deal.
        total += span.len();
        if span.start < first || span.end > size || total > size {
            return Err(Error::damaged("a directory block has a record out of range"));
        }
    }
    Ok(spans)
}

/// The place of the first record whose name and slot are `wanted`.
pub fn find(
    block: &[u8],
    wanted: impl Fn(&[u8], u32) -> bool,
) -> Result<Option<std::ops::Range<usize>>> {
    let matches = |span: &std::ops::Range<usize>| {
        Record::peek(&block[span.clone()]).is_ok_and(|(name, slot)| wanted(name, slot))
    };
    Ok(spans(block)?.find(matches))
}

/// The room that a record of `len` bytes takes.
pub fn cost(len: usize) -> usize {
    len + SLOT
}

/// The room for records in a block of `size` bytes.
pub fn capacity(size: usize) -> usize {
    size - HEADER
}

impl<'a> MetaBlock<'a> {
    pub fn decode(block: &'a [u8]) -> Result<MetaBlock<'a>> {
        let whole =
            |span| Record::peek(&block[std::ops::Range::clone(&span)]).map(|_| &block[span]);
        Ok(MetaBlock { records: spans(block)?.map(whole).collect::<Result<_>>()? })
    }

    /// The room left, if the block is to have `size` bytes.
    pub fn room(&self, size: usize) -> usize {
        capacity(size).saturating_sub(self.records.iter().map(|record| cost(record.len())).sum())
    }

    /// Packs the records, in order of name and with no gaps, into at most as many bytes as they cost.
    pub fn encode(mut self) -> Vec<u8> {
        self.records.sort_by_cached_key(|&record| Record::peek(record).map(|(name, _)| name).ok());
        let mut offset = HEADER + self.records.len() * SLOT;
        let size = offset + self.records.iter().map(|record| record.len()).sum::<usize>();
        let mut out = Vec::with_capacity(size);
        out.put_u32(MAGIC);
        for field in [size, 0, self.records.len(), self.records.len()] {
            out.put_u16(field as u16);
        }
        for record in &self.records {
            out.put_u16(offset as u16);
            out.put_u16(record.len() as u16);
            offset += record.len();
        }
        for record in &self.records {
            out.put(record);
        }
        out
    }
}
