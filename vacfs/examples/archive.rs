//! Stores a directory, lists an archive, or prints one file of it. `$venti` names the Venti.
//!
//! ```text
//! cargo run --example archive store DIR
//! cargo run --example archive list SCORE
//! cargo run --example archive cat SCORE PATH
//! ```

use std::error::Error;
use std::io::{self, Write};

use vacfs::{ArchiveReader, store_directory};
use ventistore::{Addr, Client};

fn main() -> Result<(), Box<dyn Error>> {
    let venti = Client::new(Addr::from_environment()?);
    let args: Vec<String> = std::env::args().skip(1).collect();
    let mut out = io::stdout().lock();
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["store", dir] => {
            let stored = store_directory(venti, dir)?;
            writeln!(out, "vac:{}", stored.score())?;
            for failure in stored.failures() {
                eprintln!("{failure}");
            }
            if !stored.failures().is_empty() {
                return Err("the archive is incomplete".into());
            }
        }
        ["list", score] => {
            for node in ArchiveReader::open(venti, score.parse()?)?.walk() {
                let node = node?;
                writeln!(out, "{:04o} {:>10} {:?}", node.permissions(), node.size(), node.path())?;
            }
        }
        ["cat", score, path] => {
            let archive = ArchiveReader::open(venti, score.parse()?)?;
            io::copy(&mut archive.lookup(path)?.open()?, &mut out)?;
        }
        _ => return Err("usage: archive store DIR | list SCORE | cat SCORE PATH".into()),
    }
    Ok(out.flush()?)
}
