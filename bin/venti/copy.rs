//! `venti copy`.

use std::ffi::OsString;
use std::process::ExitCode;

use clap::Args;
use ventistore::copy::{self, OnLoss, Options, Progress, Summary, read_any_type};
use ventistore::text::score_arg;
use ventistore::{Addr, BlockType, Client, Venti};

use super::block_type;
use crate::common::progress;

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

impl Copy {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let score = score_arg(&self.score)?;
        let src = Client::new(self.src.clone());
        let dst = Client::new(self.dst.clone());
        let kind = match self.kind {
            Some(kind) => kind,
            None if src.read(score, BlockType::ROOT).is_ok() => BlockType::ROOT,
            None => read_any_type(&src, score)?.0,
        };
        let on_loss = match (self.rewrite, self.ignore_errors) {
            (true, _) => OnLoss::Replace,
            (false, true) => OnLoss::Skip,
            (false, false) => OnLoss::Fail,
        };
        let options = Options { skip_present: self.fast, remember_all: self.remember, on_loss };
        let bar = progress(None);
        let show = |progress| match progress {
            Progress::Written { score, kind, len } => {
                bar.inc(len as u64);
                if self.verbose {
                    bar.suspend(|| eprintln!("{score} {}", kind.number()));
                }
            }
            Progress::Lost(failure) => bar.suspend(|| eprintln!("venti: {failure}")),
        };
        let copied = copy::copy(&*src, &*dst, (score, kind), options, &show);
        bar.finish_and_clear();
        let Summary { top, written, skipped, unreadable } = copied?;
        if self.rewrite {
            println!("{}{}", if kind == BlockType::ROOT { "vac:" } else { "" }, top);
        }
        if self.verbose || unreadable > 0 {
            eprintln!(
                "{written} block(s) written, {skipped} already there, {unreadable} unreadable"
            );
        }
        Ok(if unreadable > 0 { ExitCode::FAILURE } else { ExitCode::SUCCESS })
    }
}
