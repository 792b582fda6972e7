//! Roots: the 300-byte blocks whose scores people keep.

use crate::codec::{Fields, Put, big_size};
use crate::{Error, Result, Score};

const VERSION: u16 = 2;
const BIG: u16 = 0x8000;
const TEXT_LEN: usize = 128;

/// The top of an archive. It points to a directory block, and to the previous root.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Root {
    /// A comment.
    pub name: String,
    /// The format of the tree, such as `vac`.
    pub kind: String,
    /// A directory block.
    pub score: Score,
    /// The largest block size in the tree.
    pub block_size: u64,
    /// The root before this one.
    pub prev: Option<Score>,
}

impl Root {
    /// The length of a root block.
    pub const LEN: usize = 300;

    /// Fails if `block` has the wrong length or an unknown version.
    pub fn decode(block: &[u8]) -> Result<Root> {
        if block.len() != Root::LEN {
            return Err(Error::Damaged(format!("a root has {} bytes, not 300", block.len())));
        }
        let mut fields = Fields::new(block, "a root");
        let version = fields.u16()?;
        if version & !BIG != VERSION {
            return Err(Error::Damaged(format!("a root has the unknown version {version}")));
        }
        let name = text(fields.bytes(TEXT_LEN)?);
        let kind = text(fields.bytes(TEXT_LEN)?);
        let score = fields.score()?;
        let size = fields.u16()?;
        let prev = fields.score()?;
        let block_size = if version & BIG != 0 { big_size(size) } else { size.into() };
        // For "no previous root", Plan 9's programs write either the zero score or 20 zero bytes.
        let prev = (!prev.is_zero() && prev.0 != [0; Score::LEN]).then_some(prev);
        Ok(Root { name, kind, score, block_size, prev })
    }

    /// The root as it is stored. A name or kind of more than 127 bytes is cut.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(Root::LEN);
        out.put_u16(VERSION);
        for text in [&self.name, &self.kind] {
            let end = out.len() + TEXT_LEN;
            out.put(&text.as_bytes()[..text.floor_char_boundary(TEXT_LEN - 1)]);
            out.resize(end, 0);
        }
        out.put(&self.score.0);
        out.put_u16(self.block_size.try_into().unwrap_or(u16::MAX));
        out.put(&self.prev.unwrap_or(Score::ZERO).0);
        out
    }
}

fn text(field: &[u8]) -> String {
    String::from_utf8_lossy(field.split(|&b| b == 0).next().unwrap_or_default()).into_owned()
}
