//! `venti bench`: standard workloads, or the pattern of a trace, against any Venti.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Instant;

use anyhow::{Context, bail, ensure};
use clap::Args;
use indicatif::ProgressBar;
use serde::Serialize;

use super::print_json;
use crate::cli::progress;
use crate::client::{Op, lane::Lane};
use crate::text::parse_size;
use crate::trace::{Event, FIRST_LINE, What};
use crate::{Addr, BlockType, Client, MAX_BLOCK, ReadDone, Score};

/// The most requests that the protocol lets a connection have in flight.
const PIPELINED: usize = 256;
/// Blocks are cut from this much noise, which is more than any server compresses together.
const NOISE: usize = 4 << 20;
/// A replay keeps this many connections apart, and lets the others share them.
const REPLAY_LANES: u64 = 64;

/// Measure a Venti. The blocks that this writes stay in it for good.
///
/// Blocks are written fresh, written again, and read, in order and permuted; first one request at
/// a time and then pipelined. Every run of writes ends with a sync.
#[derive(Args)]
#[command(after_help = "\
Examples:
  venti bench                           a scratch store under $TMPDIR
  venti bench -h test.example.org --size 1G --json
  venti bench --replay monday.trace")]
pub(super) struct Bench {
    /// The Venti, also as -h ADDR [default: a scratch store, deleted afterwards]
    #[arg(long, value_name = "ADDR")]
    venti: Option<Addr>,
    /// How much to write pipelined; a sixteenth as much is written one block at a time
    #[arg(long, value_name = "SIZE", value_parser = parse_size, default_value = "256M")]
    size: u64,
    /// The size of a block
    #[arg(short = 'b', long, value_name = "SIZE", value_parser = block_size, default_value = "8k")]
    block_size: usize,
    /// Replay a trace from `venti serve --trace` instead, as fast as it goes
    #[arg(long, value_name = "FILE", conflicts_with_all = ["size", "block_size"])]
    replay: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn block_size(text: &str) -> Result<usize, String> {
    let size =
        usize::try_from(parse_size(text)?).ok().filter(|size| (16..=MAX_BLOCK).contains(size));
    size.ok_or_else(|| format!("give 16 to {MAX_BLOCK}"))
}

#[derive(Serialize)]
struct Figure {
    workload: &'static str,
    in_flight: usize,
    requests: u64,
    bytes: u64,
    seconds: f64,
}

/// Sends requests about made-up blocks, with a bounded number in flight.
struct Load<'a> {
    client: &'a Client,
    noise: Vec<u8>,
    salt: u64,
    bar: ProgressBar,
    lanes: HashMap<u64, Lane>,
    /// The score of each block that has been written, so that reads need not hash twice.
    scores: HashMap<(u64, usize), Score>,
    replies: (Sender<crate::Result<()>>, Receiver<crate::Result<()>>),
    in_flight: usize,
}

impl Load<'_> {
    fn block(&self, event: &Event) -> Vec<u8> {
        let start = (event.block as usize).wrapping_mul(event.len) % NOISE;
        let mut data = self.noise[start..start + event.len].to_vec();
        let stamp = event.block.to_le_bytes().into_iter().chain(self.salt.to_le_bytes());
        data.iter_mut().zip(stamp).for_each(|(byte, stamp)| *byte = stamp);
        data
    }

    fn drain_to(&mut self, most: usize) -> anyhow::Result<()> {
        while self.in_flight > most {
            self.replies.1.recv()??;
            self.in_flight -= 1;
        }
        Ok(())
    }

    fn send(&mut self, event: &Event, window: usize) -> anyhow::Result<()> {
        let tell = self.replies.0.clone();
        let what = event.what;
        let done: ReadDone = Box::new(move |outcome| {
            let _ = tell.send(match outcome {
                Err(crate::Error::Refused(_)) if what == What::Miss => Ok(()),
                outcome => outcome.map(drop),
            });
        });
        let data = (what == What::Write).then(|| self.block(event));
        let lane =
            self.lanes.entry(event.connection % REPLAY_LANES).or_insert_with(|| self.client.lane());
        let known = self.scores.get(&(event.block, event.len)).copied();
        match data {
            _ if what == What::Sync => return Ok(lane.settle(false)?),
            _ if event.len == 0 && what != What::Miss => return Ok(()),
            Some(data) => {
                let score = Score::of(&data);
                self.scores.insert((event.block, event.len), score);
                lane.put(score, event.kind, data, Some(done))?;
            }
            None => {
                let absent = || Score::of(&[event.block, self.salt].map(u64::to_be_bytes).concat());
                lane.submit(Op::Read(known.unwrap_or_else(absent), event.kind, done));
            }
        }
        self.in_flight += 1;
        self.bar.inc(event.len as u64);
        // Refilling the window in bursts lets requests share system calls.
        if self.in_flight >= window { self.drain_to(window / 2) } else { Ok(()) }
    }

    fn measure(
        &mut self,
        workload: &'static str,
        window: usize,
        events: impl Iterator<Item = anyhow::Result<Event>>,
    ) -> anyhow::Result<Figure> {
        self.bar.set_message(workload);
        let start = Instant::now();
        let mut requests = 0;
        let mut bytes = 0;
        let mut written = HashSet::new();
        for event in events {
            let event = event?;
            // A read on one connection must not overtake the write of its block on another.
            if event.what == What::Read && written.contains(&event.block) {
                self.drain_to(0)?;
                written.clear();
            } else if event.what == What::Write && workload == "replay" {
                written.insert(event.block);
            }
            self.send(&event, window)?;
            requests = requests + 1;
            bytes = bytes + event.len as u64;
        }
        self.drain_to(0)?;
        Ok(Figure {
            workload,
            in_flight: window,
            requests,
            bytes,
            seconds: start.elapsed().as_secs_f64(),
        })
    }

    fn standard(&mut self, size: u64, len: usize) -> anyhow::Result<Vec<Figure>> {
        let mut figures = Vec::new();
        let mut first = 0;
        for (window, size) in [(1, size / 16), (PIPELINED, size)] {
            let ordered: Vec<u64> = (first..first + (size / len as u64).max(1)).collect();
            let mut permuted = ordered.clone();
            fastrand::shuffle(&mut permuted);
            first += ordered.len() as u64;
            for (workload, what, blocks) in [
                ("fresh write", What::Write, &ordered),
                ("duplicate write", What::Write, &ordered),
                ("permuted duplicate write", What::Write, &permuted),
                ("sequential read", What::Read, &ordered),
                ("permuted read", What::Read, &permuted),
            ] {
                let event = |what, block, len| {
                    Ok(Event { connection: 0, what, kind: BlockType::DATA, block, len })
                };
                let sync = (what == What::Write).then(|| event(What::Sync, 0, 0));
                let events = blocks.iter().map(|&block| event(what, block, len)).chain(sync);
                figures.push(self.measure(workload, window, events)?);
            }
        }
        Ok(figures)
    }

    fn replay(&mut self, path: &Path) -> anyhow::Result<Vec<Figure>> {
        let mut seen = HashSet::new();
        let mut older = Vec::new();
        for event in read_trace(path)? {
            let event = event?;
            let used = matches!(event.what, What::Read | What::Write);
            if used && seen.insert((event.block, event.len, event.kind)) && event.what == What::Read
            {
                older.push(Event { what: What::Write, connection: 0, ..event });
            }
        }
        older.extend(older.first().map(|&first| Event { what: What::Sync, len: 0, ..first }));
        let set_up =
            self.measure("set-up of older blocks", PIPELINED, older.into_iter().map(Ok))?;
        Ok(vec![set_up, self.measure("replay", PIPELINED, read_trace(path)?)?])
    }
}

fn read_trace(path: &Path) -> anyhow::Result<impl Iterator<Item = anyhow::Result<Event>>> {
    let name = path.display();
    let mut lines =
        BufReader::new(File::open(path).with_context(|| format!("cannot read {name}"))?).lines();
    let first = lines.next().and_then(Result::ok).unwrap_or_default();
    let known = first.trim_start_matches('\u{feff}').trim() == FIRST_LINE;
    ensure!(
        known,
        "{name} is no trace: `venti serve --trace` writes UTF-8 that starts with {FIRST_LINE:?}"
    );
    let filled =
        lines.zip(2u64..).filter(|(line, _)| !line.as_ref().is_ok_and(|l| l.trim().is_empty()));
    Ok(filled.map(move |(line, number)| match Event::parse(&line?) {
        Some(event) => Ok(event),
        None => bail!("{}: line {number} is no request", path.display()),
    }))
}

impl Bench {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let scratch = self.venti.is_none().then(tempfile::tempdir).transpose()?;
        let in_scratch =
            scratch.as_ref().map(|dir| Addr(crate::addr::Place::Store(dir.path().into())));
        let client =
            Client::new(self.venti.or(in_scratch).context("there is no Venti to measure")?);
        let mut noise = vec![0; NOISE + MAX_BLOCK];
        fastrand::fill(&mut noise);
        let mut load = Load {
            client: &client,
            noise,
            salt: fastrand::u64(..),
            bar: progress(None),
            lanes: HashMap::from([(0, client.lane())]),
            scores: HashMap::new(),
            replies: mpsc::channel(),
            in_flight: 0,
        };
        load.lanes[&0].settle(false)?;
        let figures = match &self.replay {
            Some(path) => load.replay(path),
            None => load.standard(self.size, self.block_size),
        };
        load.bar.finish_and_clear();
        if self.json {
            return print_json(&figures?).map(|()| ExitCode::SUCCESS);
        }
        let figures = figures?;
        println!(
            "{:26}{:>10}{:>10}{:>10}{:>12}",
            "workload", "in flight", "requests", "MB/s", "requests/s"
        );
        for Figure { workload, in_flight, requests, bytes, seconds } in figures {
            let speed = bytes as f64 / 1e6 / seconds;
            let rate = requests as f64 / seconds;
            println!("{workload:26}{in_flight:10}{requests:10}{speed:10.1}{rate:12.0}");
        }
        Ok(ExitCode::SUCCESS)
    }
}
