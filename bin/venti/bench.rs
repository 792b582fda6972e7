//! `venti bench`: standard workloads, or the pattern of a trace, against any Venti.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::Args;
use ventistore::bench::{LoadGenerator, Measurement, Progress};
use ventistore::text::parse_size;
use ventistore::{Addr, Client, MAX_BLOCK, admin};

use super::print_json;
use crate::common::progress;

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

impl Bench {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let scratch = self.venti.is_none().then(tempfile::tempdir).transpose()?;
        let in_scratch = scratch.as_ref().map(|dir| admin::store_addr(dir.path()));
        let client =
            Client::new(self.venti.or(in_scratch).context("there is no Venti to measure")?);
        let bar = progress(None);
        let show = |progress| match progress {
            Progress::Workload(name) => bar.set_message(name),
            Progress::Bytes(bytes) => bar.inc(bytes),
        };
        let mut load = LoadGenerator::connect(&client, &show)?;
        let measurements = match &self.replay {
            Some(path) => load.replay(path),
            None => load.standard(self.size, self.block_size),
        };
        bar.finish_and_clear();
        if self.json {
            return print_json(&measurements?).map(|()| ExitCode::SUCCESS);
        }
        let measurements = measurements?;
        println!(
            "{:26}{:>10}{:>10}{:>10}{:>12}",
            "workload", "in flight", "requests", "MB/s", "requests/s"
        );
        for Measurement { workload, in_flight, requests, bytes, seconds } in measurements {
            let speed = bytes as f64 / 1e6 / seconds;
            let rate = requests as f64 / seconds;
            println!("{workload:26}{in_flight:10}{requests:10}{speed:10.1}{rate:12.0}");
        }
        Ok(ExitCode::SUCCESS)
    }
}
