//! How far a scrub has come. It is in the superblock, so that a scrub goes on after a restart.

use ventistore::codec::{Fields, Put};

use crate::error::Result;

/// What a scrub does next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Cursor {
    /// No scrub is under way.
    #[default]
    Idle,
    Arena(u32),
    Block(u32),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ScrubState {
    /// When the last one ended, or else when the disk was made.
    pub finished: i64,
    /// How many have ended. It decides which share of the remote the next one reads.
    pub rounds: u32,
    pub cursor: Cursor,
    /// Whether the running one reads all of the remote.
    pub thorough: bool,
    /// Whether the running one has to ask Venti for each archived block of the disk.
    pub distrusts_store: bool,
    /// How much damage the running one could not heal, and the same for the last one.
    pub unhealed: u32,
    pub last_unhealed: u32,
}

impl ScrubState {
    pub fn encode(&self) -> Vec<u8> {
        let (phase, position) = match self.cursor {
            Cursor::Idle => (0, 0),
            Cursor::Arena(number) => (1, number),
            Cursor::Block(addr) => (2, addr),
        };
        let mut out = vec![phase, u8::from(self.thorough) | u8::from(self.distrusts_store) << 1];
        out.put_u64(self.finished as u64);
        for field in [position, self.rounds, self.unhealed, self.last_unhealed] {
            out.put_u32(field);
        }
        out
    }

    pub fn decode(fields: &mut Fields) -> Result<ScrubState> {
        let phase = fields.u8()?;
        let flags = fields.u8()?;
        let finished = fields.u64()? as i64;
        let cursor = match (phase, fields.u32()?) {
            (1, number) => Cursor::Arena(number),
            (2, addr) => Cursor::Block(addr),
            _ => Cursor::Idle,
        };
        Ok(ScrubState {
            finished,
            cursor,
            thorough: flags & 1 != 0,
            distrusts_store: flags & 2 != 0,
            rounds: fields.u32()?,
            unhealed: fields.u32()?,
            last_unhealed: fields.u32()?,
        })
    }
}
