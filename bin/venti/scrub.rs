//! `venti scrub`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::Args;
use ventistore::retention::Scrubbed;
use ventistore::text::show_size;

use super::forget::{owner_of, retention};
use super::print_json;
use crate::common::progress;

/// Verify a store's arenas, and heal the local and remote copies from each other. The store may be in use.
#[derive(Args)]
#[command(after_help = "\
Examples:
  venti scrub /srv/venti             read the remote only to heal local damage
  venti scrub /srv/venti --remote    verify the remote copy too")]
pub(super) struct Scrub {
    /// The store's directory
    dir: PathBuf,
    /// Download and verify the remote copy too
    #[arg(long)]
    remote: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Scrub {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let client = owner_of(&self.dir)?;
        let store = retention(&client)?;
        let bar = progress(None);
        let mut all = Scrubbed { arenas: 1, ..Scrubbed::default() };
        let mut arena = 0;
        while arena < all.arenas {
            let found = store.scrub(arena, self.remote)?.with_context(|| {
                format!("{} is a proxy, or is served read-only", self.dir.display())
            })?;
            bar.inc(found.bytes);
            all.arenas = found.arenas;
            all.bytes += found.bytes;
            all.healed.extend(found.healed);
            all.damaged.extend(found.damaged);
            arena += 1;
        }
        bar.finish_and_clear();
        if self.json {
            print_json(&all)?;
        } else {
            all.healed.iter().for_each(|what| println!("healed: {what}"));
            all.damaged.iter().for_each(|what| println!("damaged: {what}"));
            println!("read {} of {} arena(s)", show_size(all.bytes), all.arenas);
        }
        Ok(if all.damaged.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}
