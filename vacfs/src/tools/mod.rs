//! The programs `vac`, `unvac` and `vacfs`.

mod feed;
mod host;
mod mount;
pub(crate) mod report;
#[cfg(test)]
mod tests;
pub(crate) mod unvac;
pub(crate) mod vac;

pub use report::shown;

use std::process::ExitCode;
use std::sync::Arc;

use clap::CommandFactory;
use ventistore::cache::Cache;
use ventistore::{Addr, Venti, cli};

use crate::format::Reader;

/// The deepest nesting of directories that `vac` writes and `unvac` follows.
const MAX_DEPTH: usize = 10_000;

pub fn vac_main() -> ExitCode {
    cli::main(vac::args::run)
}

pub fn unvac_main() -> ExitCode {
    cli::main(unvac::args::run)
}

pub fn vacfs_main() -> ExitCode {
    cli::main(mount::run)
}

/// The command definitions, for man pages and completions.
pub fn commands() -> Vec<clap::Command> {
    vec![vac::args::Args::command(), unvac::args::Args::command(), mount::Args::command()]
}

#[derive(clap::Args)]
struct VentiArg {
    /// The Venti to use; -h ADDR says the same [default: $venti, else the default store]
    #[arg(long, value_name = "ADDR")]
    venti: Option<Addr>,
}

impl VentiArg {
    fn addr(&self) -> ventistore::Result<Addr> {
        self.venti.clone().map_or_else(Addr::from_environment, Ok)
    }
}

/// A reader that keeps `cache` bytes of blocks, and half as many of indexes.
fn reader(venti: Arc<dyn Venti>, cache: usize) -> Reader {
    Reader::new(Arc::new(Cache::new(venti, cache)), cache / 2)
}

/// Appends `name` to a path, and returns the length that the path had.
fn extend_path(path: &mut Vec<u8>, name: &[u8]) -> usize {
    let before = path.len();
    if !path.is_empty() && !path.ends_with(b"/") {
        path.push(b'/');
    }
    path.extend(name);
    before
}
