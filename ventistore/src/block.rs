//! Block types, and the zero truncation that goes with each.

use crate::Score;

/// The largest block that a Venti takes.
pub const MAX_BLOCK: usize = 57_344;

/// What a block holds, numbered as on Plan 9's command lines: data 0 and its pointers 1 to 7,
/// directory entries 8 and their pointers 9 to 15, root 16.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockType(u8);

impl BlockType {
    /// Plain bytes.
    pub const DATA: BlockType = BlockType(0);
    /// 40-byte entries.
    pub const DIR: BlockType = BlockType(8);
    /// The 300-byte top of an archive.
    pub const ROOT: BlockType = BlockType(16);

    /// The type with this number, if there is one.
    pub fn from_number(number: u8) -> Option<BlockType> {
        (number <= 16).then_some(BlockType(number))
    }

    /// The type's number.
    pub fn number(self) -> u8 {
        self.0
    }

    /// The type of the blocks `level` steps above the leaves of a tree. `dir` says whether the
    /// leaves hold entries. Not stable.
    pub fn in_tree(dir: bool, level: u8) -> BlockType {
        BlockType(u8::from(dir) * 8 + (level & 7))
    }

    /// How far above the leaves such a block is: 0 for all but pointer blocks. Not stable.
    pub fn level(self) -> u8 {
        self.0 & 7
    }

    /// The type of the blocks that a pointer block of this type points to. Not stable.
    pub fn below(self) -> BlockType {
        BlockType(self.0 - self.level().min(1))
    }

    /// The type's number in the protocol. Pointer blocks of data and of directories have the same
    /// numbers there. Not stable.
    pub fn wire(self) -> u8 {
        match self {
            BlockType::ROOT => 1,
            BlockType::DIR => 2,
            BlockType::DATA => 13,
            pointer => pointer.level() + 2,
        }
    }

    /// The type with this number in the protocol. A pointer block counts as one of data. Not
    /// stable.
    pub fn from_wire(wire: u8) -> Option<BlockType> {
        match wire {
            1 => Some(BlockType::ROOT),
            2 => Some(BlockType::DIR),
            3..=9 => Some(BlockType(wire - 2)),
            13 => Some(BlockType::DATA),
            _ => None,
        }
    }

    /// `block` without the trailing zeros, or zero scores, that readers put back.
    pub fn truncate(self, block: &[u8]) -> &[u8] {
        if self == BlockType::ROOT {
            return block;
        }
        if self.level() > 0 {
            let (scores, _) = block.as_chunks::<{ Score::LEN }>();
            let kept = scores.iter().rposition(|s| *s != Score::ZERO.0).map_or(0, |last| last + 1);
            return &block[..kept * Score::LEN];
        }
        let (_, words) = block.as_rchunks::<32>();
        let zeros = words.iter().rev().take_while(|word| **word == [0; 32]).count() * 32;
        let rest = &block[..block.len() - zeros];
        &rest[..rest.iter().rposition(|&b| b != 0).map_or(0, |last| last + 1)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wire_numbers_are_plan_9s() {
        let wire: Vec<u8> = (0..=16).map(|n| BlockType::from_number(n).unwrap().wire()).collect();
        assert_eq!(wire, [13, 3, 4, 5, 6, 7, 8, 9, 2, 3, 4, 5, 6, 7, 8, 9, 1]);
        assert_eq!(BlockType::from_wire(10), None);
    }

    #[test]
    fn truncation_depends_on_the_type() {
        let mut data = vec![0; 100];
        data[40] = 1;
        assert_eq!(BlockType::DATA.truncate(&data).len(), 41);
        assert_eq!(BlockType::ROOT.truncate(&data).len(), 100);
        let pointers = [Score::ZERO.0, [0; 20], Score::ZERO.0].concat();
        assert_eq!(BlockType::in_tree(false, 1).truncate(&pointers).len(), 40);
    }
}
