//! The commands that our server takes beyond Plan 9's protocol, and their answers. Both are JSON.
//!
//! A command is sent in parts, each `offset[4] more[1] bytes`, because it may exceed a message.

use serde::{Deserialize, Serialize};

use crate::codec::{Fields, Put};
use crate::retention::RemoteState;
use crate::retention::Scrubbed;
use crate::{Error, Result, Score};

const PART: usize = 60_000;
/// The longest command. It has room for a hold of five million blocks.
const MAX_COMMAND: usize = 256 << 20;

/// A score as JSON has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct HexScore(#[serde(with = "hex")] pub [u8; Score::LEN]);

impl HexScore {
    pub fn list(scores: &[Score]) -> Vec<HexScore> {
        scores.iter().map(|score| HexScore(score.0)).collect()
    }
}

/// A score, and a type as on the wire.
pub(crate) type WireBlock = (HexScore, u8);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Command {
    /// Does nothing. An answer shows that the server takes commands.
    Probe,
    AddToHold(String, Vec<WireBlock>),
    ReplaceHold(String, Vec<WireBlock>),
    /// Keeps a block for as long as this connection lasts.
    BuildOn(WireBlock),
    Release(Vec<HexScore>),
    Size,
    RemoteState(Vec<HexScore>),
    // The rest are for the store's owner alone.
    Unrelease(Vec<HexScore>),
    TrustHolds,
    StartCollection(CollectOptions),
    /// Asks about the collection with this number.
    PollCollection(u64),
    Scrub {
        arena: u32,
        with_remote: bool,
    },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Answer {
    Done,
    Failed(String),
    Forbidden(String),
    Released { grace: u64, automatic: bool },
    Size(u64),
    RemoteState(Option<RemoteState>),
    Started(u64),
    Running(CollectProgress),
    Collected(CollectReport),
    Scrubbed(Scrubbed),
}

/// What a collection removes.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct CollectOptions {
    /// The seconds for which a root must have been released, if not the store's grace period.
    pub grace: Option<u64>,
    /// Also remove the blocks that no root reaches, if they are older than the grace period.
    pub unreferenced: bool,
    /// Only find out what would be removed.
    pub dry_run: bool,
}

/// The steps of a collection, in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CollectStep {
    /// Another collection must end first.
    #[default]
    Waiting,
    /// Reading the arenas' directories. It counts arenas.
    Listing,
    /// Finding the blocks that stay. It counts blocks.
    Marking,
    /// Recording which blocks go. It counts arenas.
    Condemning,
    /// Copying what stays out of arenas, and erasing them. It counts arenas.
    Sweeping,
}

/// How far a collection has come.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct CollectProgress {
    /// The step that it is in.
    pub step: CollectStep,
    /// How much of the step is done.
    pub done: u64,
    /// How much the step has to do, at most.
    pub total: u64,
}

/// What a collection did, or would do.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CollectReport {
    /// The roots that were removed.
    pub roots: u64,
    /// The blocks that were removed, those roots included.
    pub blocks: u64,
    /// The length of those blocks, before compression.
    pub bytes: u64,
    /// The arenas that were erased, after what stays had been copied out of them.
    pub arenas: u64,
    /// How many of those an earlier collection had left unfinished.
    pub unfinished_arenas: u64,
    /// By how much the arenas shrank. It is 0 in a dry run.
    pub bytes_freed: u64,
    /// Released roots that stay, because their grace period is not over.
    pub roots_in_grace: u64,
    /// Blocks that no kept root reaches and a released one does, and that stay because a hold, a
    /// writer or an unreferenced block needs them.
    pub spared_blocks: u64,
}

impl Command {
    /// The bodies of the requests that carry this command.
    pub fn parts(&self) -> Vec<Vec<u8>> {
        let json = to_json(self);
        let part = |(number, bytes): (usize, &[u8])| {
            let mut part = Vec::new();
            part.put_u32((number * PART) as u32);
            part.put_u8(u8::from(number * PART + bytes.len() < json.len()));
            part.put(bytes);
            part
        };
        json.chunks(PART).enumerate().map(part).collect()
    }

    /// Adds a part to those `received` so far. Returns the command once it is whole.
    pub fn assemble(received: &mut Vec<u8>, part: &[u8]) -> Result<Option<Command>> {
        let mut fields = Fields::new(part, "a command");
        let offset = fields.u32()? as usize;
        let more = fields.u8()? != 0;
        if offset == 0 {
            received.clear();
        }
        if offset != received.len() {
            return Err(Error::Refused("the connection broke during a long request".into()));
        }
        if offset > MAX_COMMAND {
            *received = Vec::new();
            return Err(Error::Refused("the request is too long".into()));
        }
        received.put(fields.rest());
        if more {
            return Ok(None);
        }
        serde_json::from_slice(&std::mem::take(received))
            .map_err(|_| Error::Refused("this server does not know the command".into()))
    }
}

/// For the types of this crate whose maps all have strings or numbers as keys.
pub(crate) fn to_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("every key can be written as a string")
}
