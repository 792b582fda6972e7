//! The commands that work on a store's directory: `check`, `rebuild-index`, `roots` and `stats`.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use serde_json::json;
use ventistore::admin::{IndexRebuild, Inspector, Prefer, Scope};
use ventistore::text::printable;
use ventistore::{Result, Score};

use super::{print_json, show_time};
use crate::common::{log_to_stderr, progress};

#[derive(Args)]
struct Target {
    /// The store's directory
    dir: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Target {
    fn inspector(&self, scope: Scope) -> Result<Inspector> {
        Inspector::open(&self.dir, scope)
    }
}

/// Verify every block, directory, seal and index page. The store may be in use.
#[derive(Args)]
#[command(after_help = "\
Examples:
  venti check /srv/venti
  venti check /srv/venti --remote --json")]
pub(super) struct Check {
    #[command(flatten)]
    target: Target,
    /// Leave out the arenas that are only in the remote
    #[arg(long, conflicts_with = "remote")]
    local: bool,
    /// Verify the remote's copy of each arena, even if there is one here
    #[arg(long)]
    remote: bool,
}

impl Check {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let inspector =
            self.target.inspector(if self.local { Scope::Local } else { Scope::WithRemote })?;
        let stats = inspector.stats()?;
        anyhow::ensure!(stats.remote.is_some() || !self.remote, "this store has no remote");
        let bar = progress(Some(if self.local { stats.bytes_local } else { stats.bytes_stored }));
        let prefer = if self.remote { Prefer::Remote } else { Prefer::Local };
        let report = inspector.check(prefer, |bytes| bar.inc(bytes));
        bar.finish_and_clear();
        let report = report?;
        let status = if report.is_sound() { ExitCode::SUCCESS } else { ExitCode::FAILURE };
        if self.target.json {
            return print_json(&report).map(|()| status);
        }
        for problem in &report.problems {
            match (problem.blocks, problem.blocks - problem.healed_blocks) {
                (0, _) => println!("{}", problem.what),
                (blocks, 0) => {
                    println!("{}: healed, all {blocks} block(s) were stored again", problem.what)
                }
                (_, lost) => {
                    println!("{}: {lost} block(s) lost, until written again", problem.what)
                }
            }
        }
        if report.skipped_arenas > 0 {
            println!("{} arena(s) left out, as they are only in the remote", report.skipped_arenas);
        }
        let verdict = if report.is_sound() { "sound" } else { "DAMAGED" };
        println!("{verdict}: {} block(s) in {} arena(s)", report.blocks, report.arenas);
        Ok(status)
    }
}

/// Make the index again from the arenas. The store must not be in use.
#[derive(Args)]
#[command(after_help = "\
Examples:
  venti rebuild-index /srv/venti")]
pub(super) struct RebuildIndex {
    #[command(flatten)]
    target: Target,
}

impl RebuildIndex {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        log_to_stderr();
        let rebuild = IndexRebuild::prepare(&self.target.dir)?;
        let bar = progress(None).with_message("reading the arenas' directories");
        bar.set_style(indicatif::ProgressStyle::default_spinner());
        bar.enable_steady_tick(std::time::Duration::from_millis(200));
        let blocks = rebuild.run()?;
        bar.finish_and_clear();
        match self.target.json {
            true => print_json(&json!({ "blocks": blocks }))?,
            false => println!("indexed {blocks} block(s)"),
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// List every root in a store, the oldest first: time, score, predecessor, name, and when it
/// was released, if it is.
#[derive(Args)]
#[command(after_help = "\
Examples:
  venti roots ~/.local/share/fossil/venti | tail -1")]
pub(super) struct Roots {
    #[command(flatten)]
    target: Target,
}

impl Roots {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let (roots, missed) = self.target.inspector(Scope::WithRemote)?.roots()?;
        let mut listed = Vec::new();
        for found in roots {
            let time = show_time(found.time);
            let released = found.released.map(show_time);
            let root = found.root.as_ref().ok();
            let is_vac = root.is_some_and(|root| root.kind == "vac");
            let label = |score: Score| format!("{}{score}", if is_vac { "vac:" } else { "" });
            let score = label(found.score);
            let prev = root.and_then(|root| root.prev).map(label);
            let error = found.root.as_ref().err().map(ToString::to_string);
            let name = root.map(|root| &root.name);
            let kind = root.map(|root| &root.kind);
            if self.target.json {
                listed.push(json!({
                    "time": time, "score": score, "prev": prev, "name": name, "type": kind, "error": error,
                    "released": released,
                }));
            } else {
                let name =
                    name.cloned().or(error.map(|why| format!("({why})"))).unwrap_or_default();
                let note = released.map(|time| format!("  (released {time})")).unwrap_or_default();
                println!(
                    "{time}  {score}  {:44}  {}{note}",
                    prev.as_deref().unwrap_or("-"),
                    printable(&name)
                );
            }
        }
        if self.target.json {
            print_json(&listed)?;
        }
        for why in &missed {
            eprintln!("venti: the list may be incomplete: {why}");
        }
        Ok(if missed.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

/// Show a store's size, its savings, and how far its remote copy is behind.
#[derive(Args)]
#[command(after_help = "\
Examples:
  venti stats /srv/venti
  venti stats /srv/venti --json | jq .remote.lag_seconds")]
pub(super) struct Stats {
    #[command(flatten)]
    target: Target,
}

impl Stats {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let stats = self.target.inspector(Scope::Local)?.stats()?;
        match self.target.json {
            true => print_json(&stats)?,
            false => {
                for (name, value) in stats.rows() {
                    println!("{name:14} {value}");
                }
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
