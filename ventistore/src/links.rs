//! The scores inside a block, for programs that walk trees without knowing what they mean.

use crate::entry::Entry;
use crate::root::Root;
use crate::{BlockType, Score};

/// Where the fields lie in a root and in an entry.
const ROOT_SCORE: usize = 258;
const ROOT_PREV: usize = 280;
const ENTRY_FLAGS: usize = 8;
const ENTRY_SCORE: usize = 20;

/// The offset, score and type of each block that `block` points to, other than the empty block.
///
/// Entries are taken as they are, even those that no reader of files would accept.
pub(crate) fn links(kind: BlockType, block: &[u8]) -> Vec<(usize, Score, BlockType)> {
    let offsets: Vec<(usize, BlockType)> = match kind {
        BlockType::DATA => Vec::new(),
        BlockType::ROOT if block.len() != Root::LEN => Vec::new(),
        BlockType::ROOT => vec![(ROOT_SCORE, BlockType::DIR), (ROOT_PREV, BlockType::ROOT)],
        BlockType::DIR => {
            let link_at = |at: usize| {
                let flags = *block.get(at + ENTRY_FLAGS).filter(|&flags| flags & 1 != 0)?;
                Some((at + ENTRY_SCORE, BlockType::in_tree(flags & 2 != 0, flags >> 2)))
            };
            (0..block.len()).step_by(Entry::LEN).filter_map(link_at).collect()
        }
        pointer => {
            (0..block.len() / Score::LEN).map(|n| (n * Score::LEN, pointer.below())).collect()
        }
    };
    let score = |at: usize| Score(std::array::from_fn(|n| block.get(at + n).copied().unwrap_or(0)));
    let all = offsets.into_iter().map(|(at, kind)| (at, score(at), kind));
    all.filter(|(_, score, _)| !score.is_zero() && score.0 != [0; Score::LEN]).collect()
}

/// The blocks that `block` keeps alive: all that it points to, apart from the previous root.
pub(crate) fn children(kind: BlockType, block: &[u8]) -> impl Iterator<Item = Block> + use<> {
    let all = links(kind, block).into_iter().map(|(_, score, kind)| (score, kind));
    all.filter(|(_, kind)| *kind != BlockType::ROOT)
}

/// A block's score and type.
pub(crate) type Block = (Score, BlockType);
