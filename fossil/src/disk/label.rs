//! Labels, which describe the blocks of the disk, and the pointers to those blocks.
//!
//! A label names the commit that made its block and the one that closed it. Labels may therefore reach
//! the disk at any time: what they say of commits that never became durable is ignored.

use std::fmt;
use std::ops::Range;

use ventistore::codec::{Fields, Put};
use ventistore::{BlockType, Score};
use xxhash_rust::xxh3::xxh3_64_with_seed;

const MAGIC: &[u8; 2] = b"Lb";
const VERSION: u8 = 1;
const USED: u8 = 1;
const CLOSED: u8 = 2;
const ARCHIVED: u8 = 4;
const REOPENED: u8 = 8;
const CACHED: u8 = 16;
const SHARED: u8 = 32;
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

/// When a block was last used, on a clock that counts the traffic through the disk and not the time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(pub u32);

impl Tick {
    /// Before all uses. Blocks with this tick are the first to leave the disk.
    pub const OLDEST: Tick = Tick(0);
    /// The clock stops here, after the traffic has filled the disk some 260,000 times.
    pub const LATEST: Tick = Tick((1 << 24) - 1);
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

/// Whether a pointer is to a block in Venti, and so neither local nor a hole.
pub fn is_remote(score: Score) -> bool {
    !is_local(score) && !score.is_zero()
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
    /// The commit that made the block, or that last reopened it.
    pub commit: u64,
    pub closed: Option<Closed>,
    /// For a block that a restore has taken back into `/active`: the epoch in which it was last closed.
    pub reopened: Option<Epoch>,
    pub used: Tick,
    pub checksum: u64,
    /// Venti has this block, and all below it, under this score.
    pub score: Option<Score>,
    /// Whether a copy of its file has that score, and is to be read from this block.
    pub shared: bool,
}

/// The label of a block that holds a copy of a block in Venti, or a piece of one that is larger than the
/// disk's blocks. Nothing points to it, so it counts as free.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheLabel {
    pub score: Score,
    pub kind: BlockType,
    /// The length of the whole block in Venti.
    pub len: u32,
    pub piece: u32,
    pub tag: u32,
    pub checksum: u64,
    pub used: Tick,
}

/// The bytes in a label's place fail their checksum.
#[derive(Debug, PartialEq, Eq)]
pub struct DamagedLabel;

fn check(addr: BlockAddr, body: &[u8]) -> u32 {
    xxh3_64_with_seed(body, addr.0.into()) as u32
}

/// The fields of a label as they are stored. The two kinds of label give them their meaning.
#[derive(Default)]
struct Stored {
    state: u8,
    kind: u8,
    used: Tick,
    epochs: [u32; 2],
    tag: u32,
    commits: [u64; 2],
    checksum: u64,
    score: [u8; Score::LEN],
}

impl Stored {
    fn decode(addr: BlockAddr, bytes: &[u8; Label::LEN]) -> Result<Stored, DamagedLabel> {
        let (body, sum) = bytes.split_at(Label::BODY);
        if sum != check(addr, body).to_be_bytes() || body[..2] != *MAGIC || body[2] != VERSION {
            return Err(DamagedLabel);
        }
        let read = |mut fields: Fields| -> ventistore::Result<Stored> {
            let state = fields.u8()?;
            let kind_and_tick = fields.u32()?;
            Ok(Stored {
                state,
                kind: (kind_and_tick >> 24) as u8,
                used: Tick(kind_and_tick & Tick::LATEST.0),
                epochs: [fields.u32()?, fields.u32()?],
                tag: fields.u32()?,
                commits: [fields.u48()?, fields.u48()?],
                checksum: fields.u64()?,
                score: fields.score()?.0,
            })
        };
        read(Fields::new(&body[3..], "a label")).map_err(|_| DamagedLabel)
    }

    fn encode(&self, addr: BlockAddr) -> [u8; Label::LEN] {
        debug_assert!(self.used <= Tick::LATEST);
        let mut bytes = [0; Label::LEN];
        let mut out = &mut bytes[..];
        out.put(MAGIC);
        out.put_u8(VERSION);
        out.put_u8(self.state);
        for field in
            [u32::from(self.kind) << 24 | self.used.0, self.epochs[0], self.epochs[1], self.tag]
        {
            out.put_u32(field);
        }
        for commit in self.commits {
            out.put_u48(commit);
        }
        out.put_u64(self.checksum);
        out.put(&self.score);
        let sum = check(addr, &bytes[..Label::BODY]);
        bytes[Label::BODY..].copy_from_slice(&sum.to_be_bytes());
        bytes
    }
}

impl Label {
    pub const LEN: usize = 64;
    const BODY: usize = Label::LEN - 4;

    /// `None` is the label of a block that is free, or that only caches.
    pub fn decode(
        addr: BlockAddr,
        bytes: &[u8; Label::LEN],
    ) -> Result<Option<Label>, DamagedLabel> {
        let Stored { state, kind, used, epochs, tag, commits, checksum, score } =
            Stored::decode(addr, bytes)?;
        let has = |flag: u8| state & flag != 0;
        Ok(BlockType::from_number(kind).filter(|_| has(USED)).map(|kind| Label {
            kind,
            tag,
            epoch: Epoch(epochs[0]),
            commit: commits[0],
            closed: has(CLOSED).then_some(Closed { epoch: Epoch(epochs[1]), commit: commits[1] }),
            reopened: has(REOPENED).then_some(Epoch(epochs[1])),
            used,
            checksum,
            score: has(ARCHIVED).then_some(Score(score)),
            shared: has(SHARED),
        }))
    }

    pub fn encode(addr: BlockAddr, label: Option<&Label>) -> [u8; Label::LEN] {
        let Some(&Label {
            kind,
            tag,
            epoch,
            commit,
            closed,
            reopened,
            used,
            checksum,
            score,
            shared,
        }) = label
        else {
            return Stored::default().encode(addr);
        };
        let end = closed.map(|closed| closed.epoch).or(reopened);
        let stored = Stored {
            state: USED
                | closed.map_or(0, |_| CLOSED)
                | score.map_or(0, |_| ARCHIVED)
                | reopened.map_or(0, |_| REOPENED)
                | if shared { SHARED } else { 0 },
            kind: kind.number(),
            used,
            epochs: [epoch.0, end.map_or(0, |end| end.0)],
            tag,
            commits: [commit, closed.map_or(0, |closed| closed.commit)],
            checksum,
            score: score.map_or([0; Score::LEN], |score| score.0),
        };
        stored.encode(addr)
    }

    /// The epochs whose snapshots hold the block, if it is closed.
    pub fn epochs(&self) -> Option<Range<Epoch>> {
        self.closed.map(|closed| self.epoch..closed.epoch)
    }

    /// The label as it stood when `commit` became durable.
    pub fn as_of(self, commit: u64) -> Option<Label> {
        if self.commit > commit {
            // A block that was reopened too late is still closed. If it has been closed once more since, the
            // later epoch only keeps it for longer.
            let closed = Some(Closed { epoch: self.reopened?, commit: 0 });
            return Some(Label { commit: 0, closed, reopened: None, ..self });
        }
        Some(Label { closed: self.closed.filter(|closed| closed.commit <= commit), ..self })
    }
}

impl CacheLabel {
    /// `None` for any other label, and for a damaged one.
    pub fn decode(addr: BlockAddr, bytes: &[u8; Label::LEN]) -> Option<CacheLabel> {
        let stored = Stored::decode(addr, bytes).ok().filter(|stored| stored.state == CACHED)?;
        let Stored { used, epochs: [len, piece], tag, checksum, .. } = stored;
        let kind = BlockType::from_number(stored.kind)?;
        Some(CacheLabel { score: Score(stored.score), kind, len, piece, tag, checksum, used })
    }

    pub fn encode(&self, addr: BlockAddr) -> [u8; Label::LEN] {
        let CacheLabel { score, kind, len, piece, tag, checksum, used } = *self;
        let stored = Stored {
            state: CACHED,
            kind: kind.number(),
            used,
            epochs: [len, piece],
            tag,
            commits: [0; 2],
            checksum,
            score: score.0,
        };
        stored.encode(addr)
    }
}
