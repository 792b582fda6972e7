//! Entries: the 40 bytes that describe one hash tree.
//!
//! Decoding checks an entry: its block sizes must be in range, and its tree deep enough for its
//! size.

use crate::codec::{Fields, Put, big_size};
use crate::{BlockType, Error, MAX_BLOCK, Result, Score};

/// The largest size that an entry can state.
pub const MAX_SIZE: u64 = (1 << 48) - 1;
/// The most levels of pointer blocks in a tree.
pub const MAX_DEPTH: u8 = 7;
/// The smallest block size.
pub const MIN_BLOCK: usize = 256;

const ACTIVE: u8 = 0x01;
const DIR: u8 = 0x02;
const DEPTH_SHIFT: u8 = 2;
const BIG: u8 = 0x40;

/// A stream of bytes, or of entries, stored as a tree of blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Entry {
    /// Counts how often this entry's slot in its directory has been reused.
    pub generation: u32,
    /// The size of pointer blocks.
    pub psize: u16,
    /// The size of leaves.
    pub dsize: u16,
    /// Whether the leaves hold entries.
    pub dir: bool,
    /// The number of levels of pointer blocks.
    pub depth: u8,
    /// The stream's length in bytes.
    pub size: u64,
    /// The top block.
    pub score: Score,
}

impl Entry {
    /// The length of an encoded entry.
    pub const LEN: usize = 40;

    /// An empty stream. Its block sizes are `block_size`, rounded down to a whole number of scores
    /// or entries.
    pub fn empty(dir: bool, block_size: usize) -> Entry {
        let whole = |unit: usize| (block_size / unit * unit).max(MIN_BLOCK) as u16;
        let dsize = whole(if dir { Entry::LEN } else { 1 });
        let psize = whole(Score::LEN);
        Entry { generation: 0, psize, dsize, dir, depth: 0, size: 0, score: Score::ZERO }
    }

    /// Entry `index` of a directory block, which may be zero-truncated. `None` if it is not in use.
    pub fn decode(block: &[u8], index: usize) -> Result<Option<Entry>> {
        let stored = block.get(index * Entry::LEN..).unwrap_or_default();
        let mut bytes = [0; Entry::LEN];
        let len = stored.len().min(Entry::LEN);
        bytes[..len].copy_from_slice(&stored[..len]);

        let mut fields = Fields::new(&bytes, "an entry");
        let generation = fields.u32()?;
        let psize = fields.u16()?;
        let dsize = fields.u16()?;
        let flags = fields.u8()?;
        fields.bytes(5)?;
        let size = fields.u48()?;
        let score = fields.score()?;
        if flags & ACTIVE == 0 {
            return Ok(None);
        }
        let dir = flags & DIR != 0;
        if psize == 0 && dsize == 0 && score.is_zero() {
            // Old archives leave the sizes out where there are no blocks.
            let mut entry = Entry { generation, size, ..Entry::empty(dir, 8192) };
            entry.depth = entry.depth_for(entry.leaves());
            return Ok(Some(entry));
        }
        let checked = |coded: u16| {
            let size = if flags & BIG != 0 { big_size(coded) } else { coded.into() };
            if (MIN_BLOCK as u64..=MAX_BLOCK as u64).contains(&size) {
                return Ok(size as u16);
            }
            Err(Error::Damaged(format!("an entry has block size {size}, outside 256 to 57344")))
        };
        let psize = checked(psize)?;
        let dsize = checked(dsize)?;
        let depth = flags >> DEPTH_SHIFT & 7;
        let entry = Entry { generation, psize, dsize, dir, depth, size, score };
        if entry.depth_for(entry.leaves()) > depth {
            return Err(Error::Damaged(format!("an entry of depth {depth} claims {size} bytes")));
        }
        Ok(Some(entry))
    }

    /// The entry as it is stored, marked as in use.
    pub fn encode(&self) -> [u8; Entry::LEN] {
        let mut bytes = [0; Entry::LEN];
        let mut out = &mut bytes[..];
        out.put_u32(self.generation);
        out.put_u16(self.psize);
        out.put_u16(self.dsize);
        out.put_u8(ACTIVE | if self.dir { DIR } else { 0 } | self.depth << DEPTH_SHIFT);
        out.put(&[0; 5]);
        out.put_u48(self.size);
        out.put(&self.score.0);
        bytes
    }

    /// The number of leaves, holes included.
    pub fn leaves(&self) -> u64 {
        self.size.div_ceil(self.dsize.into())
    }

    /// The number of scores in a pointer block.
    pub fn fanout(&self) -> u64 {
        u64::from(self.psize) / Score::LEN as u64
    }

    /// The number of leaves under a block at `level`.
    pub fn span(&self, level: u8) -> u64 {
        self.fanout().saturating_pow(level.into())
    }

    /// The least depth that holds `leaves`. It may be more than [`MAX_DEPTH`].
    pub fn depth_for(&self, leaves: u64) -> u8 {
        (0..).find(|&depth| self.span(depth) >= leaves).unwrap_or(u8::MAX)
    }

    /// The type of this tree's blocks at `level`.
    pub fn kind(&self, level: u8) -> BlockType {
        BlockType::in_tree(self.dir, level)
    }

    /// The size of this tree's blocks at `level`.
    pub fn block_size(&self, level: u8) -> usize {
        if level == 0 { self.dsize.into() } else { self.psize.into() }
    }

    /// The number of entries in one leaf of a directory stream.
    pub fn slots_per_leaf(&self) -> u64 {
        u64::from(self.dsize) / Entry::LEN as u64
    }

    /// The number of entries in a directory stream. Such a stream's size includes the unused bytes
    /// at the end of each full leaf.
    pub fn slots(&self) -> u64 {
        let dsize = u64::from(self.dsize);
        self.size / dsize * self.slots_per_leaf() + self.size % dsize / Entry::LEN as u64
    }

    /// The size of a directory stream with `slots` entries.
    pub fn size_for_slots(&self, slots: u64) -> u64 {
        let per_leaf = self.slots_per_leaf();
        slots / per_leaf * u64::from(self.dsize) + slots % per_leaf * Entry::LEN as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_size_counts_the_slack() {
        let mut entry = Entry { dsize: 8192, ..Entry::empty(true, 8192) };
        entry.size = entry.size_for_slots(260);
        assert_eq!((entry.size, entry.slots()), (8192 + 56 * 40, 260));
    }

    #[test]
    fn the_local_flag_is_ignored_and_big_sizes_are_decoded() {
        let entry = Entry { size: 5, score: Score::of(b"hello"), ..Entry::empty(false, 8192) };
        let mut bytes = entry.encode();
        bytes[8] |= 0x20;
        assert_eq!(Entry::decode(&bytes, 0).unwrap(), Some(entry));
        bytes[8] |= BIG;
        bytes[4..8].copy_from_slice(&[0, 1 << 5 | 12, 0, 3 << 5 | 10]);
        assert_eq!(
            Entry::decode(&bytes, 0).unwrap(),
            Some(Entry { psize: 4096, dsize: 3072, ..entry })
        );
    }

    #[test]
    fn unsound_entries_are_refused() {
        let good = Entry { size: 5, score: Score::of(b"hello"), ..Entry::empty(false, 8192) };
        for bad in
            [Entry { size: 8193, ..good }, Entry { psize: 20, ..good }, Entry { dsize: 0, ..good }]
        {
            assert!(Entry::decode(&bad.encode(), 0).is_err(), "{bad:?}");
        }
        assert_eq!(Entry::decode(&good.encode(), 1).unwrap(), None);
    }
}
