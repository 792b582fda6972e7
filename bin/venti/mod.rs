//! The `venti` program.

mod bench;
mod blocks;
mod copy;
mod forget;
mod inspect;
mod scrub;
mod secrets;
mod serve;

use std::process::ExitCode;

use chrono::{DateTime, Local, SecondsFormat};
use clap::{Args, CommandFactory, Parser};
use ventistore::{Addr, BlockType, Result};

/// Serve, use and look after a Venti block store.
#[derive(Parser)]
#[command(
    name = "venti",
    version,
    after_help = "\
Examples:
  venti serve /srv/venti          serve a store on localhost:17034
  echo hello | venti write        store a block and print its score
  venti check /srv/venti          verify everything in a store"
)]
enum Command {
    Serve(Box<serve::Serve>),
    Read(blocks::Read),
    Write(blocks::Write),
    Sync(blocks::Sync),
    Copy(copy::Copy),
    Check(inspect::Check),
    Scrub(scrub::Scrub),
    RebuildIndex(inspect::RebuildIndex),
    Roots(inspect::Roots),
    Stats(inspect::Stats),
    Forget(forget::Forget),
    Gc(forget::Gc),
    Holds(forget::Holds),
    Bench(bench::Bench),
    Keygen(secrets::Keygen),
    Certs(secrets::Certs),
}

/// The whole of the `venti` program.
pub fn main() -> ExitCode {
    crate::common::main(|command: Command| match command {
        Command::Serve(args) => args.run(),
        Command::Read(args) => args.run(),
        Command::Write(args) => args.run(),
        Command::Sync(args) => args.run(),
        Command::Copy(args) => args.run(),
        Command::Check(args) => args.run(),
        Command::Scrub(args) => args.run(),
        Command::RebuildIndex(args) => args.run(),
        Command::Roots(args) => args.run(),
        Command::Stats(args) => args.run(),
        Command::Forget(args) => args.run(),
        Command::Gc(args) => args.run(),
        Command::Holds(args) => args.run(),
        Command::Bench(args) => args.run(),
        Command::Keygen(args) => args.run(),
        Command::Certs(args) => args.run(),
    })
}

/// The program's definition, for manual pages and completions.
pub fn command() -> clap::Command {
    Command::command()
}

#[derive(Args)]
struct VentiArg {
    /// The Venti, also as -h ADDR [default: $venti, else the default store]
    #[arg(long, value_name = "ADDR")]
    venti: Option<Addr>,
}

impl VentiArg {
    fn addr(self) -> Result<Addr> {
        self.venti.map_or_else(Addr::from_environment, Ok)
    }
}

fn print_json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    println!("{}", serde_json::to_string_pretty(value)?);
    Ok(())
}

/// Seconds since 1970, as a local time.
fn show_time(seconds: u64) -> String {
    let time = DateTime::from_timestamp(seconds as i64, 0).unwrap_or_default();
    time.with_timezone(&Local).to_rfc3339_opts(SecondsFormat::Secs, false)
}

fn block_type(text: &str) -> Result<BlockType, String> {
    text.parse().ok().and_then(BlockType::from_number).ok_or_else(|| {
        "give 0 for data, 1 to 7 for its pointers, 8 for a directory, 9 to 15 for its pointers, \
         or 16 for a root"
            .into()
    })
}
