//! Labels, which describe the blocks of the disk, and the pointers to those blocks.
//!
//! A label names the commit that made its block and the one that closed it. Labels may therefore reach
//! the disk at any time: what they say of commits that never became durable is ignored.

use std::fmt;

use ventistore::codec::{Fields, Put};
use ventistore::{BlockType, Score};
use xxhash_rust::xxh3::xxh3_64_with_seed;

const MAGIC: &[u8; 2] = b"Lb";
const VERSION: u8 = 1;
const USED: u8 = 1;
const CLOSED: u8 = 2;
const ARCHIVED: u8 = 4;
/// A local pointer starts with this many zeros.
const PREFIX: usize = 12;

/// The number of a block on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockAddr(pub u32);

/// The time between two snapshots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(pub u32);

impl Epoch {
    /// The epoch of blocks that no snapshot ever holds.
    pub const NEVER: Epoch = Epoch(u32::MAX);
}

/// A pointer to a local block. The tag, new for each use of the block, exposes stale pointers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ptr {
    pub addr: BlockAddr,
    pub tag: u32,
}

impl Ptr {
    /// The pointer that `score` stands for, unless it is a Venti score.
    pub fn of(score: Score) -> Option<Ptr> {
        let mut fields = Fields::new(score.0.strip_prefix(&[0; PREFIX])?, "a pointer");
        let tag = fields.u32().ok()?;
        let addr = BlockAddr(fields.u32().ok()?);
        (tag != 0).then_some(Ptr { addr, tag })
    }

    pub fn score(self) -> Score {
        let mut score = [0; Score::LEN];
        let mut out = &mut score[PREFIX..];
        out.put_u32(self.tag);
        out.put_u32(self.addr.0);
        Score(score)
    }

    pub fn checksum(self, block: &[u8]) -> u64 {
        xxh3_64_with_seed(block, u64::from(self.tag) << 32 | u64::from(self.addr.0))
    }
}

impl fmt::Display for BlockAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "block {}", self.0)
    }
}

pub fn is_local(score: Score) -> bool {
    Ptr::of(score).is_some()
}

/// The end of a block's use by the live tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Closed {
    /// Snapshots from the block's epoch up to, and not including, this one hold it.
    pub epoch: Epoch,
    pub commit: u64,
}

/// The label of a block that is, or was, in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub kind: BlockType,
    pub tag: u32,
    pub epoch: Epoch,
    pub commit: u64,
    pub closed: Option<Closed>,
    pub checksum: u64,
    /// Venti has this block, and all below it, under this score.
    pub score: Option<Score>,
}

/// The bytes in a label's place fail their checksum.
#[derive(Debug, PartialEq, Eq)]
pub struct DamagedLabel;

fn check(addr: BlockAddr, body: &[u8]) -> u32 {
    xxh3_64_with_seed(body, addr.0.into()) as u32
}

impl Label {
    pub const LEN: usize = 64;
    const BODY: usize = Label::LEN - 4;

    /// `None` is the label of a block that was never used.
    pub fn decode(
        addr: BlockAddr,
        bytes: &[u8; Label::LEN],
    ) -> Result<Option<Label>, DamagedLabel> {
        let (body, sum) = bytes.split_at(Label::BODY);
        if sum != check(addr, body).to_be_bytes() || body[..2] != *MAGIC || body[2] != VERSION {
            return Err(DamagedLabel);
        }
        let read = |mut fields: Fields| -> ventistore::Result<Option<Label>> {
            let state = fields.u8()?;
            let kind = fields.u8()?;
            fields.bytes(3)?;
            let epoch = Epoch(fields.u32()?);
            let close = Epoch(fields.u32()?);
            let tag = fields.u32()?;
            let commit = fields.u48()?;
            let closing = fields.u48()?;
            let checksum = fields.u64()?;
            let score = fields.score()?;
            let closed = (state & CLOSED != 0).then_some(Closed { epoch: close, commit: closing });
            let score = (state & ARCHIVED != 0).then_some(score);
            let kind = BlockType::from_number(kind).filter(|_| state & USED != 0);
            Ok(kind.map(|kind| Label { kind, tag, epoch, commit, closed, checksum, score }))
        };
        read(Fields::new(&body[3..], "a label")).map_err(|_| DamagedLabel)
    }

    pub fn encode(addr: BlockAddr, label: Option<&Label>) -> [u8; Label::LEN] {
        let mut bytes = [0; Label::LEN];
        let mut out = &mut bytes[..];
        out.put(MAGIC);
        out.put_u8(VERSION);
        if let Some(label) = label {
            let closed = label.closed.map_or(0, |_| CLOSED);
            out.put_u8(USED | closed | label.score.map_or(0, |_| ARCHIVED));
            out.put_u8(label.kind.number());
            out.put(&[0; 3]);
            out.put_u32(label.epoch.0);
            out.put_u32(label.closed.map_or(0, |closed| closed.epoch.0));
            out.put_u32(label.tag);
            out.put_u48(label.commit);
            out.put_u48(label.closed.map_or(0, |closed| closed.commit));
            out.put_u64(label.checksum);
            out.put(&label.score.map_or([0; Score::LEN], |score| score.0));
        }
        let sum = check(addr, &bytes[..Label::BODY]);
        bytes[Label::BODY..].copy_from_slice(&sum.to_be_bytes());
        bytes
    }

    /// The label as it stood when `commit` became durable.
    pub fn as_of(self, commit: u64) -> Option<Label> {
        let closed = self.closed.filter(|closed| closed.commit <= commit);
        (self.commit <= commit).then_some(Label { closed, ..self })
    }
}
