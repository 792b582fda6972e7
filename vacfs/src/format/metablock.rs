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
    /// Each record's bytes.
    pub records: Vec<&'a [u8]>,
}

/// Pads `block` to `size` with the zeros that were cut off when it was stored, so that its last
/// record is complete.
pub fn extend(block: ventistore::tree::Block, size: usize) -> ventistore::tree::Block {
    if block.len() >= size {
        return block;
    }
    let mut full = vec![0; size];
    full[..block.len()].copy_from_slice(&block);
    full.into()
}

/// Where the records of a full-length block are. A hole has none.
pub fn spans(block: &[u8]) -> Result<impl ExactSizeIterator<Item = std::ops::Range<usize>>> {
    let mut fields = Fields::new(block, "a directory block");
    let magic = fields.u32()?;
    let size = usize::from(fields.u16()?);
    let _free = fields.u16()?;
    let slots = usize::from(fields.u16()?);
    let used = usize::from(fields.u16()?);
    let known = magic == MAGIC || magic == OLD_MAGIC || block.iter().all(|&b| b == 0);
    if !known || size > block.len() || used > slots {
        return Err(Error::damaged("a directory block has a bad header"));
    }
    let spans = fields.bytes(used * SLOT)?.as_chunks::<SLOT>().0.iter().map(|&[a, b, c, d]| {
        let start = usize::from(u16::from_be_bytes([a, b]));
        start..start + usize::from(u16::from_be_bytes([c, d]))
    });
    let first = HEADER + slots * SLOT;
    let mut total = 0;
    for span in spans.clone() {
        // The total keeps overlapping records from making a small block hold a great deal.
        total += span.len();
        if span.start < first || span.end > size || total > size {
            return Err(Error::damaged("a directory block has a record out of range"));
        }
    }
    Ok(spans)
}

/// The byte range of the first record whose name and slot are `wanted`.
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

/// The room left in a block that is to have `size` bytes.
pub fn room(block: &[u8], size: usize) -> Result<usize> {
    Ok(capacity(size).saturating_sub(spans(block)?.map(|span| cost(span.len())).sum()))
}

/// Takes the record of slot `old` out of a block that is to have `size` bytes, and puts `new` in.
/// Returns the room left. The block is then as [`MetaBlock::encode`] would write it.
pub fn splice(
    block: &mut [u8],
    size: usize,
    old: Option<u32>,
    new: Option<&[u8]>,
) -> Result<usize> {
    let Some(mut packed) = Packed::of(block)? else { return repack(block, size, old, new) };
    while let Some(at) = old.and_then(|old| packed.position(|_, slot| slot == old)) {
        packed.remove(at);
    }
    if packed.end() + new.map_or(0, |new| cost(new.len())) > size.min(packed.block.len()) {
        return Err(overflow());
    }
    if let Some(new) = new {
        let (name, _) = Record::peek(new)?;
        let at = packed.position(|other, _| other > name).unwrap_or(packed.lengths.len());
        packed.insert(at, new);
    }
    let end = packed.end();
    debug_assert!(end <= size, "the records fit in their block");
    let Packed { block, lengths } = packed;
    put_header(&mut &mut *block, lengths.into_iter());
    Ok(size - end)
}

/// [`splice`], for a block in any layout.
pub(crate) fn repack(
    block: &mut [u8],
    size: usize,
    old: Option<u32>,
    new: Option<&[u8]>,
) -> Result<usize> {
    let mut all = MetaBlock::decode(block)?;
    all.records.retain(|record| !Record::peek(record).is_ok_and(|(_, slot)| Some(slot) == old));
    all.records.extend(new);
    let bytes = all.encode();
    let room = size.min(block.len()).checked_sub(bytes.len()).ok_or_else(overflow)?;
    block[..bytes.len()].copy_from_slice(&bytes);
    block[bytes.len()..].fill(0);
    Ok(room)
}

fn overflow() -> Error {
    Error::damaged("a record outgrew its block")
}

/// Writes the header and the table of offsets for contiguous records of these lengths.
fn put_header(out: &mut impl Put, lengths: impl ExactSizeIterator<Item = usize> + Clone) {
    let mut offset = HEADER + lengths.len() * SLOT;
    out.put_u32(MAGIC);
    for field in [offset + lengths.clone().sum::<usize>(), 0, lengths.len(), lengths.len()] {
        out.put_u16(field as u16);
    }
    for len in lengths {
        out.put_u16(offset as u16);
        out.put_u16(len as u16);
        offset += len;
    }
}

/// A block with contiguous records, during an edit in place. Its header and its table of offsets
/// are stale until [`put_header`] rewrites them.
struct Packed<'a> {
    block: &'a mut [u8],
    lengths: Vec<usize>,
}

impl Packed<'_> {
    fn of(block: &mut [u8]) -> Result<Option<Packed<'_>>> {
        let spans = spans(block)?;
        let mut end = HEADER + spans.len() * SLOT;
        let mut lengths = Vec::with_capacity(spans.len() + 1);
        let contiguous = { spans }.all(|span| {
            lengths.push(span.len());
            std::mem::replace(&mut end, span.end) == span.start
        });
        Ok((contiguous && block.starts_with(&MAGIC.to_be_bytes()))
            .then_some(Packed { block, lengths }))
    }

    /// Where record `at` starts.
    fn start(&self, at: usize) -> usize {
        HEADER + self.lengths.len() * SLOT + self.lengths[..at].iter().sum::<usize>()
    }

    fn end(&self) -> usize {
        self.start(self.lengths.len())
    }

    fn position(&self, wanted: impl Fn(&[u8], u32) -> bool) -> Option<usize> {
        let mut rest = &self.block[self.start(0)..];
        let mut records = self.lengths.iter().map_while(|&len| rest.split_off(..len));
        records.position(|record| Record::peek(record).is_ok_and(|(name, slot)| wanted(name, slot)))
    }

    fn remove(&mut self, at: usize) {
        let first = self.start(0);
        let start = self.start(at);
        let end = self.end();
        let len = self.lengths.remove(at);
        self.block.copy_within(first..start, first - SLOT);
        self.block.copy_within(start + len..end, start - SLOT);
        self.block[end - cost(len)..end].fill(0);
    }

    fn insert(&mut self, at: usize, record: &[u8]) {
        let first = self.start(0);
        let start = self.start(at);
        let end = self.end();
        self.block.copy_within(start..end, start + cost(record.len()));
        self.block.copy_within(first..start, first + SLOT);
        self.block[start + SLOT..][..record.len()].copy_from_slice(record);
        self.lengths.insert(at, record.len());
    }
}

impl<'a> MetaBlock<'a> {
    /// Finds the records of a full-length block.
    pub fn decode(block: &'a [u8]) -> Result<MetaBlock<'a>> {
        let checked =
            |span| Record::peek(&block[std::ops::Range::clone(&span)]).map(|_| &block[span]);
        Ok(MetaBlock { records: spans(block)?.map(checked).collect::<Result<_>>()? })
    }

    /// Packs the records, in order of name and with no gaps, into at most as many bytes as they cost.
    pub fn encode(mut self) -> Vec<u8> {
        self.records.sort_by_cached_key(|&record| Record::peek(record).map(|(name, _)| name).ok());
        let lengths = self.records.iter().map(|record| record.len());
        let mut out = Vec::with_capacity(HEADER + lengths.clone().map(cost).sum::<usize>());
        put_header(&mut out, lengths);
        for record in &self.records {
            out.put(record);
        }
        out
    }
}
