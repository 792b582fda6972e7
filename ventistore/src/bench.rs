//! Measures a Venti under standard workloads, or under the requests of a recorded trace.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Instant;

use serde::Serialize;

use crate::client::{Op, Pipeline};
use crate::default_client::Client;
use crate::proto::SyncTarget;
use crate::trace::{Event, EventKind, FIRST_LINE};
use crate::{BlockType, Error, MAX_BLOCK, ReadDone, Result, Score};

/// The most requests that the protocol lets a connection have in flight.
const PIPELINED: usize = 256;
/// Blocks are slices of this many random bytes. No server compresses that much at once, so none can
/// exploit the repeats.
const NOISE: usize = 4 << 20;
/// A replay opens at most this many connections. Further connections of the trace share them.
const REPLAY_PIPELINES: u64 = 64;

/// What a [`LoadGenerator`] reports while it works.
pub enum Progress {
    /// The workload of this name begins.
    Workload(&'static str),
    /// A request for this many bytes was sent.
    Bytes(u64),
}

/// The result of one workload.
#[derive(Serialize)]
pub struct Measurement {
    /// The workload's name.
    pub workload: &'static str,
    /// The most requests that were in flight at once.
    pub in_flight: usize,
    /// The number of requests sent.
    pub requests: u64,
    /// The length of all their blocks.
    pub bytes: u64,
    /// The time from the first request to the last reply.
    pub seconds: f64,
}

/// Sends requests about made-up blocks, with a bounded number in flight.
pub struct LoadGenerator<'a> {
    client: &'a Client,
    noise: Vec<u8>,
    salt: u64,
    progress: &'a dyn Fn(Progress),
    pipelines: HashMap<u64, Pipeline>,
    /// The score of each block that has been written, so that reads need not hash twice.
    scores: HashMap<(u64, usize), Score>,
    replies: (Sender<Result<()>>, Receiver<Result<()>>),
    in_flight: usize,
}

impl<'a> LoadGenerator<'a> {
    /// Connects to the Venti, so that no measurement includes the time for that.
    pub fn connect(client: &'a Client, progress: &'a dyn Fn(Progress)) -> Result<Self> {
        let mut noise = vec![0; NOISE + MAX_BLOCK];
        fastrand::fill(&mut noise);
        let first = client.pipeline();
        first.sync_to(SyncTarget::Disk)?;
        Ok(LoadGenerator {
            client,
            noise,
            salt: fastrand::u64(..),
            progress,
            pipelines: HashMap::from([(0, first)]),
            scores: HashMap::new(),
            replies: mpsc::channel(),
            in_flight: 0,
        })
    }

    fn block(&self, event: &Event) -> Vec<u8> {
        let start = (event.block as usize).wrapping_mul(event.len) % NOISE;
        let mut data = self.noise[start..start + event.len].to_vec();
        let stamp = event.block.to_le_bytes().into_iter().chain(self.salt.to_le_bytes());
        for (byte, stamp) in data.iter_mut().zip(stamp) {
            *byte = stamp;
        }
        data
    }

    fn drain_to(&mut self, most: usize) -> Result<()> {
        while self.in_flight > most {
            self.replies.1.recv().map_err(Error::damaged)??;
            self.in_flight -= 1;
        }
        Ok(())
    }

    fn send(&mut self, event: &Event, window: usize) -> Result<()> {
        let sender = self.replies.0.clone();
        let what = event.what;
        let done: ReadDone = Box::new(move |outcome| {
            let _ = sender.send(match outcome {
                Err(Error::Refused(_)) if what == EventKind::Miss => Ok(()),
                outcome => outcome.map(drop),
            });
        });
        let data = (what == EventKind::Write).then(|| self.block(event));
        let pipeline = self
            .pipelines
            .entry(event.connection % REPLAY_PIPELINES)
            .or_insert_with(|| self.client.pipeline());
        let known = self.scores.get(&(event.block, event.len)).copied();
        match data {
            _ if what == EventKind::Sync => return pipeline.sync_to(SyncTarget::Disk),
            _ if event.len == 0 && what != EventKind::Miss => return Ok(()),
            Some(data) => {
                let score = Score::of(&data);
                self.scores.insert((event.block, event.len), score);
                pipeline.put(score, event.kind, data, Some(done))?;
            }
            None => {
                let absent = || Score::of(&[event.block, self.salt].map(u64::to_be_bytes).concat());
                pipeline.submit(Op::Read(known.unwrap_or_else(absent), event.kind, done));
            }
        }
        self.in_flight += 1;
        (self.progress)(Progress::Bytes(event.len as u64));
        // Refilling the window in bursts lets requests share system calls.
        if self.in_flight >= window { self.drain_to(window / 2) } else { Ok(()) }
    }

    fn measure(
        &mut self,
        workload: &'static str,
        window: usize,
        events: impl Iterator<Item = Result<Event>>,
    ) -> Result<Measurement> {
        (self.progress)(Progress::Workload(workload));
        let start = Instant::now();
        let mut requests = 0;
        let mut bytes = 0;
        let mut written = HashSet::new();
        for event in events {
            let event = event?;
            // A read on one connection must not overtake the write of its block on another.
            if event.what == EventKind::Read && written.contains(&event.block) {
                self.drain_to(0)?;
                written.clear();
            } else if event.what == EventKind::Write && workload == "replay" {
                written.insert(event.block);
            }
            self.send(&event, window)?;
            requests += 1;
            bytes += event.len as u64;
        }
        self.drain_to(0)?;
        Ok(Measurement {
            workload,
            in_flight: window,
            requests,
            bytes,
            seconds: start.elapsed().as_secs_f64(),
        })
    }

    /// Writes, rewrites and reads blocks of `len` bytes: first `size / 16` bytes one request at a
    /// time, and then `size` bytes pipelined.
    pub fn standard(&mut self, size: u64, len: usize) -> Result<Vec<Measurement>> {
        let mut measurements = Vec::new();
        let mut first = 0;
        for (window, size) in [(1, size / 16), (PIPELINED, size)] {
            let ordered: Vec<u64> = (first..first + (size / len as u64).max(1)).collect();
            let mut permuted = ordered.clone();
            fastrand::shuffle(&mut permuted);
            first += ordered.len() as u64;
            for (workload, what, blocks) in [
                ("fresh write", EventKind::Write, &ordered),
                ("duplicate write", EventKind::Write, &ordered),
                ("permuted duplicate write", EventKind::Write, &permuted),
                ("sequential read", EventKind::Read, &ordered),
                ("permuted read", EventKind::Read, &permuted),
            ] {
                let event = |what, block, len| {
                    Ok(Event { connection: 0, what, kind: BlockType::DATA, block, len })
                };
                let sync = (what == EventKind::Write).then(|| event(EventKind::Sync, 0, 0));
                let events = blocks.iter().map(|&block| event(what, block, len)).chain(sync);
                measurements.push(self.measure(workload, window, events)?);
            }
        }
        Ok(measurements)
    }

    /// Sends the requests of the trace in `path` as fast as possible. First it stores stand-ins for
    /// the blocks that the trace reads without having written them.
    pub fn replay(&mut self, path: &Path) -> Result<Vec<Measurement>> {
        let mut seen = HashSet::new();
        let mut older = Vec::new();
        for event in read_trace(path)? {
            let event = event?;
            let used = matches!(event.what, EventKind::Read | EventKind::Write);
            if used
                && seen.insert((event.block, event.len, event.kind))
                && event.what == EventKind::Read
            {
                older.push(Event { what: EventKind::Write, connection: 0, ..event });
            }
        }
        older.extend(older.first().map(|&first| Event { what: EventKind::Sync, len: 0, ..first }));
        let set_up =
            self.measure("set-up of older blocks", PIPELINED, older.into_iter().map(Ok))?;
        Ok(vec![set_up, self.measure("replay", PIPELINED, read_trace(path)?)?])
    }
}

fn read_trace(path: &Path) -> Result<impl Iterator<Item = Result<Event>>> {
    let name = path.display();
    let mut lines = BufReader::new(
        File::open(path).map_err(|cause| Error::io(format!("cannot read {name}"), cause))?,
    )
    .lines();
    let first = lines.next().and_then(Result::ok).unwrap_or_default();
    let known = first.trim_start_matches('\u{feff}').trim() == FIRST_LINE;
    if !known {
        return Err(Error::Invalid(format!(
            "{name} is no trace: `venti serve --trace` writes UTF-8 that starts with {FIRST_LINE:?}"
        )));
    }
    let filled =
        lines.zip(2u64..).filter(|(line, _)| !line.as_ref().is_ok_and(|l| l.trim().is_empty()));
    Ok(filled.map(move |(line, number)| {
        let line = line.map_err(|cause| Error::Invalid(cause.to_string()))?;
        Event::parse(&line).ok_or_else(|| {
            Error::Invalid(format!("{}: line {number} is no request", path.display()))
        })
    }))
}
