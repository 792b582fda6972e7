//! `venti copy`: a depth-first walk with many reads in flight, that writes children before parents.

use std::collections::HashMap;
use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::sync::mpsc::{self, Sender};

use anyhow::Context;
use clap::Args;
use indicatif::ProgressBar;
use lru::LruCache;

use super::{block_type, blocks::read_any};
use crate::cli::progress;
use crate::links::links;
use crate::text::score_arg;
use crate::{Addr, BlockType, Client, Error, Result, Score, Venti, Writer};

const IN_FLIGHT: usize = 512;
/// Even without `-m` this many inner blocks are remembered, or a tiny tree that names one block
/// over and over at each level could take for ever.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();

/// Copy a tree of blocks, with the roots before it, from one Venti to another.
#[derive(Args)]
#[command(after_help = "\
Examples:
  venti copy old.example.org /srv/venti vac:f572d396fae9206628714fb2ce00f72e94f2258f
  venti copy -f /srv/venti /mnt/usb/venti home.vac       copy what is new, or resume")]
pub(super) struct Copy {
    /// Take a block that DST has as proof that it has all below it
    #[arg(short = 'f', long)]
    fast: bool,
    /// Go on past blocks that cannot be read. A later -f would not see those holes
    #[arg(short = 'i', long, conflicts_with = "rewrite")]
    ignore_errors: bool,
    /// Remember every block, and visit none twice
    #[arg(short = 'm', long)]
    remember: bool,
    /// Put the empty block in place of those that cannot be read, and print the new score
    #[arg(short = 'r', long)]
    rewrite: bool,
    /// Name each block that is copied, and sum up
    #[arg(short = 'v', long)]
    verbose: bool,
    /// The top block's type, 0 to 16 [default: a root, else whichever is there]
    #[arg(short = 't', long = "type", value_name = "TYPE", value_parser = block_type)]
    kind: Option<BlockType>,
    /// The Venti to read
    src: Addr,
    /// The Venti to write
    dst: Addr,
    /// A score, or a file that holds one
    score: OsString,
}

#[derive(Clone, Copy)]
struct Visit {
    score: Score,
    kind: BlockType,
    /// The block that waits for this one, and where this one's score lies in it.
    parent: Option<(u64, usize)>,
}

/// A block whose children are not all copied yet.
struct Waiting {
    visit: Visit,
    data: Vec<u8>,
    children: usize,
    rewritten: bool,
}

#[derive(Clone, Copy)]
enum Side {
    Source,
    Destination,
}

struct Walk<'a> {
    args: &'a Copy,
    src: &'a Client,
    dst: &'a Client,
    out: Box<dyn Writer>,
    bar: ProgressBar,
    to_visit: Vec<Visit>,
    waiting: HashMap<u64, Waiting>,
    next_id: u64,
    /// What each block became.
    done: LruCache<(Score, BlockType), Score>,
    top: Score,
    written: u64,
    skipped: u64,
    unreadable: u64,
}

type Arrival = (Visit, Side, Result<Vec<u8>>);

impl Walk<'_> {
    fn run(&mut self) -> anyhow::Result<()> {
        let (tell, told) = mpsc::channel();
        let mut in_flight = 0;
        loop {
            while in_flight < IN_FLIGHT
                && let Some(visit) = self.to_visit.pop()
            {
                match self.done.get(&(visit.score, visit.kind)) {
                    Some(&became) => self.finish(visit, became)?,
                    None => {
                        let side = if self.args.fast { Side::Destination } else { Side::Source };
                        self.ask(visit, side, &tell);
                        in_flight += 1;
                    }
                }
            }
            if in_flight == 0 {
                return Ok(());
            }
            match told.recv()? {
                (visit, Side::Destination, Err(_)) => {
                    self.ask(visit, Side::Source, &tell);
                    continue;
                }
                (visit, Side::Destination, Ok(_)) => {
                    self.skipped += 1;
                    self.finish(visit, visit.score)?;
                }
                (visit, Side::Source, Ok(data)) => self.descend(visit, data)?,
                (visit, Side::Source, Err(error)) => self.give_up(visit, error)?,
            }
            in_flight -= 1;
        }
    }

    fn ask(&self, visit: Visit, side: Side, tell: &Sender<Arrival>) {
        let client = if matches!(side, Side::Source) { self.src } else { self.dst };
        let tell = tell.clone();
        client.read_later(
            visit.score,
            visit.kind,
            Box::new(move |got| drop(tell.send((visit, side, got)))),
        );
    }

    fn give_up(&mut self, visit: Visit, error: Error) -> anyhow::Result<()> {
        let Copy { ignore_errors, rewrite, .. } = *self.args;
        let what = format!("cannot read block {} of type {}", visit.score, visit.kind.number());
        if !(ignore_errors || rewrite) || !error.is_loss() {
            return Err(error).context(what);
        }
        self.bar.suspend(|| eprintln!("venti: {what}: {error}"));
        self.unreadable += 1;
        Ok(self.finish(visit, if rewrite { Score::ZERO } else { visit.score })?)
    }

    fn descend(&mut self, visit: Visit, data: Vec<u8>) -> Result<()> {
        let children = links(visit.kind, &data);
        let id = self.next_id;
        let block = Waiting { visit, data, children: children.len(), rewritten: false };
        if children.is_empty() {
            let became = self.write(block)?;
            return self.finish(visit, became);
        }
        self.next_id += 1;
        self.waiting.insert(id, block);
        let visits = children.into_iter().rev();
        self.to_visit.extend(visits.map(|(at, score, kind)| Visit {
            score,
            kind,
            parent: Some((id, at)),
        }));
        Ok(())
    }

    fn write(&mut self, Waiting { visit, data, rewritten, .. }: Waiting) -> Result<Score> {
        let data = if rewritten { visit.kind.truncate(&data) } else { &data };
        let score = self.out.write(visit.kind, data)?;
        self.written += 1;
        self.bar.inc(data.len() as u64);
        if self.args.verbose {
            self.bar.suspend(|| eprintln!("{score} {}", visit.kind.number()));
        }
        Ok(score)
    }

    /// Notes what a block became, and writes each ancestor that it was the last to hold up.
    fn finish(&mut self, mut visit: Visit, mut became: Score) -> Result<()> {
        loop {
            if self.args.remember || visit.kind != BlockType::DATA {
                self.done.put((visit.score, visit.kind), became);
            }
            let parent =
                visit.parent.and_then(|(id, at)| Some((id, at, self.waiting.remove(&id)?)));
            let Some((id, at, mut parent)) = parent else {
                self.top = became;
                return Ok(());
            };
            if became != visit.score {
                parent.data.resize(parent.data.len().max(at + Score::LEN), 0);
                parent.data[at..at + Score::LEN].copy_from_slice(&became.0);
                parent.rewritten = true;
            }
            parent.children -= 1;
            if parent.children > 0 {
                self.waiting.insert(id, parent);
                return Ok(());
            }
            visit = parent.visit;
            became = self.write(parent)?;
        }
    }
}

impl Copy {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let score = score_arg(&self.score)?;
        let src = Client::new(self.src.clone());
        let dst = Client::new(self.dst.clone());
        let kind = match self.kind {
            Some(kind) => kind,
            None if src.read(score, BlockType::ROOT).is_ok() => BlockType::ROOT,
            None => read_any(&src, score)?.0,
        };
        dst.ping()?;
        let mut walk = Walk {
            args: &self,
            src: &src,
            dst: &dst,
            out: dst.writer(),
            bar: progress(None),
            to_visit: vec![Visit { score, kind, parent: None }],
            waiting: HashMap::new(),
            next_id: 0,
            done: if self.remember { LruCache::unbounded() } else { LruCache::new(REMEMBERED) },
            top: score,
            written: 0,
            skipped: 0,
            unreadable: 0,
        };
        // What was copied before a failure is kept, for `-f` to build on.
        let walked = walk.run();
        let synced = walk.out.sync();
        walk.bar.finish_and_clear();
        walked?;
        synced?;
        if self.rewrite {
            println!("{}{}", if kind == BlockType::ROOT { "vac:" } else { "" }, walk.top);
        }
        if self.verbose || walk.unreadable > 0 {
            let Walk { written, skipped, unreadable, .. } = walk;
            eprintln!(
                "{written} block(s) written, {skipped} already there, {unreadable} unreadable"
            );
        }
        Ok(if walk.unreadable > 0 { ExitCode::FAILURE } else { ExitCode::SUCCESS })
    }
}
