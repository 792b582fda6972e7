//! Traces of a server's requests: their pattern, without their data or their scores.
//!
//! After a first line that names the format, each line is `MICROSECONDS CONNECTION WHAT TYPE BLOCK
//! LENGTH`. `BLOCK` is a hash of the score under a key that is forgotten when the server stops.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::time::Instant;

use parking_lot::Mutex;

use crate::{BlockType, Error, MAX_BLOCK, Result, Score};

pub(crate) const FIRST_LINE: &str = "venti-trace 1";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EventKind {
    Read,
    /// A read that failed.
    Miss,
    Write,
    Sync,
}

const NAMES: [(EventKind, &str); 4] = [
    (EventKind::Read, "read"),
    (EventKind::Miss, "miss"),
    (EventKind::Write, "write"),
    (EventKind::Sync, "sync"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Event {
    pub connection: u64,
    pub what: EventKind,
    pub kind: BlockType,
    pub block: u64,
    pub len: usize,
}

impl Event {
    pub fn parse(line: &str) -> Option<Event> {
        let [time, connection, what, kind, block, len] =
            line.split_whitespace().collect::<Vec<_>>()[..]
        else {
            return None;
        };
        time.parse::<u64>().ok()?;
        Some(Event {
            connection: connection.parse().ok()?,
            what: NAMES.iter().find(|(_, name)| name.eq_ignore_ascii_case(what))?.0,
            kind: BlockType::from_number(kind.parse().ok()?)?,
            block: u64::from_str_radix(block, 16).ok()?,
            len: len.parse().ok().filter(|&len| len <= MAX_BLOCK)?,
        })
    }
}

pub(crate) struct Tracer {
    /// Dropped at the first failure, so that a trace has no holes.
    out: Mutex<Option<BufWriter<File>>>,
    start: Instant,
    hasher: RandomState,
}

impl Tracer {
    pub fn create(path: &Path) -> Result<Tracer> {
        let failed = |cause| Error::io(format!("cannot write the trace {}", path.display()), cause);
        let mut out = BufWriter::new(File::create(path).map_err(failed)?);
        writeln!(out, "{FIRST_LINE}").and_then(|()| out.flush()).map_err(failed)?;
        Ok(Tracer { out: Mutex::new(Some(out)), start: Instant::now(), hasher: RandomState::new() })
    }

    pub fn record(
        &self,
        connection: u64,
        what: EventKind,
        (score, kind): (Score, BlockType),
        len: usize,
    ) {
        let name = NAMES[what as usize].1;
        let kind = kind.number();
        let block = self.hasher.hash_one(score);
        self.with(|out| {
            let time = self.start.elapsed().as_micros();
            writeln!(out, "{time} {connection} {name} {kind} {block:016x} {len}")
        });
    }

    pub fn flush(&self) {
        self.with(Write::flush);
    }

    fn with(&self, write: impl FnOnce(&mut BufWriter<File>) -> std::io::Result<()>) {
        let mut out = self.out.lock();
        if let Some(Err(cause)) = out.as_mut().map(write) {
            tracing::error!("the trace ends here: {cause}");
            *out = None;
        }
    }
}
