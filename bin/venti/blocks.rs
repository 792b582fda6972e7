//! `venti read`, `write` and `sync`.

use std::ffi::OsString;
use std::io::{self, Read as _, Write as _};
use std::process::ExitCode;

use anyhow::{Context, bail};
use clap::Args;
use ventistore::admin::{self, SyncTarget};
use ventistore::copy::read_any_type;
use ventistore::text::score_arg;
use ventistore::{BlockType, Client, MAX_BLOCK, Venti};

use super::{VentiArg, block_type};

/// Write one block to standard output.
#[derive(Args)]
#[command(after_help = "\
Examples:
  venti read f572d396fae9206628714fb2ce00f72e94f2258f
  venti read -h backup.example.org -t 16 home.vac | xxd")]
pub(super) struct Read {
    #[command(flatten)]
    venti: VentiArg,
    /// The block's type, 0 to 16 [default: try each, and say which it was]
    #[arg(short = 't', long = "type", value_name = "TYPE", value_parser = block_type)]
    kind: Option<BlockType>,
    /// A score, or a file that holds one
    score: OsString,
}

impl Read {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let score = score_arg(&self.score)?;
        let client = Client::new(self.venti.addr()?);
        let block = match self.kind {
            Some(kind) => client.read(score, kind)?,
            None => {
                let (kind, block) = read_any_type(&client, score)?;
                eprintln!("venti read -t {} {score}", kind.number());
                block
            }
        };
        io::stdout().write_all(&block)?;
        io::stdout().flush()?;
        Ok(ExitCode::SUCCESS)
    }
}

/// Store standard input as one block, and print its score once that is safe.
#[derive(Args)]
#[command(after_help = "\
Examples:
  echo hello | venti write
  venti write -h /srv/venti -z -t 8 < entries")]
pub(super) struct Write {
    #[command(flatten)]
    venti: VentiArg,
    /// Leave out trailing zeros, or trailing zero scores in a pointer block
    #[arg(short = 'z', long)]
    zero_truncate: bool,
    /// The block's type, 0 to 16
    #[arg(short = 't', long = "type", value_name = "TYPE", value_parser = block_type, default_value = "0")]
    kind: BlockType,
}

impl Write {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let mut block = Vec::new();
        let mut input = io::stdin().take(MAX_BLOCK as u64 + 1);
        input.read_to_end(&mut block).context("cannot read standard input")?;
        if block.len() > MAX_BLOCK {
            bail!("the input has more than a block's {MAX_BLOCK} bytes: use vac for files");
        }
        let block = if self.zero_truncate { self.kind.truncate(&block) } else { &block };
        let mut writer = Client::new(self.venti.addr()?).writer();
        let score = writer.write(self.kind, block)?;
        writer.sync()?;
        println!("{score}");
        Ok(ExitCode::SUCCESS)
    }
}

/// Wait until the server has all its blocks on disk.
#[derive(Args)]
#[command(after_help = "\
Examples:
  venti sync
  venti sync -h /srv/venti --remote")]
pub(super) struct Sync {
    #[command(flatten)]
    venti: VentiArg,
    /// Also wait until the store's remote copy has them
    #[arg(long)]
    remote: bool,
}

impl Sync {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let target = if self.remote { SyncTarget::Remote } else { SyncTarget::Disk };
        let named = self.venti.venti.as_ref().and_then(|addr| addr.local_path());
        if let Some(missing) = named.filter(|dir| !dir.exists()) {
            eprintln!(
                "venti: warning: there is no store in {} yet, so it has nothing to sync",
                missing.display()
            );
        }
        admin::sync(&Client::new(self.venti.addr()?), target)?;
        Ok(ExitCode::SUCCESS)
    }
}
