//! `venti forget`, `gc` and `holds`.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::path::{Path, PathBuf, absolute};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use clap::Args;
use indicatif::ProgressStyle;
use serde_json::json;
use ventistore::admin::{self, CollectOptions, CollectReport, CollectStep, Inspector, Scope};
use ventistore::retention::{HoldChange, Release, Retention};
use ventistore::root::Root;
use ventistore::text::{printable, score_arg, show_size};
use ventistore::{BlockType, Client, Venti};

use super::{print_json, show_time};
use crate::common::progress;

/// Parses an age such as `7d` into seconds.
pub(super) fn age(text: &str) -> Result<u64, String> {
    // A bare `m` is months in a retention policy, and would be minutes here.
    let age = humantime::parse_duration(text).ok().filter(|_| !text.ends_with('m'));
    age.map(|age| age.as_secs()).ok_or("give 0, or a time such as 30min, 12h, 7d or 2months".into())
}

/// A client with the rights of the store's owner. It never creates a store.
pub(super) fn owner_of(dir: &Path) -> anyhow::Result<Arc<Client>> {
    Inspector::open(dir, Scope::Local)?;
    Ok(Client::new(admin::store_addr(&absolute(dir)?)))
}

pub(super) fn retention(client: &Client) -> anyhow::Result<&dyn Retention> {
    client.retention()?.with_context(|| {
        format!("the server of {} is an older release: restart it with this one", client.addr())
    })
}

/// Fails unless the user answers yes.
fn confirm(question: &str) -> anyhow::Result<()> {
    ensure!(std::io::stdin().is_terminal(), "nothing was changed: give -y to go ahead");
    eprint!("{question} [y/N] ");
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    ensure!(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()), "nothing was changed");
    Ok(())
}

/// Release roots, so that `venti gc` removes the blocks that only they reach.
///
/// An archive of a fossil disk is also part of all its later archives: use `fossil forget` for those.
#[derive(Args)]
#[command(after_help = "\
Examples:
  venti forget /srv/venti old.vac
  venti forget --undo /srv/venti vac:f572d396fae9206628714fb2ce00f72e94f2258f")]
pub(super) struct Forget {
    /// Do not ask
    #[arg(short = 'y', long)]
    yes: bool,
    /// Keep these released roots after all
    #[arg(long)]
    undo: bool,
    /// The store's directory
    dir: PathBuf,
    /// A root's score, or a file that holds one
    #[arg(required = true, value_name = "SCORE")]
    scores: Vec<OsString>,
}

impl Forget {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let roots = self.scores.iter().map(|arg| score_arg(arg)).collect::<Result<Vec<_>, _>>()?;
        let client = owner_of(&self.dir)?;
        let dir = self.dir.display();
        if self.undo {
            admin::unrelease(&client, &roots)?;
            println!("{} root(s) are kept", roots.len());
            return Ok(ExitCode::SUCCESS);
        }
        let mut gone = 0;
        for &score in &roots {
            let name = match client.read(score, BlockType::ROOT) {
                Ok(block) => Root::decode(&block).map(|root| root.name).unwrap_or_default(),
                Err(error) if error.is_forgotten() => {
                    gone += 1;
                    "(forgotten already)".into()
                }
                Err(error) if error.is_loss() && self.is_listed(score)? => "(damaged)".into(),
                Err(error) => {
                    bail!("nothing was released: {error}; `venti roots {dir}` lists the roots")
                }
            };
            if !self.yes {
                eprintln!("{score}  {}", printable(&name));
            }
        }
        if !self.yes {
            confirm(&format!("Release {} root(s), for `venti gc` to remove?", roots.len()))?;
        }
        let (grace, automatic) = match retention(&client)?.release(&roots)? {
            Release::Done { grace, automatic } => (grace, automatic),
            Release::Forbidden(why) => bail!("nothing was released: {why}"),
        };
        println!("released {} root(s)", roots.len() - gone);
        if gone == roots.len() {
            eprintln!("A collection has removed them already.");
            return Ok(ExitCode::SUCCESS);
        }
        let remover =
            if automatic { "the store itself".into() } else { format!("`venti gc {dir}`") };
        eprintln!(
            "After {}, {remover} removes them. Until then, `venti forget --undo` keeps them.",
            humantime::format_duration(grace)
        );
        Ok(ExitCode::SUCCESS)
    }

    fn is_listed(&self, score: ventistore::Score) -> anyhow::Result<bool> {
        let (roots, _) = Inspector::open(&self.dir, Scope::WithRemote)?.roots()?;
        Ok(roots.iter().any(|root| root.score == score))
    }
}

/// Remove the blocks that only released roots reach, here and in the remote. The store may be in use.
#[derive(Args)]
#[command(after_help = "\
Examples:
  venti gc /srv/venti -n              show what would go
  venti gc /srv/venti --grace 0 -y    remove all that is released, now")]
pub(super) struct Gc {
    /// The store's directory
    dir: PathBuf,
    /// Leave what was released more recently than this [default: the store's, usually 7d]
    #[arg(long, value_name = "AGE", value_parser = age)]
    grace: Option<u64>,
    /// Also remove old blocks that no root reaches, as from `venti write` or a cancelled upload
    #[arg(long)]
    unreferenced: bool,
    /// Do not ask
    #[arg(short = 'y', long, conflicts_with = "dry_run")]
    yes: bool,
    /// Only show what would be removed
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Gc {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let client = owner_of(&self.dir)?;
        let mut options = CollectOptions {
            grace: self.grace,
            unreferenced: self.unreferenced,
            dry_run: !self.yes,
        };
        let mut report = collect(&client, options)?;
        if !self.yes && !self.dry_run && report.arenas > 0 {
            eprintln!("{}", summary(&report, options));
            confirm("This cannot be undone. Go ahead?")?;
            options.dry_run = false;
            report = collect(&client, options)?;
        }
        match self.json {
            true => print_json(&report)?,
            false => println!("{}", summary(&report, options)),
        }
        if report.roots_in_grace > 0 {
            eprintln!(
                "{} released root(s) stay until their grace period is over, or `--grace 0`.",
                report.roots_in_grace
            );
        }
        if report.spared_blocks > 0 {
            eprintln!(
                "{} block(s) of released roots stay, because a disk holds them (see `venti holds`), a \
                 writer uses them, or an unfinished upload points to them (see `--unreferenced`).",
                report.spared_blocks
            );
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn collect(client: &Client, options: CollectOptions) -> anyhow::Result<CollectReport> {
    let bar = progress(None);
    bar.set_style(ProgressStyle::with_template("{spinner} {msg} {human_pos}/{human_len}")?);
    bar.enable_steady_tick(Duration::from_millis(200));
    let report = admin::collect(client, options, |state| {
        bar.set_message(match state.step {
            CollectStep::Waiting => "waiting to start",
            CollectStep::Listing => "listing arenas",
            CollectStep::Marking => "marking blocks",
            CollectStep::Condemning => "choosing arenas",
            CollectStep::Sweeping => "rewriting arenas",
        });
        bar.set_length(state.total);
        bar.set_position(state.done);
    });
    bar.finish_and_clear();
    Ok(report?)
}

fn summary(report: &CollectReport, options: CollectOptions) -> String {
    let CollectReport { roots, blocks, arenas, .. } = report;
    let size = show_size(report.bytes);
    let what =
        format!("{roots} root(s) and {blocks} block(s) in all ({size}) from {arenas} arena(s)");
    match options.dry_run {
        _ if *arenas == 0 => "nothing to remove".into(),
        true if report.unfinished_arenas > 0 => format!(
            "would finish an interrupted collection of {arenas} arena(s), and then remove what has \
             become due since"
        ),
        true => format!("would remove {what}"),
        false => format!("removed {what}, and freed {}", show_size(report.bytes_freed)),
    }
}

/// List the holds: the blocks that disks rely on, and that `venti gc` therefore keeps.
#[derive(Args)]
#[command(after_help = "\
Examples:
  venti holds /srv/venti
  venti holds /srv/venti --drop 5f2b9c0e41d7a386    for a disk that no longer exists")]
pub(super) struct Holds {
    /// The store's directory
    dir: PathBuf,
    /// End the hold NAME, and all that start with NAME/
    #[arg(long, value_name = "NAME", conflicts_with_all = ["json", "trust"])]
    drop: Option<String>,
    /// After damage to the store's record of holds, declare that the list is complete
    #[arg(long, conflicts_with = "json")]
    trust: bool,
    /// Do not ask
    #[arg(short = 'y', long)]
    yes: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Holds {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        if self.trust {
            admin::trust_holds(&*owner_of(&self.dir)?)?;
            return Ok(ExitCode::SUCCESS);
        }
        let (mut holds, damaged) = Inspector::open(&self.dir, Scope::WithRemote)?.holds()?;
        if let Some(name) = &self.drop {
            let below = format!("{}/", name.trim_end_matches('/'));
            holds.retain(|hold| hold.name == *name || hold.name.starts_with(&below));
            let dir = self.dir.display();
            ensure!(!holds.is_empty(), "there is no hold {name:?}: `venti holds {dir}` lists them");
        }
        let mut listed = Vec::new();
        for hold in &holds {
            let time = show_time(hold.time);
            if self.json {
                listed.push(json!({ "name": hold.name, "by": hold.by, "time": time, "blocks": hold.blocks }));
            } else {
                println!("{time}  {:>8}  {:9}  {}", hold.blocks, hold.by, printable(&hold.name));
            }
        }
        if self.json {
            print_json(&listed)?;
        }
        if self.drop.is_none() {
            ensure!(!damaged, "a hold may have been lost to damage: if none is, give --trust");
            return Ok(ExitCode::SUCCESS);
        }
        if !self.yes {
            confirm(
                "If their disk still exists, `venti gc` may then destroy its files. Drop them?",
            )?;
        }
        let client = owner_of(&self.dir)?;
        for hold in &holds {
            retention(&client)?.hold(&hold.name, &[], HoldChange::Replace)?;
        }
        eprintln!("dropped {} hold(s)", holds.len());
        Ok(ExitCode::SUCCESS)
    }
}
