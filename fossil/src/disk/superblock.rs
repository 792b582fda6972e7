//! Superblocks: the one write that makes a commit happen.
//!
//! Commits alternate between two slots, so a torn write leaves the commit before. Each slot holds two
//! copies, so that damage to the newest does not pass for a torn write and lose what was acknowledged.

use ventistore::codec::{Fields, Put};

use super::Medium;
use super::label::Epoch;
use super::layout::{self, CHUNK, Layout, MIN_BLOCKS, PAGE};
use crate::error::{Error, Result};

const MAGIC: &[u8; 8] = b"FOSSILSB";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Superblock {
    /// The format that it was written in.
    pub version: u16,
    pub commit: u64,
    pub epoch: Epoch,
    pub blocks: u32,
    /// How many chunks have labels.
    pub chunks: u32,
    /// The file system's own part: see [`crate::state::State`].
    pub state: Vec<u8>,
}

impl Superblock {
    /// A whole slot.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let mut body = Vec::new();
        body.put_u64(self.commit);
        for field in [self.epoch.0, self.blocks, self.chunks] {
            body.put_u32(field);
        }
        body.put(&self.state);
        Ok(layout::encode_page(MAGIC, self.version, &body)?.repeat(2))
    }

    pub fn decode(version: u16, body: &[u8]) -> Result<Superblock> {
        let mut fields = Fields::new(body, "the superblock");
        let commit = fields.u64()?;
        let epoch = Epoch(fields.u32()?);
        let blocks = fields.u32()?;
        let chunks = fields.u32()?;
        let sound = (MIN_BLOCKS..=u32::MAX - 2 * CHUNK).contains(&blocks)
            && chunks <= blocks.div_ceil(CHUNK)
            && commit < 1 << 47
            && epoch < Epoch::NEVER;
        if !sound {
            return Err(Error::damaged("the superblock's numbers make no sense"));
        }
        Ok(Superblock { version, commit, epoch, blocks, chunks, state: fields.rest().to_vec() })
    }

    /// The newest superblock that is whole.
    pub fn read(medium: &Medium) -> Result<Superblock> {
        let mut found = Vec::new();
        for at in 0..4 {
            let mut page = [0; PAGE];
            // One unreadable copy must not hide the others.
            let read = medium.read(Layout::superblock(0) + at * PAGE as u64, &mut page);
            if let (Ok(()), Some((version, body))) = (read, layout::decode_page(MAGIC, &page)) {
                layout::check_version(&medium.name, version)?;
                found.push(Superblock::decode(version, body)?);
            }
        }
        found.into_iter().max_by_key(|superblock| superblock.commit).ok_or_else(|| {
            Error::damaged(format!(
                "all four superblocks of {} are damaged; make a new disk from the last archive with \
                 `flfmt -v`",
                medium.name
            ))
        })
    }
}
