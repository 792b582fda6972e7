//! `venti serve`.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;

use crate::Addr;
use crate::cli::log_to_stderr;
use crate::server::{Options, Running};
use crate::store::lock::Lock;

/// Serve a store in the foreground, until SIGTERM or Ctrl-C.
#[derive(Args)]
#[command(after_help = "\
Examples:
  venti serve /srv/venti")]
pub(super) struct Serve {
    /// The store's directory, which is created if it is missing
    dir: PathBuf,
    /// Listen here; may be repeated [default: localhost:17034]
    #[arg(short = 'a', long, value_name = "ADDR")]
    addr: Vec<Addr>,
    /// Listen here, and refuse writes; may be repeated
    #[arg(long, value_name = "ADDR")]
    read_only_addr: Vec<Addr>,
    /// Refuse writes on every address
    #[arg(short = 'r', long)]
    read_only: bool,
}

impl Serve {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        log_to_stderr();
        let writable = self.addr.iter().map(|addr| (addr.clone(), false));
        let mut listen: Vec<_> =
            writable.chain(self.read_only_addr.iter().map(|a| (a.clone(), true))).collect();
        if listen.is_empty() {
            listen.push(("localhost".parse()?, false));
        }
        let options = Options { listen, read_only: self.read_only, ..Options::default() };
        let dir = std::path::absolute(&self.dir)?;
        let running = Running::start(&dir, Lock::take(&dir)?, &options, |_, _| Ok(()))?;
        running.wait(false, || {
            for (addr, read_only) in &running.addresses {
                tracing::info!(
                    "listening on {addr}{}",
                    if *read_only { " (read-only)" } else { "" }
                );
            }
            tracing::info!("serving {}", dir.display());
        })?;
        running.stop()?;
        Ok(ExitCode::SUCCESS)
    }
}
